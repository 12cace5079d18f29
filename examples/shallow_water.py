"""Shallow water: a mound collapses, a round dam breaks over a bed, or a tsunami floods a coast.

    mound:      dt(h) + div((1 + h) u) = 0,    dt(u) + u . grad(u) + g grad(h) = 0
    dam-break:  dt(h) + div(q) = 0,    dt(q) + div(q q / h) + grad(g h^2 / 2) = -g h grad(b)

A coarse prior is corrected to a fine grid. Training sees the first steps and no reference solution,
and the model then runs several times as far. The mound takes 90 s on two cores, and the
dam break three minutes:

    python examples/shallow_water.py [--backend finite-difference]
    python examples/shallow_water.py --case dam-break
    mpiexec -n 2 python examples/shallow_water.py --backend dedalus

The coast is in coast.py. It needs no training, and takes under a minute:

    python examples/shallow_water.py --case coast [--bed depth.nc --wave level.csv]
"""

import argparse

import coast

import hybridflow as hf
from hybridflow import backends

PRIORS = {
    "spectral": lambda problem, n: backends.SpectralPrior(problem, points=n // 8),
    "finite-difference": lambda problem, n: backends.FiniteDifferencePrior(problem, points=n // 4),
    "dedalus": lambda problem, n: backends.DedalusPrior(problem, points=n // 8),
}


def mound(points):
    return hf.Problem(
        equations=["dt(h) + div(u) = -div(h*u)", "dt(u) + g*grad(h) = -u@grad(u)"],
        domain={"x": hf.Axis((0, 2), points), "y": hf.Axis((0, 2), points)},
        fields={"h": "scalar", "u": "vector"},
        parameters={"g": 1.0},
        initial={"h": "0.1*exp(-((x - 1)**2 + (y - 1)**2)/0.005)", "u": [0, 0]},
    )


def dam_break(points):
    """A column of water in a closed tank, with a shoal beside it."""
    wall_to_wall = hf.Axis((-2.5, 2.5), points, periodic=False)
    return hf.Problem(
        equations=[
            "dt(h) + div(q) = 0",
            "dt(q) + div(q*q/h) + grad(g*h^2/2) = -g*h*grad(b)",
            *(f"(e{axis}@q)({axis}={end}) = 0" for axis in "xy" for end in (-2.5, 2.5)),
        ],
        domain={"x": wall_to_wall, "y": wall_to_wall},
        fields={"h": "scalar", "q": "vector"},
        parameters={"g": 1.0},
        substitutions={"b": "0.4*exp(-((x - 1.2)^2 + (y - 0.6)^2)/0.5)"},
        initial={"h": "where(x^2 + y^2 < 0.25, 2, 1) - b", "q": [0, 0]},
        positive=["h"],
    )


# The problem, its backend, its points along each axis, tau, steps and seconds of training.
CASES = {
    "mound": (mound, "spectral", 256, 0.004, 200, 48),
    "dam-break": (dam_break, "finite-difference", 96, 0.01, 180, 120),
}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--case", choices=[*CASES, "coast"], default="mound", type=str.lower)
parser.add_argument("--backend", choices=PRIORS, type=str.lower)
parser.add_argument("--points", type=int, help="of the target grid, along each axis")
parser.add_argument("--steps", type=int)
parser.add_argument("--budget", type=float, help="seconds of training")
parser.add_argument("--out", default="runs/shallow_water", help="the folder for the figures")
shore = parser.add_argument_group("for the coast")
shore.add_argument("--bed", help="NetCDF of heights or depths, with the sea at the low end of x")
shore.add_argument("--wave", help="a table of the time and the level at that end")
shore.add_argument("--gauge", type=float, nargs=2, action="append", metavar=("X", "Y"))
shore.add_argument("--until", type=float, help="default: the end of the wave's table")
shore.add_argument("--manning", type=float, default=0.02, help="the bed's roughness")
options = parser.parse_args()

if options.case == "coast":
    coast.main(options)
    raise SystemExit
if options.bed or options.wave:
    parser.error("--bed and --wave are for --case coast.")

make, backend, points, tau, steps, budget = CASES[options.case]
points, steps = options.points or points, options.steps or steps
window = max(1, steps // 10)
model = hf.Hybrid(PRIORS[options.backend or backend](make(points), points), tau)
model.fit(window=window, horizon=steps, budget=options.budget or budget)
hybrid = model.rollout(steps)
prior = model.rollout(steps, corrected=False)

# Only now is a reference computed, to measure both errors: a plain solve on the target grid.
reference = hf.reference(model, steps, substeps=1)
hf.summarise(hybrid, prior, reference, window=window, folder=options.out)
