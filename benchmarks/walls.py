"""Measures the table on walls, layers and shocks in docs/results.md.

    python benchmarks/walls.py [JOBS]

Two jobs run at a time by default, on one thread each. Finished ones are in runs/benchmarks/walls.
"""

import concurrent.futures
import multiprocessing
import sys
import warnings

import numpy as np
import torch
from common import ROOT, publish, short, stored, times

import hybridflow as hf
from hybridflow import cases

BUDGET, ITERATIONS = 100, 500
WALLED = """anisotropic bed_step convection dam_break dam_break_round heat_flux kelvin_wave
layers_capacity layers_heated layers_insulated outflow robin settling shock_tube wetting_front"""
FILES = [
    *(ROOT / "tests" / "problems" / f"{name}.toml" for name in WALLED.split()),
    *(
        ROOT / "examples" / "gallery" / f"{name}.toml"
        for name in ("breather", "two_layers", "tide")
    ),
    ROOT / "examples" / "cases" / "silicon_hot_spot.toml",
]


def quiet():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)


def errors(path):
    case = cases.load(path)
    model, options = case.model(), {"every": max(1, case.steps // 50), "progress": False}
    report = model.fit(
        case.window, case.steps, budget=BUDGET, iterations=ITERATIONS, progress=False
    )
    refine = 3 if model.problem.space.name == "flux" and len(case.problem.points) < 3 else None
    truth = hf.reference(model, case.steps, refine=refine, **options)
    hybrid = model.rollout(case.steps, estimate=True, **options)
    prior, after = model.rollout(case.steps, corrected=False, **options), hybrid.steps > case.window
    result = {"report": report, "estimate": hybrid.estimated_error[hybrid.steps][after]}
    return result | {"prior": prior.rmse(truth)[after], "hybrid": hybrid.rmse(truth)[after]}


def job(path):
    quiet()
    return stored(f"walls/{path.stem}", lambda: errors(path))


def accuracy(jobs=2):
    with concurrent.futures.ProcessPoolExecutor(
        int(jobs), multiprocessing.get_context("spawn")
    ) as pool:
        results = list(pool.map(job, FILES[::-1]))[::-1]  # The slowest is the last.
    rows = [["Problem", "Prior alone", "Hybrid", "Gain", "The network lowers the residual by"]]
    rows[0] += ["Estimate within 3x", "within 5x"]
    for path, found in zip(FILES, results):
        prior, hybrid, report = np.mean(found["prior"]), np.mean(found["hybrid"]), found["report"]
        adds = f"{times(report['numerical_score'] / report['score'])}x"
        off = abs(np.log(np.divide(found["estimate"], found["hybrid"])))
        cells = [short(prior), short(hybrid), times(prior / hybrid)]
        cells += [adds if report["selected"] == "network" else "not selected"]
        rows.append([path.stem, *cells, *(f"{np.mean(off < np.log(n)):.0%}" for n in (3, 5))])
    publish("results.md", "walls", rows)


if __name__ == "__main__":
    accuracy(*sys.argv[1:])
