"""An output on a wall has the value that the wall's conditions give it."""

import numpy as np
import pytest
import torch

import hybridflow as hf

SCHEMES = pytest.mark.parametrize("scheme", ["lines", "implicit"])


def outputs(equations, initial, wanted, points=16, axes="x", t=0.0, **options):
    domain = {name: hf.Axis((0, 1), points, periodic=False) for name in axes}
    fields = dict.fromkeys(initial, "scalar")
    named = {f"out{k}": text for k, text in enumerate(wanted)}
    problem = hf.Problem(equations, domain, fields, initial=initial, outputs=named, **options)
    return [float(x.squeeze()) for x in problem.outputs_at(problem.initial_state(), t).values()]


@SCHEMES
@pytest.mark.parametrize(
    "condition, value",
    [
        ("u", "2 + t"),
        ("dx(u)", "3"),
        ("dx(u) - 5*u", "t"),
        ("(1 + x)*dx(u) + 2*u", "0"),
        ("(1 + x)*dx(u) + 2*u - u^4", "-1"),
    ],
)
def test_each_kind_of_condition_holds_in_an_output(scheme, condition, value):
    equations = ["dt(u) = dx((1 + x)*dx(u) + 2*u)", f"({condition})(x=0) = {value}", "u(x=1) = 0"]
    miss = f"({condition} - ({value}))(x=0)"
    got = outputs(equations, {"u": "cos(x)"}, [miss, "u(x=1)"], t=0.5, scheme=scheme)
    assert got == pytest.approx([0, 0], abs=1e-8)


@SCHEMES
def test_the_flux_through_a_wall_is_what_the_body_gains(scheme):
    problem = hf.Problem(
        ["dt(u) = dx(k*dx(u))", "u(x=0) = 1", "dx(u)(x=1) = 0"],
        {"x": hf.Axis((0, 1), 16, periodic=False)},
        {"u": "scalar"},
        substitutions={"k": "where(x < 0.125, 1, 5) + x"},
        initial={"u": "exp(-20*x)"},
        outputs={"inflow": "-(k*dx(u))(x=0)"},
        scheme=scheme,
    )
    state = problem.initial_state()
    gain = float(problem.space.tendency(state, 0.0).mean())
    assert problem.outputs_at(state, 1.0)["inflow"].item() == pytest.approx(gain, rel=1e-7)


@SCHEMES
def test_places_on_a_wall_and_beside_it_in_any_order(scheme):
    walls = ["u(y=0) = 1 + x^2", "u(y=1) = 0", "dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]
    wanted = ["u(x=0.3, y=0)", "u(y=0, x=0.3)", "dx(u)(x=0.3, y=0)", "u(x=0.3, y=1/64)"]
    wanted += ["ave(u, x)(y=0) - ave(1 + x^2)", "(u - ave(u))(x=0.3, y=0)"]
    got = outputs(["dt(u) = lap(u)", *walls], {"u": 4}, wanted, axes="xy", scheme=scheme)
    assert got == pytest.approx([1.09, 1.09, 0.6, (1.09 + 4) / 2, 0, 1.09 - 4], abs=1e-9)


@SCHEMES
def test_a_flux_whose_conductivity_varies_with_the_field(scheme):
    equations = ["dt(u) = dx((1 + u)*dx(u))", "u(x=0) = 0", "u(x=1) = 1"]
    at_rest = {"u": "sqrt(1 + 3*x) - 1"}
    wanted = ["((1 + u)*dx(u))(x=0)", "dx(u)(x=1)"]
    assert outputs(equations, at_rest, wanted, t=1.0, scheme=scheme) == pytest.approx([1.5, 0.75])


def test_the_flux_through_a_wall_that_is_suddenly_heated():
    problem = hf.Problem(
        ["dt(T) = lap(T)", "T(x=0) = 1", "(dx(T) + T)(x=1) = 0"],
        {"x": hf.Axis((0, 1), 64, periodic=False)},
        {"T": "scalar"},
        initial={"T": 0},
        outputs={"flux": "-dx(T)(x=0)"},
    )
    run = hf.solve(problem, 0.05, "2%", progress=False)
    assert run["flux"][1:] == pytest.approx((np.pi * run.times[1:]) ** -0.5, rel=0.01)


def test_water_at_a_wall_is_level_and_meets_a_tide():
    water = ["dt(h) + dx(q) = 0", "dt(q) + dx(q^2/h) + 9.81*h*dx(h + bed) = 0"]
    got = outputs(
        [*water, "(h + bed)(x=0) = 1 + t", "q(x=1) = 0"],
        {"h": "1 - bed", "q": 0.1},
        ["(h + bed)(x=0)", "(h + bed)(x=1)", "q(x=1)"],
        t=0.25,
        substitutions={"bed": "0.5*x^4"},
    )
    assert got == pytest.approx([1.25, 1, 0], abs=1e-12)


def test_a_shock_that_nears_an_open_end_does_not_show_there():
    equations = ["dt(u) + dx(u^2/2) = 0", "u(x=0) = 2", "open(x=1)"]
    assert outputs(equations, {"u": "where(x < 15/16, 2, 1)"}, ["u(x=1)"]) == [1]


def test_the_shear_on_a_moving_lid():
    walls = ["u(y=0) = 0", "u(y=1) = ex"]
    problem = hf.Problem(
        ["dt(u) + u@grad(u) + grad(p) = lap(u)", "div(u) = 0", *walls],
        {"x": hf.Axis((0, 1), 8), "y": hf.Axis((0, 1), 8, periodic=False)},
        {"u": "vector", "p": "scalar"},
        initial={"u": 0},
        outputs={"speed": "ave((ex@u)(y=1))", "shear": "ave(dy(ex@u)(y=1))"},
    )
    got = problem.outputs_at(problem.initial_state(), 1.0)
    assert (got["speed"].item(), got["shear"].item()) == pytest.approx((1, 16))


@SCHEMES
def test_a_gradient_passes_through_a_wall_value(scheme):
    problem = hf.Problem(
        ["dt(u) = dx(dx(u))", "dx(u)(x=0) = -q", "u(x=1) = 0"],
        {"x": hf.Axis((0, 1), 8, periodic=False)},
        {"u": "scalar"},
        {"q": 2},
        {"u": 0},
        outputs={"face": "u(x=0)"},
        scheme=scheme,
    )
    q = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    model = hf.Hybrid(hf.backends.FiniteDifferencePrior(problem), 2.0)
    model.simulate(4, parameters={"q": q})["face"][-1].sum().backward()
    assert float(q.grad) == pytest.approx(1, abs=1e-4)  # At rest, u = q (1 - x).


@pytest.mark.parametrize("rate", ["dt(u)", "0"])
def test_outputs_that_conditions_prescribe_meet_a_tolerance(rate):
    problem = hf.Problem(
        [f"{rate} = dx((1 + x)*dx(u))", "u(x=0) = 0.7", "(dx(u) + 3*u)(x=1) = 0"],
        {"x": hf.Axis((0, 1), 32, periodic=False)},
        {"u": "scalar"},
        initial={"u": "0.7 - 0.525*x"},
        outputs={"given": "u(x=0)", "zero": "(dx(u) + 3*u)(x=1)", "flux": "-dx(u)(x=0)"},
    )
    run = hf.solve(problem, None if rate == "0" else 3, "1%", progress=False)
    assert not run.report["plan"]["certificate"]["shortfall"]
    got = [run[name][-1] for name in problem.outputs]
    assert got == pytest.approx([0.7, 0, 0.7 / (np.log(2) + 1 / 6)], abs=1e-3)
