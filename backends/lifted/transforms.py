"""The stages of spectral transforms: FFTs, dense matrices, and matrices that depend on a mode.

Each maps a tensor `(batch, channel, *axes)` to another. The axes are the grid's in reverse order,
because the first is transformed last and should lie innermost. A stage leaves its result in the
order in memory that costs it least. The two real parts of a complex amplitude, or the cosine and
the sine of a wavenumber, are neighbouring channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.support.tensors import CachedArray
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
        order = sorted(range(values.ndim), key=lambda dim: -values.stride(dim))
        lines, place = values.permute(order), order.index(self.dim % values.ndim)
        matrix, inner = self.matrix.like(values), lines.shape[place + 1 :]
        if inner.numel() == 1:
            result = lines.flatten(place) @ matrix.mT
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


@dataclass(eq=False)
class DenseByMode:
    """A product along `dim`, with a matrix that depends on the channel and the index along `modes`.

    It transforms a colatitude or a radius, whose functions depend on the order or the degree, and
    on a component's spin. The lines have `size` values afterwards.

    Attributes:
        counts: How many consecutive channels share each set of matrices.
        strips: Those sets.
    """

    dim: int
    modes: int
    size: int
    counts: Sequence[int]
    strips: Sequence[Sequence[Strip]]

    def __call__(self, values: Tensor) -> Tensor:
        order = leading(values.ndim, [self.modes, CHANNELS], [self.dim])
        lines = values.permute(order).contiguous()
        result, start = lines.new_zeros(*lines.shape[:-1], self.size), 0
        for count, strips in zip(self.counts, self.strips):
            channels = slice(start, start := start + count)
            for strip in strips:
                matrices = strip.matrices.like(values)
                (count, old, new), first = matrices.shape, strip.first
                some = lines[first : first + count, channels, ..., -old:]
                products = torch.bmm(some.flatten(1, -2), matrices)
                result[first : first + count, channels, ..., -new:] = products.view(*some.shape[:-1], new)
        return restored(result, order)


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
        pairs, count = _paired(modes), self.highest + 1
        size = self.points // 2 + 1 if self.is_real else self.points
        padded = pairs.new_zeros(*pairs.shape[:-2], size, 2)
        for part in range(2):
            first = part * self.is_real  # The sine of wavenumber 0 is no function.
            padded[..., first:count, part] = pairs[..., first:count, part]
            if not self.is_real:
                padded[..., size - self.highest :, part] = pairs[..., count:, part]
        if not padded.numel():  # An FFT refuses an empty batch.
            return modes.new_zeros(len(modes), modes.shape[1] >> self.is_real, *modes.shape[2:-1], self.points)
        if self.is_real:
            return torch.fft.irfft(torch.view_as_complex(padded), self.points, norm="forward")
        return as_real(torch.fft.ifft(torch.view_as_complex(padded), norm="forward"))

    def _analysis(self, grid: Tensor) -> Tensor:
        count = self.highest + 1
        if not grid.numel():
            size = count if self.is_real else count + self.highest
            return grid.new_zeros(len(grid), grid.shape[1] << self.is_real, *grid.shape[2:-1], size)
        # The sums are not divided by the number of points here. `spectra.packing` does that.
        if self.is_real:
            return as_real(torch.fft.rfft(grid)[..., :count])
        modes = torch.fft.fft(as_complex(grid))
        return as_real(torch.cat([modes[..., :count], modes[..., self.points - self.highest :]], -1))


def _paired(values: Tensor) -> Tensor:
    """View `(batch, 2*channel, ...)` as `(batch, channel, ..., 2)`."""
    return values.unflatten(CHANNELS, (-1, 2)).movedim(CHANNELS + 1, -1)


def as_complex(values: Tensor) -> Tensor:
    """Join each pair of real channels into one complex channel."""
    return torch.complex(values[:, 0::2], values[:, 1::2])


def as_real(values: Tensor) -> Tensor:
    """Split each complex channel into a pair of real ones."""
    return torch.stack([values.real, values.imag], CHANNELS + 1).flatten(CHANNELS, CHANNELS + 1)
