"""The symbolic balance law of the Godunov scheme: its fluxes, sources and wave speeds."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.backends.finite_volume.kernels import tracing
from hybridflow.backends.finite_volume.kernels.tracing import Number, Place
from hybridflow.backends.finite_volume.terms import has_slope, sort_terms
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, jets, raised, written_out
from hybridflow.problem.equations.evaluation import evaluate, hoist, pointwise
from hybridflow.problem.equations.inputs import Input
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import forms_kinks, speeds
from hybridflow.support.types import Array

Cell = dict[Expr, Number]  # the values of the channels and the coefficients, by their symbols
_MOST_OPERATIONS = 600  # SymPy takes too long to factor a larger expression.
AGREE = 1e-7  # Two formulas whose values differ by less than this share are the same one.
_SYMMETRIC = 1e-9  # A mirror image repeats the same operations, so it must agree more closely.


def rounded(number: Any) -> str:
    """`number` as a decimal string of 13 significant digits, which drops its round-off."""
    return f"{float(number):.13g}"


def _simplest(expr: Expr) -> Expr:
    """`expr` factored exactly, without the terms that would otherwise cancel in round-off."""
    if sympy.count_ops(expr) > _MOST_OPERATIONS:
        return expr
    exact = expr.xreplace({x: sympy.Rational(rounded(x)) for x in expr.atoms(sympy.Float)})
    return sympy.factor(sympy.cancel(exact))


def _random_values(symbols: Iterable[Expr]) -> dict[Expr, float]:
    """A reproducible value between 1 and 2 for each symbol."""
    random = np.random.default_rng(0)
    return {symbol: random.uniform(1, 2) for symbol in symbols}


def _numeric(matrix: Expr, values: Mapping[Expr, float]) -> Array:
    """A SymPy matrix evaluated at `values` of its symbols."""
    return np.array([[evaluate(entry, values) for entry in row] for row in matrix.tolist()], float)


def _has_three_speeds(block: Expr, mean: Expr, square: Expr) -> bool:
    """Whether a Jacobian A has `(A - mean)^3 = square (A - mean)`, as in gas dynamics."""
    values = _random_values(sorted(block.free_symbols, key=str))
    matrix = _numeric(block, values) - evaluate(mean, values) * np.eye(block.rows)
    cube, expected = np.linalg.matrix_power(matrix, 3), evaluate(square, values) * matrix
    return bool((abs(cube - expected) <= AGREE * np.linalg.matrix_power(abs(matrix), 3)).all())


def value(expr: Expr, cell: Cell) -> Number:
    """Evaluate a SymPy expression at the state and coefficients of one cell, as a traced value."""
    return pointwise(expr, tracing)(cell)


def between(first: Cell, second: Cell, share: float = 0.5) -> Cell:
    """Interpolate linearly between two cells' values: `first + share * (second - first)`."""
    return {symbol: x + share * (second[symbol] - x) for symbol, x in first.items()}


class Family(NamedTuple):
    """A group of state components that the flux Jacobian along one axis couples, and its speeds.

    Each pair `(mean, square)` stands for the eigenvalues `mean ± sqrt(square)`.
    """

    channels: list[int]
    speeds: list[tuple[Expr, Expr]]  # the mean and the square, for each irreducible block
    pair: tuple[Expr, Expr] | None  # that (mean, square) which gives all speeds, if one does
    is_nonconvex: bool  # whether a lone wave's speed may have an extremum between two states

    def extremes(self, cell: Cell) -> tuple[Number, Number]:
        """The signed speeds of the slowest and the fastest wave in a cell."""
        slowest, fastest = [], []
        for mean, square in [self.pair] if self.pair else self.speeds:
            spread = 0.0 if square.is_zero else tracing.root(abs(value(square, cell)))
            slowest.append(value(mean, cell) - spread)
            fastest.append(value(mean, cell) + spread)
        return tracing.smaller(*slowest), tracing.larger(*fastest)


def law_obstacle(pde: Pde) -> str | None:
    """Why equations are not a balance law that the Godunov scheme takes, or None if they are."""
    if pde.multipliers or pde.mass or pde.stages or forms_kinks(pde):
        return "The Godunov scheme needs a plain dt of every field."
    divergences, others = sort_terms(pde.nested)
    if any(has_slope(written_out(expr)) for expr in others):
        return "A term with a derivative is no flux, and no factor times one."
    for _, axis, _, _, conducted in divergences:
        if any(sum(j.order) > min(1, j.order[axis]) for j in jets(written_out(conducted)).values()):
            return "A flux holds a slope along its face, or a curvature."
    return None


