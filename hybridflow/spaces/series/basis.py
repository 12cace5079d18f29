"""Fourier, sine and cosine series in one mechanism: the FFT of a field's mirror extension."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import Jet, Order, raised
from hybridflow.equations.system import Linear, Signs, System
from hybridflow.protocols import Array, Points
from hybridflow.spaces.grid import Axis
from hybridflow.spaces.series import pencils
from hybridflow.spaces.series.stencils import Stencils, stencil_symbol
from hybridflow.support import blocks, ranks
from hybridflow.support.padding import Edge, Padding, crop, region
from hybridflow.support.tensors import CachedArray, by_channel


def padding_for(axes: Sequence[Axis], signs: Sequence[Signs]) -> Padding:
    """Ghost cells for channels with the given parities and no wall values."""
    return Padding(
        [
            Edge("periodic") if axis.periodic else Edge("mirror", tuple(s[i] for s in signs))
            for i, axis in enumerate(axes)
        ]
    )


def state_padding(system: System, derived: bool = False) -> Padding:
    """For the state, or for all of the system's channels."""
    edges = []
    for pairs in zip(*system.walls[: None if derived else system.size]):
        signs = tuple((pair[0].sign, pair[1].sign) for pair in pairs if pair)
        values = tuple((pair[0].value, pair[1].value) for pair in pairs if pair)
        edges.append(Edge("mirror", signs, values) if signs else Edge("periodic"))
    return Padding(edges)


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


class Parity:
    """The signs of a stack of channels in the mirror images that make up one period."""

    def __init__(self, signs: Sequence[Signs], dimension: int) -> None:
        self.once = [by_channel([s[a][1] for s in signs], dimension) for a in range(dimension)]
        self.twice = [
            by_channel([s[a][0] * s[a][1] for s in signs], dimension) for a in range(dimension)
        ]


