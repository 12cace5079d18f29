"""Measures the table of users' own Dedalus problems in docs/results.md.

    python benchmarks/scripts.py [NAME ...]

Each takes one core. Finished problems are kept in runs/benchmarks/scripts.
"""

import functools
import runpy
import sys
import warnings

import numpy as np
import torch
from common import ROOT, STORE, publish, short, stored, times

import hybridflow as hf
from hybridflow.spaces.grid import label

BUDGET = 100
SCRIPTS = ["rayleigh_benard", "sphere", "disk", "shell"]
MORE = ["ball", "complex", "mhd", "layers"]


def subject(name):
    """The model, the window and the steps."""
    if name in SCRIPTS:
        script = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        return script["make_model"](), script["WINDOW"], script["STEPS"]
    script = runpy.run_path(str(ROOT / "examples" / "more_scripts.py"))
    return script["make_model"](name), *script["PROBLEMS"][name][-2:]


def measure(name):
    model, window, steps = subject(name)
    report = model.fit(window, steps, budget=BUDGET, iterations=1200, progress=False)
    options = {"every": steps // 20, "progress": False}
    hybrid = model.rollout(steps, estimate=True, **options)
    prior = model.rollout(steps, corrected=False, **options)
    truth, after = hf.reference(model, steps, **options), hybrid.steps > window
    hf.summarise(
        hybrid, prior, truth, window=window, folder=STORE / "scripts" / name, overwrite=True
    )
    return {
        "report": report,
        "grids": [label(grid) for grid in (model.prior.points, model.problem.points)],
        "estimate": hybrid.estimated_error[hybrid.steps][after],
        "prior": prior.rmse(truth)[after],
        "hybrid": hybrid.rmse(truth)[after],
    }


def table():
    rows = [["Problem", "Prior, working grid, target", "Prior alone", "Hybrid", "Gain", "Updates"]]
    rows[0] += ["The network lowers the residual by", "Estimate within 3x"]
    for name in SCRIPTS + MORE:
        if found := stored(f"scripts/{name}"):
            prior, hybrid, report = (
                np.mean(found["prior"]),
                np.mean(found["hybrid"]),
                found["report"],
            )
            working = label(report["design"]["points"]) if report["design"] else "-"
            grids = ", ".join([found["grids"][0], working, found["grids"][1]]).replace(" x ", "x")
            adds = f"{times(report['numerical_score'] / report['score'])}x"
            off = abs(np.log(np.divide(found["estimate"], found["hybrid"])))
            cells = [short(prior), short(hybrid), times(prior / hybrid), report["iterations"]]
            cells += [adds if report["selected"] == "network" else "not selected"]
            rows.append([name, grids, *cells, f"{np.mean(off < np.log(3)):.0%}"])
    publish("results.md", "scripts", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("default", hf.HybridflowWarning)
    for chosen in sys.argv[1:] or SCRIPTS + MORE:
        stored(f"scripts/{chosen}", functools.partial(measure, chosen))
    table()
