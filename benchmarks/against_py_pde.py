"""Times a plan, and a hybrid around py-pde, against py-pde alone, for docs/performance.md.

    taskset -c 0 python benchmarks/against_py_pde.py

It needs `pip install '.[benchmarks]'`. Keep the machine idle.
"""

import dataclasses
import functools
import itertools
import math
import runpy
import warnings

import pde
import torch
from common import ROOT, publish, short, stored, times, truth_at_writes

import hybridflow as hf
from hybridflow import cases
from hybridflow.evaluation.comparison import OUTPUTS, Comparison, Run, frontier, seconds_to_reach

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "py_pde_prior.py"))
GRIDS, TOLERANCES, LONGEST = (96, 128, 192, 256, 384, 512, 768, 1024), (3e-3, 1e-3), 60
# A scheme, and its step times the largest rate of decay. Euler is stable up to 2, RK4 to 2.78.
SCHEMES = (("euler", 1.9), ("euler", 0.6), ("runge-kutta", 2.65), ("adams-bashforth", 0.95))


def droplets():
    return cases.load("two_droplets"), pde.PDE({"c": "laplace(c**3 - c - 1e-4*laplace(c))"})


# Each with the hybrid's coarse grid, and the largest rate of decay where the Laplacian's is `k2`.
PROBLEMS = {
    "fitzhugh_nagumo": (EXAMPLE["fitzhugh_nagumo"], 40, lambda k2: k2 + 4),
    "two_droplets": (droplets, 64, lambda k2: 1e-4 * k2**2 + 2.2 * k2),
}


def measure(name):
    make, coarse, decay = PROBLEMS[name]
    case, equation = make()
    problem, interval = case.problem, case.until / OUTPUTS

    def rate(points):
        return decay(8 * (points / problem.axes[0].length) ** 2)

    prior = EXAMPLE["PyPdePrior"](problem, (coarse,) * 2, equation, 0.6 / rate(coarse), "jax")
    models = [hf.plan(problem, case.until, t, backend=b) for t in TOLERANCES for b in (None, prior)]
    steps = round(case.until / models[0].tau)
    comparison = Comparison(models[0], 0, steps, truth=truth_at_writes(name, case))
    ours = [comparison.time_hybrid(model, "ours") for model in models]

    def alone(backend, scheme, number, points):
        grid = pde.CartesianGrid([axis.bounds for axis in problem.axes], points, periodic=True)
        start = problem.space.resample(problem.initial_state(), grid.shape)[0].numpy()
        fields = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
        dt = interval / math.ceil(interval * rate(points) / number)
        solver = pde.solvers.registered_solvers()[scheme](equation, backend=backend)
        stepper = solver.make_stepper(fields, dt)

        def states():
            fields.data[...] = start
            for _ in range(OUTPUTS):
                stepper(fields, 0, interval)
                yield problem.space.resample(torch.tensor(fields.data)[None], problem.points)

        setting = f"{backend}, {scheme}, {points}², dt = {dt:.2g}"
        run = comparison.timed("py-pde", setting, states, LONGEST)
        print(run, flush=True)
        return run

    goal, tried = min(run.error for run in ours), {}
    for scheme, number in SCHEMES:
        for points in GRIDS:
            run = alone("jax", scheme, number, points)
            tried[run] = scheme, number, points
            rival = seconds_to_reach(list(tried), run.error) or math.inf
            if not goal < run.error < math.inf or run.seconds > min(LONGEST / 4, 2 * rival):
                break
    # numba takes up to a minute to compile each setting, so it gets those that decide at first.
    best = frontier(list(tried))
    deciding = {next((r for r in best if r.error <= own.error), best[-1]) for own in ours[:2]}
    rivals = [*tried, *itertools.starmap(alone, (("numba", *tried[run]) for run in deciding))]
    runs = comparison.retimed(ours, []) + [run for run in rivals if run.error < math.inf]
    return [dataclasses.asdict(run) for run in runs]


def table():
    rows = [
        ["Problem", "Ours", "RMSE", "Seconds", "py-pde (s)", "Its setting", "Ours is faster by"]
    ]
    for name in PROBLEMS:
        runs = [Run(**run) for run in stored(f"py_pde/{name}", functools.partial(measure, name))]
        best = frontier([run for run in runs if run.solver == "py-pde"])
        for own, kind in zip(runs, ("The plan, on", "Around py-pde on") * len(TOLERANCES)):
            reached = seconds_to_reach(best, own.error)
            rival = next((run for run in best if run.error <= own.error), best[-1])
            seconds, over = reached or rival.seconds, "" if reached else "over "
            cells = [f"{kind} {own.setting}", short(own.error), f"{own.seconds:.2g}"]
            cells += [f"{over}{seconds:.2g}", rival.setting, over + times(seconds / own.seconds)]
            rows.append([name, *cells])
    publish("performance.md", "py-pde", rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", hf.HybridflowWarning)
    table()
