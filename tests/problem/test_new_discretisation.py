"""A discretisation of equations in text takes one file: here, centred differences on a ring."""

import numpy as np
import pytest
import torch

import hybridflow as hf
from helpers import line, orders, size
from hybridflow.backends import FiniteDifferencePrior, SpectralPrior
from hybridflow.problem import choice
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations.algebra import TIME, jets
from hybridflow.problem.equations.evaluation import follow, places
from hybridflow.timestepping.system import System


class CentredRates(System):
    """The right sides of the equations, with each derivative taken by the space."""

    def __init__(self, space):
        self.space, self.rates = space, space.pde.rates
        self.jets = {symbol: jet for rate in self.rates for symbol, jet in jets(rate).items()}

    def forcing(self, t, y):
        values = places(self.space.local_lines()) | {TIME: np.float64(t)}
        values |= zip(self.jets, self.space.jet_values(y, self.jets.values()))
        return torch.stack(
            [follow(rate, values).to(y).expand_as(y[:, 0]) for rate in self.rates], 1
        )


class CentredSpace(Discretisation):
    name = "centred"
    error_ratio = 4.0  # It is of second order.

    def __init__(self, statement):
        super().__init__(statement)
        if len(self.axes) > 1 or not self.axes[0].periodic or statement.is_constrained:
            raise hf.UnsupportedError("Centred differences take one periodic axis.")

    def system(self, points, intervals):
        return CentredRates(self.coarsened(points))

    def resample(self, state, points, increment=False):
        if state.shape[2:] == points:
            return state
        modes = torch.fft.rfft(state, norm="forward")[..., : min(*points, state.shape[2]) // 2]
        return torch.fft.irfft(modes, *points, norm="forward")

    def jet_values(self, state, wanted, t=0.0):
        return [self.derivative(state[:, jet.channel], *jet.order) for jet in wanted]

    def derivative(self, u, order):
        h = self.axes[0].length / u.shape[-1]
        for _ in range(order // 2):
            u = (u.roll(1, -1) - 2 * u + u.roll(-1, -1)) / h**2
        return (u.roll(-1, -1) - u.roll(1, -1)) / (2 * h) if order % 2 else u


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(choice, "_registered", choice.table())  # Other tests must not see the row.
    choice.register(choice.Candidate("centred", CentredSpace))


def burgers(points, discretisation="centred"):
    """Burgers' equation, with a solution by the Cole-Hopf transform."""
    exact = "0.4*exp(-0.2*t)*sin(x)/(2 + exp(-0.2*t)*cos(x))"
    return line(
        ["dt(u) - 0.2*lap(u) = -u*dx(u)"],
        exact.replace("exp(-0.2*t)*", ""),
        points,
        exact={"u": exact},
        outputs={"slope": "dx(u)"},
        discretisation=discretisation,
    )


def model(problem, points=None):
    return hf.Hybrid(FiniteDifferencePrior(problem, points), 0.05, dtype=torch.float64)


def test_a_rollout_converges_to_the_exact_solution():
    errors = []
    for problem in map(burgers, (16, 32, 64)):
        run = model(problem).rollout(20, progress=False)
        errors.append(size(run["u"][-1] - problem.exact_state(1.0)[0, 0].numpy()))
    assert isinstance(problem.space, CentredSpace) and problem.reason == "it was asked for"
    assert orders(errors) == pytest.approx(2, abs=0.15) and errors[-1] < 1e-4
    assert run["slope"].shape == run["u"].shape


def test_a_hybrid_is_fitted_saved_and_loaded(tmp_path):
    hybrid = model(burgers(32), 12)
    report = hybrid.fit(5, 10, iterations=20, progress=False)
    assert report["score"] < report["prior_score"] / 3
    hybrid.save(tmp_path / "model.safetensors")
    loaded = hf.Hybrid.load(tmp_path / "model.safetensors")
    assert isinstance(loaded.problem.space, CentredSpace)
    assert np.array_equal(*(x.rollout(10, progress=False)["u"] for x in (hybrid, loaded)))


def test_it_is_chosen_only_by_name():
    assert burgers(16, "auto").space.name == "series"
    with pytest.raises(hf.InputError, match="Did you mean 'centred'"):
        burgers(16, "centered")


def test_what_it_does_not_take_is_refused():
    with pytest.raises(hf.UnsupportedError, match="Use the finite-difference backend"):
        SpectralPrior(burgers(16))
    with pytest.raises(hf.UnsupportedError, match="Solids need the flux form"):
        line(["dt(u) = lap(u)", "u(rod) = 0"], solids={"rod": "x < 1"}, discretisation="centred")
