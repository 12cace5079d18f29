"""A series' transforms in NumPy, for grids so small that calling torch costs more than its work.

They are one matrix product for each axis, which also does the padding and the mirror images.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.system import Signs
from hybridflow.protocols import Array
from hybridflow.spaces.series.basis import Basis
from hybridflow.support.tensors import CachedArray

# Multiplications in one product. Past that the FFT wins, and the BLAS would start threads.
_MOST_WORK = 2**18


def is_small(series: Basis, grid: Basis) -> bool:
    work = math.prod(grid.points) * max(*series.extended, *grid.points)
    return not series.cuts and work <= _MOST_WORK


def on_host(state: Tensor) -> Array | None:
    """The state's own memory, unless it lies on a device or torch has to follow what is done."""
    jit: Any = torch.jit
    if jit.is_tracing() or torch.autograd.forward_ad.unpack_dual(state).tangent is not None:
        return None
    try:
        return None if state.requires_grad or not state.is_cpu else state.numpy()
    except RuntimeError:  # Inside torch.func, a tensor has no memory of its own.
        return None


def _side_by_side(matrix: Array) -> Array:
    """Real and imaginary parts in turn along the last axis, as in a complex array's memory."""
    return np.ascontiguousarray(matrix).view(float)


class SmallTransforms:
    """Between the modes of `series` and values on `grid`. `signs` are those of the values."""

    def __init__(self, series: Basis, grid: Basis, signs: Sequence[Signs]) -> None:
        self._shape, self._points = series.shape, grid.points
        synthesis, analysis = [], []
        for index, (axis, x) in enumerate(zip(grid.axes, grid.coordinates())):
            k, copies = series.wavenumbers[index].ravel(), grid.copies[index]
            waves = np.exp(1j * np.outer(x - axis.bounds[0], k))
            low, high = np.array([own[index] for own in signs]).T[..., None, None]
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

    def values(self, modes: Array) -> Array:
        lead = modes.shape[:2]
        for index, matrix in enumerate(self._synthesis):
            rest = math.prod(self._shape[index + 1 :])
            modes = matrix.beside(modes) @ modes.reshape(*lead, -1, self._shape[index], rest)
        rows = np.ascontiguousarray(modes).reshape(*lead, -1, self._shape[-1])
        pairs = rows.view(np.float32 if rows.itemsize == 8 else np.float64)
        found: Array = pairs @ self._to_values.beside(pairs)
        return found.reshape(lead + self._points)

    def modes(self, values: Array) -> Array:
        lead = values.shape[:2]
        pairs = values.reshape(*lead, 1, -1, self._points[-1]) @ self._to_modes.beside(values)
        modes: Array = pairs.view(np.complex64 if pairs.itemsize == 4 else np.complex128)
        for index in reversed(range(len(self._analysis))):
            rest = math.prod(self._shape[index + 1 :])
            modes = self._analysis[index].beside(modes) @ modes.reshape(
                *lead, -1, self._points[index], rest
            )
        return modes.reshape(lead + self._shape)
