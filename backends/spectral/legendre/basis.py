"""Orthonormal Legendre polynomials between the walls, and Fourier modes along them.

Coefficients are `(batch, channel, degree, mode)`, with the modes of all periodic axes in one row.
Ranks share out that row, and each also has the mean, which leads it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import Jet, Order
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points


def times_real(matrices: CachedArray, modes: Tensor) -> Tensor:
    """Real matrices applied along the last dimension but one of complex values."""
    pairs = torch.view_as_real(modes).flatten(-2)
    return torch.view_as_complex((matrices.like(pairs) @ pairs).unflatten(-1, (-1, 2)))


class Rings:
    """Between a row of `numbers`, each a Fourier mode, and the periodic axes of a grid."""

    def __init__(self, numbers: Array, sizes: Points) -> None:
        self.sizes, self.dims, self.count = sizes, tuple(range(-len(sizes), 0)), len(numbers)
        self.shape = (*sizes[:-1], sizes[-1] // 2 + 1) if sizes else (1,)
        if len(sizes) > 1:
            self._places = CachedArray(np.ravel_multi_index(tuple(numbers.T), self.shape, "wrap"))

    def modes(self, field: Tensor) -> Tensor:
        if not self.sizes:
            return field[..., None].to(field.dtype.to_complex())
        if not field.numel():  # The sum keeps an empty block in the graph.
            return (field.sum() + 0j).expand(*field.shape[: self.dims[0]], self.count)
        found: Tensor = torch.fft.rfftn(field, dim=self.dims, norm="forward")
        if len(self.sizes) == 1:
            return found[..., : self.count]
        return found.flatten(-2).index_select(-1, self._places.like(field))

    def values(self, modes: Tensor) -> Tensor:
        if not self.sizes:
            return modes.real[..., 0]
        if not modes.numel():
            return modes.sum().real.expand(*modes.shape[:-1], *self.sizes)
        if len(self.sizes) > 1:
            empty = modes.new_zeros((*modes.shape[:-1], math.prod(self.shape)))
            modes = empty.index_copy(-1, self._places.like(modes), modes).unflatten(-1, self.shape)
        found: Tensor = torch.fft.irfftn(modes, self.sizes, self.dims, "forward")
        return found


def _slabs(decomp: Decomposition, axis: int) -> Points:
    return (axis,) * len(decomp.mesh)


class SharedRings:
    """`Rings` from this rank's share of the nodes between the walls to its share of the modes."""

    def __init__(self, decomp: Decomposition, numbers: Array, sizes: Points) -> None:
        self.decomp, self.rings, self._several = decomp, Rings(numbers, sizes), decomp.distributed
        self.places: Array = np.arange(len(numbers))  # of our modes among all
        if self._several:
            shares = np.arange(1, 1 + decomp.size * math.ceil((len(numbers) - 1) / decomp.size))
            shares = np.pad(
                np.where(shares < len(numbers), shares, 0).reshape(decomp.size, -1),
                [(0, 0), (1, 0)],
            )
            self.places, self._width = shares[decomp.rank], shares.size
            self._dealt = CachedArray(shares.ravel())
            self._collected = CachedArray(np.unique(shares, return_index=True)[1])

    def modes(self, field: Tensor, nodes: int) -> Tensor:
        modes = self.rings.modes(field)
        if not self._several:
            return modes
        dealt = modes.index_select(-1, self._dealt.like(modes))
        return blocks.recut(
            self.decomp, dealt, (nodes, self._width), _slabs(self.decomp, 0), _slabs(self.decomp, 1)
        )

    def values(self, modes: Tensor) -> Tensor:
        if self._several:
            modes = blocks.recut(
                self.decomp,
                modes,
                (modes.shape[-2], self._width),
                _slabs(self.decomp, 1),
                _slabs(self.decomp, 0),
            )
            modes = modes.index_select(-1, self._collected.like(modes))
        return self.rings.values(modes)


