"""Projections (Eq. 13) that need nothing but the grid values. They compose in a sequence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.support.tensors import by_channel


def _mean(state: Tensor) -> Tensor:
    return state.mean(tuple(range(2, state.ndim)), keepdim=True)


class ConservedMeans:
    """Gives each marked channel the mean that it had one step earlier."""

    def __init__(self, channels: Sequence[bool], dimension: int) -> None:
        self._mask = by_channel(channels, dimension)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        return state - self._mask.like(state) * _mean(state - previous)


class Positivity:
    """Clips each marked channel at zero, then rescales it so that its mean is unchanged."""

    def __init__(self, channels: Sequence[bool], dimension: int) -> None:
        self._mask = by_channel(channels, dimension)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        clipped = state.clamp(min=0)
        factor = _mean(state).clamp(min=0) / _mean(clipped).clamp(min=torch.finfo(state.dtype).tiny)
        return torch.where(self._mask.like(state) > 0, clipped * factor, state)
