"""Nothing may depend on the units of length, time or any field."""

import functools
import json
import warnings

import numpy as np
import pytest

import hybridflow as hf
from helpers import line, problem_file
from hybridflow import backends
from hybridflow.analysis.figures import plots
from hybridflow.backends.dedalus import d3
from hybridflow.cli import main

PRIORS = ["SpectralPrior", "FiniteDifferencePrior", "DedalusPrior"]


def waves(L, T, H, U):
    """Shallow water with drag, from rest."""
    return hf.Problem(
        [
            "dt(h) + dx((H + h)*u)*L/(U*T) = 0.02*lap(h)*L^2/T",
            "dt(u) + dx(h)*U*L/(H*T) = 0.02*lap(u)*L^2/T - u*dx(u)*L/(U*T) - u^3/(U^2*T)",
        ],
        {"x": hf.Axis((0, 6 * L), 48)},
        {"h": "scalar", "u": "scalar"},
        {"L": L, "T": T, "H": H, "U": U},
        {"h": "0.3*H*exp(-6*(x/L - 3)^2)", "u": 0},
    )


def convection(L, T, H, U):
    """Between free-slip walls, with a pressure."""
    walls = [f"{c}(y={y}) = 0" for c in ("(ey@u)", "dy(ex@u)", "h") for y in ("0", "3*L")]
    return hf.Problem(
        [
            "dt(h) = 0.05*lap(h)*L^2/T - u@grad(h)*L/(U*T)",
            "dt(u) + grad(p) = 0.05*lap(u)*L^2/T - u@grad(u)*L/(U*T) + 3*h*ey*U/(H*T)",
            "div(u) = 0",
            *walls,
        ],
        {"x": hf.Axis((0, 6 * L), 16), "y": hf.Axis((0, 3 * L), 12, False)},
        {"h": "scalar", "u": "vector", "p": "scalar"},
        {"L": L, "T": T, "H": H, "U": U},
        {"h": "H*exp(sin(pi*x/(3*L)))*sin(pi*y/(3*L))^3", "u": 0},
    )


def layers(L, T, H, U):
    """In flux form, with a jump in the depth and a radiating wall."""
    return hf.Problem(
        [
            "dt(h) + dx((where(x < 4*L, H, H/2) + h)*u)*L/(U*T) = 0",
            "dt(u) + dx(h)*U*L/(H*T) = 0",
            "u(x=0) = 0",
            "(u/U - h/H)(x=6*L) = 0",
        ],
        {"x": hf.Axis((0, 6 * L), 48, False)},
        {"h": "scalar", "u": "scalar"},
        {"L": L, "T": T, "H": H, "U": U},
        {"h": "0.3*H*exp(-2*(x/L - 3)^2)", "u": 0},
    )


def no_slip(L, T, H, U):
    free = convection(L, T, H, U)
    return hf.Problem(
        [*free.equations[:3], *(f"{field}(y={y}) = 0" for field in "uh" for y in ("0", "3*L"))],
        free.domain | {"y": hf.Axis((0, 3 * L), 20, False, "chebyshev")},
        free.fields,
        free.parameters,
        {"h": "H*exp(sin(pi*x/(3*L)))*sin(pi*y/(3*L))^3", "u": 0},
    )


@functools.cache
def outcome(make, backend, L, T, H, U, iterations=0):
    """The last state and its estimated error, in units of one."""
    problem = make(L, T, H, U)
    points = [n // 2 for n in problem.points]
    model = hf.Hybrid(getattr(backends, backend)(problem, points), 0.05 * T)
    with warnings.catch_warnings(action="ignore"):
        report = model.fit(2, 4, iterations=iterations, width=8, blocks=1, progress=False)
        run = model.rollout(6, estimate=True, progress=False)
    state = np.concatenate([run["h"][-1].ravel() / H, run["u"][-1].ravel() / U])
    return state, run.field_errors[-1] / [H, U], report["score"] / report["prior_score"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "backend"),
    [(waves, prior) for prior in PRIORS]
    + [(convection, PRIORS[0]), (convection, PRIORS[2]), (layers, PRIORS[1]), (no_slip, PRIORS[0])],
)
def test_rescaled_problems_give_the_same_result_and_estimate(make, backend):
    random = np.random.default_rng(list(f"{make.__name__} {backend}".encode()))
    # The two fields' units are at opposite ends of the range.
    units = 10 ** np.append(random.uniform(-20, 20, 2), random.permutation([-20, 20]))
    plain, scaled = outcome(make, backend, 1, 1, 1, 1), outcome(make, backend, *map(float, units))
    assert np.allclose(scaled[0], plain[0], atol=1e-5)
    assert scaled[1] == pytest.approx(plain[1], rel=0.05)
    assert scaled[2] == pytest.approx(plain[2], rel=0.05) and plain[2] < 0.5


