"""Sorts a system's right-hand sides into divergences of fluxes, and all other terms."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy

from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import (
    TIME,
    Derivative,
    Expr,
    jets,
    unknowns,
    where,
    written_out,
)
from hybridflow.problem.equations.freezing import profiles
from hybridflow.problem.equations.inputs import constant_factor
from hybridflow.problem.equations.pde import Pde

_FLOOR = 1e-4  # of its initial peak: a divisor above this keeps the speed of a thin film bounded


class Divergence(NamedTuple):
    """The term `factor * D_axis(carried + conducted)` on the right of equation `row`."""

    row: int
    axis: int
    factor: Expr
    carried: Expr  # the flux's part with no derivative of the state
    conducted: Expr  # and its part with one


@functools.lru_cache(maxsize=4096)
def differentiates(expr: Expr) -> bool:
    """Whether `expr` holds an unexpanded `Derivative` of something that depends on the state."""
    return any(unknowns(node) for node in expr.atoms(Derivative))


def has_slope(expr: Expr, axis: int | None = None) -> bool:
    """Whether `expr` holds the symbol of a field's derivative along `axis`, or along any axis."""
    return any(any(jet.order) if axis is None else jet.order[axis] for jet in jets(expr).values())


def depends_on_state(expr: Expr) -> bool:
    """Whether `expr` holds a field or a derivative, and so is more than a coefficient."""
    return bool(jets(expr) or expr.has(Derivative))


def summands(expr: Expr) -> list[Expr]:
    """The terms of a sum, with products spread over the sums in them that hold derivatives."""
    if expr.is_Add:
        return [term for part in expr.args for term in summands(part)]
    if expr.is_Mul:
        sums = [part for part in expr.args if part.is_Add and part.has(Derivative)]
        sums = [part for part in sums if differentiates(part) or not differentiates(expr)]
        if len(sums) == 1:
            factor = sympy.Mul(*(part for part in expr.args if part is not sums[0]))
            return [term for part in sums[0].args for term in summands(factor * part)]
    return [] if expr.is_zero else [expr]


def sort_terms(nested: Sequence[Expr]) -> tuple[list[Divergence], list[Expr]]:
    """Split right-hand sides into flux divergences and, for each equation, the remaining terms.

    A polynomial in `u` times `D(u)` becomes the divergence of its antiderivative, since only in
    that form does it move a shock at the right speed.
    """
    fluxes: dict[tuple[int, int, Expr], list[Expr]] = defaultdict(lambda: [sympy.S.Zero] * 2)
    others = [sympy.S.Zero] * len(nested)
    for row, expr in enumerate(nested):
        for term in summands(expr):
            number, body = constant_factor(term)
            parts = sympy.Mul.make_args(body)
            top = max(parts, key=lambda p: (p.func is Derivative, bool(unknowns(p)), bool(jets(p))))
            factor = sympy.Mul(*(part for part in parts if part is not top))
            if top.func is not Derivative or differentiates(factor):
                others[row] += term
                continue
            inner, axis = top.args
            is_of_inner = inner in jets(inner) and factor.free_symbols == {inner}
            if is_of_inner and factor.is_polynomial(inner):
                inner, factor = sympy.Poly(factor, inner).integrate().as_expr(), sympy.S.One
            for flux in summands(inner):
                fluxes[row, int(axis), factor][differentiates(flux)] += number * flux
    return [Divergence(*key, *parts) for key, parts in fluxes.items()], others


def with_floors(pde: Pde, statement: Statement) -> Pde:
    """`pde` with its divisors and roots of `positive` fields guarded against values near zero.

    A divisor, such as a depth, counts as at least 1e-4 of its initial peak, and the base of a root
    as at least 0. But a field that starts above zero and that no other field carries away leaves
    no thin film, so it divides as it is.
    """
    initial, decomp = statement.initial[0].flatten(1), statement.decomp
    peaks, is_filled = decomp.largest(initial, 1), decomp.largest(-initial, 1) < 0
    fluxes = ((d.row, jets(d.carried).values()) for d in sort_terms(pde.nested)[0])
    carried = {row for row, held in fluxes if any(jet.channel != row for jet in held)}
    floors = [_FLOOR * x * (k in carried or not is_filled[k]) for k, x in enumerate(peaks.tolist())]

    def floored(expr: Expr) -> Expr:
        powers = {}
        for power in expr.atoms(sympy.Pow):
            jet = unknowns(power.base).get(power.base)
            is_polynomial = power.exp.is_Integer and power.exp > 0
            if jet and not (any(jet.order) or is_polynomial) and statement.positive[jet.channel]:
                floor = sympy.Float(floors[jet.channel] * bool(power.exp < 0))
                powers[power] = where(power.base - floor, power.base, floor) ** power.exp
        return expr.xreplace(powers)

    terms = tuple(term._replace(expr=floored(term.expr)) for term in pde.terms)
    return dataclasses.replace(pde, nested=tuple(map(floored, pde.nested)), terms=terms)


def coefficients(expr: Expr) -> Iterator[Expr]:
    """Yield the largest parts of `expr` that depend on position alone."""
    if depends_on_state(expr):
        for part in expr.args:
            yield from coefficients(part)
    elif expr.free_symbols:
        yield from profiles(expr)


def conductance(divergences: Sequence[Divergence], channel: int, axis: int) -> Expr:
    """The factor of a component's own slope along `axis` in its flux.

    It is 1 unless that component's equation has one such flux, with no higher derivative in it.
    """
    fluxes = [written_out(d.conducted) for d in divergences if d[:2] == (channel, axis)]
    held = [(x, s, jet) for x in fluxes for s, jet in jets(x).items() if jet.order[axis]]
    held = [(x, s, jet) for x, s, jet in held if jet.channel == channel]
    is_plain = len(held) == 1 and sum(held[0][2].order) == 1
    return held[0][0].diff(held[0][1]) if is_plain else sympy.S.One


def conductivity(divergences: Sequence[Divergence], channel: int, axis: int) -> Expr:
    """The factor in a `conductance` that is a function of position alone."""
    factor = conductance(divergences, channel, axis)
    return constant_factor(factor.as_independent(TIME, *jets(factor), as_Add=False)[0])[1]
