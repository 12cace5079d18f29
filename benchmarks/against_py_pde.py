"""py-pde in float64 with its JAX backend, over its explicit and its implicit solvers."""

import contextlib
import functools
import itertools
import math
import runpy

import jax
import pde
import torch
from common import ROOT

from hybridflow.analysis.comparison import OUTPUTS, seconds_to_reach

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "py_pde_prior.py"))
GRIDS, LONGEST = (96, 128, 192, 256, 384, 512, 768), 12
# A scheme, and its step times the largest rate of decay. Euler is stable up to 2, RK4 to 2.78.
# The implicit ones iterate to a fixed point, which converges below 1 and 2.
SCHEMES = {
    ("euler", 1.9),
    ("euler", 0.6),
    ("runge-kutta", 2.65),
    ("adams-bashforth", 0.95),
    ("implicit", 0.8),
    ("crank-nicolson", 1.6),
}
pde.config["backend.jax.dtype_downcasting"] = False


def ladder(contest, equation, decay):
    """`decay` gives the largest rate of decay from that of the Laplacian."""
    problem = contest.model.problem
    interval, found = contest.stride * contest.model.tau, []

    def alone(scheme, number, points):
        grid = pde.CartesianGrid([axis.bounds for axis in problem.axes], points, periodic=True)
        start = problem.space.resample(problem.initial_state(), grid.shape)[0].numpy()
        fields = pde.FieldCollection([pde.ScalarField(grid, values) for values in start])
        rate = decay(8 * (points / problem.axes[0].length) ** 2)
        dt = interval / math.ceil(interval * rate / number)

        @functools.cache
        def stepper():
            backend = "numpy" if scheme in ("implicit", "crank-nicolson") else "jax"
            solver = pde.solvers.registered_solvers()[scheme](equation, backend=backend)
            return solver.make_stepper(fields, dt)

        def advance(start, end):
            with jax.enable_x64():
                stepper()(fields, start, end)

        def outputs():
            for k in range(OUTPUTS):
                advance(max(dt, k * interval), (k + 1) * interval)
                yield problem.space.resample(torch.tensor(fields.data)[None], problem.points)

        def states():
            """Adams-Bashforth would remember the last trial. A first step compiles it anew."""
            if scheme == "adams-bashforth":
                stepper.cache_clear()
            fields.data[...] = start
            advance(0, dt)
            return outputs()

        limit = min(
            [LONGEST, *(20 * run.seconds + 1 for run in found if f" {points}²" in run.setting)]
        )
        return contest.timed("py-pde", f"{scheme}, {points}², dt = {dt:.2g}", states, limit)

    for scheme in sorted(SCHEMES, key=lambda own: (own[0] != "euler", -own[1])):
        with contextlib.suppress(pde.solvers.base.ConvergenceError):
            for run in itertools.starmap(alone, ((*scheme, points) for points in GRIDS)):
                best = seconds_to_reach(found, run.error) or math.inf
                found += [run] * (run.error < math.inf)
                is_behind = run.seconds > min(LONGEST / 3, 1.5 * best)
                if is_behind or not contest.hybrid.error < run.error < math.inf:
                    break
    return found


def droplets(contest):
    equation = pde.PDE({"c": "laplace(c**3 - c - 1e-4*laplace(c))"})
    return ladder(contest, equation, lambda k2: 1e-4 * k2**2 + 2.2 * k2)


def excitable(contest):
    return ladder(contest, EXAMPLE["fitzhugh_nagumo"]()[1], lambda k2: k2 + 4)


def prior(problem):
    return EXAMPLE["PyPdePrior"](problem, (40, 40), EXAMPLE["fitzhugh_nagumo"]()[1], 0.1, "jax")
