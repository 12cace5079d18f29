"""The whole search around one prior, and its result as plain data."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hybridflow.errors import InputError, InstabilityError
from hybridflow.hybrid.records import Report, Twin
from hybridflow.hybrid.snapshots import Snapshot, snapshot
from hybridflow.planning.convergence import LOST, Convergence, Refinement
from hybridflow.planning.payback import try_network
from hybridflow.planning.savings import Savings
from hybridflow.planning.trials import Setting, TooSlow, Trial, Trials
from hybridflow.protocols import Array
from hybridflow.running.shocks import ShockWatch

# So long after its start a plan may still look for savings, however short its run.
FREE_SECONDS = 3.0
# A second search costs some ten runs and its set-up, and at best halves each run.
_SECOND_SEARCH_RUNS, _SECOND_SEARCH_SECONDS = 20, 10.0


@dataclass(frozen=True)
class Request:
    tolerance: float
    runs: int
    around: bool  # whether the prior was given
    training: Mapping[str, Any]
    shown: bool
    started: float


@dataclass(frozen=True)
class Outcome:
    """All that it takes to build the model, on any rank."""

    setting: Setting
    prior: dict[str, Any]
    stride: int
    seconds: float
    writes: list[int]  # those that were judged
    errors: list[float]
    limit: str  # "", or what keeps it from the tolerance: "grid", "chaos" or "round-off"
    shock: bool
    note: str  # on the network
    twin: Twin | None = None
    corrector: Snapshot | None = None
    report: Report = dataclasses.field(default_factory=Report)


def _limit(found: Convergence, errors: Array, tolerance: float) -> str:
    if errors.max() <= tolerance:
        return ""
    if errors.max() < 1e-11 * found.trials.size(found.trials.initial) + 1e-11 * found.variation:
        return "round-off"
    grows = errors[-1] > max(LOST * found.variation, 100 * errors[0])
    return "chaos" if grows and not found.trials.is_low_order else "grid"


def _twin(found: Convergence, best: Trial, error: float) -> Twin:
    """A run on another grid with shorter steps, whose distance from `best` shows its error."""
    trials, fine = found.trials, found.fine.setting
    other, gap = fine, math.sqrt(max(error**2 - found.in_space.max() ** 2, 0))
    if best.setting.points == fine.points or gap < error / 2:
        other, gap = found.coarse.setting, trials.gaps(best, found.coarse, found.points).max()
    other = other.taking(max(fine.steps, 1.5 * best.setting.steps))
    if tolerance := best.setting.tolerance:
        other = dataclasses.replace(other, steps=2 * best.setting.steps, tolerance=tolerance / 8)
    settings = trials.prior(other).settings(trials.tau(other))
    return {"prior": settings, "factor": float(min(error / gap, 3)) if gap else 1.0}


def _forms_shock(found: Convergence) -> bool:
    trials, fine = found.trials, found.fine
    if not trials.target.can_steepen:
        return False
    stepper = trials.stepper(dataclasses.replace(fine.setting, ratio=0))
    stepper = dataclasses.replace(stepper, prior=trials.prior(fine.setting))
    start = trials.start(fine.setting)
    watch = ShockWatch(stepper, start, stepper.scales_for(start, trials.writes))
    return any(map(watch.sees, fine.states))


def _quickest(trials: Trials, first: Setting, request: Request) -> tuple[Convergence, Trial]:
    found = Refinement(trials, first, request.tolerance).run()
    trials.limit = math.inf
    if found.errors(found.fine).max() > request.tolerance:
        return found, found.fine
    deadline = max(
        trials.layout.shared(request.started) + FREE_SECONDS,
        trials.layout.clock() + request.around * FREE_SECONDS,
    )
    return found, Savings(found, request.tolerance, request.runs, deadline).run()


@torch.no_grad()
def search(trials: Trials, request: Request) -> Outcome:
    parts, tolerance = trials.parts, request.tolerance
    round_off = 300 * torch.finfo(torch.float32).eps * trials.size(trials.initial)
    plain = Setting(parts.prior.points, wide=parts.problem.exceeds_float32 or tolerance < round_off)
    prior = parts.stepper.prior
    # Here the defect is of a higher order than the prior, so a hybrid converges far sooner.
    mends = not trials.is_ours or bool(prior.accuracy and not trials.is_low_order)
    first_hybrid = dataclasses.replace(plain, ratio=1 if mends else 2)
    found, best = _quickest(trials, first_hybrid if mends else plain, request)
    errors, hybrid = found.errors(best), best if best.setting.ratio else None
    repays = (
        request.runs >= _SECOND_SEARCH_RUNS and request.runs * best.seconds > _SECOND_SEARCH_SECONDS
    )
    if not mends and (request.around or repays) and errors.max() <= tolerance:
        trials.limit = 2.5 * best.seconds
        with contextlib.suppress(TooSlow, InstabilityError, InputError):
            other, hybrid = _quickest(trials, first_hybrid, request)
            if other.errors(hybrid).max() > tolerance:
                hybrid = None
            elif hybrid.seconds < best.seconds:
                found, best, errors = other, hybrid, other.errors(hybrid)
        trials.limit = math.inf
    trained, note = None, "No network: it could not make up for its cost here."
    if hybrid and errors.max() <= tolerance:
        rest = request.runs, request.training, request.shown
        trained, note = try_network(trials, hybrid.setting, best.seconds, tolerance, *rest)
    corrector, report = None, Report()
    if trained:
        best, errors = trained.trial, trained.errors
        corrector, report = snapshot(trained.parts.stepper), trained.parts.report
    elif best.setting.ratio:
        corrector = snapshot(trials.stepper(best.setting))
    setting, errors = best.setting, np.maximum(errors, 0)
    return Outcome(
        setting,
        trials.prior(setting).settings(trials.tau(setting)),
        trials.stride(setting),
        best.seconds,
        trials.judged,
        errors.tolist(),
        _limit(found, errors, tolerance),
        _forms_shock(found),
        note,
        _twin(found, best, errors.max())
        if trials.is_ours and not found.fine.setting.ratio
        else None,
        corrector,
        report,
    )
