"""The cavity and the cylinder in PhiFlow, compiled by JAX, in float32."""

import time

import numpy as np
from phi.jax import flow as phi

# For each: the largest Courant number at which it is stable on these flows.
SCHEMES = {"MacCormack": 1.0, "central, Euler": 0.4, "central, RK4": 2.0}


def _stepper(scheme, viscosity, obstacles, size, accuracy, plain):
    """Its stencils take no profile on a wall, so they get the `plain` walls."""

    def projected(velocity, pressure):
        solve = phi.Solve("CG", accuracy, accuracy, x0=pressure, suppress=[phi.NotConverged])
        return phi.fluid.make_incompressible(velocity, obstacles, solve)

    def rate(velocity, is_carried=True):
        velocity = velocity.with_boundary(plain)
        found = phi.diffuse.differential(velocity, viscosity, order=2).values
        return found + phi.advect.differential(velocity, velocity).values if is_carried else found

    def moved(velocity, change):
        return velocity.with_values(velocity.values + size * change)

    def step(velocity, pressure):
        if scheme == "MacCormack":
            carried = phi.advect.mac_cormack(velocity, velocity, size)
            return projected(moved(carried, rate(carried, False)), pressure)
        rates = [rate(velocity)]
        if scheme == "central, Euler":
            return projected(moved(velocity, rates[0]), pressure)
        for share in (0.5, 0.5, 1):
            rates.append(rate(projected(moved(velocity, share * rates[-1]), share * pressure)[0]))
        mean = (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6
        return projected(moved(velocity, mean), pressure)

    return phi.jit_compile(step)


def _marched(velocity, obstacles, scheme, size, every, accuracy, plain):
    """The time, the seconds so far without compiling, and the velocity's components."""
    step = _stepper(scheme, 1e-3, obstacles, size, accuracy, plain)
    velocity, pressure = phi.fluid.make_incompressible(
        velocity, obstacles, phi.Solve("CG", 1e-4, 1e-4, suppress=[phi.NotConverged])
    )
    pressure, t, seconds = 0 * pressure, 0.0, 0.0
    for _ in range(3):
        velocity, pressure = step(velocity, pressure)
    while True:
        began = time.perf_counter()
        for _ in range(count := max(1, round(every / size))):
            velocity, pressure = step(velocity, pressure)
        parts = [velocity.vector[axis].values.numpy("x,y") for axis in "xy"]
        t, seconds = t + count * size, seconds + time.perf_counter() - began
        yield t, seconds, parts


def cavity(cells, scheme, accuracy):
    lid = {"x": 0, "y-": 0, "y+": phi.vec(x=1, y=0)}
    velocity = phi.StaggeredGrid(0, lid, phi.Box(x=1, y=1), x=cells, y=cells)
    size = min(SCHEMES[scheme] / cells, (0.3 if "RK4" in scheme else 0.22) * 1000 / cells**2)
    return _marched(velocity, (), scheme, size, 0.5, accuracy, lid)


def cylinder(start, scheme, accuracy):
    """From a velocity `(component, x, y)` in the cells."""
    _, nx, ny = start.shape
    box, cells = phi.Box(x=2.2, y=0.41), {"x": nx, "y": ny}

    def inflow(x, y):
        return phi.vec(x=6 * y * (0.41 - y) / 0.41**2, y=0 * x)

    inlet = phi.StaggeredGrid(inflow, phi.ZERO_GRADIENT, box, **cells)
    walls = {"x-": inlet.as_boundary(), "x+": phi.ZERO_GRADIENT, "y": 0}
    values = phi.tensor(np.float32(start), phi.channel(vector="x,y"), phi.spatial("x,y"))
    velocity = phi.StaggeredGrid(
        phi.CenteredGrid(values, phi.ZERO_GRADIENT, box), walls, box, **cells
    )
    solid = [phi.Sphere(x=0.2, y=0.2, radius=0.05)]
    size, plain = SCHEMES[scheme] * 2.2 / nx / 2.5, walls | {"x-": phi.vec(x=1, y=0)}
    return _marched(velocity, solid, scheme, size, 0.01, accuracy, plain)
