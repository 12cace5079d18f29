"""What a plan promises of runs that it has not seen, and what it says when it cannot."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow.accuracy import estimator, limits, unresolved
from hybridflow.accuracy.tolerance import understood_tolerance
from hybridflow.parallel import launch
from hybridflow.parallel.decomposition import Decomposition

FIELDS = {"T": (), "c": ()}


def plan(problem, until, tolerance, **options):
    return hf.plan(problem, until, tolerance, progress=False, **options)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("1e-3", 1e-3),
        (" 0.10 %", "0.1%"),
        ("c=1e-12, T=1%", {"T": "1%", "c": 1e-12}),
        ({"T": "0.01"}, {"T": 0.01}),
    ],
)
def test_a_tolerance_has_one_spelling(given, meant):
    assert understood_tolerance(given, FIELDS) == meant


@pytest.mark.parametrize(
    "given", ["", "%", "-1%", "T=", "T=1,T=2", "T=1,2", "C=1", {}, None, "nan"]
)
def test_a_doubtful_tolerance_is_refused(given):
    with pytest.raises(hf.InputError, match="tolerance"):
        understood_tolerance(given, FIELDS)


def drift(points=128):
    return line(["dt(u) = -dx(u) - u^2"], "1 + sin(x)/2", points)


def drifted(start, run):
    t = run.times[:, None]
    u = start(run.coordinates["x"] - t)
    return u / (1 + t * u)


@pytest.mark.parametrize("backend", [None, "finite-difference"])
def test_a_run_from_a_finer_state_is_refined(backend, tmp_path):
    plan(drift(), 1, 1e-3, runs=100, backend=backend).save(tmp_path / "plan")
    model, starts = hf.Hybrid.load(tmp_path / "plan"), [np.sin, lambda x: np.sin(6 * x)]
    assert model.prior.points[0] < 32
    states = [{"u": lambda x, f=f: 2 + f(x)} for f in starts]
    run = model.rollout(until=1.2, initial=states, out=tmp_path / "run.h5")
    assert run.times == pytest.approx(np.arange(13) / 10)
    for member, f in enumerate(starts):
        errors = np.array(
            list(map(size, run["u"][:, member] - drifted(lambda x, f=f: 2 + f(x), run)))
        )
        assert errors.max() < 1e-3 and errors.max() < 3 * run.field_errors[:, member].max() + 1e-6
    again = model.rollout(until=1.2, initial=states, out=tmp_path / "run.h5", resume=True)
    assert len(again) == 13


@pytest.mark.parametrize(("k", "height"), [(9, 1.5), (31, 0.1)])
def test_a_state_that_the_target_grid_cannot_hold_is_run_on_a_finer_one(k, height):
    run = plan(drift(32), 1, 1e-3).rollout(until=1, initial={"u": f"2 + {height}*sin({k}*x)"})
    assert max(map(size, run["u"] - drifted(lambda x: 2 + height * np.sin(k * x), run))) < 1e-3


def test_every_write_is_judged():
    model = plan(drift(), 1, 1e-4, writes=60)
    run = model.rollout(until=1)
    errors = np.array(list(map(size, run["u"] - drifted(lambda x: 1 + np.sin(x) / 2, run))))
    assert len(model.report["plan"]["field_errors"]["u"]) == 60
    assert errors.max() < 1e-4 and (errors < 2 * run.field_errors[:, 0] + 1e-6).all()
    assert "estimated error of u" in run.to_xarray()


def test_a_limit_on_memory_gives_the_best_grid_within_it():
    room = 16 * limits.BYTES_PER_VALUE + 128 * limits.TARGET_BYTES
    with pytest.warns(hf.HybridflowWarning, match="no finer grid than 16 fits in memory"):
        model = plan(drift(), 1, 1e-9, memory_limit=room)
    assert model.prior.points == (16,)
    with pytest.raises(hf.InputError, match="Raise memory_limit"):
        plan(drift(), 1, 1e-9, memory_limit=1000)


@pytest.fixture
def time_is_up(monkeypatch):
    """Ends a search once a text of the given kind has been shown, with a clock that only ticks."""
    shown, ticks, searching = [], iter(range(10**9)), limits.Limits.__init__

    def when(text):
        monkeypatch.setattr(limits.Limits, "forbids", lambda *_: text in "".join(shown))
        return shown

    monkeypatch.setattr(Decomposition, "clock", lambda _: next(ticks) / 8)
    monkeypatch.setattr(
        limits.Limits, "__init__", lambda self, s, m, *_: searching(self, s, m, shown.append)
    )
    return when


def test_a_limit_on_time_gives_what_was_reached(time_is_up):
    time_is_up("24 points")
    with pytest.warns(hf.HybridflowWarning, match="limit of 7 s ended the search on 16 points"):
        plan(drift(), 1, 1e-7, runs=10, time_limit=7)
    with pytest.raises(hf.HybridflowError, match="No plan was found within the time limit"):
        plan(drift(), 1, 1e-7)


def test_the_check_on_a_finer_grid_keeps_to_the_time_limit(time_is_up):
    shown = time_is_up("checking")
    with pytest.warns(hf.HybridflowWarning, match="not assured: the limit of 7 s"):
        plan(line(["dt(u) - lap(u) = -u*dx(u)"], points=256), 1, 1e-3, time_limit=7)
    assert sum("checking" in text for text in shown) == 1


def test_quadratic_terms_are_judged_on_a_coarser_grid_with_the_same_result(monkeypatch):
    checks = []

    def both(trial, grid, count):
        errors, whole = (unresolved.unresolved(trial, x, count) for x in (grid, (1024,)))
        checks.append((errors, grid, whole))
        return errors

    monkeypatch.setattr(estimator, "unresolved", both)
    plan(line(["dt(u) - 0.2*lap(u) = -u*dx(u)"], points=1024), 1, 1e-4, runs=10)
    cheap, grid, whole = checks[0]
    assert grid < (256,) and whole.max() > 1e-9
    assert cheap == pytest.approx(whole, rel=0.02, abs=1e-14)


def test_states_that_would_crowd_the_memory_lie_in_a_file():
    state = torch.rand(1, 1, 100)
    kept = limits.Limits(1, 1000).kept(state, 10)
    assert torch.equal(kept, state) and kept.data_ptr() != state.data_ptr()


def test_a_very_long_run_is_no_blow_up():
    run = plan(line(["dt(u) = lap(u) - u^3"], "sin(x)", 32), 1e9, 1e-3).rollout(until=1e9)
    assert abs(run["u"][-1]).max() < 1e-3


def test_a_blow_up_is_given_its_time():
    with pytest.raises(hf.InstabilityError, match=r"past t = 0\.5\b"):
        plan(line(["dt(u) = u^2"], "2 + 0*x", 64), 2, 1e-3)


def test_a_field_that_nothing_differentiates_has_no_wall_to_break():
    equations = ["dt(u) = lap(u) - k*u", "dt(k) = 0", "u(x=0) = 0", "u(x=1) = 0"]
    fields = dict.fromkeys("uk", "scalar")
    problem = line(equations, {"u": "sin(pi*x)", "k": "1 + x"}, walls=True, fields=fields)
    assert size(np.ptp(plan(problem, 0.1, 1e-3).rollout(until=0.1)["k"], axis=0)) < 1.5e-3


def test_a_plan_in_a_task_that_is_no_rank(monkeypatch):
    monkeypatch.setattr(launch, "_alone", False)
    for name in ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("SLURM_PROCID", "3")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "16")
    assert plan(drift(), 1, 1e-3).prior.name == "spectral"
