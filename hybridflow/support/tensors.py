"""Helpers for tensors. Most also take NumPy arrays, whose calls cost far less on a small grid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.channels import Operator
from hybridflow.support.types import Array

Block = TypeVar("Block", Tensor, Array)  # A function gives the kind that it is given.
Values = Any  # a tensor or a NumPy array
MOST_FOR_BLAS = 2**18  # multiplications in a matrix product, past which the BLAS starts threads


class CachedArray:
    """A constant array, with a cached copy for each precision and device on which it is used."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, order="C")
        self._copies: dict[Any, Values] = {}

    def like(self, state: Values) -> Values:
        """The array in the library, precision and device of `state`. Integers stay integers."""
        key = state.dtype if type(state) is np.ndarray else (state.dtype, state.device)
        if (copy := self._copies.get(key)) is None:
            copy = self._copies[key] = in_torch(self._copy, state)
        return copy

    def _copy(self, state: Tensor) -> Tensor:
        dtype = state.dtype.to_complex() if self.array.dtype.kind == "c" else state.dtype
        if self.array.dtype.kind == "i":
            dtype = torch.int64
        with torch.inference_mode(False):  # The copy may serve a training later.
            return torch.from_numpy(self.array).to(state.device, dtype)


def library(values: Values) -> Any:
    """The module whose functions suit `values`: NumPy for an array, and torch for a tensor."""
    return np if type(values) is np.ndarray else torch


def in_torch(function: Callable[[Tensor], Tensor], values: Values) -> Values:
    """Applies a function of tensors to a tensor or an array, and returns the same kind."""
    if type(values) is np.ndarray:
        return function(torch.from_numpy(values)).resolve_conj().numpy()
    return function(values)


def on_host(state: Tensor) -> Array | None:
    """A NumPy view of a CPU tensor, or None if it is on a GPU, is differentiated or is traced."""
    jit: Any = torch.jit
    if jit.is_tracing() or torch.autograd.forward_ad.unpack_dual(state).tangent is not None:
        return None
    try:
        return None if state.requires_grad or not state.is_cpu else state.numpy()
    except RuntimeError:  # Inside torch.func, a tensor has no memory of its own.
        return None


def multiply_add(total: Values, first: Values, second: Values) -> Values:
    """Compute `total + first*second`, fused for tensors. A `total` of None counts as zero."""
    if total is None:
        return first * second
    if not (isinstance(total, Tensor) and isinstance(first, Tensor)):
        return total + first * second
    if isinstance(second, Tensor):
        return torch.addcmul(total, first, second)
    return torch.add(total, first, alpha=second)


def matmul(left: Values, right: Values) -> Values:
    """Compute `left @ right`, in torch unless both are small arrays.

    The threads that NumPy's BLAS starts for a larger product are very slow on a busy core.
    """
    if type(left) is np.ndarray and math.prod(left.shape[-2:]) * right.shape[-1] > MOST_FOR_BLAS:
        return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()
    return left @ right


def as_pairs(modes: Values) -> Values:
    """Complex values `(..., n)` as real ones `(..., 2*n)`: real and imaginary parts alternate."""
    if type(modes) is np.ndarray:
        return np.ascontiguousarray(modes).view(np.float32 if modes.itemsize == 8 else np.float64)
    return torch.view_as_real(modes).flatten(-2)


def from_pairs(pairs: Values) -> Values:
    """Real values `(..., 2*n)`, whose real and imaginary parts alternate, as complex `(..., n)`."""
    if type(pairs) is np.ndarray:
        return np.ascontiguousarray(pairs).view(np.complex64 if pairs.itemsize == 4 else complex)
    return torch.view_as_complex(
        pairs.contiguous().view(*pairs.shape[:-1], pairs.shape[-1] // 2, 2)
    )


def power(base: Values, exponent: float) -> Values:
    """Compute `base**exponent`, safely for autograd where `base` is zero.

    A root's derivative is infinite there, so the gradient is set to zero instead.
    """
    if not (isinstance(base, Tensor) and base.requires_grad) or exponent < 0:
        return base**exponent
    return torch.where(base == 0, 0, torch.where(base == 0, 1, base) ** exponent)


class _LinearMap(torch.autograd.Function):
    """The autograd function of a linear map given as two callables: itself and its transpose."""

    @staticmethod
    def forward(context: Any, values: Tensor, apply: Any, transpose: Any) -> Any:
        context.backward_maps = transpose, apply
        return apply(values.detach())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return linear_map(gradient, *context.backward_maps), None, None


def linear_map(values: Tensor, apply: Operator, transpose: Operator) -> Tensor:
    """Apply a linear map computed outside torch, such as a SciPy solve, so that gradients flow.

    Returns `apply(values)`. The backward pass applies `transpose` to the gradient.
    """
    if on_host(values) is not None:  # No gradient is asked for.
        return apply(values)
    return _LinearMap.apply(values, apply, transpose)  # type: ignore[no-untyped-call,no-any-return]


def _product(matrix: Any, columns: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(matrix @ columns.numpy()))


def times(matrix: Any, columns: Values) -> Values:
    """The product `matrix @ columns` of a NumPy or SciPy matrix with an array or a CPU tensor.

    Gradients flow through a tensor `columns`.
    """
    if not isinstance(columns, Tensor):
        return matrix @ columns
    return linear_map(columns, lambda x: _product(matrix, x), lambda x: _product(matrix.T, x))


def picked(values: Values, channels: CachedArray) -> Values:
    """A copy of `values[:, channels]`, for an array or a tensor `(batch, channel, *space)`."""
    if type(values) is np.ndarray:
        return values.take(channels.array, 1)
    return values.index_select(1, channels.like(values))


def stacked(values: Sequence[Values], like: Values, shape: Sequence[int]) -> Values:
    """Stack arrays or tensors, one for each field component, into `(batch, channel, *space)`.

    Each of `values` is broadcast to `shape = (batch, *space)`. The result is a NumPy array if
    `like` is one, and else a tensor.
    """
    if type(like) is not np.ndarray:
        whole = [value.expand(shape) for value in values]
        return torch.stack(whole, 1) if len(whole) > 1 else whole[0][:, None]
    if len(values) == 1 and values[0].shape == shape:
        return values[0][:, None]
    result = np.empty((shape[0], len(values), *shape[1:]), like.dtype)
    for place, value in enumerate(values):
        result[:, place] = value
    return result


def zeros(like: Values, shape: Sequence[int]) -> Values:
    """Zeros of some `shape`, in the library, type and device of `like`."""
    return np.zeros(shape, like.dtype) if type(like) is np.ndarray else like.new_zeros(shape)


def padded(values: Values, size: int) -> Values:
    """An array or a tensor, filled up with zeros to `size` along its last dimension.

    For complex numbers it is quicker than the padding that torch's FFT would do.
    """
    result = zeros(values, (*values.shape[:-1], size))
    result[..., : values.shape[-1]] = values
    return result


def by_channel(values: Any, dimension: int) -> CachedArray:
    """Reshape one number for each field component to the constant array `(channel, 1, ...)`.

    It broadcasts against a state `(batch, channel, *space)` with `dimension` axes in space.
    """
    return CachedArray(np.asarray(values, dtype=float).reshape(-1, *[1] * dimension))


def along(matrix: CachedArray, field: Tensor, dim: int) -> Tensor:
    """The product of a matrix `(new, old)` with every line of `field` along the dimension `dim`."""
    result: Tensor = field.movedim(dim, -1) @ matrix.like(field).mT
    return result.movedim(-1, dim)
