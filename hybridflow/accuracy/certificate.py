"""A run's estimated errors as plain data, and in words why they pass a tolerance if they do."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
import torch

from hybridflow.accuracy.convergence import BlowUp, Refinement
from hybridflow.accuracy.grids import IMPLICIT_BYTES
from hybridflow.accuracy.limits import OutOfTime, TooSlow
from hybridflow.accuracy.stiffness import Rival, Stiff
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.accuracy.witness import Witness
from hybridflow.backends.registry import other_solver
from hybridflow.errors import UnsupportedError
from hybridflow.io.records import Certificate
from hybridflow.problem.grid import label
from hybridflow.protocols import Prior
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.shocks import REMEDY
from hybridflow.support.types import Array
from hybridflow.timestepping.timed_state import TimedState

ACCEPTED = 0.9  # The share of the tolerance up to which an estimate is trusted to meet it.
_RUNS_OF_A_SEARCH = 20


def around(trials: Trials, prior: Prior) -> Trials:
    """The same task for another solver."""
    parts = ModelParts(prior, trials.interval, trials.parts.device)
    span = trials.clock, trials.writes, trials.tolerance, trials.limits
    return Trials(parts, TimedState(trials.initial, trials.began), *span)


def rival_of(trials: Trials, free: bool) -> Rival | None:
    """Finite differences that were asked for may still change their scheme."""
    is_allowed = free or trials.parts.stepper.prior.takes_shocks
    needed = IMPLICIT_BYTES * trials.initial[0].numel()
    fits = trials.decomp.everywhere(needed <= trials.limits.memory)
    if not (is_allowed and fits) or trials.is_implicit:
        return None
    return Rival(trials.parts.prior, trials.decomp)


def _implicitly(trials: Trials, rival: Rival | None, initial: Any) -> Witness | None:
    if not (rival and (prior := rival.prior)):
        return None
    with contextlib.suppress(UnsupportedError):
        return Refinement(around(trials, prior), Setting(prior.points, wide=True), initial).run()
    return None


def _by_other_solver(trials: Trials, shock: bool, initial: Any) -> Witness | None:
    """Against round-off, only a run on the target grid will do: a transfer brings it back."""
    parts = trials.parts
    is_shared = parts.decomp.distributed and not parts.stepper.prior.varies_on_blocks
    if is_shared or not (prior := other_solver(parts.prior, shock, parts.decomp)):
        return None
    other = around(trials, prior)
    if not shock:  # In chaos, no solver does better.
        other.limit = max(5.0, trials.decomp.clock() - trials.limits.started)
    with contextlib.suppress(BlowUp, OutOfTime, TooSlow):
        found = Refinement(other, Setting(prior.points, wide=True), initial, not shock).run()
        other.limit = np.inf
        return found if shock or found.worst <= 1 else None
    return None


@torch.no_grad()
def witness(
    trials: Trials, first: Setting, free: bool, initial: Any, near: bool = False
) -> Witness:
    """The best that is found. If we are `free` to, another solver is tried where this one fails."""
    trials.rival = rival = rival_of(trials, free)
    try:
        return _as_given(trials, first, free, initial, near)
    except Stiff as stiff:
        found, seconds = _implicitly(trials, rival, initial), stiff.args[0]
    except BlowUp:
        with contextlib.suppress(OutOfTime):
            if found := _implicitly(trials, rival, initial):
                return found
        raise
    finally:
        trials.rival = None
    # A series may hold a tolerance that stencils on the same points cannot.
    left = trials.limits.started + trials.limits.seconds - trials.decomp.clock()
    if found is None:
        return _as_given(trials, first, free, initial, near)
    if found.worst > 1 and not trials.is_low_order and _RUNS_OF_A_SEARCH * seconds < left:
        with contextlib.suppress(BlowUp, OutOfTime):
            other = _as_given(trials, first, free, initial, near)
            return min(found, other, key=lambda own: own.worst)
    return found


def _as_given(trials: Trials, first: Setting, free: bool, initial: Any, near: bool) -> Witness:
    refinement, failure, found = Refinement(trials, first, initial, near), None, None
    try:
        found = refinement.run()
    except BlowUp as error:
        failure = error
    shock = found.obstacle == "shock" if found else trials.target.can_steepen
    may_change = free or (shock and trials.parts.stepper.prior.takes_shocks)
    if may_change and (shock or not found or found.obstacle == "round-off"):
        variation = trials.tolerance.variation
        if other := _by_other_solver(trials, shock, initial):
            return other
        trials.tolerance.variation = variation
    if found is None:
        raise failure or BlowUp()
    if found.obstacle == "round-off":
        with contextlib.suppress(BlowUp):  # It may yet hold for longer.
            found = refinement.run()
    return found


def _cause(found: Witness, errors: Array) -> str:
    trials, grid = found.trials, label(found.fine.setting.points)
    size = trials.tolerance.variation + trials.sizes([trials.initial])[0].max(axis=0)
    if found.obstacle == "shock":
        return f"the solution steepens into a shock or a kink, which a series cannot hold. {REMEDY}"
    if found.obstacle == "time":
        seconds = trials.limits.seconds
        return f"the limit of {seconds:g} s ended the search on {grid} points. Raise time_limit."
    if found.obstacle == "memory":
        return f"no finer grid than {grid} fits in memory. Raise memory_limit, or add MPI ranks."
    if (errors.max(axis=(0, 1)) <= 1e-11 * size + 1e-13 * size.max()).all():
        return "that is below the round-off of float64. Ask for less."
    if found.parts_ways and not trials.is_low_order:
        return (
            "small errors grow until runs share nothing but their statistics, as in chaos. Stop "
            "sooner; more points only put that off."
        )
    if trials.worst(found.in_time) > max(0.5, 0.5 * trials.worst(found.errors(found.fine))):
        return (
            "shorter steps no longer lower the error. The solution may amplify round-off, or its "
            "equations may switch on the state. Ask for less, or smooth the switch."
        )
    if trials.target.error_ratio == 2:
        return (
            f"a jump or a shore is always spread over a few of the {grid} cells, so half the RMSE "
            "takes up to four times the points along each axis. Add points, or ask for less."
        )
    return f"the target grid of {grid} points is too coarse. Add points."


def _shortfall(found: Witness, errors: Array) -> str:
    trials, tolerance = found.trials, found.trials.tolerance
    shares = tolerance.shares(errors)
    if shares.max() <= 1 and found.obstacle not in ("time", "shock"):
        return ""
    if shares.max() <= 1:
        return f"The tolerance of {tolerance} is not assured: {_cause(found, errors)}"
    field = int((errors / tolerance.allowed).max(axis=(0, 1)).argmax())
    best = f"{errors[..., field].max():.1e} in {tolerance.names[field]}"
    best = f"{tolerance.joint(errors).max():.1e}" if tolerance.is_joint else best
    held = int(np.argmax(shares > 1))
    return (
        f"The tolerance of {tolerance} cannot be met: {_cause(found, errors)} The best that was "
        f"reached is an RMSE of about {best}, which this run gives."
    ) + f" It holds up to t = {trials.time(held):g}." * bool(held)


def certificate(found: Witness, trial: Trial, errors: Array | None = None) -> Certificate:
    """Of `trial`. Its `errors` are those that the witness sees, unless they are known."""
    errors, tolerance = found.errors(trial) if errors is None else errors, found.trials.tolerance
    shortfall = _shortfall(found, errors)
    return Certificate(
        field_errors=errors.tolist(),
        field_sizes=tolerance.variation.tolist(),
        shortfall=shortfall,
        warnings=[*filter(None, [shortfall]), *tolerance.doubts()],
    )


def as_plain(setting: Setting) -> Setting:
    """The same kind of solver, as a witness's refinement starts with it."""
    tuning = setting.tuning._replace(dealias=True)
    return dataclasses.replace(setting, tuning=tuning, tolerance=None)
