"""Conversions between Dedalus's fields and our states, on this MPI rank's part of the grid.

A state is an array `(channel, *block)`. A channel is one real scalar component of a field, and a
block is this rank's part of the grid.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hybridflow.parallel.blocks import part
from hybridflow.parallel.mpi import all_ranks
from hybridflow.support.types import Array, Points

THIN = 2  # An axis with so few points holds one mode, as in a 2.5-D problem, and a state omits it.


def grid_of(field: Any, scales: Any = 1) -> Points:
    """The shape of a field's whole grid at `scales`, with 1 along each axis without a basis."""
    return tuple(map(int, field.dist.grid_layout.global_shape(field.domain, scales)))


def components(field: Any) -> Points:
    """The shape of a field's tensor indices: `()` for a scalar, and `(2,)` for a vector in 2-D."""
    return tuple(system.dim for system in field.tensorsig)


def is_complex(field: Any) -> bool:
    """True if a field or an expression has complex values."""
    return bool(np.dtype(field.dtype).kind == "c")


def flat(fields: Sequence[Any]) -> Array:
    """Concatenate this rank's data of Dedalus `fields`, in their present layouts, into a vector."""
    return np.concatenate([field.data.ravel() for field in fields])


def fill(fields: Sequence[Any], coefficients: Array) -> None:
    """Sets this rank's coefficients of all `fields` from one vector, in the order of `flat`."""
    start = 0
    for field in fields:
        field.preset_layout("c")
        data = field.data
        data[...] = coefficients[start : start + data.size].reshape(data.shape)
        start += data.size


def by_field(fields: Iterable[Any], states: Array) -> Iterator[Array]:
    """Splits states `(batch, channel, *block)` into each field's `(batch, component, *block)`.

    Each pair of channels of a complex field becomes one complex component.
    """
    for field in fields:
        count = math.prod(components(field)) * (1 + is_complex(field))
        channels, states = states[:, :count], states[:, count:]
        yield channels[:, ::2] + 1j * channels[:, 1::2] if is_complex(field) else channels


class StateGrid:
    """The grid of a state made of Dedalus `fields`, which is that of the field with most points.

    `axes` are those of Dedalus's axes that the state has, and `points` are their sizes.
    """

    def __init__(self, fields: Sequence[Any]) -> None:
        fullest = max(fields, key=lambda field: math.prod(grid_of(field)))
        self.dist, self.domain = fullest.dist, fullest.domain
        self.ranks = all_ranks(self.dist.comm)
        self.axes = [axis for axis, size in enumerate(grid_of(fullest)) if size > THIN]
        self.points = self.shape_of(fullest)
        self.has_one_whole_basis = [basis.dim for basis in self.domain.bases] == [len(self.axes)]
        self.scales, self.box = functools.cache(self._scales), functools.cache(self._box)

    def shape_of(self, field: Any, scales: Any = 1) -> Points:
        """Return a Dedalus field's grid size along each axis of the state: 1 if it has no basis."""
        return tuple(grid_of(field, scales)[axis] for axis in self.axes)

    def axes_lacked_by(self, field: Any) -> list[int]:
        """The axes of the state along which a field has no basis, and so is uniform."""
        return [axis for axis, size in enumerate(self.shape_of(field)) if size == 1]

    def _scales(self, points: Points) -> tuple[float, ...]:
        """Return the Dedalus scale factors, one for each axis, that give a grid of `points`."""
        scales = [1.0] * self.dist.dim
        for axis, n, size in zip(self.axes, points, self.points):
            scale = n / size
            # Dedalus takes the ceiling of `scale*size`, which rounding can push one too high.
            scales[axis] = scale if math.ceil(scale * size) == n else math.nextafter(scale, 0)
        return tuple(scales)

    def _box(self, points: Points) -> Array:
        """Return the index range of this rank's part of a grid of `points`, in Dedalus's layout.

        The array is `(axis, 2)`, with a start and a stop for each axis. An empty part gives zeros.
        """
        slices = self.dist.grid_layout.slices(self.domain, self.scales(points))
        ends = np.array([(rows.start, rows.stop) for rows in slices], dtype=np.int64)
        return np.asarray(ends[self.axes] * np.diff(ends).all())

    def coordinates(self, points: Points) -> dict[str, Array]:
        """The coordinates along each axis of a whole grid of `points`, by the axis's name."""
        lines: dict[int, Array] = {}
        for basis in self.domain.bases:
            first = self.dist.first_axis(basis)
            scales = self.scales(points)[first : first + basis.dim]
            lines |= dict(enumerate(basis.global_grids(self.dist, scales), first))
        return {self.dist.coords[axis].name: lines[axis].ravel() for axis in self.axes}


