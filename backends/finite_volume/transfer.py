"""Conservative transfers between the grids of a flux form."""

import functools
from collections.abc import Callable, Sequence

from torch import Tensor

from hybridflow.backends.finite_volume.cells import remap
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points


class CellTransfer:
    """Cell averages one way. The other way limited slopes, such that averaging undoes it.

    They keep each channel's integral with its `weights`, which are `(1, channel, *points)` on the
    target grid. `rest` gives a state at rest on any grid, if there is one, and they leave it so.
    """

    def __init__(
        self,
        axes: Sequence[Axis],
        decomp: Decomposition,
        weights: Tensor | None,
        rest: Callable[[Points], Tensor | None],
    ) -> None:
        def kept(values: Tensor | None) -> CachedArray | None:
            return None if values is None else CachedArray(values.numpy())

        self._axes, self._layout = axes, decomp
        self.weights = functools.cache(
            lambda points: None if weights is None else kept(self._remap(weights, points, True))
        )
        self._rest = functools.cache(lambda points: kept(rest(points)))

    def _remap(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        return remap(state, points, self._axes, limited, self._layout)

    def __call__(self, state: Tensor, points: Points, increment: bool) -> Tensor:
        wide, before, after = (
            state.double(),
            self._rest(self._layout.points(state)),
            self._rest(points),
        )
        if increment or before is None or after is None:
            return self._remapped(wide, points, not increment).to(state.dtype)
        found: Tensor = self._remapped(wide - before.like(wide), points, True) + after.like(wide)
        return found.to(state.dtype)

    def _averaged(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        if (weights := self.weights(self._layout.points(state))) is None:
            return self._remap(state, points, limited)
        total = self._remap(state * weights.like(state), points, False)
        return total / self._remap(weights.like(state), points, False)

    def _remapped(self, wide: Tensor, points: Points, limited: bool) -> Tensor:
        old, axes = self._layout.points(wide), self._axes
        before, after = self.weights(old), self.weights(points)
        if all(n <= m for n, m in zip(points, old)):
            result = self._averaged(wide, points, limited)
        else:
            result = self._remap(wide, points, limited)
            sizes = zip(points, old, axes)
            nested = all(n % m == 0 and (n // m % 2 or not a.periodic) for n, m, a in sizes)
            for _ in range(0 if nested and before is None else 2):
                missed = wide - self._averaged(result, old, limited)
                result = result + self._remap(missed, points, limited)
        if before is None or after is None:
            return result
        means = (
            self._layout.grid_mean(wide * before.like(wide)),
            self._layout.grid_mean(result * after.like(wide)),
        )
        return result + means[0] - means[1]
