"""The whole search around one prior, and its result as plain data."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from hybridflow.accuracy.certificate import certificate, witness
from hybridflow.accuracy.limits import OutOfTime, TooSlow
from hybridflow.accuracy.planning.payback import try_network
from hybridflow.accuracy.planning.savings import Savings
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.accuracy.witness import Witness
from hybridflow.errors import HybridflowError, InputError, InstabilityError
from hybridflow.io.records import Certificate, Report
from hybridflow.method.snapshots import Snapshot, snapshot
from hybridflow.protocols import Prior

# So long after its start a plan may still look for savings, however short its run.
FREE_SECONDS = 3.0
# A second search costs some ten runs and its set-up, and at best halves each run.
_SECOND_SEARCH_RUNS, _SECOND_SEARCH_SECONDS = 20, 10.0


@dataclass(frozen=True)
class SearchRequest:
    runs: int
    around: bool  # whether the prior was given
    training: Mapping[str, Any]
    shown: bool


@dataclass(frozen=True)
class Outcome:
    """All that it takes to build the model, on any rank."""

    setting: Setting
    is_implicit: bool
    prior: dict[str, Any]
    other: Prior | None  # in place of the first prior, which only happens in one process
    stride: int
    steps: int  # of a whole run, with those that the data or their error add
    seconds: float
    certificate: Certificate
    note: str  # on the network
    corrector: Snapshot | None
    report: Report


def _quickest(trials: Trials, first: Setting, request: SearchRequest) -> tuple[Witness, Trial]:
    found = witness(trials, first, not request.around, None)
    trials.limit = math.inf
    if found.obstacle or found.worst > 1:
        return found, found.fine
    soonest = trials.decomp.clock() + (FREE_SECONDS if request.around else FREE_SECONDS / 4)
    deadline = max(trials.limits.started + FREE_SECONDS, soonest)
    return found, Savings(found, request.runs, deadline).run()


def _first_setting(trials: Trials) -> Setting:
    """Our own solvers find the witness in float64. A user's gets float32 if that will do."""
    size = trials.sizes([trials.initial])
    trials.tolerance.variation = trials.variation()
    wide = (
        trials.is_configurable and not trials.chooses_steps
    ) or trials.parts.problem.exceeds_float32
    wide |= trials.worst(1000 * torch.finfo(torch.float32).eps * size) > 1
    return Setting(trials.parts.prior.points, wide=wide)


@torch.no_grad()
def search(trials: Trials, request: SearchRequest) -> Outcome:
    plain, prior = _first_setting(trials), trials.parts.stepper.prior
    # Here the defect is of a higher order than the prior, so a hybrid converges far sooner.
    mends = not trials.is_configurable or bool(prior.accuracy and not trials.is_low_order)
    first_hybrid = dataclasses.replace(plain, ratio=1 if mends else 2)
    try:
        found, best = _quickest(trials, first_hybrid if mends else plain, request)
    except OutOfTime as error:
        raise HybridflowError(
            f"No plan was found within the time limit of {trials.limits.seconds:g} s. {error} Its "
            "steps are held short by stability or by fast changes. Stop sooner, or raise "
            "time_limit (--time-limit)."
        ) from None
    hybrid, meets = best if best.setting.ratio else None, found.worst <= 1 and not found.obstacle
    total = request.runs * best.seconds
    repays = request.runs >= _SECOND_SEARCH_RUNS and total > _SECOND_SEARCH_SECONDS
    is_worth = (request.around or repays) and not (trials.chooses_steps or trials.is_implicit)
    if meets and not mends and is_worth and found.trials is trials:
        trials.limit = 2.5 * best.seconds
        with contextlib.suppress(TooSlow, OutOfTime, InstabilityError, InputError):
            other, quickest = _quickest(
                trials, first_hybrid, dataclasses.replace(request, around=True)
            )
            if other.worst <= 1 and not other.obstacle and other.trials is trials:
                hybrid = quickest
                found, best = (other, hybrid) if hybrid.seconds < best.seconds else (found, best)
        trials.limit = math.inf
    trained, note = None, "No network: it could not make up for its cost here."
    if hybrid and meets and not trials.clock.ends:  # A network needs even steps.
        rest = request.runs, request.training, request.shown
        trained, note = try_network(found, hybrid.setting, best.seconds, *rest)
    own, corrector, report = found.trials, None, Report()
    if trained:
        best, corrector, report = (
            trained.trial,
            snapshot(trained.parts.stepper),
            trained.parts.report,
        )
    elif best.setting.ratio:
        corrector = snapshot(own.stepper(best.setting))
    setting = best.setting
    return Outcome(
        setting,
        own.is_implicit,
        own.prior(setting).settings(own.tau(setting)),
        None if own is trials else own.parts.prior,
        own.stride(setting),
        max(0 if setting.ratio else best.taken, setting.steps * own.writes),
        best.seconds,
        certificate(found, best, trained.errors if trained else None),
        note,
        corrector,
        report,
    )
