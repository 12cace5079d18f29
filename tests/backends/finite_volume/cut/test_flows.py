"""Enclosed flow, against published values and exact solutions."""

import numpy as np
import pytest

import hybridflow as hf
from backends.finite_volume.cut.shapes import (
    FLOW,
    OF_FLOW,
    RING,
    from_file,
    mesh,
    order,
    radii,
    rms,
    round_problem,
    solved,
)

EXTREMES = [-0.21404, -0.25380, 0.17957]  # Botella and Peyret's, at Re = 100


def extremes(u, v):
    across, along = (x[len(x) // 2 - 1 : len(x) // 2 + 1].mean(0) for x in (u, v.T))
    return [across.min(), along.min(), along.max()]


@pytest.mark.parametrize("scheme", ["auto", "implicit"])
def test_the_cavity(scheme, tmp_path):
    problem = from_file("cavity", tmp_path, (48, 48), scheme)[1].problem
    assert extremes(*solved(problem, 16)["u"][-1]) == pytest.approx(EXTREMES, 1.5e-2)


def test_the_cavity_in_stream_function_and_vorticity():
    walls = [f"psi({a}={x}) = 0" for a in "xy" for x in (0, 1)]
    walls += ["dx(psi)(x=0) = 0", "dx(psi)(x=1) = 0", "dy(psi)(y=0) = 0", "dy(psi)(y=1) = 1"]
    problem = hf.Problem(
        ["dt(w) + curl(psi)@grad(w) = lap(w)/100", "lap(psi) = -w", *walls],
        dict.fromkeys("xy", hf.Axis((0, 1), 48, False)),
        {"w": "scalar", "psi": "scalar"},
        initial={"w": 0},
        outputs={"u": "curl(psi)"},
    )
    assert extremes(*solved(problem, 30)["u"][-1]) == pytest.approx(EXTREMES, 2e-2)


def test_the_hot_box(tmp_path):
    problem = from_file("hot_box", tmp_path, (32, 32), Ra=1e4)[1].problem
    assert solved(problem, 2)["Nu"][-1] == pytest.approx(2.243, 1.5e-2)


@pytest.mark.slow
def test_the_cylinder(tmp_path):
    run = solved(from_file("cylinder", tmp_path, (220, 41), "auto")[1].problem, 5)
    assert run["drag"][-1] == pytest.approx(5.5795, 3e-2) and abs(run["lift"][-1]) < 0.04
    assert run["drop"][-1] == pytest.approx(0.1175, 7e-2)


def test_couette_flow_round_a_turning_cylinder():
    equations = [*FLOW, "u(rim) = 0", "u(core) = skew(arm)"]
    names = {"arm": "(x - 0.013)*ex + (y + 0.021)*ey", "stress": "grad(u) + transpose(grad(u))"}
    outputs = {"torque": "integ(cross(arm, normal@stress), core)", "leak": "div(u)"}
    a, errors = 0.16 / 0.84, []
    for n in (24, 48, 96):
        more = {"parameters": {"nu": 0.5}, "substitutions": names, "outputs": outputs}
        problem = round_problem(equations, {"u": 0}, n, RING, OF_FLOW, scheme="implicit", **more)
        run, (x, y) = solved(problem, 2), mesh(problem)
        errors.append(rms(run["u"][-1] - a * (radii(x, y) ** -2 - 1) * [-y - 0.021, x - 0.013]))
    assert order(errors) > 1.7 and np.nanmax(abs(run["leak"])) < 1e-10
    assert run["torque"][-1] == pytest.approx(4 * np.pi * a, 4e-2)


def channel(inflow, walls, **more):
    return hf.Problem(
        [*FLOW, f"u(x=0) = {inflow}", "open(x=2)", *walls],
        {"x": hf.Axis((0, 2), 32, False), "y": hf.Axis((0, 1), 24, False)},
        OF_FLOW,
        {"nu": 0.05},
        {"u": 0},
        **more,
    )


@pytest.mark.parametrize("scheme", ["auto", "implicit"])
def test_the_pressure_that_speeds_up_a_plug(scheme):
    slip = [f"{wall}(y={y}) = 0" for wall in ("(ey@u)", "dy(ex@u)") for y in (0, 1)]
    problem = channel("sin(t)*ex", slip, outputs={"p": "p"}, scheme=scheme)
    run = solved(problem, 1)
    assert run["u"][-1, 0] == pytest.approx(np.sin(1)) and abs(run["u"][-1, 1]).max() < 1e-7
    assert run["p"][-1] == pytest.approx(np.cos(1) * (2 - mesh(problem)[0]), abs=1e-5)


def test_flow_over_a_step_keeps_its_rate():
    walls = ["u(y=0) = 0", "u(y=1) = 0", "u(step) = 0"]
    outputs = {"rate": "integ((ex@u)(x=0.25), y)", "later": "integ((ex@u)(x=1.8), y)"}
    solids = {"step": "(x < 0.5) & (y < 0.5)"}
    run = solved(channel("24*(y - 0.5)*(1 - y)*ex", walls, solids=solids, outputs=outputs), 4)
    assert [run["rate"][-1], run["later"][-1]] == pytest.approx([0.5, 0.5], 1e-2)
    assert run["u"][-1, 0, 10, :4].min() < 0  # An eddy stands behind it.


def test_a_square_duct():
    problem = hf.Problem(
        ["dt(u) + grad(p) - lap(u) = ez - u@grad(u)", "div(u) = 0"]
        + [f"u({a}={x}) = 0" for a in "xy" for x in (0, 1)],
        {"x": hf.Axis((0, 1), 16, False), "y": hf.Axis((0, 1), 16, False), "z": hf.Axis((0, 1), 4)},
        OF_FLOW,
        initial={"u": "sin(2*pi*z)*ex"},
        outputs={"rate": "ave(ez@u)"},
    )
    assert solved(problem, 0.5)["rate"][-1] == pytest.approx(0.035144, 2e-2)


@pytest.mark.slow
def test_the_drag_of_a_lattice_of_spheres():
    """Zick and Homsy's 4.292 times that of Stokes, where they fill an eighth of the space."""
    radius = (3 / 32 / np.pi) ** (1 / 3)
    problem = hf.Problem(
        ["dt(u) + grad(p) - lap(u) = ex", "div(u) = 0", "u(ball) = 0"],
        dict.fromkeys("xyz", hf.Axis((-0.5, 0.5), 16)),
        OF_FLOW,
        initial={"u": 0},
        solids={"ball": f"x^2 + y^2 + z^2 < {radius**2}"},
        outputs={"rate": "integ(ex@u)", "drag": "ex@integ(p*normal - dn(u), ball)"},
    )
    run = solved(problem, 0.25)
    assert 1 / (6 * np.pi * radius * run["rate"][-1]) == pytest.approx(4.292, 4e-2)
    assert run["drag"][-1] == pytest.approx(7 / 8, 8e-2)


def test_a_dye_is_stirred_and_kept():
    equations = [*FLOW, "dt(c) + u@grad(c) = lap(c)/100", "u(rim) = 0", "u(core) = 0"]
    equations += ["dn(c)(rim) = 0", "dn(c)(core) = 0"]
    start = {"u": "curl(r)", "c": "1 + tanh(4*x)"}
    more = {"parameters": {"nu": 0.01}, "outputs": {"total": "integ(c)"}}
    problem = round_problem(equations, start, 48, RING, OF_FLOW | {"c": "scalar"}, **more)
    run = solved(problem, 3, 3)
    assert run["total"] == pytest.approx(run["total"][0], 1e-3)
    assert 0 < np.nanmin(run["c"][1:]) < np.nanmax(run["c"][1:]) < 2
    level = solved(problem, 1, initial=start | {"c": 1})["c"][-1]
    assert np.nanmax(abs(level - 1)) < 1e-9
