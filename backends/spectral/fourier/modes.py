"""Fourier, sine and cosine series in one mechanism: the modes of a field's mirror extension."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.pde import Signs
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray, by_channel
from hybridflow.support.types import Array, Points


class Parity:
    """The signs of a stack of channels in the mirror images that make up one period."""

    def __init__(self, signs: Sequence[Signs], dimension: int) -> None:
        self.signs = signs
        self.once = [by_channel([s[a][1] for s in signs], dimension) for a in range(dimension)]
        self.twice = [
            by_channel([s[a][0] * s[a][1] for s in signs], dimension) for a in range(dimension)
        ]


class MirrorModes:
    """Those of one grid, for channels with some `signs`. Coefficients do not depend on its size.

    Where ranks share them out, the grid is cut along its first axes, and the modes along the next.
    """

    def __init__(
        self, decomp: Decomposition, axes: Sequence[Axis], points: Points, signs: Sequence[Signs]
    ) -> None:
        self.decomp, self.axes, self.points = decomp, tuple(axes), points
        # The period is two boxes between walls of one kind, and four between unlike ones.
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
        own = decomp.own_lines(frequencies, self.cuts)
        self.wavenumbers = [2 * np.pi * f for f in np.meshgrid(*own, indexing="ij", sparse=True)]

    @functools.cached_property
    def kept(self) -> CachedArray:
        """1 for every mode but the Nyquist ones, which have no derivative and no position."""
        masks = [abs(k) * h < np.pi * (1 - 1e-12) for k, h in zip(self.wavenumbers, self.spacing)]
        return CachedArray(functools.reduce(np.logical_and, masks).astype(float))

    def extend_along(self, field: Tensor, axis: int, parity: Parity) -> Tensor:
        """With its mirror images along an axis that this rank holds whole."""
        dim, copies = axis + 2, self.copies[axis]
        if copies > 1:
            field = torch.cat([field, field.flip(dim) * parity.once[axis].like(field)], dim)
        if copies > 2:
            field = torch.cat([field, field * parity.twice[axis].like(field)], dim)
        return field

    def coordinates(self) -> list[Array]:
        """Of this rank's block."""
        return self.decomp.own_lines([a.coordinates(n) for a, n in zip(self.axes, self.points)])
