"""Freezes time-dependent coefficients, so that one implicit matrix serves many time steps.

A *factor* here is a part of a term that holds the time and multiplies the state, as `2 + sin(t)`
does in `(2 + sin(t))*lap(u)`. Its *level* is a constant that bounds it over some steps.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Derivative, Expr, jets, where
from hybridflow.problem.equations.evaluation import Coefficient
from hybridflow.problem.equations.pde import Term, merged, summands
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import Interval

Levels = tuple[tuple[Expr, float], ...]  # some factors, each with its level
_NEGLIGIBLE = 1e-30  # the level for a bound of zero, since a true zero would drop the term


def _with_factors(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Replace each time-dependent coefficient `c` of the fields in `expr` by `change(c)`.

    Source terms, which multiply no field, stay as they are.
    """

    def changed(part: Expr) -> Expr:
        is_factor = part.has(TIME) and not (expr.is_Add or jets(part))
        return change(part) if is_factor else _with_factors(part, change)

    return expr.func(*map(changed, expr.args)) if expr.has(TIME) and jets(expr) else expr


def factors(exprs: Iterable[Expr]) -> list[Expr]:
    """The distinct time-dependent coefficients in `exprs`, such as `sin(t)` in `sin(t)*lap(u)`.

    They hold no field themselves. Source terms, which multiply no field, are left out.
    """
    distinct: dict[Expr, Expr] = {}
    for expr in exprs:
        _with_factors(expr, lambda factor: distinct.setdefault(factor, factor))
    return list(distinct)


def frozen(levels: Levels) -> Callable[[Expr], Expr]:
    """Make a function that replaces an expression's time-dependent coefficients by constants.

    `levels` pairs each coefficient with its constant. One that is not listed becomes zero.
    """
    numbers = dict(levels)
    return lambda expr: _with_factors(expr, lambda factor: sympy.Float(numbers.get(factor, 0)))


class StiffFactors:
    """Bounds the time-dependent coefficients of stiff terms, for a semi-implicit scheme.

    The scheme's constant implicit operator must dominate the terms `exprs`, and is set up again
    only when one of these bounds changes. `lines` has this rank's grid points along each axis. The
    object is false if there are no such coefficients.
    """

    def __init__(
        self, exprs: Iterable[Expr], lines: Sequence[Array], decomp: Decomposition
    ) -> None:
        self._factors = {f: Coefficient(algebra.written_out(f), lines) for f in factors(exprs)}
        self._decomp = decomp

    def __bool__(self) -> bool:
        return bool(self._factors)

    def levels(self, intervals: Sequence[Interval]) -> Levels:
        """Pair each time-dependent coefficient with a constant upper bound over `intervals`.

        The bound is its maximum over the grid, at the ends and the middle of each time interval. It
        is rounded up to `+-2^(n/2)` with a whole `n`, so that it seldom changes.
        """
        times = [interval.time(share) for interval in intervals for share in (0, 0.5, 1)]
        levels = []
        for factor, coefficient in self._factors.items():
            maxima = [coefficient.at(t).max(initial=-np.inf) for t in times]
            levels.append((factor, _rounded_up(float(self._decomp.largest(maxima)))))
        return tuple(levels)


def _rounded_up(value: float) -> float:
    if not (value and math.isfinite(value)):
        return _NEGLIGIBLE
    power = 2 * math.log2(abs(value))
    return 2 ** (math.ceil(power) / 2) if value > 0 else -(2 ** (math.floor(power) / 2))


def sources(terms: Iterable[Term]) -> tuple[Term, ...]:
    """The summands of `terms` that depend on the time and not on the state: the forcing."""
    return merged(term for term in summands(terms) if term.expr.has(TIME) and not jets(term.expr))


def profiles(coefficient: Expr) -> list[Expr]:
    """The functions of position in a coefficient: `x` and `exp(y)` for `x + sin(t)*exp(y)`."""
    if not coefficient.has(TIME):
        return [coefficient]
    steady, unsteady = coefficient.as_independent(TIME, as_Add=coefficient.is_Add)
    inner = unsteady.args if unsteady.is_Add or unsteady.is_Mul else ()
    candidates = [steady, *(profile for part in inner for profile in profiles(part))]
    return [profile for profile in candidates if profile.free_symbols]


def at_any_time(expr: Expr) -> Expr:
    """Replace each function of time alone in `expr` by a generic, reproducible number.

    A property that a numerical test finds for the result, such as conservation, then holds at all
    times. The time stays wherever one number would not cover all times, as in a source that moves.
    """
    if not expr.has(TIME):
        return expr
    if expr.free_symbols == {TIME}:
        return sympy.Float(0.5 + zlib.crc32(str(expr).encode()) / 2**32)
    if expr.func is where:
        test, first, second = expr.args[0], *map(at_any_time, expr.args[1:])
        is_timer = test.free_symbols == {TIME}
        return first + at_any_time(test) * second if is_timer else where(test, first, second)
    covered = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)
    if covered or expr.func in (FUNCTIONS["sin"], FUNCTIONS["cos"], Derivative):
        return expr.func(*map(at_any_time, expr.args))
    return expr
