"""With default settings, a hybrid or a prior alone gives the right answer, or refuses."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior

QUIET = {"progress": False}
X = np.arange(32) * np.pi / 16
HEATED = ["dt(u) = 0.1*lap(u) + 0.1"]


def heated(t):
    return 101325 + 0.1 * t + np.exp(-0.1 * t) * np.sin(X)


class Euler:
    """A user's own prior for `HEATED`."""

    problem, points = line(HEATED, "101325 + sin(x)"), (32,)

    def step(self, u, tau):
        return u + tau * 0.1 * (1 + (u.roll(1, -1) - 2 * u + u.roll(-1, -1)) * (16 / np.pi) ** 2)


def test_a_change_on_a_large_offset_is_kept_in_the_file_and_on_resuming(tmp_path):
    model = hf.Hybrid(SpectralPrior(Euler.problem, 16), 0.002)
    model.rollout(20, out=tmp_path / "run.h5", **QUIET)
    run = model.rollout(50, out=tmp_path / "run.h5", resume=True, **QUIET)
    assert size(run["u"][-1] - heated(0.1)) < 1e-8


@pytest.mark.parametrize(("source", "level"), [("0", 300), ("1e5*heaviside(t - 2)", 0)])
def test_a_resumed_run_gains_the_precision_that_it_needs(tmp_path, source, level):
    problem = line([f"dt(u) = 0.1*lap(u) + {source}"], f"{level} + sin(x)")
    model, options = hf.Hybrid(SpectralPrior(problem, 8), 0.1), {"out": tmp_path / "a", **QUIET}
    begun = model.rollout(20, **options)["u"][:]
    run = model.rollout(400, resume=True, **options)["u"][:]
    assert (begun.dtype, run.dtype) == (np.float32, np.float64)
    assert np.array_equal(run[:20], begun[:20])
    assert size(run[-1] - run[-1].mean() - np.exp(-4) * np.sin(X)) < 1e-4


def test_the_precision_follows_the_run_and_not_the_problem(tmp_path):
    problem = line(HEATED, "level + sin(x)", parameters={"level": 0})
    hf.Hybrid(SpectralPrior(problem, 16), 0.002).save(tmp_path / "model")
    model = hf.Hybrid.load(tmp_path / "model")
    for other in ({"initial": {"u": "101325 + sin(x)"}}, {"parameters": {"level": 101325}}):
        assert size(model.rollout(20, **other, **QUIET)["u"][-1] - heated(0.04)) < 1e-8
    sweep = model.rollout(20, parameters={"level": [0, 101325]}, **QUIET)
    assert size(sweep["u"][-1, 1] - heated(0.04)) < 1e-8
    assert model.rollout(20, **QUIET)["u"].dtype == np.float32
    chosen = hf.Hybrid(SpectralPrior(Euler.problem), 0.002, dtype=torch.float32)
    assert chosen.rollout(2, **QUIET)["u"].dtype == np.float32


@pytest.mark.parametrize(
    ("equation", "initial", "change"),
    [
        ("dt(u) = 1e-7*lap(u)", "sin(x)", -2e-7 * np.sin(X)),
        ("dt(u) = 1e-3*heaviside(t - 1)", 101325, 1e-3),
    ],
)
def test_a_slow_or_a_late_change_is_kept(equation, initial, change):
    run = hf.Hybrid(SpectralPrior(line([equation], initial)), 0.1).rollout(20, **QUIET)
    assert run["u"][-1] - run["u"][0] == pytest.approx(change, rel=1e-4, abs=1e-12)


def test_an_offset_that_arises_in_the_run_is_noticed(tmp_path):
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = 1e5 + sin(x) - u"], 0)), 0.1)
    run = model.rollout(30, out=tmp_path / "run.h5", **QUIET)
    assert size(run["u"][-1] - (1e5 + np.sin(X)) * (1 - np.exp(-3))) < 1e-6


def test_a_case_file_and_a_training_keep_a_change_on_an_offset(tmp_path):
    (tmp_path / "case.toml").write_text(
        f"""equations = {HEATED}
        domain.x = {{ bounds = [0, "2*pi"], points = 32 }}
        fields.u = "scalar"
        initial.u = "101325 + sin(x)"
        time = {{ tau = 0.01, steps = 20 }}
        prior = {{ backend = "finite-difference", points = [8] }}"""
    )
    model = cases.load(tmp_path / "case.toml").model()
    model.fit(4, 20, iterations=2, width=8, **QUIET)
    runs = (model.rollout(20, corrected=corrected, **QUIET) for corrected in (False, True))
    prior, hybrid = (size(run["u"][-1] - heated(0.2)) for run in runs)
    assert hybrid < prior / 10 < 1e-4 and model.dtype == torch.float64


def test_a_users_parts_get_float64_or_are_refused():
    class Single(Euler):
        def step(self, u, tau):
            return super().step(u.float(), tau)

    class Nothing(torch.nn.Conv1d):
        def forward(self, state, predicted):
            return 0 * super().forward(state)

    model = hf.Hybrid(Euler(), 0.002, corrector=Nothing(1, 1, 1))
    assert size(model.rollout(50, **QUIET)["u"][-1] - heated(0.1)) < 1e-4
    assert size(hf.Hybrid(Euler(), 0.002).simulate(50)["u"][-1].numpy() - heated(0.1)) < 1e-4
    with pytest.raises(hf.InputError, match="only in float32"):
        hf.Hybrid(Single(), 0.002).rollout(50, **QUIET)


