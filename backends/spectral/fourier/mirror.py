"""Turns wall conditions into mirror images, and finds which terms keep their form in them."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import sympy

from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import (
    TIME,
    Expr,
    coordinate,
    expand_derivative,
    has_jump,
    jets,
    unknowns,
)
from hybridflow.problem.equations.evaluation import evaluate, hoist
from hybridflow.problem.equations.freezing import at_any_time
from hybridflow.problem.equations.pde import (
    Condition,
    Linear,
    Pde,
    Stage,
    Term,
    Wall,
    Walls,
    as_term,
    merged,
)
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.walls import Bounds, as_mirror

CHEBYSHEV = 'Give the walled axis spacing = "chebyshev".'
_Found = dict[tuple[int, int, int], Wall]  # by channel, axis and side


def _arranged(found: _Found, size: int, bounds: Bounds) -> Walls:
    def pair(channel: int, axis: int) -> tuple[Wall, Wall]:
        return found.get((channel, axis, 0), Wall(1)), found.get((channel, axis, 1), Wall(1))

    return tuple(
        tuple(pair(channel, axis) if ends else None for axis, ends in enumerate(bounds))
        for channel in range(size)
    )


def _parity(terms: Sequence[Term], walls: Walls, bounds: Bounds, axis: int, side: int) -> int:
    """The sign that reflection in a wall gives a sum of terms, or 0 if it has none."""
    for sign in (1, -1):
        if all(
            _has_parity(expr, sign * (-1) ** order[axis], walls, bounds, axis, side)
            for _, order, expr in terms
        ):
            return sign
    return 0


def _stage_signs(stage: Stage, walls: Walls, bounds: Bounds, axis: int, side: int) -> list[int]:
    """The parity of each row. A mean along this axis is even, whatever it is a mean of."""
    own = [] if axis in stage.averaged else [*map(as_term, stage.linear)]
    rows = ([t for t in (*own, *stage.terms) if t.row == row] for row in stage.channels)
    return [_parity(terms, walls, bounds, axis, side) for terms in rows]


def _completed(pde: Pde, found: _Found, bounds: Bounds, axis: int, side: int) -> _Found:
    """Gives each channel with no condition the mirror image that its equation implies."""
    size, total = pde.size, len(pde.names)
    means = [stage.channels[0] for stage in pde.stages if axis in stage.averaged]
    even = {*range(size, size + len(pde.multipliers)), *means}
    missing = [(c, axis, side) for c in range(total) if c not in even]
    missing = [place for place in missing if place not in found]
    terms = [*pde.terms, *map(as_term, pde.stiff)]
    for images in itertools.product((Wall(1), Wall(-1)), repeat=min(len(missing), 6)):
        tried = found | dict(zip(missing, images))
        walls = _arranged(tried, total, bounds)
        if all(all(_stage_signs(s, walls, bounds, axis, side)) for s in pde.stages) and (
            all(channel >= size for channel, *_ in missing)
            or all(
                _has_parity(
                    e,
                    _wall(walls, row, axis, side).sign * (-1) ** o[axis],
                    walls,
                    bounds,
                    axis,
                    side,
                )
                for row, o, e in terms
            )
        ):
            return tried
    name = pde.names[missing[0][0]] if missing else ", ".join(pde.derived)
    raise UnsupportedError(f"No mirror image fits {name} at its wall.")


def _walls(pde: Pde, axes: Sequence[str], bounds: Bounds) -> Walls:
    found: _Found = {}
    further = []
    for condition in pde.all_conditions:
        image = as_mirror(condition)
        if image is None or found.setdefault((image[0], *condition[:2]), image[1]) != image[1]:
            further.append(condition)
        elif image[0] >= pde.size and image[1].value:
            raise UnsupportedError(f"The wall value of {pde.names[image[0]]} is not zero.")
    given = set(found)

    def unmet(condition: Condition) -> UnsupportedError:
        return UnsupportedError(
            f"The condition {spell(condition.expr, pde, axes)} = 0 is neither a constant value "
            "nor a slope of zero."
        )

    # A higher-order equation's further conditions are met if the mirror image implies them.
    for condition in further:
        if not all((j.channel, *condition[:2]) in given for j in jets(condition.expr).values()):
            raise unmet(condition)
    for axis, side in itertools.product(range(len(bounds)), (0, 1)):
        if bounds[axis]:
            found = _completed(pde, found, bounds, axis, side)
    walls = _arranged(found, len(pde.names), bounds)
    for condition in further:
        if not _has_parity(condition.expr, -1, walls, bounds, *condition[:2]):
            raise unmet(condition)
    return walls


def signs_of(expr: Expr, pde: Pde, bounds: Bounds, axis: int) -> tuple[int, int]:
    """The parity of a pointwise expression about both walls of an axis. It is 0 for none."""
    terms = [Term(0, (0,) * len(bounds), expr)]
    low, high = (_parity(terms, pde.walls, bounds, axis, side) for side in (0, 1))
    return low, high


def _with_signs(stage: Stage, pde: Pde, bounds: Bounds) -> Stage:
    if any(unknowns(term.expr) for term in stage.terms):
        name = pde.names[stage.channels[0]]
        raise UnsupportedError(f"The equation of {name} has a coefficient that varies.")
    by_axis = [
        zip(*(_stage_signs(stage, pde.walls, bounds, axis, side) for side in (0, 1)))
        if ends
        else [(1, 1)] * len(stage.channels)
        for axis, ends in enumerate(bounds)
    ]
    return dataclasses.replace(stage, signs=tuple(zip(*by_axis)))


def _wall(walls: Walls, channel: int, axis: int, side: int) -> Wall:
    pair = walls[channel][axis]
    assert pair is not None
    return pair[side]


def _has_parity(expr: Expr, sign: int, walls: Walls, bounds: Bounds, axis: int, side: int) -> bool:
    """Whether reflection in a wall multiplies `expr` by `sign`, tried on random values."""
    random, expr = np.random.default_rng(0), at_any_time(expr)
    moving = (e for e in hoist([expr])[1].values() if e.has(TIME))
    if any(
        f.has(TIME) and f.has(coordinate(axis))
        for e in moving
        for f in e.atoms(sympy.Function, sympy.Pow)
    ):
        return False
    values = {TIME: 10 ** random.uniform(-6, 6, size=256)}
    mirrored = dict(values)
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


def mirror(pde: Pde, axes: Sequence[str], bounds: Bounds) -> Pde:
    """Turn the terms that break a wall's mirror symmetry into pointwise ones, and name them."""
    pde = dataclasses.replace(pde, walls=_walls(pde, axes, bounds))
    lossy = pde.lossy
    places = [(axis, side) for axis, ends in enumerate(bounds) if ends for side in (0, 1)]
    reasons = [
        f"the wall values of {name} differ at a corner"
        for channel, name in enumerate(pde.channels)
        if affine_lift(pde.walls, channel, bounds) is None
    ]

    def broken(term: Term, walls: Walls) -> list[int]:
        signs = pde.signs(term.row, term.order)
        return [
            a for a, s in places if not _has_parity(term.expr, signs[a][s], walls, bounds, a, s)
        ]

    def note(term: Term, axis: int) -> None:
        reasons.append(
            f"a term for dt({pde.channels[term.row]}) is not symmetric about the {axes[axis]} walls"
        )

    unlifted = tuple(
        tuple(pair and (Wall(pair[0].sign), Wall(pair[1].sign)) for pair in channel)
        for channel in pde.walls
    )
    if any(broken(as_term(term), unlifted) for term in pde.mass):
        raise UnsupportedError(f"A mixed time derivative does not fit the walls. {CHEBYSHEV}")
    _check_constraint_parity(pde, places, bounds)
    moved = [term for term in pde.stiff if broken(as_term(term), unlifted)]
    for term in map(as_term, pde.stiff):
        for axis in broken(term, pde.walls):
            note(term, axis)
    terms = []
    for term in (*pde.terms, *map(as_term, moved)):
        for axis in broken(term, pde.walls):
            note(term, axis)
            lossy |= any(term.order) and has_jump(term.expr)
            expr = expand_derivative(term.order, term.expr)
            term = Term(term.row, (0,) * len(bounds), expr)
            if any(jet.order[axis] > 2 for jet in jets(expr).values()):
                raise UnsupportedError(f"Here {reasons[-1]}, and is of high order. {CHEBYSHEV}")
        terms.append(term)
    return dataclasses.replace(
        pde,
        linear=tuple(term for term in pde.linear if term not in moved),
        terms=merged(terms),
        stages=tuple(_with_signs(stage, pde, bounds) for stage in pde.stages),
        lossy=lossy,
        unmirrored=tuple(dict.fromkeys(reasons)),
    )


def _check_constraint_parity(pde: Pde, places: Sequence[tuple[int, int]], bounds: Bounds) -> None:
    """Each constraint and each multiplier must have one parity about each wall."""
    size = pde.size

    def parity(term: Linear, axis: int, side: int) -> int:
        return pde.signs(min(term.row, term.column), term.order)[axis][side]

    for index in range(size, size + len(pde.multipliers)):
        constraint = [term for term in pde.linear if term.row == index]
        force = [term for term in pde.linear if term.column == index]
        lifts = [(t, affine_lift(pde.walls, t.column, bounds)) for t in constraint]
        if any(
            len({parity(term, *place) for term in group}) > 1
            for group in (constraint, force)
            for place in places
        ) or any(e is None or not expand_derivative(t.order, e).is_zero for t, e in lifts):
            raise UnsupportedError(
                "On a uniform axis, a constraint such as div(u) = 0 takes free-slip walls only: "
                f"zero normal velocity and zero slope of the tangential one. {CHEBYSHEV}"
            )
