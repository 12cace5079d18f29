"""A balance law as its kernels take it: fluxes, products, sources and wave speeds."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.backends.finite_volume.kernels import tracing
from hybridflow.backends.finite_volume.kernels.tracing import UNIFORM, Graph, Number, root
from hybridflow.backends.finite_volume.terms import sort_terms
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import (
    TIME,
    Derivative,
    Expr,
    Jet,
    jets,
    raised,
    written_out,
)
from hybridflow.problem.equations.evaluation import evaluate, hoist, pointwise
from hybridflow.problem.equations.inputs import Input
from hybridflow.problem.equations.waves import speeds

Cell = dict[Expr, Number]  # the values of the channels and the coefficients, by their symbols


def _simplest(expr: Expr) -> Expr:
    """With the terms cancelled that would otherwise cancel in round-off."""
    if sympy.count_ops(expr) > 600:
        return expr
    exact = expr.xreplace({x: sympy.Rational(f"{float(x):.13g}") for x in expr.atoms(sympy.Float)})
    return sympy.factor(sympy.cancel(exact))


class Family(NamedTuple):
    """Channels whose waves along one axis are coupled."""

    channels: list[int]
    speeds: list[tuple[Expr, Expr]]  # for each irreducible block, as `waves.speeds` gives them
    pair: tuple[Expr, Expr] | None  # if all are the mean of one block, or its two extremes


class Law:
    """`dt(q) + sum of D(flux) + factor*D(carried) = source + sum of D(conducted)`.

    The expressions hold the symbols of `channels`, and symbols for their `coefficients`. The
    first `extra` expressions are hoisted with them, for a scheme's own use.
    """

    def __init__(self, rows: Sequence[Expr], dimension: int, extra: Sequence[Expr] = ()) -> None:
        self.size, self.dimension = len(rows), dimension
        self.channels = [Jet(c, (0,) * dimension).symbol for c in range(self.size)]
        self.coefficients: dict[Expr, Expr] = {}
        self.reserved: set[Expr] = set()  # those that stand for their values on one wall
        divergences, rest = sort_terms(rows)
        if any(expr.has(Derivative) and any(map(_has_slope, [written_out(expr)])) for expr in rest):
            raise UnsupportedError("A term with a derivative is no flux, and no factor times one.")
        self.sources = [self.hoisted(written_out(expr)) for expr in rest]
        self.fluxes = [[sympy.S.Zero] * self.size for _ in range(dimension)]
        self.products: list[list[tuple[int, Expr, Expr]]] = [[] for _ in range(dimension)]
        self.conducted: list[tuple[int, int, Expr, Expr]] = []  # row, axis, factor and flux
        for row, axis, factor, carried, conducted in divergences:
            if factor.free_symbols <= {TIME}:
                self.fluxes[axis][row] -= self.hoisted(written_out(factor * carried))
            elif not carried.is_zero:
                parts = (self.hoisted(written_out(x)) for x in (-factor, carried))
                self.products[axis].append((row, next(parts), next(parts)))
            if not conducted.is_zero:
                flux = written_out(conducted)
                if any(sum(j.order) > min(1, j.order[axis]) for j in jets(flux).values()):
                    raise UnsupportedError("A flux holds a slope along its face, or a curvature.")
                self.conducted.append((row, axis, self.hoisted(factor), self.hoisted(flux)))
        self.extra = list(map(self.hoisted, extra))

    def hoisted(self, expr: Expr) -> Expr:
        """A number that is an input has a symbol of its own, so that its algebra can cancel."""
        (result,), parts = hoist([expr])
        known = {
            part: symbol
            for symbol, part in self.coefficients.items()
            if symbol not in self.reserved
        }
        for whole in parts.values():
            for part in [whole] if whole.free_symbols else sorted(whole.atoms(Input), key=str):
                if part not in known:
                    known[part] = sympy.Symbol(f"known_{len(self.coefficients)}")
                    self.coefficients[known[part]] = part
        return result.xreplace({symbol: part.xreplace(known) for symbol, part in parts.items()})

    def is_field(self, symbol: Expr) -> bool:
        return bool(self.coefficients[symbol].free_symbols - {TIME})

    def reconstructed(self, axis: int) -> list[Expr]:
        """The channels, and the coefficients that the waves along an axis see vary."""
        held = sympy.Tuple(*self.fluxes[axis], *self.products[axis]).free_symbols
        return [*self.channels, *(s for s in self.coefficients if s in held and self.is_field(s))]

    def cell(self, graph: Graph, axis: int = 0, cells: int = 0, name: str = "state") -> Cell:
        """So many cells along an axis from the one that is computed."""
        shift = tuple(cells * (k == axis) for k in range(self.dimension))
        found = {s: graph.read(name, c, shift) for c, s in enumerate(self.channels)}
        for symbol in self.coefficients:
            is_field = self.is_field(symbol)
            found[symbol] = (
                graph.read("field", symbol, shift) if is_field else graph.read(UNIFORM, symbol)
            )
        return found

    @functools.cache  # noqa: B019
    def jacobian(self, axis: int) -> Expr:
        matrix = sympy.Matrix(self.fluxes[axis]).jacobian(self.channels).as_mutable()
        for row, factor, carried in self.products[axis]:
            matrix[row, :] += factor * sympy.Matrix([carried]).jacobian(self.channels)
        return matrix

    @functools.cache  # noqa: B019
    def families(self, axis: int) -> list[Family]:
        found = []
        for channels in map(sorted, self.jacobian(axis).connected_components()):
            block = self.jacobian(axis)[channels, channels]
            own = list(dict.fromkeys((_simplest(m), _simplest(r)) for m, r in speeds(block)))
            pairs = [
                pair for pair in own if not pair[1].is_zero and _has_three_speeds(block, *pair)
            ]
            found.append(Family(channels, own, pairs[0] if pairs else None))
        return found

    def times_jacobian(self, axis: int, cell: Cell, vector: Mapping[int, Number]) -> dict[int, Any]:
        matrix, found = self.jacobian(axis), defaultdict[int, Number](float)
        for row in vector:
            found[row] = sum(value(matrix[row, column], cell) * x for column, x in vector.items())
        return found

    def diffusivity(self, axis: int) -> list[Expr]:
        """For each conducted flux along an axis, the factors of the slopes in it."""
        slopes = [Jet(c, raised((0,) * self.dimension, axis)).symbol for c in range(self.size)]
        own = (term for term in self.conducted if term[1] == axis)
        return [factor * flux.diff(slope) for *_, factor, flux in own for slope in slopes]


def _has_slope(expr: Expr) -> bool:
    return any(any(jet.order) for jet in jets(expr).values())


def _has_three_speeds(block: Expr, mean: Expr, reach: Expr) -> bool:
    """Whether `(A - m)^3 = c^2 (A - m)`, as in gas dynamics and shallow water."""
    random = np.random.default_rng(0)
    values = {symbol: random.uniform(1, 2) for symbol in sorted(block.free_symbols, key=str)}
    matrix = np.array([[evaluate(entry, values) for entry in row] for row in block.tolist()], float)
    matrix -= evaluate(mean, values) * np.eye(len(matrix))
    cube, expected = np.linalg.matrix_power(matrix, 3), evaluate(reach, values) * matrix
    return bool((abs(cube - expected) <= 1e-7 * np.linalg.matrix_power(abs(matrix), 3)).all())


def value(expr: Expr, cell: Cell) -> Number:
    return pointwise(expr, tracing)(cell)


def extremes(family: Family, cell: Cell) -> tuple[Number, Number]:
    """The slowest and the fastest wave."""
    slowest, fastest = [], []
    for mean, reach in [family.pair] if family.pair else family.speeds:
        middle, spread = value(mean, cell), 0.0 if reach.is_zero else root(abs(value(reach, cell)))
        slowest.append(middle - spread)
        fastest.append(middle + spread)
    return tracing.smaller(*slowest), tracing.larger(*fastest)


def between(first: Cell, second: Cell, share: float = 0.5) -> Cell:
    return {symbol: x + share * (second[symbol] - x) for symbol, x in first.items()}
