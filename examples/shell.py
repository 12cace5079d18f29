"""Convection in a spherical shell with a warm inner wall, written once in plain Dedalus.

    dt(u) + u . grad(u) = -grad(p) + nu lap(u) + T r,    div(u) = 0
    dt(T) + u . grad(T) = nu lap(T),    T = 1 at r = 0.5 and 0 at r = 1,    u = 0 at both

Four warm spots rise as plumes. The figures show the equator. About 6 minutes:

    [mpiexec -n 2] python examples/shell.py [seconds of training]
"""

import sys

import numpy as np

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

TAU, WINDOW, STEPS = 0.1, 20, 60


def build(points, **parallel):
    space = d3.SphericalCoordinates("phi", "theta", "r")
    dist = d3.Distributor(space, dtype=np.float64, **parallel)
    shell = d3.ShellBasis(space, points, radii=(0.5, 1), dealias=1.5, dtype=np.float64)
    T, p = (dist.Field(name=name, bases=shell) for name in "Tp")
    u = dist.VectorField(space, name="u", bases=shell)
    taus_T = [dist.Field(bases=shell.outer_surface) for _ in range(2)]
    taus_u = [dist.VectorField(space, bases=shell.outer_surface) for _ in range(2)]
    gauge, nu, (phi, theta, r) = dist.Field(), 3e-3, dist.local_grids(shell)
    position = dist.VectorField(space, bases=shell.radial_basis)
    position["g"][2] = r

    def lift(tau):
        return d3.Lift(tau, shell.derivative_basis(1), -1)

    def gradient(field, taus):
        return d3.grad(field) + position * lift(taus[0])

    def evolution(field, taus):
        return d3.dt(field) - nu * d3.div(gradient(field, taus)) + lift(taus[1])

    ivp = d3.IVP([T, u, p, gauge, *taus_T, *taus_u])
    ivp.add_equation((evolution(T, taus_T), -u @ d3.grad(T)))
    ivp.add_equation((evolution(u, taus_u) + d3.grad(p) - position * T, -u @ d3.grad(u)))
    ivp.add_equation((d3.trace(gradient(u, taus_u)) + gauge, 0))
    ivp.add_equation((d3.integ(p), 0))
    for radius, warmth in ((0.5, 1), (1, 0)):
        ivp.add_equation((T(r=radius), warmth))
        ivp.add_equation((u(r=radius), 0))

    spots = np.sin(theta) ** 4 * np.cos(4 * phi) + 0.4 * np.sin(2 * theta) * np.sin(phi)
    T["g"] = 1 / r - 1 + 0.1 * np.sin(2 * np.pi * r) ** 2 * spots
    return ivp, {"energy": d3.integ(u @ u) / 2}


def make_model():
    return hf.Hybrid(DedalusPrior(build, points=(16, 8, 10), target=(48, 24, 20)), TAU)


if __name__ == "__main__":
    model = make_model()
    model.fit(WINDOW, STEPS, budget=float(sys.argv[1]) if sys.argv[1:] else 180)
    hybrid, prior = (model.rollout(STEPS, every=2, corrected=c) for c in (True, False))
    reference = hf.reference(model, STEPS, every=2)
    hf.summarise(hybrid, prior, reference, window=WINDOW, folder="runs/shell")
