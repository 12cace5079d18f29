"""The Godunov scheme beside PyClaw at equal error, for docs/performance.md.

    pip install clawpack    # it needs gfortran
    python benchmarks/against_pyclaw.py

Keep the machine idle. Errors are in the L1 norm of the first field's cell averages, against ours on
four times the cells or more. Neither side's set-up is timed.
"""

import functools
import logging
import time

import numpy as np
import torch
from clawpack import pyclaw, riemann
from common import publish, short, stored, times

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior

GAS = {"p": "0.4*(E - m@m/(2*rho))"}
EULER = [
    "dt(rho) + div(m) = 0",
    "dt(m) + div(m*m/rho) + grad(p) = 0",
    "dt(E) + div((E + p)*m/rho) = 0",
]
WATER = ["dt(h) + div(q) = 0", "dt(q) + div(q*q/h) + grad(h^2/2) = 0"]


def quadrants(x, y):
    """Configuration 3 of Lax and Liu."""
    right, top = x > 0.75, y > 0.75
    rho = np.where(right & top, 1.5, np.where(right | top, 0.532258064516129, 0.137992831541219))
    p = np.where(right & top, 1.5, np.where(right | top, 0.3, 0.029032258064516))
    u, v = 1.206045378311055 * ~right, 1.206045378311055 * ~top
    return [rho, rho * u, rho * v, p / 0.4 + rho * (u**2 + v**2) / 2]


def column(x, y):
    """As cell averages, so that all grids start from the same water."""
    parts = (np.arange(4) - 1.5) / 4 * (x[1, 0] - x[0, 0])
    inside = np.mean([(x + a) ** 2 + (y + b) ** 2 < 0.25 for a in parts for b in parts], 0)
    return [1 + inside, 0 * x, 0 * x]


def sod(x):
    return [np.where(x < 0.5, 1, 0.125), 0 * x, np.where(x < 0.5, 2.5, 0.25)]


def dam(x):
    return [np.where(x < 0, 3.0, 1), 0 * x]


# The equations, bounds, whether it has walls, initial state, end time, PyClaw's solver and grids.
CASES = {
    "Round dam break": (
        WATER,
        (-2.5, 2.5),
        True,
        column,
        2.4,
        "shallow_roe_with_efix_2D",
        (256, 512),
    ),
    "Euler, four shocks": (EULER, (0, 1), False, quadrants, 0.4, "euler_4wave_2D", (256, 512)),
    "Sod's tube": (EULER, (0, 1), True, sod, 0.2, "euler_with_efix_1D", (2000,)),
    "Dam break": (WATER, (-5, 5), True, dam, 2.0, "shallow_roe_with_efix_1D", (2000,)),
}
RIVALS = {
    "classic, split": {"dimensional_split": True},
    "classic": {
        "dimensional_split": False,
        "transverse_waves": 2,
        "cfl_desired": 0.9,
        "cfl_max": 1,
    },
    "SharpClaw": None,
}


def prior_for(name, n):
    equations, bounds, has_walls, initial, _, solver, _ = CASES[name]
    axes, is_gas = "xy"[: int(solver[-2])], equations is EULER
    flow = "m" if is_gas else "q"
    ends = [
        f"(e{a}@{flow})({a}={x}) = 0" if has_walls else f"open({a}={x})"
        for a in axes
        for x in bounds
    ]
    axis = hf.Axis(bounds, n, False)
    problem = hf.Problem(
        equations + ends,
        dict.fromkeys(axes, axis),
        {"rho": "scalar", "m": "vector", "E": "scalar"}
        if is_gas
        else {"h": "scalar", "q": "vector"},
        initial=np.array(initial(*np.meshgrid(*[axis.coordinates()] * len(axes), indexing="ij"))),
        substitutions=GAS if is_gas else {},
    )
    return FiniteDifferencePrior(problem)


def best_of(work):
    """Up to three runs, while they are short."""
    found = []
    while len(found) < 3 and sum(seconds for seconds, _ in found) < 3:
        found.append(work())
    return min(found, key=lambda run: run[0])


