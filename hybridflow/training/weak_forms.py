"""Explicit space-time test functions for Eq. 16, as in the paper.

Each maps residuals `(batch, time, channel, *space)` to `sqrt(w_m) r_m`, as `(batch, channel, m)`.
In time, all test against the polynomials up to degree 2.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points


@functools.cache
def _legendre(cells: int, degree: int) -> CachedArray:
    """Return the matrix `(polynomial, cell)` that takes means against orthonormal polynomials.

    They are Legendre's up to `degree`, made orthonormal on the centres of so many equal `cells`.
    """
    centres = (2 * np.arange(cells) + 1) / cells - 1
    values = np.polynomial.legendre.legvander(centres, min(degree, cells - 1))
    return CachedArray(np.linalg.qr(values)[0].T / cells**0.5)


def _in_time(residual: Tensor) -> Tensor:
    """Project residuals `(batch, time, channel, *space)` on polynomials in time up to degree 2.

    Returns `(batch, channel, polynomial, *space)`.
    """
    rows = _legendre(residual.shape[1], 2).like(residual)
    return torch.einsum("pt,btc...->bcp...", rows, residual)


class FourierModes:
    """Test functions that are the Fourier modes of a grid of `points`, weighted as in H^-1.

    The weight of mode `k` is `1/(1 + sum((4 k/n)^2))`, summed over the axes, of `n` points each.
    """

    def __init__(self, points: Points) -> None:
        self.points = points

    def __call__(self, residual: Tensor, /) -> Tensor:
        tested = _in_time(residual)
        tested = torch.fft.fftn(tested, dim=tuple(range(3, tested.ndim)), norm="forward")
        height = residual.new_ones(())
        for dim, n in enumerate(self.points, 3):
            modes = torch.arange(-((n - 1) // 2), (n + 1) // 2, device=residual.device)
            tested = tested.index_select(dim, modes % tested.shape[dim])
            height = height[..., None] + (4 * modes / n) ** 2
        return torch.view_as_real(tested / height.sqrt()).flatten(2)


class LocalLegendre:
    """Test functions that are orthonormal polynomials on the square elements that tile a grid.

    An element has `cells` a side, and the first starts at the cell `offset`. The polynomials go up
    to `degree` along each axis.
    """

    def __init__(self, cells: int, degree: int, offset: int = 0) -> None:
        self.cells, self.degree, self.offset = cells, degree, offset

    def __call__(self, residual: Tensor, /) -> Tensor:
        tested = _in_time(residual)
        for dim in range(3, tested.ndim):
            cells = min(self.cells, tested.shape[dim])
            elements = tested.roll(-self.offset, dim).unfold(dim, cells, cells)
            rows = _legendre(cells, self.degree).like(tested) / elements.shape[dim] ** 0.5
            tested = (elements @ rows.T).movedim(-1, dim + 1).flatten(dim, dim + 1)
        return tested.flatten(2)
