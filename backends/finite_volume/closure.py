"""The state and its derivatives on one wall, from the nearest cells and the wall's conditions.

Along the normal each channel is a polynomial through its first cells, with one more degree for each
condition that it owns. A condition on a whole flux is not solved for: it sets that flux.
"""

import functools
from collections.abc import Sequence

import numpy as np
import sympy
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells, centred, inward, slope_at_wall
from hybridflow.backends.finite_volume.terms import Divergence
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    Jet,
    coordinate,
    is_linear,
    jets,
    unknowns,
    written_out,
)
from hybridflow.problem.equations.evaluation import Pointwise, evaluate
from hybridflow.problem.equations.freezing import at_any_time, factors
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.walls import plain_form

Normals = list[list[Tensor]]  # by channel, then by the order of the normal derivative


def _varies_with(expr: Expr, beside: Expr, symbols: Sequence[Expr], cells: Cells) -> bool:
    """Whether `expr` depends on any of `symbols` by more than the round-off in `beside`."""
    random = np.random.default_rng(0)
    values = {symbol: random.uniform(1, 2, 8) for symbol in (*jets(expr), *jets(beside))}
    values |= {coordinate(k): random.uniform(*a.bounds, 8) for k, a in enumerate(cells.axes)}
    values[TIME] = random.uniform(0, 2, 8)
    slopes = ((evaluate(at_any_time(e.diff(s)), values) for e in (expr, beside)) for s in symbols)
    return any(np.any(abs(own) > 1e-10 * abs(other)) for own, other in slopes)


