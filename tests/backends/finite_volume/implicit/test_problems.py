"""Engineers' problems through `plan`, against published values, exact solutions and SciPy."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, erfc

import hybridflow as hf
from backends.finite_volume.implicit.common import (
    by_scipy,
    centres,
    planned,
    solved,
    thinned,
    worst,
)
from helpers import line, problem_file
from hybridflow import cases

pytestmark = pytest.mark.slow


def from_file(name, tolerance):
    case = cases.load(problem_file(f"stiff/{name}"))
    return planned(case.problem, case.until, tolerance, stop=case.stop)


def test_fast_reactions():
    run = from_file("fast_reactions", "0.01%")
    means = [run[name][-1].mean() for name in "abc"]
    assert means == pytest.approx([0.716748, 9.2094e-6, 0.283243], 3e-5)


def test_a_radical_that_starts_at_zero_is_watched_on_any_grid(tmp_path):
    text = problem_file("stiff/fast_reactions").read_text()
    (tmp_path / "fine.toml").write_text(text.replace("points = 64", "points = 10000"))
    run = planned(cases.load(tmp_path / "fine.toml").problem, 40, "0.1%")
    assert run["b"][-1].mean() == pytest.approx(9.2094e-6, 1e-3)


def test_hot_electrons():
    heat = from_file("hot_electrons", "0.3%")["T"]
    assert heat.mean(1) == pytest.approx(3.12694e5, 1e-5)
    assert heat[-1].max() == pytest.approx(1.5637e6, 1e-3)


def test_melting():
    heat = from_file("melting", 2e-3)["T"][-1]
    assert heat.mean() == pytest.approx(0.0630, abs=5e-4)
    assert np.interp(0, -heat, centres(200)) == pytest.approx(0.330, abs=2e-3)


def test_radiating_plate():
    run = from_file("radiating_plate", 0.01)
    assert run.times[-1] == pytest.approx(7212.5, abs=0.4) and run.stopped == "ave(T) < 600"
    assert run["T"][-1].mean() == pytest.approx(600, abs=1e-4) and len(run) == 11


def test_stirred_tank():
    run = from_file("stirred_tank", 1e-4)
    assert run["v"][-1] == pytest.approx(0.644186, abs=3e-5) and run.series == ["v"]
    run = from_file("stirred_tank", 1e-2)  # It needs no finer grid, so all its cells are written.
    assert run["v"] + run["c"].mean(1) == pytest.approx(1, abs=1e-9)


def test_richards_equation():
    """Celia, Bouloutas and Zarba's infiltration into sand, in cm and s."""
    problem = hf.Problem(
        ["dt(theta) = dz(K*(dz(h) + 1))", "h(z=0) = -61.5", "h(z=40) = -20.7"],
        {"z": hf.Axis((0, 40), 200, False)},
        {"h": "scalar"},
        initial={"h": -61.5},
        substitutions={
            "theta": "0.075 + 1.611e6*0.212/(1.611e6 + abs(h)^3.96)",
            "K": "0.00944*1.175e6/(1.175e6 + abs(h)^4.74)",
        },
    )
    run, z = planned(problem, 360, 0.1), np.r_[0, centres(600, 0, 40), 40]

    def rate(t, h):
        whole = np.r_[-61.5, h, -20.7]
        conductivity = 0.00944 * 1.175e6 / (1.175e6 + abs(whole[1:] + whole[:-1]) ** 4.74 / 2**4.74)
        capacity = 1.611e6 * 0.212 * 3.96 * abs(h) ** 2.96 / (1.611e6 + abs(h) ** 3.96) ** 2
        return np.diff(conductivity * (np.diff(whole) / np.diff(z) + 1)) * 15 / capacity

    assert worst(run["h"] - thinned(by_scipy(rate, np.full(600, -61.5), run.times, 1))) < 0.1


def test_an_excitable_pulse():
    equations = ["dt(u) = 0.002*lap(u) + 200*u*(1 - u)*(u - (v + 0.02)/0.7)", "dt(v) = u - v"]
    equations += ["dx(u)(x=0) = 0", "dx(u)(x=1) = 0"]
    start = {"u": "1/(1 + exp(100*(x - 0.1)))", "v": 0}
    problem = line(equations, start, 600, True, fields=dict.fromkeys("uv", "scalar"))
    run, x = planned(problem, 1.5, 0.01), centres(5400)

    def rate(t, y):
        u, v = y.reshape(-1, 2).T
        spread = np.diff(np.pad(u, 1, "edge"), 2) * 5400**2
        return np.c_[0.002 * spread + 200 * u * (1 - u) * (u - (v + 0.02) / 0.7), u - v].ravel()

    truth = by_scipy(rate, np.c_[1 / (1 + np.exp(100 * (x - 0.1))), 0 * x].ravel(), run.times, 2)
    gaps = np.stack([run["u"], run["v"]], -1) - truth.reshape(11, -1, 2)[:, 4::9]
    assert worst(gaps) < 0.01 and run["u"][-1, 300:].max() > 0.9