class FieldChannels:
    """Copies values between Dedalus `fields` and a state array `(channel, *block)`.

    The array covers this rank's part of the grid `frame`. Each real component of a field is one
    channel, and each complex one is two. A field that lacks some axes is uniform along them.
    """

    def __init__(self, fields: Sequence[Any], frame: StateGrid) -> None:
        self.fields, self.frame = fields, frame
        self._is_full = [not frame.axes_lacked_by(field) for field in fields]
        self._thin = tuple(k - frame.dist.dim for k in range(frame.dist.dim) if k not in frame.axes)

    def put(self, state: Array, points: Points) -> None:
        """Set the Dedalus fields' grid values from a state `(channel, *block)` on `points`."""
        parts = by_field(self.fields, state[None])
        for field, (values,), is_full in zip(self.fields, parts, self._is_full):
            field.preset_scales(self.frame.scales(points))
            field.preset_layout("g")
            values = values if is_full else self._averaged(field, values, points)
            if field.data.size:
                values = np.expand_dims(values, self._thin)
                field.data[...] = values.reshape(*components(field), *values.shape[1:])

    def _averaged(self, field: Any, values: Array, points: Points) -> Array:
        """This rank's share of the mean of `values` over the axes that `field` lacks."""
        sizes = self.frame.shape_of(field, field.scales)
        lacking = tuple(axis for axis, size in enumerate(sizes, 1) if size == 1)
        box = (slice(*x) if n > 1 else slice(None) for n, x in zip(sizes, self.frame.box(points)))
        counted = np.concatenate([values, np.ones_like(values[:1])])
        sums = np.zeros((len(counted), *sizes), values.dtype)
        sums[:, *box] = counted.sum(lacking, keepdims=True)
        sums = self.frame.ranks.total(sums)
        slices = field.layout.slices(field.domain, field.scales)
        return np.asarray((sums[:-1] / sums[-1])[:, *(slices[axis] for axis in self.frame.axes)])

    def take(self, points: Points) -> Array:
        """Return the Dedalus fields' grid values as a state `(channel, *block)` on `points`."""
        box, channels = self.frame.box(points), []
        block = np.diff(box).ravel()
        thin = [0 if k in self._thin else slice(None) for k in range(-self.frame.dist.dim, 0)]
        for field, is_full in zip(self.fields, self._is_full):
            field.change_scales(self.frame.scales(points))
            # A field that lacks an axis is small, and some ranks have none of it.
            data = field["g"] if is_full else field.allgather_data("g")
            data = data[..., *thin] if block.all() else np.zeros((*components(field), *block))
            if block.all() and not is_full:
                data = part(np.broadcast_to(data, components(field) + points), map(slice, *box.T))
            for values in data.reshape(math.prod(components(field)), *block):
                channels += [values.real, values.imag] if is_complex(field) else [values]
        return np.stack(channels)

    def encode(self, states: Array, points: Points | None = None) -> Array:
        """Transform states `(batch, channel, *block)` to spectral `(coefficient, batch)`."""
        columns = []
        for state in states:
            self.put(state, points or self.frame.points)
            for field in self.fields:
                field.change_layout("c")
            columns.append(flat(self.fields))
        return np.stack(columns, 1)

    def decode(self, coefficients: Array, points: Points | None = None) -> Array:
        """Transform spectral `(coefficient, batch)` to states `(batch, channel, *block)`."""
        points, states = points or self.frame.points, []
        for column in coefficients.T:
            for field in self.fields:
                field.preset_scales(self.frame.scales(points))
            fill(self.fields, column)
            states.append(self.take(points))
        return np.stack(states)
