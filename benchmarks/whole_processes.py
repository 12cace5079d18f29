"""Times whole processes on one core, from their imports to their file, at equal error.

    python benchmarks/whole_processes.py [ROW ...] [--anew] [--only SIDE ...] [--folder FOLDER]

Our side is told the problem and the tolerance. A rival is a script in processes/, and is given the
cheapest grid, scheme and step that were found to meet that tolerance. It writes on its own grid,
and is interpolated to the target grid for free. An error is the largest RMSE of any field at the
ten writes, over that field's variation: its RMS about its mean, over space and the writes.

Each finished measurement is kept, and is not repeated without --anew. Once all are there, the
tables go into the manual. Keep the machine idle.
"""

import argparse
import functools
import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import ROOT, forget, publish, reference, stored, times
from processes import regridding, truths

import hybridflow as hf
from hybridflow import cases

PART, OURS = "whole_processes", "hybridflow"
SCRIPTS, PROBLEMS = ROOT / "benchmarks" / "processes", ROOT / "tests" / "problems"
PATIENCE, COMMAND_PATIENCE = 600, 60  # seconds for one side of a job, and for a small command


class Job(NamedTuple):
    title: str
    percent: float  # the tolerance
    fields: dict[str, slice]  # the channels of each
    regridded: Callable  # from a rival's state and the target's points to the state on those
    rivals: dict[str, dict]  # the settings of each


JOBS = {
    "thin_layers": Job(
        "Thin layers, 512²",
        1,
        {"w": slice(1)},
        regridding.fourier,
        {
            "Dedalus": {
                "points": 120,
                "dealias": 1,
                "scheme": "SBDF3",
                "steps": [50, 60, 70, 80, 90, 100, 105, 105, 100, 100],
            },
            "exponax": {"points": 120, "kept": 1.0, "order": 3, "steps": 36},
            "fluidsim": {
                "points": 120,
                "kept": 0.99,
                "scheme": "RK4",
                "steps": [10, 10, 14, 20, 22, 25, 25, 25, 25, 25],
            },
        },
    ),
    "convection": Job(
        "Convection, 512 x 128",
        0.15,
        {"T": slice(1), "u": slice(1, 3)},
        regridding.fourier_chebyshev,
        {
            "Dedalus": {
                "points": [288, 144],
                "dealias": [1, 1],
                "scheme": "SBDF3",
                "steps": [120, 800, 990, 770, 750, 750, 600, 650, 620, 590],
            },
        },
    ),
    "vortex": Job(
        "Taylor-Green vortex, 96³",
        0.2,
        {"u": slice(3)},
        regridding.fourier,
        {
            "Dedalus": {"points": 80, "dealias": 1, "scheme": "SBDF3", "steps": 46},
            "exponax": {"points": 80, "kept": 1.0, "order": 4, "steps": 11},
            "fluidsim": {"points": 80, "kept": 0.99, "scheme": "RK4", "steps": 9},
        },
    ),
    "dam_break": Job(
        "Round dam break, 1024²",
        2.9,
        {"h": slice(1), "q": slice(1, 3)},
        regridding.cell_averages,
        {"PyClaw": {"points": 900, "limiter": "MC", "courant": 0.98, "is_split": True}},
    ),
    "heat": Job(
        "Nonlinear heat, 256²",
        0.0056,
        {"T": slice(1)},
        regridding.cell_centres,
        {"FiPy": {"points": 432, "steps": 335, "onset": 0.01, "residual": 0.001}},
    ),
}


