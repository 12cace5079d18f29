"""A problem with absorbing layers or a finer grid, when its parameters or its text change."""

import pytest

import hybridflow as hf
from hybridflow import backends
from hybridflow.problem.surrounded import surrounded
from hybridflow.problem.switches import Switches

AXIS = hf.Axis((-1, 1), 12, periodic=False)


def pulse():
    ends = [f"open({axis}={end})" for axis in "xy" for end in (-1, 1)]
    return hf.Problem(
        ["dt(h) + div(u) = where(x < a, -h, 0)", "dt(u) + grad(h) = 0", *ends],
        {"x": AXIS, "y": AXIS},
        {"h": "scalar", "u": "vector"},
        {"A": 1.0, "a": 0.1},
        {"h": "A*exp(-8*(x^2 + y^2))", "u": [0, 0]},
    )


@pytest.mark.parametrize("factor", [1, 3])
def test_the_initial_state_of_a_loaded_model_follows_its_parameters(factor, tmp_path):
    problem = surrounded(pulse().refined(factor) if factor > 1 else pulse())
    hf.Hybrid(backends.FiniteDifferencePrior(problem), 0.01).save(tmp_path / "model")
    loaded = hf.Hybrid.load(tmp_path / "model").prior.problem
    assert loaded.margins == problem.margins
    doubled = loaded.with_parameters({"A": 2.0}).initial_state().numpy()
    assert doubled == pytest.approx(2 * problem.initial_state().numpy(), abs=1e-6)


def test_a_smoothed_switch_keeps_the_layers():
    problem = surrounded(pulse())
    switches = Switches(problem, ["a"], None)
    smooth, _ = switches.smoothed(dict.fromkeys(switches.tests, 0.1))
    for rewritten in (smooth, switches.probing()):
        assert rewritten.with_parameters({}).points == problem.points != (12, 12)
    assert "erf" in str(smooth.with_parameters({}).pde.nested)
