"""Time and memory on several ranks, and a model of 1,024 from the messages that nine send.

python benchmarks/scaling.py [time | memory | model]
"""

import json
import math
import os
import subprocess
import sys

from common import ROOT, STORE, publish, stored, times

from hybridflow.analysis.comparison import TimedRun, frontier, seconds_to_reach

SIDE, COUNTED = 32, 3  # of the modelled mesh of ranks, and of the one whose messages are counted
# Assumed of a cluster's network: a latency, and 200 Gbit/s for each node of 64 ranks.
LATENCY, BYTES_PER_SECOND = 2e-6, 25e9 / 64


def job(ranks, *arguments):
    launcher = ["mpiexec", "--allow-run-as-root", "-n", ranks]
    if ranks > os.cpu_count():
        launcher += ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]
    command = map(str, [*launcher, sys.executable, ROOT / "benchmarks/scaling_job.py", *arguments])
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    options = {"stdout": subprocess.PIPE, "env": clean | {"OMP_NUM_THREADS": "1"}, "check": True}
    (STORE / "scaling").mkdir(parents=True, exist_ok=True)
    key = " ".join(map(str, (*arguments, "on", ranks)))
    return stored(
        f"scaling/{key}", lambda: json.loads(subprocess.run(list(command), **options).stdout)
    )


def timing():
    grids = {name: " x ".join(map(str, job(2, "plan", name))) for name in ("dam", "flow")}
    runs = {
        f"Dam break, 1024², planned on {grids['dam']}": ["run", "dam"],
        "PyClaw's parallel form, 1024²": ["run_of_pyclaw"],
        f"Spectral flow, 128³, planned on {grids['flow']}": ["run", "flow"],
        "One step of it on all 128³": ["step", "spectral", 128, 1],
        "Implicit steps, 256²": ["sparse", "plate"],
        "Flow round a cylinder, 768 x 192": ["sparse", "cylinder"],
    }
    rows = []
    for title, run in runs.items():
        one, two = (job(ranks, *run) for ranks in (1, 2))
        rows.append([title, f"{one:.3g} s", f"{two:.3g} s on 2", f"{one / two:.2f}x"])
    ours, *theirs = (TimedRun(*run) for run in job(2, "beside_dedalus"))
    seconds = seconds_to_reach(theirs, 1.1 * ours.error)
    bound, seconds = ("", seconds) if seconds else (">", frontier(theirs)[-1].seconds)
    cells = [
        f"{ours.seconds:.2g} s on 2, Dedalus {bound}{seconds:.2g} s",
        f"{bound}{times(seconds / ours.seconds)}x",
    ]
    return [*rows, ["The planned flow's steps, at equal error", "", *cells]]


def memory():
    rows = []
    for task in ("rollout", "training"):
        one, four = (job(ranks, "memory", task) for ranks in (1, 4))
        cells = [f"{one:.0f} MiB", f"{four:.0f} MiB on each of 4", f"{four / one:.0%}"]
        rows.append([f"A hybrid's {task}, 128³", *cells])
    return rows


def modelled(backend):
    """The seconds of a step that go to work, to messages and sums, and to bytes."""
    if backend in ("godunov", "lines"):  # A block of 4096² on 32 x 32 ranks, inside its neighbours.
        steps = 40 if backend == "godunov" else 4
        counts = job(COUNTED**2, "count", backend, 128 * COUNTED, steps)
        work, ideal = job(1, "step", backend, 128, steps), job(1, "step", backend, 512, steps) / 16
        messages, size = counts["messages"], counts["bytes"]
    else:  # A transpose sends to each other rank of its row, and moves all but its own share.
        counts, share = job(COUNTED**2, "count", backend, 18, 1), (512 / 36) ** 3 / SIDE**2
        work = ideal = job(1, "step", backend, 36, 1) * share * math.log(512, 36)
        messages = counts["messages"] * (SIDE - 1) / (COUNTED - 1)
        size = counts["bytes"] * (512 / 18) ** 3 * (SIDE - 1) / SIDE**3 * COUNTED**3 / (COUNTED - 1)
    talk = messages * (job(2, "message") + LATENCY) + counts["sums"] * 2 * math.log2(SIDE) * LATENCY
    parts = work, talk, size / BYTES_PER_SECOND
    cells = [f"{messages:.0f}, {size / 1e6:.2g} MB", *(times(1e3 * x) for x in parts)]
    return [*cells, f"{min(ideal, work) / sum(parts):.0%}"]


def model():
    titles = {"godunov": "Godunov, 4096²", "lines": "Lines, 4096²"}
    titles |= {"spectral": "Spectral, 512³", "dedalus": "Dedalus, 512³"}
    return [[title, *modelled(backend)] for backend, title in titles.items()]


if __name__ == "__main__":
    for part in sys.argv[1:]:
        print(*{"time": timing, "memory": memory, "model": model}[part](), sep="\n")
    if not sys.argv[1:]:
        publish(
            "ranks", "scaling", [["What", "One rank", "Several", "Ratio"], *timing(), *memory()]
        )
        head = ["Solver", "Messages", "Work (ms)", "Messages (ms)", "Bytes (ms)", "Efficiency"]
        publish("model", "scaling", [head, *model()])
