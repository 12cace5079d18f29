"""Measures the tables of docs/performance.md. Keep the machine idle.

    python benchmarks/speed.py [overheads | exponax | CASE ...]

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
from common import (
    FIGURES,
    ROOT,
    STORE,
    publish,
    reference,
    short,
    stored,
    subject,
    times,
)

import hybridflow as hf
from hybridflow.evaluation.comparison import Comparison, Run, seconds_to_reach, verdict
from hybridflow.evaluation.work_precision import work_precision
from hybridflow.figures import plots
from hybridflow.running.rollout import Options, Rollout

PAGE = "performance.md"
TORCH = ("spectral", "finite-difference")
# Each problem's rivals, and its hybrids that are set up for speed, by the multiple of the case's
# tau that they take. These have a small network and a spectral prior of the given size, if any.
CASES = {
    "gaussian_mound": (("spectral", "dedalus"), 32, (1, 4)),
    "two_droplets": (("spectral", "dedalus"), 64, (1, 13)),
    "double_shear_layer": (("spectral", "dedalus"), None, ()),
    "taylor_green_3d": (("spectral",), None, (5,)),
    "pfhub_1a": (("spectral",), None, (5,)),
    "sine_gordon": (("spectral",), 48, (5,)),
}


def script(name, *arguments, launcher=()):
    command = [*launcher, sys.executable, ROOT / "benchmarks" / name, *arguments]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, env=clean, check=True)
    return json.loads(done.stdout)


def guard_cost(name):
    rollout = Rollout.of(trained(name, "default").parts, None, Options())
    check, spent = rollout.guard.harms, []

    def timed(*states):
        started, harms = time.perf_counter(), check(*states)
        spent.append(time.perf_counter() - started)
        return harms

    with torch.inference_mode():
        list(rollout.positions(rollout.start(), 1))
        rollout.guard.harms, started = timed, time.perf_counter()
        list(rollout.positions(rollout.start(), 60))
    return sum(spent) / (time.perf_counter() - started - sum(spent))


def overheads():
    def measure():
        sizes = ((256, 40), (256, 400), (1024, 40))
        guards = {name: guard_cost(name) for name in list(CASES)[:3]}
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


def lean(name, factor):
    found, path = subject(name), STORE / "models" / f"{name}-lean{factor}.safetensors"
    points = CASES[name][1]
    model = found.model(backend="spectral", points=points) if points else found.model()
    if path.exists():
        return hf.Hybrid.load(path, model.prior)
    model = hf.Hybrid(model.prior, factor * model.tau)
    settings = {"iterations": 400, "budget": 60, "width": 16, "blocks": 1}
    model.fit(found.window // factor, found.steps // factor, **settings, progress=False)
    model.save(path)
    return model


def contest(name):
    found, (backends, _, factors) = subject(name), CASES[name]
    models = {"default": trained(name, "default")}
    models |= {f"hybrid, lean, {factor} tau": lean(name, factor) for factor in factors}
    comparison = Comparison(models["default"], found.window, found.steps, 4, reference(name))
    hybrids = [comparison.hybrid, *(comparison.time_hybrid(models[k], k) for k in list(models)[1:])]
    rivals = list(comparison.rivals(backends, min(run.error for run in hybrids)))
    return {
        "runs": [dataclasses.asdict(run) for run in comparison.retimed(hybrids, rivals)],
        "reports": [model.report for model in models.values()],
    }


def against(hybrid, rivals, training):
    """The ratio at equal error, and after how many rollouts the training has paid back."""
    if not rivals:
        return "-"
    found = verdict(hybrid, rivals, training)
    if found["ratio"] is None:
        return f"**over {times(found['best_seconds'] / hybrid.seconds)}**"
    back = found["rollouts_to_pay_back"]
    return f"**{times(found['ratio'])}** ({back})" if back else times(found["ratio"])


def contests():
    rows = [["Problem", "Hybrid", "Network", "Time points", "Training (s)", "RMSE", "Seconds"]]
    rows[0] += ["Against Dedalus", "Against our solver"]
    plain, panels = [["Problem", "At an RMSE of", "Faster than Dedalus by"]], {}
    for name in CASES:
        if not (found := stored(f"speed/{name}")):
            continue
        runs = panels[name] = [Run(**run) for run in found["runs"]]
        rivals = [[run for run in runs if run.solver in group] for group in (("dedalus",), TORCH)]
        for hybrid, report in zip(runs, found["reports"]):
            used = "yes" if report["selected"] == "network" else "no"
            cells = [used, (2 << report["halvings"]) + 1, round(report["seconds"])]
            cells += [short(hybrid.error), f"{hybrid.seconds:.2g}"]
            cells += [against(hybrid, rival, report["seconds"]) for rival in rivals]
            rows.append([name, hybrid.solver.partition(", ")[2] or "default", *cells])
        if all(rivals):
            error = max(runs[0].error, *(min(run.error for run in rival) for rival in rivals))
            slow, fast = (seconds_to_reach(rival, error) for rival in rivals)
            plain.append([name, short(error), times(slow / fast)])
    publish(PAGE, "hybrids", rows)
    publish(PAGE, "plain", plain)
    plots.save(work_precision(panels), FIGURES / "work_precision.png")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    parts = {"overheads": overheads, "exponax": exponax}
    for part in sys.argv[1:] or [*parts, *CASES]:
        if part in parts:
            parts[part]()
        else:
            stored(f"speed/{part}", lambda name=part: contest(name))
            contests()
