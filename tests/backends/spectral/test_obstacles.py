"""A Fourier series says why it cannot take a problem, and refuses it for that same reason."""

import re

import pytest

import hybridflow as hf
from hybridflow.backends.spectral.fourier.mirror import mirrored, series_obstacle


def statement_of(*equations):
    domain = {"x": hf.Axis((0, 1), 12, False)}
    problem = hf.Problem(list(equations), domain, {"u": "scalar"}, initial={"u": "sin(pi*x)^2"})
    return problem.space.statement


def test_walls_that_are_mirrors_are_no_obstacle_and_are_analysed_once():
    statement = statement_of("dt(u) = lap(u)", "u(x=0) = 0", "dx(u)(x=1) = 0")
    assert series_obstacle(statement) is None
    assert mirrored(statement) is mirrored(statement)
    assert mirrored(statement).signs(0) == ((-1, 1),)


def test_a_robin_condition_is_an_obstacle():
    statement = statement_of("dt(u) = lap(u)", "u(x=0) = 0", "(u + dx(u))(x=1) = 0")
    reason = series_obstacle(statement)
    assert reason.endswith("is neither a constant value nor a slope of zero.")
    with pytest.raises(hf.UnsupportedError, match=re.escape(reason)):
        mirrored(statement)