class Law:
    """A system of balance laws in symbolic form, read from the right-hand sides `rows`.

    Each equation has the form

        dt(q) + sum D(flux) + sum factor*D(carried) = source + sum factor*D(diffusive flux)

    The expressions hold the symbols in `channels` for the components q, and the keys of
    `coefficients` for what does not depend on the state. They are `fluxes[axis][row]`,
    `sources[row]`, the non-conservative `products[axis]` as `(row, factor, carried)`, and the
    diffusive terms `conducted` as `(row, axis, factor, flux)`.
    """

    def __init__(self, rows: Sequence[Expr], dimension: int) -> None:
        self.size, self.dimension, zero = len(rows), dimension, (0,) * dimension
        self.channels = [Jet(c, zero).symbol for c in range(self.size)]
        orders = [raised(zero, axis) for axis in range(dimension)]
        self.slopes = [[Jet(c, order).symbol for c in range(self.size)] for order in orders]
        self.coefficients: dict[Expr, Expr] = {}
        self.on_walls: dict[Expr, tuple[int, int]] = {}  # coefficients that are taken on one wall
        self.stretches: dict[int, Expr] = {}  # by axis, a factor of all derivatives along it
        divergences, others = sort_terms(rows)
        self.sources = list(map(self.hoisted, others))
        self.fluxes = [[sympy.S.Zero] * self.size for _ in range(dimension)]
        self.products: list[list[tuple[int, Expr, Expr]]] = [[] for _ in range(dimension)]
        self.conducted: list[tuple[int, int, Expr, Expr]] = []
        for row, axis, factor, carried, conducted in divergences:
            if factor.free_symbols <= {TIME}:
                self.fluxes[axis][row] -= self.hoisted(factor * carried)
            elif not carried.is_zero:
                self.products[axis].append((row, self.hoisted(-factor), self.hoisted(carried)))
            if not conducted.is_zero:
                self.conducted.append((row, axis, self.hoisted(factor), self.hoisted(conducted)))

    def hoisted(self, expr: Expr) -> Expr:
        """`expr` with its derivatives expanded, and a symbol in place of each coefficient.

        New coefficients are added to `coefficients`. A scalar parameter that is kept symbolic gets
        a symbol of its own, so that it can cancel in later algebra.
        """
        (result,), parts = hoist([written_out(expr)])
        known = {part: s for s, part in self.coefficients.items() if s not in self.on_walls}
        for whole in parts.values():
            for part in [whole] if whole.free_symbols else sorted(whole.atoms(Input), key=str):
                if part not in known:
                    known[part] = sympy.Symbol(f"known_{len(self.coefficients)}")
                    self.coefficients[known[part]] = part
        return result.xreplace({symbol: part.xreplace(known) for symbol, part in parts.items()})

    def is_field(self, symbol: Expr) -> bool:
        """Whether the coefficient that `symbol` stands for varies with position."""
        return bool(self.coefficients[symbol].free_symbols - {TIME})

    def wave_coefficients(self, axis: int) -> list[Expr]:
        """The coefficients' symbols in the fluxes and non-conservative products along `axis`."""
        held = sympy.Tuple(*self.fluxes[axis], *self.products[axis]).free_symbols
        return [symbol for symbol in self.coefficients if symbol in held]

    def reconstructed(self, axis: int) -> list[Expr]:
        """The symbols that MUSCL reconstructs along `axis`: the state and varying coefficients.

        Only coefficients of the first-order terms along that axis count.
        """
        return [*self.channels, *filter(self.is_field, self.wave_coefficients(axis))]

    @functools.cache  # noqa: B019
    def jacobian(self, axis: int) -> Expr:
        """The SymPy matrix A of the quasilinear form `dt(q) + A D(q)` along an axis."""
        matrix = sympy.Matrix(self.fluxes[axis]).jacobian(self.channels).as_mutable()
        for row, factor, carried in self.products[axis]:
            matrix[row, :] += factor * sympy.Matrix([carried]).jacobian(self.channels)
        return matrix

    @functools.cache  # noqa: B019
    def families(self, axis: int) -> list[Family]:
        """Split the state's components into the groups that the flux Jacobian of `axis` couples."""
        families = []
        for channels in map(sorted, self.jacobian(axis).connected_components()):
            block = self.jacobian(axis)[channels, channels]
            symbols = [self.channels[c] for c in channels]
            distinct = list(dict.fromkeys((_simplest(m), _simplest(r)) for m, r in speeds(block)))
            pairs = (x for x in distinct if not x[1].is_zero and _has_three_speeds(block, *x))
            pair, lone = next(pairs, None), [mean for mean, square in distinct if square.is_zero]
            is_nonconvex = not pair and any(mean.diff(s).has(s) for mean in lone for s in symbols)
            families.append(Family(channels, distinct, pair, is_nonconvex))
        return families

    def times_jacobian(self, axis: int, cell: Cell, vector: Mapping[int, Number]) -> dict[int, Any]:
        """Multiply `vector`, with a value for each coupled component, by a cell's flux Jacobian."""
        matrix = self.jacobian(axis)
        return {i: sum(value(matrix[i, j], cell) * x for j, x in vector.items()) for i in vector}

    def diffusivities(self, axis: int) -> list[Expr]:
        """The diffusivities along `axis`: one for each diffusive term and state component."""
        terms = (term for term in self.conducted if term[1] == axis)
        return [factor * flux.diff(s) for *_, factor, flux in terms for s in self.slopes[axis]]

    def has_mirror(self, axis: int, signs: Sequence[int]) -> bool:
        """Whether the first-order terms are symmetric under a reflection of `axis`.

        The reflection multiplies the components by `signs`. The test is `A(S q) = -S A(q) S` for
        the flux Jacobian A at a random state.
        """
        values = _random_values([*self.channels, *self.coefficients])
        mirrored = values | {s: sign * values[s] for s, sign in zip(self.channels, signs)}
        matrix, image = (_numeric(self.jacobian(axis), at) for at in (values, mirrored))
        return bool(np.allclose(image, -np.outer(signs, signs) * matrix, _SYMMETRIC, 0))


