"""Conservative transfers between the grids of a flux form."""

import functools
from collections.abc import Sequence

from torch import Tensor

from hybridflow.protocols import Points
from hybridflow.spaces.flux.cells import remap
from hybridflow.spaces.grid import Axis
from hybridflow.support.layout import WHOLE
from hybridflow.support.tensors import CachedArray


class CellTransfer:
    """Cell averages one way. The other way limited slopes, such that averaging undoes it.

    They keep each channel's integral with its `weights`, and leave a state of `rest` at rest. Both
    are given on the target grid, as `(1, channel, *points)`.
    """

    def __init__(self, axes: Sequence[Axis], weights: Tensor | None, rest: Tensor | None) -> None:
        def on_grid(values: Tensor | None, points: Points) -> CachedArray | None:
            return None if values is None else CachedArray(remap(values, points, axes).numpy())

        self._axes = axes
        self.weights = functools.cache(functools.partial(on_grid, weights))
        self._rest = functools.cache(functools.partial(on_grid, rest))

    def __call__(self, state: Tensor, points: Points, increment: bool) -> Tensor:
        wide, before, after = state.double(), self._rest(tuple(state.shape[2:])), self._rest(points)
        if increment or before is None or after is None:
            return self._remapped(wide, points, not increment).to(state.dtype)
        found: Tensor = self._remapped(wide - before.like(wide), points, True) + after.like(wide)
        return found.to(state.dtype)

    def _averaged(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        if (weights := self.weights(tuple(state.shape[2:]))) is None:
            return remap(state, points, self._axes, limited)
        total = remap(state * weights.like(state), points, self._axes, False)
        return total / remap(weights.like(state), points, self._axes, False)

    def _remapped(self, wide: Tensor, points: Points, limited: bool) -> Tensor:
        old, axes = tuple(wide.shape[2:]), self._axes
        before, after = self.weights(old), self.weights(points)
        if all(n <= m for n, m in zip(points, old)):
            result = self._averaged(wide, points, limited)
        else:
            result = remap(wide, points, axes, limited)
            sizes = zip(points, old, axes)
            nested = all(n % m == 0 and (n // m % 2 or not a.periodic) for n, m, a in sizes)
            for _ in range(0 if nested and before is None else 2):
                missed = wide - self._averaged(result, old, limited)
                result = result + remap(missed, points, axes, limited)
        if before is None or after is None:
            return result
        means = (
            WHOLE.grid_mean(wide * before.like(wide)),
            WHOLE.grid_mean(result * after.like(wide)),
        )
        return result + means[0] - means[1]
