"""Recovers the sparse matrix of a linear map from a few of its products.

The map acts on an array, and couples only entries that are near each other along most axes. So
entries that are a *period* apart along every axis reach different rows, and one product finds all
their columns at once. A second, weighted by the entries' indices, tells which row has which.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hybridflow.support.types import Array

Action = Callable[[Array], Array]  # from an array of the map's shape to another

_ROUND_OFF = 1e-13  # of the sum of a row's terms
_WHOLE = 1e-6  # A quotient this near to an integer is one.


def _period(action: Action, values: Array, axis: int) -> int:
    """Return a spacing along `axis` at which no two entries reach one row, if small the least."""
    size, period = values.shape[axis], 1
    index = np.arange(size).reshape(-1, *[1] * (values.ndim - axis - 1))
    while period < size:
        some = values * (index % period == 0)
        plain, weighted = action(some), action(some * index)
        nearest = np.round(weighted / np.where(plain, plain, 1))
        slack = _WHOLE * abs(plain) + _ROUND_OFF * abs(weighted).max(initial=0)
        if (abs(weighted - nearest * plain) <= slack).all():
            break
        period += max(1, period // 2)
    return min(period, size)


def _recovered(action: Action, shape: Sequence[int], periods: Sequence[int]) -> Any:
    """Return the matrix of `action`, if entries that lie `periods` apart share no row."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    entries, rows, columns = [], [], []
    for offsets in np.ndindex(*periods):
        chosen = np.zeros(shape)
        chosen[tuple(slice(first, None, period) for first, period in zip(offsets, periods))] = 1
        plain = action(chosen)
        reached = np.flatnonzero(plain)
        column = np.round(action(chosen * numbers)[reached] / plain[reached])
        # A row that only round-off has reached may name any column.
        is_found = (column >= 0) & (column < numbers.size)
        entries.append(plain[reached][is_found])
        rows.append(reached[is_found])
        columns.append(column[is_found].astype(int))
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_matrix((np.concatenate(entries), places), (len(plain), numbers.size))


def matrix_of(linear: Action, shape: Sequence[int]) -> Any:
    """Return the CSR matrix of a linear map on real arrays of `shape`, or None if none is found."""

    def action(values: Array) -> Array:
        return linear(values).ravel()

    values = np.random.default_rng(0).uniform(1, 2, shape)
    expected = action(values)
    if not (values.size and expected.any()):
        return sparse.csr_matrix((len(expected), values.size))
    periods = [_period(action, values, axis) for axis in range(len(shape))]
    for tried in periods, [n if period > 1 else min(n, 2) for n, period in zip(shape, periods)]:
        matrix = _recovered(action, shape, tried)
        sizes = abs(matrix) @ values.ravel()
        if (abs(matrix @ values.ravel() - expected) <= _ROUND_OFF * (sizes + sizes.mean())).all():
            return matrix
    return None