class Basis:
    """The modes of a system on one grid. Coefficients do not depend on the grid's size."""

    def __init__(self, system: System, axes: Sequence[Axis], points: Points) -> None:
        self.system, self.axes, self.points = system, tuple(axes), points
        dimension = len(points)
        signs = [system.signs(channel) for channel in range(len(system.names))]
        self.parity = Parity(signs[: system.size], dimension)
        # The period is two boxes between walls of one kind, and four between unlike ones.
        self.copies = tuple(
            1 if axis.periodic else 2 if all(s[i][0] == s[i][1] for s in signs) else 4
            for i, axis in enumerate(axes)
        )
        self.extended = tuple(n * copies for n, copies in zip(points, self.copies))
        self.spacing = tuple(axis.length / n for axis, n in zip(axes, points))
        self.whole_shape = (*self.extended[:-1], self.extended[-1] // 2 + 1)
        self.cuts = tuple(axis + 1 for axis in ranks.current().cuts)  # of the modes, among ranks
        self.shape, self.block = ranks.shape(self.whole_shape, self.cuts), ranks.shape(points)
        self.dims = tuple(range(2, 2 + dimension))
        frequencies = [np.fft.fftfreq(n, h) for n, h in zip(self.extended, self.spacing)]
        frequencies[-1] = np.fft.rfftfreq(self.extended[-1], self.spacing[-1])
        self.wavenumbers = [
            2 * np.pi * f
            for f in np.meshgrid(
                *ranks.own_lines(frequencies, self.cuts), indexing="ij", sparse=True
            )
        ]
        self._phases = self.phases(self.wavenumbers)

    @functools.cached_property
    def kept(self) -> CachedArray:
        """1 for every mode but the Nyquist ones, which have no derivative and no position."""
        masks = [abs(k) * h < np.pi * (1 - 1e-12) for k, h in zip(self.wavenumbers, self.spacing)]
        return CachedArray(functools.reduce(np.logical_and, masks).astype(float))

    def phases(self, wavenumbers: Sequence[Array]) -> tuple[CachedArray, CachedArray] | None:
        """Shifts that refer cell-centred samples to the wall, and back."""
        walled = zip(wavenumbers, self.spacing, self.axes)
        angles = [k * h / 2 for k, h, axis in walled if not axis.periodic]
        if not angles:
            return None
        return CachedArray(np.exp(-1j * sum(angles))), CachedArray(np.exp(1j * sum(angles)))

    def symbol(self, order: Order, accuracy: int | None = None) -> Array:
        """What a derivative multiplies each mode by: exactly, or as a stencil of `accuracy`."""
        result = np.ones(self.shape, dtype=complex)
        for n, k, h in zip(order, self.wavenumbers, self.spacing):
            result *= (1j * k) ** n if accuracy is None else stencil_symbol(n, accuracy, k, h)
        return result

    def extend_along(self, field: Tensor, axis: int, parity: Parity) -> Tensor:
        dim, copies = axis + 2, self.copies[axis]
        if copies > 1:
            field = torch.cat([field, field.flip(dim) * parity.once[axis].like(field)], dim)
        if copies > 2:
            field = torch.cat([field, field * parity.twice[axis].like(field)], dim)
        return field

    def extend(self, field: Tensor, parity: Parity | None = None) -> Tensor:
        shape, cuts = list(self.points), ranks.current().cuts
        for axis in (axis for axis, copies in enumerate(self.copies) if copies > 1):
            whole = blocks.keeping(axis, len(shape))
            field = blocks.recut(field, shape, cuts, whole)
            shape[axis] = self.extended[axis]
            field = blocks.recut(
                self.extend_along(field, axis, parity or self.parity), shape, whole, cuts
            )
        return field

    def forward(self, field: Tensor, parity: Parity | None = None) -> Tensor:
        """The coefficients of a field that is zero at fixed walls."""
        if self.cuts:
            modes = pencils.to_modes(field, parity or self.parity, self, self)
        else:
            modes = torch.fft.rfftn(self.extend(field, parity), dim=self.dims, norm="forward")
        return modes * self._phases[0].like(modes) if self._phases else modes

    def backward(self, modes: Tensor) -> Tensor:
        if self._phases:
            modes = modes * self._phases[1].like(modes)
        if self.cuts:
            return pencils.to_grid(modes, self, self)
        return self.inside(torch.fft.irfftn(modes, self.extended, self.dims, "forward"))

    def inside(self, field: Tensor) -> Tensor:
        """The box without its mirror images."""
        if self.extended == self.points:
            return field
        if not self.cuts:
            return crop(field, self.points)
        for axis, sizes in enumerate(zip(self.extended, self.points)):
            field = blocks.take(field, axis, sizes, np.arange)
        return field

    def encode(self, state: Tensor) -> Tensor:
        return self.forward(state if self.lift is None else state - self.lift.like(state))

    def lifted(self, field: Tensor) -> Tensor:
        return field if self.lift is None else field + self.lift.like(field)

    def adopt(self, modes: Tensor, source: "Basis") -> Tensor:
        """Coefficients from another grid: the modes below both Nyquist limits, and zeros."""
        if source.points == self.points:
            return modes
        highest = [(min(pair) - 1) // 2 for pair in zip(self.extended, source.extended)]
        if self.cuts:
            for axis, sizes in enumerate(zip(source.whole_shape, self.whole_shape)):
                rows = functools.partial(_common_rows, highest[axis], self.extended[axis], sizes[0])
                modes = blocks.take(modes, axis, sizes, rows, self.cuts)
            return modes
        result = modes.new_zeros((*modes.shape[:2], *self.shape))
        halves = [(slice(m + 1), slice(-m, None)) for m in highest[:-1]]
        for corner in itertools.product(*halves, [slice(highest[-1] + 1)]):
            result[region(corner)] = modes[region(corner)]
        return result

    @functools.cached_property
    def lift(self) -> CachedArray | None:
        """The discretely harmonic field that takes the wall values, if any is not zero."""
        walls = self.system.walls
        if not any(wall.value for channel in walls for pair in channel for wall in pair or ()):
            return None
        dimension = len(self.points)
        orders = [raised(raised((0,) * dimension, axis), axis) for axis in range(dimension)]
        zero = torch.zeros((1, self.system.size, *self.block), dtype=torch.float64)
        source = torch.stack(self._stencils(orders)(zero)).sum(0)
        laplacian = np.sum([self.symbol(order, 2) for order in orders], axis=0)
        laplacian[laplacian == 0] = 1
        return CachedArray(
            self.backward(-self.forward(source) / torch.from_numpy(laplacian)).numpy()
        )

    def lift_derivative(self, order: Order) -> Array:
        """For all of the system's channels, as `(1, channel, *points)`."""
        found = np.zeros((1, len(self.system.names), *self.block))
        if self.lift is not None:
            lift = torch.from_numpy(self.lift.array)
            found[:, : self.system.size] = self._stencils([order])(lift)[0].numpy()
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
        return values + CachedArray(self.lift_derivative(jet.order)[0, jet.channel]).like(values)

    def _stencils(self, orders: Sequence[Order]) -> Stencils:
        return Stencils(orders, 2, self.spacing, state_padding(self.system))

    def coordinates(self) -> list[Array]:
        """Of this rank's block."""
        return ranks.own_lines([axis.coordinates(n) for axis, n in zip(self.axes, self.points)])
