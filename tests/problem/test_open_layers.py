"""Waves leave through open ends at any angle."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from hybridflow.problem.surrounded import surrounded

ENDS = [f"open({axis}={end})" for axis in "xy" for end in (-1, 1)]
PULSE, POINTS = "exp(-(x^2 + y^2)/0.12)", 32
DOMAIN = {axis: hf.Axis((-1, 1), POINTS, periodic=False) for axis in "xy"}
SOUND = ["dt(p) + div(u) = 0", "dt(u) + grad(p) = 0", *ENDS]
FIELDS = {"p": "scalar", "u": "vector"}


def in_the_plane(times):
    """The pulse of the wave equation in a periodic box so large that nothing comes round."""
    x = (np.arange(4 * POINTS) + 0.5) * 2 / POINTS - 4
    k = 2 * np.pi * np.fft.fftfreq(len(x), 2 / POINTS)
    modes, speeds = np.fft.fft2(np.exp(-(x[:, None] ** 2 + x**2) / 0.12)), np.hypot(k[:, None], k)
    waves = np.array([np.fft.ifft2(modes * np.cos(speeds * t)).real for t in times])
    return waves[:, abs(x) < 1][:, :, abs(x) < 1]


def error(run):
    exact = in_the_plane(run.times)
    return np.sqrt(((run["p"] - exact) ** 2).mean((1, 2))).max() / exact.std()


def plain_run(problem, steps=4):
    prior = hf.backends.FiniteDifferencePrior(surrounded(problem))
    return hf.Hybrid(prior, 0.5, dtype=torch.float64).rollout(steps, progress=False)


def test_a_plan_holds_its_tolerance_and_its_outputs_are_those_of_the_box(tmp_path):
    outputs = {"highest": "peak(p)", "profile": "ave(p, x)"}
    problem = hf.Problem(SOUND, DOMAIN, FIELDS, initial={"p": PULSE, "u": 0}, outputs=outputs)
    model = hf.plan(problem, 2, "5%", writes=4, progress=False)
    run = model.rollout(until=2, progress=False)
    assert error(run) < 0.05
    assert run["profile"].squeeze() == pytest.approx(in_the_plane(run.times).mean(1), abs=5e-3)
    assert run["highest"].shape == run["p"].shape
    model.save(tmp_path / "model")
    again = hf.Hybrid.load(tmp_path / "model").rollout(until=2, progress=False)
    assert np.array_equal(again["p"], run["p"])
    assert model.step(problem.initial_state()).shape == (1, 3, POINTS, POINTS)


def test_a_wave_of_second_order_in_time():
    equations, initial = ["dt(dt(p)) = lap(p)", *ENDS], {"p": PULSE, "dt(p)": 0}
    assert (
        error(plain_run(hf.Problem(equations, DOMAIN, {"p": "scalar"}, None, initial))) < 0.04
    )  # Without layers it is 0.15.


def test_a_lake_rests_over_a_bed_that_slopes_through_its_open_ends():
    water = ["dt(p) + div(u) = 0", "dt(u) + div(u*u/p) + 9.81*p*grad(p + bed) = 0", *ENDS]
    x = DOMAIN["x"].coordinates()
    bed = 0.3 * np.sin(2 * x[:, None] + x)
    run = plain_run(hf.Problem(water, DOMAIN, FIELDS, {"bed": bed}, {"p": "1 - bed", "u": 0}), 1)
    assert abs(run["u"]).max() < 1e-12


def test_a_plane_wave_along_an_open_end_stays_plane():
    run = plain_run(hf.Problem(SOUND, DOMAIN, FIELDS, None, {"p": "exp(-9*x^2)", "u": 0}), 1)
    assert np.ptp(run["p"][-1], axis=1).max() < 1e-12
