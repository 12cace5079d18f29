"""Orthonormal Legendre polynomials between two walls, and Fourier modes along the walls.

Coefficients are `(batch, channel, degree, mode)`, with the Fourier modes of all periodic axes
flattened into the last dimension. MPI ranks share out that dimension, and each of them also holds
the mean mode, which comes first.
"""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from hybridflow.backends.spectral.parseval import Parseval
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import Jet, Order
from hybridflow.problem.grid import Axis
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import (
    CachedArray,
    Values,
    as_pairs,
    from_pairs,
    in_torch,
    matmul,
    padded,
)
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.mode_matrices import chained

_SINGULAR = 1e-13  # of the largest singular value of a scaled matrix: a smaller one is round-off


def times_real(matrices: CachedArray, modes: Values, part: slice = slice(None)) -> Values:
    """The product `matrices[part] @ modes` of real matrices and complex modes, as real numbers."""
    pairs = as_pairs(modes)
    return from_pairs(matmul(matrices.like(pairs)[part], pairs))


@functools.lru_cache(32)
def quadrature(count: int) -> tuple[Array, Array]:
    """The `count` nodes of Gauss-Legendre quadrature, and its transform matrix.

    The matrix takes values at the nodes to orthonormal Legendre coefficients.
    """
    nodes, weights = legendre.leggauss(count)
    return nodes, _polynomials(nodes, count).T * weights / 2


def _polynomials(nodes: Array, degrees: int) -> Array:
    """The values `(node, degree)` of the orthonormal Legendre polynomials at `nodes` in [-1, 1]."""
    return np.asarray(legendre.legvander(nodes, degrees - 1) * np.sqrt(2 * np.arange(degrees) + 1))


def moved(values: Values, old: int, new: int) -> Values:
    """An array or a tensor with its dimension `old` moved to the place `new`."""
    step = 1 if new > old else -1
    for dim in range(old, new, step):
        values = values.swapaxes(dim, dim + step)
    return values


def flattened(modes: Values) -> Values:
    """Coefficients `(batch, channel, degree, mode)` as `(batch, channel*degree, mode)`."""
    batch, channels, degrees, count = modes.shape
    return modes.reshape(batch, channels * degrees, count)


def normal_axis(axes: Iterable[Axis]) -> int:
    """The index of the axis that runs between the walls."""
    return [axis.periodic for axis in axes].index(False)


