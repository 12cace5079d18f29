"""The semi-discrete equations of central differences, with mirror images as ghost cells."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.stencils import Stencils
from hybridflow.backends.spectral.fourier.system import FourierSystem
from hybridflow.backends.spectral.terms import on_lines
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.equations.algebra import Jet
from hybridflow.problem.equations.pde import Term, Wall, as_term, merged
from hybridflow.support.tensors import Values, in_torch, stacked
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.integrators import RK4_RADIUS
from hybridflow.timestepping.mode_matrices import SMALL_BLOCK
from hybridflow.timestepping.system import System

# Up to so many points in a batch, two sparse products are quicker than torch's many small calls.
_MOST_FOR_MATRICES = 2**14


class _Sliced:
    """Central differences of order `accuracy` for terms `D^order(expr)`, by slices of tensors.

    `jets` computes the `wanted` partial derivatives of the fields, which stand inside the
    expressions. `rows` applies the outer derivatives `D^order`, and sums each equation's terms.
    """

    def __init__(
        self, basis: FourierBasis, accuracy: int, terms: Sequence[Term], wanted: Sequence[Jet]
    ) -> None:
        self.basis, self.terms, self.wanted = basis, terms, wanted
        pde, orders = basis.pde, sorted({jet.order for jet in wanted})
        self.channels = len(pde.names) if pde.stages else pde.size
        self.inner = Stencils(orders, accuracy, basis, pde.walls[: self.channels])
        self.outer = []
        for row, order, _ in terms:
            signs = zip(basis.axes, pde.signs(row, order))
            walls = tuple(None if axis.periodic else (Wall(a), Wall(b)) for axis, (a, b) in signs)
            self.outer.append(Stencils([order], accuracy, basis, (walls,)))

    def jets(self, fields: Tensor) -> list[Tensor]:
        """Each wanted partial derivative of `fields`, by central differences.

        `fields` is `(batch, channel, *points)`, and each result is `(batch, *points)`.
        """
        derivatives = dict(zip(self.inner.orders, self.inner(fields)))
        return [derivatives[jet.order][:, jet.channel] for jet in self.wanted]

    def rows(self, products: Sequence[Tensor], state: Tensor) -> Tensor:
        """The right sides, shaped as `state`: each equation's sum of terms `D^order(expr)`.

        `products` has the grid values of each term's `expr`. `D^order` is a central difference.
        """
        rows = [zero := torch.zeros_like(state[:, :1])] * state.shape[1]
        for term, outer, value in zip(self.terms, self.outer, products):
            rows[term.row] = rows[term.row] + outer(value.expand_as(zero[:, 0])[:, None])[0]
        return torch.cat(rows, 1)


def _times(matrix: Any, values: Array) -> Values:
    """The product of a sparse matrix with each member of a batch `(batch, channel, *points)`.

    Each member is flattened to a vector, and the result is `(batch, n, *points)`.
    """
    product = matrix @ values.reshape(len(values), -1).T
    return product.T.reshape(len(values), -1, *values.shape[2:])


class _Sparse:
    """Central differences for terms `D^order(expr)` as two sparse matrices, for NumPy arrays.

    One matrix gives the derivatives inside the expressions, and the other applies `D^order`, with
    the stencils of `sliced`. A matrix weights values before it subtracts them, and so needs
    float64.
    """

    def __init__(self, sliced: _Sliced) -> None:
        from scipy import sparse  # slow to import

        picks, rows = np.eye(sliced.channels), np.eye(sliced.basis.pde.size)
        inner = [
            sparse.kron(picks[[jet.channel]], sliced.inner.matrix(jet.order, jet.channel))
            for jet in sliced.wanted
        ]
        outer = [
            sparse.kron(rows[:, [term.row]], stencils.matrix(term.order, 0))
            for term, stencils in zip(sliced.terms, sliced.outer)
        ]
        self._inner, self._outer = sparse.vstack(inner, "csr"), sparse.hstack(outer, "csr")
        zero = torch.zeros((1, sliced.channels, *sliced.basis.points), dtype=torch.float64)
        self._of_walls = torch.stack(sliced.jets(zero), 1).numpy()

    def jets(self, fields: Array) -> Values:
        """The wanted partial derivatives `(derivative, batch, *points)`, by one sparse product.

        `fields` is `(batch, channel, *points)`.
        """
        return (_times(self._inner, fields) + self._of_walls).swapaxes(0, 1)

    def rows(self, products: Sequence[Array], state: Array) -> Values:
        """The right sides, shaped as `state`: each equation's sum of terms `D^order(expr)`.

        `products` has the grid values of each term's `expr`. One sparse product applies all the
        central differences `D^order`.
        """
        together = stacked(products, self._of_walls, (len(state), *state.shape[2:]))
        return np.ascontiguousarray(_times(self._outer, together), state.dtype)


class Differences(System):
    """The semi-discrete system `dt(y) = F(t, y)` in central differences of some `order`.

    `y` is the state on a uniform grid. A field with no time derivative, a constraint or a mixed
    time derivative needs a linear solve. That is done by FFT in the system `modal`, which must have
    the Fourier symbols of the same stencils.
    """

    def __init__(self, modal: FourierSystem, order: int) -> None:
        self._modal, self.decomp = modal, modal.decomp
        terms = merged([*modal.pde.terms, *map(as_term, modal.pde.stiff)])
        self._pointwise = on_lines(
            terms, modal.basis.lines, Cells.of(modal.basis.axes, modal.basis.points)
        )
        self._sliced = _Sliced(modal.basis, order, terms, list(self._pointwise.jets.values()))
        self._sparse = functools.cache(lambda: _Sparse(self._sliced))

    @functools.cached_property
    def linear_limit(self) -> float:  # type: ignore[override]
        radii = abs(np.linalg.eigvals(self._modal.linear.rate))
        return RK4_RADIUS / max(float(self.decomp.largest(radii)), TINY)

    def takes_numpy(self, state: Tensor) -> bool:
        if self.decomp.distributed or self._modal.pde.inputs.reference or not self._pointwise.jets:
            return False
        batch, channels, *points = state.shape
        return batch * math.prod(points) <= _MOST_FOR_MATRICES and channels <= SMALL_BLOCK

    def _completed(self, t: float, state: Tensor) -> Tensor:
        """The state on the grid, followed by the fields with no time derivative, solved by FFT.

        Lagrange multipliers, such as the pressure, are left at zero.
        """
        modes = self._modal.derived(self._modal.encode(state, t), t)
        return torch.cat([state, self._modal.decode_change(modes[:, state.shape[1] :])], 1)

    def forcing(self, t: float, y: Values) -> Values:
        modal, stencils = self._modal, self._sparse() if type(y) is np.ndarray else self._sliced
        fields = in_torch(functools.partial(self._completed, t), y) if modal.pde.stages else y
        jets = stencils.jets(fields)
        rate = stencils.rows(self._pointwise(jets, jets[0] if len(jets) else y, t), y)
        if modal.respond is None:
            return rate
        return modal.decode_change(modal.respond(modal.encode_change(rate)))
