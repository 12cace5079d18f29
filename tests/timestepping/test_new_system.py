"""What a discretisation gets from the core, tried on one that the package does not know."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import hybridflow as hf
from helpers import orders, size
from hybridflow.timestepping import integrators
from hybridflow.timestepping.control import Controller, StepTolerance
from hybridflow.timestepping.integrators import ImplicitExplicit, Status
from hybridflow.timestepping.intervals import Interval
from timestepping.toy import Burgers, Toy, ToyPrior

GAMMA = 1 - 0.5**0.5
ARS222 = ImplicitExplicit(
    np.array([[0, 0, 0], [GAMMA, 0, 0], [1 - 0.5 / GAMMA, 0.5 / GAMMA, 0]]),
    np.array([[0, 0, 0], [0, GAMMA, 0], [0, 1 - GAMMA, GAMMA]]),
)
METHODS = {
    "etdrk4": (integrators.etdrk4, 4),
    "etdrk3": (integrators.etdrk3, 3),
    "rk4": (integrators.rk4, 4),
    "ssprk3": (integrators.ssprk3, 3),
    "implicit-explicit": (ARS222, 2),
}


def solved(n, times):
    """The toy's own equations, written again and given to SciPy."""
    x, h = np.arange(n) * 2 * np.pi / n, 2 * np.pi / n

    def rate(t, u):
        right, left = np.roll(u, -1), np.roll(u, 1)
        diffusion = 0.1 * (right - 2 * u + left) / h**2
        return diffusion - (right**2 - left**2) / (4 * h) + 0.2 * np.cos(x - t)

    found = solve_ivp(
        rate, (0, times[-1]), 0.5 * np.sin(x) + 0.2, "DOP853", times, rtol=1e-13, atol=1e-14
    )
    return torch.from_numpy(found.y.T.copy())[:, None, None]


@pytest.mark.parametrize("name", METHODS)
def test_each_integrator_has_its_order(name):
    (method, order), (start, end) = METHODS[name], solved(16, [0, 1])
    ends = [Controller(1 / n)(method, Burgers(16), [Interval(0, 1)], start) for n in (16, 32, 64)]
    assert orders([size(found - end) for found in ends]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("name", METHODS)
def test_a_step_reports_an_error_above_its_own_and_a_status(name):
    method, (start, end) = METHODS[name][0], solved(16, [0, 0.1])
    step = method(Burgers(16), Interval(0, 0.1), start)
    assert step.status is Status.OK
    assert size(step.state - end) < step.error < 0.1 * size(end - start)
    assert method(Burgers(16), Interval(0, 0.1), start * math.inf).status is Status.NOT_FINITE


@pytest.mark.parametrize("name", METHODS)
def test_steps_follow_their_error_and_land_on_each_end(name):
    (start, end), intervals, counts = solved(16, [0, 2]), [Interval(0, 0.7), Interval(0.7, 1.3)], []
    for tolerance in (1e-3, 1e-5):
        steps = []
        found = Controller(2, StepTolerance([tolerance]), steps.append)(
            METHODS[name][0], Burgers(16), intervals, start
        )
        assert size(found - end) < 3 * tolerance and max(s.error for s in steps) <= tolerance
        assert {0.7, 2} <= {round(sum(step.interval), 12) for step in steps}
        counts.append(len(steps))
    assert 2 * counts[0] < counts[1]


def test_the_residual_is_the_error_of_a_step():
    space, states = Toy(32).space, solved(32, [0, 1, 1.025, 1.05, 1.1])
    misses = [space.residual(0.025 * 2**k)(states[1], states[2 + k], 1.0) for k in (2, 1, 0)]
    assert orders(list(map(size, misses))) == pytest.approx(5, abs=0.3)
    error = 1e-4 * torch.sin(3 * torch.from_numpy(space.coordinates()["x"]))
    assert size(space.residual(0.05)(states[1], states[3] + error, 1.0) - error) < 0.1 * size(error)


@pytest.mark.slow
def test_it_trains_a_hybrid_that_estimates_its_error_and_is_saved(tmp_path):
    prior = ToyPrior(Toy(64), 16)
    model = hf.Hybrid(prior, 0.05)
    assert model.fit(15, 60, iterations=150, progress=False)["selected"] == "network"
    model.save(tmp_path / "toy")
    model, truth = hf.Hybrid.load(tmp_path / "toy", prior), solved(64, [0, 3])[-1].numpy()
    run, plain = model.rollout(60, estimate=True), model.rollout(60, corrected=False)
    error = size(run.state(-1) - truth)
    assert error < size(plain.state(-1) - truth) / 10
    assert error / 3 < run.estimated_error[-1] < 3 * error
