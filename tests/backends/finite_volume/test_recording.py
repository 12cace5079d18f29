"""Functions that are recorded and compiled give what torch gives, at other states and times."""

import copy

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow.backends.finite_volume import transfer
from hybridflow.backends.finite_volume.kernels import compiled
from hybridflow.backends.finite_volume.kernels.recording import Recorded, in_python
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.timestepping.intervals import Interval

PAIR = {"fields": {"u": "scalar", "v": "scalar"}}
ENDS = ["u(x=0) = 2", "dx(u)(x=1) = 0"]


def random(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def rates_of(problem):
    return problem.space.system(problem.points, [Interval(0, 1)], for_solver=True).rates


def assert_agree(rates, start, times=(0.0, 0.3, 0.7), tolerance=1e-12):
    for seed, t in enumerate(times):
        state = (start + 0.1 * random(2, *start.shape[1:], seed=seed)).to(start.dtype)
        expected = rates(state, t)
        assert size(rates.compiled(state, t) - expected) < tolerance * size(expected)


@pytest.mark.parametrize(
    ("equations", "more"),
    [
        (["dt(u) + dx((x - t)*u) = sin(t*x) + 0.01*lap(u)", "u(x=0) = t", "u(x=1) = 1"], {}),
        (["dt(u) = lap(u)", "(dx(u) - (1 + t)*u)(x=0) = 0", "(dx(u) + u^4)(x=1) = cos(t)"], {}),
        (
            ["dt(u) = dx(k(u)*dx(u)) - where(u > 2.5, exp(-u), u^0.3)", *ENDS],
            {"parameters": {"k": hf.Table([[0, 1], [2, 3], [9, 4]])}},
        ),
        (["dt(u) + sqrt(1 + dx(u)^2) = ave(u)"], {}),
        (["dt(u) = dx(dx(u) + u*dx(v))", "lap(v) = u*t", *ENDS, "v(x=0) = 0", "v(x=1) = t"], PAIR),
        (
            ["dt(u) + dx(v) = 0", "dt(v) + dx(v^2/u) + u*dx(u + sin(2*pi*x)) = 0"],
            PAIR | {"initial": {"u": 2, "v": "sin(2*pi*x)"}},
        ),
    ],
    ids=["moving", "walls", "table", "kinks", "potential", "waves"],
)
def test_compiled_rates_are_those_of_torch(equations, more):
    axis = hf.Axis((0, 1), 21, periodic="x=" not in equations[-1])
    more = {"fields": {"u": "scalar"}, "initial": {"u": "2 + sin(3*x)"}} | more
    problem = hf.Problem(equations, {"x": axis}, discretisation="flux", scheme="lines", **more)
    assert_agree(rates_of(problem), problem.initial_state())


def test_three_dimensions_in_single_precision_and_in_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(compiled, "_LEAST_SHARE", 100)
    walls = ["u(x=0) = y", "dx(u)(x=1) = 0", "(dz(u) - u + dy(u))(z=0) = 0", "u(z=1) = 1"]
    domain = {
        "x": hf.Axis((0, 1), 6, False),
        "y": hf.Axis((0, 1), 5),
        "z": hf.Axis((0, 1), 19, False),
    }
    equations = ["dt(u) + dx(u^2) + dy(z*u) = 0.01*div(u*grad(u))", *walls]
    problem = hf.Problem(equations, domain, {"u": "scalar"}, initial={"u": "1 + x*z"})
    assert_agree(rates_of(problem), problem.initial_state().float(), tolerance=1e-5)


@pytest.mark.parametrize("capacity", ["1", "(a + x)"])
def test_compiled_rates_follow_symbolic_parameters(capacity):
    equations = [
        f"{capacity}*dt(u) + dx(a*(1 + x)*u) = 0.1*a*lap(u)",
        "(a*u - dx(u))(x=0) = a",
        "u(x=1) = 0",
    ]
    problem = line(equations, "1 - x", 16, True, parameters={"a": 1}).with_parameters({}, ["a"])
    rates, start = rates_of(problem), problem.initial_state()
    for value in (1.0, 3.0):
        with problem.inputs.having({"a": torch.tensor([value], dtype=torch.float64)}):
            assert_agree(rates, start)
    a = torch.ones(1, dtype=torch.float64, requires_grad=True)
    with problem.inputs.having({"a": a}):
        assert rates.compiled(start, 0.0).requires_grad


def test_a_function_is_recorded_once_and_its_python_runs_each_time():
    calls = []

    def function(state, t):
        calls.append(t)
        source = in_python(lambda t: torch.tensor(t).double(), t)
        return torch.diff(state**2, 2, 2).clamp(min=0).cumsum(2) / 3 + source

    recorded = Recorded(function)
    states = [random(1, 2, 30, seed=seed) for seed in range(3)]
    results = [recorded(state.numpy(), float(t)) for t, state in enumerate(states)]
    assert calls == [0]
    for t, (state, result) in enumerate(zip(states, results)):
        assert np.allclose(result, function(state, t), rtol=1e-13)
    assert np.array_equal(copy.deepcopy(recorded)(states[1].numpy(), 1.0), results[1])
    assert recorded(states[0].requires_grad_(), 0.0).requires_grad


@pytest.mark.parametrize("function", [lambda x, _: x * float(x.sum()), lambda x, _: (2 * x).abs_()])
def test_what_a_recording_would_miss_is_refused(function):
    with pytest.raises(TypeError, match="cannot apply"):
        Recorded(function)(random(1, 1, 4), 0.0)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(("old", "new"), [((50, 37), (71, 20)), ((40, 9, 11), (17, 20, 33))])
def test_a_compiled_remapping_is_that_of_torch(monkeypatch, limited, old, new):
    monkeypatch.setattr(transfer, "_LEAST_COMPILED", 0)
    axes = [hf.Axis((0, 1), n, periodic=k == 1) for k, n in enumerate(old)]
    state = random(2, 3, *old)
    result = transfer.remap(state, new, axes, SERIAL, limited)
    expected = transfer.remap(state.requires_grad_(), new, axes, SERIAL, limited)
    assert expected.requires_grad and size(result - expected.detach()) < 1e-15
