"""A state in the modes of a series: its derivatives, its wall values, and other grids."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.modes import MirrorModes, Parity
from hybridflow.backends.spectral.fourier.stencils import Stencils, stencil_symbol
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Edge, Padding, region
from hybridflow.problem.equations.algebra import Jet, Order, raised
from hybridflow.problem.equations.pde import Linear, Pde, Signs
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array, Points


def padding_for(decomp: Decomposition, axes: Sequence[Axis], signs: Sequence[Signs]) -> Padding:
    """Ghost cells for channels with the given parities and no wall values."""
    return Padding(
        [
            Edge("periodic") if axis.periodic else Edge("mirror", tuple(s[i] for s in signs))
            for i, axis in enumerate(axes)
        ],
        decomp,
    )


def state_padding(decomp: Decomposition, pde: Pde, derived: bool = False) -> Padding:
    """For the state, or for all of the system's channels."""
    edges = []
    for pairs in zip(*pde.walls[: None if derived else pde.size]):
        signs = tuple((pair[0].sign, pair[1].sign) for pair in pairs if pair)
        values = tuple((pair[0].value, pair[1].value) for pair in pairs if pair)
        edges.append(Edge("mirror", signs, values) if signs else Edge("periodic"))
    return Padding(edges, decomp)


def mean_weight(axis: Axis, signs: tuple[int, int], x: Array) -> Array:
    """The series, of a field's own parity, whose product with it has the field's mean.

    A plain mean of the points is exact for a cosine series, but not for one of sines.
    """
    if signs == (1, 1):
        return np.ones_like(x)
    k = np.pi * (np.arange(axis.points - 1) + (1 if signs[0] == signs[1] else 0.5))
    angles = np.multiply.outer((x - axis.bounds[0]) / axis.length, k)
    if signs[0] > 0:
        return np.asarray(2 * np.cos(angles) @ (np.sin(k) / k))
    return np.asarray(2 * np.sin(angles) @ ((1 - np.cos(k)) / k))


def _common_rows(top: int, period: int, size: int, start: int, stop: int) -> Array:
    """Where modes `start` to `stop` of one `period` lie among `size` others, if they do."""
    rows = np.arange(start, stop)
    numbers = np.where(rows > period // 2, rows - period, rows)
    return np.where(abs(numbers) <= top, numbers % size, -1)


class FourierBasis(MirrorModes):
    """The modes of some equations on one grid."""

    def __init__(
        self, decomp: Decomposition, pde: Pde, axes: Sequence[Axis], points: Points
    ) -> None:
        signs = [pde.signs(channel) for channel in range(len(pde.names))]
        super().__init__(decomp, axes, points, signs)
        self.pde, self.parity = pde, Parity(signs[: pde.size], len(points))
        self.transform = Transform(self, self, self.parity)

    def on(self, points: Points) -> "FourierBasis":
        return (
            self
            if points == self.points
            else FourierBasis(self.decomp, self.pde, self.axes, points)
        )

    def symbol(self, order: Order, accuracy: int | None = None) -> Array:
        """What a derivative multiplies each mode by: exactly, or as a stencil of `accuracy`."""
        result = np.ones(self.shape, dtype=complex)
        for n, k, h in zip(order, self.wavenumbers, self.spacing):
            result *= (1j * k) ** n if accuracy is None else stencil_symbol(n, accuracy, k, h)
        return result

    def forward(self, field: Values) -> Values:
        """The coefficients of a field that is zero at fixed walls."""
        return self.transform.modes(field)

    def backward(self, modes: Values) -> Values:
        return self.transform.values(modes)

    def encode(self, state: Values) -> Values:
        return self.forward(state if self.lift is None else state - self.lift.like(state))

    def lifted(self, field: Values) -> Values:
        return field if self.lift is None else field + self.lift.like(field)

    def adopt(self, modes: Tensor, source: "FourierBasis") -> Tensor:
        """Coefficients from another grid: the modes below both Nyquist limits, and zeros."""
        if source.points == self.points:
            return modes
        highest = [(min(pair) - 1) // 2 for pair in zip(self.extended, source.extended)]
        if self.cuts:
            for axis, sizes in enumerate(zip(source.whole_shape, self.whole_shape)):
                rows = functools.partial(_common_rows, highest[axis], self.extended[axis], sizes[0])
                modes = blocks.take(self.decomp, modes, axis, sizes, rows, self.cuts)
            return modes
        result = modes.new_zeros((*modes.shape[:2], *self.shape))
        halves = [(slice(m + 1), slice(-m, None)) for m in highest[:-1]]
        for corner in itertools.product(*halves, [slice(highest[-1] + 1)]):
            result[region(corner)] = modes[region(corner)]
        return result

    @functools.cached_property
    def lift(self) -> CachedArray | None:
        """The discretely harmonic field that takes the wall values, if any is not zero."""
        walls = self.pde.walls
        if not any(wall.value for channel in walls for pair in channel for wall in pair or ()):
            return None
        dimension = len(self.points)
        orders = [raised(raised((0,) * dimension, axis), axis) for axis in range(dimension)]
        zero = torch.zeros((1, self.pde.size, *self.block), dtype=torch.float64)
        source = torch.stack(self._stencils(orders)(zero)).sum(0)
        laplacian = np.sum([self.symbol(order, 2) for order in orders], axis=0)
        laplacian[laplacian == 0] = 1
        return CachedArray(
            self.backward(-self.forward(source) / torch.from_numpy(laplacian)).numpy()
        )

    def lift_derivative(self, order: Order) -> Array:
        """For all of the system's channels, as `(1, channel, *points)`."""
        found = np.zeros((1, len(self.pde.names), *self.block))
        if self.lift is not None:
            lift = torch.from_numpy(self.lift.array)
            found[:, : self.pde.size] = self._stencils([order])(lift)[0].numpy()
        return found

    def assemble(self, terms: Iterable[Linear], size: int, accuracy: int | None = None) -> Array:
        """A matrix of `size` for each mode."""
        matrices = np.zeros((*self.shape, size, size), dtype=complex)
        for row, column, order, coefficient in terms:
            matrices[..., row, column] += coefficient * self.symbol(order, accuracy)
        return matrices

    def jet(self, modes: Tensor, jet: Jet) -> Tensor:
        """Its values `(batch, *points)`, from the modes of all of the system's channels."""
        own = modes[:, jet.channel, None] * CachedArray(self.symbol(jet.order)).like(modes)
        values = self.backward(own * self.kept.like(own) if any(jet.order) else own)[:, 0]
        lift = CachedArray(self.lift_derivative(jet.order)[0, jet.channel])
        return cast(Tensor, values + lift.like(values))

    def _stencils(self, orders: Sequence[Order]) -> Stencils:
        return Stencils(orders, 2, self.spacing, state_padding(self.decomp, self.pde))
