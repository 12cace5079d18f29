"""Rayleigh-Benard convection between no-slip walls, written once in plain Dedalus.

    dt(u) + u . grad(u) = -grad(p) + nu lap(u) + T ez,    div(u) = 0
    dt(T) + u . grad(T) = nu lap(T),    T = 1 below and 0 above

in free-fall units, at a Rayleigh number of 1e5 and a Prandtl number of 1. About 5 minutes:

    [mpiexec -n 2] python examples/rayleigh_benard.py [seconds of training]
"""

import sys

import numpy as np

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

TAU, WINDOW, STEPS = 0.02, 100, 500


def build(points, rayleigh=1e5, width=2, **parallel):
    coords = d3.CartesianCoordinates("x", "z")
    dist = d3.Distributor(coords, dtype=np.float64, **parallel)
    across = d3.RealFourier(coords["x"], points[0], bounds=(0, width), dealias=1.5)
    upward = d3.ChebyshevT(coords["z"], points[1], bounds=(0, 1), dealias=1.5)
    T, p = (dist.Field(name=name, bases=(across, upward)) for name in "Tp")
    u = dist.VectorField(coords, name="u", bases=(across, upward))
    taus_T = [dist.Field(bases=across) for _ in range(2)]
    taus_u = [dist.VectorField(coords, bases=across) for _ in range(2)]
    gauge = dist.Field()
    ez, nu = coords.unit_vector_fields(dist)[1], rayleigh**-0.5

    def lift(tau):
        return d3.Lift(tau, upward.derivative_basis(1), -1)

    def gradient(field, taus):
        return d3.grad(field) + ez * lift(taus[0])

    def evolution(field, taus):
        return d3.dt(field) - nu * d3.div(gradient(field, taus)) + lift(taus[1])

    ivp = d3.IVP([T, u, p, gauge, *taus_T, *taus_u])
    ivp.add_equation((evolution(T, taus_T), -u @ d3.grad(T)))
    ivp.add_equation((evolution(u, taus_u) + d3.grad(p) - T * ez, -u @ d3.grad(u)))
    ivp.add_equation((d3.trace(gradient(u, taus_u)) + gauge, 0))
    ivp.add_equation((d3.integ(p), 0))
    for wall in (0, 1):
        ivp.add_equation((T(z=wall), 1 - wall))
        ivp.add_equation((u(z=wall), 0))

    x, z = dist.local_grids(across, upward)
    bumps = np.cos(2 * np.pi * x / width) + 0.5 * np.sin(2 * np.pi * x + 1)
    T["g"] = 1 - z + 0.2 * np.sin(np.pi * z) ** 3 * bumps
    return ivp


def make_model():
    return hf.Hybrid(DedalusPrior(build, points=(32, 16), target=(96, 48)), TAU)


if __name__ == "__main__":
    model = make_model()
    model.fit(WINDOW, STEPS, budget=float(sys.argv[1]) if sys.argv[1:] else 180)
    hybrid, prior = model.rollout(STEPS), model.rollout(STEPS, corrected=False)
    reference = hf.reference(model, STEPS)
    hf.summarise(hybrid, prior, reference, window=WINDOW, folder="runs/rayleigh_benard")
