"""Times hybrids around users' own problems against Dedalus alone, for docs/performance.md.

    python benchmarks/against_dedalus.py [prepare] [convection | sphere]

`prepare` only trains and solves for the reference. For the rest, keep the machine idle.
"""

import dataclasses
import functools
import runpy
import sys
import warnings

import torch
from common import ROOT, STORE, publish, short, stored, times

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.evaluation.comparison import Comparison, Run, frontier, seconds_to_reach

# An example with harder values, the prior's grid, the target, tau, the window and the steps.
CASES = {
    "convection": (
        "rayleigh_benard",
        {"rayleigh": 2e6, "width": 4},
        (96, 28),
        (256, 64),
        0.02,
        150,
        250,
    ),
    "sphere": ("sphere", {"sharpness": 400, "nu": 3e-4}, (96, 48), (256, 128), 0.01, 20, 80),
}


def prepared(name):
    script, values, points, target, tau, window, steps = CASES[name]
    build = functools.partial(
        runpy.run_path(str(ROOT / "examples" / f"{script}.py"))["build"], **values
    )
    prior, folder = DedalusPrior(build, points, target=target), STORE / "against_dedalus" / name
    if not (folder / "truth.h5").exists():
        model = hf.Hybrid(prior, tau)
        model.fit(window, steps, budget=100, progress=False)
        model.save(folder / "model.safetensors", overwrite=True)
        hf.reference(model, steps, every=steps // 10, progress=False).save(folder / "truth.h5")
    return hf.Hybrid.load(folder / "model.safetensors", prior), hf.Trajectory(folder / "truth.h5")


def measure(name):
    model, truth = prepared(name)
    comparison, runs = Comparison(model, *CASES[name][-2:], truth=truth), []
    coarse, working = model.prior.points, model.report["design"]["points"]
    between = tuple(4 * ((a + b) // 8) for a, b in zip(coarse, working))
    for points, steps in (
        (between, 2),
        (tuple(working), 2),
        (tuple(working), 4),
        (model.problem.points, 4),
    ):
        runs.append(comparison.time_dedalus("SBDF3", points, steps))
        print(comparison.hybrid, runs[-1], flush=True)
        if runs[-1].error <= comparison.hybrid.error:
            break
    return {
        "runs": [dataclasses.asdict(run) for run in (comparison.hybrid, *runs)],
        "report": model.report,
    }


def table():
    rows = [["Problem", "Prior, working grid", "Network", "RMSE", "Seconds", "Dedalus (s)"]]
    rows[0] += ["Its setting", "The hybrid's speed, at most"]
    for name in CASES:
        if found := stored(f"against_dedalus/{name}"):
            (hybrid, *runs), report = (Run(**run) for run in found["runs"]), found["report"]
            grids = f"{hybrid.setting}, {' x '.join(map(str, report['design']['points']))}"
            cells = [grids, "yes" if report["selected"] == "network" else "no"]
            cells += [short(hybrid.error), f"{hybrid.seconds:.3g}"]
            if rival := seconds_to_reach(runs, hybrid.error):
                best = next(run for run in frontier(runs) if run.error <= hybrid.error)
                cells += [f"{rival:.3g}", best.setting, times(rival / hybrid.seconds)]
            else:
                cells += ["not reached", "-", "-"]
            rows.append([name, *cells])
    publish("performance.md", "own", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("default", hf.HybridflowWarning)
    for chosen in [name for name in CASES if name in sys.argv] or CASES:
        if "prepare" in sys.argv:
            print(prepared(chosen)[0].report)
        else:
            stored(f"against_dedalus/{chosen}", functools.partial(measure, chosen))
            table()
