"""Shallow water: a mound collapses into a ring wave.

    dt(h) + div((1 + h) u) = 0,    dt(u) + u . grad(u) + g grad(h) = 0

A coarse prior is corrected to 256 x 256. Training sees steps 0 to 20 and no reference solution,
and the model then runs to step 200. This takes under 3 minutes on two cores:

    python examples/shallow_water.py [--backend finite-difference]
    mpiexec -n 2 python examples/shallow_water.py --backend dedalus
"""

import argparse

import hybridflow as hf
from hybridflow import backends

PRIORS = {
    "spectral": lambda problem, n: backends.SpectralPrior(problem, points=n // 8),
    "finite-difference": lambda problem, n: backends.FiniteDifferencePrior(problem, points=n // 4),
    "dedalus": lambda problem, n: backends.DedalusPrior(problem, points=n // 8),
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--backend", choices=PRIORS, default="spectral", type=str.lower)
parser.add_argument("--points", type=int, default=256, help="of the target grid, along each axis")
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--budget", type=float, default=60, help="seconds of training")
parser.add_argument("--out", default="runs/shallow_water", help="the folder for the figures")
options = parser.parse_args()

problem = hf.Problem(
    equations=["dt(h) + div(u) = -div(h*u)", "dt(u) + g*grad(h) = -u@grad(u)"],
    domain={"x": hf.Axis((0, 2), options.points), "y": hf.Axis((0, 2), options.points)},
    fields={"h": "scalar", "u": "vector"},
    parameters={"g": 1.0},
    initial={"h": "0.1*exp(-((x - 1)**2 + (y - 1)**2)/0.005)", "u": [0, 0]},
)
steps, window = options.steps, max(1, options.steps // 10)
model = hf.Hybrid(PRIORS[options.backend](problem, options.points), tau=0.004)
model.fit(window=window, horizon=steps, budget=options.budget)
hybrid = model.rollout(steps)
prior = model.rollout(steps, corrected=False)

# Only now is a reference computed, to measure both errors. One substep has converged here.
reference = hf.reference(model, steps, substeps=1)
hf.summarise(hybrid, prior, reference, window=window, folder=options.out)
