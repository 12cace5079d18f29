"""Measures most tables of docs/performance.md. Keep the machine idle.

    python benchmarks/speed.py [dedalus | around | default | exponax | overheads ...]

`default` and `overheads` need the models of accuracy.py, and `exponax` needs
`pip install '.[benchmarks]'`. Finished parts are kept in runs/benchmarks/speed.
"""

import dataclasses
import functools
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
    largest_gap,
    publish,
    reference,
    short,
    stored,
    subject,
    times,
    truth_at_writes,
)
from plans import FILES

import hybridflow as hf
from hybridflow import cases
from hybridflow.evaluation.comparison import Comparison, Run, frontier, seconds_to_reach
from hybridflow.evaluation.work_precision import work_precision
from hybridflow.figures import plots
from hybridflow.running.rollout import Options, Rollout
from hybridflow.running.schedule import Schedule

PAGE = "performance.md"
# The three nonlinear cases of the paper, and the tolerances of their plans.
CASES = {"gaussian_mound": 1e-5, "two_droplets": 1e-3, "double_shear_layer": 1e-3}
SMOOTH = ["gaussian_mound", "fitzhugh_nagumo"]
ROUGH = ["layers_insulated", "dam_break", "shock_tube"]


def script(name, *arguments, launcher=()):
    command = [*launcher, sys.executable, ROOT / "benchmarks" / name, *arguments]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    done = subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, env=clean, check=True)
    return json.loads(done.stdout)


def guard_cost(name):
    rollout = Rollout.of(Schedule(trained(name, "default").parts, 1), None, Options())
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
        guards = {name: guard_cost(name) for name in CASES}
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
    rows = [
        [
            "Equation, grid of the products",
            "Ours (ms)",
            "exponax (ms)",
            "Ours is faster by",
            "The results differ by",
        ]
    ]
    for name, ms in found.items():
        cells = [f"{ms['ours']:.3g}", f"{ms['exponax']:.3g}", f"{ms['exponax'] / ms['ours']:.2f}"]
        rows.append([name, *cells, short(ms["gap"])])
    publish(PAGE, "exponax", rows)


def contest(comparison, backend, **options):
    """The comparison's own run, and then those of a plain solver."""
    rivals = list(comparison.rivals([backend], **options))
    return [dataclasses.asdict(run) for run in comparison.retimed([comparison.hybrid], rivals)]


def contests(part, names, measure):
    found = {
        name: stored(f"speed/{part}-{name}", functools.partial(measure, name)) for name in names
    }
    return {name: [Run(**run) for run in runs] for name, runs in found.items()}


def publish_contests(part, panels, ours, rival):
    rows = [
        ["Problem", ours, "RMSE", "Seconds", f"{rival} (s)", "Its setting", "Its time over ours"]
    ]
    for name, (own, *rivals) in panels.items():
        best, reached = frontier(rivals), seconds_to_reach(rivals, own.error)
        other = next((run for run in best if run.error <= own.error), best[-1])
        seconds, over = reached or other.seconds, "" if reached else "over "
        cells = [own.setting, short(own.error), f"{own.seconds:.2g}", f"{over}{seconds:.2g}"]
        setting = other.setting.partition(", dt")[0]
        rows.append([name, *cells, setting, over + times(seconds / own.seconds)])
    publish(PAGE, part, rows)


def planned(name, tolerance, patience, backend=None):
    case = cases.load(FILES[name])
    model = hf.plan(case.problem, case.until, tolerance, backend=backend)
    truth = truth_at_writes(name, case)
    return Comparison(model, 0, round(case.until / model.tau), patience, truth)


def dedalus():
    panels = contests("dedalus", CASES, lambda n: contest(planned(n, CASES[n], 60), "dedalus"))
    publish_contests("dedalus", panels, "The plan's grid", "Dedalus")
    plots.save(work_precision(panels), FIGURES / "work_precision.png")


def around_differences(name):
    """A smooth problem is planned for the error that the differences reach on the target grid."""
    case = cases.load(FILES[name])
    truth = truth_at_writes(name, case)
    if name in ROUGH:  # Here a plan would take the plain solver.
        model = case.model()
        model.fit(case.window, case.steps, iterations=0, progress=False)
        return contest(Comparison(model, 0, case.steps, 5, truth), "finite-difference")
    fine = hf.backends.FiniteDifferencePrior(case.problem)
    run = hf.Hybrid(fine, case.until / 10).rollout(10, progress=False)
    error = largest_gap(run, truth)
    comparison = planned(name, error, 300, "finite-difference")
    return contest(comparison, "finite-difference", schemes=[2])


def around():
    panels = contests("around", SMOOTH + ROUGH, around_differences)
    publish_contests("around", panels, "The prior's grid", "Differences alone")


def default():
    def measure(name):
        found, model = subject(name), trained(name, "default")
        return contest(Comparison(model, found.window, found.steps, 2, reference(name)), "spectral")

    publish_contests("default", contests("default", CASES, measure), "Prior", "Spectral alone")


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    parts = {part.__name__: part for part in (dedalus, around, default, exponax, overheads)}
    for name in sys.argv[1:] or parts:
        parts[name]()
