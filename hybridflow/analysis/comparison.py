"""Work against precision: a hybrid's error and wall time beside those of refined plain solvers.

Every solver gives the target grid's state at the same few steps after the training window, and
writes no file. A plain solver stays on its own grid in between, and picks its time step freely.
"""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.analysis.references import reference
from hybridflow.backends.registry import plain_solver
from hybridflow.errors import UnsupportedError
from hybridflow.model import Hybrid
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.grid import label, refinements
from hybridflow.settings import MULTISTEP, START_UP
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.types import TINY, Points
from hybridflow.timestepping.timed_state import TimedState

OUTPUTS = 10  # the states of a run that are compared with the reference
_RATIOS = (0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8)  # of a plain solver's grid to the prior's
_PROGRESS = 0.9  # A run joins the frontier if its error is under this share of the last one's.
_BLOWN_UP = 1.5  # times the reference's largest RMS: a state beyond it is of an unstable run
_MOST_SUBSTEPS = 2**14  # for each output. A scheme that is unstable with so many is given up.
_ROUND_OFF = 1e-9  # Times that differ by under this share are the same.
_States = Callable[[], Iterator[Tensor]]  # starts a run, which yields each output
Schemes = dict[str, list[dict[str, Any]]]  # for each backend, its settings, the best order first
SCHEMES: Schemes = {
    "spectral": [{"dtype": "float32"}, {"dtype": "float32", "dealias": 0}, {"dtype": "float64"}],
    "finite-difference": [{"order": 4}, {"order": 2}],
    "dedalus": [{"scheme": name} for name in ("SBDF3", "SBDF4", "RK443", "SBDF2", "RK222")],
}


@dataclass(frozen=True)
class TimedRun:
    """One solver at one setting: its mean RMSE, infinite if the run failed, and its wall time."""

    solver: str
    setting: str
    error: float
    seconds: float


def frontier(runs: Sequence[TimedRun]) -> list[TimedRun]:
    """The Pareto front of timed runs: those that no other beats in time and error, fastest first.

    Each but the most accurate must lower the error by a tenth. A run that only wastes time, as with
    a needlessly short step, would otherwise count against its solver in an interpolation.
    """
    finished = sorted((r for r in runs if r.error < math.inf), key=lambda run: run.seconds)
    least = min(finished, key=lambda run: run.error, default=None)
    best: list[TimedRun] = []
    for run in finished:
        if not best or run is least or run.error < _PROGRESS * best[-1].error:
            best.append(run)
    return best


def seconds_to_reach(runs: Sequence[TimedRun], error: float) -> float | None:
    """The wall time that a solver needs to reach `error`, or None if none of its `runs` does.

    It is interpolated in log-log along their Pareto front, so that a wide gap between two settings
    does not count against the solver.
    """
    best = frontier(runs)[::-1]
    if not best or best[0].error > error:
        return None
    errors, seconds = np.log([[max(run.error, TINY), run.seconds] for run in best]).T
    return float(np.exp(np.interp(math.log(max(error, TINY)), errors, seconds)))


