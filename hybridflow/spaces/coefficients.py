"""Parameters that are arrays, functions or files, as functions of position in expressions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import chebyshev

from hybridflow.equations.algebra import Expr, coordinate
from hybridflow.equations.tables import Table
from hybridflow.errors import InputError, suggest
from hybridflow.protocols import Array, Points
from hybridflow.spaces.grid import Axis, holds_jump
from hybridflow.spaces.state_reader import Reader
from hybridflow.storage.state_files import read_fields
from hybridflow.support import blocks
from hybridflow.support.layout import WHOLE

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
    if isinstance(value, Mapping):
        if set(value) != {"file"} or not isinstance(value["file"], (str, Path)):
            raise InputError(
                f'Give the parameter {name} from a file as {{ file = "{name}.npy" }}, '
                f'or as a function of one argument by {{ table = "{name}.csv" }}.'
            )
        value = Path(value["file"])
    if isinstance(value, Path):
        value = read_fields(WHOLE, value, {name: ()})
    values = value if isinstance(value, Mapping) else {name: value}
    coordinates = {axis: own.coordinates() for axis, own in domain.items()}
    reader = Reader(
        WHOLE, {name: ()}, coordinates, [a.periodic for a in domain.values()], role="parameter"
    )
    found = reader.read(values, lambda _, snapshot: snapshot.values)
    if len(found) > 1:
        raise InputError(f"The parameter {name} must have the grid's shape, {reader.points}.")
    return found[0, 0].numpy()


def interpolation(axis: Axis, x: Array, order: int = 0, jumps: bool = False) -> Array:
    """The matrix from an axis's values to their derivative of `order` at the places `x`."""
    n, share = axis.points, (x - axis.bounds[0]) / axis.length
    if jumps:
        cells = np.floor(share * n + axis.periodic / 2).astype(int)
        chosen: Array = np.eye(n)[cells % n if axis.periodic else cells.clip(0, n - 1)]
        return chosen * (order == 0)
    if axis.periodic:
        k = 2j * np.pi * np.fft.fftfreq(n, 1 / n)
        waves = np.exp(np.outer(share, k)) * (k / axis.length) ** order
        return np.asarray(np.fft.fft(waves, axis=1).real / n)
    nodes = 2 * (axis.coordinates() - axis.bounds[0]) / axis.length - 1
    if axis.spacing == "chebyshev":
        series = chebyshev.chebder(np.linalg.inv(chebyshev.chebvander(nodes, n - 1)), order)
        return np.asarray(chebyshev.chebval(2 * share - 1, series).T * (2 / axis.length) ** order)
    # The cubic through the four nearest cells.
    place = (share * n - 0.5).clip(-0.5, n - 0.5)
    first = (np.floor(place).astype(int) - 1).clip(0, n - 4)
    cubics = np.polynomial.polynomial.polyder(
        np.linalg.inv(np.vander(np.arange(4), increasing=True)), order
    )
    weights = np.zeros((len(x), n))
    local = np.polynomial.polynomial.polyval(place - first, cubics).T * (n / axis.length) ** order
    np.put_along_axis(weights, first[:, None] + np.arange(4), local, axis=1)
    return weights


@dataclass(frozen=True)
class Noise:
    """Standard normal values on a grid. Ranks draw them in slabs, so that none holds them all."""

    seed: int
    points: Points
    small: bool

    def slabs(self) -> Iterator[tuple[slice, Array]]:
        random = np.random.default_rng(self.seed)
        for rows in blocks.slabs(self.points) if self.small else [slice(0, self.points[0])]:
            yield rows, random.standard_normal((rows.stop - rows.start, *self.points[1:]))


def _contracted(values: Array, weights: Sequence[Array], scattered: bool) -> Array:
    if scattered:
        pairs = (item for axis, w in enumerate(weights) for item in (w, [9, axis]))
        return np.asarray(np.einsum(values, range(len(weights)), *pairs, [9], optimize=True))
    for matrix in reversed(weights):
        values = np.tensordot(matrix, values, (1, -1))
    return values


def as_function(
    name: str, values: Array | Noise, axes: Sequence[Axis], order: Sequence[int] = ()
) -> Expr:
    """Smooth values are interpolated. Values that jump are constant in each cell."""
    jumps = not order and not isinstance(values, Noise) and holds_jump(WHOLE, values, axes)
    order = list(order) or [0] * len(axes)

    def sample(*places: Any) -> Array:
        weights = [interpolation(a, np.ravel(x), n, jumps) for a, x, n in zip(axes, places, order)]
        shapes = [np.shape(x) for x in places]
        scattered = len(set(shapes)) == 1 and np.size(places[0]) > 0  # and not a mesh
        slabs = values.slabs() if isinstance(values, Noise) else [(slice(None), values)]
        first, *rest = weights
        result = sum(_contracted(slab, [first[:, rows], *rest], scattered) for rows, slab in slabs)
        return np.reshape(result, shapes[0]) if scattered else np.asarray(result)

    derivatives: dict[Expr, Expr] = {}

    def derivative(self: Expr, symbol: Expr) -> Expr:
        if symbol not in self.args or jumps:
            return sympy.S.Zero
        higher = [n + (place == symbol) for n, place in zip(order, self.args)]
        if symbol not in derivatives:
            derivatives[symbol] = as_function(
                f"{name}_{self.args.index(symbol)}", values, axes, higher
            )
        return derivatives[symbol]

    members = {"sample": staticmethod(sample), "jumps": jumps, "_eval_derivative": derivative}
    return type(name, (sympy.Function,), members)(*map(coordinate, range(len(axes))))
