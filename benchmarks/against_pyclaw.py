"""The Godunov scheme beside PyClaw, which works in float64 with the MC limiter.

Errors are in the L1 norm of the first field's cell averages, against ours on 1536² cells.
"""

import time

import numpy as np
from clawpack import pyclaw, riemann
from clawpack.pyclaw.limiters import tvd

import hybridflow as hf
from hybridflow.analysis.comparison import TimedRun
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


# The equations, bounds, whether it has walls, initial state, end time and PyClaw's solver.
CASES = {
    "Round dam break": (WATER, (-2.5, 2.5), True, column, 2.4, "shallow_roe_with_efix_2D"),
    "Four shocks": (EULER, (0, 1), False, quadrants, 0.4, "euler_4wave_2D"),
}
GRIDS, FINEST = (64, 128, 192, 256), 1536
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
    equations, bounds, has_walls, initial, _, solver = CASES[name]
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


def ours(name, n):
    prior = prior_for(name, n)
    start, until = prior.problem.initial_state().float(), CASES[name][4]
    prior.step(start, until / n)
    began, end = time.perf_counter(), prior.step(start, until)
    return time.perf_counter() - began, end[0, 0].double().numpy()


def theirs(name, n, options, pyclaw=pyclaw, share=1):
    """For a `share` of the case's time. `pyclaw` may be its parallel form, PetClaw."""
    _, bounds, has_walls, initial, until, kind = CASES[name]
    dimension = int(kind[-2])
    solver = getattr(pyclaw, f"{'Claw' if options else 'SharpClaw'}Solver{dimension}D")(
        getattr(riemann, kind)
    )
    if options:
        solver.limiters = tvd.MC
        for key, value in options.items() if dimension > 1 else ():
            setattr(solver, key, value)
    solver.all_bcs, solver.max_steps = pyclaw.BC.wall if has_walls else pyclaw.BC.extrap, 10**6
    domain = pyclaw.Domain([pyclaw.Dimension(*bounds, n, name=x) for x in "xy"[:dimension]])
    state = pyclaw.State(domain, solver.num_eqn)
    state.problem_data.update(
        grav=1.0, gamma=1.4, gamma1=0.4, efix=True, dry_tolerance=1e-3, sea_level=0.0
    )
    state.q[:] = initial(*state.grid.p_centers)
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = solver.dt_initial = 0.2 * (bounds[1] - bounds[0]) / n
    began = time.perf_counter()
    solver.evolve_to_time(solution, share * until)
    return time.perf_counter() - began, np.array(solution.state.q[0])


def contest(name):
    truth = ours(name, FINEST)[1]

    def scored(solver, setting, solve, n, *options):
        seconds, field = min((solve(name, n, *options) for _ in range(3)), key=lambda run: run[0])
        means = truth.reshape(n, FINEST // n, n, -1).mean((1, 3))
        return TimedRun(solver, f"{setting}, {n}²", float(np.mean(abs(field - means))), seconds)

    runs = [scored("Godunov", "split", ours, n) for n in GRIDS[:-1]]
    for setting, options in RIVALS.items():
        grids = GRIDS if setting == "classic, split" else GRIDS[:2]
        runs += [scored("PyClaw", setting, theirs, n, options) for n in grids]
    return runs
