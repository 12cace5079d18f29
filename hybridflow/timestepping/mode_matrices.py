"""Linear operators with one small matrix for each mode, and their phi functions.

An array in *block form* is `(*modes, blocks, n, n)`: one full block, or `n = 1` for a diagonal.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import CachedArray, Values, in_torch, library, multiply_add
from hybridflow.support.types import TINY, Array

SMALL_BLOCK = 8  # Up to this size, a loop over columns beats a matrix product.
_MOST_FOR_NUMPY = 2**12  # entries, past which NumPy's BLAS would start threads for a product
_ZERO_SYMBOL = 1e-24  # of its largest value: a stencil's symbol at a Nyquist mode is round-off


def compact(matrices: Array) -> Array:
    """Store matrices `(*modes, n, n)` as diagonal blocks, so that diagonal ones are cheap to apply.

    The result is `(*modes, n, 1, 1)` if all are diagonal, and else `(*modes, 1, n, n)`.
    """
    diagonal = np.einsum("...ii->...i", matrices)
    if np.count_nonzero(diagonal) == np.count_nonzero(matrices):
        return np.array(diagonal[..., None, None])
    return matrices[..., None, :, :]


def largest(decomp: Decomposition, matrices: Array) -> Array:
    """The entrywise largest modulus `(m, n)` of matrices `(*modes, m, n)`, over modes and ranks."""
    return np.asarray(decomp.largest(abs(matrices), tuple(range(matrices.ndim - 2))))


def pseudo_inverse(decomp: Decomposition, matrices: Array) -> Array:
    """The pseudo-inverse of each mode's matrix in `(*modes, n, n)`, after row and column scaling.

    It is zero on what is singular, such as the mean mode of a Laplacian.
    """
    matrices = np.where(abs(matrices) < _ZERO_SYMBOL * largest(decomp, matrices), 0, matrices)
    if matrices.shape[-1] == 1:
        return np.asarray(np.divide(1, matrices, out=np.zeros_like(matrices), where=matrices != 0))
    rows = largest(decomp, matrices).max(axis=1, keepdims=True).clip(min=TINY)
    columns = largest(decomp, matrices / rows).max(axis=0).clip(min=TINY)
    return np.asarray(np.linalg.pinv(matrices / rows / columns) / columns[:, None] / rows.T)


def chained(*matrices: Array) -> Array:
    """The matrix product of several stacks of large NumPy matrices.

    It uses torch, since the threads of NumPy's BLAS are very slow on a busy core.
    """
    dtype = np.result_type(*matrices)
    tensors = (torch.from_numpy(np.ascontiguousarray(matrix, dtype)) for matrix in matrices)
    return functools.reduce(torch.matmul, tensors).numpy()


def _product(left: Values, right: Values) -> Values:
    """`left @ right` for stacks of square matrices, in the quickest way for their size."""
    if left.shape[-1] > SMALL_BLOCK:
        return left @ right if isinstance(left, torch.Tensor) else chained(left, right)
    result = left[..., :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        result += left[..., k, None] * right[..., None, k, :]
    return result


def phi_functions(z: Values, highest: int) -> list[Values]:
    """The phi functions of exponential integrators, for a stack of matrices z, `(..., n, n)`.

    Returns `exp(z) - 1`, and then `phi_k(z) = sum_j z^j/(j + k)!` for k = 1 to `highest`.

    The series is summed for `z/2^s`, whose norm is at most 1/16, and then doubled `s` times by
    `2^k phi_k(2z) = exp(z) phi_k(z) + sum_{j=1..k} phi_j(z)/(k - j)!`. That needs no eigenvectors,
    so it also serves defective matrices.
    """
    arrays, values = library(z), z.detach().numpy() if isinstance(z, torch.Tensor) else z
    identity = arrays.asarray(np.eye(z.shape[-1]))
    doublings = math.ceil(math.log2(max(16 * abs(values).sum(-1).max(initial=0), 1)))
    if arrays is np:  # With the modes innermost in memory, the products run along long rows.
        laid_out = np.asfortranarray if z.shape[-1] <= SMALL_BLOCK else np.ascontiguousarray
        z = laid_out(z if z.imag.any() else z.real)
    z = z / 2.0**doublings
    series = arrays.zeros_like(z) + identity / math.factorial(highest + 9)
    phis = {}
    for k in range(highest + 8, 0, -1):
        series = phis[k] = identity / math.factorial(k) + _product(z, series)
    growth = _product(z, phis[1])
    for _ in range(doublings):
        for k in range(highest, 0, -1):  # Each needs the lower ones before they are doubled.
            lower = sum(phis[j] / math.factorial(k - j) for j in range(1, k + 1))
            phis[k] = (phis[k] + _product(growth, phis[k]) + lower) / 2**k
        growth = 2 * growth + _product(growth, growth)
    return [growth, *(phis[k] for k in range(1, highest + 1))]


def apply_columns(columns: Sequence[Values], modes: Values, plus: Values = None) -> Values:
    """Multiply each mode of `modes`, `(batch, channel, *modes)`, by its own matrix, and add `plus`.

    The matrices are given by their `columns`, each `(batch or 1, row, *modes)`. A single column
    stands for a diagonal matrix. A `plus` of None is zero.
    """
    if len(columns) == 1:
        return multiply_add(plus, columns[0], modes)
    for place, column in enumerate(columns):
        plus = multiply_add(plus, column, modes[:, place : place + 1])
    return plus


class _CachedTensor:
    """Caches differentiable copies of a tensor: `like(state)` has the state's type and device."""

    def __init__(self, tensor: torch.Tensor) -> None:
        @functools.cache
        def copy(device: torch.device, dtype: torch.dtype) -> torch.Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                return tensor.to(device, dtype).contiguous()

        self.like = lambda state: copy(state.device, state.dtype)


class ModeMatrix:
    """A linear map on spectral coefficients `(batch, channel, *modes)`, with one matrix per mode.

    `blocks` is an array `(*modes, blocks, n, n)` of diagonal blocks. It may also be a tensor
    `(batch, *modes, blocks, n, n)`, which gives each member of a batch its own matrices and may
    carry a gradient.
    """

    def __init__(self, blocks: Values) -> None:
        rows = blocks.reshape(*blocks.shape[:-3], math.prod(blocks.shape[-3:-1]), blocks.shape[-1])
        self._dense = None
        if isinstance(rows, torch.Tensor):
            self._columns: list[Values] = list(map(_CachedTensor, rows.movedim((-1, -2), (0, 2))))
        elif rows.ndim == 3 and rows.shape[-1] > SMALL_BLOCK:
            self._dense = CachedArray(rows.swapaxes(-1, -2) + 0j)
        else:
            self._columns = [CachedArray(x[None] + 0j) for x in np.moveaxis(rows, (-1, -2), (0, 1))]

    def __call__(self, modes: Values, plus: Values = None) -> Values:
        """Multiply each mode of the coefficients `modes` by its matrix, and add `plus` if given."""
        if self._dense is None:
            if len(self._columns) == 1:
                return multiply_add(plus, self._columns[0].like(modes), modes)
            return apply_columns([column.like(modes) for column in self._columns], modes, plus)
        dense = self._dense
        by_mode = modes.swapaxes(1, 2).swapaxes(0, 1)
        if type(modes) is np.ndarray and dense.array.size <= _MOST_FOR_NUMPY:
            by_mode = by_mode @ dense.like(modes)
        else:
            by_mode = in_torch(lambda x: x.contiguous() @ dense.like(x), by_mode)
        product = by_mode.swapaxes(0, 1).swapaxes(1, 2)
        return product if plus is None else product + plus
