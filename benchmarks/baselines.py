"""The paper's ten rivals on its five cases, and its own recipe with and without Eq. 17."""

import functools
import operator

import numpy as np
from accuracy import reference, trained
from common import FIGURES, PAPER_CASES, STORE, publish, short, side_by_side, stored, times

import hybridflow as hf
from hybridflow import baselines, cases
from hybridflow.analysis.baseline_study import TITLES
from hybridflow.analysis.figures import plots, rivals

BUDGET, EVERY, UPDATES = 150, 10, 1600
# Cases and seeds for the paper's recipe. On the shear layer its gain depends on the seed.
RECIPE_RUNS = sorted(
    [*((name, 0) for name in PAPER_CASES), *(("double_shear_layer", k) for k in (1, 2))]
)


def study(name):
    def compare():
        case, options = (
            cases.load(name),
            {"budget": BUDGET, "every": EVERY, "progress": False},
        )
        folder = STORE / "baselines" / name
        return baselines.compare(trained(name), case.window, case.steps, folder, **options)

    return stored(f"baselines/{name}", compare)


def recipe(name, seed, regularisers):
    case, truth = cases.load(name), reference(name)
    model, quiet = case.model(), {"progress": False}
    settings = {
        "recipe": "paper",
        "iterations": UPDATES,
        "regularisers": regularisers,
        "seed": seed,
    }
    model.fit(case.window, case.steps, **settings, **quiet)
    runs = (
        model.rollout(case.steps, every=2, guard=False, corrected=c, **quiet) for c in (False, True)
    )
    return [run.rmse(truth)[truth.steps > case.window] for run in runs]


def recipe_errors(job):
    return stored("baselines/recipe {} {} {}".format(*job), functools.partial(recipe, *job))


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
    rows = [["Case", "Seed", "Mean gain", "Least gain", "Mean with Eq. 17", "Least with Eq. 17"]]
    for run in RECIPE_RUNS:
        rows.append(list(run))
        for is_on in (False, True):
            prior, hybrid = map(np.array, recipe_errors((*run, is_on)))
            rows[-1] += map(times, (prior.mean() / hybrid.mean(), (prior / hybrid).min()))
    publish("recipe", "baselines", rows)


if __name__ == "__main__":
    # In one pool, the recipe's short runs fill the core that the last long study leaves idle.
    recipes = [(*run, is_on) for run in RECIPE_RUNS for is_on in (False, True)]
    jobs = [functools.partial(study, name) for name in PAPER_CASES]
    side_by_side(operator.call, jobs + [functools.partial(recipe_errors, job) for job in recipes])
    publish_studies()
    publish_recipe()
