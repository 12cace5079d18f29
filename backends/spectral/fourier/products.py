"""The pseudo-spectral evaluation of terms in a series."""

from collections.abc import Iterable, Mapping, Sequence

import sympy

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.modes import Parity
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.backends.spectral.products import Products
from hybridflow.problem.equations.algebra import Expr, Order, jets
from hybridflow.problem.equations.pde import Signs, Term
from hybridflow.problem.grid import Axis
from hybridflow.support.numbers import fast_size
from hybridflow.support.tensors import CachedArray, Values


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


class SeriesProducts(Products):
    """`rows` has the parity of each row, in the order of the result's channels.

    Without stencils of some `accuracy`, a finer grid can `dealias` the products.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        rows: Mapping[int, Signs],
        basis: FourierBasis,
        accuracy: int | None,
        dealias: bool = True,
    ) -> None:
        pde, fine = basis.pde, basis
        if dealias and accuracy is None and pde.degree > 1:
            fine = basis.on(tuple(fast_size(n * (pde.degree + 1) / 2) for n in basis.points))

        def symbol(order: Order) -> Values:
            return basis.symbol(order, accuracy) * basis.kept.array

        # The derivatives of one expression, as in lap(c**3), share its transform.
        groups: dict[tuple[int, Expr, Signs], list[Term]] = {}
        for term in terms:
            key = term.row, term.expr, flipped(rows[term.row], term.order, basis.axes)
            groups.setdefault(key, []).append(term)
        # A number in front goes with the outer derivative, which saves a pass over the grid.
        numbers = [_leading_number(expr) for _, expr, _ in groups]
        firsts = [g[0]._replace(expr=g[0].expr / n) for g, n in zip(groups.values(), numbers)]
        super().__init__(firsts, list(rows), fine.coordinates(), len(pde.names))
        self.transform = Transform(
            basis, fine, Parity([key[2] for key in groups], len(fine.points))
        )
        self._inner = CachedArray([[symbol(jet.order) for jet in self.jets]])
        self._outer = CachedArray(
            [[float(n) * sum(symbol(t.order) for t in g) for g, n in zip(groups.values(), numbers)]]
        )
        self._lifts = None
        if basis.lift is not None:
            self._lifts = CachedArray(
                [fine.lift_derivative(j.order)[0, j.channel] for j in self.jets]
            )

    def _to_grid(self, modes: Values) -> Values:
        fields = self.transform.values(modes * self._inner.like(modes))
        return fields if self._lifts is None else fields + self._lifts.like(fields)

    def _to_modes(self, products: Values) -> Values:
        return self.transform.modes(products) * self._outer.like(products)
