"""The grids that trials take, and what shows that one of them is too coarse.

Runs that all lose the same ripple, source or harmonic agree with each other, and are all wrong. So
a grid is judged by the data, by the waves that would grow, and by the equations on the target grid.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.backends.registry import text_problem
from hybridflow.method.norms import variation
from hybridflow.method.prior import BasePrior
from hybridflow.problem.grid import BYTES_PER_VALUE, label
from hybridflow.simulation.loop import FixedSteps, final_frame, march
from hybridflow.support.numbers import fast_size
from hybridflow.support.types import Array, Points

FEWEST_POINTS = 8
IMPLICIT_BYTES = 3000  # for each unknown, with its share of the matrices
MOST_LOST = 0.2  # of a field's variation, or a coefficient's
_BETWEEN = 0.6180339887  # of the way from one write to the next, which no period divides
_MOST_BETWEEN = 24


def scaled(trials: Trials, points: Points, factors: float | Sequence[float]) -> Points:
    """The nearest sizes that transform quickly, within the target and around a given prior."""
    target = trials.target.points
    lowest = [FEWEST_POINTS] * len(target) if trials.is_configurable else trials.parts.prior.points
    sizes = []
    for axis, (n, low, high) in enumerate(zip(points, lowest, target)):
        factor = factors[axis] if isinstance(factors, Sequence) else factors
        size = math.ceil(n * factor) if trials.is_low_order else fast_size(0.96 * n * factor)
        sizes.append(n if factor == 1 else min(high, max(low, size)))
    return trials.target.suited(tuple(sizes), target)


def fits(trials: Trials, points: Points) -> bool:
    """Whether a run there stays within the limit on memory."""
    values = math.prod((*trials.initial.shape[:2], *points)) / trials.decomp.size
    return (
        IMPLICIT_BYTES if trials.is_implicit else BYTES_PER_VALUE
    ) * values <= trials.limits.memory


def ladder(trials: Trials) -> list[Points]:
    """From the coarsest grid to the target, or the finest that fits. In flux form they nest."""
    target = trials.target.points
    ratio = 0.5 if trials.is_low_order else 0.7 if len(target) < 3 else 0.78
    first, *rest = reversed(dict.fromkeys(scaled(trials, target, ratio**k) for k in range(40)))
    return [first, *(grid for grid in rest if fits(trials, grid))]


def _lost(trials: Trials, field: Tensor, points: Points, increment: bool = False) -> Tensor:
    space = trials.target
    return field - space.resample(space.resample(field, points, increment), space.points, increment)


def _coefficients(trials: Trials) -> list[Tensor]:
    """Those that vary with position, as states with no mean.

    In flux form the nearness to a wall is one. Only a grid close to the target holds it, and so no
    witness misses a thin layer there.
    """
    space, stepper = trials.target, trials.parts.stepper
    count = min(trials.writes, _MOST_BETWEEN) if stepper.space.timeline.driven else 0
    writes = np.linspace(0, trials.writes - 1, count).astype(int)
    moving = [x for write in writes for x in space.data_at(_between(trials, write))]
    fields = (x[None, None].to(trials.initial) for x in (*space.geometry()[0], *moving))
    return [variation(trials.decomp, x.expand_as(trials.initial[:1])) for x in fields]


def first_believed(trials: Trials, grids: Sequence[Points]) -> int:
    """The first level that holds most of the initial state and of each coefficient.

    What it loses of the state must also be a tail, of which each finer grid loses less. A ripple
    that stands apart may be a seed, however small.
    """
    if trials.target.has_shore:
        return len(grids) - 1
    initial, decomp = trials.initial, trials.decomp
    (whole,), (noise,) = trials.sizes([variation(decomp, initial)]), 1e-13 * trials.sizes([initial])
    lost = trials.sizes(_lost(trials, initial, points) for points in grids)
    holds = (lost <= MOST_LOST * whole + noise).all(axis=(1, 2))
    apart = ((lost[1:] > 0.9 * lost[:-1]) & (lost[1:] > noise)).any(axis=(1, 2))
    first = 2 + np.flatnonzero(apart).max(initial=-2)
    coefficients = [(x, MOST_LOST * trials.sizes([x])) for x in _coefficients(trials)]
    for level in range(first, len(grids) - 1):
        misses = (
            (trials.sizes([_lost(trials, x, grids[level], True)]), most) for x, most in coefficients
        )
        if holds[level] and all((miss <= most).any() for miss, most in misses):
            return level
    return len(grids) - 1


def holding_growth(trials: Trials, grids: Sequence[Points], trial: Trial) -> int:
    """The first level with the waves that would grow along `trial`."""
    span = trials.clock.time(trials.writes)
    needed = trials.target.growing_waves(*trials.samples(trial, 4), span)
    levels = (k for k, grid in enumerate(grids) if all(n >= m for n, m in zip(grid, needed)))
    return next(levels, len(grids) - 1)


def _between(trials: Trials, write: int) -> float:
    """A time after that write: where the data change most briefly, if they do."""
    intervals = trials.target.timeline.intervals(trials.time(write), trials.clock.size(write))
    return min(intervals, key=lambda interval: interval.size).time(_BETWEEN)


class _Exact(BasePrior):
    """Stands for the equations on a grid, in a defect that has no step of a prior to keep."""

    is_imitated = True

    def __init__(self, points: Points) -> None:
        self.points = points


def _checkpoints(trials: Trials, trial: Trial) -> Iterator[list[tuple[Tensor, float]]]:
    """For each interval, a state at its end and perhaps one within it, with their times."""
    stepper, before = trials.stepper(trial.setting), trials.start(trial.setting)
    stride, share = trials.stride(trial.setting), math.ceil(trials.writes / _MOST_BETWEEN)
    for write, after in enumerate(trial.states):
        state, t, found = before, trials.time(write), []
        if write % share == 0 and trial.setting.ratio:
            start = (steps := FixedSteps(stepper)).frame_at(write * stride, state)
            last = final_frame(march(steps, start, start.step + round(_BETWEEN * stride))) or start
            found.append((last.state, last.time))
        elif write % share == 0:
            size = float(f"{_between(trials, write) - t:.9g}")
            substeps = math.ceil(trial.setting.steps * size / stepper.tau)
            prior = stepper.prior.with_substeps(size, substeps)
            found.append((prior.advance(state, t, size), t + size))
        yield [*found, (before := after.to(before), trials.time(write + 1))]


def _judging_grid(trials: Trials, points: Points) -> Points:
    """The target grid, or a finer one if a run on `points` is close to it and that can be had.

    A coarser one will do if it holds the initial state and all harmonics that such a run can make.
    """
    target, initial = trials.target.points, trials.initial
    if not text_problem(trials.parts.prior):
        return target
    enough = target
    if trials.target.has_few_harmonics and not _coefficients(trials):
        tripled = tuple(min(n, fast_size(3 * m)) for n, m in zip(target, points))
        lost, whole = trials.sizes([_lost(trials, initial, tripled), initial])
        enough = tripled if lost.max() <= 1e-13 * whole[whole > 0].min(initial=np.inf) else target
    finer = tuple(max(n, fast_size(1.5 * m)) for n, m in zip(enough, points))
    return finer if fits(trials, finer) else enough


@torch.inference_mode()
def unresolved(trials: Trials, trial: Trial) -> Array:
    """The error `(write, member, field)` from all that the trial's grid does not hold.

    At each write and between them, the equations on the target grid are compared with those on the
    trial's. Their difference is a source of error, which the linear part carries forward. The
    target grid itself is compared with a finer one, where that can be had.
    """
    space, points = trials.target, trial.setting.points
    error, found = _lost(trials, trials.initial, points), []
    if (grid := _judging_grid(trials, points)) != space.points:
        space, error = space.coarsened(grid), space.resample(error, grid, increment=True)
    if points == space.points:
        return np.repeat(0 * trials.sizes([error]), trials.writes, axis=0)
    defects = functools.cache(lambda size: space.defect(_Exact(points), size, plain_midpoint=True))
    for write, states in enumerate(_checkpoints(trials, trial)):
        sizes, half = [], trials.clock.size(write) / 2
        for part, (state, _) in enumerate([states[0], states[-1]]):
            trials.limits.show(f"checking {label(points)} points on {label(space.points)}")
            if trials.limits.forbids(trials.decomp.clock(), 0, 0):
                raise OutOfTime(f"A run on {label(points)} points was being checked.")
            t, state = (
                trials.time(write) + part * half,
                space.resample(state.double(), space.points),
            )
            kept = space.resample(space.resample(error, points, True), space.points, True)
            # What the trial's grid does hold has gone into the run, whose error others measure.
            error = space.propagator(half, t)(error - kept) + defects(half)(state, state, t)
            sizes.append(trials.sizes([error])[0])
        found.append(np.max(sizes, axis=0))
    return np.array(found)
