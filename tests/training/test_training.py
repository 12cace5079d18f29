import dataclasses
import json
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import errors_after_window, line, size, small_case
from hybridflow import cases
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.training import fitting, paper, probing
from hybridflow.training.balanced import BalancedLearner
from hybridflow.training.default import DefaultLearner
from hybridflow.training.paper import PaperLearner
from hybridflow.training.perturbations import Perturbations

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:The guard fell back|The hybrid gains little|The estimated error of the prior"
    ),
]


def fitted(case, **settings):
    model = case.model()
    model.fit(case.window, case.steps, progress=False, **settings)
    return model


def scaled(model):
    stepper = model.parts.stepper
    return dataclasses.replace(stepper, field_scales=stepper.scales_for(model.parts.states()))


def burgers_model(**more):
    problem = line(["dt(u) - 0.05*lap(u) = -u*dx(u)"], "0.5*sin(x) + 0.3*cos(2*x)", 96, **more)
    return hf.Hybrid(FiniteDifferencePrior(problem, 24), 0.02)


@pytest.mark.parametrize("name", cases.names())
def test_each_case_gains_after_the_window_and_estimates_its_error(name):
    case = small_case(name)
    model, errors = fitted(case, iterations=40), []
    truth = hf.reference(model, case.steps, progress=False)
    for corrected in (False, True):
        run = model.rollout(case.steps, estimate=True, corrected=corrected, progress=False)
        true, estimate = run.rmse(truth)[case.window + 1 :], run.estimated_error[case.window + 1 :]
        within = (estimate < 3 * true) & (true < 3 * estimate)
        assert run.estimated_error[0] == 0
        assert np.mean(within | (np.maximum(true, estimate) < 3e-7)) >= 0.9
        errors.append(true)
    prior, hybrid = errors
    assert prior.mean() > 8 * hybrid.mean()
    assert (hybrid < prior).all()


def test_the_network_adds_to_the_defect():
    case = small_case("two_droplets")
    models = fitted(case, iterations=0), fitted(case, iterations=150)
    truth = hf.reference(models[0], case.steps, progress=False)
    defect_only, both = (
        model.rollout(case.steps, progress=False).rmse(truth)[case.window + 1 :] for model in models
    )
    assert both.mean() < defect_only.mean() / 2


@pytest.mark.parametrize("learns", [True, False])
def test_training_stops_early_only_if_the_network_adds_nothing(learns, monkeypatch):
    monkeypatch.setattr(fitting, "PATIENCE", 40)
    if not learns:
        monkeypatch.setattr(DefaultLearner, "rate", 1e-12)
    report = burgers_model().fit(20, 50, iterations=100, progress=False)
    assert report["iterations"] == (100 if learns else 50)


def test_the_network_gains_without_the_defect():
    model = burgers_model()
    report = model.fit(20, 50, iterations=150, defect=False, progress=False)
    assert report["selected"] == "network" and not report["design"]["defect"]
    prior, hybrid = errors_after_window(model, 20, 50)
    assert hybrid.mean() < prior.mean() / 2


def test_the_papers_recipe_gains():
    case = small_case("taylor_green")
    model = fitted(case, recipe="paper", iterations=100, width=8, blocks=1, dilation=2)
    prior, hybrid = errors_after_window(model, case.window, case.steps)
    assert prior.mean() > 2 * hybrid.mean()


def test_the_papers_recipe_damps_ripples_that_its_prior_drops():
    problem = line(["dt(u) = -dx(u)"], "sin(x) + 0.3*cos(2*x)", 64)
    model = hf.Hybrid(FiniteDifferencePrior(problem, 32), 0.05)
    report = model.fit(20, 20, recipe="paper", iterations=200, progress=False)
    state = problem.initial_state()
    for mode in range(18, 32, 3):
        ripple = 1e-4 * torch.sin(mode * torch.from_numpy(problem.coordinates()["x"]))
        assert size(model.step(state + ripple) - model.step(state)) < 0.2 * size(ripple)
    assert report["selected"] == "network"


def test_a_users_test_functions_decide_what_is_learned():
    def only(mode):
        wave = torch.exp(-2j * torch.pi * mode * torch.arange(96) / 96)
        return lambda residual: torch.view_as_real((residual * wave).mean((1, 3)))

    def residual_modes(**settings):
        model = burgers_model()
        if settings:
            model.fit(10, 10, recipe="paper", iterations=60, width=8, blocks=1, **settings)
        learner, start = settings and trained[-1], model.parts.states()
        stepper = learner.stepper if learner else model.parts.stepper
        with torch.no_grad():
            return torch.fft.rfft(stepper.residual()(start, stepper(start, 0.0))).abs()[0, 0]

    trained, build = [], PaperLearner.__init__
    with (
        mock.patch.object(
            PaperLearner,
            "__init__",
            lambda self, *given: trained.append(self) or build(self, *given),
        ),
        warnings.catch_warnings(action="ignore"),
    ):
        prior = residual_modes()
        third, fourth = (residual_modes(test_functions=[only(k)]) / prior for k in (3, 4))
    assert third[3] < 0.6 and fourth[4] < 0.6
    assert third[3] < 0.8 * fourth[3] and fourth[4] < 0.8 * third[4]
    with pytest.raises(hf.InputError, match="recipe='paper'"):
        burgers_model().fit(10, test_functions=[only(3)])


