"""The error of the target grid itself, from a run of the same problem on a finer one."""

import contextlib
import dataclasses

import torch

from hybridflow.backends.registry import for_problem, text_problem
from hybridflow.certifying.convergence import IN_SPACE, Witness
from hybridflow.certifying.grids import fits, scaled
from hybridflow.certifying.limits import OutOfTime, TooSlow
from hybridflow.certifying.trials import Trials
from hybridflow.errors import InputError
from hybridflow.hybrid.assembly import Assembly
from hybridflow.spaces.grid import nested_points

_FACTOR = 3  # Its points include the target's, on any kind of axis.


def looking_beyond(found: Witness, initial: object) -> Witness:
    """Coarser grids overstate the target's error. So before it is blamed, a finer one is asked.

    `initial` is as the user gave it, so that the finer grid samples it anew.
    """
    trials, fine = found.trials, found.fine
    problem, parts = text_problem(trials.parts.prior), trials.parts
    if found.obstacle or trials.worst(found.in_space) <= IN_SPACE or fine.setting.ratio:
        return found
    finest = tuple(_FACTOR * n for n in trials.target.points)
    if problem is None or parts.stepper.prior.group or not fits(trials, finest):
        return found
    with contextlib.suppress(InputError, OutOfTime, TooSlow), torch.no_grad():
        refined = problem.refined(_FACTOR, initial)
        other = Assembly(for_problem(parts.prior, refined), trials.interval, parts.device)
        span = trials.interval, trials.writes, trials.tolerance, trials.limits
        finer = Trials(other, refined.initial_state(), *span)
        finer.limit = 30 * fine.seconds + 10
        points = finest if trials.is_low_order else scaled(finer, finest, 0.5)
        if not (run := finer.run(fine.setting.on(points))).finished:
            return found
        states = [
            nested_points(x, problem.axes, _FACTOR).clone() for x in finer.on_grid(run, finest)
        ]
        gaps = trials.sizes(a - b for a, b in zip(states, trials.on_grid(fine, found.points)))
        left = 1 / ((trials.target.error_ratio or 3) ** 1.6 - 1)
        return dataclasses.replace(found, finer=states, in_space=left * gaps)
    return found
