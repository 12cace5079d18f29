"""Shifts and averages of a tensor along one dimension `dim`, from which stencils are built."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.tensors import CachedArray, Values


def lower(field: Tensor, dim: int) -> Tensor:
    """All but the last layer along `dim`: the lower member of each pair of neighbours."""
    return field.narrow(dim, 0, field.shape[dim] - 1)


def upper(field: Tensor, dim: int) -> Tensor:
    """All but the first layer along `dim`: the upper member of each pair of neighbours."""
    return field.narrow(dim, 1, field.shape[dim] - 1)


def mean(field: Tensor, dim: int) -> Tensor:
    """The mean of each pair of neighbours along `dim`, which is one layer shorter than `field`."""
    return torch.lerp(lower(field, dim), upper(field, dim), 0.5)


def inward(field: Tensor, dim: int, side: int, depth: int = 0) -> Tensor:
    """A view of the layer `depth` places from the low (`side` 0) or high (1) end of `dim`."""
    return field.narrow(dim, -1 - depth if side else depth, 1)


def extended(field: Tensor, dim: int, periodic: bool) -> Tensor:
    """Add one layer at each end of `dim`: the periodic neighbour, or else a copy of that end."""
    return torch.cat([inward(field, dim, periodic), field, inward(field, dim, not periodic)], dim)


def wrapped(field: Tensor, dim: int, periodic: bool) -> Tensor:
    """Add the periodic neighbour at each end of `dim`. Between walls, return `field` unchanged.

    Either way, the pairs of neighbours in the result are the faces that are not on a wall.
    """
    return extended(field, dim, True) if periodic else field


@functools.lru_cache(256)
def _by_layer(size: int, later_dims: int, low: float, inner: float, high: float) -> CachedArray:
    return CachedArray(np.r_[low, np.full(size - 2, inner), high].reshape(-1, *[1] * later_dims))


def by_layer(field: Tensor, dim: int, low: float, inner: float, high: float) -> Values:
    """Weights for the layers of `field` along `dim`: `low` and `high` at its ends, else `inner`."""
    return _by_layer(field.shape[dim], field.ndim - 1 - dim, low, inner, high).like(field)
