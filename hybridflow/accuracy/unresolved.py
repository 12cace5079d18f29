"""Estimates the error of a spectral run from the scales that its grid lacks.

Runs on two grids can lose the same harmonic or the same narrow source, and then agree. The
equations on a finer grid show what they have lost.
"""

import functools
import math

import numpy as np
import torch

from hybridflow.accuracy.differences import sizes
from hybridflow.accuracy.grids import coefficients, losses
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.trials import Trial
from hybridflow.backends.registry import text_problem
from hybridflow.method.defect import DefectRule
from hybridflow.method.prior import BasePrior
from hybridflow.problem.grid import label
from hybridflow.support.numbers import fast_size
from hybridflow.support.types import Array, Points

# The points of the finer grid over the run's. A run that agrees with the next coarser one has its
# waves within 0.7 of its highest wavenumber, and their squares and cubes reach so far.
_FOR_SQUARES, _FOR_CUBES = 1.4, 2.1
_UNSEEN = 0.05  # of the tolerance: the part of the initial state that the finer grid may lack
_STEPS_IN_A_CHECK = 3  # A check of one state costs as much as so many steps on the finer grid.
# The checks may cost a share of the run, or some seconds. They are never fewer than the last.
_SHARE_OF_RUN, _FREE_SECONDS, _FEWEST_CHECKS = 0.1, 0.1, 2


class _Exact(BasePrior):
    """A stand-in for a solver on the grid of `points`, which takes no steps.

    The defect against it is the difference between the equations on two grids.
    """

    is_imitated = True

    def __init__(self, points: Points) -> None:
        self.points = points


def has_finer_data(trial: Trial, grid: Points | None = None) -> bool:
    """Whether the data may have scales that a `grid` lacks, by default that of the run `trial`."""
    trials = trial.trials
    lost = losses(trials, trials.initial, [grid or trial.setting.points], False)
    return bool(coefficients(trials)) or trials.tolerance.worst(lost) > _UNSEEN


def judging_grid(trial: Trial) -> Points:
    """The finer grid on which the equations are evaluated for a run.

    It holds the harmonics of the run's waves, and all of the data that the target grid does.
    """
    trials, points = trial.trials, trial.setting.points
    target = trials.target.points
    if not text_problem(trials.parts.prior):
        return target
    ratio = _FOR_SQUARES if trials.target.has_few_harmonics else _FOR_CUBES
    finer = tuple(fast_size(ratio * n) for n in points)
    shared = tuple(map(min, finer, target))
    if has_finer_data(trial, shared):
        finer = tuple(map(max, finer, target))
    on_a_rank = trials.values(finer) / trials.decomp.size
    return finer if trials.limits.has_room(on_a_rank / _STEPS_IN_A_CHECK, 0, False) else shared


def checks_for(trial: Trial, grid: Points) -> int:
    """The number of a run's states at which it can afford to evaluate the equations on `grid`."""
    budget = max(_SHARE_OF_RUN * trial.work, _FREE_SECONDS)
    return max(_FEWEST_CHECKS, int(budget / trial.trials.work(grid, _STEPS_IN_A_CHECK)))


@torch.inference_mode()
def unresolved(trial: Trial, grid: Points, checks: int) -> Array:
    """Estimate a run's RMS error `(write, member, field)` from the equations on a finer `grid`.

    The run is cut into at most `checks` intervals h. Over each, the error e becomes
    `exp(-L h) e' + d`, with L the linear terms. Here e' is the part of e that the run's grid cannot
    represent, and d is the defect: the difference between the equations on the two grids, over h,
    at the interval's last state. Where d would turn within h, as in a flow, this is far too high.
    """
    trials, points = trial.trials, trial.setting.points
    space = trials.target.rearranged().coarsened(grid)
    error = space.resample(trials.initial, grid) - space.resample(trials.start(trial.setting), grid)
    known = dict(trial.between) | {frame.time: frame.state for frame in trial.judged}
    times = sorted(known)[:: -math.ceil(len(known) / checks)][::-1] if points != grid else []
    defects = functools.cache(
        lambda size: space.defect(_Exact(points), size, DefectRule(plain_midpoint=True))
    )
    errors = [0 * sizes(trials, [error])[0]]
    for start, end in zip([trials.began, *times], times):
        trials.limits.show(f"checking {label(points)} points on {label(grid)}")
        if trials.limits.forbids(trials.decomp.clock()):
            raise OutOfTime(f"A run on {label(points)} points was being checked.")
        state, size = space.resample(known[end].to(error), grid), float(f"{end - start:.9g}")
        # The error on the run's own scales is measured by the runs on coarser grids.
        kept = space.resample(space.resample(error, points, True), grid, True)
        error = space.propagator(size, start)(error - kept) + defects(size)(state, state, start)
        errors.append(sizes(trials, [error])[0])
    after = np.searchsorted(times, [frame.time for frame in trial.judged]) + bool(times)
    return np.asarray(
        np.maximum(np.take(errors, after, 0), np.take(errors, (after - 1).clip(0), 0))
    )
