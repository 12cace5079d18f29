"""Between Dedalus's fields and the channels of a state, on this rank's block of the grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.imports import MPI
from hybridflow.support.types import Array, Points

THIN = 2  # An axis with so few points holds one mode, as in a 2.5-D problem, and a state omits it.


def grid_of(field: Any, scales: Any = 1) -> Points:
    return tuple(map(int, field.dist.grid_layout.global_shape(field.domain, scales)))


def components(field: Any) -> Points:
    return tuple(system.dim for system in field.tensorsig)


def flat(fields: Sequence[Any]) -> Array:
    return np.concatenate([field.data.ravel() for field in fields])


def fill(fields: Sequence[Any], coefficients: Array) -> None:
    start = 0
    for field in fields:
        field.preset_layout("c")
        data = field.data
        data[...] = coefficients[start : start + data.size].reshape(data.shape)
        start += data.size


class ComponentFrame:
    """The axes of a state, which are those of its fullest field."""

    def __init__(self, fields: Sequence[Any]) -> None:
        fullest = max(fields, key=lambda field: math.prod(grid_of(field)))
        self.dist, self.domain, shape = fullest.dist, fullest.domain, grid_of(fullest)
        self.axes = [axis for axis, size in enumerate(shape) if size > THIN]
        self.points = tuple(shape[axis] for axis in self.axes)
        self.scales, self.box = functools.cache(self._scales), functools.cache(self._box)
        self.boxes = functools.cache(
            lambda grid: np.array(self.dist.comm.allgather(self.box(grid)))
        )

    def _scales(self, points: Points) -> tuple[float, ...]:
        scales = [1.0] * self.dist.dim
        for axis, n, size in zip(self.axes, points, self.points):
            # Dedalus takes the ceiling of `scale*size`, which rounding can push one too high.
            scales[axis] = (
                n / size if math.ceil(n / size * size) == n else math.nextafter(n / size, 0)
            )
        return tuple(scales)

    def _box(self, points: Points) -> Array:
        slices = self.dist.grid_layout.slices(self.domain, self.scales(points))
        ends = np.array([(part.start, part.stop) for part in slices], dtype=np.int64)
        return np.asarray(ends[self.axes] * np.diff(ends).all())

    def coordinates(self, points: Points) -> dict[str, Array]:
        lines: dict[int, Array] = {}
        for basis in self.domain.bases:
            first = self.dist.first_axis(basis)
            scales = self.scales(points)[first : first + basis.dim]
            lines |= dict(enumerate(basis.global_grids(self.dist, scales), first))
        return {self.dist.coords[axis].name: lines[axis].ravel() for axis in self.axes}


class Values:
    """Sets and reads `fields` as `(channel, *block)`. A complex one has two channels for each.

    A field that lacks some of the axes is uniform along them.
    """

    def __init__(self, fields: Sequence[Any], frame: ComponentFrame) -> None:
        self.fields, self.frame = fields, frame
        self.complex = [np.dtype(f.dtype).kind == "c" for f in fields]
        self._full = [all(grid_of(f)[axis] > 1 for axis in frame.axes) for f in fields]
        self._thin = [axis not in frame.axes for axis in range(frame.dist.dim)]

    def put(self, values: Array, points: Points) -> None:
        start, scales = 0, self.frame.scales(points)
        for field, is_complex, full in zip(self.fields, self.complex, self._full):
            lead = components(field)
            own = values[start : (start := start + math.prod(lead) * (1 + is_complex))]
            own = own[::2] + 1j * own[1::2] if is_complex else own
            field.preset_scales(scales)
            field.preset_layout("g")
            own = own if full else self._averaged(field, own, points)
            if field.data.size:
                sizes = (
                    1 if thin else n for thin, n in zip(self._thin, field.data.shape[len(lead) :])
                )
                field.data[...] = own.reshape(*lead, *sizes)

    def take(self, points: Points) -> Array:
        parts, block = [], np.diff(self.frame.box(points)).ravel()
        for field, is_complex, full in zip(self.fields, self.complex, self._full):
            field.change_scales(self.frame.scales(points))
            count, data = math.prod(components(field)), field["g"]
            if not full:
                data = self._everywhere(field, points)
            if block.all():
                data = data[(..., *(0 if thin else slice(None) for thin in self._thin))]
                data = data.reshape(count, *data.shape[-len(block) :])
            data = np.broadcast_to(data if block.all() else 0.0, (count, *block))
            if is_complex:
                data = np.stack([data.real, data.imag], 1).reshape(2 * count, *block)
            parts.append(data.real)
        return np.concatenate(parts)

    def _place(self, sizes: Sequence[int], points: Points) -> tuple[Any, ...]:
        """Where the block lies in an array that has a size of 1 along some of the axes."""
        ends = zip(sizes, self.frame.box(points))
        return (..., *(slice(*pair) if size > 1 else slice(None) for size, pair in ends))

    def _averaged(self, field: Any, values: Array, points: Points) -> Array:
        """The field's own share of the mean over the axes that it lacks."""
        sizes = [grid_of(field, field.scales)[axis] for axis in self.frame.axes]
        lacking = tuple(axis for axis, size in enumerate(sizes, 1) if size == 1)
        sums = np.zeros((len(values) + 1, *sizes), values.dtype)
        counted = np.concatenate([values, np.ones_like(values[:1])])
        sums[self._place(sizes, points)] = counted.sum(lacking, keepdims=True)
        field.dist.comm.Allreduce(MPI.IN_PLACE, sums)
        slices = field.layout.slices(field.domain, field.scales)
        return np.asarray(
            (sums[:-1] / sums[-1])[(..., *(slices[axis] for axis in self.frame.axes))]
        )

    def _everywhere(self, field: Any, points: Points) -> Array:
        """Such a field's values on the block, with a size of 1 along the axes that it lacks."""
        whole, index = field.allgather_data(), [slice(None)] * field.dist.dim
        sizes = [whole.shape[axis - field.dist.dim] for axis in self.frame.axes]
        for axis, part in zip(self.frame.axes, self._place(sizes, points)[1:]):
            index[axis] = part
        return np.asarray(whole[(..., *index)])

    def encode(self, states: Array, points: Points | None = None) -> Array:
        """From `(batch, channel, *block)` to this rank's coefficients, `(coefficient, batch)`."""
        columns = []
        for state in states:
            self.put(state, points or self.frame.points)
            for field in self.fields:
                field.change_layout("c")
            columns.append(flat(self.fields))
        return np.stack(columns, 1)

    def decode(self, coefficients: Array, points: Points | None = None) -> Array:
        points, states = points or self.frame.points, []
        for column in coefficients.T:
            for field in self.fields:
                field.preset_scales(self.frame.scales(points))
            fill(self.fields, column)
            states.append(self.take(points))
        return np.stack(states)
