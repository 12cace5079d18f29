"""Parameters that are arrays, functions or files, as functions of position in expressions."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from hybridflow.errors import InputError, suggest
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.launch import launched_ranks
from hybridflow.problem.data.file_fields import FileField, in_file
from hybridflow.problem.data.state_reader import Reader
from hybridflow.problem.equations.algebra import Expr, coordinate
from hybridflow.problem.equations.inputs import NO_INPUTS, Data, Input, Inputs
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import Axis, coordinates_of, holds_jump
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.tensors import library, times
from hybridflow.support.types import Array, Points

TABLE_KEYS = ("table", "beyond", "column")  # of a value such as {"table": "power.csv"}


def table_of(name: str, value: object) -> Table | None:
    """The `Table` that the value of the parameter `name` is or describes, or else None."""
    if not (isinstance(value, Mapping) and "table" in value):
        return value if isinstance(value, Table) else None
    for key in value.keys() - set(TABLE_KEYS):
        raise InputError(f"Unknown key '{key}' in the parameter {name}. {suggest(key, TABLE_KEYS)}")
    try:
        return Table(**value)
    except InputError as error:
        raise InputError(f"In the parameter {name}: {error}") from None


def is_data(value: object) -> bool:
    """Whether a parameter's value is a field or a table, and not a number or an expression."""
    is_array = bool(getattr(value, "ndim", 0))
    return is_array or callable(value) or isinstance(value, (Mapping, Path, list, tuple))


def read_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array:
    """The values `(*points)` on the target grid of a parameter: an array, a function or a file."""
    values = {name: {"file": value} if isinstance(value, Path) else value}
    periodic = [axis.periodic for axis in domain.values()]
    reader = Reader(SERIAL, {name: ()}, coordinates_of(domain), periodic, role="parameter")
    batch = reader.read(values, lambda _, snapshot: snapshot.values).values
    if len(batch) > 1:
        raise InputError(f"The parameter {name} must have the grid's shape, {reader.points}.")
    return batch[0, 0].numpy()


def open_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array | FileField:
    """The values of a parameter on the target grid. Under MPI, those of a file stay in it."""
    lazy = in_file(name, value, domain) if launched_ranks() > 1 and len(domain) > 1 else None
    return lazy or read_data(name, value, domain)


@dataclass(frozen=True)
class Noise:
    """Seeded standard normal values on a grid. Ranks draw them `in_slabs`, to save memory."""

    seed: int
    points: Points
    in_slabs: bool
    jumps = False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """Slabs of the noise, each with the columns of `weights`, a matrix per axis, for it."""
        random = np.random.default_rng(self.seed)
        if not self.in_slabs:
            yield random.standard_normal(self.points), list(weights)
            return
        first = dense(weights[0])
        for rows in blocks.slabs(self.points):
            slab = random.standard_normal((rows.stop - rows.start, *self.points[1:]))
            yield slab, [first[:, rows], *weights[1:]]


def _contracted(values: Any, weights: Sequence[Any], scattered: bool) -> Any:
    """`values` on a grid, with one matrix of `weights` applied along each axis.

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
    """`sample` with its last result cached, so that outputs do not read a file at each write."""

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
    """A SymPy function of the coordinates that takes `values`, `(*points)`, on the grid of `axes`.

    Smooth values are interpolated, and `order` asks for a derivative along each axis. Values that
    jump are constant in each cell. If `name` is one of the `inputs`, the function follows it.
    """
    jumps = not order and (
        holds_jump(SERIAL, values, axes) if isinstance(values, np.ndarray) else values.jumps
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

    def derivative(self: Expr, symbol: Expr) -> Expr:
        if symbol not in self.args or jumps:
            return sympy.S.Zero
        higher = tuple(n + (place == symbol) for n, place in zip(order, self.args))
        return differentiated(higher, isinstance(self, Input))

    sampled: Callable[..., Any] = functools.partial(interpolated, values)
    sample = staticmethod(_remembering(sampled) if isinstance(values, FileField) else sampled)
    members = {"sample": sample, "jumps": jumps, "_eval_derivative": derivative}
    function = type(label, (Data,), members)
    if name in inputs.reference:
        present = staticmethod(lambda *places: interpolated(inputs.values[name], *places))
        function = inputs.function(label, name, **members, present=present, fixed=function)
    return function(*map(coordinate, range(len(axes))))
