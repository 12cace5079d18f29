"""Everyday problems with walls, layers and shocks give the answers in their files' headers."""

import re

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import example, orders, problem_file, size
from hybridflow import cases
from hybridflow.backends import DedalusPrior, SpectralPrior

pytestmark = pytest.mark.slow


@pytest.fixture
def solve(tmp_path):
    """The plain solve on a file's own grid, or one `factor` times as fine: the case and its end."""

    def run(name, factor=1, steps=None, edits=(), **prior):
        text = problem_file(name).read_text()
        text = re.sub(r"points = (\d+)", lambda n: f"points = {round(int(n[1]) * factor)}", text)
        for old, new in dict(edits).items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "case.toml").write_text('dtype = "float64"\n' + text)
        case = cases.load(tmp_path / "case.toml")
        steps, model = steps or case.steps, case.model(points=case.problem.points, **prior)
        end = model.rollout(steps, every=steps, progress=False).state(-1)[0]
        return case, case.problem.coordinates()["x"], end

    return run


def misses(case, end):
    return abs(end - case.problem.exact_state(case.tau * case.steps)[0].numpy()).mean()


@pytest.mark.parametrize("name", ["robin", "outflow"])
def test_second_order_or_better_against_the_exact_solution(solve, name):
    edits = {"steps = 240": "steps = 110"} if name == "outflow" else {}  # half way out
    errors = [misses(*solve(name, factor, edits=edits)[::2]) for factor in (1, 2)]
    assert errors[0] < 2e-3 and orders(errors)[0] > 1.9


def test_a_pulse_leaves_and_a_given_flux_enters(solve):
    assert abs(solve("outflow")[2]).max() < 1e-5
    assert misses(*solve("heat_flux")[::2]) < 1e-10


def test_layers(solve):
    assert solve("layers_insulated")[2].mean() == pytest.approx(1, abs=1e-13)
    assert solve("layers_heated")[2].mean() == pytest.approx(0.276, abs=0.004)
    _, x, (steady,) = solve("layers_heated", edits={"tau = 0.02": "tau = 2"})
    assert np.allclose(steady, np.interp(x, [0, 0.5, 1], [0, 0.01 / 1.15, 1]), atol=1e-9)
    smooth = solve("layers_heated", edits={"sign(x - 0.5)": "tanh((x - 0.5)/0.01)"})[2]
    assert smooth.min() >= 0 and smooth.max() <= 1
    _, x, (T,) = solve("layers_capacity")
    capacity = 1.5 + 0.5 * np.sin(2 * np.pi * x)
    assert (capacity * T).mean() == pytest.approx(1.75, abs=1e-13)
    assert (T.min(), T.max()) == pytest.approx((0.46, 1.71), abs=0.012)


@pytest.mark.parametrize("name", ["layers_heated", "layers_insulated", "settling", "anisotropic"])
def test_second_order_against_finer_grids(solve, name):
    first = 0.25 if name == "anisotropic" else 1
    ends = [solve(name, first * factor, steps=10)[2] for factor in (1, 3, 9)]
    thirds = (..., *[slice(1, None, 3)] * (ends[0].ndim - 1))
    gaps = [abs(fine[thirds] - coarse).mean() for coarse, fine in zip(ends, ends[1:])]
    assert np.log(gaps[0] / gaps[1]) / np.log(3) > 1.7


def test_a_whole_flux_of_zero_conserves(solve):
    _, x, (c,) = solve("settling")
    assert c.mean() == pytest.approx(1, abs=1e-13)
    assert abs(c - 5 * np.exp(-5 * x) / (1 - np.exp(-5))).mean() < 0.01
    problem = cases.load(problem_file("anisotropic")).problem
    unprojected = hf.backends.FiniteDifferencePrior(problem).step(problem.initial_state(), 0.02)
    assert float(unprojected.mean()) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("factor", [0.5, 1])
def test_wetting_front(solve, factor):
    h = solve("wetting_front", factor)[2]
    assert h.mean() == pytest.approx(0.397, abs=0.002) and h.min() >= 0 and h.max() <= 1


