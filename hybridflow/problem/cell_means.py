"""Samples sources, coefficients and initial values so that nothing between the points is lost.

A formula that a grid resolves is taken at its points. Near a jump or a narrow feature it is
averaged over each point's cell instead, so that its integral is right on every grid.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.polynomial import legendre

from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, coordinate, has_jump, where
from hybridflow.problem.equations.enclosures import is_opaque, kinks
from hybridflow.problem.equations.evaluation import Coefficient, evaluate, hoist, places
from hybridflow.problem.equations.inputs import Data, Input, constant_factor, inputs_of
from hybridflow.problem.grid import Axis, PointAxis
from hybridflow.problem.quadrature import (
    CellLine,
    Guides,
    Lines,
    Misreading,
    Rule,
    flattened,
    misreading,
    rule,
)
from hybridflow.support.tensors import Values, library, times
from hybridflow.support.types import TINY, Array

_HIGH_POWER = 8  # From this exponent on, a power of a smooth function can be a narrow peak.
_UNUSED = CellLine(
    np.array([0.0, 1.0]), np.array([0.5]), is_flat=True
)  # an axis that a formula lacks
Finish = Callable[[Values], Values] | None


@functools.lru_cache(256)
def line_of(axis: Axis, points: int, kind: str = "cells") -> CellLine:
    """The cells of `points` points along `axis`, each as wide as its weight in a quadrature.

    The `kind` "gauss" has the Gauss-Legendre points in place of the axis's own. Along the `kind`
    "flat", nothing is averaged.
    """
    if kind == "flat":
        return flattened(line_of(axis, points))
    centres, weights = axis.coordinates(points), np.full(points, 1 / points)
    if kind == "gauss":
        nodes, weights = legendre.leggauss(points)
        centres, weights = axis.bounds[0] + axis.length * (nodes + 1) / 2, weights / 2
    elif axis.spacing != "uniform":
        weights = Axis(axis.bounds, points, False, axis.spacing).weights()
    shares = (
        np.r_[0, weights.cumsum()[:-1], 1]
        if len(set(weights)) > 1
        else np.arange(points + 1) / points
    )
    if axis.periodic:
        shares = np.r_[0, shares[1:] - 0.5 / points, 1]
    edges = axis.bounds[0] + axis.length * shares
    return CellLine(edges, centres, averages=not isinstance(axis, PointAxis))


def _can_be_sharp(expr: Expr) -> bool:
    """Whether a function of position is more than low powers of coordinates, sines and cosines."""
    if not expr.free_symbols or expr.is_Symbol:
        return False
    if expr.is_Pow and not (expr.base.is_Symbol or expr.exp in range(_HIGH_POWER)):
        return True
    is_tame = not expr.is_Function or expr.func in (FUNCTIONS["sin"], FUNCTIONS["cos"])
    return not is_tame or any(map(_can_be_sharp, expr.args))


@functools.lru_cache(1024)
def guides_of(expr: Expr) -> Guides:
    """The parts of `expr` that are formulas in position alone, and can jump or be narrow."""

    def summands(part: Expr) -> Iterator[Expr]:
        part = constant_factor(part)[1]
        if part.is_Add and not kinks(part):
            yield from (summand for term in part.args for summand in summands(term))
        elif _can_be_sharp(part):
            yield part

    axes = set(map(coordinate, range(3)))
    parts = hoist([expr], lambda x: x.free_symbols - axes or is_opaque(x))[1].values()
    return tuple(dict.fromkeys(summand for part in parts for summand in summands(part)))


def _at_present(guides: Guides) -> Guides:
    """The `guides` for each member of a batch, with its values of their symbolic numbers."""
    calls = [call for call in sympy.Tuple(*guides).atoms(Input) if not call.free_symbols]
    values = np.broadcast_arrays(*(x.present(0).detach().cpu().numpy().ravel() for x in calls))
    members = (dict(zip(calls, map(sympy.Float, numbers))) for numbers in zip(*values))
    return tuple(dict.fromkeys(x.xreplace(known) for known in members for x in guides)) or guides


@functools.lru_cache(64)
def _rule(guides: Guides, lines: Lines, weight: Expr | None, which: str) -> Rule | None:
    """The quadrature for the cells that are "misread", that are "hidden", or for "all"."""
    if which == "all":
        cells = np.arange(np.prod([len(line.centres) for line in lines]))
    else:
        found = misreading(guides, lines)
        cells = found.cells[found.hidden != 0] if which == "hidden" else found.cells
    return rule(guides, lines, cells, which == "misread", weight) if len(cells) else None


class Cells(NamedTuple):
    """The cells of a whole grid, over which formulas are averaged where that matters.

    `balanced` has parts of coefficients that the state must match point by point, as water at rest
    matches its bed. A formula that holds one is averaged only where a feature is hidden.
    """

    lines: Lines
    balanced: frozenset[Expr] = frozenset()

    @classmethod
    def of(
        cls,
        axes: Sequence[Axis],
        points: Sequence[int] = (),
        balanced: frozenset[Expr] = frozenset(),
    ) -> "Cells":
        """The cells of the grid of `axes`, or of one with other `points` in the same box."""
        return cls(tuple(map(line_of, axes, points or [axis.points for axis in axes])), balanced)

    @property
    def averages(self) -> bool:
        """Whether formulas are averaged at all, and not just taken at the points."""
        return all(line.averages for line in self.lines)

    def _used(self, *exprs: Expr | None) -> Lines:
        held = sympy.Tuple(*(expr for expr in exprs if expr is not None)).free_symbols
        return tuple(x if coordinate(k) in held else _UNUSED for k, x in enumerate(self.lines))

    def misreading(self, expr: Expr) -> Misreading:
        """The cells whose means of `expr` differ from what its values at the points suggest."""
        if not (self.averages and (guides := guides_of(expr))):
            return Misreading(np.zeros(0, int), np.zeros(0))
        return misreading(guides, self._used(expr))

    def divides(self, test: Expr) -> bool:
        """Whether the edge of the region `test > 0` may cut cells, so that they are averaged."""
        return self.averages and (
            has_jump(test) or bool(len(self.misreading(where(test, 1.0, 0.0)).cells))
        )

    def largest_gain(self, expr: Expr) -> float:
        """The largest ratio of a mean to the value at the point, where a cell hides a feature."""
        used = self._used(expr)
        if not (guides := guides_of(expr)) or not (found := _rule(guides, used, None, "hidden")):
            return 1.0
        indices = np.unravel_index(found.cells, [len(line.centres) for line in used])
        centres = [line.centres[i] for line, i in zip(used, indices)]
        there, here = (
            evaluate(expr, {coordinate(k): x for k, x in enumerate(xs)})
            for xs in (found.places, centres)
        )
        return float((abs(found.matrix @ there) / np.maximum(abs(here), TINY)).max(initial=1))

    def sampled(
        self, expr: Expr, lines: Sequence[Array], finish: Finish = None, **how: Any
    ) -> Coefficient:
        """`expr` at the points `lines` of this grid, as `averaged` gives it or else as it is."""
        return self.averaged(expr, lines, finish, **how) or Coefficient(expr, lines, finish)

    def averaged(
        self,
        expr: Expr,
        lines: Sequence[Array],
        finish: Finish = None,
        weight: Expr | None = None,
        harmonic: bool = False,
        which: str = "misread",
    ) -> Coefficient | None:
        """`expr` at the points `lines`, with means over the cells that their points misread.

        It is None if there are no such cells. `lines` may be any part of the grid, and `finish` is
        as for a `Coefficient`. A source has a `weight`, such as a heat capacity or a radius, under
        which its integral is kept. A conductivity has `harmonic` means. `which` may ask for the
        means in "all" cells, or only in those where a feature is "hidden".
        """
        guides = guides_of(1 / expr if harmonic else expr)
        guides = guides or ((1 / expr if harmonic else expr,) if which == "all" else ())
        if not (guides and self.averages):
            return None
        which = (
            "hidden"
            if which == "misread" and expr.has(*filter(_can_be_sharp, self.balanced))
            else which
        )
        weight = sympy.S.One if weight is not None and weight.is_Number else weight
        used = self._used(expr, weight)

        @functools.lru_cache(2)
        def on_nodes(guides: Guides) -> Coefficient:
            if (quadrature := _rule(guides, used, weight, which)) is None:
                return Coefficient(expr, lines, finish)
            return _on_nodes(expr, used, quadrature, lines, finish, harmonic)

        with (inputs := inputs_of(*guides)).having({}):
            reference = _at_present(guides)
        if _rule(reference, used, weight, which) is None and not inputs.reference:
            return None
        coefficient = on_nodes(reference)
        if not inputs.reference:
            return coefficient
        return _Following(coefficient, inputs.cached(lambda: on_nodes(_at_present(guides))))


class _Following(Coefficient):
    """A coefficient whose quadrature follows the symbolic parameters that shape or move it."""

    def __init__(self, reference: Coefficient, present: Callable[[], Coefficient]) -> None:
        vars(self).update(vars(reference))
        self._present = lambda t, like: present().like(like, t)


def _on_nodes(
    expr: Expr,
    grid: Lines,
    quadrature: Rule,
    lines: Sequence[Array],
    finish: Finish,
    harmonic: bool,
) -> Coefficient:
    """The coefficient that evaluates `expr` on the points `lines`, and on the nodes of their cells.

    Data on a grid are taken at each node as in the centre of its cell.
    """
    from scipy import sparse  # slow to import

    shape, sizes = [len(line.centres) for line in grid], list(map(len, lines))
    own = [line.centres if line is _UNUSED else x for line, x in zip(grid, lines)]
    cells = np.ravel_multi_index(np.ix_(*(line.cell(x) for line, x in zip(grid, own))), shape)
    is_averaged = np.isin(cells.ravel(), quadrature.cells)
    rows = quadrature.matrix[quadrature.cells.searchsorted(cells.ravel()[is_averaged])]
    nodes, (averaged,) = np.unique(rows.indices), np.nonzero(is_averaged)
    placed = sparse.eye_array(cells.size, format="csc")
    matrix = sparse.hstack([placed[:, ~is_averaged], placed[:, averaged] @ rows[:, nodes]], "csr")

    def joined(at_points: Array, at_nodes: Array) -> Any:
        return np.r_[np.broadcast_to(at_points, cells.shape).ravel()[~is_averaged], at_nodes]

    known = places(own)
    data = [x for x in expr.atoms(Data) if is_opaque(x) and not x.has(TIME, Input)]
    symbols = {x: sympy.Symbol(f"data_{k}") for k, x in enumerate(data)}
    owners = np.unravel_index(quadrature.owners[nodes], shape)
    distinct = [np.unique(i, return_inverse=True) for i in owners]
    centres = places([line.centres[i] for line, (i, _) in zip(grid, distinct)])
    values = {s: joined(x, y[nodes]) for (s, x), y in zip(known.items(), quadrature.places)}
    for call, symbol in symbols.items():
        around = (
            evaluate(call, centres) + np.zeros([len(i) for i, _ in distinct])
            if len(nodes)
            else np.zeros([0] * len(grid))
        )
        values[symbol] = joined(evaluate(call, known), around[tuple(i for _, i in distinct)])

    def gathered(samples: Values) -> Values:
        arrays, lead = library(samples), samples.shape[:1] if samples.ndim > 1 else ()
        columns = samples.reshape(*(lead or [1]), samples.shape[-1]).T
        means = 1 / times(matrix, 1 / columns) if harmonic else times(matrix, columns)
        return means.T.reshape(*lead, *cells.shape) + arrays.zeros(sizes, dtype=samples.dtype)

    return Coefficient(expr.xreplace(symbols), lines, finish, values, gathered)
