"""The grids of a convergence study, and the checks that one of them is fine enough.

Runs that all lose the same ripple, source or harmonic agree with each other, and are all wrong. So
a grid is also judged by the data, by the waves that would grow, and by the equations on the target
grid, which is the problem's own. The target grid itself is judged by a finer one. A *level* is an
index into the list of grids that `ladder` returns.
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
    """Whether a grid of size `points` is no finer than one of size `grid` along any axis."""
    return all(n <= m for n, m in zip(points, grid))


def level_holding(grids: Sequence[Points], points: Points) -> int:
    """The index of the first of `grids` that is at least as fine as `points`, or of the last."""
    return next((k for k, grid in enumerate(grids) if is_within(points, grid)), len(grids) - 1)


def scaled(trials: Trials, points: Points, factors: float | Sequence[float]) -> Points:
    """The size of a grid with about `factors` times the `points`: one factor, or one for each axis.

    A spectral basis gets sizes with a fast FFT. No grid is finer than the problem's own, nor
    coarser than that of a solver whose grid cannot be changed.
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
    """The grids of a convergence study, in a geometric sequence from coarse to fine.

    The last is the problem's own grid, or the finest one that fits in memory.
    """
    target = trials.target.points
    for_series = SERIES_RATIO if len(target) < 3 else _SERIES_RATIO_3D
    ratio = _FLUX_RATIO if trials.is_low_order else for_series
    first, *finer = reversed(dict.fromkeys(scaled(trials, target, ratio**k) for k in range(40)))
    return [first, *(grid for grid in finer if _fits(trials, grid))]


def _lost(trials: Trials, field: Tensor, points: Points, increment: bool = False) -> Tensor:
    """The part of a target-grid field that is lost by resampling it to `points` and back."""
    space = trials.target
    return field - space.resample(space.resample(field, points, increment), space.points, increment)


def _between(trials: Trials, write: int) -> float:
    """A sample time between output time number `write` and the next.

    It lies within the briefest pulse of the time-dependent data there, if there is one.
    """
    intervals = trials.target.timeline.intervals(trials.time(write), trials.clock.size(write))
    return min(intervals, key=lambda interval: interval.size).time(_BETWEEN)


def _coefficients(trials: Trials) -> list[Tensor]:
    """The coefficients and sources that vary in space, each less its mean and shaped as a state.

    Time-dependent ones are sampled at several times. For finite volumes, the nearness to a wall
    counts as a coefficient. Only a grid close to the target resolves it, and so no reference run
    misses a thin boundary layer.
    """
    space = trials.target
    count = min(trials.writes, _MOST_BETWEEN) if space.timeline.driven else 0
    writes = np.linspace(0, trials.writes - 1, count).astype(int)
    moving = [x for write in writes for x in space.data_at(_between(trials, write))]
    fields = (x[None, None].to(trials.initial) for x in (*space.geometry()[0], *moving))
    return [variation(trials.decomp, x.expand_as(trials.initial[:1])) for x in fields]


def level_holding_data(trials: Trials, grids: Sequence[Points]) -> int:
    """The index of the first of `grids` that resolves the initial state and the coefficients.

    The grid must keep most of the variation of each. What it loses of the state must also be a
    decaying tail, of which each finer grid loses less, since an isolated ripple may seed an
    instability however small it is. Shallow water with dry land gets the last grid.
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
    """A stand-in for a solver on the grid of `points`, which takes no steps.

    The defect against it is the difference between the equations on two grids.
    """

    is_imitated = True

    def __init__(self, points: Points) -> None:
        self.points = points


def _checkpoints(trials: Trials, trial: Trial) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield two states of a trial run for each output interval: one inside it, and the last.

    The inner one takes a partial run, so at most `_MOST_BETWEEN` intervals get one. The others
    yield their last state twice.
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
    """The finer grid on which `unresolved` evaluates the equations for a run on `points`.

    Usually that is the target grid. It is finer if the run's grid is close to the target. It is
    coarser if that still resolves the initial state and all harmonics that the run can make.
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
    """Estimate a run's RMS error `(output time, member, field)` from scales that its grid lacks.

    Over each half h of an output interval, the error e becomes `exp(-L h) e' + d`, with L the
    linear terms. Here e' is the part of e that the trial's grid cannot represent, and d is the
    defect: the difference between the equations on a finer grid and on the trial's, over h, at a
    state of the trial.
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
            # The error on the trial's own scales is measured by the runs on coarser grids.
            kept = space.resample(space.resample(error, points, True), space.points, True)
            error = space.propagator(half, t)(error - kept) + defects(half)(state, state, t)
            sizes.append(trials.sizes([error])[0])
        errors.append(np.max(sizes, axis=0))
    return np.array(errors)


class TargetGridCheck:
    """Estimates the error of the problem's own grid from a grid with 2 or 3 times the points.

    The finer grid contains the points of the problem's. The checks find nothing if it does not fit
    in memory, or if the problem cannot be discretised anew.
    """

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
        """The problem on the finer grid, with the study's initial condition sampled anew there."""
        return problem.on(self._trials.decomp).refined(self._factor, self._trials.given_initial)

    def _on_target(self, state: Tensor) -> Tensor:
        """The values of a state on the finer grid at the target grid's points."""
        nested: Tensor = nested_points(state, self._axes, self._factor, self._trials.decomp)
        return nested

    @functools.cached_property
    def is_aliased(self) -> bool:
        """Whether the target grid aliases short waves of the initial state beyond the tolerance."""
        trials = self._trials
        with contextlib.suppress(InputError):
            if self._problem and not trials.is_low_order:
                state = self._refined(self._problem).initial_state()
                seen = trials.target.resample(self._on_target(state), self._points)
                return trials.worst(trials.sizes([state - seen])) > 1
        return False

    def correction(self, fine: Trial) -> tuple[list[Tensor], Array] | None:
        """Repeat the run `fine` on a grid finer than the target, and return what that changes.

        Returns the change of the state at each output time, and the RMS error
        `(output time, member, field)` that remains once it is added. By Richardson's rule that is
        `|change|/(r - 1)`, if the finer grid divides the error by r. Returns None if there can be
        no such run, or it would take too long.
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
