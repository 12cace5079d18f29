"""Exponential integration over one step: the box's side of the residual, and the defect."""

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import coordinate, jets
from hybridflow.equations.system import System
from hybridflow.protocols import Array, Operator
from hybridflow.spaces.exponential import PhiFlow, with_bounds
from hybridflow.spaces.residual import weak_residual
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.derived import Derived
from hybridflow.spaces.series.dynamics import Dynamics
from hybridflow.support import ranks
from hybridflow.support.abilities import Known
from hybridflow.support.mode_matrices import ModeMatrix, largest, phi_functions


def stabilised(basis: Basis, state: Tensor, tau: float) -> System:
    """The same equations, with any variable diffusion that is stiff on `state` bounded."""
    system, modes = basis.system, basis.encode(state)
    if system.stages:
        modes = Derived(system, basis, None)(modes)
    mesh = np.meshgrid(*basis.coordinates(), indexing="ij", sparse=True)
    values = {coordinate(axis): points for axis, points in enumerate(mesh)}
    for symbol, jet in {s: j for t in system.terms for s, j in jets(t.expr).items()}.items():
        values[symbol] = basis.jet(modes, jet)[0].numpy()
    return with_bounds(system, values, lambda order: tau * ranks.largest(abs(basis.symbol(order))))


class Residual:
    """Eq. 16 with Fourier modes as the basis. Differentiable in both states."""

    def __init__(self, dynamics: Dynamics, tau: float, halvings: int) -> None:
        self.basis = dynamics.basis
        self._flows = [PhiFlow(dynamics, tau / 2**k) for k in range(halvings + 1)]

    def __call__(self, before: Tensor, after: Tensor) -> Tensor:
        start = self.basis.encode(before)
        kept = self.basis.kept.like(start)
        # The equations hold no Nyquist modes, so all that `after` has of them is error.
        change = self.basis.forward(after - before) + start * (1 - kept)
        return self.basis.backward(weak_residual(self._flows, start * kept, change))


def waves_of(rate: Array) -> Array | None:
    """The linear part without its damping, if that leaves anything."""
    waves: Array = rate - rate.real * np.eye(rate.shape[-1])
    return waves if (largest(waves) > 1e-12 * largest(rate)).any() else None


class _Midpoint:
    """The exponential midpoint rule on one grid."""

    def __init__(self, dynamics: Dynamics, tau: float, turning: bool) -> None:
        self.basis, self._forcing = dynamics.basis, dynamics.forcing
        rate, kept = dynamics.rate, self.basis.kept.array[..., None, None, None]
        growth, phi = phi_functions(-tau * rate, 1)
        self._growth, self._phi = ModeMatrix(growth), ModeMatrix(tau * phi * kept)
        # Waves turn on the way to the midpoint. Damping is left out, because F sustains the
        # strongly damped modes.
        waves = waves_of(rate) if turning else None
        self.turns = waves is not None
        if waves is not None:
            self.half_turn = ModeMatrix(phi_functions(-tau / 2 * waves, 1)[0])
            self.turn = ModeMatrix(phi_functions(-tau * waves, 1)[0])

    def change(self, start: Tensor, drift: Tensor) -> Tensor:
        middle = torch.add(start, drift, alpha=0.5)
        if self.turns:
            middle = self.half_turn(start, middle)
        return self._phi(self._forcing(middle), self._growth(start))


class Defect:
    """One evaluation of the equations at the midpoint of the prior's step, fine less coarse.

    The prior's step is thereby kept for all that the midpoint rule misses. With no `coarse`
    dynamics, which a prior of unknown make cannot give, the prior only supplies the midpoint.
    """

    def __init__(
        self, fine: Dynamics, prior: Basis, coarse: Dynamics | None, tau: float, turning: bool
    ) -> None:
        self.prior = prior
        self.fine = _Midpoint(fine, tau, turning)
        self.coarse = _Midpoint(coarse, tau, turning) if coarse else None

    def __call__(self, state: Tensor, predicted: Tensor) -> Tensor:
        fine, prior = self.fine.basis, self.prior
        start, change = fine.encode(state), fine.forward(predicted - state)
        return self._of_modes(start, change, prior.adopt(start, fine), prior.adopt(change, fine))

    def with_prediction(self, step: Operator, state: Tensor, dropped: bool) -> tuple[Tensor, Known]:
        fine, prior = self.fine.basis, self.prior
        start = fine.encode(state)
        coarse_start = prior.adopt(start, fine)
        same = fine.points == prior.points
        coarse = state if same else prior.lifted(prior.backward(coarse_start))
        drift = prior.forward(step(coarse) - coarse)
        drift = drift if same else drift * prior.kept.like(drift)
        lost = start - fine.adopt(coarse_start, prior)
        change = fine.adopt(drift, prior) - lost
        defect = self._of_modes(start, change, coarse_start, drift)
        return state + fine.backward(change), Known(
            fine.backward(lost) if dropped else None, defect
        )

    def _of_modes(
        self, start: Tensor, change: Tensor, coarse_start: Tensor, drift: Tensor
    ) -> Tensor:
        """The state and the prior's change to it, on the fine grid and on the prior's."""
        fine, prior = self.fine.basis, self.prior
        if self.coarse is not None:
            missed = drift
            if self.coarse.turns:
                drift = drift - self.coarse.turn(coarse_start)
            missed = missed - self.coarse.change(coarse_start, drift)
            change = change - fine.adopt(missed, prior)
        elif self.fine.turns:
            drift = drift - prior.adopt(self.fine.turn(start), fine)
        defect = self.fine.change(start, fine.adopt(drift, prior)) - change
        return fine.backward(defect * fine.kept.like(defect))
