"""PyClaw's classic solver with Roe's Riemann solver, in float64."""

import numpy as np
import protocol
from clawpack import pyclaw, riemann
from clawpack.pyclaw.limiters import tvd


def posed(points, limiter, courant, is_split, pyclaw=pyclaw):
    """The solver and its initial solution. `pyclaw` may be its parallel form, PetClaw."""
    solver = pyclaw.ClawSolver2D(riemann.shallow_roe_with_efix_2D)
    solver.dimensional_split, solver.limiters = is_split, getattr(tvd, limiter)
    solver.transverse_waves = 2
    solver.cfl_desired, solver.cfl_max = courant, 1.0
    solver.all_bcs, solver.max_steps = pyclaw.BC.wall, 10**6
    domain = pyclaw.Domain([pyclaw.Dimension(-2.5, 2.5, points, name=a) for a in "xy"])
    state = pyclaw.State(domain, solver.num_eqn)
    state.problem_data["grav"] = 1.0
    width = 5 / points
    # A cell on the column's edge has about the share of it that lies inside.
    inside = np.clip(0.5 + (0.5 - np.hypot(*state.grid.p_centers)) / width, 0, 1)
    state.q[0], state.q[1:] = 1 + inside, 0
    solution = pyclaw.Solution(state, domain)
    solver.setup(solution)
    solver.dt = solver.dt_initial = 0.5 * width
    return solver, solution


def dam_break(until, **settings):
    solver, solution = posed(**settings)
    for write in range(1, protocol.WRITES + 1):
        solver.evolve_to_time(solution, until * write / protocol.WRITES)
        yield solution.state.q.astype(np.float32)


if __name__ == "__main__":
    protocol.main(dam_break)