class Comparison:
    """Times a model and other solvers, and measures their errors against one reference solution.

    Args:
        window: Errors are averaged over the outputs after this step.
        steps: The model's steps in a run.
        patience: A solver is refined until its runs take so many times as long as the model's.
        truth: The reference solution at the outputs. Default: it is computed.
        initial: The initial states, as `Hybrid.rollout` takes them. Every solver runs them all, and
            an error is their mean.

    Attributes:
        stride: The model's steps from one output to the next.
        hybrid: The model's own run.
        cut_short: The backends whose ladders a time limit has ended.
    """

    def __init__(
        self,
        model: Hybrid,
        window: int,
        steps: int,
        patience: float = 5,
        truth: Trajectory | None = None,
        initial: Any = None,
    ) -> None:
        self.model, self.patience, self._initial = model, patience, initial
        self.cut_short: list[str] = []
        self._deadline = math.inf
        self.stride = max(1, steps // OUTPUTS)
        self.steps = steps - steps % self.stride
        self.first = min(window // self.stride, self.steps // self.stride - 1)
        truth = truth or reference(
            model, self.steps, initial=initial, every=self.stride, progress=False
        )
        steps_out = np.arange(self.stride, self.steps + 1, self.stride)
        rows = np.searchsorted(
            truth.times - truth.times[0], steps_out * model.tau * (1 - _ROUND_OFF)
        )
        self._truth = torch.cat([torch.from_numpy(truth.state(row)) for row in rows])
        self._fluid = ~self._truth[0, 0].isnan()
        self._blown_up = _BLOWN_UP * float(SERIAL.rms(self._truth[:, :, self._fluid]).max())
        self._repeat: dict[TimedRun, Callable[[], float]] = {}
        self._coarse = model.prior.points
        if "plan" in model.report:  # Its grid is near the best, so a ladder must start below it.
            self._coarse = tuple(max(4, 2 * round(n / 3)) for n in self._coarse)
        self.hybrid = self.time_hybrid(model, "plan" if "plan" in model.report else "hybrid")

    def timed(
        self, solver: str, setting: str, states: _States, limit: float = math.inf
    ) -> TimedRun:
        """Time one run of any solver, and measure its error. It is given up after `limit` seconds.

        `states` starts the run, which yields each output, a batch of states on the target grid.
        """
        run = TimedRun(solver, setting, *self._measure(states, limit))
        self._repeat[run] = lambda: self._measure(states, math.inf)[1]
        return run

    def _measure(self, states: _States, limit: float) -> tuple[float, float]:
        """Run a solver, and return its mean RMSE against the reference solution and its seconds.

        The RMSE is infinite if the run blows up or takes over `limit` seconds.
        """
        with torch.inference_mode():
            next(states())  # Set-up and factorisations are not timed.
            run, outputs, started = states(), [], time.perf_counter()
            for state in run:
                outputs.append(state.cpu())
                is_late = time.perf_counter() > min(started + limit, self._deadline)
                if is_late or not SERIAL.rms(outputs[-1][:, :, self._fluid]).max() < self._blown_up:
                    return math.inf, time.perf_counter() - started
        seconds = time.perf_counter() - started
        errors = (torch.cat(outputs) - self._truth)[:, :, self._fluid]
        return float(SERIAL.rms(errors).view(len(outputs), -1)[self.first :].mean()), seconds

    def time_hybrid(self, model: Hybrid, name: str) -> TimedRun:
        """Time a model's rollout and measure its error. `tau` must divide the output interval."""
        stride = round(self.stride * self.model.tau / model.tau)
        run = Schedule(model.parts, self.steps // self.stride * stride)
        plan = model.report.get("plan")
        is_trusted = plan is not None and run.end <= plan["until"] * (1 + _ROUND_OFF)
        rollout = Rollout(run, self._initial, Options(is_trusted=is_trusted))

        def states() -> Iterator[Tensor]:
            return (frame.target_state for frame in rollout.frames() if frame.step % stride == 0)

        setting = label(model.prior.points)
        if plan and model.kind == "hybrid":
            setting += f", corrected on {label(rollout.steps.stepper.space.points)}"
        return self.timed(name, setting, states)

    def _solver_states(
        self, backend: str, points: Points, substeps: int, dtype: str = "", **options: Any
    ) -> _States:
        """Return a function that runs a plain solver, and yields its states on the target grid.

        The solver works on the grid of `points`, with `substeps` steps in each output interval.
        `dtype` and `options` are one entry of `SCHEMES`. Dedalus marches with its own timestepper
        `options["scheme"]`, as its users run it.
        """
        space, interval = self.model.parts.stepper.space, self.stride * self.model.tau
        initial, timestepper = (
            self.model.parts.timed_states(self._initial),
            options.pop("scheme", None),
        )
        prior = plain_solver(self.model.prior, points, substeps, backend, **options)
        start = TimedState(space.resample(initial.values, points), initial.time)
        if dtype:
            start = start.to(self.model.device, getattr(torch, dtype))
        if timestepper:
            start = start.to("cpu", torch.float64)

        def stepped() -> Iterator[Tensor]:
            state = start.for_user()
            while True:
                yield (state := prior.step(state, interval))

        def marched() -> Iterator[Tensor]:  # Dedalus takes one member after another.
            members = (TimedState(x, start.time) for x in start.values.split(1))
            *done, last = [
                functools.partial(prior.march, x, interval, timestepper) for x in members
            ]
            runs = [list(itertools.islice(run(), self.steps // self.stride)) for run in done]
            yield from map(torch.cat, zip(*runs, last()))

        def states() -> Iterator[Tensor]:
            run = marched() if timestepper else stepped()
            outputs = itertools.islice(run, self.steps // self.stride)
            return (space.resample(state, space.points) for state in outputs)

        return states

    def climb(
        self,
        solver: str,
        scheme: str,
        states: Callable[[Points, int], _States],
        goal: float,
        higher: Sequence[TimedRun] = (),
        first: int = 1,
    ) -> Iterator[TimedRun]:
        """Yield ever more accurate timed runs of one scheme, until the error is below `goal`.

        Each round tries a finer grid and half the step, and goes on from the better. `states` makes
        a run from a grid and the steps in each output interval, which start at `first`. Refinement
        also ends near the time limit that `patience` sets, or once a run takes twice as long as
        higher-order schemes, whose runs are `higher`, need for its error.
        """
        limit, target = self.patience * self.hybrid.seconds, self.model.problem.points
        grids = [*refinements(self._coarse, target, _RATIOS).values(), target]
        space, coarse = self.model.parts.stepper.space, self.model.prior.points
        grids = list(dict.fromkeys(space.suited(grid, coarse) for grid in grids))

        def stable(grid: int, substeps: int) -> tuple[TimedRun, int, int]:
            """Time a run on grid number `grid`, doubling its substeps until it is stable."""
            setting = f"{label(grids[grid])}, {scheme}, dt = {self.stride / substeps:.2g} tau"
            run = self.timed(solver, setting, states(grids[grid], substeps), limit)
            has_time = run.seconds < limit / 2 and time.perf_counter() < self._deadline
            if run.error == math.inf and has_time and substeps < _MOST_SUBSTEPS:
                return stable(grid, 2 * substeps)
            return run, grid, substeps

        moves = [(0, first)]
        while True:
            tried = [stable(*move) for move in moves if move[0] < len(grids)]
            yield from (run for run, *_ in tried if run.error < math.inf)
            run, grid, substeps = min(tried, key=lambda attempt: attempt[0].error)
            enough = min(limit / 1.5, 2 * (seconds_to_reach(higher, run.error) or math.inf))
            if not goal < run.error < math.inf or run.seconds > enough:
                return
            moves = [(grid + 1, substeps), (grid, 2 * substeps)]

    def rivals(
        self, schemes: Schemes = SCHEMES, goal: float | None = None, seconds: float = math.inf
    ) -> Iterator[TimedRun]:
        """Yield timed runs of each backend's `schemes`, refined until their error is below `goal`.

        The default goal is the model's own error. The backends share the `seconds` equally, and
        what one leaves goes to those after it.
        """
        goal, end = goal or self.hybrid.error, time.perf_counter() + seconds
        for done, (backend, listed) in enumerate(schemes.items()):
            now = time.perf_counter()
            self._deadline = now + (end - now) / (len(schemes) - done)
            runs: list[TimedRun] = []
            for scheme in listed:
                if scheme.get("dtype") == "float64" and self.model.dtype == torch.float32:
                    continue
                words = ", ".join(f"{key} {value}" for key, value in scheme.items())
                states = functools.partial(self._solver_states, backend, **scheme)
                first = START_UP if scheme.get("scheme") in MULTISTEP else 1
                with suppress(UnsupportedError), warnings.catch_warnings(action="ignore"):
                    for run in self.climb(backend, words, states, goal, runs[:], first):
                        runs.append(run)
                        yield run
                if time.perf_counter() > self._deadline:
                    self.cut_short.append(backend)
                    break
        self._deadline = math.inf

    def retimed(self, hybrids: Sequence[TimedRun], runs: Sequence[TimedRun]) -> list[TimedRun]:
        """Return the `hybrids` and the `runs`, with the best of three timings where that matters.

        It matters for the hybrids, and for each solver's two runs that bracket a hybrid's error,
        since those decide the speed-up. They are repeated in turn, so that a busy spell of the
        machine slows them alike.
        """
        best = {run: run.seconds for run in hybrids}
        for hybrid, solver in itertools.product(hybrids, {run.solver for run in runs}):
            front = frontier([run for run in runs if run.solver == solver])
            place = sum(run.error > hybrid.error for run in front)
            best |= {run: run.seconds for run in front[max(place - 1, 0) : place + 1]}
        for run in [*best] * 2:
            best[run] = min(best[run], self._repeat[run]())
        return [replace(r, seconds=best.get(r, r.seconds)) for r in (*hybrids, *runs)]


def verdict(hybrid: TimedRun, runs: Sequence[TimedRun], training: float) -> dict[str, Any]:
    """Compare the speed of one solver's `runs` with a hybrid's, at the hybrid's error.

    In the result, "seconds" is the solver's time at that error, and "ratio" that time over the
    hybrid's. Both are None if the solver never reaches it. "rollouts_to_pay_back" is the number of
    runs in which the hybrid saves the `training` seconds that it took to make.
    """
    seconds = seconds_to_reach(runs, hybrid.error)
    best = frontier(runs)[-1]
    saved = None if seconds is None else seconds - hybrid.seconds
    return {
        "seconds": seconds,
        "ratio": None if seconds is None else seconds / hybrid.seconds,
        "rollouts_to_pay_back": math.ceil(training / saved) if saved and saved > 0 else None,
        "best_error": best.error,
        "best_seconds": best.seconds,
    }
