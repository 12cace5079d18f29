"""Which waves grow, by the dispersion relation with its coefficients frozen at some points.

A grid that lacks them is wrong however small their seed, and so are all coarser grids alike.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.grid import Axis
from hybridflow.support.types import Array

_WAVES, _PLACES = 48, 12
_FOLDS = 2.0  # of growth over a run, below which a wave does not count


def _symbols(terms: Iterable[Sequence[Any]], size: int, axis: int, k: Array, places: int) -> Array:
    """`(place, wave, row, column)`, from rows, columns, orders and factors."""
    matrices = np.zeros((places, len(k), size, size), complex)
    for row, column, order, factor in terms:
        if max(row, column) < size and sum(order) == order[axis]:
            matrices[..., row, column] += np.multiply.outer(factor, (1j * k) ** order[axis])
    return matrices


def growing_points(
    pde: Pde, axes: Sequence[Axis], slopes: Sequence[Sequence[Any]], span: float
) -> list[int]:
    """Along each axis, the points for the waves that grow nearly as fast as the fastest.

    `slopes` are those of F on a grid, as `Discretisation.slopes` gives them. Growth that is fastest
    for the longest waves, as in a shear or a reaction, asks for nothing: any grid sees it.
    """
    fields = [np.nan_to_num(np.ravel(factor), posinf=0, neginf=0) for *_, factor in slopes]
    count = min(map(len, fields), default=1)
    if not count:
        return [0] * len(axes)
    extremes = [pick(x) for x in fields for pick in (np.argmin, np.argmax)]
    places = np.unique([*np.linspace(0, count - 1, _PLACES).astype(int), *extremes])
    right = [(*term[:3], x[places]) for term, x in zip(slopes, fields)]
    right += [(*term[:3], -term.coefficient) for term in pde.linear]
    found = []
    for index, axis in enumerate(axes):
        points = np.geomspace(1, axis.points, _WAVES)
        k = np.pi * points / axis.length
        mass = np.linalg.pinv(_symbols(pde.whole_mass, pde.size, index, k, 1))
        rates = np.linalg.eigvals(mass @ _symbols(right, pde.size, index, k, len(places)))
        folds = span * (rates.real.max(axis=2) - 1e-7 * abs(rates).max(axis=2))
        peak, base = folds.max(axis=1, keepdims=True), folds[:, :1].clip(min=0)
        grows = ((peak > 1.2 * base + _FOLDS) & (folds > (base + peak) / 2)).any(axis=0)
        stretch = np.pi / 2 if axis.spacing == "chebyshev" else 1
        found.append(min(axis.points, round(1.2 * stretch * points[grows].max(initial=0))))
    return found
