"""Terms and wall conditions on polynomials: as a matrix for each mode, or through the grid."""

import functools
from collections.abc import Container, Iterable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import (
    LegendreBasis,
    SharedRings,
    mode_numbers,
    times_real,
)
from hybridflow.backends.spectral.products import Products
from hybridflow.problem.equations.algebra import TIME, coordinate, jets
from hybridflow.problem.equations.evaluation import Coefficient, on_mesh
from hybridflow.problem.equations.inputs import at_reference, has_inputs
from hybridflow.problem.equations.pde import Condition, Linear, Pde, Term, merged
from hybridflow.support.numbers import fast_size
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import Array


def split_profiles(
    terms: Iterable[Term], normal: int, columns: Container[int]
) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """The terms linear in `columns` whose factor varies between the walls alone, and the rest."""
    profiles, rest = [], []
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
            rest.append(term._replace(expr=part))
    return tuple(profiles), merged(rest)


def assemble(
    basis: LegendreBasis, count: int, linear: Iterable[Linear], profiles: Iterable[Term] = ()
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


def wall_rows(basis: LegendreBasis, count: int, conditions: Sequence[Condition]) -> Array:
    """For each mode and condition, a row over `count` channels and their degrees."""
    rows = np.zeros((len(basis.numbers), len(conditions), count, basis.degrees), complex)
    for index, (_, side, expr, _) in enumerate(conditions):
        end = np.array([2.0 * side - 1])
        for symbol, jet in jets(expr).items():
            factor = on_mesh(expr.diff(symbol), basis.mesh(end, basis.sizes)).flat[0]
            normal = basis.values(end, jet.order[basis.normal])
            rows[:, index, jet.channel] += factor * basis.symbol(jet.order)[:, None] * normal
    return rows.reshape(*rows.shape[:2], count * basis.degrees)


class WallValues:
    """What those rows must give at a time, as `(mode, condition)`."""

    def __init__(self, basis: LegendreBasis, conditions: Sequence[Condition]) -> None:
        def along_wall(values: Tensor) -> Tensor:
            return basis.rings.rings.modes(values.movedim(basis.normal, 0))[0, basis.rings.places]

        self._varies = any(has_inputs(c.expr) for c in conditions)
        self.moves = self._varies or any(c.expr.has(TIME) for c in conditions)
        self._modes = len(basis.numbers)
        self._values = [
            Coefficient(
                -expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero)),
                basis.mesh(np.array([2.0 * side - 1]), basis.sizes),
                functools.partial(in_torch, along_wall),
            )
            for _, side, expr, _ in conditions
        ]

    def __call__(self, t: float) -> Array:
        found = np.array([value.at(t) for value in self._values], complex)
        return found.reshape(len(self._values), self._modes).T

    def followed(self, known: Tensor, response: Array, t: float) -> Tensor:
        """Adds the `response` `(mode, row, condition)` to how far inputs have moved the values."""
        if not self._varies:
            return known
        moved = torch.stack([value.now(t) for value in self._values], 1) - torch.tensor(self(t))
        return known + (torch.from_numpy(response) @ moved[..., None])[..., 0].T.to(known)


class PolynomialProducts(Products):
    """The terms of some `rows`, on a dealiased grid."""

    def __init__(
        self, terms: Sequence[Term], rows: Sequence[int], pde: Pde, basis: LegendreBasis
    ) -> None:
        ratio, normal = (max(pde.degree, 1) + 1) / 2, basis.normal
        nodes, analysis = basis.quadrature(int(np.ceil(ratio * basis.degrees)))
        sizes = tuple(fast_size(ratio * n) for n in basis.sizes)
        super().__init__(terms, rows, basis.mesh(basis.own_nodes(nodes), sizes), len(pde.names))
        self._rings = SharedRings(basis.decomp, mode_numbers(basis.sizes), sizes)
        self._nodes, self._dim = len(nodes), normal + 2
        self._inner = CachedArray([basis.values(nodes, jet.order[normal]) for jet in self.jets])
        self._inner_symbols = CachedArray([basis.symbol(jet.order)[None] for jet in self.jets])
        outer = (basis.derivative(term.order[normal], len(nodes)) @ analysis for term in terms)
        self._outer = CachedArray([matrix[: basis.degrees] for matrix in outer])
        self._outer_symbols = CachedArray([basis.symbol(term.order)[None] for term in terms])

    def _to_grid(self, modes: Tensor) -> Tensor:
        across = times_real(self._inner, modes * self._inner_symbols.like(modes))
        return self._rings.values(across).movedim(2, self._dim)

    def _to_modes(self, products: Tensor) -> Values:
        modes = self._rings.modes(products.movedim(self._dim, 2), self._nodes)
        return times_real(self._outer, modes) * self._outer_symbols.like(modes)
