"""One hybrid, and one plan, for a range of parameters."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow.backends import FiniteDifferencePrior
from simulation.test_gradients import check_gradients
from simulation.test_sweeps import burgers, exact

RANGES = {"nu": (0.03, 0.3)}


@pytest.fixture(scope="module")
def ranged():
    model = hf.Hybrid(FiniteDifferencePrior(burgers(), 16), 0.05)
    model.fit(10, 30, ranges=RANGES, iterations=200, progress=False)
    return model


def late_error(model, nu, **options):
    run = model.rollout(30, parameters={"nu": nu}, progress=False, **options)
    return np.sqrt(((run["u"] - exact(nu, run.times))[11:] ** 2).mean((0, -1)))


@pytest.mark.slow
def test_one_hybrid_gains_at_values_that_it_never_drew(ranged, tmp_path):
    nu = np.array([0.037, 0.123, 0.271])
    prior, hybrid = (late_error(ranged, nu, corrected=c) for c in (False, True))
    assert ranged.report["selected"] == "network" and (hybrid < prior / 20).all()
    ranged.save(tmp_path / "model")
    alone = late_error(hf.Hybrid.load(tmp_path / "model"), nu[1])
    assert alone == pytest.approx(hybrid[1], rel=0.01, abs=1e-8)  # the round-off of float32


@pytest.mark.slow
def test_the_network_is_told_the_value(ranged):
    corrector, state = ranged.parts.stepper.corrector, ranged.parts.states()
    stepper = ranged.parts.stepper.on_working_grid()
    state = stepper.space.resample(state, stepper.space.points)
    features = corrector.features(state, stepper.predict(state, 0.0), 0 * state, 0.0)
    assert torch.allclose(features[0, 0], torch.tensor(2 * np.log10(0.1 / 0.03) - 1).float())


@pytest.mark.slow
def test_outside_its_range_it_warns_and_does_no_harm(ranged):
    with pytest.warns(hf.HybridflowWarning) as caught:
        hybrid = late_error(ranged, 2.0)
    assert "trained for nu = 0.03 to 0.3" in str(caught[0].message)
    assert hybrid < late_error(ranged, 2.0, corrected=False)


@pytest.mark.slow
def test_gradients_pass_through_a_trained_hybrid(ranged):
    check_gradients(ranged, ["nu", "a"], seed=1, steps=6)


@pytest.mark.slow
def test_a_plan_holds_its_tolerance_over_its_range(tmp_path):
    model = hf.plan(
        burgers(), 1, "0.01%", ranges={"nu": (0.03, 0.6), "a": (1.2, 3)}, progress=False
    )
    model.save(tmp_path / "plan")
    model, random = hf.Hybrid.load(tmp_path / "plan"), np.random.default_rng(0)
    nu, a = random.uniform(0.03, 0.6, 20), random.uniform(1.2, 3, 20)
    run = model.rollout(until=1, parameters={"nu": nu, "a": a}, certify=False, progress=False)
    truth = exact(nu, run.times, a)
    assert (np.sqrt(((run["u"] - truth) ** 2).mean(2)) < 1e-4 * truth.std((0, 2))).all()
    assert size(model.rollout(until=1, progress=False)["u"] - exact(0.1, run.times)) < 1e-5


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"mu": (1, 2)}, "no parameter 'mu'"),
        ({"nu": (2, 1)}, "two rising"),
        ({"f": (1, 2)}, "real number"),
    ],
)
def test_a_range_that_is_none_is_refused(ranges, message):
    problem = line(["dt(u) = nu*lap(u) + f"], parameters={"nu": 0.1, "f": np.sin})
    with pytest.raises(hf.InputError, match=message):
        hf.plan(problem, 1, 1e-3, ranges=ranges, progress=False)
