"""Files that commit 43153c8 wrote, with the states that they must still produce."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hybridflow as hf
from released import recipes_2, recipes_3, recipes_3_sharp
from released.recipes_3 import EVERY, LONG, MODELS, PLANS, RUNS, STEPS, TAU, TRAINING, WINDOW

STORED = Path(__file__).parent / "stored"
ROUND_OFF = 2e-6  # of float32, over a few steps
pytestmark = pytest.mark.filterwarnings("ignore::hybridflow.HybridflowWarning")


def loaded(name):
    prior = MODELS[name][0]() if "own" in name else None
    return hf.Hybrid.load(STORED / f"{name}-3.safetensors", prior)


def assert_same(now, then):
    assert (now.stopped, now.fields, now.outputs) == (then.stopped, then.fields, then.outputs)
    assert np.array_equal(now.steps, then.steps)
    np.testing.assert_allclose(now.times, then.times, rtol=1e-5)
    for name in (*then.fields, *then.outputs):
        np.testing.assert_allclose(now[name], then[name], rtol=ROUND_OFF, atol=ROUND_OFF)
    for name in then.series:
        for new, old in zip(now.history(name), then.history(name)):
            np.testing.assert_allclose(new, old, rtol=1e-5, atol=ROUND_OFF)
    if then.estimated_error is not None:
        np.testing.assert_allclose(now.estimated_error, then.estimated_error, rtol=0.02, atol=2e-7)
    if then.stop_times is not None:
        np.testing.assert_allclose(now.stop_times, then.stop_times, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_its_states_and_its_rollout_resumes(name, tmp_path):
    model, then = loaded(name), hf.Trajectory(STORED / f"{name}-3.h5")
    options = {"every": EVERY, "estimate": True, "progress": False}
    assert_same(model.rollout(STEPS, **options), then)
    path = shutil.copy(then.path, tmp_path)
    longer = model.rollout(STEPS + EVERY, out=path, resume=True, **options)
    assert_same(longer, model.rollout(STEPS + EVERY, **options))


@pytest.mark.parametrize("name", PLANS)
def test_a_stored_plan_gives_its_states_and_its_rollout_resumes(name, tmp_path):
    model, then = loaded(name), hf.Trajectory(STORED / f"{name}-3.h5")
    assert_same(model.rollout(**PLANS[name][2]), then)
    path = shutil.copy(then.path, tmp_path)
    assert_same(model.rollout(**PLANS[name][2], out=path, resume=True), then)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_stop_or_sweep_repeats_and_resumes(name, tmp_path):
    model, then = recipes_3.decay(), hf.Trajectory(STORED / f"{name}-3.h5")
    assert_same(model.rollout(**RUNS[name]), then)
    path = shutil.copy(then.path, tmp_path)
    assert_same(model.rollout(**RUNS[name], out=path, resume=True), then)


@pytest.mark.parametrize("name", recipes_3_sharp.PRIORS)
def test_a_stored_model_keeps_its_formulas_at_the_points(name, tmp_path):
    stored, then = (STORED / f"sharp-{name}-3{x}" for x in (".safetensors", ".h5"))
    prior, then = recipes_3_sharp.PRIORS[name], hf.Trajectory(then)
    hf.Hybrid.load(stored).save(tmp_path / "again")
    for model in (hf.Hybrid.load(tmp_path / "again"), hf.Hybrid.load(stored, prior())):
        assert_same(model.rollout(STEPS, every=EVERY), then)
    hf.Hybrid(prior(), TAU).save(tmp_path / "new")
    assert hf.Hybrid.load(tmp_path / "new").problem.sampling == "means"

    resumed = hf.Hybrid(prior(), TAU)
    if name == "layers":
        checkpoint = shutil.copy(stored.with_suffix(".checkpoint"), tmp_path)
        resumed.fit(WINDOW, STEPS, checkpoint=checkpoint, resume=True, **TRAINING)
    path = shutil.copy(then.path, tmp_path)
    longer = resumed.rollout(STEPS + EVERY, every=EVERY, out=path, resume=True)
    assert_same(longer, model.rollout(STEPS + EVERY, every=EVERY))
    again = resumed.rollout(STEPS + 2 * EVERY, every=EVERY, out=path, resume=True)
    assert_same(again, model.rollout(STEPS + 2 * EVERY, every=EVERY))


def test_a_killed_run_goes_on_to_its_stop(tmp_path):
    path, whole = shutil.copy(STORED / "stop-killed-3.h5", tmp_path), STORED / "stop-3.h5"
    assert 1 < len(hf.Trajectory(path)) < len(hf.Trajectory(whole))
    resumed = recipes_3.decay().rollout(**RUNS["stop"], out=path, resume=True)
    assert_same(resumed, hf.Trajectory(whole))


def test_a_finished_checkpoint_gives_its_model(tmp_path):
    model = hf.Hybrid(MODELS["godunov"][0](), TAU)
    checkpoint = shutil.copy(STORED / "godunov-3.checkpoint", tmp_path)
    model.fit(WINDOW, STEPS, checkpoint=checkpoint, resume=True, **TRAINING)
    now = model.rollout(STEPS, every=EVERY, estimate=True)
    assert_same(now, hf.Trajectory(STORED / "godunov-3.h5"))


@pytest.mark.slow
def test_an_interrupted_training_goes_on_to_the_same_model(tmp_path):
    model = hf.Hybrid(MODELS["flux"][0](), TAU)
    checkpoint = shutil.copy(STORED / "half-3.checkpoint", tmp_path)
    sampler = recipes_2.interrupted_sampler(model.problem, 100)
    model.fit(WINDOW, STEPS, initial=sampler, checkpoint=checkpoint, resume=True, **LONG)
    then = hf.Trajectory(STORED / "half-3.h5")
    now, prior = (model.rollout(STEPS, every=EVERY, corrected=c) for c in (True, False))
    assert now.rmse(then).max() < 0.02 * prior.rmse(then).max()