def ours(name, n):
    prior = prior_for(name, n)
    start, until = prior.problem.initial_state().float(), CASES[name][4]
    prior.step(start, until / n)

    def work():
        began, end = time.perf_counter(), prior.step(start, until)
        return time.perf_counter() - began, end[0, 0].double().numpy()

    return best_of(work)


def theirs(name, n, options):
    _, bounds, has_walls, initial, until, kind, _ = CASES[name]
    dimension = int(kind[-2])
    solver = getattr(pyclaw, f"{'Claw' if options else 'SharpClaw'}Solver{dimension}D")(
        getattr(riemann, kind)
    )
    if options:
        solver.limiters = pyclaw.limiters.tvd.MC
        for key, value in options.items() if dimension > 1 else ():
            setattr(solver, key, value)
    solver.all_bcs, solver.max_steps = pyclaw.BC.wall if has_walls else pyclaw.BC.extrap, 10**6
    domain = pyclaw.Domain([bounds[0]] * dimension, [bounds[1]] * dimension, [n] * dimension)
    state = pyclaw.State(domain, solver.num_eqn)
    state.problem_data.update(
        grav=1.0, gamma=1.4, gamma1=0.4, efix=True, dry_tolerance=1e-3, sea_level=0.0
    )
    state.q[:] = initial(*state.grid.p_centers)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = solver.dt_initial = 0.2 * (bounds[1] - bounds[0]) / n
    began = time.perf_counter()
    solver.evolve_to_time(solution, until)
    return time.perf_counter() - began, np.array(solution.state.q[0])


def contest(name):
    sizes = CASES[name][-1]
    truth = ours(name, 2048 if len(sizes) > 1 else 32_000)[1]

    def scored(run):
        seconds, field = run
        blocks = [k for n, m in zip(field.shape, truth.shape) for k in (n, m // n)]
        means = truth.reshape(blocks).mean(tuple(range(1, len(blocks), 2)))
        return seconds, float(np.mean(abs(field - means)))

    ladder = [scored(ours(name, n)) for n in (sizes[0] // 2, *sizes, 2 * sizes[-1])]
    found = {}
    for rival, options in RIVALS.items():
        if rival != "classic, split" or len(sizes) > 1:
            own = sizes if options or len(sizes) == 1 else [n // 2 for n in sizes]
            found[rival] = [
                (n, *scored(best_of(functools.partial(theirs, name, n, options)))) for n in own
            ]
    return {"ours": ladder, "theirs": found}


def threads():
    """The time on one thread over that on two. They take turns, and each keeps its best."""
    seconds = {2: [], 1: []}
    for count in [*seconds] * 3:
        torch.set_num_threads(count)
        seconds[count].append(ours("Round dam break", 512)[0])
    return min(seconds[1]) / min(seconds[2])


def main():
    logging.disable(logging.INFO)
    torch.set_num_threads(1)
    rows = [
        [
            "Problem",
            "PyClaw's best",
            "L1 error",
            "Its seconds",
            "Ours at that error",
            "Ours is faster by",
        ]
    ]
    for name in CASES:
        found = stored(f"pyclaw/{name}", functools.partial(contest, name))
        seconds, errors = np.log(found["ours"][::-1]).T
        # Where refining does not help us, a grid counts with the worst error of any finer one.
        errors = np.maximum.accumulate(errors)
        last = np.inf
        for size in range(len(CASES[name][-1])):
            entries = []
            for rival, runs in found["theirs"].items():
                n, spent, error = runs[size]
                own = np.exp(np.interp(np.log(error), errors, seconds, left=np.nan))
                entries.append((spent / own, f"{rival}, {n}", error, spent, own))
            ratio, setting, error, spent, own = min(entries)
            cells = [f"{own:.2g}", times(ratio)]
            if size and error > 0.9 * last:
                cells = ["", "none: its error has not fallen"]
            rows.append([name, setting, short(last := error), f"{spent:.2g}", *cells])
    rows.append(["Two threads over one, 512²", "", "", "", "", times(threads())])
    publish("performance.md", "pyclaw", rows)


if __name__ == "__main__":
    main()
