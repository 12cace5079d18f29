"""Small Dedalus scripts of the kinds that users bring."""

import numpy as np

from helpers import TWO_PI
from hybridflow.backends.dedalus import d3


def channel(points, **parallel):
    """A tracer with its mean `m(z)` and a number `a` as variables, and a wall that oscillates."""
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64, **parallel)
    ring = d3.RealFourier(coords["x"], points[0], (0, TWO_PI), dealias=1.5)
    gap = d3.ChebyshevT(coords["z"], points[1], (0, 1), dealias=1.5)
    c, m, a = (dist.Field(name=n, bases=b) for n, b in zip("cma", [(ring, gap), gap, ()]))
    taus = [dist.Field(bases=ring) for _ in range(2)]
    lifts = sum(d3.Lift(tau, gap.derivative_basis(2), -k) for k, tau in enumerate(taus, 1))
    ivp, (x, z) = d3.IVP([c, m, a, *taus]), dist.local_grids(ring, gap)
    slope = d3.Differentiate(c, coords["x"])
    ivp.add_equation((d3.dt(c) - 0.1 * d3.lap(c) + lifts, -(c + m + a) * slope))
    ivp.add_equation((d3.dt(m) + m, d3.Average(c * c, coords["x"])))
    ivp.add_equation((d3.dt(a), np.cos(3 * ivp.time)))
    ivp.add_equation((c(z=0), 0.2 * np.sin(2 * ivp.time) ** 2))
    ivp.add_equation((c(z=1), 0))
    c["g"], m["g"] = np.sin(np.pi * z) ** 3 * np.sin(x), z
    return ivp, {"content": d3.integ(c), "wall": c(z=0), "slope": slope}


def slab(points, **parallel):
    """2.5-D: three coordinates, and no basis or two points along the first."""
    space = d3.CartesianCoordinates("y", "x", "z")
    dist = d3.Distributor(space, dtype=np.float64, **parallel)
    plane = [
        d3.RealFourier(space[k], n, (0, TWO_PI), dealias=1.5) for k, n in zip("xz", points[-2:])
    ]
    thin = [d3.RealFourier(space["y"], 2, bounds=(0, 1))] if points[0] == 2 else []
    v, (x, z) = dist.VectorField(space, name="v", bases=(*thin, *plane)), dist.local_grids(*plane)
    v["g"] = np.sin(x) * np.cos(z)
    ivp = d3.IVP([v])
    ivp.add_equation((d3.dt(v) - 0.1 * d3.lap(v), -v @ d3.grad(v)))
    return ivp


def curved(name, dtype=np.float64):
    """A vector field that diffuses and advects itself. It starts as the gradient of a bump."""

    def build(points, **parallel):
        flat = len(points) == 2
        coords = (
            d3.PolarCoordinates("phi", "r")
            if flat
            else d3.SphericalCoordinates("phi", "theta", "r")
        )
        dist = d3.Distributor(coords, dtype=dtype, **parallel)
        basis = getattr(d3, name)(coords, points, dtype=dtype, dealias=1.5)
        u, bump = dist.VectorField(coords, name="u", bases=basis), dist.Field(bases=basis)
        phi, *theta, r = dist.local_grids(basis)
        x = r * np.cos(phi) * (np.sin(theta[0]) if theta else 1)
        walls = getattr(basis, "radii", (1,))
        bump["g"] = (
            0.3 * np.exp(x / walls[-1]) * np.prod([(r**2 / w**2 - 1) ** 2 / w**4 for w in walls], 0)
        )
        start = d3.grad(bump).evaluate()
        start.change_scales(1)
        u["g"] = start["g"]
        edge = next(
            getattr(basis, n)
            for n in ("edge", "outer_edge", "surface", "outer_surface")
            if hasattr(basis, n)
        )
        taus = [dist.VectorField(coords, bases=edge) for _ in walls]
        lifted = basis.derivative_basis(2) if len(walls) > 1 else basis
        lifts = sum(d3.Lift(tau, lifted, -k) for k, tau in enumerate(taus, 1))
        ivp = d3.IVP([u, *taus])
        ivp.add_equation((d3.dt(u) - 0.02 * d3.lap(u) + lifts, -u @ d3.grad(u)))
        for wall in walls:
            ivp.add_equation((u(r=wall), 0))
        return ivp

    return build
