"""Fewer transforms, block matrices and Parseval's sums must give what the plain forms give."""

import functools

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import size
from hybridflow.backends import SpectralPrior
from hybridflow.backends.spectral import terms
from hybridflow.backends.spectral.advection import in_fewest_transforms
from hybridflow.backends.spectral.legendre import operators
from hybridflow.problem.equations.algebra import jets
from hybridflow.timestepping.control import Controller
from hybridflow.timestepping.integrators import etdrk4
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

pytestmark = pytest.mark.filterwarnings("ignore:The initial")
STEP = [Interval(0.0, 0.1)]
NO_SLIP = ["T(z=0) = 1", "T(z=1) = 0", "u(z=0) = 0", "u(z=1) = 0"]
FREE_SLIP = [f"{x}(z={z}) = 0" for x in ("T", "(u@ez)", "dz(u@ex)") for z in (0, 1)]
# The spacing between the walls, the conditions there, and further terms for T.
FLOWS = {
    "periodic": (None, [], ""),
    "sines": ("uniform", FREE_SLIP, ""),
    "mirrored": ("chebyshev", NO_SLIP, ""),
    "lopsided": ("chebyshev", ["dz(T)(z=0) = -1", *NO_SLIP[1:3], "u(z=1) = sin(3*t)*ex"], ""),
    "complex": ("chebyshev", NO_SLIP, "- dx(T) - 4*u@ez"),
}


def convection(name):
    spacing, walls, more = FLOWS[name]
    z = hf.Axis((0, 1), 20, False, spacing) if spacing else hf.Axis((0, 2), 15)
    has_lift = spacing == "chebyshev"
    return hf.Problem(
        [
            f"dt(T) - 0.02*lap(T) = -u@grad(T) {more}",
            "dt(u) - 0.01*lap(u) + grad(p) - T*ez = -u@grad(u)",
            "div(u) = 0",
            *walls,
        ],
        {"x": hf.Axis((0, 2), 12), "z": z},
        {"T": "scalar", "u": "vector", "p": "scalar"},
        initial={
            "T": ("1 - z + " if has_lift else "") + "sin(pi*z)^3*(0.5 + sin(pi*x + 1))",
            "u": ["3*sin(pi*x)*sin(pi*z)^2*cos(pi*z)", "-cos(pi*x)*sin(pi*z)^3"],
        },
    )


shared = functools.cache(convection)


def as_written(problem, state):
    """The state after 20 steps of the system that has the equations as the user wrote them."""
    system = problem.space.system(problem.points, STEP)
    start = system.constrained(system.encode(state, 0.0))
    return system.decode(Controller(0.005)(etdrk4, system, STEP, start), 0.1)


@pytest.mark.parametrize("name", FLOWS)
def test_adaptive_steps_solve_the_equations_as_written(name):
    problem = shared(name)
    state, prior = problem.initial_state(), SpectralPrior(problem, substeps=20, tolerance=1.0)
    exact = as_written(problem, state)
    assert size(prior.advance(state, 0.0, 0.1) - exact) < 1e-7
    assert size(prior.advance(state.float(), 0.0, 0.1) - exact) < 1e-5


@pytest.mark.parametrize("name", ["sines", "mirrored", "lopsided", "complex"])
def test_the_paths_for_large_grids_agree_with_those_for_small_ones(name, monkeypatch):
    def stepped(problem, has_gradient):
        state = problem.initial_state()
        batch = torch.cat([state, state.roll(3, 2)]).requires_grad_(has_gradient)
        result = SpectralPrior(problem, substeps=2).advance(batch, 0.0, 0.02)
        return torch.autograd.grad(result.square().sum(), batch)[0] if has_gradient else result

    small = [stepped(shared(name), has_gradient) for has_gradient in (False, True)]
    monkeypatch.setattr(terms, "_MOST_TOGETHER", 0)
    monkeypatch.setattr(operators, "_MOST_JOINED", 0)
    problem = convection(name)
    for has_gradient, expected in enumerate(small):
        assert size(stepped(problem, bool(has_gradient)) - expected) < 1e-11


@pytest.mark.parametrize("name", ["periodic", "sines", "mirrored"])
def test_moments_from_coefficients_are_those_of_the_values_on_the_grid(name):
    problem = shared(name)
    system = problem.space.system(problem.points, STEP)
    noise = np.random.default_rng(0).normal(0.5, 1, (2, 3, *problem.points))
    change = system.encode_change(torch.from_numpy(noise))
    assert np.allclose(system.moments(change), System.moments(system, change), 1e-12, 1e-14)


def test_a_flow_in_three_dimensions_takes_eight_transforms():
    equations = ["dt(u) + u@grad(u) + grad(p) = 0.01*lap(u)", "div(u) = 0"]
    axes = {name: hf.Axis((0, "2*pi"), 8) for name in "xyz"}
    initial = {"u": ["sin(z) + cos(2*y)", "sin(x + z)", "cos(x - y)"]}
    problem = hf.Problem(equations, axes, {"u": "vector", "p": "scalar"}, initial=initial)
    pde, state = problem.space.pde, problem.initial_state()
    products = {terms.factored(t.expr)[1] for t in in_fewest_transforms(pde, pde.terms, [0.0] * 3)}
    assert len(products) == 5 and len({symbol for x in products for symbol in jets(x)}) == 3
    stepped = SpectralPrior(problem, substeps=20).advance(state, 0.0, 0.1)
    assert size(stepped - as_written(problem, state)) < 1e-13


def test_a_weak_wind_is_not_lost_beside_a_strong_fourth_derivative():
    walls = [f"{x}(z={z}) = 0" for x in ("u", "dz(u)") for z in (0, 1)]

    def drift(points):
        axes = {"z": hf.Axis((0, 1), points, False, "chebyshev")}
        equations = ["dt(u) + lap(lap(u)) + 1e-3*dz(u) = 0", *walls]
        problem = hf.Problem(equations, axes, {"u": "scalar"}, initial={"u": "sin(pi*z)^2"})
        state = SpectralPrior(problem).advance(problem.initial_state(), 0.0, 2e-3)
        return problem.space.resample(state - state.flip(-1), (16,), increment=True)

    assert size(drift(48) - drift(24)) < 0.05 * size(drift(24))
