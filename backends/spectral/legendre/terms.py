"""Pseudo-spectral evaluation in Legendre polynomials: right sides, and fields with no `dt`."""

from collections.abc import Container, Iterable, Sequence

import numpy as np
import sympy
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import (
    AlongWalls,
    LegendreBasis,
    flattened,
    moved,
    quadrature,
    times_real,
)
from hybridflow.backends.spectral.legendre.operators import LegendreOperator, for_each_mode
from hybridflow.backends.spectral.legendre.walls import WallRows
from hybridflow.backends.spectral.terms import OfModes, Products, factored, padding_ratio
from hybridflow.problem.cell_means import Cells, line_of
from hybridflow.problem.equations.algebra import Expr, coordinate, jets
from hybridflow.problem.equations.inputs import at_reference, has_inputs
from hybridflow.problem.equations.pde import Pde, Stage, Term, merged
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.numbers import fast_size
from hybridflow.support.tensors import CachedArray, Values, multiply_add, zeros
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import chained


def split_profiles(
    terms: Iterable[Term], normal: int, columns: Container[int]
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Separate the linear terms whose coefficient varies only between the walls from the others.

    Returns those terms, the *profiles*, and then the others. A profile is linear in one of the
    scalar fields `columns`, with a coefficient that varies at most along the axis `normal`. It
    couples no Fourier modes, so it can be part of the linear operator L. Symbolic parameters enter
    it at their reference values, and the remainder stays among the other terms.
    """
    profiles, others = [], []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            slopes = {symbol: part.diff(symbol) for symbol in jets(part)}
            plain = all(slope.free_symbols <= {coordinate(normal)} for slope in slopes.values())
            plain &= not any(has_inputs(x) and at_reference(x).is_zero for x in slopes.values())
            if slopes and plain and all(jet.channel in columns for jet in jets(part).values()):
                part = part.xreplace(dict.fromkeys(slopes, sympy.S.Zero))
                for symbol, slope in slopes.items():
                    profiles.append(term._replace(expr=at_reference(slope) * symbol))
                    part += (slope - at_reference(slope)) * symbol
            others.append(term._replace(expr=part))
    return tuple(profiles), merged(others)


class LegendreProducts(Products):
    """Evaluates terms `D^order(expr)` pseudo-spectrally, in Legendre polynomials and Fourier modes.

    `rows` are the equations of the result. Products are taken on a finer grid, by `padding_ratio`
    with the share `dealias`, with Gauss-Legendre nodes between the walls.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        rows: Sequence[int],
        pde: Pde,
        basis: LegendreBasis,
        dealias: float = 1.0,
    ) -> None:
        ratio, normal = padding_ratio(pde, dealias), basis.normal
        nodes, analysis = quadrature(int(np.ceil(ratio * basis.degrees)))
        sizes = tuple(fast_size(ratio * n) for n in basis.sizes)
        # All terms in one expression share its FFT, and those of one order its Legendre transform.
        products: dict[Expr, int] = {}
        outer: dict[tuple[int, int, int], Array] = {}
        for row, order, expr in terms:
            number, body = factored(expr)
            key = rows.index(row), products.setdefault(body, len(products)), order[normal]
            outer[key] = outer.get(key, 0) + number * basis.symbol(order)
        lines = basis.mesh(basis.local_nodes(nodes), sizes)
        cells = list(map(line_of, (axis for axis in basis.axes if axis.periodic), sizes))
        cells.insert(normal, line_of(basis.axes[normal], len(nodes), "gauss"))
        super().__init__(list(products), lines, Cells(tuple(cells)))
        self._fourier = AlongWalls(basis.decomp, basis.sizes, sizes)
        self._nodes, self._dim, self._count = len(nodes), normal + 2, len(rows)
        self._inner = CachedArray([basis.values(nodes, jet.order[normal]) for jet in self.jets])
        self._inner_symbols = CachedArray([basis.symbol(jet.order)[None] for jet in self.jets])
        self._outer = {key: CachedArray(symbol) for key, symbol in outer.items()}
        self._analyses = {
            order: CachedArray(
                chained(basis.derivative(order, len(nodes))[: basis.degrees], analysis)
            )
            for order in {order for *_, order in outer}
        }

    def _to_grid(self, modes: Values, part: slice) -> Values:
        across = times_real(self._inner, modes * self._inner_symbols.like(modes)[part], part)
        return moved(self._fourier.values(across), 2, self._dim)

    def _to_modes(self, values: Values, part: slice) -> Values:
        return self._fourier.modes(moved(values, self._dim, 2), self._nodes)

    def _rows(self, products: Sequence[Values]) -> list[Values]:
        at_nodes: dict[tuple[int, int], Values] = {}
        for (row, place, order), symbol in self._outer.items():
            modes, total = products[place], at_nodes.get((row, order))
            at_nodes[row, order] = multiply_add(total, modes, symbol.like(modes))
        rows: list[Values] = [None] * self._count
        for (row, order), values in at_nodes.items():
            modes = times_real(self._analyses[order], values)
            rows[row] = modes if rows[row] is None else rows[row] + modes
        return rows


