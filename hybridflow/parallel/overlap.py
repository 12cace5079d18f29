"""The unknowns of a sparse scheme on a rank's window: its own, and copies of other ranks'.

A rank sets up its window as if that were the whole box, so its rows are right only for its own
unknowns. A vector is *refreshed* after each stencil, and sums leave the copies out. In one process
all unknowns are its own, and nothing is copied.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hybridflow.parallel.halo import HaloRegion
from hybridflow.support.types import Array


def _places(keys: Array, wanted: Array) -> Array:
    """Where each wanted key is among the keys, or else -1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    order = np.argsort(keys)
    found = order[keys.searchsorted(wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[found] == wanted, found, -1)


class Overlap:
    """Each unknown belongs to one of the window's `cells`, where `kinds` tells it from the others.

    An unknown that its cell's rank does not have, as on a window's cut end, is kept at 0.
    """

    def __init__(self, window: HaloRegion, cells: Array, kinds: Array) -> None:
        self.window, self.decomp, self._cells, self._kinds = window, window.decomp, cells, kinds
        self.is_own = window.holders[cells] == self.decomp.rank
        self.own = slice(None) if self.is_own.all() else np.flatnonzero(self.is_own)
        self._sends: dict[int, Array] = {}
        self._receives: dict[int, Array] = {}
        self._unheld = np.zeros(0, int)
        if self.decomp.distributed:
            self._match()

    def _match(self) -> None:
        window, own = self.window, np.flatnonzero(self.is_own)
        keys = self._kinds * math.prod(window.points) + window.cell_numbers[self._cells]
        holders, link = window.holders[self._cells], self.decomp.link
        peers = np.unique(holders[~self.is_own]).tolist()
        copies = {peer: np.flatnonzero(holders == peer) for peer in peers}
        asked = link.traded({peer: keys[places] for peer, places in copies.items()})
        found = {peer: _places(keys[own], wanted) for peer, wanted in asked.items()}
        is_held = link.traded({peer: places >= 0 for peer, places in found.items()})
        self._sends = {p: own[x[x >= 0]] for p, x in found.items() if (x >= 0).any()}
        self._receives = {p: x[is_held[p]] for p, x in copies.items() if is_held[p].any()}
        self._unheld = np.concatenate([self._unheld, *(x[~is_held[p]] for p, x in copies.items())])

    def part(self, chosen: slice) -> "Overlap":
        return Overlap(self.window, self._cells[chosen], self._kinds[chosen])

    def refreshed(self, values: Array) -> Array:
        """The same vector, whose copies now have their owners' values."""
        if not self.decomp.distributed:
            return values
        inbox = [(peer, np.empty(len(x), values.dtype)) for peer, x in self._receives.items()]
        self.decomp.link.exchange([(peer, values[x]) for peer, x in self._sends.items()], inbox)
        for peer, arrived in inbox:
            values[self._receives[peer]] = arrived
        values[self._unheld] = 0
        return values

    def norm(self, values: Array) -> float:
        own = values[self.own]
        return math.sqrt(self.decomp.total(own @ own))

    def largest(self, values: Array) -> float:
        return float(self.decomp.largest(values[self.own]))

    def anywhere(self, marks: Array) -> bool:
        return self.decomp.anywhere(marks[self.own].any())

    def is_finite(self, values: Array) -> bool:
        return not self.anywhere(~np.isfinite(values))

    def sums(self, groups: Array, values: Array, count: int) -> Array:
        """Over each of so many groups."""
        return self.decomp.total(1.0 * np.bincount(groups[self.own], values[self.own], count))

    def _numbered(self, marks: Array) -> tuple[Array, int]:
        """Numbers for the marked ones, rank after rank, with -1 for the others. And their count."""
        counts, marks = np.zeros(self.decomp.size, int), marks & self.is_own
        counts[self.decomp.rank] = marks.sum()
        counts = self.decomp.total(counts)
        found = np.where(marks, counts[: self.decomp.rank].sum() + marks.cumsum(), 0)
        return self.refreshed(found) - 1, int(counts.sum())

    @functools.cached_property
    def _numbering(self) -> tuple[Array, int]:
        return self._numbered(self.is_own)

    @property
    def count(self) -> int:
        """On all ranks."""
        return self._numbering[1]

    def components(self, graph: Any) -> tuple[Array, Array, int]:
        """Of a symmetric matrix: each unknown's, a mark on one unknown of each, and their count."""
        count, local = connected_components(sparse.diags(1.0 * self.is_own) @ graph)

        def spread(labels: Array) -> Array:
            """Each gets the largest that is joined to it."""
            while True:
                most = np.full(count, -1)
                np.maximum.at(most, local, labels)
                if not self.anywhere(most[local] != labels):
                    return labels
                labels = self.refreshed(most[local])

        numbers = self._numbering[0]
        is_first = self.is_own & (spread(self.count - numbers) == self.count - numbers)
        firsts, total = self._numbered(is_first)
        return spread(firsts).clip(0), is_first, total

    def couples(self, rows: Array, columns: Array) -> bool:
        """Whether a matrix with those entries joins the unknowns of different ranks."""
        return self.decomp.anywhere((self.is_own[rows] & ~self.is_own[columns]).any())

    def solver(self, matrix: Any, accuracy: float | None) -> Callable[[Array], Array]:
        """As the link's, which is given this rank's rows."""
        (numbers, count), own = self._numbering, matrix.tocsr()[self.own].tocoo()
        kept = numbers[own.col] >= 0
        entries = own.data[kept], (own.row[kept], numbers[own.col[kept]])
        rows = sparse.csr_matrix(entries, (own.shape[0], count))
        return self.joined(self.decomp.link.solver(rows, accuracy))

    def joined(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From a solver for the own unknowns to one for all. If a rank fails, all give NaN."""

        def shared(right: Array) -> Array:
            own = solve(right[self.own])
            found = np.zeros(len(right), own.dtype)
            found[self.own] = own
            return self.refreshed(found) if self.is_finite(found) else found * np.nan

        return shared
