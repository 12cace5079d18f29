"""Helpers for tensors. Most also take NumPy arrays, whose calls cost far less on a small grid."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.types import Array

Block = TypeVar("Block", Tensor, Array)  # A function gives the kind that it is given.
Values = Any  # a tensor or a NumPy array


class CachedArray:
    """An array that is set up once in float64, and follows a state to its type and device."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, order="C")
        self._copies: dict[Any, Values] = {}

    def like(self, other: Values) -> Values:
        key = other.dtype if type(other) is np.ndarray else (other.dtype, other.device)
        if (found := self._copies.get(key)) is None:
            found = self._copies[key] = in_torch(self._copy, other)
        return found

    def _copy(self, other: Tensor) -> Tensor:
        dtype = other.dtype.to_complex() if self.array.dtype.kind == "c" else other.dtype
        if self.array.dtype.kind == "i":
            dtype = torch.int64
        with torch.inference_mode(False):  # The copy may serve a training later.
            return torch.from_numpy(self.array).to(other.device, dtype)


def library(values: Values) -> Any:
    return np if type(values) is np.ndarray else torch


def in_torch(function: Callable[[Tensor], Tensor], values: Values) -> Values:
    """A function of tensors, for either kind of values."""
    if type(values) is np.ndarray:
        return function(torch.from_numpy(values)).resolve_conj().numpy()
    return function(values)


def on_host(state: Tensor) -> Array | None:
    """The state's own memory, unless it lies on a device or torch has to follow what is done."""
    jit: Any = torch.jit
    if jit.is_tracing() or torch.autograd.forward_ad.unpack_dual(state).tangent is not None:
        return None
    try:
        return None if state.requires_grad or not state.is_cpu else state.numpy()
    except RuntimeError:  # Inside torch.func, a tensor has no memory of its own.
        return None


def multiply_add(total: Values, first: Values, second: Values) -> Values:
    """`total + first*second`, in one pass where torch can. A `total` of None is zero."""
    if total is None:
        return first * second
    if not (isinstance(total, Tensor) and isinstance(first, Tensor)):
        return total + first * second
    if isinstance(second, Tensor):
        return torch.addcmul(total, first, second)
    return torch.add(total, first, alpha=second)


def power(base: Values, exponent: float) -> Values:
    """A root has no gradient where it is zero, in place of an infinite one."""
    if not (isinstance(base, Tensor) and base.requires_grad) or exponent < 0:
        return base**exponent
    return torch.where(base == 0, 0, torch.where(base == 0, 1, base) ** exponent)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, columns: Tensor, matrix: Any) -> Tensor:
        context.matrix = matrix
        return torch.from_numpy(np.asarray(matrix @ columns.detach().numpy()))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return times(context.matrix.T, gradient), None


def times(matrix: Any, columns: Values) -> Values:
    """The product of an array, a sparse matrix or an operator, with either kind of values."""
    if isinstance(columns, Tensor):
        return _Product.apply(columns, matrix)  # type: ignore[no-untyped-call]
    return matrix @ columns


def picked(values: Values, channels: CachedArray) -> Values:
    if type(values) is np.ndarray:
        return values.take(channels.array, 1)
    return values.index_select(1, channels.like(values))


def stacked(values: Sequence[Values], like: Values, shape: Sequence[int]) -> Values:
    """As channels, each broadcast to `shape`, which is `(batch, *space)`."""
    if type(like) is not np.ndarray:
        whole = [value.expand(shape) for value in values]
        return torch.stack(whole, 1) if len(whole) > 1 else whole[0][:, None]
    result = np.empty((shape[0], len(values), *shape[1:]), like.dtype)
    for place, value in enumerate(values):
        result[:, place] = value
    return result


def summed_into(values: Values, channels: CachedArray, count: int) -> Values:
    """So many channels, each the sum of the values that name it."""
    shape = (len(values), count, *values.shape[2:])
    if type(values) is not np.ndarray:
        return values.new_zeros(shape).index_add_(1, channels.like(values), values)
    result = np.zeros(shape, values.dtype)
    for place, channel in enumerate(channels.array):
        result[:, channel] += values[:, place]
    return result


def by_channel(values: Any, dimension: int) -> CachedArray:
    """One number for each channel, shaped to broadcast against a state."""
    return CachedArray(np.asarray(values, dtype=float).reshape(-1, *[1] * dimension))


def along(matrix: CachedArray, field: Tensor, dim: int) -> Tensor:
    """A matrix applied along one dimension."""
    result: Tensor = field.movedim(dim, -1) @ matrix.like(field).mT
    return result.movedim(-1, dim)
