"""Builds the spectral transforms of Dedalus's fields from the functions of their bases.

The stages take the axes from last to first, as Dedalus does. Under MPI a rank starts from the modes
that Dedalus gives it, and ends with the part of the grid that Dedalus gives it. Along an axis with
no basis, every rank has the one value.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from hybridflow.backends.lifted.operations import StagedTransform
from hybridflow.backends.lifted.sparse import QUARTER_TURN, selection
from hybridflow.backends.lifted.transforms import (
    CHANNELS,
    Dense,
    DenseByMode,
    Fourier,
    MixByMode,
    Strip,
    leading,
)
from hybridflow.parallel.decomposition import Decomposition, span
from hybridflow.parallel.exchange import Exchange, ExchangeEnd, row_index
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points


@dataclass
class AxisBasis:
    """The functions of one field along one axis, which has `size` modes and a grid of `points`.

    Attributes:
        kind: A "real" or "complex" Fourier series, other "functions", or a "constant".
        matrix: Gives the transform of other functions, `(new, old)`, from a component's class, the
            number of the mode along the axis before, and whether it leads to the grid. It may leave
            out the lowest modes, and is None if it is zero.
        name: The same for axes with the same matrices.
        classes: For each component its class, such as its spin, and whether its functions are the
            mirror images of that class's, times -1 to the power of the degree plus the order.
        regularity: Gives the matrix from a tensor's components in a ball to their spin components,
            for a degree.
        spin: The unitary matrix from a tensor's components to their spin components.
    """

    kind: Literal["constant", "real", "complex", "functions"] = "constant"
    size: int = 1
    points: int = 1
    matrix: Callable[[Any, int, bool], Array | None] = lambda *_: None
    name: Hashable = None
    classes: Sequence[tuple[int, bool]] = ()
    regularity: Any = None
    spin: Any = None

    @property
    def numbers(self) -> Array:
        """The wavenumbers or degrees that the grid holds, in the order of the transform."""
        highest = (min(self.size, self.points) - 1) // 2
        if self.kind == "complex":
            return np.roll(np.arange(-highest, highest + 1), -highest)
        return np.arange(highest + 1 if self.kind == "real" else self.size)


class Spectrum(NamedTuple):
    """The spectral coefficients of one field on this rank, and their bases.

    Attributes:
        numbers: The wavenumber or degree of each along each axis, `(axis, *coefficients)`. It is
            masked where none is stored.
        sines: Whether each is that of a sine, along each axis.
        key: The same for fields that can be transformed together.
    """

    axes: Sequence[AxisBasis]
    numbers: Any
    sines: Array
    components: int
    is_complex: bool
    key: Hashable

    @property
    def channels(self) -> int:
        """The number of its real components."""
        return self.components << self.is_complex

    def places(self) -> Array:
        """The index of each coefficient in `numbers` of each axis, or -1 if the grid lacks it."""
        places, is_held = [], ~np.ma.getmaskarray(self.numbers).any(0)
        for axis, numbers in zip(self.axes, np.ma.getdata(self.numbers)):
            is_held &= np.isin(numbers, axis.numbers)
            places.append(numbers % len(axis.numbers))
        return np.where(is_held, places, -1)


class Transforms:
    """Builds transforms among `ranks`, which cut the modes along the axes as `mesh` says."""

    def __init__(self, ranks: Decomposition, mesh: Points) -> None:
        self._ranks, self._mesh = ranks, mesh
        self._place = tuple(map(int, np.unravel_index(ranks.rank, mesh)))
        self._strips: dict[Hashable, list[Strip]] = {}

    def _held(self, spectrum: Spectrum) -> list[list[Array]]:
        """For each axis, and each place of the mesh along it, the indices of its modes there."""
        held = []
        for axis, places, count, place in zip(
            spectrum.axes, spectrum.places(), self._mesh, self._place
        ):
            has = np.full((count, len(axis.numbers)), int(count == 1))
            has[place, places[places >= 0]] = 1
            held.append(list(map(np.flatnonzero, self._ranks.total(has))))
        return held

    def _transposition(
        self, axis: int, held: Sequence[Array], modes: int, points: int, to_grid: bool
    ) -> Operator:
        """The exchange between cuts of the `modes` along `axis` and of the next one's `points`."""
        count, place, dim = len(held), self._place[axis], len(self._mesh) + 1 - axis
        peers = [
            self._ranks.rank + (k - place) * math.prod(self._mesh[axis + 1 :]) for k in range(count)
        ]
        parts = [
            np.arange(*(span(points, count, k) if points > 1 else (0, 1))) for k in range(count)
        ]
        # Every rank has the one value of a constant, so none needs another's on the way back.
        talking = range(count) if to_grid or points > 1 else [place]
        own_modes = ExchangeEnd(
            {dim: len(held[place]), dim - 1: points},
            {peers[k]: row_index(dim - 1, parts[k]) for k in talking},
            is_tiled=points > 1 or not to_grid,
        )
        own_points = ExchangeEnd(
            {dim: modes, dim - 1: len(parts[place])},
            {peers[k]: row_index(dim, held[k]) for k in talking},
            is_tiled=sum(map(len, held)) == len(np.unique(np.concatenate(held))) == modes
            and len(talking) == count,
        )
        if to_grid:
            return Exchange(self._ranks, own_modes, own_points, adds=not own_points.is_tiled)
        return Exchange(self._ranks, own_points, own_modes)

    def _strips_of(self, axis: AxisBasis, kind: Any, numbers: Array, to_grid: bool) -> list[Strip]:
        """The matrices of one class of components along `axis`, for the modes of some `numbers`."""
        key = axis.name, axis.points, kind, numbers.tobytes(), to_grid
        if key not in self._strips:
            matrices = np.zeros((len(numbers), *(axis.points, axis.size)[:: 1 if to_grid else -1]))
            for whole, number in zip(matrices, numbers.tolist()):
                if (matrix := axis.matrix(kind, number, to_grid)) is not None and matrix.size:
                    whole[-len(matrix) :, -matrix.shape[1] :] = matrix
            self._strips[key] = Strip.cut(matrices)
        return self._strips[key]

    def _by_mode(
        self,
        axis: AxisBasis,
        dim: int,
        width: int,
        classes: Sequence[Any],
        numbers: Array,
        to_grid: bool,
    ) -> DenseByMode:
        """The stage for modes of `numbers`, and components of `classes` with `width` channels."""
        kinds, is_mirrored = np.transpose(sorted(classes)).repeat(width, 1)
        kinds, counts = np.unique(kinds, return_counts=True)
        strips = [self._strips_of(axis, kind, numbers, to_grid) for kind in kinds.tolist()]
        mirrored = np.flatnonzero(np.diff(is_mirrored, prepend=0, append=0)).reshape(-1, 2).tolist()
        signs = CachedArray((-1.0) ** np.add.outer(numbers, range(axis.size)))
        size = axis.points if to_grid else axis.size
        return DenseByMode(dim, dim + 1, size, to_grid, counts.tolist(), strips, mirrored, signs)

    def grid_shape(self, spectrum: Spectrum) -> Points:
        """The shape of this rank's part of a field's grid, with the axes in reverse order."""
        cuts = zip(spectrum.axes, (1, *self._mesh), (0, *self._place))
        ends = [span(x.points, count, k) if x.points > 1 else (0, 1) for x, count, k in cuts]
        return tuple(stop - start for start, stop in ends[::-1])

    def __call__(
        self, fields: Sequence[Spectrum], to_grid: bool
    ) -> tuple[StagedTransform, list[Any]]:
        """Build the joint transform of `fields` that share their bases, to the grid or from it.

        Also returns a sparse matrix for each field, between its flat coefficients and the
        transform's, in the same direction.
        """
        first, held = fields[0], self._held(fields[0])
        own = [indices[place] for indices, place in zip(held, self._place)]
        # The components are sorted by class for each stage that has a matrix for each class.
        classes = [[kind for x in fields for kind in x.axes[k].classes] for k in range(len(own))]
        orders = [np.lexsort(np.transpose(kinds)[::-1]) for kinds in classes if kinds]
        orders = [np.arange(sum(x.components for x in fields)), *orders]
        packed_order = order = orders.pop()

        def mixing(blocks: Sequence[Array], new: Array, width: int) -> Array:
            """The real matrix, for channels, of `blocks` that lead towards the grid."""
            matrix = block_diag(*blocks)[np.ix_(new, order)]
            real = np.kron(matrix.real, np.eye(width))
            if matrix.imag.any():
                real += np.kron(matrix.imag, np.kron(np.eye(width // 2), QUARTER_TURN))
            return real if to_grid else real.T

        stages: list[Any] = []
        for k, axis in reversed(list(enumerate(first.axes))):
            dim, width = -1 - k, _width(first, k)
            if len(held[k]) > 1:
                stages.append(
                    self._transposition(
                        k, held[k], len(axis.numbers), first.axes[k + 1].points, to_grid
                    )
                )
            if axis.kind in ("real", "complex"):
                stages.append(
                    Fourier(dim, int(axis.numbers.max()), axis.points, axis.kind == "real", to_grid)
                )
            elif axis.classes:
                stages.append(
                    self._by_mode(
                        axis, dim, width, classes[k], first.axes[k - 1].numbers[own[k - 1]], to_grid
                    )
                )
            elif axis.kind == "functions":
                stages.append(Dense(dim, CachedArray(axis.matrix(None, 0, to_grid))))
            if axis.regularity is None and axis.spin is None:
                continue
            new = orders.pop() if axis.classes else order
            if all(x.components == 1 for x in fields):
                continue
            if axis.spin is not None:
                spins = [np.conj(x.axes[k].spin).T for x in fields]
                stages.append(Dense(CHANNELS, CachedArray(mixing(spins, new, width))))
            else:
                mixes = [
                    mixing([x.axes[k].regularity(degree) for x in fields], new, width)
                    for degree in own[k - 1].tolist()
                ]
                count = width * len(order)
                stages.append(
                    MixByMode(dim + 1, CachedArray(np.reshape(mixes, (-1, count, count))))
                )
            order = new
        shape = (len(order) * _width(first, len(own)), *map(len, own[::-1]))
        layout = _layout(stages, len(shape) + 1)
        matrices = _packing(fields, own, np.argsort(packed_order), shape, layout, to_grid)
        return StagedTransform(
            stages if to_grid else stages[::-1], shape, layout, to_grid
        ), matrices


def _width(spectrum: Spectrum, axes: int) -> int:
    """The number of channels for each component, while the first so many `axes` are spectral."""
    return 1 << (spectrum.is_complex + sum(axis.kind == "real" for axis in spectrum.axes[:axes]))


def _layout(stages: Sequence[Any], ndim: int) -> Points:
    """The order in memory of the coefficients' dimensions that spares the first `stages` a copy."""
    modes = [
        x.modes if isinstance(x, DenseByMode) else x.dim
        for x in stages
        if isinstance(x, DenseByMode | MixByMode)
    ]
    is_along = (
        stages
        and (modes or isinstance(stages[0], Fourier))
        and isinstance(stages[0], Dense | DenseByMode | Fourier)
    )
    last = [stages[0].dim] if is_along and stages[0].dim not in (CHANNELS, *modes[:1]) else []
    return tuple(dim for dim in leading(ndim, [*modes[:1], CHANNELS], last) if dim)


def _packing(
    fields: Sequence[Spectrum],
    own: Sequence[Array],
    slots: Array,
    shape: Points,
    layout: Points,
    to_grid: bool,
) -> list[Any]:
    """Return the matrices between each field's flat coefficients and those of a transform.

    The transform's form an array of `shape`, in the order `layout`. It has the modes `own` along
    each axis, and the fields' components at `slots`. The matrices also normalise the FFTs.
    """
    first, size = fields[0], math.prod(shape)
    sizes = [shape[dim - 1] for dim in layout]
    strides = dict(zip(layout, (math.prod(sizes[k + 1 :]) for k in range(len(sizes)))))
    places, part, offsets, weights = first.places(), 0, 0, np.ones(first.sines.shape[1:])
    for k, (axis, place, sine) in enumerate(zip(first.axes, places, first.sines)):
        offsets = offsets + own[k].searchsorted(place) * strides[len(shape) - k]
        if axis.kind == "real":
            part, weights = 2 * part + sine, weights * np.where(place, 0.5 if to_grid else 2, 1)
        if axis.kind in ("real", "complex") and not to_grid:
            weights = weights / axis.points
    matrices, start = [], 0
    for field in fields:
        components = slots[start : (start := start + field.components)]
        channels = np.add.outer(components * _width(first, len(own)), range(1 + first.is_complex))
        indices = np.add.outer(
            channels.ravel() * strides[CHANNELS], offsets + part * strides[CHANNELS]
        )
        indices, entries = np.broadcast_arrays(np.where(places[0] >= 0, indices, -1), weights)
        matrix = selection(indices.ravel(), size, entries.ravel())
        matrices.append(matrix.T.tocsr() if to_grid else matrix)
    return matrices
