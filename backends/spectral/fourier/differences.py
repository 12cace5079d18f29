"""The `System` of central differences on a series' grid, with ghost cells at its walls."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis, padding_for, state_padding
from hybridflow.backends.spectral.fourier.stencils import Stencils
from hybridflow.backends.spectral.fourier.system import SeriesSystem
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.equations.evaluation import Coefficient, Pointwise
from hybridflow.problem.equations.pde import Term, as_term, merged
from hybridflow.support.tensors import Values, in_torch, stacked
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import SMALL_BLOCK
from hybridflow.timestepping.system import System

# Up to so many points in a batch, two sparse products are quicker than torch's many small calls.
_MOST_FOR_MATRICES = 2**14


class _Sliced:
    """The derivatives inside and outside some terms, from shifted slices."""

    def __init__(
        self, basis: FourierBasis, order: int, terms: Sequence[Term], wanted: Sequence[Jet]
    ) -> None:
        self.basis, self.terms, self.wanted, pde = basis, terms, wanted, basis.pde
        padding = state_padding(basis.decomp, pde, bool(pde.stages))
        self.inner = Stencils(sorted({jet.order for jet in wanted}), order, basis.spacing, padding)
        self.outer = [
            Stencils(
                [o],
                order,
                basis.spacing,
                padding_for(basis.decomp, basis.axes, [pde.signs(row, o)]),
            )
            for row, o, _ in terms
        ]

    def jets(self, fields: Tensor) -> list[Tensor]:
        derivatives = dict(zip(self.inner.orders, self.inner(fields)))
        return [derivatives[jet.order][:, jet.channel] for jet in self.wanted]

    def rows(self, products: Sequence[Tensor], state: Tensor) -> Tensor:
        rows = [zero := torch.zeros_like(state[:, :1])] * state.shape[1]
        for term, outer, value in zip(self.terms, self.outer, products):
            rows[term.row] = rows[term.row] + outer(value.expand_as(zero[:, 0])[:, None])[0]
        return torch.cat(rows, 1)


class _Sparse:
    """The same as two matrices. They weigh values before subtracting, so need float64."""

    def __init__(self, sliced: _Sliced) -> None:
        pde, points = sliced.basis.pde, sliced.basis.points
        channels = len(pde.names) if pde.stages else pde.size
        inner = [
            sparse.kron(
                np.eye(channels)[[jet.channel]], sliced.inner.matrix(jet.order, jet.channel, points)
            )
            for jet in sliced.wanted
        ]
        outer = [
            sparse.kron(np.eye(pde.size)[:, [term.row]], own.matrix(term.order, 0, points))
            for term, own in zip(sliced.terms, sliced.outer)
        ]
        self._inner, self._outer = sparse.vstack(inner, "csr"), sparse.hstack(outer, "csr")
        zero = torch.zeros((1, channels, *points), dtype=torch.float64)
        self._of_walls = torch.stack(sliced.jets(zero), 1).numpy()

    @staticmethod
    def _times(matrix: Any, values: Array) -> Values:
        return (matrix @ values.reshape(len(values), -1).T).T.reshape(
            len(values), -1, *values.shape[2:]
        )

    def jets(self, fields: Array) -> Values:
        return (self._times(self._inner, fields) + self._of_walls).swapaxes(0, 1)

    def rows(self, products: Sequence[Array], state: Array) -> Values:
        together = stacked(products, self._of_walls, (len(state), *state.shape[2:]))
        return np.ascontiguousarray(self._times(self._outer, together), state.dtype)


class Differences(System):
    """A field with no dt or a mixed time derivative needs a linear solve.

    That is done in the modes of `modal`, which has the symbols of the same stencils.
    """

    def __init__(self, modal: SeriesSystem, order: int) -> None:
        self._modal, basis, pde = modal, modal.basis, modal.pde
        self.decomp, terms = basis.decomp, merged([*pde.terms, *map(as_term, pde.stiff)])
        exprs, lines = (term.expr for term in terms), basis.coordinates()
        self._pointwise = Pointwise(exprs, lambda expr: Coefficient(expr, lines).checked())
        self._sliced = _Sliced(basis, order, terms, list(self._pointwise.jets.values()))

    @functools.cached_property
    def _sparse(self) -> _Sparse:
        return _Sparse(self._sliced)

    def takes_numpy(self, state: Tensor) -> bool:
        small = len(state) * math.prod(state.shape[2:]) <= _MOST_FOR_MATRICES
        return (
            small
            and bool(self._pointwise.jets)
            and not (self.decomp.distributed or self._modal.pde.inputs.reference)
            and state.shape[1] <= SMALL_BLOCK
        )

    def _completed(self, t: float, state: Tensor) -> Tensor:
        assert self._modal.derived is not None
        modes = self._modal.derived(self._modal.encode(state, t), t)
        return torch.cat([state, self._modal.decode_change(modes[:, state.shape[1] :])], 1)

    def forcing(self, t: float, y: Values) -> Values:
        modal, stencils = self._modal, self._sparse if type(y) is np.ndarray else self._sliced
        fields = y if modal.derived is None else in_torch(functools.partial(self._completed, t), y)
        jets = stencils.jets(fields)
        rate = stencils.rows(self._pointwise(jets, jets[0] if len(jets) else y, t), y)
        if modal.respond is None:
            return rate
        return modal.decode_change(modal.respond(modal.encode_change(rate)))
