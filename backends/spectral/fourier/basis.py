"""A state in a Fourier series: its coefficients, its derivatives and its wall values."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.stencils import Stencils, stencil_symbol
from hybridflow.backends.spectral.fourier.transforms import MirrorModes, Transform
from hybridflow.backends.spectral.parseval import Parseval
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import Jet, Order, raised
from hybridflow.problem.equations.pde import Linear, Pde
from hybridflow.problem.grid import Axis
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array, Points

_NYQUIST = 1 - 1e-12  # `|k| h/pi` at a Nyquist mode is 1, less round-off


def _common_rows(top: int, period: int, size: int, count: int) -> Array:
    """The index of each of the first `count` modes of an FFT in an FFT of another length.

    The first FFT has the length `period`, and the other `size`. A mode whose number exceeds `top`
    in modulus gets -1.
    """
    rows = np.arange(count)
    numbers = np.where(rows > period // 2, rows - period, rows)
    return np.where(abs(numbers) <= top, numbers % size, -1)


class FourierBasis(MirrorModes):
    """The Fourier basis on one grid for the fields of `pde`, with sines or cosines between walls.

    A state is the sum of a series and of a fixed field, the `lift`, which takes the Dirichlet wall
    values. `forward` transforms a field with zero wall values to its coefficients
    `(batch, channel, *shape)`, and `backward` sums the series.
    """

    def __init__(
        self, decomp: Decomposition, pde: Pde, axes: Sequence[Axis], points: Points
    ) -> None:
        signs = [pde.signs(channel) for channel in range(len(pde.names))]
        super().__init__(decomp, axes, points, signs)
        self.pde = pde
        self.transform = Transform(self, self, signs[: pde.size])
        self.forward, self.backward = self.transform.modes, self.transform.values
        self.heights = [abs(k) * h / np.pi for k, h in zip(self.wavenumbers, self.spacing)]

    @functools.cached_property
    def kept(self) -> CachedArray:
        """A mask `(*modes)` that is 0 at the Nyquist modes, which have no derivative, else 1."""
        return CachedArray(1.0 * (functools.reduce(np.maximum, self.heights) < _NYQUIST))

    @functools.cached_property
    def parseval(self) -> Parseval:
        """The map from Fourier coefficients to the mean and the mean square of their series."""
        height = self.heights[-1].ravel()
        twice = np.where((height > 0) & (height < _NYQUIST), 2.0, 1.0)
        means = []
        for axis, k, n in zip(self.axes, self.wavenumbers, self.points):
            if axis.periodic:  # Only the first mode can have a mean.
                means.append(k.ravel()[:1] == 0)
            else:
                means.append(np.exp(1j * np.outer(k, axis.coordinates(n) - axis.bounds[0])).mean(1))
        means[-1] = means[-1] * twice[: len(means[-1])]
        return Parseval(self.decomp, functools.reduce(np.multiply.outer, means), twice)

    def on(self, grid: Points) -> "FourierBasis":
        """The Fourier basis of the same equations on another `grid`, given by its points."""
        return self if grid == self.points else FourierBasis(self.decomp, self.pde, self.axes, grid)

    def symbol(self, order: Order, accuracy: int | None = None) -> Array:
        """The Fourier symbol `(*modes)` of a derivative, which is `prod((i k)^order)`.

        With an `accuracy`, it is the symbol of the central difference of that order instead.
        """
        result = np.ones((), complex)
        for n, k, h in zip(order, self.wavenumbers, self.spacing):
            factor = (1j * k) ** n if accuracy is None else stencil_symbol(n, accuracy, k, h)
            result = result * factor
        return np.broadcast_to(result, self.shape)

    def encode(self, state: Values) -> Values:
        """The Fourier coefficients `(batch, channel, *modes)` of a state on the grid.

        The `lift`, a fixed field that takes the Dirichlet wall values, is subtracted first.
        """
        return self.forward(self.unlifted(state))

    def lifted(self, field: Values) -> Values:
        """Add the fixed field with the Dirichlet wall values to a `field` that is zero there."""
        return field if self.lift is None else field + self.lift.like(field)

    def unlifted(self, state: Values) -> Values:
        """Subtract from a state the fixed field with its Dirichlet values, to make them zero."""
        return state if self.lift is None else state - self.lift.like(state)

    def adopt(self, modes: Tensor, source: "FourierBasis") -> Tensor:
        """Truncate or zero-pad Fourier coefficients from the grid of `source` to this grid.

        Both are `(batch, channel, *modes)`. The modes below the Nyquist limits of both grids are
        copied, and the others are zero.
        """
        if source.points == self.points:
            return modes
        highest = self.highest_shared(source)
        if self.cuts:
            for axis, (old, new) in enumerate(zip(source.whole_shape, self.whole_shape)):
                rows = _common_rows(highest[axis], self.extended[axis], old, new)
                modes = blocks.take(self.decomp, modes, axis, old, rows, self.cuts)
            return modes
        result = modes.new_zeros((*modes.shape[:2], *self.shape))
        halves = [(slice(m + 1), slice(-m, None)) for m in highest[:-1]]
        for corner in itertools.product(*halves, [slice(highest[-1] + 1)]):
            result[:, :, *corner] = modes[:, :, *corner]
        return result

    @functools.cached_property
    def lift(self) -> CachedArray | None:
        """The field `(1, channel, *points)` that lifts the Dirichlet wall values into the box.

        It solves Laplace's equation, in second-order differences, with those values. It is None if
        they are all zero.
        """
        if not any(wall.value for walls in self.pde.walls for pair in walls for wall in pair or ()):
            return None
        dimension = len(self.points)
        orders = [raised(raised((0,) * dimension, axis), axis) for axis in range(dimension)]
        zero = np.zeros((1, self.pde.size, *self.block))
        source = torch.stack([self._differenced(zero, order) for order in orders]).sum(0)
        laplacian = torch.from_numpy(np.sum([self.symbol(order, 2) for order in orders], axis=0))
        laplacian[laplacian == 0] = 1
        return CachedArray(self.backward(-self.forward(source) / laplacian).numpy())

    def _differenced(self, state: Array, order: Order) -> Tensor:
        """The derivative `D^order` of a state on the grid, by second-order central differences.

        The ghost cells are mirror images about the Dirichlet values, so these need not be zero.
        """
        stencils = Stencils([order], 2, self, self.pde.walls[: self.pde.size])
        return stencils(torch.from_numpy(state))[0]

    def lift_derivative(self, channel: int, order: Order) -> Array:
        """The derivative `D^order` of the field that lifts one channel's Dirichlet wall values.

        It is `(*points)`, by second-order differences, and zero if the channel has no such values.
        """
        if self.lift is None or channel >= self.pde.size:
            return np.zeros(self.block)
        return self._differenced(self.lift.array, order)[0, channel].numpy()

    def assemble(self, terms: Iterable[Linear], size: int, accuracy: int | None = None) -> Array:
        """The Fourier symbol `(*modes, size, size)` of a sum of constant-coefficient terms.

        Derivatives are exact, or else central differences of order `accuracy`.
        """
        matrices = np.zeros((*self.shape, size, size), dtype=complex)
        for row, column, order, coefficient in terms:
            matrices[..., row, column] += coefficient * self.symbol(order, accuracy)
        return matrices

    def jet(self, modes: Tensor, jet: Jet) -> Values:
        """The grid values `(batch, *points)` of the partial derivative `jet` of one field.

        `modes` are the Fourier coefficients of all fields. The derivative of the `lift`, which
        takes the Dirichlet wall values, is included.
        """
        symbol = CachedArray(self.symbol(jet.order) * (self.kept.array if any(jet.order) else 1))
        values = self.backward(modes[:, jet.channel, None] * symbol.like(modes))[:, 0]
        return values + CachedArray(self.lift_derivative(jet.channel, jet.order)).like(values)
