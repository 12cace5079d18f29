"""Runs a convergence study, with another solver if shocks, round-off or stiffness defeat one."""

import contextlib
import functools
import math

import torch

from hybridflow.accuracy.convergence import BlowUp, Refinement
from hybridflow.accuracy.grids import IMPLICIT_BYTES
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.reference_run import ReferenceRun
from hybridflow.accuracy.stiffness import ImplicitCandidate, Stiff
from hybridflow.accuracy.trials import Setting, Trials
from hybridflow.backends.registry import other_solver
from hybridflow.errors import UnsupportedError

_RUNS_OF_A_SEARCH = 20  # A refinement takes about as long as so many of its last runs.
_LEAST_SECONDS = 5.0  # that a run with stencils may take, however quickly the series has failed


def implicit_candidate(trials: Trials, free: bool) -> ImplicitCandidate | None:
    """The implicit solver that may replace an explicit one that proves stiff, or else None.

    It must fit in memory. It is allowed if the choice of backend is `free`, or if the backend is
    finite differences, which may change their scheme.
    """
    needed = IMPLICIT_BYTES * trials.initial[0].numel()
    fits = trials.decomp.everywhere(needed <= trials.limits.memory)
    if not ((free or trials.solver.takes_shocks) and fits) or trials.solver.is_implicit:
        return None
    return ImplicitCandidate(trials.parts.prior, trials.decomp)


def _implicitly(trials: Trials) -> ReferenceRun | None:
    """Run a convergence study with the implicit solver. None if none can take the problem."""
    with contextlib.suppress(UnsupportedError):
        if trials.implicit_candidate and (prior := trials.implicit_candidate.prior):
            first = Setting(prior.points, is_float64=True)
            return Refinement(trials.around(prior), first).run()
    return None


def _by_other_solver(trials: Trials, shock: bool) -> ReferenceRun | None:
    """Run a convergence study with a solver that replaces a failed one. None if it fails too.

    After a `shock` that is a finite-volume solver, and otherwise finite differences. These run on
    the target grid alone, since a transfer between grids would bring the round-off back.
    """
    is_shared = trials.decomp.distributed and not trials.solver.varies_on_blocks
    if is_shared or not (prior := other_solver(trials.parts.prior, shock, trials.decomp)):
        return None
    other, first = trials.around(prior), Setting(prior.points, is_float64=True)
    # In chaos no solver does better, so the attempt with stencils is kept short.
    seconds = max(_LEAST_SECONDS, trials.decomp.clock() - trials.limits.started)
    with contextlib.suppress(BlowUp, OutOfTime), other.limited(math.inf if shock else seconds):
        reference = Refinement(other, first, near=not shock).run()
        return reference if shock or reference.worst <= 1 else None
    return None


def _explicitly(trials: Trials, first: Setting, free: bool, near: bool) -> ReferenceRun:
    """Run a convergence study with the given solver, and return its reference run.

    After a shock, amplified round-off or a blow-up, another solver is tried if that is allowed.
    """
    refinement, failure, reference = Refinement(trials, first, near), None, None
    try:
        reference = refinement.run()
    except BlowUp as error:
        failure = error
    shock = reference.obstacle == "shock" if reference else trials.target.can_steepen
    may_change = free or (shock and trials.solver.takes_shocks)
    if may_change and (shock or not reference or reference.obstacle == "round-off"):
        variation = trials.tolerance.variation
        if other := _by_other_solver(trials, shock):
            return other
        trials.tolerance.variation = variation
    if reference is None:
        raise failure or BlowUp()
    if reference.obstacle == "round-off":
        with contextlib.suppress(BlowUp):  # The tolerance may yet hold for longer.
            return refinement.run()
    return reference


@torch.no_grad()
def find_reference_run(
    trials: Trials, first: Setting, free: bool, near: bool = False
) -> ReferenceRun:
    """Refine the solver setting `first` until a run is accurate enough to serve as a reference.

    If the choice of backend is `free`, another solver is tried where the given one fails or proves
    stiff. The result then has other `trials`. With `near`, refinement starts from the grid of
    `first`, and not from a coarse one.
    """
    explicitly = functools.partial(_explicitly, trials, first, free, near)
    trials.implicit_candidate = implicit_candidate(trials, free)
    try:
        return explicitly()
    except Stiff as stiff:
        reference, seconds = _implicitly(trials), stiff.args[0]
    except BlowUp:
        with contextlib.suppress(OutOfTime):
            if reference := _implicitly(trials):
                return reference
        raise
    finally:
        trials.implicit_candidate = None
    has_time = _RUNS_OF_A_SEARCH * seconds < trials.limits.left(trials.decomp.clock())
    if reference is None:
        return explicitly()
    # A series may hold a tolerance that the implicit scheme's stencils on the same points cannot.
    if reference.worst > 1 and not trials.is_low_order and has_time:
        with contextlib.suppress(BlowUp, OutOfTime):
            return min(reference, explicitly(), key=lambda run: run.worst)
    return reference
