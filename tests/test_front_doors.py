"""What a user meets first: help, printing, pictures and the command's quick answers."""

import inspect

import numpy as np
import pytest

import hybridflow as hf
from helpers import line, python
from hybridflow import backends, cases

PUBLIC = [getattr(hf, name) for name in hf.__all__] + [cases.load, cases.names, cases.Case]
PUBLIC += [backends.SpectralPrior, backends.FiniteDifferencePrior, backends.DedalusPrior]


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
def test_every_public_name_has_help(thing):
    members = inspect.getmembers(thing, inspect.isfunction)
    assert thing.__doc__ and all(
        inspect.getdoc(f) for name, f in members if not name.startswith("_")
    )


def test_problems_models_and_runs_say_what_they_are(trained):
    assert "dt(h) + H*div(u) = -div(h*u)" in repr(trained.problem)
    assert "x: 0 to 2, 48 points, periodic" in repr(trained.problem)
    assert "16 x 16" in repr(trained) and "selected: network" in repr(trained)
    assert "3 writes, to step 2 (t = 0.032)" in repr(trained.rollout(2, progress=False))


def test_a_trajectory_plots_and_converts(trained):
    run = trained.rollout(5, every=2, estimate=True, initial=[trained.parts.states()] * 2)
    data = run.to_xarray()
    assert data["u"].dims == ("t", "member", "component", "x", "y")
    assert np.array_equal(data["h"].sel(t=run.times[-1]), run["h"][-1])
    assert data["step"].values.tolist() == [0, 2, 4, 5]
    assert np.array_equal(data["estimated_error"][-1], run.estimated_error[5])
    figure = run.plot(1)
    assert np.allclose(figure.axes[0].images[0].get_array(), run["h"][1, 0].T)
    assert figure._repr_png_().startswith(b"\x89PNG")
    run = hf.Hybrid(backends.SpectralPrior(line(["dt(u) = lap(u)"])), 0.1).rollout(2)
    assert np.allclose(run.plot().axes[0].lines[0].get_ydata(), run["u"][-1])


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_need_no_torch(flag, tmp_path):
    script = "import sys; sys.modules['torch'] = None; from hybridflow.cli import main; main()"
    done = python("-c", script, flag, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout


def test_a_periodic_problem_runs_without_the_slow_imports(tmp_path):
    script = """
import gc, sys
import hybridflow as hf
equations = ["dt(w) - lap(w) = dy(s)*dx(w) - dx(s)*dy(w)", "lap(s) = w"]
domain = dict.fromkeys("xy", hf.Axis((0, "2*pi"), 8))
problem = hf.Problem(equations, domain, dict.fromkeys("ws", "scalar"), initial={"w": "sin(x + y)"})
hf.Hybrid(hf.backends.SpectralPrior(problem), 0.1).rollout(2)
print(gc.isenabled(), *{"scipy.sparse", "matplotlib", "torch._dynamo"} & sys.modules.keys())
"""
    assert python("-c", script, cwd=tmp_path).stdout.split() == ["True"]
