"""The paper's ten rivals on its five cases."""

import numpy as np
from accuracy import trained
from common import FIGURES, PAPER_CASES, STORE, publish, short, side_by_side, stored

import hybridflow as hf
from hybridflow import baselines, cases
from hybridflow.analysis.baseline_study import TITLES
from hybridflow.analysis.figures import plots, rivals

BUDGET, EVERY = 150, 10


def study(name):
    def compare():
        case, options = (
            cases.load(name),
            {"budget": BUDGET, "every": EVERY, "progress": False},
        )
        folder = STORE / "baselines" / name
        return baselines.compare(trained(name), case.window, case.steps, folder, **options)

    return stored(f"baselines/{name}", compare)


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


if __name__ == "__main__":
    side_by_side(study, PAPER_CASES)
    publish_studies()
