"""`solve`: its last trial is the answer, and its tolerance covers all that the user is given."""

import functools

import numpy as np
import pytest
from scipy import optimize, special

import hybridflow as hf
from helpers import line, size
from hybridflow.accuracy import climb, differences, estimator, steps, trials
from hybridflow.backends.base import SteppedPrior
from hybridflow.parallel.decomposition import Decomposition


def solve(problem, until=None, tolerance="0.1%", **options):
    return hf.solve(problem, until, tolerance, progress=False, **options)


def burgers(**more):
    return line(["dt(u) - nu*lap(u) = -u*dx(u)"], points=128, parameters={"nu": 0.05}, **more)


def pulse(points=256, length=10, **more):
    axis, initial = {"x": hf.Axis((0, length), points)}, {"u": "exp(-(x - 1)^2/0.02)"}
    return hf.Problem(["dt(u) + dx(u) = 0"], axis, {"u": "scalar"}, initial=initial, **more)


@pytest.mark.parametrize("stop", [None, "max(u) < 0.9"])
def test_the_answer_is_written_without_another_step(stop, monkeypatch, tmp_path):
    problem, events = burgers(outputs={"gauge": "u(x=3)", "most": "peak(u)"}), []

    def noted(call):
        return functools.wraps(call)(lambda *a, **k: events.append(call.__name__) or call(*a, **k))

    monkeypatch.setattr(SteppedPrior, "advance", noted(SteppedPrior.advance))
    monkeypatch.setattr(hf.Hybrid, "rollout", noted(hf.Hybrid.rollout))
    run = solve(problem, 2, stop=stop, out=tmp_path / "run.h5")
    assert events[-1] == "rollout" and run.stopped == (stop or "")
    again = hf.plan(problem, 2, "0.1%", stop=stop, progress=False).rollout(until=2)
    assert events[-1] == "advance" and np.array_equal(again.times, run.times) and len(run) == 11
    for name in ("u", "most"):
        assert np.array_equal(again[name], run[name])
    assert np.array_equal(again.history("gauge")[1], run.history("gauge")[1])
    resumed = solve(problem, 2, stop=stop, out=tmp_path / "run.h5", resume=True)
    assert np.array_equal(resumed["u"], again["u"])


def test_no_choice_depends_on_the_clock(monkeypatch):
    problem = line(["dt(u) = lap(u) - 300*(u^3 - u)"], "1 + sin(x)/2", 64)
    runs = []
    for tick in (1e-9, 1e-3):
        ticks = iter(range(10**9))
        monkeypatch.setattr(Decomposition, "clock", lambda _, t=ticks, x=tick: x * next(t))
        runs.append(solve(problem, 20, time_limit=1e9)["u"])
    assert np.array_equal(*runs)


def test_a_gauge_is_right_between_the_writes():
    times, values = solve(pulse(outputs={"gauge": "u(x=5.3)"}), 10).history("gauge")

    def exact(t):
        return np.exp(-(((t - 4.3 + 5) % 10 - 5) ** 2) / 0.02)

    between = np.linspace(0, 10, 50001)
    assert size(values - exact(times)) < 1e-3 * exact(times).std()
    assert size(np.interp(between, times, values) - exact(between)) < 1e-3 * exact(times).std()


def test_a_peak_is_right_between_the_steps():
    run = solve(pulse(outputs={"most": "peak(u)"}), 8)
    x = run.coordinates["x"]
    assert size(run["most"][-1][(x > 1) & (x < 9)] - 1) < 1e-3 * run["most"].std()


def test_a_stop_fires_at_its_first_crossing():
    assert solve(pulse(), 30, stop="u(x=5.3) > 0.9").times[-1] == pytest.approx(4.2541, rel=1e-3)
    # The crest at t = 12.0 passes this height by under a thousandth.
    run = solve(line(["dt(u) + dx(u) = 0.01*u"], points=32), stop="u(x=1) > 1.1265")
    first = optimize.brentq(lambda t: np.exp(0.01 * t) * np.sin(1 - t) - 1.1265, 11.5, 12.005)
    assert run.times[-1] == pytest.approx(first, rel=1e-3)


def test_an_output_that_needs_more_than_the_fields_gets_it():
    walls = ["dt(u) = lap(u)", "u(x=0) = 1", "u(x=1) = 0"]
    problem = line(walls, "1 - erf(x/0.2)", 32, walls=True, outputs={"curve": "dx(dx(u))(x=0.1)"})
    run = solve(problem, 0.01, "0.2%")
    times, values = run.history("curve")
    width = 2 * np.sqrt(0.01 + times)
    exact = 0.4 / np.sqrt(np.pi) / width**3 * np.exp(-((0.1 / width) ** 2))
    assert size(values - exact) < 2e-3 * exact.std()
    assert size(run["u"][-1] - special.erfc(run.coordinates["x"] / width[-1])) < 1e-4
    alone = solve(problem, 0.01, "0.2%", fields="u")
    assert alone.report["plan"]["work"] < run.report["plan"]["work"]


