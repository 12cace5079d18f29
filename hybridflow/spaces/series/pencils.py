"""A series' transforms when ranks share out the grid: one axis at a time, each made whole in turn.

The grid is cut along its first axes, and the modes along the axes after those.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hybridflow.support import blocks, ranks

if TYPE_CHECKING:
    from hybridflow.spaces.series.basis import Basis, Parity


def transformed(transform: Callable[..., Tensor], values: Tensor, size: int, dim: int) -> Tensor:
    """An FFT of length `size` that also takes an empty block, and keeps it in the graph."""
    if values.numel():
        return transform(values, size, dim, "forward")
    like = transform(values.new_zeros(size), size)
    zero = values.sum().real.to(like.dtype)
    return zero.expand(*values.shape[:dim], len(like), *values.shape[dim:][1:])


def _resized(modes: Tensor, dim: int, top: int, size: int) -> Tensor:
    """The modes up to `top`, of both signs, among `size`."""
    zeros = modes.new_zeros((*modes.shape[:dim], size - 2 * top - 1, *modes.shape[dim + 1 :]))
    return torch.cat([modes.narrow(dim, 0, top + 1), zeros, modes.narrow(dim, -top, top)], dim)


def to_modes(field: Tensor, parity: "Parity", grid: "Basis", series: "Basis") -> Tensor:
    shape, cuts, last = list(grid.points), ranks.current().cuts, len(grid.points) - 1
    for axis in range(last, -1, -1):
        old, cuts, dim = cuts, tuple(a + (a == axis) for a in cuts), axis + 2
        field = grid.extend_along(blocks.recut(field, shape, old, cuts), axis, parity)
        size, shape[axis] = grid.extended[axis], series.whole_shape[axis]
        if axis == last:
            field = transformed(torch.fft.rfft, field, size, dim).narrow(dim, 0, shape[axis])
        else:
            field = transformed(torch.fft.fft, field, size, dim)
            if shape[axis] != size:
                field = _resized(field, dim, (shape[axis] - 1) // 2, shape[axis])
    return field


def to_grid(modes: Tensor, series: "Basis", grid: "Basis") -> Tensor:
    shape, cuts, last = list(series.whole_shape), series.cuts, len(grid.points) - 1
    for axis, size in enumerate(grid.extended):
        old, cuts, dim = cuts, tuple(a - (a == axis) for a in cuts), axis + 2
        modes = blocks.recut(modes, shape, old, cuts)
        if series.points != grid.points:
            top = (min(size, series.extended[axis]) - 1) // 2
            modes = (
                modes.narrow(dim, 0, top + 1) if axis == last else _resized(modes, dim, top, size)
            )
        modes = transformed(torch.fft.irfft if axis == last else torch.fft.ifft, modes, size, dim)
        modes, shape[axis] = modes.narrow(dim, 0, grid.points[axis]), grid.points[axis]
    return modes
