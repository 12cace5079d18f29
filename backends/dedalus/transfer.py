"""Copies the coefficients that two resolutions of the same fields have in common.

Dedalus packs and shares out modes differently at each resolution, so they are matched by number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.edges import kinds_of
from hybridflow.backends.dedalus.values import grid_of
from hybridflow.parallel.mpi import MpiLink
from hybridflow.support.types import Array

_BITS = 17  # for an axis: a mode's signed number, and whether it is the cosine or the sine


def mode_numbers(field: Any) -> Array:
    """`(axis, *coefficients)` on this rank, masked where no mode is stored."""
    return field.dist.coeff_layout.local_group_arrays(field.domain, scales=1)  # type: ignore[no-any-return]


def _labels(fields: Sequence[Any]) -> Array:
    """One integer for each coefficient that names its mode on any grid, or -1."""
    found, channel = [], 0
    for field in fields:
        layout, numbers = field.dist.coeff_layout, mode_numbers(field)
        places = np.meshgrid(*layout.local_elements(field.domain, 1), indexing="ij", sparse=True)
        held, label = field.valid_modes & ~np.ma.getmaskarray(numbers).any(0), 0
        axes = zip(np.ma.getdata(numbers), places, layout.group_shape(field.domain), grid_of(field))
        for (number, place, pair, size), kind in zip(axes, kinds_of(field.domain)):
            label = (label << _BITS) + (2 * number.astype(np.int64) + place % pair) % (1 << _BITS)
            if kind == "periodic":
                held = held & (2 * abs(number) < size)  # Transforms drop the Nyquist mode.
        lead = held.shape[: len(field.tensorsig)]
        channels = np.arange(channel, channel := channel + int(np.prod(lead)))
        channels = channels.reshape(*lead, *[1] * field.dist.dim) << (_BITS * field.dist.dim)
        found.append(np.where(held, channels + label, -1).ravel())
    return np.concatenate(found)


class ModeTransfer:
    def __init__(self, source: Sequence[Any], target: Sequence[Any]) -> None:
        comm = source[0].dist.comm
        self._link, have, want = MpiLink(comm), _labels(source), _labels(target)
        order = np.argsort(have)
        known, given, places = have[order], [], []
        for peer in range(comm.size):  # In turn, so that no rank holds all labels.
            asked = comm.bcast(want, peer)
            index = np.searchsorted(known, asked)
            found = np.flatnonzero((asked >= 0) & (np.append(known, -1)[index] == asked))
            given.append(order[index[found]])
            places.append(found)
        self._sizes, self._ends = (len(have), len(want)), (given, comm.alltoall(places))

    def __call__(self, coefficients: Array, back: bool = False) -> Array:
        """Of the shape `(coefficient, batch)`."""
        (given, places), own = self._ends[:: -1 if back else 1], self._link.rank
        result = np.zeros((self._sizes[not back], coefficients.shape[1]), coefficients.dtype)
        sends = [(p, coefficients[rows]) for p, rows in enumerate(given) if p != own and len(rows)]
        inbox = [(p, result[rows]) for p, rows in enumerate(places) if p != own and len(rows)]
        self._link.exchange(sends, inbox)
        for peer, values in (*inbox, (own, coefficients[given[own]])):
            result[places[peer]] = values
        return result
