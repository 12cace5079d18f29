"""Reads wall conditions, and finds which terms keep their form in a wall's mirror."""

import ast
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import sympy

from hybridflow.equations.algebra import Expr, coordinate, expand_derivative, jets
from hybridflow.equations.evaluation import evaluate
from hybridflow.equations.namespace import Namespace
from hybridflow.equations.syntax import Source
from hybridflow.equations.system import Linear, System, Term, Wall, Walls, as_term, merged
from hybridflow.errors import InputError, UnsupportedError

Bounds = Sequence[tuple[float, float] | None]  # None for a periodic axis

OWN_PROBLEM = "Give DedalusPrior a function that builds your own problem with Chebyshev bases."


def is_wall(text: Source) -> bool:
    return isinstance(text.sides[0], ast.Call) and bool(text.sides[0].keywords)


def _place(call: ast.Call, text: Source, space: Namespace, bounds: Bounds) -> tuple[int, int]:
    """The axis and the side (0 or 1) that `T(x=0)` names."""
    keyword = call.keywords[0]
    name = text.name(keyword.arg) if keyword.arg else None
    if call.args or len(call.keywords) > 1 or name not in space.axes:
        raise text.error(f"Name one wall, as in 'T({space.axes[0]}=0) = 1'.", keyword.value)
    axis = space.axes.index(name)
    if (ends := bounds[axis]) is None:
        raise text.error(f"The axis {name} is periodic. Set periodic = false on it.", keyword.value)
    position = space.evaluate(keyword.value, text).flat[0].number
    for side, end in enumerate(ends):
        if position is not None and math.isclose(position, end, abs_tol=1e-9 * (ends[1] - ends[0])):
            return axis, side
    raise text.error(f"The walls are at {name} = {ends[0]:.12g} and {ends[1]:.12g}.", keyword.value)


def read_walls(
    texts: Sequence[Source], space: Namespace, channels: Sequence[str], bounds: Bounds
) -> Walls:
    found: dict[tuple[int, int, int], Wall] = {}
    higher = []
    kinds = f"Walls take a constant value or zero normal derivative. {OWN_PROBLEM}"
    for text in texts:
        call = text.sides[0]
        assert isinstance(call, ast.Call)
        axis, side = _place(call, text, space, bounds)
        left, right = space.evaluate(call.func, text), space.evaluate(text.sides[1], text)
        if right.ndim and right.shape != left.shape:
            raise text.error("Both sides must be scalars, or both vectors.")
        for entry, value in zip(left.flat, np.broadcast_to(right, left.shape).flat):
            factor, body = entry.pointwise.as_coeff_Mul()
            jet, inside = jets(body).get(body), jets(body).values()
            if value.number is None or any(j.channel >= len(channels) or j.time for j in inside):
                raise text.error(kinds)
            if jet is not None and not any(jet.order):
                wall = Wall(-1, value.number / float(factor))
            elif jet is not None and sum(jet.order) == jet.order[axis] == 1 and not value.number:
                wall = Wall(1)
            else:
                higher.append((text, (entry - value).pointwise, axis, side))
                continue
            if found.setdefault((jet.channel, axis, side), wall) != wall:
                raise text.error(f"{channels[jet.channel]} has a condition here already. {kinds}")

    def pair(channel: int, axis: int) -> tuple[Wall, Wall] | None:
        if (ends := bounds[axis]) is None:
            return None
        for side in (0, 1):
            if (channel, axis, side) not in found:
                for text, _, *place in higher:
                    if place == [axis, side]:
                        raise text.error(kinds)
                name, _, component = channels[channel].rstrip("]").partition("[")
                what = f"(e{component}@{name})" if component else name
                at = f"({space.axes[axis]}={ends[side]:.12g})"
                raise InputError(
                    f"{channels[channel]} has no condition at the wall {at}. Add "
                    f"'{what}{at} = 0', or 'd{space.axes[axis]}({what}){at} = 0' for zero flux."
                )
        return found[channel, axis, 0], found[channel, axis, 1]

    walls = tuple(tuple(pair(c, axis) for axis in range(len(bounds))) for c in range(len(channels)))
    # A higher-order equation's further conditions are met if the mirror image implies them.
    for text, expr, axis, side in higher:
        if not _has_parity(expr, -1, walls, bounds, axis, side):
            raise text.error(kinds)
    return walls


def _wall(walls: Walls, channel: int, axis: int, side: int) -> Wall:
    pair = walls[channel][axis]
    assert pair is not None
    return pair[side]