def _mode_numbers(sizes: Points) -> Array:
    """The integer wavenumbers `(mode, axis)` of a real FFT on a grid of `sizes`, the mean first.

    The Nyquist modes are left out.
    """
    if not sizes:
        return np.zeros((1, 0), dtype=int)
    tops = [(n - 1) // 2 for n in sizes]
    ranges = [np.fft.ifftshift(np.arange(-top, top + 1)) for top in tops[:-1]]
    mesh = np.meshgrid(*ranges, np.arange(tops[-1] + 1), indexing="ij")
    return np.stack(mesh, -1).reshape(-1, len(sizes))


def _slabs(decomp: Decomposition, axis: int) -> Points:
    """The `cuts` of a slab decomposition, in which all MPI ranks share out the one given axis."""
    return (axis,) * len(decomp.mesh)


class AlongWalls:
    """The Fourier transform along the periodic axes of a domain between two walls.

    There are at most two such axes. The values lie on a grid of `sizes`, and the modes are those
    that a grid of `resolved` holds. MPI ranks share out the values by their nodes between the
    walls, and the coefficients by their modes. `places` indexes this rank's modes among all, and
    `numbers` has their integer wavenumbers, `(mode, axis)`.
    """

    def __init__(self, decomp: Decomposition, resolved: Points, sizes: Points) -> None:
        self._decomp, self._sizes = decomp, sizes
        self._dims = tuple(range(-len(sizes), 0))
        numbers = _mode_numbers(resolved)
        self._count = len(numbers)
        if len(sizes) > 1:
            self._shape = (*sizes[:-1], sizes[-1] // 2 + 1)
            self._in_fft = CachedArray(np.ravel_multi_index(tuple(numbers.T), self._shape, "wrap"))
        # Each rank has the mean and an equal share of the others, filled up with the mean.
        others = np.arange(1, 1 + decomp.size * math.ceil((self._count - 1) / decomp.size))
        shares = np.where(others < self._count, others, 0).reshape(decomp.size, -1)
        shares = np.pad(shares, [(0, 0), (1, 0)])
        self.places, self.numbers = shares[decomp.rank], numbers[shares[decomp.rank]]
        self._dealt = CachedArray(shares.ravel())
        # How often each mode counts in a sum over all ranks: twice if it stands for its conjugate.
        self.counts = (self.places > 0) * (1.0 + self.numbers[:, -1:].any(axis=1))
        self.counts[0] = decomp.leads
        self._collected = CachedArray(np.unique(shares, return_index=True)[1])

    def all_modes(self, field: Values) -> Values:
        """The FFT along the periodic axes, `(..., *sizes)` to `(..., mode)`, with no MPI exchange.

        The result has all resolved modes, not just this rank's share.
        """
        if not self._sizes:
            return field[..., None] + 0j
        if 0 in field.shape:  # The sum keeps an empty block in the graph.
            return (field.sum() + 0j).expand(*field.shape[: self._dims[0]], self._count)
        modes = in_torch(lambda x: torch.fft.rfftn(x, dim=self._dims, norm="forward"), field)
        if len(self._sizes) == 1:
            return modes[..., : self._count]
        return modes.flatten(-2).index_select(-1, self._in_fft.like(field))

    def _recut(self, modes: Tensor, nodes: int, old: int, new: int) -> Tensor:
        """Transpose `(..., node, mode)` among MPI ranks, from slabs of axis `old` to axis `new`.

        Axis 0 is the wall-normal nodes, and axis 1 the Fourier modes.
        """
        cuts = _slabs(self._decomp, old), _slabs(self._decomp, new)
        return blocks.recut(self._decomp, modes, (nodes, len(self._dealt.array)), *cuts)

    def modes(self, field: Tensor, nodes: int) -> Values:
        """Transform values `(..., node, *sizes)` to Fourier modes `(..., node, mode)` along walls.

        Under MPI a rank passes its share of the wall-normal nodes, and gets its share of the modes
        at all `nodes`.
        """
        modes = self.all_modes(field)
        if not self._decomp.distributed:
            return modes
        return self._recut(modes.index_select(-1, self._dealt.like(modes)), nodes, 0, 1)

    def values(self, modes: Tensor) -> Values:
        """Transform Fourier modes `(..., node, mode)` along walls to values `(..., node, *sizes)`.

        Under MPI a rank passes its share of the modes, and gets its share of the wall-normal nodes.
        """
        if self._decomp.distributed:
            modes = self._recut(modes, modes.shape[-2], 1, 0)
            modes = modes.index_select(-1, self._collected.like(modes))
        if not self._sizes:
            return modes.real[..., 0]
        if 0 in modes.shape:
            return modes.sum().real.expand(*modes.shape[:-1], *self._sizes)
        if len(self._sizes) > 1:
            empty = modes.new_zeros((*modes.shape[:-1], math.prod(self._shape)))
            modes = empty.index_copy(-1, self._in_fft.like(modes), modes).unflatten(-1, self._shape)
        else:
            modes = padded(modes, self._sizes[0] // 2 + 1)
        return in_torch(lambda x: torch.fft.irfftn(x, self._sizes, self._dims, "forward"), modes)


class LegendreBasis:
    """Legendre polynomials times Fourier modes, on a grid with Chebyshev points between two walls.

    Attributes:
        normal: The index of the axis between the walls.
        degrees: The number of polynomials, which is that of the points on that axis.
        sizes: The numbers of points on the periodic axes.
        numbers: This rank's Fourier modes, `(mode, periodic axis)`.
        nodes: The Chebyshev points of the first kind, in [-1, 1].
        synthesis: The matrix from coefficients to values at the nodes. `analysis` is its inverse.
    """

    def __init__(self, decomp: Decomposition, axes: Sequence[Axis], points: Points) -> None:
        self.decomp, self.axes, self.points = decomp, axes, points
        self.normal = normal_axis(axes)
        self.degrees, self.sizes = points[self.normal], self.along_walls(points)
        self.fourier = AlongWalls(decomp, self.sizes, self.sizes)
        self.numbers = self.fourier.numbers
        self._by_nodes = _slabs(decomp, self.normal)  # the cuts that leave the periodic axes whole
        self.nodes = -np.cos(np.pi * (np.arange(self.degrees) + 0.5) / self.degrees)
        self.synthesis = CachedArray(self.values(self.nodes))
        self.analysis = CachedArray(np.linalg.inv(self.synthesis.array))
        degree = np.arange(self.degrees)[:, None] / self.degrees
        self.heights = [*abs(2 * self.numbers / self.sizes).T, degree]
        weights = self.fourier.counts / self.degrees
        self._parseval = Parseval(decomp, np.full((self.degrees, 1), weights[0]), weights)

    def moments(self, modes: Values) -> Array:
        """The mean and the mean square of a series over the grid, as `(2, batch, channel)`."""
        return self._parseval(times_real(self.synthesis, modes))

    def along_walls(self, values: Sequence[int]) -> Points:
        """Drop the entry of the wall-normal axis from a sequence with one entry for each axis."""
        return tuple(value for axis, value in enumerate(values) if axis != self.normal)

    def values(self, nodes: Array, order: int = 0) -> Array:
        """The derivative of some `order` of each orthonormal Legendre polynomial, `(node, degree)`.

        `nodes` lie in [-1, 1], but the derivative is by the physical coordinate.
        """
        values = _polynomials(nodes, self.degrees)
        return chained(values, self.derivative(order)) if order else values

    def derivative(self, order: int, degrees: int | None = None) -> Array:
        """The matrix from Legendre coefficients to those of their derivative of some `order`."""
        degree = np.arange(degrees or self.degrees)
        norms, is_odd = np.sqrt(2 * degree + 1), np.add.outer(degree, degree) % 2
        first = np.triu(is_odd * np.outer(norms, norms)) * 2 / self.axes[self.normal].length
        return chained(*[first] * order) if order else np.eye(len(degree))

    def symbol(self, order: Order) -> Array:
        """The Fourier symbol `(mode,)` of a derivative: `prod((i k)^order)` along the walls."""
        lengths = [axis.length for axis in self.axes if axis.periodic]
        factors = (2j * np.pi * self.numbers / lengths) ** np.array(self.along_walls(order), int)
        return np.asarray(factors.prod(axis=1))

    def mesh(self, nodes: Array, sizes: Points) -> list[Array]:
        """The physical coordinates along each axis of a tensor-product grid.

        It has `nodes`, given in [-1, 1], between the walls, and `sizes` points on the periodic
        axes.
        """
        across, periodic = self.axes[self.normal], (axis for axis in self.axes if axis.periodic)
        mesh = [axis.coordinates(n) for axis, n in zip(periodic, sizes)]
        mesh.insert(self.normal, across.bounds[0] + across.length * (nodes + 1) / 2)
        return mesh

    def local_nodes(self, nodes: Array) -> Array:
        """This MPI rank's share of the wall-normal `nodes`, in a slab decomposition."""
        return self.decomp.local_lines([nodes], _slabs(self.decomp, 0))[0]

    def _at_nodes(self, field: Tensor, fourier: AlongWalls) -> Values:
        """Fourier-transform a field on the grid along the walls, but not between them.

        The result is `(batch, channel, node, mode)`, at the Chebyshev nodes.
        """
        field = blocks.recut(self.decomp, field, self.points, self.decomp.cuts, self._by_nodes)
        return fourier.modes(moved(field, self.normal + 2, 2), self.degrees)

    def _on_grid(self, modes: Tensor, fourier: AlongWalls) -> Values:
        """The field on the grid, from its Fourier modes along the walls at each Chebyshev node.

        `modes` is `(batch, channel, node, mode)`.
        """
        field = moved(fourier.values(modes), 2, self.normal + 2)
        return blocks.recut(self.decomp, field, self.points, self._by_nodes, self.decomp.cuts)

    def encode(self, state: Values) -> Values:
        """The Legendre-Fourier coefficients `(batch, channel, degree, mode)` of a state."""
        return times_real(self.analysis, self._at_nodes(state, self.fourier))

    def backward(self, modes: Tensor) -> Values:
        """Sum a Legendre-Fourier series on the grid, as `(batch, channel, *points)`."""
        return self._on_grid(times_real(self.synthesis, modes), self.fourier)

    def jet(self, modes: Tensor, jet: Jet) -> Values:
        """The grid values `(batch, *points)` of the partial derivative `jet` of one field.

        `modes` are the Legendre-Fourier coefficients of all fields.
        """
        matrix = CachedArray(self.derivative(jet.order[self.normal]))
        across = times_real(matrix, modes[:, jet.channel, None])
        return self.backward(across * CachedArray(self.symbol(jet.order)).like(modes))[:, 0]

    def transfer(self, target: "LegendreBasis") -> Operator:
        """The map that resamples a field on `target`'s grid. It truncates or pads the series."""
        sizes = tuple(map(min, self.sizes, target.sizes))
        here, there = (AlongWalls(self.decomp, sizes, basis.sizes) for basis in (self, target))
        degrees = min(self.degrees, target.degrees)
        matrix = CachedArray(target.synthesis.array[:, :degrees] @ self.analysis.array[:degrees])
        return lambda field: target._on_grid(times_real(matrix, self._at_nodes(field, here)), there)

    def pseudo_inverse(self, matrices: Array, scale_rows: bool = True) -> Array:
        """Pseudo-inverses of matrices on Legendre coefficients, weighted to favour low degrees.

        `matrices` is `(mode, row, channel*degree)`. Columns are scaled by `(1 + degree)^-2`, and
        then rows to unit length if `scale_rows`. So of several solutions it gives a smooth one, and
        it drops pressure modes that exert no force.
        """
        columns = (1.0 + np.arange(matrices.shape[2]) % self.degrees) ** -2
        rows = np.linalg.norm(matrices * columns, axis=2, keepdims=True)
        rows[(rows == 0) | (not scale_rows)] = 1
        inverse = torch.linalg.pinv(torch.from_numpy(matrices * columns / rows), rtol=_SINGULAR)
        return np.asarray(columns[:, None] * inverse.resolve_conj().numpy() / rows.swapaxes(1, 2))
