"""Turns a parameter that is an array, a function or a file into a SymPy function of position."""

import functools
import hashlib
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from hybridflow.errors import InputError
from hybridflow.io.formats import read_field
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.launch import launched_ranks
from hybridflow.problem import grid
from hybridflow.problem.data.alignment import aligned, is_labelled
from hybridflow.problem.data.state_reader import Reader, refuse_repeated_end
from hybridflow.problem.equations.algebra import Expr, coordinate, raised
from hybridflow.problem.equations.inputs import NO_INPUTS, Input, Inputs
from hybridflow.problem.grid import Axis
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.lazy import LazyArray, Mapped
from hybridflow.support.tensors import library, times
from hybridflow.support.types import Array, Points


class FileField(LazyArray):
    """The values `(*points)` of a parameter on the target grid, read from a file on demand.

    No MPI rank holds all of them. Each scans the file in slabs, to find its `digest`, whether
    it `is_finite`, and whether it `jumps`.
    """

    def __init__(self, source: LazyArray, axes: Sequence[Axis]) -> None:
        self._source, self._axes = source, axes
        self.shape, self.dtype = source.shape, np.dtype(float)
        sha, low, high = hashlib.sha256(), np.inf, -np.inf
        for slab in self._slabs():
            sha.update(slab.tobytes())
            low, high = slab.min(initial=low), slab.max(initial=high)
        self.digest = sha.hexdigest()[: grid.DIGITS]
        self.is_finite = bool(np.isfinite([low, high]).all())
        self.jumps = self.is_finite and self._has_jump(grid.least_jump(low, high))

    def read(self, lines: Sequence[Array]) -> Array:
        return self._source.read(lines).astype(float)

    def _rows(self, rows: Array) -> Array:
        return self.read([rows, *map(np.arange, self.shape[1:])])

    def _slabs(self) -> Iterator[Array]:
        return (self._rows(np.arange(self.shape[0])[rows]) for rows in blocks.slabs(self.shape))

    def _has_jump(self, least: float) -> bool:
        """Whether the field has a discontinuity larger than `least` along any axis.

        The file is scanned in slabs, which overlap so that no jump hides between two.
        """
        ends = grid.past_ends(self._axes[0], self.shape[0])
        seen, last = self._rows(ends[:2]), self._rows(ends[-2:])
        for slab in itertools.chain(self._slabs(), [last]):
            lines = [seen := np.concatenate([seen[-4:], slab])]
            for k, (axis, size) in list(enumerate(zip(self._axes, self.shape)))[1:]:
                lines.append(np.moveaxis(slab, k, 0)[grid.past_ends(axis, size)])
            if any(grid.has_jump_along(x, least) for x in lines):
                return True
        return False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """Yield the field slab by slab, each with its columns of the interpolation matrices.

        `weights` has a matrix `(place, point)` for each axis. The slabs' interpolants sum to that
        of the whole field. Values whose weights are all zero are not read from the file.
        """
        matrices = [x.tocsc() if hasattr(x, "tocsc") else dense(x) for x in weights]
        used = [np.flatnonzero(abs(x).sum(0)) for x in matrices]
        used = [columns if len(columns) else np.zeros(1, int) for columns in used]
        later = [x[:, columns] for x, columns in zip(matrices[1:], used[1:])]
        for rows in blocks.slabs(list(map(len, used))):
            yield self.read([used[0][rows], *used[1:]]), [matrices[0][:, used[0][rows]], *later]


def _in_file(name: str, value: Any, domain: Mapping[str, Axis]) -> FileField | None:
    """Open a parameter that is a file or an xarray as a field that is read on demand.

    Returns None for values in memory, and for invalid ones, whose fault `read_data` will name.
    """
    if isinstance(value, FileField):
        return value
    coordinates, label = grid.coordinates_of(domain), f"the parameter {name}"
    periodic = {n: axis.periodic for n, axis in domain.items()}
    value = {"file": value} if isinstance(value, Path) else value
    if isinstance(value, Mapping):
        value = read_field(SERIAL, name, value, coordinates)
    if is_labelled(value):
        value = aligned(value, coordinates, list(periodic.values()), label)
    value = Mapped(value) if isinstance(value, np.memmap) else value
    fits = isinstance(value, LazyArray) and value.shape == tuple(map(len, coordinates.values()))
    if not (fits and value.dtype.kind in "biuf"):
        return None
    if not (field := FileField(value, list(domain.values()))).is_finite:
        return None
    refuse_repeated_end(field, periodic, label, True)
    return field


def is_data(value: object) -> bool:
    """Whether a parameter's value is a field or a table, and not a number or an expression."""
    is_array = bool(getattr(value, "ndim", 0))
    return is_array or callable(value) or isinstance(value, (Mapping, Path, list, tuple))


