"""A run whose list of steps or writes would fill the memory is refused before it starts."""

import pytest

import hybridflow as hf
from helpers import line
from hybridflow.backends import SpectralPrior

HEAT = line(["dt(u) = lap(u)"], points=8)
TOO_LONG = [
    {"steps": 10**9},
    {"until": 1e8},
    {"until": 1e8, "writes": 3},
    {"until": 1, "writes": 10**9},
    {"until": 1, "writes": f"log:{10**9}"},
]


@pytest.mark.parametrize("length", TOO_LONG)
def test_a_billion_steps_or_writes_are_refused(length):
    model = hf.Hybrid(SpectralPrior(HEAT), 0.1)
    for call in (model.rollout, model.simulate):
        with pytest.raises(hf.InputError, match="the memory has room"):
            call(**length)


def test_a_plan_and_a_reference_refuse_them_too():
    model = hf.plan(HEAT, 1, 1e-3, progress=False)
    for call in (
        lambda: model.rollout(10**9),
        lambda: model.rollout(1, samples=10**9),
        lambda: hf.reference(model, 10**9),
        lambda: hf.solve(HEAT, 1, writes=10**9),
    ):
        with pytest.raises(hf.InputError, match="the memory has room"):
            call()


def test_a_stop_may_have_a_billion_steps_as_its_limit():
    model = hf.Hybrid(SpectralPrior(HEAT), 0.1)
    run = model.rollout(10**9, stop="ave(u^2) < 0.25", progress=False)
    assert run.times[-1] == pytest.approx(0.34657, 1e-3)  # log(2)/2