class Closure:
    def __init__(
        self,
        pde: Pde,
        divergences: Sequence[Divergence],
        cells: Cells,
        names: Sequence[str],
        axis: int,
        side: int,
    ) -> None:
        self.cells, self.axis, self.side, self.dim = cells, axis, side, axis + 2
        self.fluxes: dict[Divergence, Expr] = {}  # those that a condition sets
        self._pointwise = functools.cache(
            lambda expr: Pointwise([written_out(expr)], lambda e: cells.at_wall(e, axis, side))
        )
        given = [c for c in pde.conditions if (c.axis, c.side) == (axis, side)]
        self._solved = [c for c in given if not self._sets_flux(c, divergences)]
        for condition in self._solved:
            if not is_linear(condition.expr):
                raise UnsupportedError(
                    f"The wall condition {spell(condition.expr, pde, names)} = 0 is not linear. "
                    "That is taken only if it gives the whole flux of an equation."
                )
        forms = filter(None, map(plain_form, given))
        self.fixed = {channel for channel, order, _ in forms if not order}
        found = [jet for e in (*pde.rates, *(c.expr for c in given)) for jet in jets(e).values()]
        self._orders = [
            max([1, *(j.order[axis] for j in found if j.channel == c)]) for c in range(pde.size)
        ]
        self._rates = {c for c, name in enumerate(pde.channels) if name.startswith("dt(")}
        self._set_up_polynomials()
        self._name, self._moves = names[axis], bool(factors(c.expr for c in self._solved))
        self._factors = [
            (row, jet, cells.at_wall(condition.expr.diff(symbol), axis, side))
            for row, condition in enumerate(self._solved)
            for symbol, jet in jets(condition.expr).items()
            # A given value may enter nonlinearly.
            if sum(jet.order) == jet.order[axis] and not jets(condition.expr.diff(symbol))
        ]
        self._inverse = inputs_of(*(c.expr for c in self._solved)).cached(self._inverted)
        if self._solved and not self._moves:
            self._inverse(0.0)

    def _sets_flux(self, condition: Condition, divergences: Sequence[Divergence]) -> bool:
        """Records the fluxes that `condition` sets. True if that is all that it is needed for."""
        inside = unknowns(condition.expr)
        top = max(inside, key=lambda symbol: inside[symbol].order[self.axis])
        slope, whole = condition.expr.diff(top), False
        if not inside[top].order[self.axis]:
            return False
        for divergence in divergences:
            flux = written_out(divergence.carried + divergence.conducted)
            if divergence.axis != self.axis or jets(divergence.factor) or top not in jets(flux):
                continue
            rest = flux - flux.diff(top) / slope * condition.expr
            symbols = unknowns(flux) | inside
            gradients = [symbol for symbol, jet in symbols.items() if any(jet.order)]
            if len(inside) == 1 or _varies_with(rest, flux, gradients, self.cells):
                continue
            constant = not _varies_with(rest, flux, list(symbols), self.cells)
            if constant or not is_linear(condition.expr):
                self.fluxes[divergence] = rest.xreplace(dict.fromkeys(gradients, sympy.S.Zero))
                whole = True
            elif any(sum(jet.order) > jet.order[self.axis] for jet in inside.values()):
                self.fluxes[divergence] = rest.xreplace(dict.fromkeys(gradients, sympy.S.Zero))
        return whole

    def _set_up_polynomials(self) -> None:
        step = self.cells.spacing[self.axis] * (1 - 2 * self.side)

        def derivatives(polynomial: Polynomial, channel: int) -> list[float]:
            return [
                float(polynomial.deriv(n)(0)) / step**n for n in range(self._orders[channel] + 1)
            ]

        self._weights: list[list[list[float]]] = []  # by channel, cell and order
        # A channel, and the derivatives of one of its free degrees.
        self._modes: list[tuple[int, list[float]]] = []
        for channel, order in enumerate(self._orders):
            owned = sum(condition.owner == channel for condition in self._solved)
            nodes = np.arange(max(max(order, 2) - owned, 1)) + 0.5
            vanishing = Polynomial.fromroots(nodes)
            others = [vanishing // Polynomial([-node, 1]) for node in nodes]
            self._weights.append([derivatives(p / p(x), channel) for p, x in zip(others, nodes)])
            self._modes += [
                (channel, derivatives(vanishing * Polynomial.basis(n), channel))
                for n in range(owned)
            ]

    def _inverted(self, t: float) -> Tensor:
        """From the misses of the conditions to the amounts of the free degrees that cancel them."""
        shape = [1 if k == self.axis else n for k, n in enumerate(self.cells.window.shape)]
        matrix = torch.zeros((*shape, len(self._solved), len(self._solved)), dtype=torch.float64)
        for row, jet, factor in self._factors:
            for column, (channel, values) in enumerate(self._modes):
                if channel == jet.channel:
                    matrix[..., row, column] += factor.now(t)[0, 0] * values[sum(jet.order)]
        try:
            return torch.movedim(torch.linalg.inv(matrix), (-2, -1), (0, 1))
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            raise InputError(
                f"The conditions at the wall {self._name} = "
                f"{self.cells.axes[self.axis].bounds[self.side]:g} do not fix the state there. One "
                "of them repeats another, or has a factor of zero."
            ) from None

    def extrapolated(self, field: Tensor) -> Tensor:
        return inward(field, self.dim, self.side, 0) - slope_at_wall(field, self.dim, self.side) / 2

    def normals(self, channels: Sequence[Tensor], t: float) -> Normals:
        found: Normals = []
        for field, weights, order in zip(channels, self._weights, self._orders):
            first = inward(field, self.dim, self.side, 0)
            values = [first, *[torch.zeros_like(first)] * order]
            for depth, own in enumerate(weights[1:], 1):
                change = inward(field, self.dim, self.side, depth) - first
                values = [value.add(change, alpha=f) for value, f in zip(values, own)]
            # A wave may bring a shock to the wall. But a string's velocity must stay the rate of
            # its displacement there, or an absorbing end would leave an offset.
            if order == 1 and len(weights) > 1 and len(found) not in self._rates:
                values[0] = self.extrapolated(field)
            found.append(values)
        if self._solved:
            misses = torch.cat([self.value(c.expr, found, t, channels) for c in self._solved], 1)
            amounts = (
                (self._inverse(t if self._moves else 0.0).to(misses) * misses[:, None])
                .sum(2)
                .split(1, 1)
            )
            for amount, (channel, own) in zip(amounts, self._modes):
                found[channel] = [v.sub(amount, alpha=f) for v, f in zip(found[channel], own)]
        return found

    def _along_wall(self, value: Tensor, jet: Jet) -> Tensor:
        for axis, times in enumerate(jet.order):
            if times and axis != self.axis:
                h, periodic = self.cells.spacing[axis], self.cells.axes[axis].periodic
                value = centred(value, axis + 2, times, periodic) / h**times
        return value

    def value(
        self, expr: Expr, normals: Normals, t: float, unsolved: Sequence[Tensor] = ()
    ) -> Tensor:
        """An expression on the wall. Before the solve, slopes along it come from the cells."""
        pointwise, like, values = self._pointwise(expr), normals[0][0], []
        for jet in pointwise.jets.values():
            value = normals[jet.channel][jet.order[self.axis]]
            if unsolved and sum(jet.order) > jet.order[self.axis] == 0:
                first, second = (
                    inward(unsolved[jet.channel], self.dim, self.side, k) for k in (0, 1)
                )
                value = 1.5 * first - 0.5 * second
            values.append(self._along_wall(value, jet))
        result: Tensor = pointwise(values, like, t)[0].expand_as(like)
        return result

    def halfway(self, normals: Normals, channels: Sequence[Tensor]) -> Normals:
        """For a conducted flux: the slope to a fixed value is the half cell's, so is its factor."""
        return [
            [torch.lerp(own[0], inward(field, self.dim, self.side, 0), 0.5), *own[1:]]
            if channel in self.fixed and self._orders[channel] == 2
            else own
            for channel, (own, field) in enumerate(zip(normals, channels))
        ]
