"""The `Space` protocol for a system on a box."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.box.basis import Basis, state_padding
from hybridflow.box.constraints import AdmissibleModes, conserved_channels
from hybridflow.box.dynamics import Dynamics, Pointwise
from hybridflow.box.flow import Defect, Residual, stabilised
from hybridflow.box.modes import ModeMatrix, phi_functions
from hybridflow.box.regrid import Regrid
from hybridflow.constants import Constant
from hybridflow.grid import Axis
from hybridflow.projection import ConservedMeans, Positivity
from hybridflow.protocols import Fields, Operator, Pair, Points, Prior, Projection
from hybridflow.symbolic.system import System


class BoxSpace:
    precision = torch.float32

    def __init__(
        self,
        system: System,
        axes: Sequence[Axis],
        fields: Fields,
        initial: Tensor,
        positive: Sequence[bool],
    ) -> None:
        self.system, self.axes, self.state_fields = system, tuple(axes), fields
        self.points: Points = tuple(axis.points for axis in axes)
        self.padding = state_padding(system)
        self._initial, self._positive = initial, positive
        self._bases: dict[Points, Basis] = {}
        self._regrids: dict[tuple[Points, Points], Regrid] = {}
        self._residuals: dict[tuple[float, int], Residual] = {}

    def initial_state(self) -> Tensor:
        """The initial state on the target grid, as a batch of one in float64."""
        return self._initial.clone()

    def basis(self, points: Points) -> Basis:
        if points not in self._bases:
            self._bases[points] = Basis(self.system, self.axes, points)
        return self._bases[points]

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system, self.basis(self.points))

    @functools.cached_property
    def conserved(self) -> list[bool]:
        return conserved_channels(self.dynamics, self._initial)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if state.shape[2:] == points:
            return state
        source, target = self.basis(tuple(state.shape[2:])), self.basis(points)
        if (key := (source.points, points)) not in self._regrids:
            self._regrids[key] = Regrid(source, target)
        if increment:
            return self._regrids[key].values(source.forward(state))
        # A float32 FFT scales each mode by the same 1 + 1e-7 every time, which would add up.
        return target.lifted(self._regrids[key].values(source.encode(state.double()))).to(
            state.dtype
        )

    def dropper(self, points: Points) -> Operator:
        basis, coarse = self.basis(self.points), self.basis(points)
        ones = torch.ones((1, 1, *coarse.shape), dtype=torch.float64)
        beyond = Constant(1 - basis.adopt(ones, coarse).numpy())
        return lambda state: basis.backward((modes := basis.encode(state)) * beyond.like(modes))

    def coarsened(self, points: Points) -> "BoxSpace":
        if points == self.points:
            return self
        axes = [Axis(axis.bounds, n, axis.periodic) for axis, n in zip(self.axes, points)]
        initial = self.resample(self._initial, points)
        space = BoxSpace(self.system, axes, self.state_fields, initial, self._positive)
        space.conserved, space._bases = self.conserved, self._bases
        return space

    def geometry(self) -> Tensor:
        statics = Pointwise(self.system.terms, self.basis(self.points)).statics.values()
        fields = [s.array / abs(s.array).max() for s in statics if np.ptp(s.array) > 0]
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *self.points)))

    def projections(self) -> list[Projection]:
        dimension = len(self.points)
        projections: list[Projection] = []
        if self.system.multipliers or not all(axis.periodic for axis in self.axes):
            projections.append(AdmissibleModes(self.dynamics))
        if any(self.conserved):
            projections.append(ConservedMeans(self.conserved, dimension))
        if any(self._positive):
            projections.append(Positivity(self._positive, dimension))
        return projections

    def _split(self, tau: float) -> System:
        return stabilised(self.basis(self.points), self._initial, tau)

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        if (tau, halvings) not in self._residuals:
            dynamics = Dynamics(self._split(tau), self.basis(self.points))
            self._residuals[tau, halvings] = Residual(dynamics, tau, halvings)
        return self._residuals[tau, halvings]

    def defect(self, prior: Prior, tau: float) -> Pair:
        system, basis = self._split(tau), self.basis(prior.points)
        known = hasattr(prior, "accuracy")
        coarse = Dynamics(system, basis, getattr(prior, "accuracy", None)) if known else None
        return Defect(Dynamics(system, self.basis(self.points)), basis, coarse, tau)

    def tendency(self, state: Tensor) -> Tensor:
        """G of Eq. 1."""
        basis, modes = self.dynamics.basis, self.dynamics.basis.encode(state)
        modes = modes * basis.kept.like(modes)
        return basis.backward(self.dynamics.forcing(modes) - self._rate(modes))

    @functools.cached_property
    def _rate(self) -> ModeMatrix:
        return ModeMatrix(self.dynamics.rate)

    def stiffness_weights(self, tau: float) -> Operator:
        """Undoes the factor by which a plain residual magnifies an error in each stiff mode."""
        basis = self.dynamics.basis
        rate = abs(self.dynamics.rate).sum(axis=-1).max(axis=(-1, -2))
        weight = Constant(1 / (1 + tau * rate / 2))
        return lambda field: basis.backward(basis.forward(field) * weight.like(field))

    def propagator(self, tau: float) -> Operator:
        basis = self.basis(self.points)
        growth = ModeMatrix(phi_functions(-tau * Dynamics(self._split(tau), basis).rate, 1)[0])
        return lambda increment: increment + basis.backward(growth(basis.forward(increment)))

    def damper(self, strength: float) -> Operator:
        basis = self.basis(self.points)
        height = sum((k * h / np.pi) ** 12 for k, h in zip(basis.wavenumbers, basis.spacing))
        change = Constant(np.expm1(-strength * height) + 0j)
        return lambda state: basis.backward(basis.encode(state) * change.like(state))

    def metric(self, tau: float, steps: int) -> Operator:
        dynamics = Dynamics(self._split(tau), self.basis(self.points))
        basis, admissible = dynamics.basis, AdmissibleModes(dynamics)
        damping = np.einsum("...ii->...i", dynamics.rate.real).reshape(*basis.shape, -1)
        lifetime = 1 / (1 / steps - np.expm1(-tau * damping.clip(min=0)))
        weight = Constant(np.moveaxis(np.sqrt(lifetime / steps), -1, 0))

        def weigh(error: Tensor) -> Tensor:
            modes = basis.forward(error)
            return basis.backward((modes - admissible.excess(modes)) * weight.like(modes))

        return weigh
