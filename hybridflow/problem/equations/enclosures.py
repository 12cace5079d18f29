"""Interval arithmetic: bounds of a formula over boxes, which no feature is too thin to escape."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from hybridflow.problem.equations.algebra import FUNCTIONS, Expr, has_jump, where
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.inputs import Data

Bounds = tuple[Any, Any]  # the least and the greatest values, as arrays that broadcast together
LARGEST = 1e60  # stands for one over a piecewise coefficient where that is zero
_MOST_KINKS = 4  # in one sum, each of which doubles the work of bounding it
_ARGUMENT = sympy.Symbol("argument")
_DOMAINS = {"log": (0, np.inf), "arcsin": (-1, 1), "arccos": (-1, 1)}


def is_opaque(expr: Expr) -> bool:
    """Whether `expr` holds data that cannot be bounded: all but numbers and plain tables."""

    def is_table(call: Expr) -> bool:
        is_slope = call.func.__name__.endswith("'")
        return hasattr(call, "table") and call.table.beyond != "repeat" and not is_slope

    return any(call.free_symbols and not is_table(call) for call in expr.atoms(Data))


def kinks(expr: Expr) -> list[Expr]:
    """The calls of `abs` that are summands of `expr`, up to a number, as `min` and `max` leave."""
    bodies = (term.as_coeff_Mul()[1] for term in expr.args if expr.is_Add)
    return [body for body in bodies if body.func is FUNCTIONS["abs"]]


@functools.lru_cache(1024)
def _by_cases(expr: Expr) -> Expr:
    """A sum with an `abs` as a `where`, in whose branches the terms of a `max` or `min` cancel."""
    if not 0 < len(calls := kinks(expr)) <= _MOST_KINKS:
        return expr
    (inner,) = calls[0].args
    return where(inner, *(expr.xreplace({calls[0]: sign * inner}) for sign in (1, -1)))


def _sorted(first: Any, second: Any) -> Bounds:
    return np.minimum(first, second), np.maximum(first, second)


def _magnitude(low: Any, high: Any) -> Bounds:
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _product(first: Bounds, second: Bounds) -> Bounds:
    corners = [a * b for a in first for b in second]
    return functools.reduce(np.fmin, corners), functools.reduce(np.fmax, corners)


def _power(expr: Expr, low: Any, high: Any) -> Bounds:
    exponent = float(expr.exp)
    if exponent % 2 != 1:
        low, high = (np.maximum(low, 0), high) if exponent % 1 else _magnitude(low, high)
    if exponent > 0:
        return low**exponent, high**exponent
    has_pole, (least, most) = (low <= 0) & (high >= 0), _sorted(low**exponent, high**exponent)
    if has_jump(expr.base):
        return np.where(has_pole, np.minimum(high**exponent, LARGEST), least), np.where(
            has_pole, LARGEST, most
        )
    return np.where(has_pole, -np.inf, least), np.where(has_pole, np.inf, most)


def _function(call: Expr, low: Any, high: Any) -> Bounds:
    """Bounds of an elementary function or a table, from those of its argument."""
    name = "" if isinstance(call, Data) else call.func.__name__
    if name in ("abs", "cosh"):
        low, high = _magnitude(low, high)
    ends = (np.clip(x, *_DOMAINS[name]) if name in _DOMAINS else x for x in (low, high))
    least, most = _sorted(*(evaluate(call.func(_ARGUMENT), {_ARGUMENT: x}) for x in ends))

    def passes(angle: float, period: float) -> Any:
        return np.floor((high - angle) / period) >= (low - angle) / period

    if name in ("sin", "cos"):
        crest = np.pi / 2 * (name == "sin")
        least = np.where(passes(crest + np.pi, 2 * np.pi), -1, least)
        return least, np.where(passes(crest, 2 * np.pi), 1, most)
    if name == "tan":
        return least, np.where(passes(np.pi / 2, np.pi), np.inf, most)
    if not name:  # A table strays from its end values by at most half of its surplus variation.
        knots, values = call.table.rows.T
        variation = np.r_[0, abs(np.diff(values)).cumsum()]
        total = np.interp(high, knots, variation) - np.interp(low, knots, variation)
        surplus = np.maximum(total - (most - least), 0) / 2
        return np.maximum(least - surplus, values.min()), np.minimum(most + surplus, values.max())
    return least, most


@np.errstate(all="ignore")
def enclosure(expr: Expr, boxes: Mapping[Expr, Bounds]) -> Bounds:
    """Bounds of `expr` while each of its symbols stays within its bounds in `boxes`.

    They may be too wide, but close in on the true range as the boxes shrink. At a singularity they
    are not finite. `expr` must not be opaque.
    """

    @functools.cache
    def bounds(part: Expr) -> Bounds:
        if not (part := _by_cases(part)).args or (isinstance(part, Data) and not part.free_symbols):
            return boxes.get(part) or (np.float64(evaluate(part, {})),) * 2
        if part.is_Pow:
            return _power(part, *bounds(part.base))
        inner = list(map(bounds, part.args))
        if part.is_Add:
            return sum(low for low, _ in inner), sum(high for _, high in inner)
        if part.is_Mul:
            return functools.reduce(_product, inner)
        if part.func is not where:
            return _function(part, *inner[0])
        (low, high), first, second = inner
        either = np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
        least, most = (
            np.where(low > 0, a, np.where(high <= 0, b, both))
            for a, b, both in zip(first, second, either)
        )
        return least, most

    return bounds(expr)
