"""The stages of spectral transforms: FFTs, dense matrices, and matrices that depend on a mode.

Each maps a tensor `(batch, channel, *axes)` to another. The axes are the grid's in reverse order,
because the first is transformed last and should lie innermost. A stage leaves its result in the
order in memory that costs it least. The two real parts of a complex amplitude, or the cosine and
the sine of a wavenumber, are neighbouring channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.tensors import MOST_FOR_BLAS, CachedArray, on_host
from hybridflow.support.types import Array

CHANNELS = 1  # the dimension of the channels
_NEGLIGIBLE = 1e-22  # of a matrix's largest entry. Near a pole, smaller ones would be subnormal.
_STRIP = 16  # consecutive orders or degrees whose matrices are cut to one size


def restored(values: Tensor, order: Sequence[int]) -> Tensor:
    """Undo `permute(order)`."""
    return values.permute(*(list(order).index(dim) for dim in range(len(order))))


def leading(ndim: int, first: Sequence[int], last: Sequence[int] = ()) -> list[int]:
    """Return the dimensions of a tensor in an order that has some `first` and some `last`."""
    first, last = [dim % ndim for dim in first], [dim % ndim for dim in last]
    return [*first, *(dim for dim in range(ndim) if dim not in (*first, *last)), *last]


@dataclass(eq=False)
class Dense:
    """The product of one `matrix`, `(new, old)`, with every line along the dimension `dim`."""

    dim: int
    matrix: CachedArray

    def __call__(self, values: Tensor) -> Tensor:
        order = sorted(range(values.ndim), key=values.stride().__getitem__, reverse=True)
        lines, place = values.permute(order), order.index(self.dim % values.ndim)
        matrix, inner = self.matrix.like(values), lines.shape[place + 1 :]
        if inner.numel() == 1:
            result = lines.reshape(-1, matrix.shape[1]) @ matrix.mT
        else:
            result = matrix @ lines.flatten(place + 1)
        return restored(result.view(*lines.shape[:place], len(matrix), *inner), order)


@dataclass(eq=False)
class MixByMode:
    """Mixes the channels by `matrices`, `(mode, new, old)`: one for each index along `dim`."""

    dim: int
    matrices: CachedArray

    def __call__(self, values: Tensor) -> Tensor:
        order = leading(values.ndim, [self.dim, CHANNELS])
        lines = values.permute(order)
        mixed = self.matrices.like(values) @ lines.flatten(2)
        return restored(mixed.view(lines.shape), order)


@dataclass(eq=False)
class Strip:
    """The matrices `(mode, old, new)` of consecutive modes from `first` on, without common zeros.

    Zeros lie at the start of the degrees, since a function of order m has no degree below m.
    """

    first: int
    matrices: CachedArray

    @classmethod
    def cut(cls, matrices: Array) -> list["Strip"]:
        """Cut matrices `(mode, new, old)` into strips."""
        strips = []
        for first in range(0, len(matrices), _STRIP):
            some = matrices[first : first + _STRIP].swapaxes(1, 2)
            some = np.where(abs(some) > _NEGLIGIBLE * abs(some).max(), some, 0)
            old, new = (some.any(axis=(0, other)).argmax() for other in (2, 1))
            strips.append(cls(first, CachedArray(some[:, old:, new:])))
        return strips


def _multiply(left: Tensor, right: Tensor, out: Tensor) -> None:
    """Write a batched product to `out`. NumPy's BLAS is far quicker than torch's for few rows."""
    if (array := on_host(left)) is not None and left[0].numel() * right.shape[-1] <= MOST_FOR_BLAS:
        np.matmul(array, right.numpy(), out=out.numpy())
    else:
        out[...] = torch.bmm(left, right)


@dataclass(eq=False)
class DenseByMode:
    """A product along `dim`, with a matrix that depends on the channel and the index along `modes`.

    It transforms a colatitude or a radius, whose functions depend on the order or the degree, and
    on a component's spin. The lines have `size` values afterwards.

    Attributes:
        counts: How many consecutive channels share each set of matrices.
        strips: Those sets.
        mirrored: The starts and stops of channels whose functions are the mirror images of those
            in their matrices, times `signs`, `(mode, degree)`. So a spin of -s shares those of s.
    """

    dim: int
    modes: int
    size: int
    to_grid: bool
    counts: Sequence[int]
    strips: Sequence[Sequence[Strip]]
    mirrored: Sequence[Sequence[int]]
    signs: CachedArray

    def _mirror(self, lines: Tensor, on_grid: bool) -> None:
        for start, stop in self.mirrored:
            if on_grid:
                lines[:, start:stop] = lines[:, start:stop].flip(-1)
            else:
                lines[:, start:stop] *= self.signs.like(lines)[:, None, None]

    def __call__(self, values: Tensor) -> Tensor:
        order = leading(values.ndim, [self.modes, CHANNELS], [self.dim])
        ordered = values.permute(order)
        lines = (
            ordered.clone(memory_format=torch.contiguous_format)
            if self.mirrored
            else ordered.contiguous()
        )
        lines = lines.flatten(2, -2)
        self._mirror(lines, not self.to_grid)
        result, start = lines.new_zeros(*lines.shape[:-1], self.size), 0
        given, found = lines.flatten(1, 2), result.flatten(1, 2)
        for count, strips in zip(self.counts, self.strips):
            rows = slice(start, start := start + count * lines.shape[2])
            for strip in strips:
                matrices = strip.matrices.like(values)
                (count, old, new), first = matrices.shape, strip.first
                modes = slice(first, first + count)
                _multiply(given[modes, rows, -old:], matrices, found[modes, rows, -new:])
        self._mirror(result, self.to_grid)
        return restored(result.view(*ordered.shape[:-1], self.size), order)


@dataclass(eq=False)
class Fourier:
    """The FFT along `dim` between the wavenumbers up to `highest` and a grid of `points`.

    A complex series has the wavenumbers 0, 1, ... and then ..., -1. A real one has no negative
    ones, and on its grid each pair of channels is one channel.
    """

    dim: int
    highest: int
    points: int
    is_real: bool
    to_grid: bool

    def __call__(self, values: Tensor) -> Tensor:
        lines = values.movedim(self.dim, -1)
        return (self._synthesis if self.to_grid else self._analysis)(lines).movedim(-1, self.dim)

    def _synthesis(self, modes: Tensor) -> Tensor:
        size = self.points // 2 + 1 if self.is_real else self.points
        shape, count = (len(modes), modes.shape[1] // 2, *modes.shape[2:-1]), self.highest + 1
        padded = modes.new_empty((*shape, size), dtype=modes.dtype.to_complex())
        _join_into(padded[..., :count], modes[..., :count])
        padded[..., count:] = 0
        if self.is_real:
            padded[..., 0].imag.zero_()  # The sine of wavenumber 0 is no function.
        else:
            _join_into(padded[..., size - self.highest :], modes[..., count:])
        if not padded.numel():  # An FFT refuses an empty batch.
            return modes.new_zeros(
                len(modes), modes.shape[1] >> self.is_real, *modes.shape[2:-1], self.points
            )
        if self.is_real:
            return cast(Tensor, torch.fft.irfft(padded, self.points, norm="forward"))
        return as_real(torch.fft.ifft(padded, norm="forward"))

    def _analysis(self, grid: Tensor) -> Tensor:
        count = self.highest + 1
        if not grid.numel():
            size = count if self.is_real else count + self.highest
            return grid.new_zeros(len(grid), grid.shape[1] << self.is_real, *grid.shape[2:-1], size)
        # The sums are not divided by the number of points here. `spectra.packing` does that.
        if self.is_real:
            return as_real(torch.fft.rfft(grid)[..., :count])
        modes = torch.fft.fft(as_complex(grid))
        return as_real(
            torch.cat([modes[..., :count], modes[..., self.points - self.highest :]], -1)
        )


def _join_into(out: Tensor, values: Tensor) -> None:
    """Write `as_complex(values)` to `out`, in one pass unless a gradient is needed."""
    if values.requires_grad:
        out[...] = as_complex(values)
    else:
        torch.complex(values[:, 0::2], values[:, 1::2], out=out)


def as_complex(values: Tensor) -> Tensor:
    """Join each pair of real channels into one complex channel."""
    return torch.complex(values[:, 0::2], values[:, 1::2])


def as_real(values: Tensor) -> Tensor:
    """Split each complex channel into a pair of real ones."""
    return torch.stack([values.real, values.imag], CHANNELS + 1).flatten(CHANNELS, CHANNELS + 1)
