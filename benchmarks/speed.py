"""Measures the tables of docs/performance.md and docs/clusters.md. Keep the machine idle.

    python benchmarks/speed.py [mpi | overheads | exponax | CASE ...]

The cases need the models of accuracy.py, and exponax needs `pip install '.[benchmarks]'`. Finished
parts are kept in runs/benchmarks/speed.
"""

import dataclasses
import json
import os
import subprocess
import sys
import time
import warnings

import torch
from accuracy import trained
from common import FIGURES, ROOT, publish, reference, short, stored, subject, times

import hybridflow as hf
from hybridflow import plots
from hybridflow.comparison import Comparison, Run, seconds_to_reach, verdict

PAGE = "performance.md"
CASES = [
    "gaussian_mound",
    "two_droplets",
    "double_shear_layer",
    "rayleigh_benard",
    "taylor_green_3d",
]
# For a hybrid that is set up for speed: a spectral prior, and a network of a fifth of the cost.
LEAN = {"gaussian_mound": 32, "two_droplets": 64}


def script(name, *arguments, launcher=()):
    command = [*launcher, sys.executable, ROOT / "benchmarks" / name, *arguments]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, env=clean, check=True)
    return json.loads(done.stdout)


def mpi():
    launcher = ["mpiexec", "--allow-run-as-root", "-n"]
    found = stored(
        "speed/mpi", lambda: [script("mpi_step.py", launcher=[*launcher, n]) for n in (1, 2)]
    )
    rows = [["Ranks", "Bare Dedalus step", "Prior", "Wrapper adds", "Prior's speed-up", "Transfer"]]
    rows[0] += ["Corrector", "Torch's threads"]
    for ranks, ms in enumerate(found, 1):
        extra, speed_up = (
            f"{ms['prior'] / ms['bare'] - 1:.0%}",
            f"{found[0]['prior'] / ms['prior']:.2f}",
        )
        cells = [round(ms["bare"]), round(ms["prior"]), extra, speed_up, round(ms["transfer"])]
        rows.append([ranks, *cells, round(ms["corrector"]), ms["threads"]])
    publish("clusters.md", "mpi", rows)
    prior, serial = found[0]["prior"], found[1]["transfer"] + found[1]["corrector"]
    rows = [["Rank 0's part", "Limits from (ranks)", "Step on 4 ranks", "on 16", "on 64"]]
    for name, factor in (("As measured", 1), ("10 times faster", 10), ("50 times faster", 50)):
        steps = [round(prior / ranks + serial / factor) for ranks in (4, 16, 64)]
        rows.append([name, max(1, round(prior * factor / serial)), *steps])
    publish("clusters.md", "scaling", rows)


def guard_cost(name):
    model, best = trained(name, "default"), {}
    for guard in (True, False) * 3:
        rollout = model._rollout(None, estimate=False, guard=guard, corrected=True, tile=None)
        with torch.no_grad():
            started = time.perf_counter()
            list(rollout.positions(rollout.start(), 40))
        best[guard] = min(best.get(guard, 1e9), time.perf_counter() - started)
    return best[True] / best[False] - 1


def overheads():
    def measure():
        sizes = ((256, 40), (256, 400), (1024, 40))
        guards = {name: guard_cost(name) for name in CASES[:4]}
        return {"guard": guards, "runs": [script("footprint.py", *size) for size in sizes]}

    found = stored("speed/overheads", measure)
    base, longer, larger = found["runs"]
    rows = [["What", "Measured"]]
    rows += [
        [f"The guard's extra time, {name}", f"{cost:.0%}"] for name, cost in found["guard"].items()
    ]
    rows += [
        [
            "Memory of a 256² rollout: 40 steps, 400 steps",
            f"{base['MiB']:.0f} MiB, {longer['MiB']:.0f} MiB",
        ],
        [
            "16 times the points (1024²): time of a step",
            f"{times(larger['ms'] / base['ms'])} times",
        ],
        ["16 times the points: memory", f"{times(larger['MiB'] / base['MiB'])} times"],
    ]
    publish(PAGE, "overheads", rows)


def exponax():
    found = stored(
        "speed/exponax", lambda: script("exponax_step.py", launcher=["taskset", "-c", 0])
    )
    rows = [["Equation", "Ours (ms)", "exponax (ms)", "Ours is faster by", "The results differ by"]]
    for name, ms in found.items():
        cells = [f"{ms['ours']:.1f}", f"{ms['exponax']:.1f}", f"{ms['exponax'] / ms['ours']:.2f}"]
        rows.append([name, *cells, short(ms["gap"])])
    publish(PAGE, "exponax", rows)


def contest(name):
    found = subject(name)
    models = {"hybrid": trained(name, "default")}
    if name in LEAN:
        for label, iterations in (("hybrid, lean", 400), ("hybrid, no network", 0)):
            models[label] = found.model(backend="spectral", points=LEAN[name])
            settings = {"iterations": iterations, "width": 16, "blocks": 1}
            models[label].fit(found.window, found.steps, **settings, progress=False)
    comparison = Comparison(models["hybrid"], found.window, found.steps, truth=reference(name))
    hybrids = [comparison.hybrid, *(comparison.time_hybrid(models[k], k) for k in list(models)[1:])]
    rivals = comparison.rivals(("spectral", "dedalus"), min(run.error for run in hybrids))
    return {
        "runs": [dataclasses.asdict(run) for run in (*hybrids, *rivals)],
        "training": {label: model.report["seconds"] for label, model in models.items()},
    }


def contests():
    rows = [["Problem", "Contender", "RMSE", "Seconds", "Against Dedalus", "Against our spectral"]]
    rows[0] += ["Training (s)", "Rollouts to pay back, against Dedalus"]
    plain, panels = (
        [["Problem", "At an RMSE of", "Our spectral solver is faster than Dedalus by"]],
        {},
    )
    for name in CASES:
        if not (found := stored(f"speed/{name}")):
            continue
        runs = panels[name] = [Run(**run) for run in found["runs"]]
        rivals = [
            [run for run in runs if run.solver == solver] for solver in ("dedalus", "spectral")
        ]
        for hybrid in runs[: len(found["training"])]:
            training = found["training"][hybrid.solver]
            verdicts = [verdict(hybrid, rival, training) if rival else None for rival in rivals]
            ratios = [
                "-"
                if v is None
                else times(v["ratio"])
                if v["ratio"]
                else f"not reached ({short(v['best_error'])})"
                for v in verdicts
            ]
            back = verdicts[0]["rollouts_to_pay_back"] or ("never" if verdicts[0]["ratio"] else "-")
            cells = [short(hybrid.error), f"{hybrid.seconds:.2g}", *ratios, round(training), back]
            rows.append([name, hybrid.solver, *cells])
        if rivals[1]:
            error = max(runs[0].error, *(min(run.error for run in rival) for rival in rivals))
            slow, fast = (seconds_to_reach(rival, error) for rival in rivals)
            plain.append([name, short(error), times(slow / fast)])
    publish(PAGE, "hybrids", rows)
    publish(PAGE, "plain", plain)
    plots.save(plots.work_precision(panels), FIGURES / "work_precision.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    parts = {"mpi": mpi, "overheads": overheads, "exponax": exponax}
    for part in sys.argv[1:] or [*parts, *CASES]:
        if part in parts:
            parts[part]()
        else:
            stored(f"speed/{part}", lambda name=part: contest(name))
            contests()
