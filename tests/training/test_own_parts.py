"""What a researcher puts into a training, and what they get out of it."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import TWO_PI, example, line
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.training import default

pytestmark = pytest.mark.filterwarnings("ignore:The hybrid gains little|Training found nothing")
QUIET = {"progress": False}
BURGERS = "dt(u) - 0.05*lap(u) = -u*dx(u)"


def burgers(**options):
    problem = line([BURGERS], "0.5*sin(x) + 0.3*cos(2*x)", 96)
    return hf.Hybrid(FiniteDifferencePrior(problem, 24), 0.04, **options)


def mean_errors(model, steps, *choices):
    truth = hf.reference(model, steps, substeps=4, **QUIET)
    return [model.rollout(steps, **x, **QUIET).rmse(truth).mean() for x in choices]


@pytest.fixture(scope="module")
def trained():
    model = burgers()
    model.fit(20, 40, iterations=150, **QUIET)
    return model


def test_the_report_says_what_the_network_adds_and_a_run_without_it_bears_that_out(trained, capsys):
    on, off, prior = mean_errors(trained, 40, {}, {"network": False}, {"corrected": False})
    gain = trained.report["network_gain"]
    assert 1.2 * on < off < prior / 5 and gain / 3 < off / on < 3 * gain
    hf.summarise(trained.rollout(4, **QUIET), trained.rollout(4, corrected=False, **QUIET))
    for text in (repr(trained), capsys.readouterr().out):
        text = " ".join(text.split())
        assert f"The network lowers the residual {gain:.1f} times more." in text
        assert ("on the target grid itself" in text) == trained.report["works_on_target"]


def test_a_run_without_the_network_is_the_untrained_one_and_is_not_resumed_with_it(
    trained, tmp_path
):
    numerical = burgers()
    numerical.fit(20, 40, iterations=0, **QUIET)
    off = trained.rollout(10, network=False, out=tmp_path / "run.h5", **QUIET)
    assert np.allclose(off["u"], numerical.rollout(10, **QUIET)["u"], atol=1e-6, rtol=0)
    with pytest.raises(hf.InputError, match="another model"):
        trained.rollout(10, out=tmp_path / "run.h5", resume=True, **QUIET)


def test_the_losses_fall_and_are_drawn(trained):
    losses = trained.report["losses"]
    assert len(losses) == 150 and np.mean(losses[-30:]) < 0.9 * np.mean(losses[:30])
    assert list(trained.plot_training().axes[0].lines[0].get_ydata()) == losses


def test_an_optimiser_gets_its_rate_and_a_callback_ends_the_training(tmp_path):
    made, seen = [], []

    def optimiser(weights):
        made.append(torch.optim.SGD(weights, 0.5))
        return made[-1]

    def callback(update, loss):
        seen.append((loss, made[-1].param_groups[0]["lr"]))
        return update == 40

    own = {"iterations": 1000, "optimiser": optimiser, "callback": callback, **QUIET}
    report = burgers().fit(5, 10, **own, checkpoint=tmp_path / "a")
    losses, rates = zip(*seen)
    assert report["iterations"] == 40 and report["checkpoints"][-1]["iteration"] == 40
    assert report["losses"] == pytest.approx(losses, rel=1e-3) and max(rates) == 0.5
    burgers().fit(5, 10, **own, learning_rate=0.125)
    assert seen[-1][1] == 0.125
    with pytest.raises(hf.InputError, match="optimiser is SGD in the file"):
        burgers().fit(5, 10, iterations=1000, checkpoint=tmp_path / "a", resume=True, **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimiser": torch.optim.LBFGS}, "stochastic"),
        ({"optimiser": "adam"}, "from a list of weights"),
        ({"learning_rate": 0}, "learning_rate"),
        ({"loss": "paper"}, "recipe='paper'"),
        ({"callback": 3}, "function"),
    ],
)
def test_a_part_that_cannot_work_is_refused(options, message):
    with pytest.raises(hf.InputError, match=message):
        burgers().fit(5, **options)


class Stencil(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.filter = torch.nn.Conv1d(1, 1, 9, padding=4, padding_mode="circular", bias=False)
        torch.nn.init.zeros_(self.filter.weight)

    def forward(self, state, predicted):
        assert state.shape[1:] == predicted.shape[1:] == (1, 96)
        return self.filter(100 * (predicted - state))


def test_a_module_of_ones_own_has_the_defect_unless_that_is_turned_off(tmp_path):
    model, bare = burgers(corrector=Stencil()), burgers(corrector=Stencil())
    assert model.fit(10, 40, iterations=60, **QUIET)["design"]["defect"]
    assert not bare.fit(10, 40, iterations=60, defect=False, **QUIET)["design"]["defect"]
    assert 5 * mean_errors(model, 40, {})[0] < mean_errors(bare, 40, {})[0]
    model.save(tmp_path / "model")
    loaded = hf.Hybrid.load(tmp_path / "model", corrector=Stencil())
    assert np.array_equal(*(x.rollout(10, **QUIET)["u"] for x in (model, loaded)))
    with pytest.raises(hf.InputError, match="Pass corrector="):
        hf.Hybrid.load(tmp_path / "model")


@pytest.mark.slow
def test_the_fourier_operator_of_the_example_adds_to_the_defect():
    own = example("own_corrector")
    torch.manual_seed(0)
    prior, operator = (
        FiniteDifferencePrior(own["droplets"](48, 0.04), 16),
        own["FourierOperator"](1, 8, 6, 1),
    )
    report = hf.Hybrid(prior, 5e-4, corrector=operator).fit(10, 10, iterations=100, **QUIET)
    assert report["design"]["defect"] and report["network_gain"] > 1.02


@pytest.mark.slow
def test_the_papers_loss_as_written_trains_the_papers_network():
    model = burgers()
    report = model.fit(20, 40, recipe="paper", loss="paper", iterations=150, **QUIET)
    assert "anchored" not in report["design"] and report["score"] < 0.8 * report["prior_score"]
    on, off = mean_errors(model, 20, {}, {"network": False})
    assert on < off


def test_fit_foretells_a_plain_solver_that_is_as_accurate(capsys):
    model = burgers()
    costs = model.fit(20, 40, iterations=0)["forecast"]
    assert f"A plain solver on {costs['plain_points'][0]} points" in capsys.readouterr().out
    plain = hf.Hybrid(SpectralPrior(model.problem, costs["plain_points"]), model.tau)
    is_as_good = mean_errors(plain, 40, {})[0] < 2 * mean_errors(model, 40, {})[0]
    assert is_as_good == costs["is_as_good"]


@pytest.mark.slow
def test_patches_of_a_large_grid_train_a_network_that_helps_on_the_whole(monkeypatch):
    monkeypatch.setitem(default._PATCH_SIDES, 1, 10)
    model = burgers()
    model.fit(20, 40, iterations=400, **QUIET)
    on, off = mean_errors(model, 40, {}, {"network": False})
    assert 1.2 * on < off


def wider(times=4, points=96, coarse=24, equation=BURGERS):
    axes = {"x": hf.Axis((0, times * TWO_PI), times * points)}
    initial = {"u": "0.5*sin(x) + 0.25*cos(2*x) + 0.1*sin(x/4)"}
    problem = hf.Problem([equation], axes, {"u": "scalar"}, initial=initial)
    return FiniteDifferencePrior(problem, times * coarse)


def test_a_model_keeps_its_gain_on_a_wider_domain_with_the_same_spacing(trained, tmp_path):
    trained.save(path := tmp_path / "model")
    model = hf.Hybrid.load(path, wider())
    choices = {}, {"network": False}, {"corrected": False}
    (small, _, prior), (large, off, wide_prior) = (
        mean_errors(x, 40, *choices) for x in (trained, model)
    )
    assert wide_prior / large > prior / small / 2 and large < off
    model.save(tmp_path / "wide")
    again = hf.Hybrid.load(tmp_path / "wide")
    assert np.array_equal(*(x.rollout(3, **QUIET)["u"] for x in (model, again)))
    for prior, cause in (
        (wider(points=192, coarse=48), "spacing"),
        (wider(coarse=48), "coarsening"),
        (wider(equation=BURGERS.replace("0.05", "0.04")), "equations"),
    ):
        with pytest.raises(hf.InputError, match=cause):
            hf.Hybrid.load(path, prior)


def test_walls_move_with_the_domain(tmp_path):
    def prior(length, value=0):
        equations = ["dt(u) = 0.01*lap(u) + u - u^3", "u(x=0) = 0", f"u(x={length}) = {value}"]
        axes = {"x": hf.Axis((0, length), 48 * length, False)}
        problem = hf.Problem(equations, axes, {"u": "scalar"}, initial={"u": "sin(3*pi*x)"})
        return FiniteDifferencePrior(problem, 16 * length)

    model = hf.Hybrid(prior(1), 0.05)
    model.fit(5, 20, iterations=0, **QUIET)
    model.save(path := tmp_path / "model")
    small, large = (x.rollout(20, **QUIET)["u"] for x in (model, hf.Hybrid.load(path, prior(3))))
    assert abs(large[:, :48] - small).max() < 1e-5  # The longer solution is odd about x = 1.
    with pytest.raises(hf.InputError, match="equations"):
        hf.Hybrid.load(path, prior(3, 1))
