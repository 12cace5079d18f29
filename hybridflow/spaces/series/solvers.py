"""The plain solvers on a series' grid: ETDRK4 of Cox and Matthews, and central differences."""

import functools
import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.equations.system import as_term, merged
from hybridflow.protocols import Array, Values
from hybridflow.spaces.exponential import Etdrk4
from hybridflow.spaces.products import Pointwise
from hybridflow.spaces.series.basis import Basis, padding_for, state_padding
from hybridflow.spaces.series.constraints import AdmissibleModes
from hybridflow.spaces.series.dynamics import Dynamics
from hybridflow.spaces.series.small import SmallTransforms, on_host
from hybridflow.spaces.series.stencils import Stencils
from hybridflow.support.abilities import UNTUNED, Tuning

# Up to so many points in a batch, two sparse products are quicker than torch's many small calls.
_MOST_FOR_MATRICES = 2**14


class SpectralSolver:
    def __init__(self, basis: Basis, tuning: Tuning = UNTUNED) -> None:
        self._dynamics = Dynamics(basis.system, basis, tuning=tuning)
        self._admissible = AdmissibleModes(self._dynamics)
        # One for the steps, and one for the check on their stability.
        self._stepper = functools.lru_cache(2)(functools.partial(Etdrk4, self._dynamics))

    @functools.cached_property
    def _small(self) -> SmallTransforms | None:
        basis, system = self._dynamics.basis, self._dynamics.system
        signs = [system.signs(channel) for channel in range(system.size)]
        return SmallTransforms(basis, basis, signs) if self._dynamics.takes_numpy else None

    def _change(self, start: Values, size: float, substeps: int) -> Values:
        """Only the change makes the round trip, so the transforms' round-off does not build up."""
        stepper, modes = self._stepper(size), start - self._admissible.excess(start)
        for _ in range(substeps):
            modes = stepper(modes)
        change: Values = modes - start
        return change

    def __call__(self, state: Tensor, size: float, substeps: int) -> Tensor:
        basis, small = self._dynamics.basis, self._small
        if small is None or (values := on_host(state)) is None:
            return state + basis.backward(self._change(basis.encode(state), size, substeps))
        with np.errstate(all="ignore"):
            start = small.modes(
                values if basis.lift is None else values - basis.lift.beside(values)
            )
            return torch.from_numpy(values + small.values(self._change(start, size, substeps)))


class DifferenceSolver:
    """Stencils of `order` with ghost cells at walls, and the classical Runge-Kutta scheme.

    A field with no dt or a mixed time derivative needs a linear solve, which is done by FFT
    with the stencils' own symbols.
    """

    def __init__(self, basis: Basis, order: int) -> None:
        system = basis.system
        dynamics = Dynamics(system, basis, order)
        self._basis, self._solve = basis, dynamics.respond
        self._derived = dynamics.derived if system.stages else None
        self._terms = merged([*system.terms, *map(as_term, system.stiff)])
        self._pointwise = Pointwise(self._terms, basis.coordinates())
        orders = sorted({jet.order for jet in self._pointwise.jets.values()})
        self._inner = Stencils(
            orders, order, basis.spacing, state_padding(system, bool(system.stages))
        )
        self._outer = [
            Stencils([o], order, basis.spacing, padding_for(basis.axes, [system.signs(row, o)]))
            for row, o, _ in self._terms
        ]

    @functools.cached_property
    def _matrices(self) -> tuple[Any, Array, Any]:
        """From flattened fields to jets, the wall values' part of those, and from terms to rows."""
        system, points = self._basis.system, self._basis.points
        channels = len(system.names) if system.stages else system.size
        inner = [
            sparse.kron(
                np.eye(channels)[[jet.channel]], self._inner.matrix(jet.order, jet.channel, points)
            )
            for jet in self._pointwise.jets.values()
        ]
        outer = [
            sparse.kron(np.eye(system.size)[:, [term.row]], own.matrix(term.order, 0, points))
            for term, own in zip(self._terms, self._outer)
        ]
        zero = torch.zeros((1, channels, *points), dtype=torch.float64)
        offset = torch.stack(self._jets(zero), 1).numpy()
        return sparse.vstack(inner, "csr"), offset, sparse.hstack(outer, "csr")

    def _jets(self, fields: Tensor) -> list[Tensor]:
        derivatives = dict(zip(self._inner.orders, self._inner(fields)))
        return [derivatives[jet.order][:, jet.channel] for jet in self._pointwise.jets.values()]

    def _by_stencils(self, fields: Tensor) -> Tensor:
        rows = [torch.zeros_like(fields[:, :1])] * self._basis.system.size
        values = self._pointwise(self._jets(fields), fields)
        for term, outer, value in zip(self._terms, self._outer, values):
            rows[term.row] = rows[term.row] + outer(value[:, None])[0]
        return torch.cat(rows, 1)

    def _by_matrices(self, fields: Array) -> Array:
        """In float64, since a matrix applies its weights before it takes differences."""
        (inner, offset, outer), batch = self._matrices, len(fields)
        shape = batch, -1, *self._basis.points
        with np.errstate(all="ignore"):
            jets = (inner @ fields.reshape(batch, -1).T).T.reshape(shape) + offset
            rate = outer @ self._pointwise.stacked(jets).reshape(batch, -1).T
            return np.ascontiguousarray(rate.T.reshape(shape), fields.dtype)

    def rate(self, state: Tensor) -> Tensor:
        fields = state
        if self._derived is not None:
            modes = self._derived(self._basis.encode(state))[:, state.shape[1] :]
            fields = torch.cat([state, self._basis.backward(modes)], 1)
        small = len(state) * math.prod(self._basis.points) <= _MOST_FOR_MATRICES
        if (
            small
            and self._pointwise.jets
            and not self._basis.cuts
            and (values := on_host(fields)) is not None
        ):
            rate = torch.from_numpy(self._by_matrices(values))
        else:
            rate = self._by_stencils(fields)
        if self._solve is None:
            return rate
        return self._basis.backward(self._solve(self._basis.forward(rate)))

    def __call__(self, state: Tensor, size: float, substeps: int) -> Tensor:
        for _ in range(substeps):
            k1 = self.rate(state)
            k2 = self.rate(state.add(k1, alpha=size / 2))
            k3 = self.rate(state.add(k2, alpha=size / 2))
            k4 = self.rate(state.add(k3, alpha=size))
            state = state.add((k1 + k4).add(k2 + k3, alpha=2), alpha=size / 6)
        return state
