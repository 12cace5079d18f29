"""The models in `stored/`. Commit 8f38ced made them with this file. Never make them again."""

import sys
import warnings
from pathlib import Path

import numpy as np

import hybridflow as hf
from hybridflow import backends

STEPS, EVERY = 12, 4
RING = hf.Axis((0, "2*pi"), 24)


def between_walls(equations, initial, **more):
    domain = {"x": hf.Axis((0, 1), 48, periodic=False)}
    return hf.Problem(equations, domain, {"u": "scalar"}, initial={"u": initial}, **more)


def burgers():
    equations = ["dt(u) - 0.02*lap(u) = -u*dx(u)", "u(x=0) = 0", "u(x=1) = 0"]
    return between_walls(equations, "sin(pi*x)")


def drift():
    """Its mirror image in a wall does not solve the equation."""
    equations = ["dt(u) + dx(u) = 0.05*lap(u)", "u(x=0) = 0", "u(x=1) = 0"]
    return between_walls(equations, "sin(pi*x)^4")


def layers():
    """The release dropped the derivative of k, so it lost heat."""
    equations = ["dt(u) = div(k*grad(u))", "dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]
    return between_walls(equations, "1 + cos(pi*x)", substitutions={"k": "0.2 - 0.1*sign(x - 0.5)"})


def vortices():
    return hf.Problem(
        ["dt(u) + grad(p) - 0.02*lap(u) = -u@grad(u)", "div(u) = 0"],
        {"x": RING, "y": RING},
        {"u": "vector", "p": "scalar"},
        initial={"u": "curl(sin(x)*sin(y) + 0.3*cos(2*x + y))"},
    )


def layer(points):
    from hybridflow.backends.dedalus import d3

    x = d3.Coordinate("x")
    dist = d3.Distributor(x, dtype=np.float64)
    basis = d3.ChebyshevT(x, points[0], bounds=(-1, 1), dealias=1.5)
    u, taus = dist.Field(name="u", bases=basis), [dist.Field(), dist.Field()]
    lifts = [d3.Lift(tau, basis.derivative_basis(2), -n) for n, tau in enumerate(taus, 1)]
    slope = d3.Differentiate(u, x)
    ivp = d3.IVP([u, *taus])
    ivp.add_equation((d3.dt(u) - 0.05 * d3.Differentiate(slope, x) + sum(lifts), -u * slope))
    ivp.add_equation((u(x=-1), 1))
    ivp.add_equation((u(x=1), -1))
    u["g"] = -np.tanh(4 * dist.local_grid(basis)) / np.tanh(4)
    return ivp


# Each model's prior, and its training settings.
MODELS = {
    "walls": (lambda: backends.FiniteDifferencePrior(burgers(), 12), {}),
    "drift": (lambda: backends.FiniteDifferencePrior(drift(), 12), {}),
    "layers": (lambda: backends.FiniteDifferencePrior(layers(), 12), {}),
    "constraint": (lambda: backends.SpectralPrior(vortices(), 8), {}),
    "dedalus": (lambda: backends.DedalusPrior(vortices(), 8), {}),
    "own-dedalus": (lambda: backends.DedalusPrior(layer, (12,), target=(32,)), {}),
    "paper": (lambda: backends.FiniteDifferencePrior(burgers(), 12), {"recipe": "paper"}),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, (prior, settings) in MODELS.items():
        model, stem = hf.Hybrid(prior(), 0.01), Path(sys.argv[1], f"{name}-1")
        report = model.fit(6, STEPS, iterations=120, width=8, blocks=1, progress=False, **settings)
        model.save(f"{stem}.safetensors")
        model.rollout(STEPS, every=EVERY, estimate=True, out=f"{stem}.h5", progress=False)
        print(name, report["selected"])
