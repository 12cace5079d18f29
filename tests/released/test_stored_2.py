"""Files that commit d2cdb8f wrote, with the states that they must still produce."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hybridflow as hf
from released import recipes_2 as recipes
from released.recipes_2 import EVERY, FORCED, MODELS, PLANS, STEPS, TAU, WINDOW

STORED = Path(__file__).parent / "stored"
ALL = MODELS | FORCED
# That release stepped a forcing's phase as if it were a field, where we take its value. So these
# differ by an error in time, which is below the error that each model has anyway.
GAPS = {"forced-flux": 5e-5, "forced-polynomial": 2e-6, "plan-forced": 2e-5}
pytestmark = pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")


def loaded(name):
    return hf.Hybrid.load(
        STORED / f"{name}-2.safetensors", ALL[name][0]() if "own" in name else None
    )


@pytest.mark.parametrize("name", ALL)
def test_a_stored_model_gives_its_states(name, tmp_path):
    then, model = hf.Trajectory(STORED / f"{name}-2.h5"), loaded(name)
    assert model.report["selected"] == "network"
    model.save(tmp_path / "again")
    for each in (model, hf.Hybrid.load(tmp_path / "again", ALL[name][0]())):
        now = each.rollout(STEPS, every=EVERY, estimate=True, progress=False)
        assert now.rmse(then).max() < GAPS.get(name, 1e-6) and now.outputs == then.outputs
        assert np.allclose(
            now.estimated_error, then.estimated_error, rtol=0.02, atol=GAPS.get(name, 2e-7)
        )
    assert model.rollout(STEPS, every=EVERY, corrected=False).rmse(then).max() > 1e-4


@pytest.mark.parametrize("name", PLANS)
def test_a_stored_plan_gives_its_states(name):
    then = hf.Trajectory(STORED / f"{name}-2.h5")
    now = hf.Hybrid.load(STORED / f"{name}-2.safetensors").rollout(until=0.5, estimate=True)
    assert now.rmse(then).max() < GAPS.get(name, 1e-6)
    assert np.allclose(
        now.estimated_error, then.estimated_error, rtol=0.02, atol=GAPS.get(name, 2e-7)
    )


@pytest.mark.parametrize("name", ["series", "flux", "own-dedalus", "forced", "forced-flux"])
def test_a_stored_rollout_resumes(name, tmp_path):
    model, path = loaded(name), shutil.copy(STORED / f"{name}-2.h5", tmp_path)
    options = {"every": EVERY, "estimate": True, "progress": False}
    longer = model.rollout(2 * STEPS, out=path, resume=True, **options)
    fresh = model.rollout(2 * STEPS, **options)
    assert longer.rmse(fresh).max() < GAPS.get(name, 1e-6)
    assert np.allclose(
        longer.estimated_error, fresh.estimated_error, rtol=0.02, atol=GAPS.get(name, 2e-7)
    )


def test_a_finished_checkpoint_gives_its_model(tmp_path):
    model = hf.Hybrid(FORCED["forced"][0](), TAU)
    checkpoint = shutil.copy(STORED / "forced-2.checkpoint", tmp_path)
    model.fit(WINDOW, STEPS, checkpoint=checkpoint, resume=True, **recipes.TRAINING)
    then = hf.Trajectory(STORED / "forced-2.h5")
    assert model.rollout(STEPS, every=EVERY).rmse(then).max() < 1e-6


@pytest.mark.slow
def test_an_interrupted_training_goes_on_to_the_same_model(tmp_path):
    model = hf.Hybrid(MODELS["flux"][0](), TAU)
    checkpoint = shutil.copy(STORED / "half-2.checkpoint", tmp_path)
    sampler = recipes.interrupted_sampler(model.problem, 100)
    model.fit(WINDOW, STEPS, initial=sampler, checkpoint=checkpoint, resume=True, **recipes.LONG)
    then = hf.Trajectory(STORED / "half-2.h5")
    now, prior = (model.rollout(STEPS, every=EVERY, corrected=c) for c in (True, False))
    assert now.rmse(then).max() < 0.02 * prior.rmse(then).max()


def test_a_forcing_goes_on_in_a_loop_over_step_and_from_a_file():
    model = loaded("forced")
    by_hand = recipes.stepped_by_hand(model)
    assert abs(by_hand - np.load(STORED / "forced-2-by-hand.npy")).max() < 1e-5
    again = model.rollout(STEPS, every=STEPS, initial=STORED / "forced-2.h5")
    assert abs(again["u"][-1] - np.load(STORED / "forced-2-continued.npy")).max() < 1e-5
