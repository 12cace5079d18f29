"""A model that was checked or trained for one run is right for another, or refuses it."""

import numpy as np
import pytest
import torch
from scipy.special import ive

import hybridflow as hf
from helpers import TWO_PI, line, size
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.simulation import sweeps

QUIET = {"progress": False}


def grid(points):
    return np.arange(points) * TWO_PI / points


def heat(points=32, source="", **more):
    parameters = {"nu": 0.1} | more.pop("parameters", {})
    return line([f"dt(u) = nu*lap(u){source}"], "sin(x)", points, parameters=parameters, **more)


def cole_hopf(x, t, nu, height):
    """Burgers' equation from `height*sin(x)`."""
    k = np.arange(1, 200)[:, None]
    terms = 2 * ive(k, height / (2 * nu)) * np.exp(-nu * k**2 * t)
    potential = ive(0, height / (2 * nu)) + (terms * np.cos(k * x)).sum(0)
    return 2 * nu * (k * terms * np.sin(k * x)).sum(0) / potential


def test_each_member_of_a_batch_holds_the_tolerance():
    """The steepest member has no extreme value, and needs more than the problem's points."""
    initial, given = "0.03*sin(x)", {"nu": 0.1, "p": 3.0}
    problem = line(["dt(u) = nu*lap(u) - u*dx(u)"], initial, 16, parameters=given)
    model, p = hf.plan(problem, 1, "0.1%", **QUIET), np.array([-1, 1, 3])
    heights = 2 * np.exp(-((p - 1) ** 2))
    states = [{"u": f"{height}*sin(x)"} for height in heights]
    run = model.rollout(until=1, initial=states, parameters={"p": p}, **QUIET)
    for found, height in zip(run["u"][-1], heights):
        exact = cole_hopf(grid(16), 1, 0.1, height)
        assert size(found - exact) < 1e-3 * height


def test_a_batch_holds_the_tolerance_of_each_members_output():
    """The field hardly feels the short wave, which is most of the curvature near p = 1."""
    source = " + sin(x) + 3e-4*exp(-100*(p - 1)^2)*sin(25*x)"
    problem = heat(64, source, parameters={"nu": 0.0, "p": 0.1}, outputs={"bend": "lap(u)"})
    model = hf.plan(problem, 1, "0.1%", runs=100, **QUIET)
    run = model.rollout(until=1, parameters={"p": [0.1, 1.0, 2.0]}, **QUIET)
    exact = -2 * np.sin(grid(64)) - 3e-4 * 625 * np.sin(25 * grid(64))
    assert size(run["bend"][-1, 1] - exact) < 2e-3


def test_the_time_of_a_stop_is_judged_for_other_values():
    """The mean creeps up to the stop, so a small error in the field is a large one in the time."""
    problem = line(["dt(u) = r*u*(1 - u)"], "0.1 + 0*x", 8, parameters={"r": 1.0})
    model = hf.plan(problem, 10, "1%", runs=100, **QUIET)
    for r in (1.0, 8.0):
        run = model.rollout(until=20, stop="ave(u) > 0.9999", parameters={"r": r}, **QUIET)
        assert run.times[-1] == pytest.approx(np.log(9 * 9999) / r, 0.01)


def test_a_stop_and_a_steady_state_see_the_short_waves_of_another_state():
    model = hf.plan(heat(64), 1, "0.1%", runs=100, **QUIET)
    short = {"u": "sin(20*x)"}
    run = model.rollout(until=1, initial=short, stop="ave(u^2) < 0.05", **QUIET)
    assert run.times[-1] == pytest.approx(np.log(10) / 80, 1e-3)
    run = model.rollout(until=100, initial=short, stop="steady", **QUIET)
    assert run.stopped == "steady" and abs(run["u"][-1]).max() < 1e-3


