"""Sorts a system's right-hand sides into divergences of fluxes, and the rest."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy

from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Derivative, Expr, jets, unknowns, where
from hybridflow.problem.equations.freezing import profiles
from hybridflow.problem.equations.inputs import constant_factor
from hybridflow.problem.equations.pde import Pde


class Divergence(NamedTuple):
    """`factor * D_axis(carried + conducted)` on the right of equation `row`."""

    row: int
    axis: int
    factor: Expr
    carried: Expr  # the flux's part with no derivative of the state
    conducted: Expr


@functools.lru_cache(maxsize=4096)
def differentiates(expr: Expr) -> bool:
    """Whether `expr` holds a derivative of the state."""
    return any(unknowns(node) for node in expr.atoms(Derivative))


def summands(expr: Expr) -> list[Expr]:
    """The terms of a sum, with products and derivatives spread over sums that hold derivatives."""
    if expr.is_Add:
        return [term for part in expr.args for term in summands(part)]
    if expr.is_Mul:
        sums = [part for part in expr.args if part.is_Add and part.has(Derivative)]
        sums = [part for part in sums if differentiates(part) or not differentiates(expr)]
        if len(sums) == 1:
            rest = sympy.Mul(*(part for part in expr.args if part is not sums[0]))
            return [term for part in sums[0].args for term in summands(rest * part)]
    return [] if expr.is_zero else [expr]


def _antiderivative(factor: Expr, field: Expr) -> Expr | None:
    """`u**2 * D(u)` is the divergence of `u**3/3`, and only as that has a shock's right speed."""
    if field in jets(field) and factor.free_symbols == {field} and factor.is_polynomial(field):
        return sympy.Poly(factor, field).integrate().as_expr()
    return None


def sort_terms(nested: Sequence[Expr]) -> tuple[list[Divergence], list[Expr]]:
    """The divergences, and what is left of each row."""
    fluxes: dict[tuple[int, int, Expr], list[Expr]] = defaultdict(list)
    rest = [sympy.S.Zero] * len(nested)
    for row, expr in enumerate(nested):
        for term in summands(expr):
            number, body = constant_factor(term)
            parts = sympy.Mul.make_args(body)
            outer = max(
                parts, key=lambda p: (p.func is Derivative, bool(unknowns(p)), bool(jets(p)))
            )
            factor = sympy.Mul(*(part for part in parts if part is not outer))
            if (
                outer.func is Derivative
                and (whole := _antiderivative(factor, outer.args[0])) is not None
            ):
                outer, factor = Derivative(whole, outer.args[1]), sympy.S.One
            if outer.func is Derivative and not differentiates(factor):
                inner, axis = outer.args
                fluxes[row, int(axis), factor] += [number * flux for flux in summands(inner)]
            else:
                rest[row] += term
    return [
        Divergence(
            *key,
            *(
                sympy.Add(*(f for f in found if differentiates(f) == kind))
                for kind in (False, True)
            ),
        )
        for key, found in fluxes.items()
    ], rest


def with_floors(pde: Pde, statement: Statement) -> Pde:
    """A `positive` field that divides, as a depth does, counts as no less than 1e-4 of its peak."""
    peaks = statement.decomp.largest(statement.initial[0].flatten(1), 1).tolist()

    def floored(expr: Expr) -> Expr:
        powers = {}
        for power in expr.atoms(sympy.Pow):
            jet = unknowns(power.base).get(power.base)
            if (
                jet
                and not any(jet.order)
                and statement.positive[jet.channel]
                and not (power.exp.is_Integer and power.exp > 0)
            ):
                floor = sympy.Float(1e-4 * peaks[jet.channel] * bool(power.exp < 0))
                powers[power] = where(power.base - floor, power.base, floor) ** power.exp
        return expr.xreplace(powers)

    terms = tuple(term._replace(expr=floored(term.expr)) for term in pde.terms)
    return dataclasses.replace(pde, nested=tuple(map(floored, pde.nested)), terms=terms)


def coefficients(expr: Expr) -> Iterator[Expr]:
    """The largest parts of `expr` that depend on position alone."""
    if not jets(expr) and not expr.has(Derivative):
        yield from profiles(expr) * bool(expr.free_symbols)
    else:
        for part in expr.args:
            yield from coefficients(part)
