"""Recognises the common kinds of wall condition: Dirichlet, Neumann and open ends."""

import functools
from collections.abc import Mapping, Sequence

import sympy

from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import Expr, Jet, jets, raised, unknowns, without
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.pde import Condition, Pde, Wall

Bounds = Sequence[tuple[float, float] | None]  # the walls of each axis, or None if it is periodic


@functools.lru_cache(1024)
def plain_form(condition: Condition) -> tuple[int, int, Expr] | None:
    """Read a boundary condition as `d^order u/dx^order = value`, with `x` normal to the wall.

    Returns `(channel, order, value)`, where `channel` numbers the field component `u`, or None for
    any other form. `2*dx(u)(x=0) = t` gives the order 1 and `t/2`. A Dirichlet condition has order
    0.
    """
    (symbol, jet), *more_unknowns = unknowns(condition.expr).items()
    factor = condition.expr.diff(symbol)
    if (
        more_unknowns
        or jets(factor)
        or factor.is_zero
        or sum(jet.order) != jet.order[condition.axis]
    ):
        return None
    return jet.channel, sum(jet.order), -without(condition.expr, [symbol]) / factor


@functools.lru_cache(1024)
def as_mirror(condition: Condition) -> tuple[int, Wall] | None:
    """Express a boundary condition as a reflection of one field component in the wall.

    A constant value is an odd reflection about that value, and a zero slope is an even one. Returns
    the component's number and the reflection, or None for any other condition.
    """
    channel, order, value = plain_form(condition) or (0, 2, sympy.S.Zero)
    if order > 1 or value.free_symbols or (order and not value.is_zero):
        return None
    return channel, Wall(1) if order else Wall(-1, float(evaluate(value, {})))


def is_open(pde: Pde, axis: int, side: int) -> bool:
    """True if a wall's conditions are exactly a zero normal derivative of every evolving field."""
    images = [as_mirror(c) for c in pde.conditions if (c.axis, c.side) == (axis, side)]
    return set(images) == {(channel, Wall(1)) for channel in range(pde.size)}


def open_conditions(pde: Pde, axis: int, side: int, rates: Mapping[int, int]) -> list[Condition]:
    """The outflow boundary conditions that the line `open(x=...)` stands for on one wall.

    A field of first order in time gets a zero slope. One with `u_tt = c^2 u_xx + ...` gets
    Sommerfeld's condition `u_t + c du/dn = 0`, with `n` the outward normal. `rates` maps the number
    of such a field component to that of the component which holds its `dt`.
    """
    zero, conditions = (0,) * pde.dimension, []
    for channel in (c for c in range(pde.size) if c not in rates.values()):
        slope = Jet(channel, raised(zero, axis))
        expr = slope.symbol
        if channel in rates:
            square = pde.rates[rates[channel]].diff(Jet(channel, raised(slope.order, axis)).symbol)
            if jets(square) or square.is_zero or square.is_negative:
                raise UnsupportedError(
                    f"An open end needs one known speed for {pde.channels[channel]}. Write its "
                    "condition out, or write the equations as a system of first order."
                )
            expr = Jet(rates[channel], zero).symbol + (2 * side - 1) * square**0.5 * expr
        conditions.append(Condition(axis, side, expr))
    return conditions