@pytest.mark.parametrize(("backend", "passes"), [("spectral", True), ("dedalus", False)])
def test_gradients_pass_through_a_torch_prior_and_stop_at_dedalus(backend, passes):
    model = small_case("taylor_green").model(backend=backend)
    state = model.parts.states().requires_grad_()
    assert model.parts.stepper.predict(state, 0.0).state.requires_grad == passes


def test_no_exact_solution_reaches_the_model():
    models = [burgers_model(), burgers_model(exact={"u": "100*t"})]
    for model in models:
        model.fit(5, 10, iterations=10, progress=False)
    assert np.array_equal(*(model.rollout(10, progress=False)["u"] for model in models))


def test_gradients_come_from_the_window_alone(monkeypatch):
    seen, original = [], DefaultLearner.use_window

    def spy(self, states, left):
        seen.append(left)
        original(self, states, left)
        assert all(
            self._start(np.random.default_rng(k))[1:] in [(0, 3), (1, 2), (2, 1)] for k in range(20)
        )

    monkeypatch.setattr(DefaultLearner, "use_window", spy)
    burgers_model().fit(3, 40, iterations=6, progress=False)
    assert seen and all(left == [3, 2, 1] for left in seen)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [("dt(u) = lap(u) - u^3", 2), ("dt(u) = lap(u) - u^2", 1), ("dt(u) = dx(u) + sin(x)", 0)],
)
def test_only_true_symmetries_are_used(equation, expected):
    problem = line([equation])
    stepper = scaled(hf.Hybrid(SpectralPrior(problem), 0.01))
    assert len(Perturbations(stepper, problem.initial_state()).symmetries) == expected


def test_a_sampler_trains_for_unseen_states():
    def waves(random):
        a, b, phase = random.uniform(0.2, 0.5, 3)
        return {"u": lambda x: a * np.sin(x + 20 * phase) + b * np.cos(2 * x)}

    model = burgers_model()
    model.fit(10, 50, initial=waves, iterations=100, progress=False)
    batch = [waves(np.random.default_rng(seed)) for seed in (100, 101, 102)]
    prior, hybrid = errors_after_window(model, 10, 50, initial=batch)
    assert prior.mean() > 10 * hybrid.mean()
    together = model.rollout(5, initial=batch, progress=False)["u"]
    assert np.allclose(
        together[:, 1], model.rollout(5, initial=batch[1], progress=False)["u"], atol=1e-6
    )


def test_a_prior_with_nothing_to_learn_stays_the_prior():
    model = hf.Hybrid(SpectralPrior(line(["dt(u) = lap(u)"]), 8), 0.01)
    untrained = model.step(model.parts.states())
    with pytest.warns(hf.HybridflowWarning) as caught:
        report = model.fit(5, iterations=10, progress=False)
    text = " ".join(str(warning.message) for warning in caught)
    assert "nothing to learn" in text and "this model is the prior" in text
    assert report["selected"] == "prior" and torch.equal(
        model.step(model.parts.states()), untrained
    )


@pytest.mark.parametrize(
    ("points", "tau", "message"),
    [(128, 0.5, "tau is too long"), (24, 0.01, "target grid is too coarse")],
)
def test_a_residual_that_cannot_see_the_error_warns(points, tau, message):
    problem = line(["dt(u) - 0.05*lap(u) = -u*dx(u)"], "tanh(4*sin(x))", points)
    with pytest.warns(hf.HybridflowWarning) as caught:
        hf.Hybrid(SpectralPrior(problem, points * 3 // 4), tau).fit(
            2, 2, iterations=0, progress=False
        )
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("learner", "recipe"), [(DefaultLearner, "default"), (BalancedLearner, "paper")]
)
def test_a_nan_goes_back_to_the_last_good_weights(monkeypatch, learner, recipe):
    original, calls = learner.losses, []

    def poisoned(self, random):
        for loss in original(self, random):
            calls.append(1)
            yield loss
            if len(calls) == 35:
                next(self.trained.parameters()).data.fill_(torch.nan)

    monkeypatch.setattr(learner, "losses", poisoned)
    model = burgers_model()
    report = model.fit(10, 40, iterations=100, recipe=recipe, defect=False, progress=False)
    assert report["setbacks"] == 1 and report["checkpoints"][-1]["score"] is not None
    assert np.isfinite(model.rollout(40, guard=False, progress=False)["u"]).all()
    json.dumps(report, allow_nan=False)


