"""The implicit scheme against mathematics."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hybridflow as hf
from backends.finite_volume.implicit.common import centres, planned, solved
from helpers import line, orders, size
from hybridflow.timestepping import factorisations
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.implicit import Esdirk
from hybridflow.timestepping.intervals import Interval

INSULATED = ["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]


def dae_of(problem):
    return problem.space.system(problem.points, []).dae


def test_steps_are_of_fourth_order():
    problem = line(["(1 + u^2)*dt(u) = cos(t)"], 0, 8)
    dae, errors = dae_of(problem), []
    for steps in (2, 4, 8):
        y, step = np.zeros(8), Esdirk(dae, StepTolerance((1e-12,)))
        for number in range(steps):
            y = step(dae, Interval(number / steps / 2, 0.5 / steps), y).state
        errors.append(abs(y + y**3 / 3 - np.sin(0.5)).max())
    assert orders(errors).min() > 3.8


@pytest.mark.parametrize(
    ("axis", "sizes", "order"),
    [
        ({"periodic": False}, (16, 32), 1.9),
        ({"periodic": False, "spacing": "chebyshev"}, (4, 8), 8),
    ],
)
def test_nonlinear_walls_and_capacities_converge(axis, sizes, order):
    def error(points):
        equations = [
            "u^2*dt(u) - dx(u*dx(u)) = s^2*dt(s) - dx(s*dx(s))",
            "(dx(u) - u^4)(x=0) = (dx(s) - s^4)(x=0)",
            "u(x=1) = s(x=1)",
        ]
        exact = "2 + sin(2*x + t)"
        problem = hf.Problem(
            equations,
            {"x": hf.Axis((0, 1), points, **axis)},
            {"u": "scalar"},
            initial={"u": "2 + sin(2*x)"},
            substitutions={"s": exact},
        )
        return size(
            solved(problem, 0.5)["u"][-1] - 2 - np.sin(2 * problem.coordinates()["x"] + 0.5)
        )

    assert orders(list(map(error, sizes))).min() > order


def test_periodic_stencils_are_of_fourth_order():
    def error(points):
        problem = line(
            ["dt(u) + dx(u) = lap(u)/4 - lap(lap(u))/4"], points=points, scheme="implicit"
        )
        x = problem.coordinates()["x"]
        return size(solved(problem, 1, tolerance=1e-10)["u"][-1] - np.exp(-0.5) * np.sin(x - 1))

    assert orders([error(16), error(32)]).min() > 3.8


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 1000))
@np.errstate(all="ignore")
def test_the_jacobian_is_exact(seed):
    problem = hf.Problem(
        [
            "dt(u + u^3) + dx(30*u*v) = div((1 + u^2)*grad(u)) + u*dy(p) + ave(u^2)",
            "dt(v) = integ(dx(u)(x=1)) - v^2",
            "lap(p) - sinh(p) = u",
            "(dx(u) + u^4)(x=1) = v",
            "u(x=0) = 1",
            "p(x=0) = 0",
            "p(x=1) = 0",
        ],
        {"x": hf.Axis((0, 1), 6, False), "y": hf.Axis((0, 1), 5)},
        {"u": "scalar", "v": "uniform", "p": "scalar"},
        initial={"u": 1, "v": 1},
    )
    dae, random = dae_of(problem), np.random.default_rng(seed)
    y, change = random.uniform(0.5, 1.5, (2, dae.pattern.size))
    for function, slopes in zip((dae.conserved, dae.forcing), dae.jacobians(0, y)):
        difference = (function(0, y + 1e-7 * change) - function(0, y - 1e-7 * change)) / 2e-7
        assert np.allclose(dae.times(slopes, change), difference, 1e-5, 1e-5)


@pytest.mark.parametrize("width", [0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("left", ["(1 + sech(u/w)^2/w)*dt(u)", "dt(u + tanh(u/w))"])
def test_energy_is_conserved_however_narrow_the_latent_heat(left, width):
    equations = [f"{left} = lap(u)", "dx(u)(x=0) = -3", "dx(u)(x=1) = 0"]
    run = solved(line(equations, -0.5, 16, True, parameters={"w": width}), 1, 2, 1e-4)
    energy = (run["u"] + np.tanh(run["u"] / width)).mean(1)
    assert energy - energy[0] == pytest.approx(3 * run.times, abs=1e-4)


def test_a_capacity_from_a_table():
    capacity = hf.Table([[0, 1], [0.5, 1], [0.501, 1001], [0.502, 1], [9, 1]])
    run = solved(line(["C(u)*dt(u) = 1"], 0, 8, parameters={"C": capacity}), 3, tolerance=1e-6)
    assert run["u"][-1] == pytest.approx(2, abs=1e-5)


def test_poisson_boltzmann_gives_gouy_and_chapmans_layer():
    equations = ["dt(u) = 0", "lap(p) = 400*u*sinh(p)", "p(x=0) = 4", "p(x=1) = 0"]
    fields = {"u": "scalar", "p": "scalar"}
    problem = line(equations, 1, 1000, True, fields=fields, outputs={"p": "p"})
    exact = 4 * np.arctanh(np.tanh(1) * np.exp(-20 * centres(1000)))
    assert size(solved(problem, 1)["p"][-1] - exact) < 1e-3


def test_a_pinned_value_fixes_the_free_constant():
    equations = ["dt(u) = -u", "lap(p) = u", "p(x=1) = 2"]
    problem = line(equations, fields={"u": "scalar", "p": "scalar"}, outputs={"p": "p"})
    run, x = planned(problem, 1, 1e-6), problem.coordinates()["x"]
    assert size(run["p"][-1] - 2 - (np.sin(1) - np.sin(x)) / np.e) < 1e-5


def test_a_lump_that_meets_an_integral():
    equations = ["dt(u) = lap(u) + v - u", "dt(v) = ave(u) - v"]
    problem = line(equations, {"u": "sin(x)", "v": 2}, fields={"u": "scalar", "v": "uniform"})
    run = planned(problem, 1, 1e-5)
    assert abs(run["v"] - 1 - np.exp(-2 * run.times)).max() < 2e-5
    assert torch.equal(problem.state(run.path), torch.from_numpy(run.state(-1)))


def test_a_fast_flow_keeps_its_bounds():
    equations = ["dt(u) + dx(u) = 1e-5*lap(u) - 1e4*u*(u > 2)", "u(x=0) = 1", "dx(u)(x=1) = 0"]
    values = solved(line(equations, 0, 100, True, scheme="implicit"), 0.5, 5, 1e-4)["u"]
    assert values.min() > -2e-3 and values.max() < 1 + 2e-3
    assert values[-1].mean() == pytest.approx(0.5, abs=5e-3)


def test_long_steps_do_not_damp_a_growing_seed():
    problem = line(["dt(u) = lap(u)/100 + u*(1 - u)"], 1e-12, 8, scheme="implicit")
    assert solved(problem, 30, tolerance=1e-5)["u"][-1] == pytest.approx(
        1 / (1 + 1e12 * np.exp(-30)), abs=2e-3
    )


def test_an_iterative_solve_agrees_with_a_direct_one(monkeypatch):
    def cube():
        walls = [f"(d{a}(u) {s} u^4)({a}={x}) = 0" for a in "xyz" for s, x in (("-", 0), ("+", 1))]
        axes = dict.fromkeys("xyz", hf.Axis((0, 1), 10, False))
        equations = ["(1 + u)*dt(u) = div(u*grad(u))", *walls]
        problem = hf.Problem(equations, axes, {"u": "scalar"}, initial={"u": "1 + x*y*z"})
        return solved(problem, 0.2, tolerance=1e-4)["u"][-1]

    direct = cube()
    monkeypatch.setitem(factorisations.MOST_DIRECT, 3, 0)
    assert 0 < size(cube() - direct) < 1e-5 and direct.mean() < 0.9


def test_a_failure_names_its_time_field_and_place_and_keeps_the_writes(tmp_path):
    equations = ["dt(w) = -w", "dt(u) = u^2"]
    start, fields = {"w": 1, "u": "exp(-(x - 3.1416)^2)"}, dict.fromkeys("wu", "scalar")
    problem = line(equations, start, fields=fields, scheme="implicit")
    with pytest.raises(
        hf.InstabilityError,
        match=r"at t = (1|0.9999\d*|1.0000\d*), in u near x = 3.14.*Steps 0 to 3",
    ):
        solved(problem, 3, 10, 1e-6, out=tmp_path / "run.h5")
    assert hf.Trajectory(tmp_path / "run.h5")["u"][-1].max() == pytest.approx(10, 1e-3)


def test_what_the_implicit_scheme_cannot_do_is_refused():
    problem = line(["dt(u^3) = lap(u)", *INSULATED], "2 + x", walls=True)
    with pytest.raises(hf.UnsupportedError, match="finite-difference"):
        hf.backends.SpectralPrior(problem)


def test_fourth_order_between_walls():
    walls = [f"{f}(x={x}) = 0" for f in ("u", "dx(u)") for x in (0, 1)]
    problem = line(["dt(u) = 24 - lap(lap(u))", *walls], 0, 64, True, scheme="implicit")
    x = problem.coordinates()["x"]
    assert solved(problem, 1)["u"][-1] == pytest.approx(x**2 * (1 - x) ** 2, abs=2e-4)
