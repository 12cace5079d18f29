"""Factors of the projection (Eq. 13) that need nothing but the values on the grid.

Each maps the new state and the one before, both `(batch, channel, *space)`, to the new state with
one constraint imposed. The factors that need a basis, such as incompressibility, are the backends'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import CachedArray, by_channel


@dataclass(eq=False)
class _MeanProjection:
    """The base class of constraints that use the domain means of the state's `marked` channels."""

    decomp: Decomposition
    marked: Sequence[bool]  # for each channel, whether it is projected
    dimension: int
    weights: CachedArray | None = None  # of the quadrature, with a mean of 1 in each channel

    def __post_init__(self) -> None:
        self._mask = by_channel(self.marked, self.dimension)

    def mean(self, state: Tensor) -> Tensor:
        """Return the weighted mean of each member and channel, `(batch, channel, 1, ...)`."""
        weighted = state if self.weights is None else state * self.weights.like(state)
        return self.decomp.grid_mean(weighted)


class ConservedMeans(_MeanProjection):
    """Enforces conservation: shifts each marked component of a state to its previous mean."""

    survives_resampling = True  # The constraint still holds after a transfer to another grid.

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        return state - self.mean(state - previous) * cast(Tensor, self._mask.like(state))


class Positivity(_MeanProjection):
    """Enforces positivity: clips each marked component at zero, and rescales to keep its mean."""

    def __call__(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        clipped = state.clamp(min=0)
        before, after = self.mean(state), self.mean(clipped)
        factor = before.clamp(min=0) / after.clamp(min=torch.finfo(state.dtype).tiny)
        return torch.where(self._mask.like(state) > 0, clipped * factor, state)
