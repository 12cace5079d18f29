"""Equations and states as people really write them, and clear errors for the rest."""

import contextlib
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from helpers import TWO_PI, line, size
from hybridflow.backends import SpectralPrior

PLANE = {"x": hf.Axis((0, TWO_PI), 16), "y": hf.Axis((0, TWO_PI), 12)}
X, Y = np.meshgrid(PLANE["x"].coordinates(), PLANE["y"].coordinates(), indexing="ij")


def plane(equations=("dt(h) = -div(u)", "dt(u) = -grad(h)"), **changes):
    arguments = {"fields": {"h": "scalar", "u": "vector"}, "initial": {"h": "sin(x)", "u": [0, 0]}}
    return hf.Problem(list(equations), PLANE, **arguments | changes)


def rate(problem):
    return problem.space.tendency(problem.initial_state())


@pytest.mark.parametrize(
    ("text", "parameters"),
    [
        ("dt(u) = -2*u^2 + 0.5*lap(u)", {}),
        ("dt(u) = −2·u² + 5e−1×lap(u)", {}),
        ("dt(u) = -λ*u^2^1 + µ*lap(u)", {"λ": 2, "μ": "1/λ"}),
        (
            "dt(u) = -lambda*u^2 + gamma*E*I*S*lap(u)",
            {"lambda": 2, "gamma": 0.25, "E": 2, "I": 1, "S": 1},
        ),
        ("\tdt (u)\xa0=\n -2*u*u + 2^-1*div(grad(u))", {}),
        ("dt(u) = -2*u^2 + dx(u*dx(u)/(2*u))", {}),
    ],
)
def test_spellings_of_one_equation(text, parameters):
    x = np.arange(32) * TWO_PI / 32
    expected = -2 * (2 + np.sin(x)) ** 2 - 0.5 * np.sin(x)
    assert np.allclose(rate(line([text], "2 + sin(x)", parameters=parameters))[0, 0], expected)


def test_vector_calculus_identities():
    space = {name: hf.Axis((0, TWO_PI), 8) for name in "xyz"}
    initial = {"u": ["sin(y + z)", "cos(x)*sin(y)", "sin(x - z)"]}
    forms = ["u@grad(u) + lap(u)", "grad(u@u)/2 - cross(u, curl(u)) + grad(div(u)) - curl(curl(u))"]
    first, second = (
        rate(hf.Problem([f"dt(u) = {f}"], space, {"u": "vector"}, initial=initial)) for f in forms
    )
    assert size(first) > 0.1 and size(first - second) < 1e-13