def test_substeps_are_added_when_the_run_gets_stiffer():
    problem = line(
        ["dt(u) = v*lap(u)", "dt(v) = 1"],
        {"u": "sin(x)", "v": 0},
        fields={"u": "scalar", "v": "scalar"},
    )
    prior = FiniteDifferencePrior(problem, 32)
    first = prior.substeps(0.02)
    with warnings.catch_warnings(action="ignore"):
        (model := hf.Hybrid(prior, 0.02)).fit(10, 150, iterations=0, progress=False)
    assert model.prior.substeps(0.02) > first == prior.substeps(0.02)


def test_reference_adds_substeps_when_it_turns_unstable_and_says_when_none_help():
    # The stable step at the start, where v = 0, is far too long once v has grown.
    fields = {"u": "scalar", "v": "scalar"}
    problem = line(["dt(u) = v*lap(u)", "dt(v) = 1"], {"u": "sin(x)", "v": 0}, fields=fields)
    model = hf.Hybrid(SpectralPrior(problem, 16), 0.05)
    with pytest.raises(hf.InstabilityError, match="went astray"):
        hf.reference(model, 36, substeps=2, progress=False)
    exact = np.exp(-(1.8**2) / 2) * np.sin(problem.coordinates()["x"])
    assert size(hf.reference(model, 36, progress=False)["u"][-1] - exact) < 1e-8
    singular = hf.Hybrid(SpectralPrior(line(["dt(u) = u^2"], "1"), 16), 0.1)
    with pytest.raises(hf.InstabilityError, match="the PDE itself blows up"):
        hf.reference(singular, 20, progress=False)


def test_own_projection_and_transfer_are_used_in_training_and_rollout():
    @dataclasses.dataclass
    class Injection:
        problem: hf.Problem

        def restrict(self, state):
            return state[..., ::4]

        def prolong(self, state):
            return self.problem.space.resample(state, (96,))

    plain = burgers_model()
    cap = [lambda state, previous: state.clamp(max=0.3)]
    model = hf.Hybrid(plain.prior, 0.02, transfer=Injection(plain.problem), projections=cap)
    model.fit(5, 10, iterations=5, progress=False)
    assert model.rollout(10, progress=False)["u"].max() == pytest.approx(0.3, abs=1e-6)
    assert size(model.step(plain.parts.states()) - plain.step(plain.parts.states())) > 1e-3


def test_the_working_grid_does_not_depend_on_the_units_of_a_field():
    def contraction(unit):
        problem = line(
            ["dt(h) = -dx((k + h)*u)", "dt(u) = -dx(h)*(1 + u^2)/k"],
            {"h": "0.3*k*sin(x)", "u": "0.2*cos(x)"},
            fields={"h": "scalar", "u": "scalar"},
            parameters={"k": unit},
        )
        model = hf.Hybrid(SpectralPrior(problem, 16, 1), 0.05)
        torch.manual_seed(0)
        stepper = scaled(model)
        return probing.contraction(
            stepper.on(stepper.space.coarsened((32,))), model.parts.states(), 0.0
        )

    assert contraction(1e4) == pytest.approx(contraction(1), rel=1e-3)


def test_the_regularisers_of_eq_17_weigh_what_the_projection_removes():
    removed = 2 + torch.sin(torch.arange(8) * np.pi / 4).view(1, 1, 8)
    penalty = paper.regularisers(SERIAL, torch.full((1, 1, 8), 3.0), removed)
    expected = 4 * paper.CONSERVATION + paper.DIVERGENCE / 2 + 9 * paper.MAGNITUDE
    assert float(penalty) == pytest.approx(expected)


def test_the_regularisers_are_a_setting_of_the_paper_recipe(monkeypatch):
    penalties = []

    def recorded(*arguments):
        penalties.append(paper.regularisers(*arguments))
        return penalties[-1]

    monkeypatch.setattr("hybridflow.training.balanced.regularisers", recorded)
    model = hf.Hybrid(hf.backends.FiniteDifferencePrior(line(["dt(u) = lap(u)"]), 8), 0.05)
    settings = {"recipe": "paper", "iterations": 3, "width": 4, "blocks": 0, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        model.fit(5, 5, **settings)
        assert not penalties
        model.fit(5, 5, regularisers=True, **settings)
    assert penalties[-1] > 0 and penalties[-1].requires_grad
    with pytest.raises(hf.InputError, match="recipe='paper'"):
        model.fit(5, 5, regularisers=True)