def test_a_jump_is_refused_by_a_series_and_captured_by_differences():
    burgers, jump = ["dt(u) + dx(u^2/2) = 0"], {"u": "where(x < 2, 1, 0)"}
    with pytest.raises(hf.UnsupportedError, match=r"jump.*finite-difference"):
        SpectralPrior(line(burgers, jump))
    with pytest.raises(hf.UnsupportedError, match=r"jumps.*finite-difference"):
        hf.Hybrid(SpectralPrior(line(burgers)), 0.1).rollout(10, initial=jump, **QUIET)
    model = hf.Hybrid(FiniteDifferencePrior(line(burgers, points=64)), 0.1)
    run = model.rollout(10, initial=jump, **QUIET)
    end, x = run["u"][-1], run.coordinates["x"]
    assert end.max() < 1.01 and x[np.diff(end).argmin()] == pytest.approx(2.5, abs=0.1)


def test_a_shock_between_chebyshev_walls_is_refused():
    equations = ["dt(u) + u*dx(u) = 0", "u(x=-1) = 1", "u(x=1) = -1"]
    axes = {"x": hf.Axis((-1, 1), 24, False, "chebyshev")}
    problem = hf.Problem(equations, axes, {"u": "scalar"}, initial={"u": "-x"})
    with pytest.raises(hf.InstabilityError, match="shock"):
        hf.Hybrid(SpectralPrior(problem), 0.05).rollout(30, **QUIET)
    with pytest.raises(hf.UnsupportedError, match="shock"):
        hf.solve(problem, 1.5, "1%", **QUIET)


@pytest.mark.parametrize("uptake", ["u/(0.002 + u)", "u^2/(1e-4 + u^2)"])
def test_a_prior_does_not_take_up_more_than_there_is(uptake):
    """Both rates are 1 until u is nearly used up, at t = 0.25. After that u stays just above 0."""
    model = hf.Hybrid(SpectralPrior(line([f"dt(u) = -{uptake}"], 0.25, 8)), 0.1)
    run = model.rollout(5, **QUIET)
    assert run["u"][1] == pytest.approx(0.15, abs=2e-3) and abs(run["u"][-1]).max() < 1e-3


def test_solve_does_not_jump_a_pole_that_no_stage_meets():
    run = hf.solve(line(["dt(u) = -u/(1e-6 + u)"], "1 + 0.1*sin(x)", 8), 2, "1%", **QUIET)
    assert abs(run["u"][-1]).max() < 1e-3


def test_a_pole_that_the_solution_reaches_is_named_and_a_removable_one_is_passed():
    with pytest.raises(hf.InstabilityError, match="pole"):
        hf.Hybrid(SpectralPrior(line(["dt(u) = -1/u"], 1, 8), substeps=1), 0.15).rollout(8, **QUIET)
    # The time is the integral of (1 - exp(-u))/u from -1 to 1, which is twice Shi(1).
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = u/(1 - exp(-u))"], -1, 8), substeps=1), 0.21145)
    assert model.rollout(10, **QUIET)["u"][-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("tau", [2, 2 * np.pi])
def test_stops_peaks_and_gauges_are_seen_within_long_steps(tau):
    outputs = {"most": "peak(u)", "gauge": "u(x=3)"}
    problem = line(["dt(u) + dx(u) = 0"], "exp(4*cos(x) - 4)", outputs=outputs)
    model = hf.Hybrid(SpectralPrior(problem), tau)
    run = model.rollout(until=2 * tau, stop="gauge > 0.99", **QUIET)
    assert run.times[-1] == pytest.approx(3 - np.arccos(1 + np.log(0.99) / 4), abs=1e-3)
    run = model.rollout(int(7 / tau + 0.5), samples=10, **QUIET)
    times, gauge = run.history("gauge")
    assert run["most"][-1] == pytest.approx(1, abs=2e-3)
    assert gauge == pytest.approx(np.exp(4 * np.cos(3 - times) - 4), abs=2e-3)


@pytest.mark.filterwarnings("ignore:tau is too long")
def test_a_hybrid_sees_a_peak_within_a_step():
    problem = line(["dt(u) = 0.1*lap(u) + 5*cos(5*t)"], "1e-3*sin(x)", outputs={"most": "peak(u)"})
    model = hf.Hybrid(FiniteDifferencePrior(problem, 8, substeps=8), 0.25)
    model.fit(2, 4, iterations=0, **QUIET)
    assert model.rollout(2, **QUIET)["most"][-1] == pytest.approx(1, abs=3e-3)


def test_a_plan_around_a_users_prior_sees_a_peak_within_its_steps():
    class Shift:
        problem = line(["dt(u) + dx(u) = 0"], points=8, outputs={"most": "peak(u)"})
        points = (8,)

        def step(self, u, tau):
            turns = torch.exp(-1j * tau * torch.arange(5.0).to(u))
            return torch.fft.irfft(torch.fft.rfft(u) * turns)

    run = hf.solve(Shift.problem, 2 * np.pi, "1%", backend=Shift(), writes=1, **QUIET)
    assert run["most"][-1] == pytest.approx(1, abs=2e-3)
