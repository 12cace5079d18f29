"""Linear stability analysis with frozen coefficients: which short waves grow.

A grid that lacks those waves is wrong however small their seed. All coarser grids are wrong in the
same way, so a comparison of such grids does not show it.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.grid import Axis
from hybridflow.support.types import Array

_WAVES = 48  # wavenumbers that are tried, in geometric progression up to the grid's highest
_PLACES = 12  # evenly spread points at which coefficients are frozen, besides their extrema
_FOLDS = 2.0  # e-foldings over a run, below which the growth of a wave does not count
_ROUND_OFF = 1e-7  # of the largest eigenvalue: the error in a double one, which is no growth
_MARGIN = 1.2  # for the frozen coefficients' error, in both the growth and the wavenumber


def _symbols(terms: Iterable[Sequence[Any]], size: int, axis: int, k: Array, places: int) -> Array:
    """The Fourier symbol of a linear differential operator, for wavenumbers `k` along `axis`.

    Each term `(row, column, order, factor)` adds `factor * (ik)^order` to one entry of a square
    matrix of `size` rows. `factor` is frozen at several `places`, and the result is `(place, wave,
    row, column)`.
    """
    matrices = np.zeros((places, len(k), size, size), complex)
    for row, column, order, factor in terms:
        if max(row, column) < size and sum(order) == order[axis]:
            matrices[..., row, column] += np.multiply.outer(factor, (1j * k) ** order[axis])
    return matrices


def growing_points(
    pde: Pde, axes: Sequence[Axis], slopes: Sequence[Sequence[Any]], span: float
) -> list[int]:
    """The number of points that each axis needs to resolve the PDE's linearly unstable waves.

    Only waves that grow markedly within the time `span` count. Their growth rates are the real
    parts of the eigenvalues of `M(k)^-1 (J(k) - L(k))`, for `M dt(X) + L X = F`. `slopes` is the
    Jacobian J of F, as `Discretisation.slopes` gives it. Growth that is fastest for the longest
    waves, as in a shear or a reaction, needs 0 points: any grid sees it.
    """
    fields = [np.nan_to_num(np.ravel(factor), posinf=0, neginf=0) for *_, factor in slopes]
    count = min(map(len, fields), default=1)
    if not count:
        return [0] * len(axes)
    extremes = [pick(x) for x in fields for pick in (np.argmin, np.argmax)]
    places = np.unique([*np.linspace(0, count - 1, _PLACES).astype(int), *extremes])
    right = [(*term[:3], x[places]) for term, x in zip(slopes, fields)]
    right += [(*term[:3], -term.coefficient) for term in pde.linear]
    needed = []
    for index, axis in enumerate(axes):
        points = np.geomspace(1, axis.points, _WAVES)
        k = np.pi * points / axis.length
        mass = np.linalg.pinv(_symbols(pde.whole_mass, pde.size, index, k, 1))
        rates = np.linalg.eigvals(mass @ _symbols(right, pde.size, index, k, len(places)))
        folds = span * (rates.real.max(axis=2) - _ROUND_OFF * abs(rates).max(axis=2))
        peak, base = folds.max(axis=1, keepdims=True), folds[:, :1].clip(min=0)
        grows = ((peak > _MARGIN * base + _FOLDS) & (folds > (base + peak) / 2)).any(axis=0)
        stretch = np.pi / 2 if axis.spacing == "chebyshev" else 1
        needed.append(min(axis.points, round(_MARGIN * stretch * points[grows].max(initial=0))))
    return needed
