"""Hybrids around the implicit scheme."""

import pytest

import hybridflow as hf
from helpers import problem_file
from hybridflow import cases

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["stiff_patterns", "radiating_square"])
def test_a_hybrid_gains_knows_its_error_and_is_saved(name, tmp_path):
    text = problem_file(f"stiff/{name}").read_text()
    (tmp_path / "small.toml").write_text(text.replace("points = 48", "points = 24"))
    model = cases.load(tmp_path / "small.toml").model()
    model.fit(3, 12, iterations=4, progress=False)
    run, truth = model.rollout(12, estimate=True), hf.reference(model, 12)
    errors, prior = (x.rmse(truth)[4:] for x in (run, model.rollout(12, corrected=False)))
    assert 5 * errors.mean() < prior.mean()
    assert (errors / 3 < run.estimated_error[4:]).all()
    assert (run.estimated_error[4:] < 3 * errors).all()
    model.save(tmp_path / "model")
    assert (hf.Hybrid.load(tmp_path / "model").rollout(2).state(2) == run.state(2)).all()
