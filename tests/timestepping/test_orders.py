"""A manufactured solution that is random in time converges at each solver's order."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import TWO_PI, orders, size
from hybridflow.backends.registry import make_prior

RING, BOX = hf.Axis((0, TWO_PI), 12), hf.Axis((0, 1), 12, False)
CHEBYSHEV = hf.Axis((0, 1), 12, False, "chebyshev")
WAVES, MOVING = "a*sin(x) + b*cos(x)", "a*x^2 + b*(1 - x)"
CURVATURES = {WAVES: "-f", MOVING: "2*a"}


def manufactured(seed, axis, shape, **options):
    """Time stands in the source, in a coefficient and, unless `shape` is 0 there, in the walls."""
    random = np.random.default_rng(seed)

    def signal():
        (a, b, c), (v, w) = random.uniform(0.3, 0.6, 3), random.uniform(1.5, 3, 2)
        return f"({a}*sin({v}*t + {9 * b}) + {b}*cos({w}*t^2/2) + {c}*exp(-t))"

    def left(u, curvature):
        return f"dt({u}) - 0.02*({curvature}) + rate*{u} + 0.3*{u}^3"

    walls = [] if axis.periodic else ["u(x=0) = f(x=0)", "u(x=1) = f(x=1)"]
    named = {"a": signal(), "b": signal(), "rate": signal(), "f": shape}
    equations = [f"{left('u', 'lap(u)')} = {left('f', CURVATURES[shape])}", *walls]
    exact = {"u": "f"}
    return hf.Problem(
        equations,
        {"x": axis},
        {"u": "scalar"},
        {},
        exact,
        substitutions=named,
        exact=exact,
        **options,
    )


def end(problem, backend, substeps, **options):
    prior = make_prior(problem, {"backend": backend, "substeps": substeps, **options})
    return prior.step(problem.initial_state(), 1.0)


@pytest.mark.parametrize(
    ("axis", "shape", "backend", "order"),
    [
        (RING, WAVES, "spectral", 4),
        (RING, WAVES, "dedalus", 3),
        (CHEBYSHEV, MOVING, "spectral", 4),
        (CHEBYSHEV, MOVING, "dedalus", 3),
    ],
    ids=["series", "dedalus", "polynomial", "tau-terms"],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**16))
def test_the_error_falls_with_the_step(axis, shape, backend, order, seed):
    problem = manufactured(seed, axis, shape)
    errors = [size(end(problem, backend, n) - problem.exact_state(1)) for n in (64, 128, 256)]
    assert orders(errors) == pytest.approx(order, abs=0.5)


@pytest.mark.parametrize(
    ("axis", "shape", "order"), [(RING, WAVES, 4), (BOX, MOVING, 3)], ids=["differences", "flux"]
)
@settings(max_examples=2)
@given(seed=st.integers(0, 2**16))
def test_differences_have_their_orders_in_time_and_in_space(axis, shape, order, seed):
    problem = manufactured(seed, axis, shape)
    ends = [end(problem, "finite-difference", n) for n in (32, 64, 128, 256)]
    assert orders([size(x) for x in torch.stack(ends).diff(dim=0)]) == pytest.approx(order, abs=0.5)
    finer = [manufactured(seed, hf.Axis(axis.bounds, n, axis.periodic), shape) for n in (32, 64)]
    errors = [size(end(p, "finite-difference", 200) - p.exact_state(1)) for p in finer]
    assert orders(errors) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("axis", "shape"), [(RING, WAVES), (CHEBYSHEV, MOVING)], ids=["series", "polynomial"]
)
def test_the_residual_of_the_exact_solution_is_of_high_order(axis, shape):
    problem = manufactured(0, axis, shape)
    residuals = [
        problem.space.residual(tau)(problem.exact_state(0.4), problem.exact_state(0.4 + tau), 0.4)
        for tau in (0.02, 0.01, 0.005)
    ]
    assert orders(list(map(size, residuals))).min() > 4
