"""The paper's ten rivals on its five cases, and its own recipe with and without Eq. 17."""

import functools
import itertools

import numpy as np
from accuracy import reference, trained
from common import FIGURES, PAPER_CASES, STORE, publish, short, side_by_side, stored, times

import hybridflow as hf
from hybridflow import baselines, cases
from hybridflow.baselines.study import TITLES
from hybridflow.figures import plots, rivals

BUDGET, EVERY, UPDATES = 150, 10, 1600


def study(name):
    def compare():
        case, options = (
            cases.load(name),
            {"budget": BUDGET, "every": EVERY, "progress": False},
        )
        folder = STORE / "baselines" / name
        return baselines.compare(trained(name), case.window, case.steps, folder, **options)

    return stored(f"baselines/{name}", compare)


def recipe(name, regularisers):
    case, truth = cases.load(name), reference(name)
    model, quiet = case.model(), {"progress": False}
    settings = {"recipe": "paper", "iterations": UPDATES, "regularisers": regularisers}
    model.fit(case.window, case.steps, **settings, **quiet)
    runs = (
        model.rollout(case.steps, every=2, guard=False, corrected=c, **quiet) for c in (False, True)
    )
    return [run.rmse(truth)[truth.steps > case.window] for run in runs]


def recipe_errors(job):
    return stored("baselines/recipe {} {}".format(*job), functools.partial(recipe, *job))


def cell(record):
    inside, after = (short(record["errors"][f"RMSE {part}"]) for part in ("inside", "after"))
    has_stalled = "loss" in record and not (record["loss"] or np.inf) < record["first loss"]
    return f"{inside}/{after}" + "\N{DAGGER}" * has_stalled


def publish_studies():
    found = {name: own for name in PAPER_CASES if (own := stored(f"baselines/{name}"))}
    rows = [[title, *(cell(runs[m]) for runs in found.values())] for m, title in TITLES.items()]
    publish("baselines", "baselines", [["Method", *found], *rows])
    panels = {}
    for name in found:
        folder, case = STORE / "baselines" / name, cases.load(name)
        truth = hf.Trajectory(folder / "reference.h5")
        errors = {TITLES[m]: hf.Trajectory(folder / f"{m}.h5").rmse(truth) for m in found[name]}
        panels[name] = truth.times, case.window * case.tau, errors
    plots.save(rivals.curves(panels), FIGURES / "baselines.png")


def publish_recipe():
    rows = [["Case", "Eq. 17", "Prior alone", "Recipe", "Mean gain", "Least gain"]]
    for name, is_on in itertools.product(PAPER_CASES, (False, True)):
        prior, hybrid = map(np.array, recipe_errors((name, is_on)))
        gains = map(times, (prior.mean() / hybrid.mean(), (prior / hybrid).min()))
        rows.append(
            [name, "on" if is_on else "off", *map(short, (prior.mean(), hybrid.mean())), *gains]
        )
    publish("recipe", "baselines", rows)


if __name__ == "__main__":
    side_by_side(study, PAPER_CASES)
    publish_studies()
    side_by_side(recipe_errors, itertools.product(PAPER_CASES, (False, True)))
    publish_recipe()
