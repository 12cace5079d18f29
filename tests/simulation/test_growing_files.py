"""A run with a stop is computed once, in a file that grows, and survives a kill or a full disk."""

import collections

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior
from hybridflow.backends.base import SteppedPrior
from hybridflow.io.rollouts.files import open_output
from hybridflow.io.rollouts.writer import Writer
from hybridflow.simulation import output
from hybridflow.simulation.guard import BLOCK

OUTPUTS = {"top": "max(u)", "most": "peak(-u)", "gauge": "u(x=1)"}
STOPS = {"condition": ("top < 0.3", 0.02), "steady": ("steady", 0.25)}
FIELDS = {"u": "scalar", "v": "uniform"}
OPTIONS = {"until": 1e4, "every": 3, "samples": 2, "estimate": True, "progress": False}


class Killed(BaseException):
    pass


class Count(hf.Callback):
    """Notes the file's size at each step, and is killed after `last`."""

    def __init__(self, path=None, last=None):
        self.path, self.last, self.sizes = path, last, []

    def handle(self, frame, previous):
        self.sizes.append(self.path and self.path.stat().st_size)
        if frame.step == self.last:
            raise Killed


@pytest.fixture(autouse=True)
def small_first_file(monkeypatch):
    monkeypatch.setattr(output, "FIRST_BYTES", 1000)


def decay(tau):
    return hf.Hybrid(SpectralPrior(line(["dt(u) = lap(u)"], points=16, outputs=OUTPUTS), 8), tau)


def assert_same_bits(run, whole):
    assert run.stopped == whole.stopped and np.array_equal(run.times, whole.times)
    assert all(np.array_equal(run[name], whole[name]) for name in ("u", *OUTPUTS))
    assert np.array_equal(run.history("gauge"), whole.history("gauge"))
    assert np.array_equal(run.estimated_error, whole.estimated_error)


@pytest.mark.parametrize("is_planned", [False, True])
def test_each_step_before_the_last_is_taken_once(is_planned, monkeypatch):
    problem, stop = line(["dt(u) = lap(u)"], outputs={"top": "max(u)"}), "top < 0.3"
    model = hf.Hybrid(SpectralPrior(problem, 8), 0.002)
    if is_planned:
        model = hf.plan(problem, None, 1e-4, stop=stop, writes=100, progress=False)
    starts, advance = collections.Counter(), SteppedPrior.advance

    def counted(prior, state, t, tau):
        starts[t] += 1
        return advance(prior, state, t, tau)

    monkeypatch.setattr(SteppedPrior, "advance", counted)
    run = model.rollout(until=1e6, stop=stop, every=50, progress=False)
    assert run.times[-1] == pytest.approx(np.log(1 / 0.3), abs=1e-3)
    assert {starts[t] for t in sorted(starts)[1:] if t < run.step_times[-2] * (1 - 1e-9)} == {1}
    assert starts.total() < 1.3 * run.steps[-1]


def test_the_file_grows_with_the_run_and_ends_at_its_size(tmp_path):
    count, model = Count(tmp_path / "run.h5"), decay(0.005)
    run = model.rollout(stop="top < 0.3", out=count.path, callbacks=[count], **OPTIONS)
    assert count.sizes == sorted(count.sizes) and len(set(count.sizes)) > 4
    assert np.allclose(
        run["u"], np.exp(-run.times[:, None]) * np.sin(run.coordinates["x"]), 0, 1e-5
    )
    times, values = run.history("gauge")
    assert len(times) == 2 * run.steps[-1] + 1
    assert np.allclose(values, np.exp(-times) * np.sin(1), 0, 1e-4)
    known = model.rollout(**OPTIONS | {"until": None, "steps": int(run.steps[-1])})
    assert run.path.stat().st_size < 1.1 * known.path.stat().st_size
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


@pytest.mark.parametrize("kind", STOPS)
def test_a_run_that_is_killed_again_and_again_gives_the_same_bits(kind, tmp_path):
    (stop, tau), count, path = STOPS[kind], Count(), tmp_path / "run.h5"
    whole = decay(tau).rollout(stop=stop, callbacks=[count], **OPTIONS)
    assert whole.stopped == stop
    for last in np.linspace(1, len(count.sizes), 9).astype(int)[:-1]:
        with pytest.raises(Killed):
            callbacks = [Count(last=last)]
            decay(tau).rollout(stop=stop, out=path, resume=True, callbacks=callbacks, **OPTIONS)
        part = hf.Trajectory(path)
        assert not part.stopped and part.steps[-1] >= min(last - 20, whole.steps[-1] - 20) - 3
        assert np.array_equal(part["u"], whole["u"][: len(part)])
    for _ in range(2):
        assert_same_bits(decay(tau).rollout(stop=stop, out=path, resume=True, **OPTIONS), whole)


