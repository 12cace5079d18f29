"""Explicit space-time test functions for Eq. 16, as in the paper."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points


@functools.cache
def _legendre(cells: int, degree: int) -> CachedArray:
    """Legendre polynomials at the centres of equal cells, as rows that take weighted means."""
    centres = (2 * np.arange(cells) + 1) / cells - 1
    values = np.polynomial.legendre.legvander(centres, min(degree, cells - 1))
    return CachedArray(np.linalg.qr(values)[0].T / cells**0.5)


def _in_time(residual: Tensor) -> Tensor:
    """Tests against polynomials over the steps. Gives `(batch, channel, polynomial, *space)`."""
    rows = _legendre(residual.shape[1], 2).like(residual)
    return torch.einsum("pt,btc...->bcp...", rows, residual)


class FourierModes:
    """The modes of a grid of `points`, with weights that fall off as in the norm of H^-1."""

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
    """Polynomials up to `degree` on elements of `cells` a side, which start at `offset`."""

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
