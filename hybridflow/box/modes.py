"""Linear operators with one small matrix for each mode, and their phi functions.

Arrays have the shape `(*modes, blocks, n, n)`: one full block, or `n = 1` for a diagonal.
"""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.constants import Constant
from hybridflow.protocols import Array


def compact(matrices: Array) -> Array:
    """Matrices `(*modes, n, n)` in block form."""
    diagonal = np.einsum("...ii->...i", matrices)
    if np.count_nonzero(diagonal) == np.count_nonzero(matrices):
        return np.array(diagonal[..., None, None])
    return matrices[..., None, :, :]


def product(left: Array, right: Array) -> Array:
    result: Array = left * right if left.shape[-1] == 1 else left @ right
    return result


def phi_functions(z: Array, highest: int) -> list[Array]:
    """`exp(z) - 1` and `phi_k(z) = sum_j z^j/(j + k)!` for k = 1 to `highest`.

    Scaling and doubling needs no eigenvectors, so it also serves defective matrices.
    """
    identity = np.eye(z.shape[-1])
    doublings = max(0, math.ceil(math.log2(max(16 * abs(z).sum(-1).max(), 1))))
    z = z / 2**doublings
    series = np.broadcast_to(identity / math.factorial(highest + 9), z.shape)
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


def apply_columns(columns: Tensor, modes: Tensor) -> Tensor:
    """Matrices stored as `(column, row, *modes)` times coefficients `(batch, column, *modes)`."""
    result = columns[0] * modes[:, :1]
    for index in range(1, len(columns)):
        result = torch.addcmul(result, columns[index], modes[:, index : index + 1])
    return result


class ModeMatrix:
    """A block-form array, as a function of coefficients `(batch, channel, *modes)`."""

    def __init__(self, blocks: Array) -> None:
        self._diagonal = blocks.shape[-1] == 1
        if self._diagonal:
            self._entries = Constant(np.moveaxis(blocks[..., 0, 0], -1, 0))
        else:
            self._entries = Constant(np.moveaxis(blocks[..., 0, :, :], (-1, -2), (0, 1)))

    def __call__(self, modes: Tensor) -> Tensor:
        entries = self._entries.like(modes)
        return entries * modes if self._diagonal else apply_columns(entries, modes)
