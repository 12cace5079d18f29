"""The equations with their dependence on time taken out, for what is set up once for many steps."""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import (
    FUNCTIONS,
    TIME,
    Derivative,
    Expr,
    jets,
    where,
    written_out,
)
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.equations.pde import Term, merged
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import Interval

Levels = tuple[tuple[Expr, float], ...]  # a number for each of some factors


def with_factors(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Changes each factor of the state that holds the time. Sources and wall values stay."""
    if not (expr.has(TIME) and jets(expr)):
        return expr
    return expr.func(
        *(
            change(part)
            if part.has(TIME) and not (expr.is_Add or jets(part))
            else with_factors(part, change)
            for part in expr.args
        )
    )


def factors(exprs: Iterable[Expr]) -> list[Expr]:
    """Those that `with_factors` would change."""
    found: dict[Expr, Expr] = {}
    for expr in exprs:
        with_factors(expr, lambda factor: found.setdefault(factor, factor))
    return list(found)


def frozen(levels: Levels) -> Callable[[Expr], Expr]:
    """Gives some factors their levels, and drops the terms of the others."""
    numbers = dict(levels)
    return lambda expr: with_factors(expr, lambda factor: sympy.Float(numbers.get(factor, 0)))


class StiffFactors:
    """The factors in some stiff terms that hold the time, on the grid that `lines` span.

    A linear part must bound those terms. It is set up again only when a level changes.
    """

    def __init__(
        self, exprs: Iterable[Expr], lines: Sequence[Array], decomp: Decomposition
    ) -> None:
        self._factors = {f: Coefficient(written_out(f), lines) for f in factors(exprs)}
        self._layout = decomp

    def __bool__(self) -> bool:
        return bool(self._factors)

    def levels(self, intervals: Sequence[Interval]) -> Levels:
        """Each one's largest value over those times, rounded up to a power of the root of 2."""
        found = []
        for factor, coefficient in self._factors.items():
            times = (interval.time(share) for interval in intervals for share in (0, 0.5, 1))
            most = float(
                self._layout.largest([coefficient.at(t).max(initial=-np.inf) for t in times])
            )
            if most and math.isfinite(most):
                power = 2 * math.log2(abs(most))
                most = 2 ** (math.ceil(power) / 2) if most > 0 else -(2 ** (math.floor(power) / 2))
            found.append((factor, most if most and math.isfinite(most) else 1e-30))
        return tuple(found)


def sources(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The parts of some terms that hold the time and no state."""
    return merged(
        term._replace(expr=part)
        for term in terms
        for part in sympy.Add.make_args(term.expr)
        if part.has(TIME) and not jets(part)
    )


def profiles(coefficient: Expr) -> list[Expr]:
    """The functions of position that stand in it beside functions of time, or else itself."""
    if not coefficient.has(TIME):
        return [coefficient]
    steady, rest = coefficient.as_independent(TIME, as_Add=coefficient.is_Add)
    inner = rest.args if rest.is_Add or rest.is_Mul else ()
    found = [steady, *(profile for part in inner for profile in profiles(part))]
    return [profile for profile in found if profile.free_symbols]


def _arbitrary(expr: Expr) -> Expr:
    return sympy.Float(0.5 + zlib.crc32(str(expr).encode()) / 2**32)


def at_any_time(expr: Expr) -> Expr:
    """With an arbitrary number for each function of time, for trials that must hold at all times.

    The time stays where that would not cover them all, as in a source that moves.
    """
    if not expr.has(TIME):
        return expr
    if expr.free_symbols == {TIME}:
        return _arbitrary(expr)
    if expr.func is where and expr.args[0].free_symbols == {TIME}:
        return at_any_time(expr.args[1]) + _arbitrary(expr.args[0]) * at_any_time(expr.args[2])
    if expr.func is where:
        return where(expr.args[0], *map(at_any_time, expr.args[1:]))
    covered = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)
    if covered or expr.func in (FUNCTIONS["sin"], FUNCTIONS["cos"], Derivative):
        return expr.func(*map(at_any_time, expr.args))
    return expr
