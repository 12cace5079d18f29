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
from hybridflow.problem.grid import Axis, holds_jump
from hybridflow.problem.interpolation import dense, interpolation
from hybridflow.support.tensors import library, times
from hybridflow.support.types import Array, Points

TABLE_KEYS = ("table", "beyond", "column")


def table_of(name: str, value: object) -> Table | None:
    """If the parameter is one."""
    if not (isinstance(value, Mapping) and "table" in value):
        return value if isinstance(value, Table) else None
    for key in value.keys() - set(TABLE_KEYS):
        raise InputError(f"Unknown key '{key}' in the parameter {name}. {suggest(key, TABLE_KEYS)}")
    try:
        return Table(**value)
    except InputError as error:
        raise InputError(f"In the parameter {name}: {error}") from None


def is_data(value: object) -> bool:
    return (
        callable(value)
        or isinstance(value, (Mapping, Path, list, tuple))
        or bool(getattr(value, "ndim", 0))
    )


def read_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array:
    """The values of a parameter on the target grid."""
    values = {name: {"file": value} if isinstance(value, Path) else value}
    coordinates = {axis: own.coordinates() for axis, own in domain.items()}
    reader = Reader(
        SERIAL, {name: ()}, coordinates, [a.periodic for a in domain.values()], role="parameter"
    )
    found = reader.read_timed(values, lambda _, snapshot: snapshot.values).values
    if len(found) > 1:
        raise InputError(f"The parameter {name} must have the grid's shape, {reader.points}.")
    return found[0, 0].numpy()


def open_data(name: str, value: Any, domain: Mapping[str, Axis]) -> Array | FileField:
    """The same, but that under MPI a file's stay in it."""
    found = in_file(name, value, domain) if launched_ranks() > 1 and len(domain) > 1 else None
    return found or read_data(name, value, domain)


@dataclass(frozen=True)
class Noise:
    """Standard normal values on a grid. Ranks draw them in slabs, so that none holds them all."""

    seed: int
    points: Points
    small: bool
    jumps = False

    def parts(self, weights: Sequence[Any]) -> Iterator[tuple[Array, list[Any]]]:
        """As a `FileField`'s."""
        random = np.random.default_rng(self.seed)
        if not self.small:
            yield random.standard_normal(self.points), list(weights)
            return
        first, rest = dense(weights[0]), weights[1:]
        for rows in blocks.slabs(self.points):
            slab = random.standard_normal((rows.stop - rows.start, *self.points[1:]))
            yield slab, [first[:, rows], *rest]


def _contracted(values: Any, weights: Sequence[Any], scattered: bool) -> Any:
    first, *rest = weights
    if scattered:
        values = times(first, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
        for matrix in rest:
            weight = library(values).asarray(dense(matrix))
            values = library(values).einsum("pi...,pi->p...", values, weight)
        return values
    for axis, matrix in reversed(list(enumerate(weights))):
        lines = values.swapaxes(axis, 0)
        found = times(matrix, lines.reshape(len(lines), -1))
        values = found.reshape(matrix.shape[0], *lines.shape[1:]).swapaxes(0, axis)
    return values


def _remembering(sample: Callable[..., Array]) -> Callable[..., Array]:
    """Its last result, so that an output does not read the file anew at each write."""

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
    """Smooth values are interpolated. Values that jump are constant in each cell."""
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
        result = functools.reduce(
            operator.add, (_contracted(x, own, scattered) for x, own in parts)
        )
        return result.reshape(shapes[0]) if scattered else result

    derivatives: dict[tuple[Expr, bool], Expr] = {}

    def derivative(self: Expr, symbol: Expr) -> Expr:
        if symbol not in self.args or jumps:
            return sympy.S.Zero
        higher = [n + (place == symbol) for n, place in zip(order, self.args)]
        if (key := (symbol, isinstance(self, Input))) not in derivatives:
            derivatives[key] = as_function(
                name, values, axes, higher, inputs if key[1] else NO_INPUTS
            )
        return derivatives[key]

    sampled: Callable[..., Any] = functools.partial(interpolated, values)
    sample = staticmethod(_remembering(sampled) if isinstance(values, FileField) else sampled)
    members = {"sample": sample, "jumps": jumps, "_eval_derivative": derivative}
    function = type(label, (Data,), members)
    if name in inputs.reference:
        present = staticmethod(lambda *places: interpolated(inputs.values[name], *places))
        function = inputs.function(label, name, **members, present=present, fixed=function)
    return function(*map(coordinate, range(len(axes))))
