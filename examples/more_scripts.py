"""Four more problems in plain Dedalus: a ball, a complex field, MHD and two-layer flow.

[mpiexec -n 2] python examples/more_scripts.py ball|complex|mhd|layers [seconds of training]
"""

import sys

import numpy as np

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3


def ball(points, **parallel):
    """A vortex ring crosses the centre of a ball with a no-slip wall."""
    space = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(space, dtype=np.float64, **parallel)
    basis = d3.BallBasis(space, points, radius=1, dealias=1.5, dtype=np.float64)
    u, p = dist.VectorField(space, name="u", bases=basis), dist.Field(name="p", bases=basis)
    tau, gauge = dist.VectorField(space, bases=basis.surface), dist.Field()
    ivp = d3.IVP([u, p, tau, gauge])
    left = d3.dt(u) + d3.grad(p) - 5e-3 * d3.lap(u) + d3.Lift(tau, basis, -1)
    ivp.add_equation((left, d3.cross(u, d3.curl(u))))
    ivp.add_equation((d3.div(u) + gauge, 0))
    ivp.add_equation((u(r=1), 0))
    ivp.add_equation((d3.integ(p), 0))
    phi, theta, r = dist.local_grids(basis)
    potential, x = dist.VectorField(space, bases=basis), r * np.sin(theta) * np.cos(phi)
    height = r * np.cos(theta)
    size = np.exp(-(r**2 + 0.5 * height - 0.2 * x) / 0.2) * (1 - r**2) ** 2
    potential["g"][0] = 0.4 * r * np.sin(theta) * size
    start = d3.curl(potential).evaluate()
    start.change_scales(1)
    u["g"] = start["g"]
    return ivp


def torus(points, parallel, dtype=np.float64):
    plane = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(plane, dtype=dtype, **parallel)
    kind = d3.RealFourier if dtype == np.float64 else d3.ComplexFourier
    return dist, [kind(plane[k], n, (0, 2 * np.pi), dealias=1.5) for k, n in enumerate(points)]


def ginzburg_landau(points, **parallel):
    """Spirals of a complex amplitude."""
    dist, bases = torus(points, parallel, np.complex128)
    A, (x, y) = dist.Field(name="A", bases=bases), dist.local_grids(*bases)
    ivp = d3.IVP([A])
    cubic = (1 - 0.8j) * A * A * np.conj(A)
    ivp.add_equation((d3.dt(A) - A - 0.03 * (1 + 0.5j) * d3.lap(A), -cubic))
    A["g"] = 0.7 * np.sin(x + 0.5 * np.sin(y)) + 0.7j * np.sin(y + 0.3 * np.cos(2 * x))
    return ivp


def bracket(stream, field):
    return d3.skew(d3.grad(stream)) @ d3.grad(field)


def orszag_tang(points, **parallel):
    """Incompressible MHD, in vorticity `w` and magnetic potential `a`."""
    dist, bases = torus(points, parallel)
    w, a, psi = (dist.Field(name=name, bases=bases) for name in ("w", "a", "psi"))
    gauge, (x, y) = dist.Field(), dist.local_grids(*bases)
    ivp = d3.IVP([w, a, psi, gauge])
    ivp.add_equation((d3.dt(w) - 0.02 * d3.lap(w), bracket(a, d3.lap(a)) - bracket(psi, w)))
    ivp.add_equation((d3.dt(a) - 0.02 * d3.lap(a), -bracket(psi, a)))
    ivp.add_equation((d3.lap(psi) + gauge, w))
    ivp.add_equation((d3.integ(psi), 0))
    psi["g"], a["g"] = np.cos(x) + np.cos(y), np.cos(2 * x) / 2 + np.cos(y)
    w["g"] = -psi["g"]
    return ivp


def two_layers(points, **parallel):
    """Quasi-geostrophic flow, with the shear between the layers as its source."""
    dist, bases = torus(points, parallel)
    qs, streams = ([dist.Field(name=f"{n}{k}", bases=bases) for k in (1, 2)] for n in ("q", "psi"))
    gauge, (x, y), across = dist.Field(), dist.local_grids(*bases), dist.coords[0]
    ivp = d3.IVP([*qs, *streams, gauge])
    for q, psi, other, shear in zip(qs, streams, streams[::-1], (0.2, -0.2)):
        waves = d3.Differentiate(shear * q + (1 + 16 * shear) * psi, across)
        ivp.add_equation((d3.dt(q) + waves - 0.005 * d3.lap(q), -bracket(psi, q)))
        ivp.add_equation((d3.lap(psi) + 8 * (other - psi) + gauge, q))
    ivp.add_equation((d3.integ(sum(streams)), 0))
    qs[0]["g"] = 2 * np.sin(2 * x) * np.cos(y) + np.cos(3 * x + 2 * y + 1)
    qs[1]["g"] = np.sin(x - 2 * y) - 1.5 * np.cos(2 * x + y)
    return ivp


# The function, the prior's grid, the target, tau, the window and the steps.
PROBLEMS = {
    "ball": (ball, (12, 6, 10), (32, 16, 24), 0.04, 20, 60),
    "complex": (ginzburg_landau, (24, 24), (96, 96), 0.05, 40, 200),
    "mhd": (orszag_tang, (32, 32), (128, 128), 0.01, 80, 240),
    "layers": (two_layers, (24, 24), (96, 96), 0.025, 60, 240),
}


def make_model(name):
    build, points, target, tau, *_ = PROBLEMS[name]
    return hf.Hybrid(DedalusPrior(build, points, target=target), tau)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in PROBLEMS:
        sys.exit(__doc__)
    name, *seconds = sys.argv[1:]
    model, (window, steps) = make_model(name), PROBLEMS[name][-2:]
    model.fit(window, steps, budget=float(seconds[0]) if seconds else 90)
    hybrid, prior = (model.rollout(steps, every=4, corrected=c) for c in (True, False))
    reference = hf.reference(model, steps, every=4)
    hf.summarise(hybrid, prior, reference, window=window, folder=f"runs/{name}")
