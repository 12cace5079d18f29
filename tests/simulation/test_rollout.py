"""The guard, the error estimate, tiles and the output file."""

import copy

import h5py
import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, small_case
from hybridflow.backends import FiniteDifferencePrior
from hybridflow.method.corrector import Corrector


def sabotaged(trained, factor):
    model = copy.copy(trained)
    model.parts = copy.copy(trained.parts)
    corrector = trained.parts.stepper.corrector

    class Saboteur(Corrector):
        def forward(self, *given):
            return factor * corrector(*given)

    model.parts.stepper = trained.parts.stepper.using(Saboteur())
    return model


@pytest.mark.parametrize("factor", [torch.nan, 1e6, -1.0])
def test_guard_falls_back_from_a_sabotaged_corrector(trained, factor):
    with pytest.warns(hf.HybridflowWarning, match="fell back to the prior on 25 of 25"):
        run = sabotaged(trained, factor).rollout(25, progress=False)
    assert run.rmse(trained.rollout(25, corrected=False, progress=False)).max() < 1e-7


def test_guard_leaves_a_good_model_alone(trained):
    guarded, free = (trained.rollout(48, guard=guard, progress=False) for guard in (True, False))
    assert guarded.fallback_steps == 0 and np.array_equal(guarded["h"], free["h"])


@pytest.mark.filterwarnings("ignore:The guard fell back")
@pytest.mark.slow
def test_a_state_far_from_training_does_no_worse_than_the_prior():
    problem = line(["dt(u) - 0.05*lap(u) = -u*dx(u)"], "0.05*sin(x)", 96)
    model = hf.Hybrid(FiniteDifferencePrior(problem, 32), 0.02)
    model.fit(10, 40, iterations=100, defect=False, progress=False)
    far = {"u": "1.5 + sin(3*x)"}
    truth = hf.reference(model, 30, initial=far, progress=False)
    hybrid, prior = (
        model.rollout(30, initial=far, corrected=c, progress=False) for c in (True, False)
    )
    assert hybrid.rmse(truth).mean() <= 1.05 * prior.rmse(truth).mean()


def test_unstable_prior_names_step_field_and_remedy_and_keeps_the_steps(tmp_path):
    prior = FiniteDifferencePrior(line(["dt(u) = lap(u)"], "exp(sin(x))"), substeps=1)
    with pytest.raises(hf.InstabilityError, match=r"u went astray at step \d+.*substeps") as caught:
        hf.Hybrid(prior, 0.05).rollout(200, out=tmp_path / "run.h5", every=2, progress=False)
    kept = hf.Trajectory(tmp_path / "run.h5")
    assert f"at step {kept.steps[-1] + 1} " in str(caught.value) and len(kept) > 2
    with h5py.File(tmp_path / "run.h5") as file:
        assert len(file["tasks/u"]) == len(kept) and np.isfinite(file["tasks/u"][:]).all()


def test_estimate_of_an_untrained_prior_follows_the_dropped_modes():
    model = small_case("gaussian_mound").model(backend="spectral")
    run = model.rollout(30, estimate=True, progress=False)
    assert run.estimated_error[1:] == pytest.approx(run.rmse(hf.reference(model, 30))[1:], rel=0.3)


@pytest.mark.parametrize("tile", [7, 16])
def test_tiles_give_the_untiled_result(trained, tile):
    assert trained.report["selected"] == "network"
    whole, tiled = (trained.rollout(3, tile=t, progress=False) for t in (None, tile))
    assert tiled.rmse(whole).max() < 1e-9


@pytest.mark.filterwarnings("ignore:The hybrid gains little")
def test_the_papers_network_refuses_tiles():
    model = small_case("taylor_green").model()
    model.fit(5, 10, recipe="paper", iterations=30, width=4, blocks=1, progress=False)
    with pytest.raises(hf.UnsupportedError, match="GroupNorm"):
        model.rollout(1, tile=8)


def test_rollout_is_the_repeated_step(trained):
    state = trained.parts.states()
    for _ in range(5):
        state = trained.step(state)
    assert np.allclose(trained.rollout(5, progress=False).state(-1), state.detach(), atol=1e-7)


def test_dedalus_reads_our_output_and_we_start_from_it(trained, tmp_path):
    from dedalus.tools.post import load_tasks_to_xarray

    run = trained.rollout(7, every=3, progress=False)
    run.save(tmp_path / "run.h5")
    tasks = load_tasks_to_xarray(tmp_path / "run.h5")
    assert tasks["u"].dims == ("t", "component", "x", "y") and tasks["h"].shape == (4, 48, 48)
    assert np.allclose(tasks["h"].t, np.array([0, 3, 6, 7]) * trained.tau)
    assert np.allclose(tasks["h"].x, np.arange(48) / 24)
    assert np.array_equal(trained.problem.state(tmp_path / "run.h5"), run.state(-1))


def test_results_are_not_overwritten_unasked(trained, tmp_path):
    path = tmp_path / "precious"
    path.write_text("mine")
    run = trained.rollout(1, progress=False)
    for write in (
        trained.save,
        run.save,
        lambda p: trained.rollout(1, out=p),
        lambda p: trained.fit(2, checkpoint=p),
    ):
        with pytest.raises(hf.InputError, match="overwrite"):
            write(path)
    assert path.read_text() == "mine"
    run.save(path, overwrite=True)
    assert len(hf.Trajectory(path)) == 2


def test_a_finished_rollout_extends_as_if_unbroken(trained, tmp_path):
    options = {"every": 4, "estimate": True, "progress": False}
    trained.rollout(22, out=tmp_path / "run.h5", **options)
    longer = trained.rollout(45, out=tmp_path / "run.h5", resume=True, **options)
    unbroken = trained.rollout(45, **options)
    assert np.array_equal(longer["u"], unbroken["u"])
    assert np.array_equal(longer.estimated_error, unbroken.estimated_error)
    with pytest.raises(hf.InputError, match="another model"):
        trained.rollout(50, out=tmp_path / "run.h5", resume=True, corrected=False, **options)
