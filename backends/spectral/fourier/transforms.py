"""Between the modes of one grid and the values on the same or another one."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.modes import MirrorModes, Parity
from hybridflow.parallel import blocks
from hybridflow.parallel.padding import crop
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import Array

# Multiplications in one product. Past that the FFT wins, and the BLAS would start threads.
_MOST_WORK = 2**18


def _unexpanded(values: Tensor) -> Tensor:
    """The FFT of torch 2.6 refuses a stride of zero."""
    return values.contiguous() if 0 in values.stride() else values


def transformed(
    transform: Callable[..., Tensor], values: Tensor, size: int, dim: int = -1
) -> Tensor:
    """An FFT of length `size`. An empty block stays in the graph."""
    if values.numel():
        return transform(_unexpanded(values), size, dim, "forward")
    like, shape = transform(values.new_zeros(size), size), list(values.shape)
    shape[dim] = len(like)
    return values.sum().real.to(like.dtype).expand(shape)


def _resized(modes: Tensor, top: int, size: int, dim: int) -> Tensor:
    """The modes up to `top`, of both signs, among `size`."""
    zeros = modes.new_zeros((*modes.shape[:dim], size - 2 * top - 1, *modes.shape[dim + 1 :]))
    return torch.cat([modes.narrow(dim, 0, top + 1), zeros, modes.narrow(dim, -top, top)], dim)


class Transform:
    """By FFTs, one axis at a time, which the ranks make whole in turn.

    Between two grids only the modes below both Nyquist limits pass, so lines that are all zeros are
    never transformed. `parity` is that of the values that are taken to modes.
    """

    def __init__(self, series: MirrorModes, grid: MirrorModes, parity: Parity) -> None:
        self._series, self._grid, self._parity = series, grid, parity
        self._same, self._last = series.points == grid.points, len(grid.points) - 1
        self._tops = [(min(pair) - 1) // 2 for pair in zip(series.extended, grid.extended)]
        work = math.prod(grid.points) * max(*series.extended, *grid.points)
        self.is_small = not series.cuts and work <= _MOST_WORK
        self._kept_rows = [
            (axis + 2, CachedArray(np.fft.fftfreq(n, 1 / n).round().astype(int) % m))
            for axis, (n, m) in enumerate(zip(series.extended[:-1], grid.extended))
            if n != m
        ]
        # Shifts that refer cell-centred samples to the wall, and back.
        walled = zip(series.wavenumbers, grid.spacing, grid.axes)
        angles = [k * h / 2 for k, h, axis in walled if not axis.periodic]
        self._phases = [CachedArray(np.exp(s * sum(angles))) for s in (-1j, 1j) if angles]

    @functools.cached_property
    def _matrices(self) -> "_ByMatrices":
        return _ByMatrices(self._series, self._grid, self._parity)

    def values(self, modes: Values) -> Values:
        if type(modes) is np.ndarray:
            return self._matrices.values(modes) if self.is_small else in_torch(self.values, modes)
        series, grid = self._series, self._grid
        if self._phases:
            modes = modes * self._phases[1].like(modes)
        if self._same and not series.cuts:
            return crop(torch.fft.irfftn(modes, grid.extended, grid.dims, "forward"), grid.points)
        shape, cuts = list(series.whole_shape), series.cuts
        for axis, (size, top) in enumerate(zip(grid.extended, self._tops)):
            if cuts:
                old, cuts = cuts, tuple(a - (a == axis) for a in cuts)
                modes = blocks.recut(grid.decomp, modes, shape, old, cuts)
            dim, shape[axis] = axis + 2, grid.points[axis]
            if axis == self._last:
                modes = modes if self._same else modes[..., : top + 1]
                modes = transformed(torch.fft.irfft, modes, size)
            else:
                modes = modes if self._same else _resized(modes, top, size, dim)
                modes = transformed(torch.fft.ifft, modes, size, dim)
            modes = modes if size == shape[axis] else modes.narrow(dim, 0, shape[axis])
        return modes

    def modes(self, field: Values) -> Values:
        """From a grid that is no coarser. The caller must zero any Nyquist modes of another one."""
        if type(field) is np.ndarray:
            return self._matrices.modes(field) if self.is_small else in_torch(self.modes, field)
        series, grid = self._series, self._grid
        if not series.cuts:
            for axis in range(len(grid.points)):
                field = grid.extend_along(field, axis, self._parity)
            field = torch.fft.rfftn(_unexpanded(field), dim=grid.dims, norm="forward")
            for dim, rows in self._kept_rows:
                field = field.index_select(dim, rows.like(field))
            field = field if self._same else field[..., : series.shape[-1]]
        else:
            shape, cuts = list(grid.points), grid.decomp.cuts
            for axis in range(self._last, -1, -1):
                old, cuts = cuts, tuple(a + (a == axis) for a in cuts)
                field = blocks.recut(grid.decomp, field, shape, old, cuts)
                field, dim = grid.extend_along(field, axis, self._parity), axis + 2
                size, shape[axis] = grid.extended[axis], series.whole_shape[axis]
                if axis == self._last:
                    field = transformed(torch.fft.rfft, field, size).narrow(dim, 0, shape[axis])
                else:
                    field = transformed(torch.fft.fft, field, size, dim)
                    if size != shape[axis]:
                        field = _resized(field, self._tops[axis], shape[axis], dim)
            field = field.contiguous()
        return field * self._phases[0].like(field) if self._phases else field


def _side_by_side(matrix: Array) -> Array:
    """Real and imaginary parts in turn along the last axis, as in a complex array's memory."""
    return np.ascontiguousarray(matrix).view(float)


