"""Times `build_solver` against Dedalus's own solver, each run in a process of its own.

    python benchmarks/lifted.py

Both take steps of RK222 on the problems of the examples. The set-up is the time to build the solver
and to take the first step, in which Dedalus plans its transforms and we lift the problem.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import time

from common import example, on_one_thread, publish, stored, times

PART = "lifted"
# A title, the grid, one with about a tenth of its points, and the step.
PROBLEMS = {
    "rayleigh_benard": ("Convection, 512 x 128", (512, 128), (160, 40), 1e-3),
    "sphere": ("Shallow water on a sphere, 256 x 128", (256, 128), (80, 40), 2e-3),
    "shell": ("Convection in a shell, 96 x 48 x 32", (96, 48, 32), (44, 22, 16), 1e-2),
    "disk": ("Flow in a disk, 256 x 128", (256, 128), (80, 40), 1e-3),
}
STEPS = 15


def measure(name, size, dtype):
    """The seconds of the set-up and of a step, and the megabytes, on the first rank."""
    from hybridflow.backends.dedalus import build_solver

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    def timed(work):
        began = time.perf_counter()
        return work(), time.perf_counter() - began

    on_one_thread()
    build, (_, large, small, step), imported = example(name)["build"], PROBLEMS[name], peak()
    ivp = build(large if size == "large" else small)
    ivp = ivp[0] if isinstance(ivp, tuple) else ivp
    if dtype == "dedalus":
        solver, built = timed(lambda: ivp.build_solver("RK222"))
    else:
        solver, built = timed(lambda: build_solver(ivp, "RK222", dtype=dtype))
    first, *later = (timed(lambda: solver.step(step))[1] for _ in range(STEPS + 1))
    figures = {"build": built, "set-up": built + first, "step": statistics.median(later)}
    if ivp.dist.comm.rank == 0:
        print(json.dumps(figures | {"memory": peak() - imported}))


def measured(name, dtype, size="large", ranks=1):
    launcher = ["mpiexec", "--allow-run-as-root", "--oversubscribe", "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, __file__, name, size, dtype]

    def run():
        output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
        return json.loads(output.splitlines()[-1])

    return stored(f"{PART}/{name}/{size}-{dtype}-{ranks}", run)


def main():
    steps = [["Problem", "Dedalus's step (ms)", "float64", "float32", "float64, both on 2 ranks"]]
    for name, (title, *_) in PROBLEMS.items():
        theirs, *ours = (measured(name, x)["step"] for x in ("dedalus", "float64", "float32"))
        pair = [measured(name, x, ranks=2)["step"] for x in ("dedalus", "float64")]
        ratios = *(theirs / x for x in ours), pair[0] / pair[1]
        steps.append([title, f"{1000 * theirs:.0f}", *map(times, ratios)])
    publish("lifted steps", PART, steps)
    costs = [["Problem", "Set-up (s)", "Its growth", "Memory (MB)", "Its growth"]]
    for name, (title, *_) in PROBLEMS.items():
        large, small = (
            [measured(name, x, size) for x in ("float64", "dedalus")] for size in ("large", "small")
        )
        costs.append([title])
        for key in "set-up", "memory":
            costs[-1].append(" / ".join(f"{x[key]:.0f}" for x in large))
            costs[-1].append(" / ".join(times(x[key] / y[key]) for x, y in zip(large, small)))
    publish("lifted costs", PART, costs)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
