"""A run that is unstable, or whose result is no good, says so."""

import json
import warnings

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, size
from hybridflow.backends import DedalusPrior, FiniteDifferencePrior, SpectralPrior
from hybridflow.simulation.estimate import ErrorTransport

QUIET = {"progress": False}


def stiffening():
    """The stable step at the start, where v = 0, is far too long once v has grown."""
    fields = {"u": "scalar", "v": "scalar"}
    return line(["dt(u) = v*lap(u)", "dt(v) = 1"], {"u": "sin(x)", "v": 0}, 16, fields=fields)


@pytest.mark.slow
@pytest.mark.parametrize("backend", [SpectralPrior, FiniteDifferencePrior, DedalusPrior])
def test_a_rollout_that_stiffens_adds_substeps_or_stops(backend, tmp_path):
    problem, path = stiffening(), tmp_path / "run.h5"
    model = hf.Hybrid(backend(problem), 0.05)
    run = model.rollout(50, **QUIET)
    assert size(run["u"][-1] - np.exp(-(2.5**2) / 2) * np.sin(problem.coordinates()["x"])) < 2e-3
    model.rollout(40, out=path, **QUIET)
    assert np.allclose(model.rollout(50, out=path, resume=True, **QUIET)["u"], run["u"], atol=1e-7)
    with pytest.raises(hf.InstabilityError, match="substeps"):
        hf.Hybrid(backend(problem, substeps=1), 0.05).rollout(80, **QUIET)


@pytest.mark.slow
def test_clipping_does_not_hide_an_unstable_prior():
    """The mean of the wetting front is 0.397 at t = 0.2."""
    equations = ["dt(u) = div(u*grad(u))", "u(x=0) = 1", "dx(u)(x=1) = 0"]
    with warnings.catch_warnings(action="ignore"):
        problem = line(equations, 0, walls=True, positive=["u"], discretisation="series")
    model = hf.Hybrid(FiniteDifferencePrior(problem), 0.002)
    for run in (model.rollout(100, **QUIET), hf.reference(model, 100, substeps=16, **QUIET)):
        assert run["u"][-1].mean() == pytest.approx(0.397, abs=0.01) and run["u"].max() < 1.001


def test_a_users_unstable_prior_is_stopped_while_it_is_finite():
    class Euler:
        problem, points = line(["dt(u) = lap(u)"], "exp(sin(x))"), (32,)

        def step(self, u, tau):
            return u + tau * (u.roll(1, -1) - 2 * u + u.roll(-1, -1)) * (16 / np.pi) ** 2

    assert len(hf.Hybrid(Euler(), 0.018).rollout(60, **QUIET)) == 61
    with pytest.raises(hf.InstabilityError, match="went astray"):
        hf.Hybrid(Euler(), 0.026).rollout(60, **QUIET)


def test_a_large_estimate_warns():
    problem = line(["dt(u) + dx(u) = 0"], "sin(3*x)")
    with pytest.warns(hf.HybridflowWarning, match="passes 10% of u at step"):
        hf.Hybrid(FiniteDifferencePrior(problem, 12), 0.05).rollout(20, estimate=True, **QUIET)


def test_an_estimate_that_has_broken_down_is_unknown(monkeypatch, capsys, tmp_path):
    carried = ErrorTransport._carried
    monkeypatch.setattr(ErrorTransport, "_carried", lambda *given: 10 * carried(*given))
    model = hf.Hybrid(FiniteDifferencePrior(line(["dt(u) + dx(u) = 0"]), 16), 0.05)
    with pytest.warns(hf.HybridflowWarning, match="unknown from step 4"):
        run = model.rollout(8, estimate=True, **QUIET)
    assert np.isnan(run.estimated_error).tolist() == [False] * 4 + [True] * 5
    hf.summarise(run, run, window=2)
    assert capsys.readouterr().out.count("unknown") == 2 and "unknown" in repr(run)


def test_a_hybrid_that_gains_little_warns():
    class Timid(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))

        def forward(self, state, predicted):
            return self.weight * (predicted - state)

    prior = FiniteDifferencePrior(line(["dt(u) + dx(u) = 0"], "sin(2*x)"), 16)
    with pytest.warns(hf.HybridflowWarning, match="gains little"):
        model = hf.Hybrid(prior, 0.05, corrector=Timid())
        report = model.fit(4, 8, recipe="paper", iterations=10, **QUIET)
    assert report["selected"] == "network" and json.dumps(report, allow_nan=False)


def test_nothing_to_learn_is_judged_over_the_whole_horizon():
    problem = line(["dt(u) - 0.02*lap(u) = -u*dx(u)"], "sin(x)", 96)
    with warnings.catch_warnings(action="ignore"):
        report = hf.Hybrid(SpectralPrior(problem, 24), 0.01).fit(2, 70, iterations=0, **QUIET)
    assert not any("nothing to learn" in message for message in report["warnings"])
    assert report["selected"] != "prior"