def read_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array:
    """The values `(*points)` on the target grid of a parameter: an array, a function or a file."""
    value = {"file": value} if isinstance(value, Path) else value
    periodic = [axis.periodic for axis in domain.values()]
    reader = Reader(SERIAL, {name: ()}, grid.coordinates_of(domain), periodic, role="parameter")
    batch = reader.read({name: value}, lambda _, snapshot: snapshot.values).values
    if len(batch) > 1:
        raise InputError(f"The parameter {name} must have the grid's shape, {reader.points}.")
    return batch[0, 0].numpy()


def open_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array | FileField:
    """Load a coefficient field on the target grid, or under MPI open its file for lazy reads."""
    lazy = _in_file(name, value, domain) if launched_ranks() > 1 and len(domain) > 1 else None
    return lazy or read_data(name, value, domain)


@dataclass(frozen=True)
class Noise:
    """A field of independent standard normal values on a grid, drawn from a `seed`.

    If `in_slabs`, as under MPI, it is drawn a slab at a time to save memory, with the same values.
    """

    seed: int
    points: Points
    in_slabs: bool
    jumps = False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """Yield the random field slab by slab, each with its columns of the interpolation matrices.

        `weights` has a matrix `(place, point)` for each axis. The slabs' interpolants sum to that
        of the whole field.
        """
        random = np.random.default_rng(self.seed)
        if not self.in_slabs:
            yield random.standard_normal(self.points), list(weights)
            return
        first = dense(weights[0])
        for rows in blocks.slabs(self.points):
            slab = random.standard_normal((rows.stop - rows.start, *self.points[1:]))
            yield slab, [first[:, rows], *weights[1:]]


def _contracted(values: Any, weights: Sequence[Any], scattered: bool) -> Any:
    """Interpolate grid `values` by applying one matrix `(place, point)` along each axis.

    If the places are `scattered`, row p of every matrix belongs to place p, and the result is
    `(place,)`. Otherwise the rows span a mesh, which is the result's shape.
    """
    first, *others = weights
    if scattered:
        values = times(first, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        for matrix in others:
            weight = library(values).asarray(dense(matrix))
            values = library(values).einsum("pi...,pi->p...", values, weight)
        return values
    for axis, matrix in reversed(list(enumerate(weights))):
        lines = values.swapaxes(axis, 0)
        product = times(matrix, lines.reshape(len(lines), -1))
        values = product.reshape(matrix.shape[0], *lines.shape[1:]).swapaxes(0, axis)
    return values


def _remembering(sample: Callable[..., Array]) -> Callable[..., Array]:
    """Wrap a function of coordinate arrays so that it caches its last result.

    A coefficient that stays in its file is then not read again at each output time.
    """

    @functools.lru_cache(1)
    def kept(*places: tuple[Points, bytes]) -> Array:
        return sample(*(np.frombuffer(data).reshape(shape) for shape, data in places))

    return lambda *places: kept(*((np.shape(x), np.asarray(x, float).tobytes()) for x in places))


def as_function(
    name: str,
    values: Array | Noise | FileField,
    axes: Sequence[Axis],
    order: Sequence[int] = (),
    inputs: Inputs = NO_INPUTS,
) -> Expr:
    """A SymPy function of the coordinates that interpolates `values` `(*points)` on a grid.

    `order` asks for a derivative along each of the `axes`. Values with a discontinuity are taken as
    constant in each cell. If `name` is among the `inputs`, the parameters that are kept symbolic,
    the function can also be evaluated from that parameter's current tensor.
    """
    jumps = not order and (
        grid.holds_jump(SERIAL, values, axes) if isinstance(values, np.ndarray) else values.jumps
    )
    label = name + "".join(f"_{axis}" * n for axis, n in enumerate(order))
    order = list(order) or [0] * len(axes)

    def interpolated(data: Any, *places: Any) -> Any:
        places = tuple(map(np.asarray, places))
        weights = [interpolation(a, x.ravel(), n, jumps) for a, x, n in zip(axes, places, order)]
        shapes = [x.shape for x in places]
        scattered = len(set(shapes)) == 1 and places[0].size > 0  # and not a mesh
        parts = data.parts(weights) if isinstance(data, (Noise, FileField)) else [(data, weights)]
        result = functools.reduce(operator.add, (_contracted(x, w, scattered) for x, w in parts))
        return result.reshape(shapes[0]) if scattered else result

    @functools.cache
    def differentiated(higher: tuple[int, ...], is_input: bool) -> Expr:
        return as_function(name, values, axes, higher, inputs if is_input else NO_INPUTS)

    def derivative(self: Expr, position: int) -> Expr:
        if jumps:
            return sympy.S.Zero
        higher = raised(tuple(order), position - 1)
        return differentiated(higher, isinstance(self, Input)).func(*self.args)

    sampled: Callable[..., Any] = functools.partial(interpolated, values)
    sample = staticmethod(_remembering(sampled) if isinstance(values, FileField) else sampled)
    present = staticmethod(lambda *places: interpolated(inputs.values[name], *places))
    members = {"sample": sample, "present": present, "jumps": jumps, "fdiff": derivative}
    return inputs.function(label, name, **members)(*map(coordinate, range(len(axes))))
