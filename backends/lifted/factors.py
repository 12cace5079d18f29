"""Solves with a sparse matrix of many independent blocks, from its LU factors.

SuperLU finds the factors. On the host they are applied by substitution. A device takes a panel of
rows from every block at once, as one batched product with the inverses of the panels' triangles.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import _sparsetools
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from torch import Tensor

from hybridflow.backends.lifted.sparse import LinearMap, in_precision, product, selection
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array

_PANEL_ENTRIES = (
    2**25
)  # in the inverses of one factor: 256 MB in float64. More would save launches.
_LEAST_PANEL = 32  # rows. Fewer would save little memory beside the factors themselves.


def _blocks(matrix: Any) -> tuple[Array, Array]:
    """Return the independent block of each row of a sparse matrix, and its place in that block."""
    pattern = sparse.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    block = connected_components(pattern, directed=False)[1]
    order, sizes = np.argsort(block, kind="stable"), np.bincount(block)
    place = np.empty_like(block)
    place[order] = np.arange(len(block)) - (sizes.cumsum() - sizes).repeat(sizes)
    return block, place


def _reordered(matrix: Any, order: Array) -> Any:
    """Return `matrix[order][:, order]`, where a negative index gives a row and column of zeros."""
    taken = selection(order, matrix.shape[0])
    rows, new = taken @ matrix, taken.T.tocsr().indices
    return sparse.csr_matrix((rows.data, new[rows.indices], rows.indptr), (len(order),) * 2)


def _substitution(triangle: Any, dtype: torch.dtype) -> Operator:
    """Return the function that overwrites `b` with the solution of `triangle x = b`, on the host.

    The triangle is a lower one, and is taken to have ones on its diagonal.
    """
    below = in_precision(-sparse.tril(triangle, -1, "csr"), dtype)
    arrays = below.indptr, below.indices, below.data

    def substitute(columns: Tensor) -> Tensor:
        # SciPy's kernel adds a product to its output row by row. In place, that is substitution.
        values, count = columns.numpy().reshape(-1), columns.shape[1]
        if count == 1:
            _sparsetools.csr_matvec(*below.shape, *arrays, values, values)
        else:
            _sparsetools.csr_matvecs(*below.shape, count, *arrays, values, values)
        return columns

    return substitute


def _lanes(block: Array, place: Array) -> Array:
    """Pack the rows of independent blocks into lanes, each as long as the largest block.

    Returns the row at each `(lane, position)`, and -1 where there is none.
    """
    sizes = np.bincount(block)
    length, starts, used = sizes.max(), np.zeros_like(sizes), 0
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        lane, slot = np.divmod(np.arange(len(alike)), length // size)
        starts[alike] = (used + lane) * length + slot * size
        used += lane[-1] + 1
    rows = np.full(used * length, -1)
    rows[starts[block] + place] = np.arange(len(block))
    return rows.reshape(used, length)


def _by_panels(triangle: Any, shape: tuple[int, ...], is_upper: bool, like: Tensor) -> Operator:
    """Return the function that solves `triangle x = b` on the device of `like`, panel by panel.

    The rows are ordered as `shape = (panel, lane, row)`, and the lanes are independent.
    """
    (count, lanes, size), entries = shape, triangle.tocoo()
    is_inner = entries.row // size == entries.col // size
    dense = np.tile(np.eye(size, dtype=entries.dtype), (count * lanes, 1))
    dense[entries.row[is_inner], entries.col[is_inner] % size] = entries.data[is_inner]
    blocks = torch.from_numpy(dense).to(like.device).view(*shape, size)
    identity = torch.eye(size, dtype=blocks.dtype, device=like.device)
    inverses = torch.linalg.solve_triangular(blocks, identity, upper=is_upper).to(like.dtype)
    entries.data = entries.data * ~is_inner
    entries.eliminate_zeros()
    outer, panels = entries.tocsr(), []
    for k in reversed(range(count)) if is_upper else range(count):
        rows = outer[k * lanes * size : (k + 1) * lanes * size]
        panels.append((k, product(rows, like.dtype, like.device) if rows.nnz else None))

    def substitute(columns: Tensor) -> Tensor:
        solution = torch.empty_like(columns)
        given, found = columns.view(*shape, -1), solution.view(*shape, -1)
        for k, earlier in panels:
            right = given[k] if earlier is None else given[k] - earlier(solution).view_as(given[k])
            torch.bmm(inverses[k], right, out=found[k])
        return solution

    return substitute


@dataclass(eq=False)
class Factors(LinearMap):
    """The inverse of a sparse matrix, as `last @ inv(upper) @ inv(lower) @ first`.

    `lower` and `upper` are triangular. `first` and `last` permute and scale. All are in CSR format.
    """

    first: Any
    lower: Any
    upper: Any
    last: Any

    @classmethod
    def of(cls, matrix: Any, units: Array) -> "Factors":
        """Factorise a sparse `matrix` whose unknowns have the typical sizes `units`."""
        matrix = matrix @ sparse.diags(units)
        rows = 1 / abs(matrix).max(axis=1).toarray().ravel()
        matrix = sparse.diags(rows) @ matrix
        columns = 1 / abs(matrix).max(axis=0).toarray().ravel()
        # Wall conditions are dense rows. As columns of the transpose they cause far less fill.
        found = splu((matrix @ sparse.diags(columns)).T.tocsc(), relax=1, panel_size=1)
        first = selection(found.perm_c, len(rows), rows).T.tocsr()
        last = selection(found.perm_r, len(rows), columns * units)
        return cls(first, found.U.T, found.L.T, last)

    def _adjoint(self) -> "Factors":
        return Factors(
            *(x.T.conj().tocsr() for x in (self.last, self.upper, self.lower, self.first))
        )

    def _prepared(self, dtype: torch.dtype, device: torch.device) -> Operator:
        if device.type == "cpu":
            steps = self._on_host(dtype)
        else:
            steps = self._on_device(
                _lanes(*_blocks(self.lower + self.upper)),
                torch.zeros(0, dtype=dtype, device=device),
            )

        def solve(columns: Tensor) -> Tensor:
            for step in steps:
                columns = step(columns)
            return columns

        return solve

    def _on_host(self, dtype: torch.dtype) -> list[Operator]:
        """Return the maps that make up a solve on the host."""
        backwards, host = np.arange(self.lower.shape[0])[::-1], torch.device("cpu")
        # The diagonal of the upper factor moves into the lower, and that into the first scaling.
        middle = sparse.diags(1 / self.upper.diagonal())
        lower = self.lower @ sparse.diags(self.upper.diagonal())
        scales = sparse.diags(1 / lower.diagonal())
        return [
            product(scales @ self.first, dtype, host),
            _substitution(scales @ lower, dtype),
            lambda columns: columns.flip(0),
            _substitution(_reordered(middle @ self.upper, backwards), dtype),
            product(self.last[:, backwards], dtype, host),
        ]

    def _on_device(self, lanes: Array, like: Tensor) -> list[Operator]:
        """Return the maps that make up a solve on a device, with the rows packed as in `lanes`."""
        count = -(-lanes.shape[1] // max(_LEAST_PANEL, _PANEL_ENTRIES // lanes.size))
        padded = np.pad(lanes, [(0, 0), (0, -lanes.shape[1] % count)], constant_values=-1)
        rows = padded.reshape(len(lanes), count, -1).swapaxes(0, 1)
        taken = selection(rows.ravel(), self.lower.shape[0])
        return [
            product(taken @ self.first, like.dtype, like.device),
            _by_panels(_reordered(self.lower, rows.ravel()), rows.shape, False, like),
            _by_panels(_reordered(self.upper, rows.ravel()), rows.shape, True, like),
            product(self.last @ taken.T, like.dtype, like.device),
        ]
