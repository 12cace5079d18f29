"""The cavity and the cylinder in PhiFlow, with central differences, compiled by JAX in float32."""

import time

import numpy as np
from phi.jax import flow as phi

COURANT = {"Euler": 0.4, "RK4": 1.6}  # near the limits of stability on these flows
VISCOSITY = 1e-3


def _marched(velocity, projected, scheme, size, every):
    """The time, the seconds so far without compiling, and the velocity's components."""

    def rate(own):
        return (phi.diffuse.differential(own, VISCOSITY) + phi.advect.differential(own, own)).values

    @phi.jit_compile
    def step(velocity, pressure):
        def moved(change, share=1.0):
            later = velocity.with_values(velocity.values + share * size * change)
            return projected(later, share * pressure)

        rates = [rate(velocity)]
        if scheme == "Euler":
            return moved(rates[0])
        for share in (0.5, 0.5, 1):
            rates.append(rate(moved(rates[-1], share)[0]))
        return moved((rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3]) / 6)

    (velocity, pressure), t, seconds = projected(velocity, None), 0.0, 0.0
    pressure = 0 * pressure
    for _ in range(3):
        velocity, pressure = step(velocity, pressure)
    while True:
        began = time.perf_counter()
        for _ in range(count := max(1, round(every / size))):
            velocity, pressure = step(velocity, pressure)
        parts = [velocity.vector[axis].values.numpy("x,y") for axis in "xy"]
        t, seconds = t + count * size, seconds + time.perf_counter() - began
        yield t, seconds, parts
        if not np.isfinite(parts[0]).all():
            return


def _solve(pressure, accuracy, **more):
    """Conjugate gradients, from the last pressure."""
    return phi.Solve("CG", accuracy, accuracy, x0=pressure, suppress=[phi.NotConverged], **more)


def cavity(cells, scheme, accuracy):
    def projected(velocity, pressure):
        return phi.fluid.make_incompressible(
            velocity, (), _solve(pressure, accuracy, rank_deficiency=1)
        )

    lid = {"x": 0, "y-": 0, "y+": phi.vec(x=1, y=0)}
    velocity = phi.StaggeredGrid(0, lid, phi.Box(x=1, y=1), x=cells, y=cells)
    return _marched(velocity, projected, scheme, COURANT[scheme] / cells, 0.5)


def cylinder(start, scheme, accuracy):
    """From a velocity `(component, x, y)` in the cells. Only the projection takes a profile."""
    _, nx, ny = start.shape
    box, cells = phi.Box(x=2.2, y=0.41), {"x": nx, "y": ny}
    plain = {"x-": phi.vec(x=1, y=0), "x+": phi.ZERO_GRADIENT, "y": 0}
    inlet = phi.StaggeredGrid(
        lambda x, y: phi.vec(x=6 * y * (0.41 - y) / 0.41**2, y=0 * x),
        phi.ZERO_GRADIENT,
        box,
        **cells,
    )
    walls, solid = plain | {"x-": inlet.as_boundary()}, [phi.Sphere(x=0.2, y=0.2, radius=0.05)]

    def parts(velocity):
        return (velocity.vector[axis].values for axis in "xy")

    def joined(u, v, boundary):
        values = phi.stack({"x": u, "y": v}, phi.dual("vector"))
        return phi.StaggeredGrid(values, boundary, box, **cells)

    def projected(velocity, pressure):
        (u, v), (profile, _) = parts(velocity), parts(inlet)
        whole = joined(phi.concat([profile.x[:1], u], "x"), v, walls)
        whole, pressure = phi.fluid.make_incompressible(whole, solid, _solve(pressure, accuracy))
        u, v = parts(whole)
        return joined(u.x[1:], v, plain), pressure

    values = phi.tensor(np.float32(start), phi.channel(vector="x,y"), phi.spatial("x,y"))
    velocity = phi.StaggeredGrid(
        phi.CenteredGrid(values, phi.ZERO_GRADIENT, box), plain, box, **cells
    )
    return _marched(velocity, projected, scheme, COURANT[scheme] * 2.2 / nx / 2.5, 0.01)
