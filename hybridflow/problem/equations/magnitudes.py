"""How large the numbers in a system can get, whatever the units."""

import math
from collections.abc import Iterable, Sequence

import sympy

from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.equations.pde import Pde


def _decades(numbers: Iterable[float]) -> float:
    return max((abs(math.log10(abs(number))) for number in numbers if number), default=0.0)


def decades(pde: Pde, sizes: Sequence[float], spacings: Sequence[float]) -> float:
    """Roughly, the most powers of ten by which a product in a step can differ from 1.

    `sizes` are the largest values of the channels. The fields count at least three times, which
    also covers the squares of their errors.
    """
    linear = [*pde.mass, *pde.linear]
    numbers = [term.coefficient for term in linear]
    numbers += [float(n) for term in pde.terms for n in term.expr.atoms(sympy.Float)]
    orders = [sum(term.order) for term in linear]
    orders += [sum(t.order) + sum(sum(j.order) for j in jets(t.expr).values()) for t in pde.terms]
    powers = [p.exp for t in pde.terms for p in t.expr.atoms(sympy.Pow) if p.exp.is_Number]
    degree = max([3, *(abs(float(power)) for power in powers)])
    order = min(max(orders, default=0), 6)
    return degree * _decades(sizes) + order * _decades(spacings) + _decades(numbers)