def _tau_solver(pde: Pde, stage: Stage, basis: LegendreBasis) -> OfModes:
    """The solver of a boundary value problem, as for a stream function, by Lanczos's tau method.

    It takes the Legendre-Fourier coefficients of the earlier fields, and the time, to those of the
    fields of `stage`. Each wall condition replaces the highest remaining degree in the equation of
    the field that it determines.
    """
    n, first, count = basis.degrees, stage.channels[0], len(stage.channels)
    profiles, sources = split_profiles(stage.terms, basis.normal, stage.channels)
    source = LegendreProducts(sources, stage.channels, pde, basis) if sources else None
    own = np.arange(first * n, (first + count) * n)
    matrices = LegendreOperator(basis, stage.linear, profiles).block(own, own) + 0j
    walls = WallRows(basis, stage.conditions, first + count)
    owners = [condition.owner - first for condition in stage.conditions]
    places = [(c + 1) * n - 1 - owners[:k].count(c) for k, c in enumerate(owners)]
    earlier, matrices[:, places] = np.split(walls.rows, [first * n], axis=2)
    # In the mean mode a gauge takes up what the source has too much, and is removed again.
    constants = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
    unseen, unmade = (np.kron(x, np.eye(n, 1)) for x in constants)
    matrices[0] += unmade @ unseen.T * (abs(matrices[0, ::n]).max() or 1)
    inverse = basis.pseudo_inverse(matrices)
    inverse[0] -= unseen @ unseen.T @ inverse[0]
    of_values = walls.response(inverse[..., places])
    of_earlier = for_each_mode(-chained(inverse[..., places], earlier)) if earlier.any() else None
    inverse[..., places] = 0
    of_source = for_each_mode(inverse)

    def solve(modes: Tensor, t: float) -> Values:
        solution = of_values(t, modes) + zeros(modes, (len(modes), 1, 1))
        if source is not None:
            solution = of_source(flattened(source(modes, t)), solution)
        if of_earlier is not None:
            solution = of_earlier(flattened(modes), solution)
        return solution.reshape(len(modes), count, *modes.shape[2:])

    return solve


def stage_solver(pde: Pde, basis: LegendreBasis, stage: Stage) -> OfModes:
    """The solver for the fields with no time derivative that one `stage` defines.

    It takes the Legendre-Fourier coefficients of the earlier fields, and the time, to those of the
    new ones. A stage is a boundary value problem, or a mean over some axes.
    """
    if not stage.averaged:
        return _tau_solver(pde, stage, basis)
    # A mean keeps the modes that are constant along the averaged axes.
    source = LegendreProducts(stage.terms, stage.channels, pde, basis)
    averaged = [axis in stage.averaged for axis in range(len(basis.axes))]
    degrees = np.arange(basis.degrees) * averaged[basis.normal] == 0
    numbers = ~(basis.numbers * basis.along_walls(averaged)).any(axis=1)
    kept = CachedArray(np.outer(degrees, numbers).astype(float))
    return lambda modes, t: source(modes, t) * kept.like(modes)
