"""Finds a periodic forcing's frequencies, for which version 2 stored `cos(w t)` and `sin(w t)`."""

import math
from collections.abc import Sequence
from typing import Any

import sympy

from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Jet, Scalar

_SIN, _COS = FUNCTIONS["sin"], FUNCTIONS["cos"]


def _frequency(node: Expr) -> float:
    """The frequency `w` if the SymPy `node` is `sin(w*t + c)` or `cos(w*t + c)`, or else 0."""
    slope = node.args[0].diff(TIME) if node.func in (_SIN, _COS) else sympy.S.Zero
    return float(slope) if slope.is_Number else 0.0


def frequencies(timeline: Any) -> list[float]:
    """The distinct angular frequencies of the sinusoids of `t` in a PDE's time-dependent data."""
    nonzero = (
        abs(_frequency(n)) for expr in timeline.data for n in sympy.postorder_traversal(expr)
    )
    return list({f"{w:.11g}": w for w in nonzero if w}.values())


def expanded(expr: Expr, known: Sequence[float], first: int, dimension: int) -> Expr:
    """Expand each `sin(w*t + c)` and `cos(w*t + c)` in `expr` by the addition theorems.

    For each of the `known` frequencies, `cos(w*t)` and `sin(w*t)` become the symbols of two extra
    components of the state, which are numbered from `first`.
    """

    def by_phases(node: Expr) -> Expr:
        w = _frequency(node)
        place = first + 2 * min(range(len(known)), key=lambda k: abs(known[k] - abs(w)))
        cos, sin = (Jet(place + k, (0,) * dimension, given=True).symbol for k in (0, 1))
        sin *= int(math.copysign(1, w))
        rest = Scalar.of(node.args[0].xreplace({TIME: sympy.S.Zero}), dimension)
        cos0, sin0 = (rest.apply(name).nested for name in ("cos", "sin"))
        return sin * cos0 + cos * sin0 if node.func is _SIN else cos * cos0 - sin * sin0

    return expr.replace(lambda node: bool(_frequency(node)), by_phases)
