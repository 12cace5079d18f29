"""Periodic forcing as version 2 saw it: by a cosine and a sine of `t` for each frequency."""

import math
from collections.abc import Sequence
from typing import Any

import sympy

from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Jet, Scalar

_SIN, _COS = FUNCTIONS["sin"], FUNCTIONS["cos"]


def _frequency(node: Expr) -> float:
    """`w` if `node` is a sine or a cosine of `w*t` plus anything else, and otherwise 0."""
    slope = node.args[0].diff(TIME) if node.func in (_SIN, _COS) else sympy.S.Zero
    return float(slope) if slope.is_Number else 0.0


def frequencies(timeline: Any) -> list[float]:
    """The distinct angular frequencies of the sines and cosines of `t` in a timeline's data."""
    nonzero = (
        abs(_frequency(n)) for expr in timeline.data for n in sympy.postorder_traversal(expr)
    )
    return list({f"{w:.11g}": w for w in nonzero if w}.values())


def expanded(expr: Expr, known: Sequence[float], first: int, dimension: int) -> Expr:
    """`expr` with each sine and cosine of `t` written in its phase, by the addition theorems.

    The phases `cos(w*t)` and `sin(w*t)` of the `known` frequencies are channels `first` and up.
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
