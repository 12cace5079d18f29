"""The pseudo-spectral evaluation of terms in a series."""

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, Order, jets
from hybridflow.equations.system import Signs, Term
from hybridflow.protocols import Array
from hybridflow.spaces.grid import Axis
from hybridflow.spaces.products import Pointwise, fast_size
from hybridflow.spaces.series.basis import Basis, Parity
from hybridflow.spaces.series.regrid import Regrid
from hybridflow.spaces.series.small import SmallTransforms
from hybridflow.support.tensors import CachedArray


def flipped(signs: Signs, order: Order, axes: Sequence[Axis]) -> Signs:
    """The parity on the other side of a derivative."""
    return tuple(
        pair if axis.periodic or n % 2 == 0 else (-pair[0], -pair[1])
        for pair, n, axis in zip(signs, order, axes)
    )


def _leading_number(expr: Expr) -> Expr:
    """One that all terms of the expression have in front, or else 1."""
    numbers = {term.as_coeff_Mul()[0] for term in sympy.Add.make_args(expr)}
    return numbers.pop() if len(numbers) == 1 and jets(expr) else sympy.S.One


class Products:
    """Some terms: jets to the grid, pointwise products, and back to modes.

    `rows` has the parity of each row, in the order of the result's channels. Without stencils of
    some `accuracy`, a finer grid can `dealias` the products.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        rows: Mapping[int, Signs],
        basis: Basis,
        accuracy: int | None,
        dealias: bool = True,
    ) -> None:
        system, self.count = basis.system, len(rows)
        self.basis = self.fine = basis
        if dealias and accuracy is None and system.degree > 1:
            points = tuple(fast_size(n * (system.degree + 1) / 2) for n in basis.points)
            self.fine = Basis(system, basis.axes, points)

        self.regrid = Regrid(basis, self.fine)

        def symbol(order: Order) -> Array:
            result: Array = basis.symbol(order, accuracy) * basis.kept.array
            return result

        # The derivatives of one expression, as in lap(c**3), share its transform.
        groups: dict[tuple[int, Expr, Signs], list[Term]] = {}
        for term in terms:
            key = term.row, term.expr, flipped(rows[term.row], term.order, basis.axes)
            groups.setdefault(key, []).append(term)
        # A number in front goes with the outer derivative, which saves a pass over the grid.
        numbers = [_leading_number(expr) for _, expr, _ in groups]
        firsts = [g[0]._replace(expr=g[0].expr / n) for g, n in zip(groups.values(), numbers)]
        self.pointwise = Pointwise(firsts, self.fine.coordinates())
        wanted = list(self.pointwise.jets.values())
        channels = [jet.channel for jet in wanted]
        self.channels = CachedArray(channels) if len(system.names) > 1 else None
        self.inner = CachedArray([[symbol(jet.order) for jet in wanted]])
        self.outer = CachedArray(
            [[float(n) * sum(symbol(t.order) for t in g) for g, n in zip(groups.values(), numbers)]]
        )
        places = [list(rows).index(row) for row, _, _ in groups]
        self.rows = None if places == list(range(len(rows))) else CachedArray(places)
        self._signs = [signs for _, _, signs in groups]
        self.parity = Parity(self._signs, len(basis.points))
        self.lifts = None
        if basis.lift is not None and wanted:
            lifts = [self.fine.lift_derivative(jet.order)[0, jet.channel] for jet in wanted]
            self.lifts = CachedArray(lifts)

    @functools.cached_property
    def _small(self) -> SmallTransforms:
        return SmallTransforms(self.basis, self.fine, self._signs)

    def in_numpy(self, modes: Array) -> Array:
        """The same for a small grid, if the terms hold a jet."""
        inner = modes if self.channels is None else modes.take(self.channels.array, 1)
        fields = self._small.values(inner * self.inner.beside(modes))
        if self.lifts is not None:
            fields += self.lifts.beside(fields)
        terms: Array = self._small.modes(self.pointwise.stacked(fields)) * self.outer.beside(modes)
        if self.rows is None:
            return terms
        result = np.zeros_like(modes)
        for place, row in enumerate(self.rows.array):
            result[:, row] += terms[:, place]
        return result

    def __call__(self, modes: Tensor) -> Tensor:
        values: Iterable[Tensor] = ()
        if self.pointwise.jets:
            inner = (
                modes if self.channels is None else modes.index_select(1, self.channels.like(modes))
            )
            fields = self.regrid.values(inner * self.inner.like(modes))
            values = (fields if self.lifts is None else fields + self.lifts.like(fields)).unbind(1)
        found = self.pointwise(values, modes.real)
        products = torch.stack(found, 1) if len(found) > 1 else found[0][:, None]
        terms = self.regrid.modes(products, self.parity) * self.outer.like(modes)
        if self.rows is None:
            return terms
        zeros = modes.new_zeros((len(modes), self.count, *modes.shape[2:]))
        return zeros.index_add_(1, self.rows.like(modes), terms)