@pytest.mark.slow
def test_a_small_field_trains_as_a_large_one_does():
    plain, scaled = (
        outcome(waves, "FiniteDifferencePrior", 1, 1, H, 1, iterations=40) for H in (1, 1e-15)
    )
    assert scaled[1] == pytest.approx(plain[1], rel=0.1)
    assert plain[2] < outcome(waves, "FiniteDifferencePrior", 1, 1, 1, 1)[2]


def test_the_guard_and_the_summary_see_a_small_field(capsys):
    model = hf.Hybrid(backends.FiniteDifferencePrior(waves(1, 1, 1e-6, 1), 24), 0.05)
    model.fit(2, 4, iterations=0, progress=False)
    corrector, options = model.parts.stepper.corrector, {"progress": False}
    sound = corrector.forward
    corrector.forward = lambda *x: sound(*x) * x[0].new_tensor([[-30], [1]])
    with pytest.warns(hf.HybridflowWarning, match="fell back to the prior on 4 of 4"):
        model.rollout(4, **options)
    runs = model.rollout(3, guard=False, **options), model.rollout(3, corrected=False, **options)
    with pytest.warns(hf.HybridflowWarning, match="gains little.* in h"):
        hf.summarise(*runs, hf.reference(model, 3, **options))
    assert "In h, of RMS" in capsys.readouterr().out


def test_a_term_that_breaks_a_wall_is_seen_beside_a_larger_one():
    walls = ["u(x=0) = 0", "u(x=1) = 0"]
    problem = line(["dt(u) = lap(u) - u^3 + 1e-15*u^2", *walls], "sin(pi*x)", walls=True)
    with pytest.raises(hf.UnsupportedError, match="not symmetric"):
        backends.SpectralPrior(problem)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")
def test_carriers_in_si_units_run_as_in_units_of_1e22(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "FRAMES", 3)
    text, reports = problem_file("carriers").read_text(), []
    for name, case in {
        "si": text,
        "one": text.replace("1e22*", "").replace("1e-16", "1e6"),
    }.items():
        (tmp_path / "case.toml").write_text(case)
        main(["run", str(tmp_path / "case.toml"), "--iterations=0", f"--out={tmp_path / name}"])
        reports.append(json.loads((tmp_path / name / "report.json").read_text()))
    si, one = (hf.Trajectory(tmp_path / name / "hybrid.h5")["n"] for name in ("si", "one"))
    assert np.allclose(si / 1e22, one, atol=1e-5) and (tmp_path / "si" / "error.png").exists()
    for key in ("estimated_error", "prior_estimated_error"):
        assert np.allclose(np.divide(reports[0][key], 1e22), reports[1][key], 0.05, 1e-6)


@pytest.mark.parametrize("radius", [1e-20, 6.4e6, 1e20])
def test_a_projection_on_the_sphere_keeps_the_zonal_wind(radius):
    def build(points):
        angles = d3.S2Coordinates("phi", "theta")
        dist = d3.Distributor(angles, dtype=np.float64)
        globe = d3.SphereBasis(angles, points, radius=radius, dealias=1.5, dtype=np.float64)
        wind = dist.VectorField(angles, name="wind", bases=globe)
        head, gauge = dist.Field(name="head", bases=globe), dist.Field(name="gauge")
        linear = 1.46e-4 * d3.MulCosine(d3.skew(wind)) - 2.4e-9 * radius**2 * d3.lap(wind)
        ivp = d3.IVP([wind, head, gauge])
        ivp.add_equation((d3.dt(wind) + d3.grad(head) + linear, 0))
        ivp.add_equation((d3.div(wind) + gauge, 0))
        ivp.add_equation((d3.Average(head), 0))
        wind["g"][0], wind["g"][1] = 100 * np.sin(dist.local_grids(globe)[1]) ** 3, 10
        return ivp

    model = hf.Hybrid(backends.DedalusPrior(build, (8, 6), 1, target=(16, 8)), 600)
    zonal, meridional = model.rollout(0, progress=False)["wind"][0]
    assert abs(zonal - model.problem.initial_state()[0, 0].numpy()).max() < 1e-6
    assert abs(meridional).max() < 1e-6