class Stencil:
    """Records one kernel of the Godunov scheme: what it reads round a cell, and what it writes.

    Values lie in named arrays, such as "state" or "flux", with a key for each component. The
    argument `cells` of the methods is an offset from the current cell along `axis`.
    """

    def __init__(self, law: Law, axis: int = 0) -> None:
        self._law, self._axis, self._graph = law, axis, tracing.Graph()
        self._outputs: dict[Place, Number] = {}

    def _shift(self, cells: int, axis: int | None = None) -> tuple[int, ...]:
        axis = self._axis if axis is None else axis
        return tuple(cells * (k == axis) for k in range(self._law.dimension)) if cells else ()

    def number(self, key: Any) -> Number:
        """Read a scalar that the kernel gets at run time for all cells, such as the time step."""
        return self._graph.read(tracing.UNIFORM, key)

    def over_width(self, key: str, axis: int) -> Number:
        """The step ("ratio") or 1 ("per cell") over the cell's width, which a layer stretches."""
        number, stretch = self.number((key, axis)), self._law.stretches.get(axis)
        return number if stretch is None else number * self.read("field", stretch)

    def read(self, name: str, key: Any = 0, cells: int = 0) -> Number:
        """Read component `key` of the array `name`, at an offset of `cells` from the current cell.

        The array is "state", or the output of an earlier kernel in the same sequence.
        """
        return self._graph.read(name, key, self._shift(cells))

    def cell(self, cells: int = 0, name: str = "state", axis: int | None = None) -> Cell:
        """Read the state and coefficients of the cell at an offset of `cells`, by their symbols.

        The state comes from the array `name`. `axis` overrides the stencil's own.
        """
        law, read, shift = self._law, self._graph.read, self._shift(cells, axis)
        cell = {s: read(name, c, shift) for c, s in enumerate(law.channels)}
        for s in law.coefficients:
            cell[s] = read("field", s, shift) if law.is_field(s) else self.number(s)
        return cell

    def write(self, name: str, values: Mapping[Any, Number], cells: int = 0) -> "Stencil":
        """Make the kernel store `values`, by component, in the array `name`, and return self.

        They go to the cell at an offset of `cells`, where later kernels can read them.
        """
        self._outputs |= {Place(name, key, self._shift(cells)): x for key, x in values.items()}
        return self

    def kernel(self) -> tracing.Kernel:
        """The finished `Kernel`, which computes and stores all that was passed to `write`."""
        return tracing.Kernel.of(self._graph, self._outputs)
