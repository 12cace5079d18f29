"""Fixed patterns of messages between ranks, which are set up once and applied many times.

An `Exchange` holds the indices for `Decomposition.move`. They can be found in three ways: from the
boxes that ranks have and want (transposes), from the rows that they want along one axis (halos),
or by matching keys (the unknowns of a sparse scheme, and spectral modes).
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition, Places, span
from hybridflow.support.tensors import Block, Values, linear_map
from hybridflow.support.types import Array, Points

_Wanted = Callable[[int, int], Array]  # row numbers, from a count of ranks and a place among them

_HASH_PRIME = 1_000_003  # Keys that are packed from bit fields spread evenly modulo a large prime.


class ExchangeEnd(NamedTuple):
    """The sending or the receiving side of an exchange of array entries between MPI ranks.

    It has the sizes of this rank's array, and the index of the entries for each other rank.
    """

    sizes: dict[int, int]  # of the dimensions that the exchange changes
    places: Places
    is_tiled: bool = False  # whether the places cover the array, and each entry only once


def _add(target: Tensor, index: tuple[Any, ...], values: Tensor) -> None:
    """Adds `values` to `target[index]`. The index may end in an array of rows that repeat."""
    if isinstance(index[-1], slice):
        target[index].add_(values)
    else:
        target.index_add_(len(index) - 1, torch.from_numpy(index[-1]).to(target.device), values)


class Exchange:
    """A differentiable map from each rank's array or tensor to a new one, filled from any ranks.

    Entries that no rank sends are zero. If it `adds`, several ranks may send the same entry. The
    gradient is the reverse exchange, which adds up the gradients of all copies of an entry.
    """

    def __init__(
        self, decomp: Decomposition, source: ExchangeEnd, target: ExchangeEnd, adds: bool = False
    ) -> None:
        self.decomp, self.source, self.target = decomp, source, target
        self._store = _add if adds else operator.setitem

    def __call__(self, values: Block) -> Block:
        """Send parts of this rank's `values`, and return the array made of the parts it receives.

        Every rank that it sends to or receives from must make the same call.
        """
        if isinstance(values, Tensor) and values.requires_grad:
            return linear_map(values, self._carry, self._transposed)
        return self._carry(values)

    def _transposed(self, gradient: Tensor) -> Tensor:
        """Apply the adjoint exchange: send `gradient` back, and add up the copies of each entry."""
        return Exchange(self.decomp, self.target, self.source, not self.source.is_tiled)._carry(
            gradient
        )

    def _carry(self, values: Block) -> Block:
        """Send this rank's `values`, and return a new array of the entries that it receives."""
        shape = list(values.shape)
        for dim, size in self.target.sizes.items():
            shape[dim] = size
        if isinstance(values, Tensor):
            result = (values.new_empty if self.target.is_tiled else values.new_zeros)(shape)
        else:
            result = np.zeros(shape, values.dtype)
        self.decomp.move(values, self.source.places, result, self.target.places, self._store)
        return result


def _box_end(box: Array, others: Array) -> ExchangeEnd:
    """Return one side of an MPI transpose: the overlap of this rank's `box` with each other box.

    A box is a start and a stop along each axis. `box` is `(axis, 2)` in one layout, and `others` is
    `(rank, axis, 2)` in the other.
    """
    starts = np.maximum(others[..., 0], box[:, 0]) - box[:, 0]
    stops = np.minimum(others[..., 1], box[:, 1]) - box[:, 0]
    peers = np.flatnonzero((stops > starts).all(axis=1)).tolist()
    places = {peer: (..., *map(slice, starts[peer], stops[peer])) for peer in peers}
    return ExchangeEnd(dict(enumerate(np.diff(box).ravel().tolist(), -len(box))), places, True)


def between_boxes(decomp: Decomposition, have: Array, want: Array) -> Callable[[Values], Any]:
    """The exchange from one tiling of an array's last axes by the ranks to another.

    `have` and `want` are `(rank, axis, 2)`: where each rank's box starts and stops.
    """
    if np.array_equal(have, want):
        return lambda block: block
    return Exchange(decomp, _box_end(have[decomp.rank], want), _box_end(want[decomp.rank], have))


def row_index(dim: int, rows: Array) -> tuple[Any, ...]:
    """The index of `rows` along `dim`. Consecutive rows become a slice, which needs no copy."""
    is_run = len(rows) and (np.diff(rows) == 1).all()
    return (*[slice(None)] * dim, slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows)


class Rows(Exchange):
    """The exchange that brings each rank chosen rows of a state `(batch, channel, *block)`.

    The rows lie along the grid's `axis`, which has `size` points. `wanted(count, place)` gives the
    row numbers for the rank at `place` among the `count` ranks that share the axis. Rows may
    repeat, and a number outside the axis gives zeros. `cuts` are the axes that the mesh cuts, if
    not those of `decomp`.
    """

    def __init__(
        self, decomp: Decomposition, axis: int, size: int, wanted: _Wanted, cuts: Points = ()
    ) -> None:
        peers = decomp.line(axis, cuts or decomp.cuts)
        count, place = len(peers), peers.index(decomp.rank)
        start, stop = span(size, count, place)
        ours, dim = wanted(count, place), axis + 2
        sends, receives = {}, {}
        for k, peer in enumerate(peers):
            theirs = wanted(count, k)
            if len(rows := theirs[(start <= theirs) & (theirs < stop)]):
                sends[peer] = row_index(dim, rows - start)
            low, high = span(size, count, k)
            if len(rows := np.flatnonzero((low <= ours) & (ours < high))):
                receives[peer] = row_index(dim, rows)
        source = ExchangeEnd({dim: stop - start}, sends)
        super().__init__(decomp, source, ExchangeEnd({dim: len(ours)}, receives))


def by_keys(decomp: Decomposition, have: Array, want: Array) -> Exchange:
    """Return the MPI exchange that fetches array entries by global integer keys.

    `have` labels this rank's entries along the first dimension, and `want` those of its result.
    Negative keys are left out. No key may be in `have` twice, on any ranks. A key's holder and its
    requesters meet on a rank that is hashed from the key, so that no rank sees more than its share
    of all keys.
    """

    def by_rank(table: Array, ranks: Array) -> list[Array]:
        order = np.argsort(ranks, kind="stable")
        return np.split(table[order], ranks[order].searchsorted(np.arange(1, decomp.size)))

    def sent(table: Array, ranks: Array) -> Array:
        parcels = by_rank(table, ranks)
        return np.concatenate(decomp.link.comm.alltoall(parcels) if decomp.mesh else parcels)

    def posted(keys: Array) -> Array:
        """Send each key to the rank that it hashes to, as a row `(key, sender, index there)`.

        Returns the rows that this rank receives.
        """
        table = np.column_stack([keys, np.full(len(keys), decomp.rank), np.arange(len(keys))])
        return sent(table[keys >= 0], keys[keys >= 0] % _HASH_PRIME % decomp.size)

    def end(size: int, here: Array, there: Array) -> ExchangeEnd:
        positions, peers = sent(np.column_stack([here[:, 2], there[:, 1]]), here[:, 1]).T
        places = enumerate(by_rank(positions, peers))
        return ExchangeEnd({0: size}, {peer: (rows,) for peer, rows in places if len(rows)})

    offers, requests = posted(have), posted(want)
    requests = requests[np.isin(requests[:, 0], offers[:, 0])]
    offers = offers[np.argsort(offers[:, 0])]
    offers = offers[offers[:, 0].searchsorted(requests[:, 0])]
    return Exchange(decomp, end(len(have), offers, requests), end(len(want), requests, offers))