def timed(arguments, folder, patience, ranks=1):
    """Run Python with `arguments` in `folder`, and return the seconds and what it printed.

    The seconds are infinite if it fails or outlasts `patience`.
    """
    launcher = ["mpiexec", "--allow-run-as-root", "-n", ranks] * (ranks > 1)
    # JAX has no setting for its number of threads, so every process is held to its cores.
    cores = sorted(os.sched_getaffinity(0))[-ranks:]
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    began = time.perf_counter()
    with subprocess.Popen(
        list(map(str, [*launcher, sys.executable, *arguments])),
        cwd=folder,
        env=clean | {"OMP_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    ) as process:
        try:
            printed, complaints = process.communicate(timeout=patience)
        except subprocess.TimeoutExpired:
            process.terminate()
            process.communicate()
            return {"seconds": math.inf, "said": f"Not done in {patience} s."}, ""
    seconds = math.inf if process.returncode else time.perf_counter() - began
    said = re.findall(r".*[Ww]arning:.*", complaints + printed)[:1]
    said = complaints.splitlines()[-1:] if process.returncode else said
    return {"seconds": seconds, "said": "".join(said)}, printed


@functools.lru_cache(1)
def truth_of(name):
    def compute():
        case = cases.load(SCRIPTS / f"{name}.toml")
        return {"states": getattr(truths, name)(case.problem, case.until).astype(np.float32)}

    return reference(f"{PART}/{name}", compute)["states"]


def percent_error(name, states):
    """The error of the ten `states` after the start, each `(channel, *target's points)`."""
    truth = truth_of(name)
    squares = [
        ((x - y) ** 2).reshape(len(y), -1).mean(1) for x, y in zip(states, truth[1:], strict=True)
    ]
    variances = np.array([channel.var(dtype=float) for channel in truth.swapaxes(0, 1)])
    shares = [
        np.array(squares)[:, c].sum(1) / variances[c].sum() for c in JOBS[name].fields.values()
    ]
    return float(100 * np.sqrt(np.max(shares)))


def ours(name, folder):
    job, path = JOBS[name], folder / "run.h5"
    script = [SCRIPTS / "with_hybridflow.py", SCRIPTS / f"{name}.toml", path, f"{job.percent}%"]
    result, printed = timed(script, folder, PATIENCE)
    if math.isinf(result["seconds"]):
        return result
    run = hf.Trajectory(path)
    states = (run.state(write)[0] for write in range(1, len(run)))
    return result | json.loads(printed.splitlines()[-1]) | {"error": percent_error(name, states)}


def theirs(name, rival, folder):
    job, path = JOBS[name], folder / "run.npy"
    script = [SCRIPTS / f"with_{rival.lower()}.py", name, path, json.dumps(job.rivals[rival])]
    result, _ = timed(script, folder, PATIENCE)
    if math.isinf(result["seconds"]):
        return result
    states = (job.regridded(state, truth_of(name).shape[2:]) for state in np.load(path))
    return result | {"error": percent_error(name, states)}


def command(path, tolerance, patience, folder, ranks=1):
    arguments = ["-m", "hybridflow", "run", path, "--tolerance", tolerance, "--out", folder / "run"]
    return timed(arguments, folder, patience, ranks)[0] | {"tolerance": tolerance}


def importing(folder):
    runs = (timed(["-c", "import torch"], folder, COMMAND_PATIENCE)[0] for _ in range(3))
    return min(runs, key=lambda run: run["seconds"])


def commands(paths, default):
    """The import of torch, and each case's command at the tolerance in its comment or `default`."""
    sides = {"import torch": importing}
    for path in paths:
        stated = re.match(r"# A tolerance of ([\d.e-]*\d%?)", path.read_text())
        tolerance = stated[1] if stated else default
        sides[path.stem] = functools.partial(command, path.resolve(), tolerance, COMMAND_PATIENCE)
    return sides


def one_dimensional(folder):
    paths = sorted(folder.rglob("*.toml"))
    return [path for path in paths if len(tomllib.loads(path.read_text())["domain"]) == 1]


def all_rows(tolerance, folder):
    """For each row and each of its sides, the function that measures it in a scratch folder."""
    rows = {
        name: {OURS: functools.partial(ours, name)}
        | {rival: functools.partial(theirs, name, rival) for rival in job.rivals}
        for name, job in JOBS.items()
    }
    dam = SCRIPTS / "dam_break.toml", f"{JOBS['dam_break'].percent}%", PATIENCE
    rows["ranks"] = {str(n): functools.partial(command, *dam, ranks=n) for n in (1, 2)}
    rows["1d"] = commands(one_dimensional(PROBLEMS), tolerance)
    rows["cavity"] = commands([PROBLEMS / "solids" / "cavity.toml"], tolerance)
    return rows | ({"folder": commands(one_dimensional(folder), tolerance)} if folder else {})


def measured(row, side, measure):
    def compute():
        if row in JOBS:
            truth_of(row)
        with tempfile.TemporaryDirectory() as folder:
            return measure(Path(folder))

    result = stored(f"{PART}/{row}/{side}", compute)
    figures = [f"{result['seconds']:.2f} s"]
    if "error" in result:
        verdict = "within" if result["error"] <= JOBS[row].percent else "MISSES"
        figures.append(f"error {result['error']:.3g}% ({verdict} {JOBS[row].percent}%)")
    figures += [f"{key} {result[key]:.2f} s" for key in ("solve", "last run") if key in result]
    if "tolerance" in result and (unit := stored(f"{PART}/{row}/import torch")):
        figures.append(
            f"{result['seconds'] / unit['seconds']:.1f} imports at {result['tolerance']}"
        )
    print(f"{row}, {side}: {', '.join(figures)}. {result['said'][:160]}", flush=True)


def seconds_and_error(job, result):
    if math.isinf(result["seconds"]):
        return ["failed", ""]
    missed = "" if result["error"] <= job.percent else ", a miss"
    return [f"{result['seconds']:.1f}", f"{result['error']:.2g}%{missed}"]


def table_of_jobs(results):
    rows = [["Job", "Tolerance", "Ours (s)", "Error", "`solve` over its last run"]]
    rows[0] += ["Rival", "Its time (s)", "Its error", "Its time over ours"]
    for name, job in JOBS.items():
        sides = results(name)
        mine = sides.pop(OURS)
        climb = times(mine["solve"] / mine["last run"]) if "solve" in mine else ""
        cells = [job.title, f"{job.percent}%", *seconds_and_error(job, mine), climb]
        for rival, result in sides.items():
            ratio = result["seconds"] / mine["seconds"]
            ratio = times(ratio) if 0 < ratio < math.inf else ""
            rows.append([*cells, rival, *seconds_and_error(job, result), ratio])
            cells = [""] * len(cells)
    publish("speed", PART, rows)


def table_of_commands(results):
    def cells(seconds, unit):
        if math.isinf(seconds):
            return [f"over {COMMAND_PATIENCE}", ""]
        return [f"{seconds:.1f}", f"{times(seconds / unit['seconds'])} imports"]

    files, cavity, ranks = map(results, ("1d", "cavity", "ranks"))
    unit = files.pop("import torch")
    seconds = {name: result["seconds"] for name, result in files.items()}
    slowest, one, two = max(seconds, key=seconds.get), ranks["1"]["seconds"], ranks["2"]["seconds"]
    rows = [
        ["Command", "Seconds", "That is"],
        ['`python -c "import torch"`', f"{unit['seconds']:.1f}", ""],
        [f"The median of {len(files)} cases in 1-D", *cells(np.median([*seconds.values()]), unit)],
        [f"The slowest of them, `{slowest}`", *cells(seconds[slowest], unit)],
        [
            "The cavity at Re = 100, 128²",
            *cells(cavity["cavity"]["seconds"], cavity["import torch"]),
        ],
        ["The dam break on 1 rank", f"{one:.1f}", ""],
        ["The dam break on 2 ranks", f"{two:.1f}", f"{one / two:.2f} times faster"],
    ]
    publish("commands", PART, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*", help=f"{', '.join(JOBS)}, ranks, 1d, cavity or folder")
    parser.add_argument("--anew", action="store_true", help="measure again what has been kept")
    parser.add_argument(
        "--only", nargs="+", help=f"{OURS}, a rival, a case's name, or a number of ranks"
    )
    parser.add_argument("--folder", type=Path, help="more 1-D cases, which stay out of the tables")
    parser.add_argument("--tolerance", default="0.1%", help="of a case whose comment states none")
    options = parser.parse_args()
    rows = all_rows(options.tolerance, options.folder)
    if unknown := set(options.rows) - set(rows):
        parser.error(f"There is no row {', '.join(unknown)}. Choose among {', '.join(rows)}.")
    for row in options.rows or rows:
        for side, measure in rows[row].items():
            if side in (options.only or rows[row]):
                if options.anew:
                    forget(f"{PART}/{row}/{side}")
                measured(row, side, measure)

    def results(row):
        return {side: stored(f"{PART}/{row}/{side}") for side in rows[row]}

    if all(all(results(row).values()) for row in JOBS):
        table_of_jobs(results)
    if all(all(results(row).values()) for row in ("1d", "cavity", "ranks")):
        table_of_commands(results)


if __name__ == "__main__":
    main()
