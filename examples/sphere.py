"""Shallow water on the rotating unit sphere, written once in plain Dedalus.

    dt(u) + u . grad(u) + f k x u + grad(h) = nu lap(u),    dt(h) + div((H + h) u) = 0

A mound at mid-latitude adjusts, and sends gravity waves over the poles. About 5 minutes:

    [mpiexec -n 2] python examples/sphere.py [seconds of training]
"""

import sys

import numpy as np

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

TAU, WINDOW, STEPS = 0.02, 40, 200


def build(points, sharpness=40, nu=2e-3, **parallel):
    coords = d3.S2Coordinates("phi", "theta")
    dist = d3.Distributor(coords, dtype=np.float64, **parallel)
    sphere = d3.SphereBasis(coords, points, radius=1, dealias=1.5, dtype=np.float64)
    h = dist.Field(name="h", bases=sphere)
    u = dist.VectorField(coords, name="u", bases=sphere)
    depth, rotation = 1.0, 2.0

    coriolis = 2 * rotation * d3.MulCosine(d3.skew(u))
    ivp = d3.IVP([h, u])
    ivp.add_equation((d3.dt(h) + depth * d3.div(u), -d3.div(h * u)))
    ivp.add_equation((d3.dt(u) + coriolis + d3.grad(h) - nu * d3.lap(u), -u @ d3.grad(u)))

    phi, theta = dist.local_grids(sphere)
    # The cosine of the angle from the mound's centre, at longitude pi and colatitude 1.
    nearness = np.cos(theta) * np.cos(1) - np.sin(theta) * np.sin(1) * np.cos(phi)
    h["g"] = 0.3 * np.exp(sharpness * (nearness - 1))
    return ivp


def make_model():
    return hf.Hybrid(DedalusPrior(build, points=(32, 16), target=(96, 48)), TAU)


if __name__ == "__main__":
    model = make_model()
    model.fit(WINDOW, STEPS, budget=float(sys.argv[1]) if sys.argv[1:] else 180)
    hybrid, prior = model.rollout(STEPS), model.rollout(STEPS, corrected=False)
    reference = hf.reference(model, STEPS)
    hf.summarise(hybrid, prior, reference, window=WINDOW, folder="runs/sphere")
