"""Problems that fool a comparison of coarse runs. Each is held against an answer of its own."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hybridflow as hf
from helpers import ROOT, line, problem_file, size
from hybridflow import cases
from hybridflow.accuracy import climb, estimator

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def benchmarks(monkeypatch):
    for module in (climb, estimator):  # as if the target grid were dear
        monkeypatch.setattr(module, "CHEAP_SECONDS", 0)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")


def planned(name, tolerance):
    case = cases.load(problem_file(f"tolerance/{name}"))
    return hf.solve(case.problem, case.until, tolerance, progress=False)


def worst(states, truth):
    return max(map(size, states - np.array(truth)))


@pytest.mark.parametrize(
    ("name", "symbol", "terms", "initial", "last"),
    [
        (
            "phase_fronts",
            lambda k: -0.05 * k**2,
            lambda t, x, u, d: u - u**3,
            lambda x: 0.5 * np.sin(x),
            0.89277,
        ),
        (
            "small_seed",
            lambda k: k**2 - 0.0025 * k**4,
            lambda t, x, u, d: [d(u[0] ** 3, 0, 2)],
            lambda x: 0.05 * np.cos(x) + 1e-4 * np.cos(14 * x),
            0.59411,
        ),
        (
            "narrow_source",
            lambda k: -0.001 * k**2,
            lambda t, x, u, d: [np.sin(x[0]) + np.exp(-(((x[0] - 2) / 0.03) ** 2))],
            lambda x: 0,
            1.43814,
        ),
    ],
)
def test_what_coarse_grids_all_lose_is_kept(name, symbol, terms, initial, last):
    import independent

    run = planned(name, 1e-3)
    states = run[run.fields[0]]
    parts = lambda k: [symbol(k[0])], terms, lambda x: [initial(x[0])]
    truth = independent.periodic(states.shape[1:], *parts, run.times[-1], 16, 1e-5)[:, 0]
    assert size(truth[-1]) == pytest.approx(last, abs=2e-5)
    assert worst(states, truth) < 1e-3


def test_no_step_locks_onto_a_period():
    run, w = planned("daily_forcing", 1e-3), 2 * np.pi
    t, x = run.times[:, None], run.coordinates["x"]
    exact = (0.1 * np.cos(w * t) + w * np.sin(w * t) - 0.1 * np.exp(-0.1 * t)) / (0.01 + w**2)
    assert worst(run["u"], exact * np.sin(x)) < 1e-3


def test_layers_that_differ_a_hundredfold_end_in_their_steady_state():
    run = planned("fine_layers", 1e-4)
    x = run.coordinates["x"]
    resistance = np.where(x < 0.5, x, 0.5 + 100 * (x - 0.5))
    assert size(run["T"][-1] - resistance / 50.5) < 1e-4
    assert np.interp(0.75, x, run["T"][-1]) == pytest.approx(0.50495, abs=1e-4)


def test_a_front_does_not_meet_the_round_off_that_grows_before_it():
    run, weights = planned("invasion", 1e-3), np.array([2, -27, 270, -490, 270, -27, 2]) / 180
    x = run.coordinates["x"]

    def rate(t, u):
        return np.convolve(np.pad(u, 3, "wrap"), weights, "valid") / x[1] ** 2 + u * (1 - u)

    start = np.exp(-(((x - 100) / 3) ** 2))
    truth = solve_ivp(rate, (0, 40), start, "RK45", run.times, rtol=1e-8, atol=1e-30).y.T
    assert truth[-1].mean() == pytest.approx(0.7656, abs=1e-4)
    assert worst(run["u"], truth) < 1e-4  # Steps that are only just stable would seed far more.


def test_a_kink_is_the_viscosity_solution():
    run = planned("kink", 1e-2)
    x, y = run.coordinates["x"][:, None], np.linspace(-3, 10, 20001)
    truth = [(np.cos(y) + (x - y) ** 2 / (2 * t)).min(1) for t in run.times[1:]]
    assert truth[-1].mean() == pytest.approx(-0.4637, abs=1e-4)
    assert worst(run["J"][1:], truth) < 1e-2


def test_a_jump_on_a_point_is_a_jump():
    problem = cases.load(problem_file("tolerance/step_on_a_point")).problem
    assert problem.space.name == "flux"
    solved = hf.Problem(
        problem.equations, problem.domain, problem.fields, initial=problem.initial_state()
    )
    model = hf.plan(solved, 0.5, 0.05, progress=False)
    exact = problem.exact_state(0.5).numpy()
    assert size(model.rollout(until=0.5).state(-1) - exact) < 0.05
    assert size(hf.reference(model, until=0.5).state(-1) - exact) < 0.05


@pytest.mark.parametrize("tolerance", ["0.1%", {"T": 0.007, "c": 6e-13}, "T=0.1%, c=6e-13"])
def test_a_trace_gas_is_seen_beside_a_temperature(tolerance):
    run = planned("two_sizes", tolerance)
    t, x = run.times[:, None], run.coordinates["x"]
    assert worst(run["T"], 300 + 10 * np.exp(-0.01 * t) * np.sin(x)) < 0.007
    assert worst(run["c"], 1e-9 * (2 + np.exp(-0.4 * t) * np.sin(20 * (x - t)))) < 6e-13
    assert (run.field_errors <= [0.007, 6e-13]).all() and run.field_errors[-1].all()


def test_a_bare_number_does_not_erase_a_small_field():
    fields, initial = {"u": "scalar", "c": "scalar"}, {"u": "sin(x)", "c": "0.003*sin(12*x)"}
    equations = ["dt(u) = 0.1*lap(u)", "dt(c) + dx(c) = 0.001*lap(c)"]
    problem = line(equations, initial, 128, fields=fields)
    model = hf.plan(problem, 2, 1e-2, runs=1000, progress=False)
    run = model.rollout(until=2, progress=False)
    exact = 0.003 * np.exp(-0.288) * np.sin(12 * (run.coordinates["x"] - 2))
    assert (run["c"][-1] - exact).std() < 0.06 * exact.std()


def test_a_bare_number_does_not_chase_a_field_that_is_only_error():
    equations = ["dt(u) + dx(p) = -exp(-x)", "dt(p) + dx(u) = 0", "u(x=0) = 0", "u(x=1) = 0"]
    fields = {"u": "scalar", "p": "scalar"}
    at_rest = line(equations, {"u": 0, "p": "exp(-x)"}, walls=True, fields=fields)
    run = hf.solve(at_rest, 1, 1e-3, progress=False)
    assert worst(run["u"], 0) < 1e-3 and run.report["plan"]["steps"] < 200


def test_harmonics_that_seed_an_instability_are_kept():
    import independent

    problem = line(["dt(u) = lap(u^3 - u) - 0.0025*lap(lap(u))"], "0.1*cos(2*x)", 256)
    parts = lambda k: [k[0] ** 2 - 0.0025 * k[0] ** 4], lambda t, x, u, d: [d(u[0] ** 3, 0, 2)]
    truth = independent.periodic((256,), *parts, lambda x: [0.1 * np.cos(2 * x[0])], 0.12, 16, 1e-5)
    run = hf.solve(problem, 0.12, 1e-3, progress=False)
    assert size(truth[-1]) > 0.1 and worst(run["u"], truth[:, 0]) < 1e-3


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 6, 9, 27, 39])
def test_a_sample_of_the_random_problems(seed):
    import tolerances

    result = tolerances.measure(seed)
    assert result["error"] <= 1 and not result["warnings"]
