"""Helpers for tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.support import blocks, ranks


class CachedArray:
    """An array that is set up once in float64, and follows a state to its type and device."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, order="C")
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}
        self._arrays: dict[Any, Any] = {}

    def beside(self, other: Any) -> Any:
        """As `like`, for a NumPy array or a tensor."""
        if type(other) is not np.ndarray:
            return self.like(other)
        if (found := self._arrays.get(other.dtype)) is None:
            like = torch.from_numpy(np.zeros(0, other.dtype))
            found = self._arrays[other.dtype] = self.like(like).numpy()
        return found

    def like(self, other: Tensor) -> Tensor:
        key = (other.dtype, other.device)
        if key not in self._copies:
            dtype = other.dtype.to_complex() if self.array.dtype.kind == "c" else other.dtype
            if self.array.dtype.kind == "i":
                dtype = torch.int64
            with torch.inference_mode(False):  # The copy may serve a training later.
                self._copies[key] = torch.from_numpy(self.array).to(other.device, dtype)
        return self._copies[key]


def by_channel(values: Any, dimension: int) -> CachedArray:
    """One number for each channel, shaped to broadcast against a state."""
    return CachedArray(np.asarray(values, dtype=float).reshape(-1, *[1] * dimension))


def mean_from(values: Tensor, dim: int) -> Tensor:
    """The mean over the dimensions from `dim` on, which end with the whole grid."""
    rows = values.flatten(dim)
    if not ranks.several():
        return rows.mean(dim)
    sums = rows.sum(dim).double()
    both = ranks.total(torch.cat([sums.flatten(), sums.new_tensor([rows.shape[dim]])]))
    return (both[:-1] / both[-1].detach()).view_as(sums).to(values.dtype)


def grid_mean(state: Tensor) -> Tensor:
    """Of each member and channel, shaped to broadcast against the state."""
    return mean_from(state, 2).view(*state.shape[:2], *[1] * (state.ndim - 2))


def rms(state: Tensor) -> Tensor:
    """The root mean square over channels and points, for each member of the batch."""
    return mean_from(state.square(), 1).sqrt()


def is_finite(state: Tensor) -> bool:
    return ranks.everywhere(state.isfinite().all())


def white_noise(like: Tensor) -> Tensor:
    """The same standard normal values on every call and device."""
    values = blocks.normal(np.random.default_rng(0), like.shape[:2], ranks.points(like))
    return torch.from_numpy(values).to(like)


def along(matrix: CachedArray, field: Tensor, dim: int) -> Tensor:
    """A matrix applied along one dimension."""
    return (field.movedim(dim, -1) @ matrix.like(field).mT).movedim(-1, dim)
