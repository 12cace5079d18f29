"""Diffusion, reactions and waves beside solids, against exact solutions."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, jnp_zeros, jv, jvp

import hybridflow as hf
from backends.finite_volume.cut.shapes import (
    RING,
    from_file,
    mesh,
    order,
    radii,
    rms,
    round_problem,
    solved,
)

GRIDS = 24, 48, 96


def test_the_holed_plate(tmp_path):
    errors = []
    for n in GRIDS:
        problem = from_file("holed_plate", tmp_path, (n, n), "auto")[1].problem
        heat, (x, y) = solved(problem, 5)["T"][-1], mesh(problem)
        assert (np.isnan(heat) == (x**2 + y**2 < 0.16)).all()
        errors.append(rms(heat - x * (1 + 0.16 / (x**2 + y**2))))
    assert order(errors) > 1.8 and errors[-1] < 1e-4


@pytest.mark.parametrize(
    ("condition", "misfit"),
    [
        ("u(core) = 2", lambda value, slope: value - 2),
        ("dn(u)(core) = 3", lambda value, slope: slope - 3),
        ("(dn(u) + 2*u)(core) = 5", lambda value, slope: slope + 2 * value - 5),
        ("dn(u)(core) = 1e6*(2 - u(core))", lambda value, slope: slope + 1e6 * (value - 2)),
        ("(dn(u) + u^4)(core) = 6", lambda value, slope: slope + value**4 - 6),
    ],
)
def test_each_kind_of_condition_and_its_flux(condition, misfit):
    """The steady state is `1 - a log(r)`."""
    a, errors = brentq(lambda a: misfit(1 - a * np.log(0.4), a / 0.4), 0, 9), []
    outputs = {name: f"integ(dn(u), {name})" for name in RING} | {"skin": "ave(u, core)"}
    for n in GRIDS:
        equations = ["dt(u) = lap(u)", "u(rim) = 1", condition]
        problem = round_problem(equations, {"u": 1}, n, RING, outputs=outputs)
        run = solved(problem, 9)
        errors.append(rms(run["u"][-1] - 1 + a * np.log(radii(*mesh(problem)))))
    assert order(errors) > 1.7 and errors[-1] < 2e-3
    assert [run["core"][-1], -run["rim"][-1]] == pytest.approx([2 * np.pi * a] * 2, 1e-2)
    assert run["skin"][-1] == pytest.approx(1 - a * np.log(0.4), 3e-3)


def test_insulated_solids_keep_the_total():
    equations = ["dt(u) = div((1 + u^2)*grad(u))", "dn(u)(rim) = 0", "dn(u)(core) = 0"]
    outputs = {"total": "integ(u)", "area": "integ(1)", "mean": "ave(u)", "top": "max(u)"}
    problem = round_problem(equations, {"u": "exp(x)"}, 40, RING, outputs=outputs)
    run = solved(problem, 6, 4)
    assert problem.space.conserved_quantities() == ["u"]
    assert run["area"][0] == pytest.approx(0.84 * np.pi, 1e-3)
    assert run["total"] == pytest.approx(run["total"][0], 1e-3)
    assert run["top"][-1] == pytest.approx(run["mean"][0], 1e-3)


def test_walls_that_a_solid_covers_need_no_conditions():
    problem = hf.Problem(
        ["dt(u) = lap(u) + 4", "u(rim) = 0"],
        dict.fromkeys("xy", hf.Axis((-1, 1), 32, False)),
        {"u": "scalar"},
        initial={"u": 0},
        solids={"rim": "x^2 + y^2 > 1"},
    )
    x, y = mesh(problem)
    assert rms(solved(problem, 5)["u"][-1] - 1 + x**2 + y**2) < 2e-3


def test_a_lump_beside_a_solid_on_a_line():
    problem = hf.Problem(
        ["dt(u) = lap(u)", "dt(v) = integ(u) - v", "u(x=0) = 1", "(dn(u) + u)(end) = 0"],
        {"x": hf.Axis((0, 1.3), 100, False)},
        {"u": "scalar", "v": "uniform"},
        initial={"u": 0, "v": 0},
        solids={"end": "x > 1"},
    )
    run = solved(problem, 30)
    assert rms(run["u"][-1] - 1 + mesh(problem)[0] / 2) < 1e-5
    assert run["v"][-1] == pytest.approx(0.75, 1e-3)


def test_a_conductivity_outside_its_divergence():
    equations = ["dt(u) = (1 + u^2)*lap(u)", "u(rim) = 1", "dn(u)(core) = 1"]
    problem = round_problem(equations, {"u": 1}, 48, RING)
    assert rms(solved(problem, 5)["u"][-1] - 1 + 0.4 * np.log(radii(*mesh(problem)))) < 3e-3


def test_a_potential_round_an_electrode():
    equations = ["dt(u) = phi", "lap(phi) = 0", "phi(rim) = 0", "phi(core) = cos(t)"]
    fields = {"u": "scalar", "phi": "scalar"}
    problem = round_problem(equations, {"u": 0}, 48, RING, fields)
    exact = np.sin(1) * np.log(radii(*mesh(problem))) / np.log(0.4)
    assert rms(solved(problem, 1)["u"][-1] - exact) < 2e-3


def test_a_catalyst_pellet_in_three_dimensions():
    problem = hf.Problem(
        ["dt(c) = lap(c) - 4*c", "(dn(c) + 3*c)(gas) = 3"],
        dict.fromkeys("xyz", hf.Axis((-1.2, 1.2), 20)),
        {"c": "scalar"},
        initial={"c": 0},
        solids={"gas": "x^2 + y^2 + z^2 > 1"},
        outputs={"uptake": "integ(dn(c), gas)"},
    )
    slope = 2 * np.cosh(2) - np.sinh(2)
    uptake = 4 * np.pi * slope * 3 / (slope + 3 * np.sinh(2))
    assert solved(problem, 4)["uptake"][-1] == pytest.approx(uptake, 2e-2)


@pytest.mark.parametrize(
    ("condition", "k"), [("u(rim) = 0", jn_zeros(1, 1)[0]), ("dn(u)(rim) = 0", jnp_zeros(1, 1)[0])]
)
def test_a_round_drum(condition, k):
    def mode(x, y):
        return jv(1, k * radii(x, y)) * (x - 0.013) / radii(x, y)

    errors = []
    for n in GRIDS[::-1]:
        problem = round_problem(["dt(dt(u)) = lap(u)", condition], {"u": mode, "dt(u)": 0}, n)
        errors.insert(0, rms(solved(problem, 2)["u"][-1] - np.cos(2 * k) * mode(*mesh(problem))))
    assert order(errors) > 1.8 and errors[-1] < 1e-3
    noisy = solved(problem, 60, initial={"u": "noise(1)", "dt(u)": 0})
    assert rms(noisy["u"][-1]) < 1


def test_a_seiche_in_a_round_basin():
    k, errors = jnp_zeros(1, 1)[0], []
    assert abs(jvp(1, k)) < 1e-12

    def mode(x, y):
        return j1(k * radii(x, y)) * (x - 0.013) / radii(x, y)

    equations = ["dt(h) + div(u) = 0", "dt(u) + grad(h) = 0", "(normal@u)(rim) = 0"]
    fields = {"h": "scalar", "u": "vector"}
    for n in GRIDS:
        problem = round_problem(equations, {"h": mode, "u": 0}, n, fields=fields)
        errors.append(rms(solved(problem, 3)["h"][-1] - np.cos(3 * k) * mode(*mesh(problem))))
    assert order(errors) > 1.7 and errors[-1] < 1e-3


def test_a_value_that_moves_in_time():
    """`J0(r) exp(-t)` solves the heat equation."""
    equations = ["dt(u) = lap(u)", f"u(rim) = {j0(1)}*exp(-t)"]
    problem = round_problem(equations, {"u": lambda x, y: j0(radii(x, y))}, 48)
    assert rms(solved(problem, 1)["u"][-1] - j0(radii(*mesh(problem))) / np.e) < 1e-4


def test_a_bore_meets_a_pier():
    equations = ["dt(h) + div(q) = 0", "dt(q) + div(q*q/h) + grad(h^2/2) = 0"]
    equations += [f"(e{a}@q)({a}={x}) = 0" for a in "xy" for x in (-1, 1)]
    problem = hf.Problem(
        [*equations, "(normal@q)(pier) = 0"],
        dict.fromkeys("xy", hf.Axis((-1, 1), 48, False)),
        {"h": "scalar", "q": "vector"},
        initial={"h": "1 + (x < -0.5)", "q": 0},
        solids={"pier": "abs(x - 0.1) + abs(y) < 0.3"},
        outputs={"water": "integ(h)", "push": "integ(h^2/2*normal, pier)"},
    )
    run = solved(problem, 3, 12)
    assert run["water"] == pytest.approx(run["water"][0], 2e-3)
    assert 0.5 < np.nanmin(run["h"]) < np.nanmax(run["h"]) < 2.3
    assert run["push"][:, 0].max() > 0.1 and abs(run["push"][:, 1]).max() < 1e-3
    assert np.nanmax(abs(run["h"] - run["h"][..., ::-1])) < 1e-7
    assert rms(solved(problem, 1, initial={"h": 1, "q": 0})["q"][-1]) < 1e-7


@pytest.mark.parametrize("scheme", ["auto", "implicit", "lines"])
def test_waves_leave_by_an_open_end(scheme):
    solids = {"bank": "y > 0.63"} if scheme == "auto" else {}
    equations = ["dt(h) + div(u) = 0", "dt(u) + grad(h) = 0", "open(x=-1)", "open(x=1)"]
    equations += ["(ey@u)(y=0) = 0", "(ey@u)(y=1) = 0", *(f"(normal@u)({s}) = 0" for s in solids)]
    problem = hf.Problem(
        equations,
        {"x": hf.Axis((-1, 1), 96, False), "y": hf.Axis((0, 1), 8, False)},
        {"h": "scalar", "u": "vector"},
        initial={"h": "exp(-30*x^2)", "u": 0},
        solids=solids,
        scheme=scheme,
    )
    assert np.nanmax(abs(solved(problem, 2)["h"][-1])) < 5e-3
