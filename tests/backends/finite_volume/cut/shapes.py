"""Small problems with solids, and ways to run them."""

import re

import numpy as np

import hybridflow as hf
from helpers import problem_file
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior

FLOW = ["dt(u) + grad(p) - nu*lap(u) = -u@grad(u)", "div(u) = 0"]
OF_FLOW = {"u": "vector", "p": "scalar"}
# They are off the centre of the box, so that no symmetry helps.
RADIUS = {"r": "sqrt((x - 0.013)^2 + (y + 0.021)^2)"}
DISC, RING = {"rim": "r > 1"}, {"rim": "r > 1", "core": "r < 0.4"}


def round_problem(equations, initial, points, solids=DISC, fields=None, **more):
    """The box is periodic, and so needs no conditions of its own."""
    domain = dict.fromkeys("xy", hf.Axis((-1.15, 1.15), points))
    more["substitutions"] = RADIUS | more.get("substitutions", {})
    fields = fields or {"u": "scalar"}
    return hf.Problem(equations, domain, fields, initial=initial, solids=solids, **more)


def radii(x, y):
    return np.hypot(x - 0.013, y + 0.021)


def mesh(problem):
    return np.meshgrid(*problem.coordinates().values(), indexing="ij")


def solved(problem, until, steps=1, **more):
    model = hf.Hybrid(FiniteDifferencePrior(problem), until / steps)
    return model.rollout(steps, progress=False, **more)


def rms(gaps):
    return np.sqrt(np.nanmean(gaps**2))


def order(errors):
    """From grids that double."""
    return np.log2(errors[0] / errors[-1]) / (len(errors) - 1)


def from_file(name, folder, points, scheme="implicit", **parameters):
    sizes, text = iter(points), problem_file(f"solids/{name}").read_text()
    text = re.sub(r"points = \d+", lambda _: f"points = {next(sizes)}", text)
    for key, value in parameters.items():
        text = re.sub(rf"(?m)^(parameters.*\b{key} = )[\d.e-]+", rf"\g<1>{value}", text)
    (path := folder / f"{name}.toml").write_text(f'{text}scheme = "{scheme}"\n')
    return path, cases.load(path)