def test_outputs_that_are_constant_or_zero_cost_nothing():
    outputs = {"mean": "ave(u) + 5", "node": "u(x=0)", "none": "0*u"}
    plain, watched = (solve(burgers(**more), 1) for more in ({}, {"outputs": outputs}))
    assert watched.report["plan"]["lines"][1] == plain.report["plan"]["lines"][1]


def test_a_target_grid_between_walls_that_is_too_coarse_is_written_from_a_finer_one():
    walls = ["dt(u) = 0.05*lap(u) - dx(u)", "u(x=0) = 0", "u(x=1) = 1"]
    run = solve(
        line(walls, "x", 12, walls=True, outputs={"twice": "2*u"}), None, 1e-4, stop="steady"
    )
    exact = np.expm1(20 * run.coordinates["x"]) / np.expm1(20)
    assert run["u"].shape[1:] == (12,) and size(run["u"][-1] - exact) < 1e-4
    assert run["twice"] == pytest.approx(2 * run["u"])


def test_a_formula_is_sampled_anew_beside_an_array():
    equations, x = ["dt(u) = -dx(u)", "dt(v) = -dx(v)"], np.arange(32) * np.pi / 16
    initial, fields = {"u": "sin(31*x)", "v": np.cos(x)}, dict.fromkeys("uv", "scalar")
    run = solve(line(equations, initial, fields=fields), 1, 1e-4)
    assert size(run["u"][-1] - np.sin(31 * (x - 1))) < 1e-4 > size(run["v"][-1] - np.cos(x - 1))


def test_grids_that_agree_but_lack_the_data_assure_nothing():
    problem = line(["dt(u) = -dx(u)"], "sin(x) + 0.05*sin(100*x)", 256)
    with pytest.warns(hf.HybridflowWarning, match="fits in memory"):
        solve(problem, 1, 1e-3, memory_limit=50_000)


def test_stiffness_that_sets_in_late_is_found():
    rate = "1e6*(1 + tanh(20*(t - 1)))^8/256"
    problem = line([f"dt(u) = 0.1*lap(u) - {rate}*(u^3 - (2 + sin(x - t))^3)"], "2 + sin(x)", 32)
    run = solve(problem, 2)
    assert "implicit" in run.report["plan"]["lines"][1]
    assert size(run["u"][-1] - 2 - np.sin(run.coordinates["x"] - 2)) < 1e-3 * run["u"].std()


def test_many_writes_add_no_runs_and_few_comparisons(monkeypatch):
    run_with, judged = trials.Trials.run_with, []

    def noted(self, *given, **options):
        judged.append(len(self.timetable.judged))
        return run_with(self, *given, **options)

    monkeypatch.setattr(trials.Trials, "run_with", noted)
    run = solve(line(["dt(u) = -dx(u) - u^2"], "1 + sin(x)/2", 64), 1, 1e-5, writes=300)
    start = 1 + np.sin(run.coordinates["x"] - run.times[:, None]) / 2
    assert max(map(size, run["u"] - start / (1 + run.times[:, None] * start))) < 1e-5
    assert len(run) == 301 and len(judged) < 10 and max(judged) <= 64


def test_it_takes_a_rollouts_keywords(tmp_path):
    problem = line(["dt(u) = nu*lap(u)"], points=32, parameters={"nu": 1.0})
    x = problem.coordinates()["x"]
    states = [{"u": "sin(2*x)"}, {"u": "cos(9*x)"}]
    batch = solve(problem, 1, 1e-5, initial=states, parameters={"nu": 0.01})
    exact = [np.exp(-0.04) * np.sin(2 * x), np.exp(-0.81) * np.cos(9 * x)]
    assert size(batch["u"][-1] - exact) < 1e-5 and batch.parameters["nu"][0] == 0.01
    sweep = solve(problem, 1, 1e-5, parameters={"nu": [0.5, 2]}, writes=[0.3, 1])
    assert size(sweep["u"][1] - np.exp(-0.3 * np.array([[0.5], [2]])) * np.sin(x)) < 1e-5


def test_a_mistake_is_named_before_any_run(tmp_path, monkeypatch):
    monkeypatch.setattr(trials.Trials, "run_with", None)
    (tmp_path / "taken").touch()
    mistakes = {
        "exists": {"out": tmp_path / "taken"},
        "writes": {"wirtes": 3},
        "'v'": {"fields": "v"},
    }
    for message, options in mistakes.items():
        with pytest.raises(hf.InputError, match=message):
            solve(burgers(), 1, **options)
    with pytest.raises(hf.InputError, match="until"):
        solve(burgers())