@pytest.mark.parametrize("kind", STOPS)
@pytest.mark.parametrize("fault", ["full disk", "kill"])
def test_a_fault_whenever_the_file_is_replaced_loses_nothing(kind, fault, tmp_path, monkeypatch):
    (stop, tau), path, seen = STOPS[kind], tmp_path / "run.h5", set()
    whole, carry_over = decay(tau).rollout(stop=stop, **OPTIONS), Writer._carry_over

    def fails_once_for_each_size(writer, last):
        carry_over(writer, last)
        if writer.contents.steps not in seen:
            seen.add(writer.contents.steps)
            raise Killed if fault == "kill" else OSError(28, "No space left on device")

    monkeypatch.setattr(Writer, "_carry_over", fails_once_for_each_size)
    run, committed = None, [0]
    while run is None:
        try:
            run = decay(tau).rollout(stop=stop, out=path, resume=True, **OPTIONS)
        except (Killed, hf.HybridflowError):
            part = hf.Trajectory(path)
            committed.append(len(part.step_times))
            assert np.array_equal(part["u"], whole["u"][: len(part)]) and len(committed) < 20
    assert len(seen) > 3 and committed == sorted(committed)
    assert_same_bits(run, whole)


def test_a_stop_that_was_not_met_is_sought_further(tmp_path):
    model, options = decay(0.02), OPTIONS | {"stop": "top < 0.3", "out": tmp_path / "run.h5"}
    with pytest.warns(hf.HybridflowWarning, match="not met by t = 1"):
        assert not model.rollout(**options | {"until": 1}).stopped
    with pytest.raises(hf.InputError, match="cannot be resumed"):
        model.rollout(resume=True, **options | {"stop": "top < 0.2"})
    whole = model.rollout(**options | {"out": None})
    assert_same_bits(model.rollout(resume=True, **options), whole)


def test_a_stop_past_the_end_of_a_plan_has_its_error_estimated_anew():
    problem = line(["dt(u) = lap(u) - u^2"], 1, outputs={"top": "max(u)"})
    model = hf.plan(problem, 0.5, 1e-5, progress=False)
    for level in (0.8, 0.1):
        run = model.rollout(until=50, stop=f"top < {level}", progress=False)
        assert run.times[-1] == pytest.approx(1 / level - 1, rel=1e-3)
        assert abs(run["top"] - 1 / (1 + run.times)).max() < 1e-5 > run.estimated_error.max()


def test_a_uniform_field_is_sampled_too():
    problem = line(["dt(u) = lap(u)", "dt(v) = -v"], {"u": 1, "v": 1}, 8, fields=FIELDS)
    model = hf.Hybrid(hf.backends.FiniteDifferencePrior(problem), 0.01, dtype=torch.float64)
    times, values = model.rollout(10, every=10, samples=2).history("v")
    assert len(times) == 21 and np.allclose(values, np.exp(-times), 0, 1e-4)


def test_a_file_that_grows_is_resumed_from_a_whole_block_of_the_guard(tmp_path):
    # The guard tests a block as a whole, so a run from within one could keep other steps.
    for last in (15, 30):
        options = OPTIONS | {"stop": "top < 0.3", "out": tmp_path / f"{last}.h5"}
        with pytest.raises(Killed):
            decay(0.02).rollout(callbacks=[Count(last=last)], **options)
        assert len(hf.Trajectory(options["out"]).step_times) == last - last % BLOCK + 1


def test_a_grown_file_is_resumed_to_the_very_step_that_it_has_room_for(tmp_path):
    options = OPTIONS | {"stop": "top < 0.3", "until": None, "every": 5}
    with pytest.raises(Killed):
        decay(0.02).rollout(1000, out=tmp_path / "run.h5", callbacks=[Count(last=21)], **options)
    with open_output(tmp_path / "run.h5") as file:
        room = len(file["diagnostics/fallback"]) - 1
    assert room % options["every"]  # So the last step needs a row that the file lacks.
    with pytest.warns(hf.HybridflowWarning, match="not met"):
        whole = decay(0.02).rollout(room, **options)
        run = decay(0.02).rollout(room, out=tmp_path / "run.h5", resume=True, **options)
    assert_same_bits(run, whole)
    assert np.array_equal(run.steps, whole.steps)