class _ByMatrices:
    """For arrays on a small grid: one product for each axis, which pads and mirrors too."""

    def __init__(self, series: MirrorModes, grid: MirrorModes, parity: Parity) -> None:
        self._shape, self._points = series.shape, grid.points
        synthesis, analysis = [], []
        for index, (axis, x) in enumerate(zip(grid.axes, grid.coordinates())):
            k, copies = series.wavenumbers[index].ravel(), grid.copies[index]
            waves = np.exp(1j * np.outer(x - axis.bounds[0], k))
            low, high = np.array([own[index] for own in parity.signs]).T[..., None, None]
            beyond = np.exp(-2j * axis.length * k)  # the phase at two boxes from the first wall
            images = waves.conj()[None]
            if copies > 1:
                images = images + high * beyond * waves
            if copies > 2:
                images = images * (1 + low * high * beyond)
            synthesis.append(waves)
            analysis.append(images / grid.extended[index])
        # Along the last axis a mode also stands for its conjugate, unless it is its own.
        twice = np.where(2 * np.arange(len(k)) % series.extended[-1], 2, 1)
        self._to_values = CachedArray(_side_by_side(twice * synthesis.pop().conj()).T)
        self._to_modes = CachedArray(_side_by_side(analysis.pop())[:, None])
        self._synthesis = [CachedArray(waves) for waves in synthesis]
        self._analysis = [CachedArray(images.swapaxes(1, 2)[:, None]) for images in analysis]

    def values(self, modes: Array) -> Values:
        lead = modes.shape[:2]
        for index, matrix in enumerate(self._synthesis):
            rest = math.prod(self._shape[index + 1 :])
            modes = matrix.like(modes) @ modes.reshape(*lead, -1, self._shape[index], rest)
        rows = np.ascontiguousarray(modes).reshape(*lead, -1, self._shape[-1])
        pairs = rows.view(np.float32 if rows.itemsize == 8 else np.float64)
        return (pairs @ self._to_values.like(pairs)).reshape(lead + self._points)

    def modes(self, values: Array) -> Values:
        lead = values.shape[:2]
        pairs = values.reshape(*lead, 1, -1, self._points[-1]) @ self._to_modes.like(values)
        modes = pairs.view(np.complex64 if pairs.itemsize == 4 else np.complex128)
        for index in reversed(range(len(self._analysis))):
            lines = modes.reshape(
                *lead, -1, self._points[index], math.prod(self._shape[index + 1 :])
            )
            modes = self._analysis[index].like(modes) @ lines
        return modes.reshape(lead + self._shape)