def mode_numbers(sizes: Points) -> Array:
    """The modes of a real field below the Nyquist limits, `(mode, axis)`, from the mean on."""
    if not sizes:
        return np.zeros((1, 0), dtype=int)
    tops = [(n - 1) // 2 for n in sizes]
    ranges = [np.fft.ifftshift(np.arange(-top, top + 1)) for top in tops[:-1]]
    return np.stack(np.meshgrid(*ranges, np.arange(tops[-1] + 1), indexing="ij"), -1).reshape(
        -1, len(sizes)
    )


class LegendreBasis:
    def __init__(self, decomp: Decomposition, axes: Sequence[Axis], points: Points) -> None:
        self.decomp, self.axes, self.points = decomp, axes, points
        self.normal = next(k for k, axis in enumerate(axes) if not axis.periodic)
        self.degrees, self.sizes = points[self.normal], self.along_walls(points)
        self.rings = SharedRings(decomp, mode_numbers(self.sizes), self.sizes)
        self.numbers = mode_numbers(self.sizes)[self.rings.places]
        self.nodes = -np.cos(np.pi * (np.arange(self.degrees) + 0.5) / self.degrees)
        self.synthesis = CachedArray(self.values(self.nodes))
        self.analysis = CachedArray(np.linalg.inv(self.synthesis.array))

    def along_walls(self, values: Sequence[int]) -> Points:
        return tuple(value for axis, value in enumerate(values) if axis != self.normal)

    def values(self, nodes: Array, order: int = 0, degrees: int | None = None) -> Array:
        """A derivative of each polynomial at `nodes` in [-1, 1], as `(node, degree)`."""
        series = np.diag(np.sqrt(2 * np.arange(degrees or self.degrees) + 1))
        derivative = legendre.legder(series, order, scl=2 / self.axes[self.normal].length)
        return np.asarray(legendre.legval(nodes, derivative).T)

    def quadrature(self, count: int) -> tuple[Array, Array]:
        """Gauss's nodes, and the matrix from values there to as many coefficients."""
        nodes, weights = legendre.leggauss(count)
        return nodes, self.values(nodes, degrees=count).T * weights / 2

    @functools.cache  # noqa: B019
    def derivative(self, order: int, degrees: int | None = None) -> Array:
        """From coefficients to those of their derivative."""
        nodes, analysis = self.quadrature(degrees or self.degrees)
        return np.triu(analysis @ self.values(nodes, order, degrees), order)

    def symbol(self, order: Order) -> Array:
        """What a derivative's part along the walls multiplies each mode by."""
        lengths = [axis.length for axis in self.axes if axis.periodic]
        factors = (2j * np.pi * self.numbers / lengths) ** np.array(self.along_walls(order), int)
        return np.asarray(factors.prod(axis=1))

    def mesh(self, nodes: Array, sizes: Points) -> list[Array]:
        own, rings = self.axes[self.normal], (axis for axis in self.axes if axis.periodic)
        mesh = [axis.coordinates(n) for axis, n in zip(rings, sizes)]
        mesh.insert(self.normal, own.bounds[0] + own.length * (nodes + 1) / 2)
        return mesh

    def own_nodes(self, nodes: Array) -> Array:
        return self.decomp.own_lines([nodes], _slabs(self.decomp, 0))[0]

    def ring_modes(self, field: Tensor, rings: SharedRings) -> Tensor:
        """Fourier modes at each node."""
        field = blocks.recut(
            self.decomp, field, self.points, self.decomp.cuts, _slabs(self.decomp, self.normal)
        )
        return rings.modes(field.movedim(self.normal + 2, 2), self.degrees)

    def ring_values(self, modes: Tensor, rings: SharedRings) -> Tensor:
        field = rings.values(modes).movedim(2, self.normal + 2)
        return blocks.recut(
            self.decomp, field, self.points, _slabs(self.decomp, self.normal), self.decomp.cuts
        )

    def forward(self, field: Tensor) -> Tensor:
        return times_real(self.analysis, self.ring_modes(field, self.rings))

    def backward(self, modes: Tensor) -> Tensor:
        return self.ring_values(times_real(self.synthesis, modes), self.rings)

    def jet(self, modes: Tensor, jet: Jet) -> Tensor:
        """Its values `(batch, *points)`."""
        matrix = CachedArray(self.derivative(jet.order[self.normal]))
        across = times_real(matrix, modes[:, jet.channel, None])
        return self.backward(across * CachedArray(self.symbol(jet.order)).like(modes))[:, 0]


class LegendreTransfer:
    """Keeps the degrees and modes that two grids both hold."""

    def __init__(self, source: LegendreBasis, target: LegendreBasis) -> None:
        numbers = mode_numbers(tuple(map(min, source.sizes, target.sizes)))
        self._rings = [SharedRings(source.decomp, numbers, own.sizes) for own in (source, target)]
        common, self._source, self._target = min(source.degrees, target.degrees), source, target
        self._matrix = CachedArray(
            target.synthesis.array[:, :common] @ source.analysis.array[:common]
        )

    def __call__(self, field: Tensor) -> Tensor:
        modes = times_real(self._matrix, self._source.ring_modes(field, self._rings[0]))
        return self._target.ring_values(modes, self._rings[1])
