"""Rewrites advection by a divergence-free flow, so that it takes fewer transforms.

With `div(u) = 0`, `u@grad(f)` is `div(u*f)`. In 3-D the Navier-Stokes equations then need three
inverse and six forward transforms, in place of twelve and three. The pressure also takes up any
gradient, so subtracting that of one product leaves five forward ones (Basdevant, 1983).
"""

from collections.abc import Sequence

import sympy

from hybridflow.backends.spectral.terms import factored
from hybridflow.problem.equations.algebra import Expr, Jet, jets
from hybridflow.problem.equations.pde import Linear, Pde, Term, merged, summands

Terms = tuple[Term, ...]


def _transforms(terms: Terms) -> int:
    """The number of transforms, to the grid and back, in one evaluation of `terms`."""
    products = {factored(term.expr)[1] for term in terms}
    return len(products) + len(jets(sympy.Tuple(*products)))


def _number(value: float) -> Expr:
    """A SymPy number, which is an integer if it can be, so that a factor of 1 vanishes."""
    return sympy.Integer(value) if value.is_integer() else sympy.Float(value)


def _as_fluxes(terms: Terms, divergence: Sequence[Linear], levels: Sequence[float]) -> Terms:
    """Replace each multiple of `u@grad(f)` in `terms` by that of `div(u*(f - level))`.

    `divergence` has the terms of `div(u)`, and `levels` a constant for each component f.
    """
    zero = (0,) * len(divergence[0].order)
    speeds = [Jet(term.column, zero).symbol for term in divergence]
    numbers, others = dict[tuple[int, Expr], float](), []
    for term in summands(terms):
        if any(term.order):
            others.append(term)
        else:
            number, body = term.expr.as_coeff_Mul()
            numbers[term.row, body] = float(number)
    for row in sorted({row for row, _ in numbers}):
        for channel, level in enumerate(levels):
            keys = [(row, u * Jet(channel, t.order).symbol) for u, t in zip(speeds, divergence)]
            ratios = {numbers.get(key, 0.0) / t.coefficient for key, t in zip(keys, divergence)}
            if len(ratios) == 1 and 0 not in ratios:
                carried = Jet(channel, zero).symbol
                carried -= 0 if carried in speeds else _number(level)
                for key, u, part in zip(keys, speeds, divergence):
                    flux = sympy.Mul(_number(numbers.pop(key)), u, carried)
                    others.append(Term(row, part.order, flux))
    rest = (Term(row, zero, _number(number) * body) for (row, body), number in numbers.items())
    return merged([*others, *rest])


def _less_gradient(terms: Terms, force: Sequence[Linear]) -> Terms:
    """Subtract from `terms` a multiplier's `force`, such as `grad(q)`, that cancels one of them."""
    last = force[-1]
    q = sympy.Add(*(t.expr for t in terms if (t.row, t.order) == (last.row, last.order)))
    gradient = (Term(t.row, t.order, _number(-t.coefficient / last.coefficient) * q) for t in force)
    return merged([*terms, *gradient])


def in_fewest_transforms(pde: Pde, terms: Terms, levels: Sequence[float]) -> Terms:
    """Explicit terms that move any state that meets the constraints of `pde` as `terms` do.

    They are stable only with padded products, and change the multipliers, such as the pressure.
    `levels` has a typical value of each component. A scalar's flux is that of its departure from
    the level, so that a large level does not magnify the round-off in `div(u)`.
    """
    for index in range(pde.size, pde.size + len(pde.multipliers)):
        divergence = [term for term in pde.linear if term.row == index]
        force = [term for term in pde.linear if term.column == index]
        if force and {(sum(t.order), t.column < pde.size) for t in divergence} == {(1, True)}:
            fluxes = _as_fluxes(terms, divergence, levels)
            terms = min(terms, fluxes, _less_gradient(fluxes, force), key=_transforms)
    return terms
