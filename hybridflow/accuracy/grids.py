"""The grids that trials take, and the checks that one of them is fine enough.

Runs that all lose the same ripple, source or harmonic agree with each other, and are all wrong. So
a grid is also judged by the data, by the waves that would grow, and by the equations on the target
grid. The target grid itself is judged by a finer one. A *level* is an index into the `ladder`.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.limits import OutOfTime, TooSlow
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.backends.registry import text_problem
from hybridflow.errors import InputError
from hybridflow.method.norms import variation
from hybridflow.method.prior import BasePrior, adapted
from hybridflow.problem.grid import BYTES_PER_VALUE, label, nested_points
from hybridflow.problem.problem import Problem
from hybridflow.simulation.loop import FixedSteps, final_frame, march
from hybridflow.support.numbers import fast_size
from hybridflow.support.types import Array, Points

IMPLICIT_BYTES = 3000  # for each unknown of the implicit scheme, with its share of the matrices
ROUND_OFF = 1e-13  # the share of a field's size that a few transforms in float64 may change
FINER = 1.5  # the ratio of the points of a grid that checks a series to those of the series
# The ratio of the points along an axis, from a grid of the ladder to the one below. In flux form
# the grids nest. For a series in 2-D or 3-D each has about half the unknowns.
_FLUX_RATIO, SERIES_RATIO, _SERIES_RATIO_3D = 0.5, 0.7, 0.78
_FEWEST_POINTS = 8  # along an axis. Fewer save no time.
_SLACK = 0.96  # A size that transforms quickly may fall short of the one asked by this factor.
_MOST_LOST = 0.2  # the share of a field's or a coefficient's variation that a grid may lose
_PLATEAU = 0.9  # If a finer grid still loses this share of what the last lost, a ripple lies apart.
_BETWEEN = 0.6180339887  # of the way from one write to the next: no period divides the golden ratio
_MOST_BETWEEN = 24  # times between writes that are looked at, since each costs a partial run
_LOW_ORDER_SECONDS = 6.0  # for a run beyond the target in flux form, where coarser grids say much
# Any such run may take so many times the target's, plus so many seconds, or it has gone wrong.
_FINER_COST, _FINER_SECONDS = 30, 10
_SPECTRAL_ERROR_RATIO = 6  # A series' error is taken to fall at least so much on twice the points.


def is_within(points: Points, grid: Points) -> bool:
    """Whether `points` is no finer than `grid` along any axis."""
    return all(n <= m for n, m in zip(points, grid))


def level_holding(grids: Sequence[Points], points: Points) -> int:
    """The index of the first of `grids` that is at least as fine as `points`, or of the last."""
    return next((k for k, grid in enumerate(grids) if is_within(points, grid)), len(grids) - 1)


def scaled(trials: Trials, points: Points, factors: float | Sequence[float]) -> Points:
    """A grid of about `factors` times the `points`, with one factor for all axes or one for each.

    A series gets sizes that transform quickly. No grid is finer than the target, nor coarser than
    a prior that cannot be configured.
    """
    target, solver = trials.target.points, trials.solver
    lowest = [_FEWEST_POINTS] * len(target) if solver.is_configurable else solver.points
    sizes = []
    for n, factor, low, high in zip(points, np.broadcast_to(factors, len(points)), lowest, target):
        size = math.ceil(n * factor) if trials.is_low_order else fast_size(_SLACK * n * factor)
        sizes.append(n if factor == 1 else min(high, max(low, size)))
    return trials.target.suited(tuple(sizes), target)


def _fits(trials: Trials, points: Points) -> bool:
    """Whether a run on the grid of `points` stays within the limit on memory."""
    values = math.prod((*trials.initial.shape[:2], *points)) / trials.decomp.size
    bytes_each = IMPLICIT_BYTES if trials.solver.is_implicit else BYTES_PER_VALUE
    return bytes_each * values <= trials.limits.memory


def ladder(trials: Trials) -> list[Points]:
    """The grids to try, from the coarsest to the target or to the finest that fits in memory."""
    target = trials.target.points
    for_series = SERIES_RATIO if len(target) < 3 else _SERIES_RATIO_3D
    ratio = _FLUX_RATIO if trials.is_low_order else for_series
    first, *finer = reversed(dict.fromkeys(scaled(trials, target, ratio**k) for k in range(40)))
    return [first, *(grid for grid in finer if _fits(trials, grid))]


def _lost(trials: Trials, field: Tensor, points: Points, increment: bool = False) -> Tensor:
    """The part of a field on the target grid that the grid of `points` cannot hold."""
    space = trials.target
    return field - space.resample(space.resample(field, points, increment), space.points, increment)


def _between(trials: Trials, write: int) -> float:
    """A time between a write and the next, within the data's briefest pulse if there is one."""
    intervals = trials.target.timeline.intervals(trials.time(write), trials.clock.size(write))
    return min(intervals, key=lambda interval: interval.size).time(_BETWEEN)