def test_equations_may_come_in_any_order_and_mix_time_derivatives():
    mixed = plane(["dt(u) + ex*dt(h) = -grad(h) - ex*div(u)", "2*dt(h) = -2*div(u)"])
    assert size(rate(mixed) - rate(plane())) < 1e-14


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("dt(h) = lapp(h)", r"\n {12}\^\nUnknown operator 'lapp'. Did you mean 'lap'"),
        ("dt(h) = lap(H)", "Did you mean 'h'"),
        ("dt(h) = h + u", "adds a scalar and a vector"),
        ("dt(h) = grad(h)", "left side is a scalar and the right is a vector"),
        ("dt(dt(h)) = lap(h)", r"lack dt\(h\)"),
        ("dx(h*dt(h)) = lap(h)", "under no other derivative"),
        ("dt(h) = 1j*h", 'kind "complex"'),
        ("dt(h) = i*h", "imaginary unit is 1j"),
        ("dt(h) = max(h, 1j)", "takes a real value"),
        ("dt(h) = rand(1)", r"noise\(1\)"),
        ("dt(h) = noise(1)", "belongs in an initial state"),
        ("dt(h) = ave(h, h)", "then any axes"),
        ("dt(h) = integ(dt(h))", "cannot hold dt"),
        ("dt(h) = real((h + 1j)^2000)", "limit of 1000"),
        ("dt(h) = real((h + 1j*x)^999)", "5000 operations"),
        ("dt(" * 5 + "h" + ")" * 5 + " = 0", "order above 4"),
        ("dt(h) = 1/t", "infinite at t = 0"),
        ("dt(h + (t > 1)) = 0", "jump in time"),
        ("dt(h)^2 = 1", "dt"),
        ("dt(h) = 2h", "operator missing"),
        ("dt(h) = (h", "never closed"),
        ("dt(h) == h", "exactly one '='"),
        ("dt(h) = h/0", "division by 0"),
        ("dt(h) = 9**9**9**9", "not a finite"),
        ("dt(h) = ((h^100)^100)^100", "limit of 1000"),
        ("dt(h) = " + "sin(" * 160 + "h" + ")" * 160, "nested more than"),
        ("dt(h) = h" + " + h" * 3000, "limit is 10000"),
        ("dt(h) = " + "lap(" * 6 + "h" + ")" * 6, "order above 10"),
        ("dt(h) = __import__('os').system('touch ran')", "no meaning"),
        ("dt(h) = exec(h)", "Unknown operator"),
        ("dt(h) = h.real", "Use numbers, names"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_equations_are_pointed_at(equation, message):
    with pytest.raises(hf.InputError, match=message):
        plane([equation, "dt(u) = -grad(h)"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equations": ["dt(h) = -div(u)"]}, "1 scalar equations for 3 unknowns"),
        ({"parameters": {"lap": 1}}, "'lap' is an operator.*Rename"),
        ({"parameters": {"a": "b", "b": "a"}}, "defined by itself"),
        ({"parameters": {"a": float("nan")}}, "finite"),
        ({"fields": {"h": "scaler", "u": "vector"}}, "Did you mean 'scalar'"),
        ({"initial": {"hh": 0, "u": 0}}, "Did you mean 'h'"),
        ({"initial": {"h": 0}}, "lack u"),
        ({"initial": {"h": 0, "u": [0]}}, "2 components"),
        ({"initial": {"h": X.T, "u": 0}}, "transpose"),
        ({"initial": {"h": np.zeros((17, 13)), "u": 0}}, "does not repeat its end point"),
        ({"initial": {"h": np.sin(X * 16 / 15), "u": 0}}, "endpoint=False"),
        ({"initial": {"h": X * np.nan, "u": 0}}, r"NaN.*\(0, 0\)"),
        ({"initial": {"h": "log(x)", "u": 0}}, "NaN or infinity"),
        ({"initial": {"h": np.cos(X * 16 / 15), "u": 0}}, "endpoint=False"),
        ({"equations": ["dt(h) = h", "dt(u) = 0", "integ(h) = 1"]}, "gauge of a multiplier"),
        ({"initial": {"h": "1j*sin(x)", "u": 0}}, 'kind "complex"'),
        ({"initial": {"h": "noise(0.5)", "u": 0}}, "whole number"),
        ({"outputs": {"h": "2*h"}}, "name of a field"),
        ({"outputs": {"rate": "dt(h)"}}, "right side instead"),
        ({"outputs": {"probe": "h(x=7)"}}, "walls are at x = 0 and 6.28"),
        ({"outputs": {"a": "b", "b": "a"}}, "defined by itself"),
        ({"positive": ["u"]}, "scalar fields"),
    ],
)
def test_bad_problems_name_the_fix(changes, message):
    with pytest.raises(hf.InputError, match=message):
        plane(**changes)


def test_substitutions_cannot_blow_up():
    doubling = {f"s{n + 1}": f"sin(s{n}) + cos(s{n})" for n in range(60)} | {"s0": "u"}
    with pytest.raises(hf.InputError, match="more than 5000 operations"):
        line(["dt(u) = s60"], substitutions=doubling)


@pytest.mark.parametrize(
    ("walls", "message"),
    [
        (["u(x=0) = 0"], r"Add 'u\(x=1\) = 0'"),
        (["u(x=0) = 0", "u(x=2) = 0"], "walls are at x = 0 and 1"),
        (["u(x=0) = 0", "u(x=ex) = 0"], "takes a scalar, not a vector"),
        (["u(x=0) = 0", "u(x=1) = 0", "dx(u)(x=1) = 0"], "Too many.*take 1"),
        (["(t >= u)(x=0) = 1", "u(x=1) = 0"], "only in a comparison"),
        (["(t >= u)(x=0) = u(x=0.5)", "u(x=1) = 0"], "only in a comparison"),
    ],
)
def test_bad_walls(walls, message):
    with pytest.raises(hf.InputError, match=message):
        line(["dt(u) = lap(u)", *walls], walls=True)


def test_a_spectral_solver_needs_a_chebyshev_axis_for_no_slip():
    domain = {"x": PLANE["x"], "y": hf.Axis((0, 1), 8, False)}
    equations = ["dt(u) + grad(p) = lap(u)", "div(u) = 0", "u(y=0) = 0", "u(y=1) = 0"]
    with pytest.raises(hf.UnsupportedError, match=r"no-slip.*chebyshev"):
        SpectralPrior(
            hf.Problem(equations, domain, {"u": "vector", "p": "scalar"}, initial={"u": 0})
        )


def test_bad_sizes_and_steps():
    with pytest.raises(hf.InputError, match="limit is"):
        hf.Problem(["dt(u) = 0"], dict.fromkeys("xy", hf.Axis((0, 1), 10**6)), {"u": "scalar"})
    with pytest.raises(hf.InputError, match="finer than the target"):
        SpectralPrior(plane(), (16, 16))
    with pytest.raises(hf.InputError, match="tau must be positive"):
        hf.Hybrid(SpectralPrior(plane(), 8), -0.1)


def test_initial_states_that_break_a_wall_or_a_constraint_warn():
    with pytest.warns(hf.HybridflowWarning, match="wall x = 1"):
        line(["dt(u) = lap(u)", "u(x=0) = 0", "u(x=1) = 0"], "x", walls=True)
    with pytest.warns(hf.HybridflowWarning, match="wall x = 0"):
        line(["dt(u) = lap(u)", "dx(u)(x=0) = 0", "u(x=1) = 0"], "sin(pi*x)", walls=True)
    with pytest.warns(hf.HybridflowWarning, match="breaks a constraint"):
        plane(["dt(u) + grad(h) = 0", "div(u) = 0"], initial={"u": ["sin(x)", 0]})


def test_a_state_in_the_nyquist_mode_warns_but_a_shifted_cosine_or_noise_does_not():
    with pytest.warns(hf.HybridflowWarning, match="two points along y, the Nyquist"):
        plane(initial={"h": "sin(x) + 0.1*cos(6*y)", "u": 0})
    for h in (np.cos(X + np.pi / 16), np.random.default_rng(0).normal(size=X.shape)):
        assert np.array_equal(plane(initial={"h": h, "u": 0}).initial_state()[0, 0], h)


@pytest.mark.parametrize(
    "state", [torch.zeros(1, 3, 8, 8), np.zeros((1, 3, 16, 12)), torch.zeros(3, 16, 12)]
)
def test_a_step_names_the_shape_that_it_takes(state):
    with pytest.raises(hf.InputError, match=r"\(3, 16, 12\).*target grid"):
        hf.Hybrid(SpectralPrior(plane(), 8), 0.1).step(state)


def test_every_way_to_give_a_state(tmp_path):
    h, u = np.sin(X) * np.cos(Y), np.stack([np.cos(X), 0 * X])
    expected = torch.from_numpy(np.concatenate([h[None], u]))[None]
    np.save(tmp_path / "whole.npy", expected[0])
    np.savez(tmp_path / "fields.npz", h=h, u=u)
    for initial in [
        {"h": "sin(x)*cos(y)", "u": "grad(sin(x))"},
        {"h": lambda x, y: np.sin(x) * np.cos(y), "u": lambda x, y: [np.cos(x), 0]},
        {"h": torch.from_numpy(h), "u": [u[0], 0]},
        expected,
        tmp_path / "whole.npy",
        str(tmp_path / "fields.npz"),
    ]:
        torch.testing.assert_close(plane(initial=initial).initial_state(), expected)


_ATOMS = st.sampled_from(
    ["h", "u", "x", "ex", "0", "2", "0.5", "1j", "1e308", "pi", "t", "sin(t)", "lambda"]
)
_CALLS = "dt dx grad div lap curl sqrt exp log abs trace skew erf heaviside where".split()  # noqa: SIM905
_CALLS += ["conj", "real", "imag", "angle", "integ", "ave", "noise", "cos"]
_TREES = st.recursive(
    _ATOMS,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(_CALLS), inner)
        | st.builds(
            "({}{}{})".format, inner, st.sampled_from([*"+-*/@^,<>&|", "**", "//", "<="]), inner
        )
        | st.builds("where({},{},{})".format, inner, inner, inner)
        | st.builds("{}(x={})".format, inner, inner)
    ),
    max_leaves=8,
)
_SOUP = st.lists(_ATOMS | st.sampled_from([*_CALLS, *"()+-*/@^=,. ²−", "**", "..."]), max_size=14)


@settings(max_examples=600)
@given(_TREES | _SOUP.map("".join) | st.text(max_size=30), st.integers(0, 6))
@pytest.mark.slow
def test_any_text_gives_a_problem_or_one_of_our_errors(text, role):
    changes = [
        {"equations": [f"dt(h) = {text}", "dt(u) = -grad(h)"]},
        {"equations": ["dt(h) = 0", "dt(u) = -grad(h)", f"{text} = 0"]},
        {"equations": ["dt(h) = 0", text]},
        {"initial": {"h": text, "u": 0}},
        {"outputs": {"a": text}},
        {"equations": [f"lap(h) = {text}", "dt(u) = -grad(h)"]},
        {"equations": [f"dt(h) = {text}", "dt(u) = 0"], "fields": {"h": "complex", "u": "vector"}},
    ][role]
    with contextlib.suppress(hf.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = plane(**changes)
        state = problem.initial_state()
        assert problem.space.residual(1e-3)(state, state).shape == state.shape
        assert len(problem.outputs_at(state, 0.0)) == len(problem.outputs)
