"""Estimates how far from 1 the numbers in a step can get, to tell if float32 can hold them."""

import math
from collections.abc import Iterable, Sequence

import sympy

from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.equations.pde import Pde

_MIN_DEGREE = 3  # Fields count at least as cubes, which also covers the squares of their errors.
_MAX_ORDER = 6  # The orders of all jets in a sum are added up, which overstates any one product.


def _decades(numbers: Iterable[float]) -> float:
    return max((abs(math.log10(abs(number))) for number in numbers if number), default=0.0)


def decades(pde: Pde, sizes: Sequence[float], spacings: Sequence[float]) -> float:
    """Estimate the most powers of ten by which a product in a step can differ from 1.

    It is `degree*|log size| + order*|log spacing| + |log coefficient|`, with the worst of each.
    `sizes` has the largest value of each channel, and `spacings` the grid's spacing on each axis.
    """
    linear, exprs = [*pde.mass, *pde.linear], sympy.Tuple(*(term.expr for term in pde.terms))
    numbers = [*(term.coefficient for term in linear), *map(float, exprs.atoms(sympy.Float))]
    orders = [sum(term.order) for term in linear]
    orders += [sum(t.order) + sum(sum(j.order) for j in jets(t.expr).values()) for t in pde.terms]
    powers = [abs(float(power.exp)) for power in exprs.atoms(sympy.Pow) if power.exp.is_Number]
    degree, order = max([_MIN_DEGREE, *powers]), min(max(orders, default=0), _MAX_ORDER)
    return degree * _decades(sizes) + order * _decades(spacings) + _decades(numbers)