def _has_parity(expr: Expr, sign: int, walls: Walls, bounds: Bounds, axis: int, side: int) -> bool:
    """Whether reflection in a wall multiplies `expr` by `sign`, tried on random values."""
    random = np.random.default_rng(0)
    values, mirrored = {}, {}
    for index, ends in enumerate(bounds):
        low, high = ends or (0, 1)
        x = values[coordinate(index)] = random.uniform(low, high, size=256)
        mirrored[coordinate(index)] = 2 * ends[side] - x if ends and index == axis else x
    for symbol, jet in jets(expr).items():
        wall = _wall(walls, jet.channel, axis, side)
        level = 0 if any(jet.order) else wall.value
        # Of all sizes, so that no term hides behind another in any units.
        sizes = level / 2 or 10 ** (random.uniform(-30, 30, size=256) * (np.arange(256) % 2))
        deviation = sizes * random.normal(size=256)
        values[symbol] = level + deviation
        mirrored[symbol] = level + wall.sign * (-1) ** jet.order[axis] * deviation
    here, there = evaluate(expr, values), sign * evaluate(expr, mirrored)
    scale = sum(abs(evaluate(term, values)) for term in sympy.Add.make_args(expr))
    with np.errstate(all="ignore"):
        differs = (abs(here - there) > 1e-8 * scale) | (np.isnan(here) != np.isnan(there))
    # Where the expression is near zero, round-off in a coefficient can fail a sample or two.
    return bool(np.mean(differs) < 0.01)


def affine_lift(walls: Walls, channel: int, bounds: Bounds) -> Expr | None:
    """The affine function that takes a channel's wall values, unless they clash at a corner."""
    fixed = [
        (axis, side, wall.value)
        for axis, pair in enumerate(walls[channel])
        for side, wall in enumerate(pair or ())
        if wall.sign < 0
    ]
    if len({value for *_, value in fixed}) <= 1:
        return sympy.Float(fixed[0][2] if fixed else 0)
    if len({axis for axis, *_ in fixed}) > 1:
        return None
    (axis, _, low), (_, _, high) = fixed
    start, stop = bounds[axis] or (0, 1)
    return low + (high - low) * (coordinate(axis) - start) / (stop - start)


def mirror(system: System, axes: Sequence[str], bounds: Bounds) -> System:
    """Turn the terms that break a wall's mirror symmetry into pointwise ones, and name them."""
    places = [(axis, side) for axis, ends in enumerate(bounds) if ends for side in (0, 1)]
    reasons = [
        f"the wall values of {name} differ at a corner"
        for channel, name in enumerate(system.channels)
        if affine_lift(system.walls, channel, bounds) is None
    ]

    def broken(term: Term, walls: Walls) -> list[int]:
        signs = system.signs(term.row, term.order)
        return [
            a for a, s in places if not _has_parity(term.expr, signs[a][s], walls, bounds, a, s)
        ]

    def note(term: Term, axis: int) -> None:
        reasons.append(
            f"a term for dt({system.channels[term.row]}) is not symmetric about the "
            f"{axes[axis]} walls"
        )

    unlifted = tuple(
        tuple(pair and (Wall(pair[0].sign), Wall(pair[1].sign)) for pair in channel)
        for channel in system.walls
    )
    if any(broken(as_term(term), unlifted) for term in system.mass):
        raise UnsupportedError(f"A mixed time derivative does not fit the walls. {OWN_PROBLEM}")
    _check_constraint_parity(system, places, bounds)
    moved = [term for term in system.stiff if broken(as_term(term), unlifted)]
    for term in map(as_term, system.stiff):
        for axis in broken(term, system.walls):
            note(term, axis)
    terms = []
    for term in (*system.terms, *map(as_term, moved)):
        for axis in broken(term, system.walls):
            note(term, axis)
            expr = expand_derivative(term.order, term.expr)
            term = Term(term.row, (0,) * len(bounds), expr)
            if any(jet.order[axis] > 2 for jet in jets(expr).values()):
                raise UnsupportedError(f"Here {reasons[-1]}, and is of high order. {OWN_PROBLEM}")
        terms.append(term)
    return dataclasses.replace(
        system,
        linear=tuple(term for term in system.linear if term not in moved),
        terms=merged(terms),
        unmirrored=tuple(dict.fromkeys(reasons)),
    )


def _check_constraint_parity(
    system: System, places: Sequence[tuple[int, int]], bounds: Bounds
) -> None:
    """Each constraint and each multiplier must have one parity about each wall."""
    size = system.size

    def parity(term: Linear, axis: int, side: int) -> int:
        return system.signs(min(term.row, term.column), term.order)[axis][side]

    for index in range(size, size + len(system.multipliers)):
        constraint = [term for term in system.linear if term.row == index]
        force = [term for term in system.linear if term.column == index]
        lifts = [(t, affine_lift(system.walls, t.column, bounds)) for t in constraint]
        if any(
            len({parity(term, *place) for term in group}) > 1
            for group in (constraint, force)
            for place in places
        ) or any(e is None or not expand_derivative(t.order, e).is_zero for t, e in lifts):
            raise UnsupportedError(
                "A constraint such as div(u) = 0 works with free-slip walls only: zero normal "
                f"velocity and zero flux of the tangential one. For no-slip walls: {OWN_PROBLEM}"
            )
