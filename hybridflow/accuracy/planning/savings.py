"""The search from an answer to a cheaper solver that still meets the tolerance."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from hybridflow.accuracy.answer import ACCEPTED, Answer
from hybridflow.accuracy.climb import RUNS_FOR_SAVINGS
from hybridflow.accuracy.grids import scaled
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.trials import Setting, Trial

_SHARE_OF_RUNS = 0.3  # The search may take as much work as this share of the coming runs.
_COARSER, _LONGER = (
    (0.7, 0.87),
    (0.5, 0.7),
)  # factors on the points and the steps, the boldest first


def _cheaper(best: Trial) -> Iterator[Setting]:
    """Yield variants of the setting of the run `best`, with fewer points or with longer steps."""
    trials, setting = best.trials, best.setting
    for factor in () if trials.target.has_shore else _COARSER:  # A coarser grid moves a shore.
        yield setting.on(scaled(trials, setting.points, factor))
    # An implicit step could grow until its error is luck.
    yield from map(setting.finer, () if trials.solver.is_implicit else _LONGER)
    if not (trials.parts.problem.exceeds_float32 or trials.solver.is_implicit):
        yield replace(setting, is_float64=False)


def cheapest(answer: Answer) -> Trial:
    """The cheapest run near `answer` that meets the tolerance, if the coming runs repay a search.

    It changes one choice at a time, and keeps each change that saves work.
    """
    trials, best, spent = answer.trials, answer.fine, 0.0
    if trials.goal.runs < RUNS_FOR_SAVINGS or answer.obstacle:
        return best
    trials.implicit_candidate = None  # The solver has been chosen.
    tried, variants = {best.setting}, _cheaper(best)
    with contextlib.suppress(OutOfTime):
        while spent < _SHARE_OF_RUNS * trials.goal.runs * best.work:
            if not (setting := next((x for x in variants if x not in tried), None)):
                break
            tried.add(setting)
            spent += best.work
            with contextlib.suppress(TooManySteps):
                trial = trials.run(setting, best.taken)
                is_cheaper = trial.work < best.work or setting.dtype != best.setting.dtype
                if is_cheaper and trials.tolerance.worst(answer.errors(trial)) <= ACCEPTED:
                    best, variants = trial, _cheaper(trial)
    return best