def _coefficients(trials: Trials) -> list[Tensor]:
    """The coefficients and sources that vary with position, each as a state with no mean.

    In flux form the nearness to a wall is one. Only a grid close to the target holds it, and so no
    reference run misses a thin layer there.
    """
    space = trials.target
    count = min(trials.writes, _MOST_BETWEEN) if space.timeline.driven else 0
    writes = np.linspace(0, trials.writes - 1, count).astype(int)
    moving = [x for write in writes for x in space.data_at(_between(trials, write))]
    fields = (x[None, None].to(trials.initial) for x in (*space.geometry()[0], *moving))
    return [variation(trials.decomp, x.expand_as(trials.initial[:1])) for x in fields]


def level_holding_data(trials: Trials, grids: Sequence[Points]) -> int:
    """The index of the first of `grids` that holds most of the initial state and each coefficient.

    What it loses of the state must also be a tail, of which each finer grid loses less. A ripple
    that stands apart may seed an instability, however small. Only the last grid holds a shore.
    """
    if trials.target.has_shore:
        return len(grids) - 1
    initial = trials.initial
    (whole,) = trials.sizes([variation(trials.decomp, initial)])
    noise = ROUND_OFF * trials.sizes([initial])
    lost = trials.sizes(_lost(trials, initial, points) for points in grids)
    holds = (lost <= _MOST_LOST * whole + noise).all(axis=(1, 2))
    apart = ((lost[1:] > _PLATEAU * lost[:-1]) & (lost[1:] > noise)).any(axis=(1, 2))
    coefficients = [(x, _MOST_LOST * trials.sizes([x])) for x in _coefficients(trials)]
    for level in range(2 + np.flatnonzero(apart).max(initial=-2), len(grids) - 1):
        if holds[level] and all(
            (trials.sizes([_lost(trials, x, grids[level], True)]) <= most).any()
            for x, most in coefficients
        ):
            return level
    return len(grids) - 1


class _Exact(BasePrior):
    """Stands for the equations on a grid, in a defect that has no step of a prior to keep."""

    is_imitated = True

    def __init__(self, points: Points) -> None:
        self.points = points


