"""Projections (Eq. 13) that need nothing but the grid values. They compose in a sequence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.equations.system import System
from hybridflow.protocols import Projection
from hybridflow.support.tensors import CachedArray, by_channel, grid_mean


def weighted_mean(state: Tensor, weights: CachedArray | None) -> Tensor:
    """`weights` have a mean of 1 in each channel."""
    state = state if weights is None else state * weights.like(state)
    return grid_mean(state)


class ConservedMeans:
    """Gives each marked channel the mean that it had one step earlier."""

    survives_resampling = True

    def __init__(
        self, channels: Sequence[bool], dimension: int, weights: CachedArray | None = None
    ) -> None:
        self._mask, self._weights = by_channel(channels, dimension), weights

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        return state - self._mask.like(state) * weighted_mean(state - previous, self._weights)


class Positivity:
    """Clips each marked channel at zero, then rescales it so that its mean is unchanged."""

    def __init__(
        self, channels: Sequence[bool], dimension: int, weights: CachedArray | None = None
    ) -> None:
        self._mask, self._weights = by_channel(channels, dimension), weights

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        clipped = state.clamp(min=0)
        before, after = (weighted_mean(x, self._weights) for x in (state, clipped))
        factor = before.clamp(min=0) / after.clamp(min=torch.finfo(state.dtype).tiny)
        return torch.where(self._mask.like(state) > 0, clipped * factor, state)


def unit_phases(system: System) -> list[Projection]:
    """Keeps the phase of each periodic forcing uniform, and on the unit circle."""

    def project(state: Tensor, previous: Tensor, /) -> Tensor:
        own, phases = state[:, : system.phases.start], state[:, system.phases.start :]
        pairs = weighted_mean(phases, None).unflatten(1, (-1, 2))
        unit = torch.nn.functional.normalize(pairs, dim=2).flatten(1, 2)
        return torch.cat([own, unit.expand_as(phases)], 1)

    return [project] if system.frequencies else []