@pytest.mark.parametrize("uneven", [0.5, 1.7])
@pytest.mark.parametrize("cosine", [0, 1])
def test_the_fall_of_errors_is_found_from_uneven_refinements(uneven, cosine):
    fall, power = np.array([0.1, 0.3, 0.6]), 2 - cosine
    errors = np.array([fall**0, fall, fall ** (1 + uneven)])
    first, last = (-np.diff(errors**power, axis=0)) ** (1 / power)
    found = differences._even_ratio(last / first, np.full(3, cosine), uneven)
    assert found == pytest.approx(fall**uneven, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("percent", [1, 0.1])
def test_a_dear_climb_in_two_dimensions_ends_near_its_tolerance(percent, monkeypatch):
    """By Hopf and Cole, `-2 nu log(w)` solves this equation if w solves the heat equation."""
    for module in (climb, estimator):
        monkeypatch.setattr(module, "CHEAP_SECONDS", 0)
        monkeypatch.setattr(module, "DEAR_SECONDS", 0)
    nu, domain = 0.04, dict.fromkeys("xy", hf.Axis((0, "2*pi"), 192))
    equation, start = f"dt(h) - {nu}*lap(h) = -grad(h)@grad(h)/2", "0.5*sin(x)*cos(y)"
    run = solve(
        hf.Problem([equation], domain, {"h": "scalar"}, initial={"h": start}), 2, f"{percent}%"
    )
    x, k = run.coordinates["x"], np.fft.fftfreq(192, 1 / 192)
    modes = np.fft.fft2(np.exp(-0.5 * np.outer(np.sin(x), np.cos(x)) / (2 * nu)))
    decay = np.exp(-nu * np.multiply.outer(run.times, np.add.outer(k**2, k**2)))
    exact = -2 * nu * np.log(np.fft.ifft2(modes * decay).real)
    assert 0.03 < max(map(size, run["h"] - exact)) / (exact.std() * percent / 100) < 1


@pytest.mark.parametrize(("width", "diffusivity"), [(0.05, 1), (0.005, 1), (0.02, 0.01)])
def test_a_peak_that_is_narrower_than_a_cell_spreads_as_it_should(width, diffusivity):
    problem = line([f"dt(u) = {diffusivity}*lap(u)"], f"exp(-((x - 3)/{width})^2)/{width}", 32)
    run = solve(problem, 0.5, 1e-3)
    x, square = run.coordinates["x"], width**2 + 4 * diffusivity * run.times[1:, None]
    images = (np.exp(-((x - 3 + 2 * np.pi * k) ** 2) / square) for k in (-1, 0, 1))
    assert max(map(size, run["u"][1:] - sum(images) / square**0.5)) < 1e-3


def test_round_off_that_grows_is_met_with_float64_and_not_with_points(monkeypatch):
    """The wave grows a millionfold, from a few units in the last place of a float32."""
    monkeypatch.setattr(steps, "_VALUES_FOR_FLOAT32", 0)
    equation = "dt(u) + lap(u)/32 + lap(lap(u))/4096 + u/2 = 1/2"
    problem = line([equation], "1 + 1e-6*cos(8*x)", 64)
    run, x = solve(problem, 28, "0.2%"), problem.coordinates()["x"]
    exact = 1e-6 * np.exp(run.times[:, None] / 2) * np.cos(8 * x)
    assert max(map(size, run["u"] - 1 - exact)) < 2e-3 * exact.std()


def gas(initial):
    equations = ["dt(r) + dx(r*u) = 0", "dt(u) + u*dx(u) + dx(p)/r = 0"]
    equations += ["dt(p) + u*dx(p) + 1.4*p*dx(u) = 0"]
    fields = dict.fromkeys("rup", "scalar")
    return line(equations, initial, 128, fields=fields, discretisation="flux")


def test_a_shock_whose_speed_the_equations_do_not_define_is_refused():
    tube = {"r": "where(abs(x - pi) < 1.5, 1, 0.125)", "p": "where(abs(x - pi) < 1.5, 1, 0.1)"}
    with pytest.raises(hf.UnsupportedError, match="how fast the shock moves"):
        solve(gas(tube | {"u": 0}), 0.6, "10%")


def test_the_same_equations_carry_a_contact_and_a_smooth_wave():
    run = solve(
        gas({"r": "where(abs(x - 2) < 1, 2, 1)", "u": 1, "p": 1}), 1, dict.fromkeys("rup", 0.05)
    )
    assert size(run["r"][-1] - np.where(abs(run.coordinates["x"] - 3) < 1, 2, 1)) < 0.05
    # A simple wave, in which each speed u moves at u + c = c0 + 1.2 u.
    sound = f"(1 + 0.2*0.2*sin(x)/{1.4**0.5})"
    run = solve(gas({"r": f"{sound}^5", "u": "0.2*sin(x)", "p": f"{sound}^7"}), 2, "1%")
    u, x = run["u"][-1], run.coordinates["x"]
    assert size(u - 0.2 * np.sin(x - 2 * (1.4**0.5 + 1.2 * u))) < 2e-3
