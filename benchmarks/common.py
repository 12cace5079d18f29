"""What the benchmarks share: stored results, references, and the tables in the manual."""

import concurrent.futures
import functools
import json
import multiprocessing
import os
import platform
import re
import runpy
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import hybridflow as hf

ROOT = Path(__file__).resolve().parent.parent
STORE = ROOT / "runs" / "benchmarks"
# Reference solutions outlast the results: delete one if its problem changes.
REFERENCES = Path(os.environ.get("REFERENCES", ROOT / "runs" / "references"))
FIGURES = ROOT / "docs" / "figures"
PAPER_CASES = ["taylor_green", "heat", "double_shear_layer", "gaussian_mound", "two_droplets"]
_commits = set()  # of the results that have been read since the last table


@functools.cache
def commit():
    def git(*arguments):
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout

    is_edited = git("status", "--porcelain", "hybridflow", "backends", "cases")
    return (git("rev-parse", "--short=7", "HEAD").strip() or "unknown") + "+" * bool(is_edited)


def hardware():
    path = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", path.read_text()) if path.exists() else []
    return f"{(names or [platform.processor()])[0]}, {os.cpu_count()} cores"


def stored(key, compute=None):
    """A result that is computed once, which is what makes a benchmark resumable."""
    path = STORE / f"{key}.json"
    if not path.exists():
        if compute is None:
            return None
        text = json.dumps({"commit": commit(), "result": compute()}, default=np.ndarray.tolist)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(text)
        path.with_suffix(".partial").replace(path)
    found = json.loads(path.read_text())
    _commits.add(found["commit"])
    return found["result"]


def forget(key):
    """Drop a stored result, so that it is computed anew."""
    (STORE / f"{key}.json").unlink(missing_ok=True)


def reference(key, compute):
    """A reference solution, as a dict of arrays, that is computed once and kept on disk."""
    path = REFERENCES / f"{key}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path.with_suffix(".partial.npz"), **compute())
        path.with_suffix(".partial.npz").replace(path)
    with np.load(path) as arrays:
        return dict(arrays)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def on_one_thread():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)


def side_by_side(function, jobs):
    """For work that is not timed against other work: one process for each core, up to four."""
    os.environ["OMP_NUM_THREADS"] = "1"  # Idle BLAS threads would spin on the others' cores.
    workers, context = int(os.environ.get("JOBS", min(4, os.cpu_count()))), "spawn"
    with concurrent.futures.ProcessPoolExecutor(
        workers, multiprocessing.get_context(context), on_one_thread
    ) as pool:
        return list(pool.map(function, jobs))


def best_of(work):
    """The seconds and the result. Every contender gets three runs, if they take under 10 s."""
    spent = []
    while len(spent) < 3 and sum(spent) < 10:
        began, result = time.perf_counter(), work()
        spent.append(time.perf_counter() - began)
    return min(spent), result


def short(number):
    if number is None or not np.isfinite(number):
        return "blows up"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{number:.1e}") if number else "0"


def times(ratio):
    return f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}" if ratio < 1 else f"{ratio:.1f}"


def publish(name, part, rows):
    """Print a table, and put it between its markers in the manual, with where it came from."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    table = "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])
    source = f"`make figures ONLY={part}` at {', '.join(sorted(_commits))}, on {hardware()}."
    _commits.clear()
    print(f"\n{table}\n{source}")
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
    for path in (ROOT / "docs").glob("*.md"):
        if pattern.search(text := path.read_text()):
            path.write_text(pattern.sub(lambda m: f"{m[1]}{table}\n\n{source}\n{m[2]}", text))
            return
    raise SystemExit(f"No page of the manual has a place for the table '{name}'.")