def _checkpoints(trials: Trials, trial: Trial) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield for each write a trial's state on the way to it, and its state there.

    Only `_MOST_BETWEEN` writes get a state on the way. The others give the state there twice.
    """
    stepper, before = trials.stepper(trial.setting), trials.start(trial.setting)
    stride, every = trials.stride(trial.setting), math.ceil(trials.writes / _MOST_BETWEEN)
    for write, state in enumerate(trial.states):
        between = after = state.to(before)
        if write % every == 0 and trial.setting.ratio:
            start = (steps := FixedSteps(stepper)).frame_at(write * stride, before)
            last = final_frame(march(steps, start, start.step + round(_BETWEEN * stride)))
            between = (last or start).state
        elif write % every == 0:
            t = trials.time(write)
            size = float(f"{_between(trials, write) - t:.9g}")
            substeps = math.ceil(trial.setting.steps * size / stepper.tau)
            between = stepper.prior.with_substeps(size, substeps).advance(before, t, size)
        yield between, after
        before = after


def _judging_grid(trials: Trials, points: Points) -> Points:
    """The grid whose equations judge a run on `points`: usually the target grid.

    It is finer if the run is close to the target. It is coarser if that still holds the initial
    state and all harmonics that the run can make.
    """
    target, initial = trials.target.points, trials.initial
    if not text_problem(trials.parts.prior):
        return target
    enough = target
    if trials.target.has_few_harmonics and not _coefficients(trials):
        tripled = tuple(min(n, fast_size(3 * m)) for n, m in zip(target, points))
        lost, whole = trials.sizes([_lost(trials, initial, tripled), initial])
        if lost.max() <= ROUND_OFF * whole[whole > 0].min(initial=np.inf):
            enough = tripled
    finer = tuple(max(n, fast_size(FINER * m)) for n, m in zip(enough, points))
    return finer if _fits(trials, finer) else enough


@torch.inference_mode()
def unresolved(trials: Trials, trial: Trial) -> Array:
    """The error `(write, member, field)` from all that the trial's grid does not hold.

    Over each half h of the time between two writes, the error e becomes `exp(-L h) e' + d`. Here e'
    is the part of e that the trial's grid does not hold, and d is the defect between the equations
    on a finer grid and on the trial's, at a state of the trial.
    """
    space, points = trials.target, trial.setting.points
    error, errors = _lost(trials, trials.initial, points), []
    if (grid := _judging_grid(trials, points)) != space.points:
        space, error = space.coarsened(grid), space.resample(error, grid, increment=True)
    if points == space.points:
        return np.repeat(0 * trials.sizes([error]), trials.writes, axis=0)
    defects = functools.cache(lambda size: space.defect(_Exact(points), size, plain_midpoint=True))
    for write, states in enumerate(_checkpoints(trials, trial)):
        sizes, half = [], trials.clock.size(write) / 2
        for part, coarse in enumerate(states):
            trials.limits.show(f"checking {label(points)} points on {label(space.points)}")
            if trials.limits.forbids(trials.decomp.clock()):
                raise OutOfTime(f"A run on {label(points)} points was being checked.")
            t = trials.time(write) + part * half
            state = space.resample(coarse.double(), space.points)
            # What the trial's grid does hold has gone into the run, whose error others measure.
            kept = space.resample(space.resample(error, points, True), space.points, True)
            error = space.propagator(half, t)(error - kept) + defects(half)(state, state, t)
            sizes.append(trials.sizes([error])[0])
        errors.append(np.max(sizes, axis=0))
    return np.array(errors)


class TargetGridCheck:
    """Judges the target grid by a finer one that contains its points, where one can be had."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        problem = text_problem(trials.parts.prior)
        self._axes = problem.axes if problem else ()
        # Cell centres nest only under an odd factor.
        self._factor = 2 if all(axis.periodic for axis in self._axes) else 3
        self._points = tuple(self._factor * n for n in trials.target.points)
        is_possible = trials.solver.varies_on_blocks and _fits(trials, self._points)
        self._problem = problem if is_possible else None

    def _refined(self, problem: Problem) -> Problem:
        """The problem on the finer grid, with the trials' initial state sampled there."""
        return problem.on(self._trials.decomp).refined(self._factor, self._trials.given_initial)

    def _on_target(self, state: Tensor) -> Tensor:
        """The values of a state on the finer grid at the target grid's points."""
        nested: Tensor = nested_points(state, self._axes, self._factor, self._trials.decomp)
        return nested

    @functools.cached_property
    def is_aliased(self) -> bool:
        """Whether the initial state has short waves that the target's points take for long ones."""
        trials = self._trials
        with contextlib.suppress(InputError):
            if self._problem and not trials.is_low_order:
                state = self._refined(self._problem).initial_state()
                seen = trials.target.resample(self._on_target(state), self._points)
                return trials.worst(trials.sizes([state - seen])) > 1
        return False

    def correction(self, fine: Trial) -> tuple[list[Tensor], Array] | None:
        """What a finer run adds to the trial `fine` at each write, and the error that then remains.

        By Richardson's rule that error is `|change|/(r - 1)`, if the finer grid divides the error
        by r. Returns None if there can be no such run, or it would take too long.
        """
        trials, factor = self._trials, self._factor
        seconds = fine.seconds * factor ** (len(self._points) + 1)
        is_too_slow = trials.is_low_order and seconds > _LOW_ORDER_SECONDS
        if not self._problem or fine.setting.ratio or is_too_slow:
            return None
        with contextlib.suppress(InputError, OutOfTime, TooSlow):
            refined = self._refined(self._problem)
            prior = adapted(trials.parts.prior).rediscretised(refined)
            finer = trials.around(prior, refined.timed_state(), group=trials.parts.group)
            finer.limit = _FINER_COST * fine.seconds + _FINER_SECONDS
            points = scaled(finer, self._points, FINER / factor if trials.can_tune else 1)
            if not (run := finer.run(fine.setting.on(points))).finished:
                return [], 0 * trials.sizes(fine.states) + trials.tolerance.variation
            on_target = trials.on_grid(fine, trials.target.points)
            pairs = zip(finer.on_grid(run, self._points), on_target)
            changes = [self._on_target(better) - state for better, state in pairs]
            ratio = (trials.target.error_ratio or _SPECTRAL_ERROR_RATIO) ** math.log2(factor)
            return changes, trials.sizes(changes) / (ratio - 1)
        return None