def test_a_wave_passes_a_step_in_the_bed(solve):
    case, x, (eta, _) = solve("bed_step")
    assert eta.mean() == pytest.approx(float(case.problem.initial_state()[0, 0].mean()), abs=1e-15)
    assert eta[x > 10].max() == pytest.approx(0.0130, rel=0.025)
    assert eta[x < 10].max() == pytest.approx(0.01 / 3, rel=0.025)


def test_stokers_dam_break(solve):
    errors = []
    for factor in (1, 2):
        _, x, (h, _) = solve("dam_break", factor)
        fan = (2 * np.sqrt(9.81 * 0.005) - (x - 5) / 6) ** 2 / (9 * 9.81)
        errors.append(abs(h - np.where(x < 6.26, fan.clip(2.539e-3, 0.005), 0.001)).mean())
        assert abs(np.diff(h)).sum() < 1.03 * 0.004 and h.mean() == pytest.approx(0.003, abs=1e-16)
    assert errors[0] < 0.003 * 0.004 and orders(errors)[0] > 0.7


def with_scheme(scheme):
    return {"equations =": f'scheme = "{scheme}"\nequations ='}


@pytest.mark.parametrize(("scheme", "ripples"), [("lines", 0.03), ("godunov", 0.05)])
def test_sods_tube(solve, scheme, ripples):
    _, x, (rho, _, _) = solve("shock_tube", edits=with_scheme(scheme))
    assert abs(rho[(x > 0.52) & (x < 0.65)] - 0.42632).max() < 0.004
    assert abs(rho[(x > 0.72) & (x < 0.83)] - 0.26557).max() < 0.004
    assert x[rho > 0.195].max() == pytest.approx(0.850, abs=0.005)
    assert abs(np.diff(rho)).sum() < (1 + ripples) * 0.875


@pytest.mark.parametrize(("scheme", "splitting"), [("lines", 1e-9), ("godunov", 2e-3)])
def test_a_round_dam_break_keeps_its_water_and_its_symmetries(solve, scheme, splitting):
    case, _, (h, qx, qy) = solve("dam_break_round", 0.25, edits=with_scheme(scheme))
    assert h.mean() == pytest.approx(float(case.problem.initial_state()[0, 0].mean()), abs=1e-13)
    assert h.min() > 0.5 and size(h - h[::-1]) < 1e-9
    assert max(size(h - h.T), size(qx - qy.T)) < splitting


@pytest.mark.parametrize(("backend", "tolerance"), [("spectral", 1e-11), ("dedalus", 1e-5)])
def test_a_kelvin_wave_leans_on_its_coast(solve, backend, tolerance):
    edits = {"steps = 120": "steps = 20"}
    assert misses(*solve("kelvin_wave", 0.5, edits=edits, backend=backend)[::2]) < tolerance


def test_convection_as_text_agrees_with_the_dedalus_script():
    problem = cases.load(problem_file("convection")).problem
    script = DedalusPrior(example("rayleigh_benard")["build"], (48, 32), 20, target=(96, 48))
    start = problem.space.resample(problem.initial_state(), (48, 32))
    expected = script.step(start, 0.4)
    for prior in (SpectralPrior(problem, (48, 32), 10), DedalusPrior(problem, (48, 32), 20)):
        assert size(prior.step(start, 0.4) - expected) < 1e-5 * size(expected - start)


def test_no_slip_convection_sets_in_at_a_rayleigh_number_of_1707_76():
    def growth(rayleigh):
        problem = hf.Problem(
            [
                "dt(T) = lap(T) + ez@u",
                "dt(u) + grad(p) = lap(u) + Ra*T*ez",
                "div(u) = 0",
                *(f"{field}(z={z}) = 0" for field in "Tu" for z in (0, 1)),
            ],
            {"x": hf.Axis((0, "2*pi/3.117"), 4), "z": hf.Axis((0, 1), 20, False, "chebyshev")},
            {"T": "scalar", "u": "vector", "p": "scalar"},
            {"Ra": rayleigh},
            {"T": "sin(pi*z)*cos(3.117*x)", "u": 0},
        )
        prior = SpectralPrior(problem, substeps=1)
        settled = prior.step(problem.initial_state(), 2.0)
        return torch.log(prior.step(settled, 2.0).norm() / settled.norm())

    assert growth(1707.75) < 0 < growth(1707.77)
