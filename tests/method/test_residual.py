import numpy as np
import pytest
import torch

import hybridflow as hf
from backends.test_contract import burgers, moving_vortex
from helpers import line, orders, size, small_case
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.method.corrector import Design, build_corrector
from hybridflow.method.defect import DefectRule
from hybridflow.training.weak_forms import FourierModes, LocalLegendre


@pytest.mark.parametrize("make", [burgers, moving_vortex])
def test_residual_of_an_exact_solution_falls_at_the_rules_order(make):
    problem = make(64)
    taus = (0.02, 0.01, 0.005)
    sizes = [
        size(problem.space.residual(t)(problem.exact_state(0), problem.exact_state(t)))
        for t in taus
    ]
    assert orders(sizes) == pytest.approx(5, abs=0.35)


def test_five_points_in_time_lower_the_residual_of_an_exact_solution():
    problem = burgers(64)
    pair = problem.exact_state(0), problem.exact_state(0.02)
    assert (
        size(problem.space.residual(0.02, 1)(*pair)) < size(problem.space.residual(0.02)(*pair)) / 8
    )


def test_a_long_tau_gets_more_points_in_time(tmp_path):
    problem = line(["dt(u) + 2*dx(u) = -0.003*u*dx(u)"], "exp(-8*(x - 3)^2)", 128)
    model = hf.Hybrid(SpectralPrior(problem, 48, 8), 0.1, dtype=torch.float64)
    with pytest.warns(hf.HybridflowWarning, match="nothing better"):
        assert model.fit(2, 4, iterations=0, defect=False, progress=False)["halvings"] > 0
    model.save(tmp_path / "model")
    start = problem.initial_state()
    predicted = model.parts.stepper.predict(start, 0.0).state
    error = predicted - SpectralPrior(problem, substeps=200).step(start, 0.1)
    seen = hf.Hybrid.load(tmp_path / "model").parts.stepper.residual()(start, predicted)
    assert size(seen - error) < 0.3 * size(error)
    assert size(problem.space.residual(0.1)(start, predicted) - error) > size(error)


@pytest.mark.parametrize("name", cases.names())
def test_residual_is_the_priors_true_one_step_error(name):
    case = cases.load(name)
    start = case.problem.initial_state()
    predicted = case.model().step(start)
    truth = SpectralPrior(case.problem, substeps=4).step(start, case.tau)
    residual = case.problem.space.residual(case.tau)(start, predicted)
    assert size(residual) == pytest.approx(size(predicted - truth), rel=0.25)


def test_residual_does_not_amplify_stiff_variable_diffusion():
    problem = line(["dt(u) = dx((1 + 0.3*u)*dx(u))"], points=128)
    start = problem.initial_state()
    truth = SpectralPrior(problem, substeps=200).step(start, 0.05)
    error = 1e-3 * torch.from_numpy(np.sin(50 * problem.coordinates()["x"]))
    assert size(problem.space.residual(0.05)(start, truth + error)) == pytest.approx(
        size(error), rel=0.4
    )


@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize("name", ["heat", "double_shear_layer", "gaussian_mound"])
def test_untrained_model_is_exactly_the_projected_prior(name, recipe):
    model = small_case(name).model()
    problem, prior, state = model.problem, model.prior, model.parts.states()
    expected = problem.space.resample(
        prior.step(problem.space.resample(state, prior.points), model.tau), problem.points
    )
    for projection in problem.space.projections():
        expected = projection(expected, state)
    corrector = build_corrector(
        problem.space, Design(recipe, problem.points, 8, 1), prior, model.tau
    )
    assert torch.equal(model.step(state), expected)
    assert torch.equal(model.parts.stepper.using(corrector)(state, 0.0), expected)


@pytest.mark.parametrize(
    ("rule", "evaluations", "left"),
    [
        (DefectRule(), 1, 0.02),
        (DefectRule(two_evaluations=True), 2, 0.002),
        (DefectRule(ignores_prior=True), 1, 0.2),
    ],
)
def test_the_defect_counts_its_evaluations_and_removes_most_of_the_error(
    rule, evaluations, left, monkeypatch
):
    problem = burgers(48)
    prior, start = FiniteDifferencePrior(problem, 16), problem.initial_state()
    predicted = hf.Hybrid(prior, 0.005, dtype=torch.float64).step(start)
    defect, calls = problem.space.defect(prior, 0.005, rule), []
    fine = problem.space.defect_at(prior, 0.0, 0.005, rule).grids.fine
    forcing = fine.forcing
    monkeypatch.setattr(fine, "forcing", lambda *given: calls.append(1) or forcing(*given))
    error = predicted - problem.exact_state(0.005)
    assert size(error + defect(start, predicted)) < left * size(error)
    assert len(calls) == evaluations


@pytest.mark.parametrize(("two_evaluations", "order"), [(False, 2), (True, 3)])
def test_a_second_evaluation_moves_the_waves_that_the_prior_drops(two_evaluations, order):
    """A wave of speed 1 in F, too short for the prior: the local error has the rule's order."""
    problem = line(
        ["dt(u) = -v*dx(u)", "dt(v) = 0"],
        {"u": "sin(10*x)", "v": 1},
        32,
        fields=dict.fromkeys("uv", "scalar"),
    )
    prior, start, errors = FiniteDifferencePrior(problem, 8), problem.initial_state(), []
    for tau in (0.01, 0.005):
        predicted = hf.Hybrid(prior, tau, dtype=torch.float64).step(start)
        defect = problem.space.defect(prior, tau, DefectRule(two_evaluations=two_evaluations))
        exact = np.sin(10 * (problem.coordinates()["x"] - tau))
        errors.append(size((predicted + defect(start, predicted))[0, 0].numpy() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.05)


def test_explicit_test_functions_are_orthonormal():
    residual = torch.randn(
        1, 3, 2, 6, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    complete = LocalLegendre(3, 2, offset=1)(residual)
    torch.testing.assert_close(complete.square().sum(2), residual.square().mean((1, 3, 4)))
    wave = torch.cos(torch.arange(16.0) * 2 * np.pi * 2 / 16).expand(1, 1, 1, 16)
    assert float(FourierModes((8,))(wave).square().sum()) == pytest.approx(0.5 / 2)
    assert float(FourierModes((4,))(wave).square().sum()) < 1e-12
