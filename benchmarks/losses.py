"""The paper's recipe on its five cases, with our loss and with Eq. 15 to 17 as written."""

import functools
import itertools

import numpy as np
from accuracy import reference
from common import PAPER_CASES, publish, side_by_side, stored, times

from hybridflow import InstabilityError, cases
from hybridflow.settings import LOSSES

PART, SECONDS = "losses", 45


def errors(name, loss):
    """The prior's and the hybrid's RMSE at each write after the window, with no guard."""
    case, truth = cases.load(name), reference(name)
    model, quiet = case.model(), {"progress": False}
    model.fit(case.window, case.steps, recipe="paper", loss=loss, budget=SECONDS, **quiet)
    found = []
    for corrected in (False, True):
        try:
            run = model.rollout(case.steps, every=2, guard=False, corrected=corrected, **quiet)
        except InstabilityError:
            return None
        found.append(run.rmse(truth)[truth.steps > case.window])
    return found


def result(job):
    return stored("{}/{} {}".format(PART, *job), functools.partial(errors, *job))


if __name__ == "__main__":
    side_by_side(result, itertools.product(PAPER_CASES, LOSSES))
    rows = [["Case", "Mean gain, our loss", "Least", "Mean gain, the paper's loss", "Least"]]
    for name in PAPER_CASES:
        rows.append([name])
        for found in (result((name, loss)) for loss in LOSSES):
            if found is None:
                rows[-1] += ["blows up", ""]
                continue
            prior, hybrid = map(np.array, found)
            rows[-1] += map(times, (prior.mean() / hybrid.mean(), (prior / hybrid).min()))
    publish("losses", PART, rows)