def test_a_radial_laplacian_written_out():
    problem = hf.Problem(
        ["dt(T) = dr(dr(T)) + 2*dr(T)/r", "dr(T)(r=0) = 0", "T(r=1) = 0"],
        {"r": hf.Axis((0, 1), 400, False)},
        {"T": "scalar"},
        initial={"T": "sin(pi*r)/r"},
    )
    model = hf.plan(problem, 0.3, 1e-4, progress=False)
    run, r = model.rollout(until=0.3, progress=False), centres(400)
    assert worst(run["T"] - np.outer(np.exp(-(np.pi**2) * run.times), np.sin(np.pi * r) / r)) < 1e-4
    assert "implicit" in repr(model)


def test_a_sharp_latent_heat_moves_as_neumanns_front():
    equations = ["dt(u + 1 + tanh(u/1e-4)) = lap(u)", "u(x=0) = 1", "u(x=1) = -0.2"]
    run = planned(line(equations, -0.2, 300, True), 0.03, 6e-3)

    def balance(k):
        return np.exp(-(k**2)) * (1 / erf(k) - 0.2 / erfc(k)) - 2 * k * np.sqrt(np.pi)

    k, s = brentq(balance, 0.01, 2), centres(300) / (2 * np.sqrt(0.03))
    exact = np.where(s < k, 1 - erf(s) / erf(k), 0.2 * (erfc(s) / erfc(k) - 1))
    assert worst(run["u"][-1:] - exact) < 6e-3


def test_a_surface_reaction_with_a_coverage():
    """Langmuir's adsorption onto a wall, whose coverage is a lump."""
    equations = ["dt(u) = lap(u)", "dt(s) = 50*u(x=1)*(1 - s) - s", "dx(u)(x=0) = 0"]
    equations += ["(dx(u) + 50*u*(1 - s) - s)(x=1) = 0"]
    problem = line(equations, {"u": 1, "s": 0}, 200, True, fields={"u": "scalar", "s": "uniform"})
    run = planned(problem, 1, 2e-4)

    def rate(t, y):
        u, s = y[:-1], y[-1]
        wall = (1200 * u[-1] + s) / (1200 + 50 * (1 - s))
        taken = 50 * wall * (1 - s) - s
        return np.r_[np.diff(np.r_[0, np.diff(u) * 600, -taken]) * 600, taken]

    truth = by_scipy(rate, np.r_[np.ones(600), 0], run.times, 2)
    assert worst(run["u"] - thinned(truth[:, :-1])) < 3e-4
    assert abs(run["s"] - truth[:, -1]).max() < 3e-4
    assert run["s"] + run["u"].mean(1) == pytest.approx(1, abs=1e-7)


def test_a_tubular_reactor_ignites():
    equations = [
        "dt(c) + dx(c) = lap(c)/20 - rate",
        "dt(u) + dx(u) = lap(u)/20 + 12*rate - 2*u",
        *(f"(dx({f})/20 - {f})(x=0) = {-inflow}" for f, inflow in (("c", 1), ("u", 0))),
        *(f"dx({f})(x=1) = 0" for f in "cu"),
    ]
    burning = {"rate": "0.35*c*exp(u/(1 + u/20))"}
    kinds = dict.fromkeys("cu", "scalar")
    problem = line(equations, {"c": 1, "u": 0}, 400, True, fields=kinds, substitutions=burning)
    run = planned(problem, 3, "0.5%")

    def rate(t, y):
        fields = y.reshape(-1, 2)
        inner = (fields[1:] + fields[:-1]) / 2 - np.diff(fields, axis=0) * 60
        burnt = 0.35 * fields[:, 0] * np.exp(fields[:, 1] / (1 + fields[:, 1] / 20))
        moved = -np.diff(np.r_[[[1, 0]], inner, fields[-1:]], axis=0) * 1200
        return (moved + np.c_[-burnt, 12 * burnt - 2 * fields[:, 1]]).ravel()

    truth = by_scipy(rate, np.tile([1.0, 0], 1200), run.times, 3).reshape(11, -1, 2)[:, 1::3]
    for own, name in zip(truth.transpose(2, 0, 1), "cu"):
        assert worst(run[name] - own) < 5e-3 * own.std()
    assert run["u"].max() > 8


@pytest.mark.parametrize(("scheme", "tolerance"), [("implicit", 0.5), ("lines", 1e-3)])
def test_a_quench_does_not_step_over_its_boiling_curve(scheme, tolerance):
    curve = [[20, 500], [100, 1500], [180, 12000], [350, 2500], [500, 400], [900, 350]]
    problem = hf.Problem(
        ["4e6*dt(T) = 25*lap(T)", "dx(T)(x=0) = 0", "(25*dx(T) + h(T)*(T - 20))(x=0.01) = 0"],
        {"x": hf.Axis((0, 0.01), 100, False)},
        {"T": "scalar"},
        {"h": hf.Table(curve)},
        {"T": 850},
        scheme=scheme,
    )

    def rate(t, heat):
        flux = np.r_[
            0, 25e5 * np.diff(heat), -np.interp(heat[-1], *np.transpose(curve)) * (heat[-1] - 20)
        ]
        return np.diff(flux) / np.r_[0.5, np.ones(999), 0.5] / 40

    ends = np.linspace(80, 90, 5 if scheme == "implicit" else 1)
    for end, truth in zip(ends, by_scipy(rate, np.full(1001, 850.0), ends, 1)):
        assert worst(solved(problem, end, tolerance=tolerance)["T"][-1:] - truth[5::10]) < 1
