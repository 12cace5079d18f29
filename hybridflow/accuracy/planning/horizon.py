"""When a problem meets its stop. A plan needs to know that roughly before its search."""

import math
from typing import NamedTuple

import numpy as np
import torch

from hybridflow.accuracy.certificate import around, rival_of
from hybridflow.accuracy.grids import first_believed, ladder
from hybridflow.accuracy.limits import Limits, OutOfTime
from hybridflow.accuracy.stiffness import Stiff
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Pace, Setting, Trials
from hybridflow.backends.registry import tuned
from hybridflow.errors import HybridflowError, InputError, InstabilityError
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, up_to_stop
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.stops import STEADY, unmet
from hybridflow.support.memory import available_bytes
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.control import StepTolerance

_MOST_POINTS = 20_000  # of a pilot, unless the data need more
_RELATIVE = 1e-5  # the tolerance of its steps


class Horizon(NamedTuple):
    time: float
    is_met: bool
    other: Prior | None  # the implicit solver, if the problem has proved stiff


def _piloted(trials: Trials, stop: str) -> Schedule:
    parts, points = trials.parts, trials.parts.prior.points
    if trials.is_configurable:
        grids = ladder(trials)
        small = [k for k, grid in enumerate(grids) if math.prod(grid) <= _MOST_POINTS]
        points = grids[max([first_believed(trials, grids), *small])]
        tolerance = (
            None
            if trials.chooses_steps
            else StepTolerance.for_state(trials.decomp, trials.initial, _RELATIVE)
        )
        prior = tuned(parts.stepper.prior, points, UNTUNED, tolerance)
        parts = ModelParts(prior, trials.interval, parts.device, torch.float64, group=parts.group)
    whole = Schedule(parts.with_ends(trials.clock.ends), trials.writes)
    pace = Pace(trials, Setting(points), is_open_ended=True)
    options = Options(stop=stop, is_trusted=True, change_measure=trials.tolerance.of_change)
    return up_to_stop(whole, None, options, [pace], is_rough=True)


def horizon(
    parts: ModelParts,
    until: float | None,
    stop: str,
    tolerance: Tolerance,
    limits: Limits,
    free: bool,
) -> Horizon:
    """The time is unknown even roughly, so the pilot's steps double."""
    is_configurable = parts.stepper.prior.is_configurable
    if until is None and (parts.problem.is_driven or not is_configurable):
        raise InputError("Give the stop an end time, until, as its limit.")
    ends = (
        tuple(until * 0.5**k for k in range(30, -1, -1))
        if until
        else tuple(2.0**k for k in range(-50, 60))
    )
    clock = Clock(ends[-1], ends) if is_configurable else Clock(ends[-1] / 1000)
    parts = ModelParts(parts.prior, clock.tau, parts.device, group=parts.group)
    trials = Trials(parts, parts.read_states(), clock, len(clock.ends) or 1000, tolerance, limits)
    trials.rival, other = rival_of(trials, free), None
    if stop == STEADY and trials.is_low_order and trials.rival and (other := trials.rival.prior):
        trials = around(trials, other)  # It is as accurate in space, and its steps grow.
    try:
        try:
            found = _piloted(trials, stop)
        except (Stiff, InstabilityError):
            if not (other := trials.rival.prior if trials.rival else None):
                raise
            found = _piloted(around(trials, other), stop)
    except OutOfTime as error:
        what = "No steady state was found" if stop == STEADY else f'"{stop}" was not met'
        raise HybridflowError(
            f"{what} within the time limit of {limits.seconds:g} s. {error} The solution may never "
            "get there. Give an earlier until, or raise time_limit (--time-limit)."
        ) from None
    if not (found.stop or until):
        raise HybridflowError(
            f"{unmet(stop, found.end)} Give an end time, until, to see how it goes."
        )
    end = min(float(f"{found.end:.7g}"), until or math.inf) if found.stop else found.end
    return Horizon(end, bool(found.stop), other)


def before_stop(prior: Prior, until: float | None, stop: str, free: bool) -> float:
    """A round time a little before it, from which a hybrid's step is chosen."""
    parts, tolerance = ModelParts(prior, 1.0, "cpu"), Tolerance("0.1%", prior.problem.state_fields)
    limits = Limits(TIME_LIMIT, available_bytes() / 2, str)
    with np.errstate(all="ignore"):
        end, *_ = parts.group.run(lambda: horizon(parts, until, stop, tolerance, limits, free))
    return end if end == until else float(f"{0.95 * end:.2g}")
