"""Files that commit 8f38ced wrote, with the states that they must still produce."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hybridflow as hf
from released.recipes import EVERY, MODELS, STEPS

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_its_states(name):
    path, then = STORED / f"{name}-1.safetensors", hf.Trajectory(STORED / f"{name}-1.h5")
    for prior in [MODELS[name][0](), *[None] * (name != "own-dedalus")]:
        model = hf.Hybrid.load(path, prior)
        now = model.rollout(STEPS, every=EVERY, estimate=True, progress=False)
        assert now.rmse(then).max() < 1e-6
        assert np.allclose(now.estimated_error, then.estimated_error, rtol=0.02, atol=2e-7)
    assert model.rollout(STEPS, every=EVERY, corrected=False).rmse(then).max() > 1e-4


@pytest.mark.parametrize("name", ["walls", "paper"])
def test_a_stored_rollout_resumes(name, tmp_path):
    model = hf.Hybrid.load(STORED / f"{name}-1.safetensors")
    path, options = (
        shutil.copy(STORED / f"{name}-1.h5", tmp_path),
        {"every": EVERY, "estimate": True},
    )
    longer = model.rollout(2 * STEPS, out=path, resume=True, **options)
    assert longer.rmse(model.rollout(2 * STEPS, **options)).max() < 1e-6


def test_the_first_stored_model_and_checkpoint_still_give_their_states(tmp_path):
    model = hf.Hybrid.load(STORED / "model-1.safetensors")
    then = hf.Trajectory(STORED / "rollout-1.h5")
    now = model.rollout(60, every=5, guard=False, progress=False)
    prior = model.rollout(60, every=5, corrected=False, progress=False)
    assert now.rmse(then).max() < 1e-6 < 1e-3 < prior.rmse(then).max()
    checkpoint = shutil.copy(STORED / "checkpoint-1.safetensors", tmp_path)
    settings = {"iterations": 150, "width": 8, "defect": False, "progress": False}
    model.fit(20, 60, checkpoint=checkpoint, resume=True, **settings)
    assert model.rollout(60, every=5, guard=False, progress=False).rmse(then).max() < 1e-6
