"""Transforms between the modes of one grid and the values on another, one axis at a time.

Only the modes below both Nyquist limits pass, so lines that are all zeros, or that are about to be
dropped, are never transformed.
"""

import numpy as np
import torch
from torch import Tensor

from hybridflow.spaces.series import pencils
from hybridflow.spaces.series.basis import Basis, Parity
from hybridflow.support.tensors import CachedArray


class Regrid:
    def __init__(self, series: Basis, grid: Basis) -> None:
        self.series, self.grid = series, grid
        self._same = series.points == grid.points
        self._highest = [(min(pair) - 1) // 2 for pair in zip(series.extended, grid.extended)]
        self._phases = grid.phases(series.wavenumbers)
        self._rows = [
            CachedArray(np.fft.ifftshift(np.arange(n) - n // 2) % size)
            for n, size in zip(series.extended[:-1], grid.extended)
        ]

    def values(self, modes: Tensor) -> Tensor:
        if self._same:
            return self.grid.backward(modes)
        if self._phases:
            modes = modes * self._phases[1].like(modes)
        if self.grid.cuts:
            return pencils.to_grid(modes, self.series, self.grid)
        modes = modes.narrow(-1, 0, self._highest[-1] + 1)
        for dim, top, size in zip(self.grid.dims[:-1], self._highest, self.grid.extended):
            modes = modes.transpose(dim, -1)
            zeros = modes.new_zeros((*modes.shape[:-1], size - 2 * top - 1))
            modes = torch.cat(
                [modes.narrow(-1, 0, top + 1), zeros, modes.narrow(-1, -top, top)], -1
            )
            modes = torch.fft.ifft(modes, norm="forward").transpose(dim, -1)
        return self.grid.inside(torch.fft.irfft(modes, self.grid.extended[-1], norm="forward"))

    def modes(self, field: Tensor, parity: Parity) -> Tensor:
        """From a grid that is no coarser. The caller must zero the Nyquist modes."""
        if self._same:
            return self.grid.forward(field, parity)
        if self.grid.cuts:
            modes = pencils.to_modes(field, parity, self.grid, self.series)
        else:
            modes = torch.fft.rfftn(
                self.grid.extend(field, parity), None, self.grid.dims, "forward"
            )
            modes = modes.narrow(-1, 0, self.series.shape[-1])
            for dim, rows in zip(self.grid.dims, self._rows):
                modes = modes.index_select(dim, rows.like(modes))
        return modes * self._phases[0].like(modes) if self._phases else modes
