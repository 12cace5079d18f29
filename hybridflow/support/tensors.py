"""Helpers for tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


class CachedArray:
    """An array that is set up once in float64, and follows a state to its type and device."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, order="C")
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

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


def rms(state: Tensor) -> Tensor:
    """The root mean square over channels and points, for each member of the batch."""
    return state.square().flatten(1).mean(1).sqrt()


def white_noise(like: Tensor) -> Tensor:
    """The same standard normal values on every call and device."""
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(0)).to(like)


def along(matrix: CachedArray, field: Tensor, dim: int) -> Tensor:
    """A matrix applied along one dimension."""
    return (field.movedim(dim, -1) @ matrix.like(field).mT).movedim(-1, dim)