def test_simulate_resolves_a_field_a_state_and_a_gradient_that_the_plan_has_not_seen():
    problem = heat(64, " + s", parameters={"nu": 0.001, "s": np.zeros(64)})
    model, wave = hf.plan(problem, 1, "0.1%", runs=100, **QUIET), np.sin(20 * grid(64))
    usual, rate = np.exp(-0.001) * np.sin(grid(64)), 0.4
    assert model.prior.points < (40,)
    last = model.simulate(until=1, parameters={"s": 0.005 * wave})["u"][-1].numpy()
    assert size(last - usual - 0.005 * wave * -np.expm1(-rate) / rate) < 1e-4
    last = model.simulate(until=1, initial={"u": wave})["u"][-1].numpy()
    assert size(last - wave * np.exp(-rate)) < 1e-4
    s = torch.zeros(64, dtype=torch.float64, requires_grad=True)
    (model.simulate(until=1, parameters={"s": s})["u"][-1] @ torch.tensor(wave)).backward()
    assert size(s.grad.numpy() + wave * np.expm1(-rate) / rate) < 1e-4


def test_simulate_takes_a_shock_in_flux_form():
    problem = line(["dt(u) + dx(u^2/2) = 0"], "sin(x)", 64)
    feet = np.linspace(0, 1.89, 500)  # of the characteristics that are left of the shock at t = 2
    exact = np.interp(grid(64)[:28], feet + 2 * np.sin(feet), np.sin(feet))
    for model in (
        hf.Hybrid(FiniteDifferencePrior(problem), 0.1),
        hf.plan(problem, 0.2, 0.03, **QUIET),
    ):
        assert size(model.simulate(until=2)["u"][-1, :28].numpy() - exact) < 0.01


def test_a_coefficient_that_jumps_moves_a_series_to_flux_form():
    def problem(k):
        return line(["dt(u) = dx(k*dx(u))"], "sin(x)", 32, parameters={"k": k})

    layers = np.repeat([0.01, 1.0], 16)
    model = hf.Hybrid(SpectralPrior(problem(np.ones(32))), 0.5)
    found = model.rollout(1, parameters={"k": layers}, **QUIET)["u"]
    expected = hf.Hybrid(FiniteDifferencePrior(problem(layers)), 0.5).rollout(1, **QUIET)["u"]
    assert np.allclose(found, expected, 0, 1e-3)


FIELDS = {"s": [lambda x: 0 * x, lambda x: 0 * x + 1]}
SWEEP = {"steps": 2, "parameters": {"nu": [0.1, 0.2]} | FIELDS, "initial": {"u": "sin(x)"}}


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_sweep_resumes_only_with_its_own_inputs(is_interrupted, tmp_path, monkeypatch):
    def rollout(outputs=None, **changes):
        problem = heat(8, " + s", parameters={"s": np.zeros(8)}, outputs=outputs)
        model = hf.Hybrid(SpectralPrior(problem), 0.5)
        return model.rollout(**SWEEP | changes, out=tmp_path / "run.h5", resume=True, **QUIET)

    if is_interrupted:
        with monkeypatch.context() as patch, pytest.raises(TypeError):
            patch.setattr(sweeps, "merge", None)
            rollout()
    else:
        rollout()
    for changes in (
        {"initial": {"u": np.cos(grid(8))}},
        {"initial": {"u": "10*nu*sin(x)"}},
        {"parameters": {"nu": [0.3, 0.2]} | FIELDS},
        {"parameters": {"nu": [0.1, 0.2], "s": [lambda x: 0 * x, lambda x: 0 * x + 2]}},
        {"outputs": {"mean": "ave(u)"}},
    ):
        with pytest.raises(hf.InputError, match="another run"):
            rollout(**changes)
    assert np.allclose(rollout()["u"][-1, 1], 1 + np.exp(-0.2) * np.sin(grid(8)), 0, 1e-5)


def test_a_training_resumes_only_from_its_own_time(tmp_path):
    problem = heat(16, " + cos(t)*sin(x)")
    settings = {"checkpoint": tmp_path / "fit", "resume": True, "iterations": 1, **QUIET}
    model = hf.Hybrid(FiniteDifferencePrior(problem, 8), 0.1)
    model.fit(1, 1, **settings)
    with pytest.raises(hf.InputError, match="start is 0"):
        model.fit(1, 1, initial=problem.state({"u": "sin(x)"}, t=2), **settings)
