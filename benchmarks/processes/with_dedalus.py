"""Dedalus, with advection in the form that needs the fewest transforms.

`steps` has the number of equal steps in each write, which spares it the cost of a CFL test.
"""

import dedalus.public as d3
import numpy as np
import protocol


def stepped(problem, scheme, until, steps, written):
    solver = problem.build_solver(getattr(d3, scheme))
    for count in np.broadcast_to(steps, protocol.WRITES):
        for _ in range(count):
            solver.step(until / protocol.WRITES / count)
        for field in written:
            field.change_scales(1)
        grid = written[0]["g"].shape[-solver.dist.dim :]
        yield np.concatenate([field["g"].reshape(-1, *grid) for field in written])


def periodic_box(names, length, points, dealias):
    coords = d3.CartesianCoordinates(*names)
    bases = [d3.RealFourier(coords[a], points, (0, length), dealias=dealias) for a in names]
    return coords, d3.Distributor(coords, dtype=np.float64), bases


def thin_layers(until, nu, points, dealias, scheme, steps):
    _, dist, bases = periodic_box("xy", 1, points, dealias)
    w, psi, gauge = dist.Field(bases=bases), dist.Field(bases=bases), dist.Field()
    problem = d3.IVP([w, psi, gauge])
    problem.add_equation((d3.dt(w) - nu * d3.lap(w), d3.skew(d3.grad(psi)) @ d3.grad(w)))
    problem.add_equation((d3.lap(psi) + w + gauge, 0))
    problem.add_equation((d3.integ(psi), 0))
    w["g"] = protocol.thin_layers_vorticity(*dist.local_grids(*bases))
    inverse = sum(basis.wavenumbers.reshape(s) ** 2 for basis, s in zip(bases, [(-1, 1), (-1,)]))
    psi["c"] = w["c"] / np.where(inverse > 0, inverse, np.inf)
    return stepped(problem, scheme, until, steps, [w])


def vortex(until, nu, points, dealias, scheme, steps):
    coords, dist, bases = periodic_box("xyz", 2 * np.pi, points, dealias)
    u, p, gauge = dist.VectorField(coords, bases=bases), dist.Field(bases=bases), dist.Field()
    problem = d3.IVP([u, p, gauge])
    problem.add_equation((d3.dt(u) + d3.grad(p) - nu * d3.lap(u), d3.cross(u, d3.curl(u))))
    problem.add_equation((d3.div(u) + gauge, 0))
    problem.add_equation((d3.integ(p), 0))
    u["g"] = protocol.vortex_velocity(*dist.local_grids(*bases))
    return stepped(problem, scheme, until, steps, [u])


def convection(until, nu, points, dealias, scheme, steps):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64)
    across = d3.RealFourier(coords["x"], points[0], (0, 4), dealias=dealias[0])
    upward = d3.ChebyshevT(coords["z"], points[1], (0, 1), dealias=dealias[1])
    T, p = (dist.Field(bases=(across, upward)) for _ in range(2))
    u = dist.VectorField(coords, bases=(across, upward))
    taus_T = [dist.Field(bases=across) for _ in range(2)]
    taus_u = [dist.VectorField(coords, bases=across) for _ in range(2)]
    gauge, ez = dist.Field(), coords.unit_vector_fields(dist)[1]

    def lift(tau):
        return d3.Lift(tau, upward.derivative_basis(1), -1)

    def gradient(field, taus):
        return d3.grad(field) + ez * lift(taus[0])

    def evolution(field, taus):
        return d3.dt(field) - nu * d3.div(gradient(field, taus)) + lift(taus[1])

    problem = d3.IVP([T, u, p, gauge, *taus_T, *taus_u])
    problem.add_equation((evolution(T, taus_T), -u @ d3.grad(T)))
    rotation = d3.div(d3.skew(u)) * d3.skew(u)
    problem.add_equation((evolution(u, taus_u) + d3.grad(p) - T * ez, rotation))
    problem.add_equation((d3.trace(gradient(u, taus_u)) + gauge, 0))
    problem.add_equation((d3.integ(p), 0))
    for wall in (0, 1):
        problem.add_equation((T(z=wall), 1 - wall))
        problem.add_equation((u(z=wall), 0))
    T["g"] = protocol.convection_temperature(*dist.local_grids(across, upward))
    return stepped(problem, scheme, until, steps, [T, u])


if __name__ == "__main__":
    protocol.main(thin_layers, vortex, convection)
