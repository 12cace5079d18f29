"""Fourier, sine and cosine series in one mechanism: the FFT of a field and its mirror images."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.pde import Signs
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import (
    CachedArray,
    Values,
    as_pairs,
    by_channel,
    from_pairs,
    in_torch,
    library,
    padded,
    zeros,
)
from hybridflow.support.types import Array, Points

_MOST_WORK = 2**17  # multiplications in a transform by matrices, past which the FFT wins
_ALL = slice(None)


class MirrorModes:
    """The Fourier modes of a uniform grid that is continued by mirror images until it is periodic.

    `signs` has each scalar field's parity about each wall. Coefficients are normalised so that they
    do not depend on the number of points. Under MPI the grid is distributed along its first axes,
    and the modes along the next ones.

    Attributes:
        copies: For each axis, the copies of the domain in one period: 1 if it is periodic, 2 if
            each field has the same parity about both walls, and else 4.
        extended: For each axis, the number of points in one period.
        whole_shape: The numbers of modes. The last axis has only wavenumbers that are not negative.
        shape: This rank's share of `whole_shape`.
        block: This rank's share of the points.
        wavenumbers: For each axis, this rank's wavenumbers, shaped to broadcast against `shape`.
        lines: For each axis, the coordinates of this rank's points.
    """

    def __init__(
        self, decomp: Decomposition, axes: Sequence[Axis], points: Points, signs: Sequence[Signs]
    ) -> None:
        self.decomp, self.axes, self.points = decomp, tuple(axes), points
        self.copies = tuple(
            1 if axis.periodic else 2 if all(s[i][0] == s[i][1] for s in signs) else 4
            for i, axis in enumerate(axes)
        )
        self.extended = tuple(n * copies for n, copies in zip(points, self.copies))
        self.spacing = tuple(axis.length / n for axis, n in zip(axes, points))
        self.whole_shape = (*self.extended[:-1], self.extended[-1] // 2 + 1)
        self.cuts = tuple(axis + 1 for axis in decomp.cuts)
        self.shape, self.block = decomp.shape(self.whole_shape, self.cuts), decomp.shape(points)
        self.dims = tuple(range(2, 2 + len(points)))
        frequencies = [np.fft.fftfreq(n, h) for n, h in zip(self.extended, self.spacing)]
        frequencies[-1] = np.fft.rfftfreq(self.extended[-1], self.spacing[-1])
        mesh = np.meshgrid(*decomp.local_lines(frequencies, self.cuts), indexing="ij", sparse=True)
        self.wavenumbers = [2 * np.pi * frequency for frequency in mesh]
        self.lines = decomp.local_lines([axis.coordinates(n) for axis, n in zip(axes, points)])

    def highest_shared(self, other: "MirrorModes") -> list[int]:
        """For each axis, the highest mode number below the Nyquist limits of both grids."""
        return [(min(pair) - 1) // 2 for pair in zip(self.extended, other.extended)]


def _unexpanded(values: Tensor) -> Tensor:
    """A contiguous copy of a broadcast tensor, since torch 2.6's FFT refuses a stride of zero.

    Any other tensor is returned as it is.
    """
    return values.contiguous() if 0 in values.stride() else values


def transformed(fft: Callable[..., Tensor], values: Values, size: int, dim: int = -1) -> Values:
    """Apply one of torch's one-dimensional FFTs, of length `size`, to an array or a tensor.

    It runs along `dim`, and the forward transform divides by `size`. An empty tensor, which an MPI
    rank may hold, gives an empty result that stays in the autograd graph.
    """
    if type(values) is np.ndarray:
        return fft(torch.from_numpy(values), size, dim, "forward").numpy()
    if values.numel():
        return fft(_unexpanded(values), size, dim, "forward")
    like, shape = fft(values.new_zeros(size), size), list(values.shape)
    shape[dim] = len(like)
    return values.sum().real.to(like.dtype).expand(shape)


def _resized(modes: Values, top: int, size: int, dim: int, inner: int) -> Values:
    """Truncate FFT coefficients along `dim` to the modes `-top..top`, and zero-pad to `size`.

    The dimension `inner` becomes the innermost in memory, so that an FFT along it needs no copy.
    """
    shape, before = list(modes.shape), (_ALL,) * dim
    old, shape[dim] = shape[dim], size
    shape[inner], shape[-1] = shape[-1], shape[inner]
    result = zeros(modes, shape).swapaxes(inner, -1)
    result[*before, : top + 1] = modes[*before, : top + 1]
    result[*before, size - top :] = modes[*before, old - top :]
    return result


class Transform:
    """The FFTs between the coefficients of a Fourier `series` and the values on a `grid`.

    `signs` has the parity about the walls of each field that is transformed to coefficients. If the
    two resolutions differ, only the modes below both Nyquist limits pass. Under MPI each axis is
    transformed in turn, after a transpose that makes it local. NumPy arrays on a small
    grid are transformed by matrix products.
    """

    def __init__(self, series: MirrorModes, grid: MirrorModes, signs: Sequence[Signs]) -> None:
        self._series, self._grid, self._signs = series, grid, signs
        self._same, self._last = series.points == grid.points, len(grid.points) - 1
        self._tops = series.highest_shared(grid)
        work = math.prod(grid.points) * max(*series.extended, *grid.points)
        self._is_small = not series.cuts and work <= _MOST_WORK
        # For each axis, the signs of the image in the far wall, and of a shift by two boxes.
        self._image_signs = [
            [by_channel(x, len(grid.points)) for x in (high, low * high)]
            for low, high in np.transpose(signs, (1, 2, 0))
        ]
        # Shifts that refer cell-centred samples to the wall, and back.
        walled = zip(series.wavenumbers, grid.spacing, grid.axes)
        self._angles = [k * h / 2 for k, h, axis in walled if not axis.periodic]

    @functools.cached_property
    def _phases(self) -> list[CachedArray]:
        return [CachedArray(np.exp(s * sum(self._angles))) for s in (-1j, 1j) if self._angles]

    @functools.cached_property
    def _matrices(self) -> "_ByMatrices":
        return _ByMatrices(self._series, self._grid, self._signs)

    def with_images(self, field: Values, axis: int, part: slice = _ALL) -> Values:
        """A field followed by its even or odd reflections along `axis`, to fill one period.

        It has a `part` of the channels. Under MPI this rank must hold the whole axis.
        """
        (mirrored, shifted), dim = self._image_signs[axis], axis + 2
        arrays = library(field)
        if self._grid.copies[axis] > 1:
            image = arrays.flip(field, [dim]) * mirrored.like(field)[part]
            field = arrays.concatenate([field, image], dim)
        if self._grid.copies[axis] > 2:
            field = arrays.concatenate([field, field * shifted.like(field)[part]], dim)
        return field

    def values(self, modes: Values) -> Values:
        """Sum a Fourier series `(batch, channel, *modes)` on the grid: the inverse transform."""
        if self._is_small and type(modes) is np.ndarray:
            return self._matrices.values(modes)
        series, grid = self._series, self._grid
        if self._phases:
            modes = modes * self._phases[1].like(modes)
        if self._same and not series.cuts:
            values = in_torch(
                lambda x: torch.fft.irfftn(x, grid.extended, grid.dims, "forward"), modes
            )
            return values[..., *map(slice, grid.points)]
        # Each axis is padded only in its turn, so lines that are all zeros are never transformed.
        shape, cuts = list(series.whole_shape), series.cuts
        for axis, (size, top) in enumerate(zip(grid.extended, self._tops)):
            if cuts:
                old, cuts = cuts, tuple(a - (a == axis) for a in cuts)
                modes = blocks.recut(grid.decomp, modes, shape, old, cuts)
            dim, shape[axis] = axis + 2, grid.points[axis]
            is_real = axis == self._last
            if not self._same:
                modes = (
                    padded(modes[..., : top + 1], size // 2 + 1)
                    if is_real
                    else _resized(modes, top, size, dim, dim)
                )
            modes = transformed(torch.fft.irfft if is_real else torch.fft.ifft, modes, size, dim)
            modes = modes if size == shape[axis] else modes[*(_ALL,) * dim, : shape[axis]]
        return modes

    def modes(self, field: Values, part: slice = _ALL) -> Values:
        """The Fourier coefficients `(batch, channel, *modes)` of a field on the grid.

        It has a `part` of the channels. The grid must be at least as fine as the series. If it is
        finer, the caller must zero the Nyquist modes.
        """
        if self._is_small and type(field) is np.ndarray:
            return self._matrices.modes(field, part)
        series, grid = self._series, self._grid
        if self._same and not series.cuts:
            for axis in range(len(grid.points)):
                field = self.with_images(field, axis, part)
            field = in_torch(
                lambda x: torch.fft.rfftn(_unexpanded(x), None, grid.dims, "forward"), field
            )
        else:  # Each axis is truncated in its turn, so lines that are dropped are not transformed.
            shape, cuts = list(grid.points), grid.decomp.cuts
            for axis in range(self._last, -1, -1):
                old, cuts = cuts, tuple(a + (a == axis) for a in cuts)
                field = blocks.recut(grid.decomp, field, shape, old, cuts)
                field, dim = self.with_images(field, axis, part), axis + 2
                size, shape[axis] = grid.extended[axis], series.whole_shape[axis]
                if axis == self._last:
                    field = transformed(torch.fft.rfft, field, size)[..., : shape[axis]]
                else:
                    field = transformed(torch.fft.fft, field, size, dim)
                    if size != shape[axis]:
                        following = dim - 1 if axis else self._last + 2
                        field = _resized(field, self._tops[axis], shape[axis], dim, following)
        return field * self._phases[0].like(field) if self._phases else field


class _ByMatrices:
    """Discrete Fourier transforms of NumPy arrays as one dense matrix product for each axis.

    The matrices include the zero-padding and the reflections at walls. On small grids they are
    quicker than the FFT.
    """

    def __init__(self, series: MirrorModes, grid: MirrorModes, signs: Sequence[Signs]) -> None:
        self._shape, self._points = series.shape, grid.points
        self._strides = [math.prod(series.shape[i + 1 :]) for i in range(len(grid.points))]
        synthesis, analysis = [], []
        for index, (axis, x) in enumerate(zip(grid.axes, grid.lines)):
            k, copies = series.wavenumbers[index].ravel(), grid.copies[index]
            waves = np.exp(1j * np.outer(x - axis.bounds[0], k))
            low, high = np.array(signs)[:, index].T[..., None, None]
            beyond = np.exp(-2j * axis.length * k)  # the phase at two boxes from the first wall
            images = np.broadcast_to(waves.conj(), (len(signs), *waves.shape))
            if copies > 1:
                images = images + high * beyond * waves
            if copies > 2:
                images = images * (1 + low * high * beyond)
            synthesis.append(waves)
            analysis.append(images / grid.extended[index])
        # Along the last axis a mode also stands for its conjugate, unless the two are the same.
        twice = np.where(2 * np.arange(len(k)) % series.extended[-1], 2, 1)
        self._to_values = CachedArray(as_pairs(twice * synthesis.pop().conj()).T)
        self._to_modes = CachedArray(as_pairs(analysis.pop()))
        self._synthesis = [CachedArray(waves) for waves in synthesis]
        self._analysis = [CachedArray(images.swapaxes(1, 2)[:, None]) for images in analysis]

    def values(self, modes: Array) -> Values:
        """Sum a Fourier series `(batch, channel, *modes)` on the grid, by matrix products."""
        if not self._synthesis:
            pairs = as_pairs(modes)
            return pairs @ self._to_values.like(pairs)
        lead = modes.shape[:2]
        for matrix, size, stride in zip(self._synthesis, self._shape, self._strides):
            modes = matrix.like(modes) @ modes.reshape(*lead, -1, size, stride)
        pairs = as_pairs(modes).reshape(*lead, -1, 2 * self._shape[-1])
        return (pairs @ self._to_values.like(pairs)).reshape(lead + self._points)

    def modes(self, values: Array, part: slice) -> Values:
        """The Fourier coefficients `(batch, channel, *modes)` of a field, by matrix products."""
        lead, last = values.shape[:2], self._to_modes.like(values)[part]
        if not self._analysis:
            return from_pairs(values[:, :, None] @ last)[:, :, 0]
        modes = from_pairs(values.reshape(*lead, -1, self._points[-1]) @ last)
        for matrix, size, stride in list(zip(self._analysis, self._points, self._strides))[::-1]:
            modes = matrix.like(modes)[part] @ modes.reshape(*lead, -1, size, stride)
        return modes.reshape(lead + self._shape)
