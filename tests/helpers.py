import math
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import hybridflow as hf
from hybridflow import cases

ROOT = Path(__file__).parent.parent
TWO_PI = 2 * math.pi
_PATH = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": _PATH}

# The built-in cases with wider features on smaller grids, as edits of their files.
_SMALL = {
    "taylor_green": {"128": "32", "[32, 32]": "[12, 12]", "steps = 200": "steps = 60"},
    "heat": {"128": "32", "[16, 16]": "[8, 8]", "steps = 200": "steps = 60"},
    "double_shear_layer": {
        "128": "48",
        "[64, 64]": "[24, 24]",
        "rho = 30": "rho = 14",
        "0.0002": "0.002",
        "tau = 0.004": "tau = 0.01",
        "window = 150": "window = 20",
        "steps = 500": "steps = 60",
    },
    "gaussian_mound": {
        "256": "48",
        "[64, 64]": "[16, 16]",
        "0.005": "0.06",
        "tau = 0.004": "tau = 0.016",
        "window = 20": "window = 8",
        "steps = 200": "steps = 48",
    },
    "two_droplets": {
        "256": "64",
        "[64, 64]": "[20, 20]",
        "eps = 0.01": "eps = 0.03",
        "2e-05": "1e-04",
        "window = 20": "window = 8",
        "steps = 260": "steps = 36",
    },
}


def small_case_text(name):
    text = (ROOT / "cases" / f"{name}.toml").read_text()
    for old, new in _SMALL[name].items():
        assert old in text
        text = text.replace(old, new)
    return text


def small_case(name):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"{name}.toml"
        path.write_text(small_case_text(name))
        return cases.load(path)


def line(equations, initial="sin(x)", points=32, walls=False, **more):
    """A problem for u on [0, 2 pi], or between walls on [0, 1]."""
    axis = hf.Axis((0, 1), points, False) if walls else hf.Axis((0, TWO_PI), points)
    more.setdefault("fields", {"u": "scalar"})
    initial = initial if isinstance(initial, dict) else {"u": initial}
    return hf.Problem(equations, {"x": axis}, initial=initial, **more)


def size(x):
    return float((x**2).mean() ** 0.5)


def orders(errors):
    """The orders of convergence between errors at successive halvings."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def errors_after_window(model, window, steps, substeps=None, **options):
    """The prior's and the hybrid's RMSE at each step after the window."""
    truth = hf.reference(model, steps, substeps=substeps, progress=False, **options)
    runs = (model.rollout(steps, corrected=c, progress=False, **options) for c in (False, True))
    return [run.rmse(truth)[window + 1 :] for run in runs]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def python(*arguments, cwd, timeout=240, env=ENVIRONMENT):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, timeout=timeout, capture_output=True, text=True
    )


def own_line(equation, start=np.sin, basis="RealFourier"):
    """A user's Dedalus function for c on [0, 2 pi]. `equation(c, field)` gives its two sides."""
    from hybridflow.backends.dedalus import d3

    def build(points):
        x = d3.Coordinate("x")
        dist = d3.Distributor(x, dtype=np.float64)
        ring = getattr(d3, basis)(x, points[0], bounds=(0, TWO_PI), dealias=1.5)

        def field(values, name="f"):
            made = dist.Field(name=name, bases=ring)
            made["g"] = values(dist.local_grid(ring))
            return made

        c = field(start, "c")
        ivp = d3.IVP([c])
        ivp.add_equation(equation(c, field))
        return ivp

    return build


def problem_file(name):
    return ROOT / "tests" / "problems" / f"{name}.toml"


SMALL_CASE_FILE = """
equations = ["dt(u) - 0.05*lap(u) = -u*dx(u)"]
domain.x = { bounds = [0, "2*pi"], points = 96 }
fields.u = "scalar"
initial.u = "0.5*sin(x) + 0.3*cos(2*x)"
time = { tau = 0.01, window = 10, steps = 80 }
prior = { backend = "finite-difference", points = [24] }
training = { iterations = 40, defect = false, width = 8 }
"""
