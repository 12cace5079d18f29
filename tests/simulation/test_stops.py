"""Stops, and writes at uneven times."""

import json

import numpy as np
import pytest
import torch

import hybridflow as hf
from backends.finite_volume.implicit.common import planned, worst
from helpers import line, problem_file
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.cli import main
from hybridflow.training import time_step

DECAY = {"exact": {"u": "exp(-t)*sin(x)"}, "outputs": {"top": "u(x=pi/2)"}}
WALLS = ["u(x=0) = 1", "u(x=1) = 0"]


def decay():
    return line(["dt(u) = lap(u)"], **DECAY)


def test_a_stop_is_found_between_steps(tmp_path):
    model = hf.Hybrid(SpectralPrior(decay(), 16), 0.25, dtype=torch.float64)
    options = {"stop": "top < 0.5", "out": tmp_path / "run.h5", "progress": False, "samples": 4}
    run = model.rollout(until=9.9, estimate=True, **options)
    assert run.times == pytest.approx([0, 0.25, 0.5, np.log(2)], abs=1e-8)
    assert run.rmse(hf.reference(model, like=run)).max() < 1e-12
    times, values = run.history("top")
    assert times[-1] == run.times[-1] and values == pytest.approx(np.exp(-times), 1e-2)
    again = model.rollout(until=9.9, estimate=True, resume=True, **options)
    assert again.stopped == "top < 0.5" and len(again) == 4


def test_a_stop_that_holds_only_between_writes_is_met():
    problem = line(["dt(u) = lap(u) + cos(t)"], 0)
    run = planned(problem, 20 * np.pi, 1e-6, stop="max(u) > 0.9")
    assert run.times[-1] == pytest.approx(np.arcsin(0.9), abs=1e-5)


def test_a_stop_comes_before_a_blow_up():
    run = planned(line(["dt(u) = lap(u) + u^2"], 1), None, "0.1%", stop="max(u) > 100")
    assert run.times[-1] == pytest.approx(0.99, abs=1e-5)


def test_a_plan_stops_other_runs_too():
    model = hf.plan(decay(), 1, 1e-6, progress=False)
    run = model.rollout(until=50, initial={"u": "3*sin(x)"}, stop="top < 0.1", progress=False)
    assert run.times[-1] == pytest.approx(np.log(30), abs=1e-4)


def test_stops_that_cannot_be_met_say_so():
    model = hf.Hybrid(SpectralPrior(decay()), 0.25)
    with pytest.warns(hf.HybridflowWarning, match="not met by t = 1"):
        assert not model.rollout(4, stop="top < 0", progress=False).stopped
    for stop, message in [
        ("top < 2", "at the start"),
        ("top", "<"),
        ("tpo < 1", "top"),
        (3, "steady"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            model.rollout(4, stop=stop, progress=False)


@pytest.mark.parametrize("until", [None, 1e6])
def test_a_steady_state_is_reached_directly(until):
    problem = line(["dt(u) = dx((1 + u)*dx(u))", *WALLS], 0, 200, True)
    run, x = planned(problem, until, 1e-4, stop="steady"), problem.coordinates()["x"]
    assert worst(run["u"][-1:] + 1 - np.sqrt(4 - 3 * x)) < 1e-4
    assert run.stopped == "steady" and run.times[-1] < 10


@pytest.mark.parametrize("scheme", ["implicit", "auto"])
def test_a_slow_process_after_a_fast_one_is_waited_for(scheme):
    problem = line(["dt(u) = 1e3*lap(u) + 1e-4*(1 - u)"], scheme=scheme)
    assert planned(problem, None, 1e-3, stop="steady")["u"][-1] == pytest.approx(1, abs=1e-3)


def test_no_steady_state_is_said():
    swinging = line(["dt(u) + dx(u) = 0"])
    with pytest.warns(hf.HybridflowWarning, match="no steady state by t = 20"):
        assert not planned(swinging, 20, 1e-3, stop="steady").stopped
    with pytest.raises(hf.HybridflowError, match="no steady state"):
        planned(line(["dt(u) = lap(u) + 1"]), None, 1e-3, stop="steady")


@pytest.mark.parametrize("backend", [None, "finite-difference"])
def test_a_plan_writes_by_logarithm(backend, tmp_path):
    problem = line(["dt(u) = lap(u) - u^2"], 100, 16)
    hf.plan(problem, 100, 1e-3, backend=backend, writes="log:6:1e-3", progress=False).save(
        tmp_path / "m"
    )
    run = hf.Hybrid.load(tmp_path / "m").rollout(until=100, progress=False)
    assert run.times == pytest.approx([0, 1e-3, 1e-2, 0.1, 1, 10, 100])
    assert worst(run["u"] - 100 / (1 + 100 * run.times[:, None])) < 1e-3


def test_a_plan_certifies_other_writes():
    model = hf.plan(line(["dt(u) = lap(u) - u^2"], 100, 16), 1, 1e-4, progress=False)
    run = model.rollout(writes=[0.5, 0.003, 7], progress=False)
    assert run.times.tolist() == [0, 0.003, 0.5, 7] and run.estimated_error.max() < 1e-4
    assert worst(run["u"] - 100 / (1 + 100 * run.times[:, None])) < 1e-4


def test_a_trained_hybrid_writes_and_stops_between_its_steps():
    model = hf.Hybrid(FiniteDifferencePrior(decay(), 8), 0.05, dtype=torch.float64)
    model.fit(5, 20, iterations=5, progress=False)
    options = {"estimate": True, "progress": False}
    run = model.rollout(until=2, writes=[0.013, 0.5, 0.9], stop="top < 0.5", **options)
    assert run.times == pytest.approx([0, 0.013, 0.5, np.log(2)], abs=3e-3)
    errors = run.rmse(hf.reference(model, like=run))
    assert errors.max() < 1e-3 and 1 / 3 < run.estimated_error[-1] / errors[-1] < 3


@pytest.mark.parametrize("writes", ["log", "log:1", [], [-1], [2], "soon", 0, "log:5:3"])
def test_bad_writes(writes):
    with pytest.raises(hf.InputError, match="write"):
        hf.Hybrid(SpectralPrior(decay()), 0.25).rollout(until=1, writes=writes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The hybrid gains little")
@pytest.mark.parametrize("flags", [["--tolerance", "0.1"], ["--iterations", "3"]])
def test_the_command_line_stops(flags, tmp_path, monkeypatch):
    monkeypatch.setattr(time_step, "MOST_STEPS", 60)
    main(["run", str(problem_file("stiff/radiating_plate")), "--out", str(tmp_path), *flags])
    stopped = json.loads((tmp_path / "report.json").read_text())["stopped"]
    assert stopped["time"] == pytest.approx(7212.5, abs=5)
    out = tmp_path / "more.h5"
    main(
        [
            "rollout",
            str(tmp_path),
            "--writes",
            "10,1e3,9e3",
            "--stop",
            "ave(T) < 700",
            "--out",
            str(out),
        ]
    )
    assert hf.Trajectory(out)["T"].mean(1)[[0, 3]] == pytest.approx([1200, 700])
