"""Projections (Eq. 13) that need nothing but the grid values. They compose in a sequence."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import CachedArray, by_channel


class _OfMeans:
    """For the marked channels. `weights` have a mean of 1 in each."""

    def __init__(
        self,
        decomp: Decomposition,
        marked: Sequence[bool],
        dimension: int,
        weights: CachedArray | None = None,
    ) -> None:
        self._layout, self._mask, self._weights = decomp, by_channel(marked, dimension), weights

    def mean(self, state: Tensor) -> Tensor:
        weighted = state if self._weights is None else state * self._weights.like(state)
        return self._layout.grid_mean(weighted)


class ConservedMeans(_OfMeans):
    """Gives each the mean that it had one step earlier."""

    survives_resampling = True

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        return state - self.mean(state - previous) * cast(Tensor, self._mask.like(state))


class Positivity(_OfMeans):
    """Clips each at zero, then rescales it so that its mean is unchanged."""

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        clipped = state.clamp(min=0)
        before, after = self.mean(state), self.mean(clipped)
        factor = before.clamp(min=0) / after.clamp(min=torch.finfo(state.dtype).tiny)
        return torch.where(self._mask.like(state) > 0, clipped * factor, state)
