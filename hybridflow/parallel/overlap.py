"""The unknowns of a sparse scheme on a rank's halo region: those it owns, and copies of others.

A rank assembles its region as if that were the whole domain, so a matrix's rows are right only for
the unknowns that it owns. The copies in a vector are refreshed after each stencil, and sums leave
them out. One process owns all unknowns, and copies nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hybridflow.parallel.exchange import by_keys
from hybridflow.parallel.halo import HaloRegion
from hybridflow.support.types import Array


class Overlap:
    """Norms, sums and linear solves for a sparse scheme's vectors, distributed over MPI ranks.

    A rank's vector covers its halo region `window`: the unknowns that it owns, and copies of its
    neighbours'. Unknown `i` lies in the region's cell `cells[i]`, and `kinds[i]`, a number from 0,
    tells it from the others in that cell. The rank that owns the cell owns the unknown. An unknown
    that this owner lacks, as on the outer edge of a halo, is kept at 0.
    """

    def __init__(self, window: HaloRegion, cells: Array, kinds: Array) -> None:
        self.window, self.decomp = window, window.decomp
        self._cells, self._kinds = cells, kinds
        self.is_owned = window.holders[cells] == self.decomp.rank
        self.owned = slice(None) if self.is_owned.all() else np.flatnonzero(self.is_owned)
        if self.decomp.distributed:
            self._copies = np.flatnonzero(~self.is_owned)
            keys = kinds * math.prod(window.points) + window.cell_numbers[cells]
            owned, copied = np.where(self.is_owned, keys, -1), np.where(self.is_owned, -1, keys)
            self._halo = by_keys(self.decomp, owned, copied)

    def part(self, chosen: slice) -> "Overlap":
        """Return the `Overlap` (the ownership by MPI ranks) of the subvectors `values[chosen]`."""
        return Overlap(self.window, self._cells[chosen], self._kinds[chosen])

    def refreshed(self, values: Array) -> Array:
        """Update a distributed vector's halo entries in place from their owners, and return it."""
        if self.decomp.distributed:
            values[self._copies] = 0
            self.decomp.move(values, self._halo.source.places, values, self._halo.target.places)
        return values

    def norm(self, values: Array) -> float:
        """The Euclidean norm of a real vector over all ranks."""
        owned = values[self.owned]
        return math.sqrt(self.decomp.total(owned @ owned))

    def largest(self, values: Array) -> float:
        """The largest entry of a vector over all ranks."""
        return float(self.decomp.largest(values[self.owned]))

    def anywhere(self, marks: Array) -> bool:
        """True if the boolean vector `marks` is set, on any rank, at an unknown that it owns."""
        return self.decomp.anywhere(marks[self.owned].any())

    def is_finite(self, values: Array) -> bool:
        """True if every unknown is finite on the rank that owns it."""
        return not self.anywhere(~np.isfinite(values))

    def sums(self, groups: Array, values: Array, count: int) -> Array:
        """The sum of a vector within each of `count` groups. Unknown `i` is in `groups[i]`."""
        return self.decomp.total(1.0 * np.bincount(groups[self.owned], values[self.owned], count))

    def _numbered(self, marks: Array) -> tuple[Array, int]:
        """Number the unknowns where `marks` is true consecutively across all MPI ranks.

        Returns each local unknown's number, or -1 if it is unmarked, and the count on all ranks.
        """
        marks = marks & self.is_owned
        counts = self.decomp.total((np.arange(self.decomp.size) == self.decomp.rank) * marks.sum())
        from_one = np.where(marks, counts[: self.decomp.rank].sum() + marks.cumsum(), 0)
        return self.refreshed(from_one) - 1, int(counts.sum())

    @functools.cached_property
    def _numbering(self) -> tuple[Array, int]:
        return self._numbered(self.is_owned)

    @property
    def count(self) -> int:
        """The global number of unknowns over all MPI ranks, not counting copies in halos."""
        return self._numbering[1]

    def components(self, graph: Any) -> tuple[Array, Array, int]:
        """The connected components of a symmetric sparse matrix's graph, across all ranks.

        Returns each unknown's component, a mask of the first unknown of each, and their count.
        """
        count, local = connected_components(sparse.diags(1.0 * self.is_owned) @ graph)

        def spread(labels: Array) -> Array:
            """Gives each unknown the largest label in its component."""
            while True:
                most = np.full(count, -1)
                np.maximum.at(most, local, labels)
                if not self.anywhere(most[local] != labels):
                    return labels
                labels = self.refreshed(most[local])

        descending = self.count - self._numbering[0]
        is_first = self.is_owned & (spread(descending) == descending)
        firsts, total = self._numbered(is_first)
        return spread(firsts).clip(0), is_first, total

    def couples(self, rows: Array, columns: Array) -> bool:
        """True if a matrix with entries at `(rows, columns)` joins unknowns of different ranks."""
        return self.decomp.anywhere((self.is_owned[rows] & ~self.is_owned[columns]).any())

    def solver(self, matrix: Any, accuracy: float | None) -> Callable[[Array], Array]:
        """A function that solves `matrix @ x = b` across several ranks, or gives NaN if it fails.

        With an `accuracy`, PETSc iterates until the residual has fallen by that factor. With None
        it factorises.
        """
        self.decomp.require_solver()
        from hybridflow.parallel import petsc

        numbers, count = self._numbering
        owned = matrix.tocsr()[self.owned].tocoo()
        kept = numbers[owned.col] >= 0
        entries = owned.data[kept], (owned.row[kept], numbers[owned.col[kept]])
        rows = sparse.csr_matrix(entries, (owned.shape[0], count))
        return self.joined(petsc.solver(self.decomp.link.comm, rows, accuracy))

    def joined(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Wrap a linear solver for this rank's own unknowns, so that it also fills the halo.

        If the solution is not finite on one rank, all ranks return NaN.
        """

        def solve_with_copies(right: Array) -> Array:
            owned = solve(right[self.owned])
            solution = np.zeros(len(right), owned.dtype)
            solution[self.owned] = owned
            return self.refreshed(solution) if self.is_finite(solution) else solution * np.nan

        return solve_with_copies
