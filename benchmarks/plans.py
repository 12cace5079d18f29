"""Plans every case file at two tolerances, for the table of docs/planning.md.

    python benchmarks/plans.py [prepare] [CASE ...]

`prepare` only solves for the references. For the rest, keep the machine idle. Finished parts are
kept in runs/benchmarks/plans.
"""

import functools
import sys
import time
import warnings

import numpy as np
import torch
from common import ROOT, largest_gap, publish, spread, stored, times, truth_at_writes

import hybridflow as hf
from hybridflow import cases
from hybridflow.evaluation.comparison import Comparison, seconds_to_reach

FOLDERS = ("cases", "examples/cases", "examples/gallery", "tests/problems")
FILES = {
    f"gallery_{path.stem}" if "gallery" in folder else path.stem: path
    for folder in FOLDERS
    for path in sorted((ROOT / folder).glob("*.toml"))
}
# The tolerances, as shares of the RMS by which the solution varies in space and time.
SHARES = {"flux": (3e-2, 3e-3), "series": (1e-2, 1e-4), "polynomial": (1e-2, 1e-4)}


def measure(name, level):
    case = cases.load(FILES[name])
    truth, kind = truth_at_writes(name, case), case.problem.space.name
    tolerance = float(f"{SHARES[kind][level] * spread(truth):.1e}")
    model = hf.plan(case.problem, case.until, tolerance, progress=False)
    plan, started = model.report["plan"], time.perf_counter()
    run = model.rollout(until=case.until, progress=False)
    result = {"kind": kind, "plan": plan, "rollout": time.perf_counter() - started}
    result["error"] = largest_gap(run, truth)
    comparison = Comparison(model, 0, round(case.until / model.tau), 1.5, truth)
    rivals = list(comparison.rivals(("spectral", "finite-difference")))
    own, *rivals = comparison.retimed([comparison.hybrid], rivals)
    best = seconds_to_reach(rivals, own.error)
    return result | {"seconds": own.seconds, "against_ladder": own.seconds / best if best else 0}


def figures(found):
    """The error over the tolerance, the time over the ladder's, and the planning over its limit."""
    plan = found["plan"]
    spent = (plan["planning_seconds"] + found["rollout"]) / (10 * found["rollout"] + 5)
    return found["error"] / plan["tolerance"], found["against_ladder"], spent


def table(results):
    rows = [["Discretisation", "Plans", "Error within the tolerance", "within 2 times"]]
    rows[0] += ["Warned", "Worst with no warning", "Time within 1.5 times the ladder's best"]
    rows[0] += ["Planning and a run within ten runs and 5 s", "Median planning (s)"]
    for kind in (*SHARES, "all"):
        own = [found for found in results if kind in (found["kind"], "all")]
        error, ladder, spent = np.array(list(map(figures, own))).T
        warned = np.array([bool(found["plan"]["shortfall"]) for found in own])
        cells = [len(own), sum(error <= 1), sum(error <= 2), sum(warned)]
        cells += [f"{times(error[~warned].max())}x"]
        cells += [f"{sum(ladder <= 1.5)} (worst {times(ladder.max())}x)"]
        cells += [f"{sum(spent <= 1)} (worst {times(spent.max())}x)"]
        rows.append(
            [kind, *cells, f"{np.median([f['plan']['planning_seconds'] for f in own]):.1f}"]
        )
    publish("planning.md", "plans", rows)


def main(wanted):
    results, names = [], [name for name in FILES if name in wanted]
    for name in names or FILES:
        if "prepare" in wanted:
            truth_at_writes(name, cases.load(FILES[name]))
            continue
        for level in (0, 1):
            results.append(stored(f"plans/{name}-{level}", functools.partial(measure, name, level)))
            numbers = " ".join(f"{figure:.2f}" for figure in figures(results[-1]))
            print(name, level, numbers, results[-1]["plan"]["shortfall"][:90], flush=True)
    if results and not names:
        table(results)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    main(sys.argv[1:])
