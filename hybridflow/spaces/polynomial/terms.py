"""Terms and wall conditions on polynomials: as a matrix for each mode, or through the grid."""

from collections.abc import Container, Iterable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.equations.algebra import coordinate, jets
from hybridflow.equations.evaluation import on_mesh
from hybridflow.equations.system import Condition, Linear, Term, merged
from hybridflow.protocols import Array
from hybridflow.spaces.polynomial.basis import Basis, SharedRings, mode_numbers, times_real
from hybridflow.spaces.products import Pointwise, fast_size
from hybridflow.support.tensors import CachedArray


def split_profiles(
    terms: Iterable[Term], normal: int, columns: Container[int]
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms linear in `columns` whose factor varies between the walls alone, and the rest."""
    profiles, rest = [], []
    for term in terms:
        for part in sympy.Add.make_args(term.expr):
            slopes = {symbol: part.diff(symbol) for symbol in jets(part)}
            plain = all(slope.free_symbols <= {coordinate(normal)} for slope in slopes.values())
            if slopes and plain and all(jet.channel in columns for jet in jets(part).values()):
                profiles += [term._replace(expr=slope * symbol) for symbol, slope in slopes.items()]
                part = part.xreplace(dict.fromkeys(slopes, sympy.S.Zero))
            rest.append(term._replace(expr=part))
    return tuple(profiles), merged(rest)


def assemble(
    basis: Basis, count: int, linear: Iterable[Linear], profiles: Iterable[Term] = ()
) -> Array:
    """The left side as a matrix for each mode, over `count` channels and their degrees."""
    n = basis.degrees
    matrices = np.zeros((len(basis.numbers), count, n, count, n), complex)
    for row, column, order, coefficient in linear:
        across = basis.derivative(order[basis.normal])
        matrices[:, row, :, column] += coefficient * basis.symbol(order)[:, None, None] * across
    for row, order, expr in profiles:
        ((symbol, jet),) = jets(expr).items()
        nodes, analysis = basis.quadrature(2 * n)
        profile = on_mesh(expr.diff(symbol), basis.mesh(nodes, (1,) * len(basis.sizes))).ravel()
        inner = analysis @ (profile[:, None] * basis.values(nodes, jet.order[basis.normal]))
        across = (basis.derivative(order[basis.normal], 2 * n) @ inner)[:n]
        along = basis.symbol(order) * basis.symbol(jet.order)
        matrices[:, row, :, jet.channel] -= along[:, None, None] * across
    return matrices.reshape(len(matrices), count * n, -1)


def wall_rows(basis: Basis, count: int, conditions: Sequence[Condition]) -> tuple[Array, Array]:
    """For each mode, a row over `count` channels and a value for each condition."""
    rows = np.zeros((len(basis.numbers), len(conditions), count, basis.degrees), complex)
    values = np.zeros(rows.shape[:2], complex)
    whole, places = basis.rings.rings, basis.rings.places
    for index, (_, side, expr, _) in enumerate(conditions):
        end = np.array([2.0 * side - 1])
        mesh = basis.mesh(end, basis.sizes)
        for symbol, jet in jets(expr).items():
            factor = on_mesh(expr.diff(symbol), mesh).flat[0]
            normal = basis.values(end, jet.order[basis.normal])
            rows[:, index, jet.channel] += factor * basis.symbol(jet.order)[:, None] * normal
        given = -on_mesh(expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero)), mesh)
        along = torch.from_numpy(np.moveaxis(given, basis.normal, 0))
        values[:, index] = whole.modes(along)[0].numpy()[places]
    return rows.reshape(*rows.shape[:2], count * basis.degrees), values


class Products:
    """The terms of some `rows`: jets to a dealiased grid, pointwise products, and back."""

    def __init__(
        self, terms: Sequence[Term], rows: Sequence[int], degree: int, basis: Basis
    ) -> None:
        self.basis, self._count, normal = basis, len(rows), basis.normal
        ratio = (max(degree, 1) + 1) / 2
        nodes, analysis = basis.quadrature(int(np.ceil(ratio * basis.degrees)))
        sizes = tuple(fast_size(ratio * n) for n in basis.sizes)
        self._rings = SharedRings(mode_numbers(basis.sizes), sizes)
        self._nodes = len(nodes)
        self._pointwise = Pointwise(terms, basis.mesh(basis.own_nodes(nodes), sizes))
        wanted = list(self._pointwise.jets.values())
        self._channels = CachedArray([jet.channel for jet in wanted])
        self._inner = CachedArray([basis.values(nodes, jet.order[normal]) for jet in wanted])
        self._inner_symbols = CachedArray([basis.symbol(jet.order)[None] for jet in wanted])
        self._outer = CachedArray(
            [
                (basis.derivative(t.order[normal], len(nodes)) @ analysis)[: basis.degrees]
                for t in terms
            ]
        )
        self._outer_symbols = CachedArray([basis.symbol(term.order)[None] for term in terms])
        plain = [t.row for t in terms] == list(rows) and not any(any(t.order) for t in terms)
        self._rows = None if plain else CachedArray([rows.index(term.row) for term in terms])

    def __call__(self, modes: Tensor) -> Tensor:
        values: Iterable[Tensor] = ()
        dim = self.basis.normal + 2
        if self._pointwise.jets:
            inner = modes.index_select(1, self._channels.like(modes)) * self._inner_symbols.like(
                modes
            )
            values = self._rings.values(times_real(self._inner, inner)).movedim(2, dim).unbind(1)
        products = torch.stack(
            [p.movedim(dim - 1, 1) for p in self._pointwise(values, modes.real)], 1
        )
        terms = times_real(self._outer, self._rings.modes(products, self._nodes))
        if self._rows is None:
            return terms
        terms = terms * self._outer_symbols.like(modes)
        zeros = modes.new_zeros((len(modes), self._count, *modes.shape[2:]))
        return zeros.index_add_(1, self._rows.like(modes), terms)
