"""Linear operators with one small matrix for each mode, and their phi functions.

Arrays have the shape `(*modes, blocks, n, n)`: one full block, or `n = 1` for a diagonal.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import CachedArray, Values, library, multiply_add
from hybridflow.support.types import Array

SMALL_BLOCK = 8  # Up to this size, a loop over columns beats a matrix product.


def compact(matrices: Array) -> Array:
    """Matrices `(*modes, n, n)` in block form."""
    diagonal = np.einsum("...ii->...i", matrices)
    if np.count_nonzero(diagonal) == np.count_nonzero(matrices):
        return np.array(diagonal[..., None, None])
    return matrices[..., None, :, :]


def largest(decomp: Decomposition, matrices: Array) -> Array:
    """Each entry's largest size over the modes. Entries have their own units, so are not mixed."""
    result: Array = decomp.largest(abs(matrices), tuple(range(matrices.ndim - 2)))
    return result


def pseudo_inverse(decomp: Decomposition, matrices: Array) -> Array:
    """For each mode. What is singular there, as the mean is for a Laplacian, gives zero."""
    # A stencil's symbol vanishes only to round-off at the Nyquist modes.
    matrices = np.where(abs(matrices) < 1e-24 * largest(decomp, matrices), 0, matrices)
    if matrices.shape[-1] == 1:
        return np.asarray(np.divide(1, matrices, out=np.zeros_like(matrices), where=matrices != 0))
    rows = largest(decomp, matrices).max(axis=1, keepdims=True).clip(min=1e-300)
    columns = largest(decomp, matrices / rows).max(axis=0).clip(min=1e-300)
    return np.asarray(np.linalg.pinv(matrices / rows / columns) / columns[:, None] / rows.T)


def chained(*matrices: Array) -> Array:
    """A product of large matrices, in torch. NumPy's own threads crawl beside other work."""
    dtype = np.result_type(*matrices)
    tensors = (torch.from_numpy(np.ascontiguousarray(matrix, dtype)) for matrix in matrices)
    return functools.reduce(torch.matmul, tensors).numpy()


def product(left: Values, right: Values) -> Values:
    if left.shape[-1] > SMALL_BLOCK:
        return left @ right if isinstance(left, torch.Tensor) else chained(left, right)
    result = left[..., :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        result += left[..., k, None] * right[..., None, k, :]
    return result


def phi_functions(z: Values, highest: int) -> list[Values]:
    """`exp(z) - 1` and `phi_k(z) = sum_j z^j/(j + k)!` for k = 1 to `highest`.

    Scaling and doubling needs no eigenvectors, so it also serves defective matrices.
    """
    arrays, values = library(z), z.detach().numpy() if isinstance(z, torch.Tensor) else z
    identity = arrays.asarray(np.eye(z.shape[-1]))
    doublings = max(0, math.ceil(math.log2(max(16 * abs(values).sum(-1).max(initial=0), 1))))
    if arrays is np:  # With the modes innermost in memory, the products run along long rows.
        order: Any = "F" if len(identity) <= SMALL_BLOCK else "C"
        z = np.asarray(z if z.imag.any() else z.real, order=order)
    z = z / 2.0**doublings
    series = arrays.zeros_like(z) + identity / math.factorial(highest + 9)
    phis = {}
    for k in range(highest + 8, 0, -1):
        series = phis[k] = identity / math.factorial(k) + product(z, series)
    growth = product(z, phis[1])
    for _ in range(doublings):
        phis = {
            k: (
                phis[k]
                + product(growth, phis[k])
                + sum(phis[j] / math.factorial(k - j) for j in range(1, k + 1))
            )
            / 2**k
            for k in range(1, highest + 1)
        }
        growth = 2 * growth + product(growth, growth)
    return [growth, *(phis[k] for k in range(1, highest + 1))]


def apply_columns(columns: Sequence[Values], modes: Values, plus: Values = None) -> Values:
    """A matrix of columns `(row, *modes)` times coefficients. A single column is a diagonal."""
    if len(columns) == 1:
        return multiply_add(plus, columns[0], modes)
    for place, column in enumerate(columns):
        plus = multiply_add(plus, column, modes[:, place : place + 1])
    return plus


class ModeMatrix:
    """A block-form array, as a function of coefficients `(batch, channel, *modes)`."""

    def __init__(self, blocks: Array) -> None:
        rows = blocks.reshape(*blocks.shape[:-3], math.prod(blocks.shape[-3:-1]), blocks.shape[-1])
        self._dense = (
            CachedArray(rows.swapaxes(-1, -2) + 0j)
            if rows.ndim == 3 and rows.shape[-1] > SMALL_BLOCK
            else None
        )
        if self._dense is None:
            self._columns = [
                CachedArray(column[None] + 0j) for column in np.moveaxis(rows, (-1, -2), (0, 1))
            ]

    def __call__(self, modes: Values, plus: Values = None) -> Values:
        if self._dense is not None:
            result = torch.bmm(
                modes.permute(2, 0, 1).contiguous(), self._dense.like(modes)
            ).permute(1, 2, 0)
            return result if plus is None else result + plus
        return apply_columns([column.like(modes) for column in self._columns], modes, plus)
