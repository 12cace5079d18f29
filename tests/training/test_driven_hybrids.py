"""A hybrid holds when the forcing after its window is unlike that within it."""

import numpy as np
import pytest

import hybridflow as hf
from helpers import TWO_PI
from hybridflow.backends.registry import make_prior

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:The guard fell back to the prior on 1 of"),  # at the jump
]
# A gentle ramp in the window, which ends at t = 0.4. Then a jump, a reversal and a brief spike.
DRIVE = hf.Table(
    [[0, 0], [0.5, 0.5], [0.5, 1.5], [1, -1], [1.21, -1], [1.22, 3], [1.23, 0], [2, 0.5]]
)


def stirred():
    source = "drive(t)*exp(2*cos(x - t^2/2) + cos(y) - 3)"
    return hf.Problem(
        [f"dt(u) - 0.08*lap(u) = -u*dx(u) - drive(t)/3*sin(x)*dy(u) + {source}"],
        dict.fromkeys("xy", hf.Axis((0, TWO_PI), 48)),
        {"u": "scalar"},
        {"drive": DRIVE},
        {"u": "0.5*sin(x)*cos(y) + 0.2*cos(2*y + x)"},
    )


def rod(spacing, slope="drive(t)"):
    return hf.Problem(
        ["dt(u) - 0.05*lap(u) = -u*dx(u)", "u(x=0) = t^2/4", f"dx(u)(x=1) = {slope}"],
        {"x": hf.Axis((0, 1), 48, False, spacing)},
        {"u": "scalar"},
        {"drive": DRIVE},
        {"u": "0.5*sin(pi*x)^2"},
    )


@pytest.mark.parametrize(
    ("problem", "backend", "points", "gain"),
    [
        (stirred, "finite-difference", 16, 10),
        (stirred, "spectral", 12, 10),
        (stirred, "dedalus", 12, 10),
        (lambda: rod("uniform"), "finite-difference", 12, 4),
        (lambda: rod("chebyshev", "t - 3*exp(-((t - 1.2)/0.15)^2)"), "spectral", 10, 3),
    ],
    ids=["differences", "series", "dedalus", "flux", "polynomial"],
)
def test_it_gains_estimates_its_error_and_is_saved_with_its_table(
    problem, backend, points, gain, tmp_path
):
    model = hf.Hybrid(make_prior(problem(), {"backend": backend, "points": points}), 0.02)
    model.fit(20, 100, iterations=40, progress=False)
    model.save(tmp_path / "model")
    truth = hf.reference(model, 100, substeps=16 if backend == "spectral" else None, progress=False)
    model = hf.Hybrid.load(tmp_path / "model")
    run = model.rollout(100, estimate=True, progress=False)
    error, estimate = run.rmse(truth)[21:], run.estimated_error[21:]
    assert model.rollout(100, corrected=False).rmse(truth)[21:].mean() > gain * error.mean()
    assert np.mean((estimate < 3 * error) & (error < 3 * estimate)) > 0.9
