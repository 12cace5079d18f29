"""A pair of vortices crosses a disk with a no-slip wall, written once in plain Dedalus.

    dt(u) + u . grad(u) = -grad(p) + nu lap(u),    div(u) = 0,    u = 0 at r = 1

It passes over the centre, where the polar coordinates are singular. About 3 minutes:

    [mpiexec -n 2] python examples/disk.py [seconds of training]
"""

import sys

import numpy as np

import hybridflow as hf
from hybridflow.backends import DedalusPrior
from hybridflow.backends.dedalus import d3

TAU, WINDOW, STEPS = 0.01, 50, 250


def build(points, **parallel):
    polar = d3.PolarCoordinates("phi", "r")
    dist = d3.Distributor(polar, dtype=np.float64, **parallel)
    disk = d3.DiskBasis(polar, points, radius=1, dealias=1.5, dtype=np.float64)
    u, p = dist.VectorField(polar, name="u", bases=disk), dist.Field(name="p", bases=disk)
    tau, gauge, nu = dist.VectorField(polar, bases=disk.edge), dist.Field(), 2e-3

    ivp = d3.IVP([u, p, tau, gauge])
    left = d3.dt(u) + d3.grad(p) - nu * d3.lap(u) + d3.Lift(tau, disk, -1)
    ivp.add_equation((left, -u @ d3.grad(u)))
    ivp.add_equation((d3.div(u) + gauge, 0))
    ivp.add_equation((u(r=1), 0))
    ivp.add_equation((d3.integ(p), 0))

    phi, r = dist.local_grids(disk)
    x, y, stream = r * np.cos(phi), r * np.sin(phi), dist.Field(bases=disk)
    stream["g"] = (y - 0.1) * np.exp(-((x + 0.2) ** 2 + (y - 0.1) ** 2) / 0.08) * (1 - r**2) ** 2
    start = (-d3.skew(d3.grad(stream))).evaluate()
    start.change_scales(1)
    u["g"] = 1.2 * start["g"]
    return ivp, {"vorticity": -d3.div(d3.skew(u)), "p": p, "energy": d3.integ(u @ u) / 2}


def make_model():
    return hf.Hybrid(DedalusPrior(build, points=(24, 16), target=(96, 48)), TAU)


if __name__ == "__main__":
    model = make_model()
    model.fit(WINDOW, STEPS, budget=float(sys.argv[1]) if sys.argv[1:] else 90)
    hybrid, prior = (model.rollout(STEPS, every=5, corrected=c) for c in (True, False))
    reference = hf.reference(model, STEPS, every=5)
    hf.summarise(hybrid, prior, reference, window=WINDOW, folder="runs/disk")
