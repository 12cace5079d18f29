"""The error of the target grid itself, from a run of the same problem on a finer one."""

import contextlib
import math
from typing import Any, NamedTuple

from torch import Tensor

from hybridflow.accuracy.grids import fits, scaled
from hybridflow.accuracy.limits import OutOfTime, TooSlow
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.backends.registry import text_problem
from hybridflow.errors import InputError
from hybridflow.method.prior import adapted
from hybridflow.problem.grid import nested_points
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.types import Array

_LOW_ORDER_SECONDS = 6.0  # There, coarser grids say nearly as much.


class Beyond(NamedTuple):
    changes: list[Tensor]  # what the finer grid adds at each write, at the target's points
    left: Array  # the error that remains with them


def _is_refinable(trials: Trials) -> bool:
    """Dedalus would have to build another problem."""
    prior = trials.parts.stepper.prior
    return prior.varies_on_blocks


def _factor(trials: Trials) -> int | None:
    """By which the target grid can be refined so that it keeps its points, if it can be."""
    if not (problem := text_problem(trials.parts.prior)) or not _is_refinable(trials):
        return None
    factor = 2 if all(axis.periodic for axis in problem.axes) else 3
    return factor if fits(trials, tuple(factor * n for n in trials.target.points)) else None


def is_aliased(trials: Trials, initial: Any) -> bool:
    """Whether the initial state holds short waves that the target's points take for long ones."""
    problem, factor = text_problem(trials.parts.prior), _factor(trials)
    if not (problem and factor) or trials.is_low_order:
        return False
    with contextlib.suppress(InputError):
        refined = problem.on(trials.decomp).refined(factor, initial)
        state = refined.initial_state()
        seen = trials.target.resample(
            nested_points(state, problem.axes, factor, trials.decomp), refined.points
        )
        return trials.worst(trials.sizes([state - seen])) > 1
    return False


def looking_beyond(trials: Trials, fine: Trial, initial: Any) -> Beyond | None:
    """Coarser grids overstate the target's error. So before it is blamed, a finer one is asked.

    `initial` is as the user gave it, so that the finer grid samples it anew.
    """
    problem, parts, factor = text_problem(trials.parts.prior), trials.parts, _factor(trials)
    if not (problem and factor) or fine.setting.ratio:
        return None
    finest = tuple(factor * n for n in trials.target.points)
    if trials.is_low_order and fine.seconds * factor ** (len(finest) + 1) > _LOW_ORDER_SECONDS:
        return None
    with contextlib.suppress(InputError, OutOfTime, TooSlow):
        refined = problem.on(trials.decomp).refined(factor, initial)
        prior = adapted(parts.prior).rediscretised(refined)
        other = ModelParts(prior, trials.interval, parts.device, group=parts.group)
        span = trials.clock, trials.writes, trials.tolerance, trials.limits
        finer = Trials(other, refined.timed_state(), *span)
        finer.limit = 30 * fine.seconds + 10
        points = scaled(finer, finest, 1.5 / factor) if trials.can_tune else finest
        if not (run := finer.run(fine.setting.on(points))).finished:
            return Beyond([], 0 * trials.sizes(fine.states) + trials.tolerance.variation)
        pairs = zip(finer.on_grid(run, finest), trials.on_grid(fine, trials.target.points))
        changes = [nested_points(x, problem.axes, factor, trials.decomp) - own for x, own in pairs]
        ratio = (trials.target.error_ratio or 6) ** math.log2(factor)
        return Beyond(changes, trials.sizes(changes) / (ratio - 1))
    return None
