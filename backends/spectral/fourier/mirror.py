"""The wall treatment of a Fourier series: each wall condition is a mirror image.

A channel (a scalar field) with a constant value at a wall is continued oddly about that value, and
one with a slope of zero is continued evenly. The continued state is periodic. It solves the
equations too if each term has the parity of its equation's field, and only then is the series
spectrally accurate.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import sympy

from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations import algebra
from hybridflow.problem.equations.algebra import TIME, Expr, coordinate, expand_derivative, jets
from hybridflow.problem.equations.evaluation import evaluate, hoist
from hybridflow.problem.equations.freezing import at_any_time
from hybridflow.problem.equations.inputs import Data, MustBeFixed, require_fixed
from hybridflow.problem.equations.pde import Pde, Stage, Term, Wall, Walls, as_term, merged
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.walls import Bounds, as_mirror
from hybridflow.problem.grid import Axis, walls_of
from hybridflow.support.types import Array

_EVERY_AXIS_CUT = "a series needs an axis that is not cut"
_EVEN, _ODD = Wall(1), Wall(-1)
_MOST_FREE_CHANNELS = 6  # All 2^n choices of their parities are tried. Further ones are even.
_SAMPLES = 256  # random points at which a parity is tested
_PARITY_TOLERANCE = 1e-8  # relative to the summands of an expression: far above their round-off
_MOST_FAILURES = 0.01  # Near a zero, round-off in a coefficient can fail a sample or two.


class _Reflection(NamedTuple):
    """The reflection of the fields in one wall, which tests the symmetry of the equations.

    The wall is at the lower (`side` 0) or upper (1) end of `axis`. `images` says for each scalar
    field whether it is continued evenly, or oddly about its wall value.
    """

    bounds: Bounds
    axis: int
    side: int
    images: Sequence[Wall]

    def sign(self, channel: int, order: algebra.Order) -> int:
        """The parity about the wall, 1 or -1, of the derivative `D^order` of one scalar field."""
        return self.images[channel].sign * (-1 if order[self.axis] % 2 else 1)

    def multiplies(self, expr: Expr, sign: int) -> bool:
        """Whether a pointwise `expr` is even (`sign` 1) or odd (-1) under reflection in the wall.

        It is tested numerically, at random positions, times and values of the fields.
        """
        random, expr = np.random.default_rng(0), at_any_time(expr)
        factors = sympy.Tuple(*hoist([expr])[1].values()).atoms(sympy.Function, sympy.Pow)
        if any(f.has(TIME) and f.has(coordinate(self.axis)) for f in factors):
            return False  # Samples could miss a pulse that moves along the axis.
        values = {TIME: 10 ** random.uniform(-6, 6, size=_SAMPLES)}
        reflected = dict(values)
        is_scaled = np.arange(_SAMPLES) % 2
        for axis, ends in enumerate(self.bounds):
            low, high = ends or (0, 1)
            x = values[coordinate(axis)] = random.uniform(low, high, size=_SAMPLES)
            reflected[coordinate(axis)] = 2 * (low, high)[self.side] - x if axis == self.axis else x
        for symbol, jet in jets(expr).items():
            level = 0 if any(jet.order) else self.images[jet.channel].value
            # Half of the samples span 60 decades, so that no term hides behind another.
            sizes = level / 2 or 10 ** (random.uniform(-30, 30, _SAMPLES) * is_scaled)
            deviation = sizes * random.normal(size=_SAMPLES)
            values[symbol] = level + deviation
            reflected[symbol] = level + self.sign(jet.channel, jet.order) * deviation
        here, there = evaluate(expr, values), sign * evaluate(expr, reflected)
        slack = _PARITY_TOLERANCE * sum(abs(evaluate(x, values)) for x in sympy.Add.make_args(expr))
        with np.errstate(all="ignore"):
            differs = (abs(here - there) > slack) | (np.isnan(here) != np.isnan(there))
        return bool(np.mean(differs) < _MOST_FAILURES)

    def preserves(self, term: Term) -> bool:
        """Whether a term has the same parity about the wall as the field that it drives."""
        return self.multiplies(term.expr, self.sign(term.row, term.order))

    def parity(self, terms: Sequence[Term]) -> int:
        """The parity of all `terms` about the wall: 1 if even, -1 if odd, and 0 if neither."""
        for sign in (1, -1):
            if all(self.multiplies(t.expr, sign * (-1) ** t.order[self.axis]) for t in terms):
                return sign
        return 0

    def row_parities(self, stage: Stage) -> list[int]:
        """The parity about the wall (1, -1, or 0 for none) of each equation of a `stage`.

        A stage solves for fields with no time derivative. If it is a mean, the parity is that of
        the integrand.
        """
        terms = [*map(as_term, () if self.axis in stage.averaged else stage.linear), *stage.terms]
        return [self.parity([t for t in terms if t.row == row]) for row in stage.channels]


def parity_of(expr: Expr, pde: Pde, bounds: Bounds, axis: int) -> tuple[int, int]:
    """The parity of a pointwise expression about both walls of an axis: 1, -1, or 0 for none."""
    term = Term(0, (0,) * len(bounds), expr)
    sides = enumerate(zip(*(channel[axis] or () for channel in pde.walls)))
    low, high = (_Reflection(bounds, axis, side, images).parity([term]) for side, images in sides)
    return low, high


def affine_lift(walls: Walls, channel: int, bounds: Bounds) -> Expr | None:
    """The affine function of position that takes one field's Dirichlet values on the walls.

    It is None if the values differ where two walls meet.
    """
    fixed = [
        (axis, wall.value)
        for axis, pair in enumerate(walls[channel])
        for wall in pair or ()
        if wall.sign < 0
    ]
    if len({value for _, value in fixed}) <= 1:
        return sympy.Float(fixed[0][1] if fixed else 0)
    if len({axis for axis, _ in fixed}) > 1:
        return None
    (axis, low), (_, high) = fixed
    start, stop = bounds[axis] or (0, 1)
    return low + (high - low) * (coordinate(axis) - start) / (stop - start)


def _reflection_in(
    pde: Pde, names: Sequence[str], bounds: Bounds, axis: int, side: int
) -> _Reflection | str:
    """The even or odd continuation of each field that meets the conditions at one wall.

    Returns a sentence with the reason if there is none. A field with no condition there takes the
    parity that its equation implies. The further conditions of an equation of high order must
    follow from the parities.
    """
    given: dict[int, Wall] = {}
    further = []
    for condition in (c for c in pde.all_conditions if (c.axis, c.side) == (axis, side)):
        image = as_mirror(condition)
        if image is None or given.setdefault(*image) != image[1]:
            further.append(condition.expr)
        elif image[0] >= pde.size and image[1].value:
            return f"The wall value of {pde.names[image[0]]} is not zero."
    unmet = "The condition {} = 0 is neither a constant value nor a slope of zero."
    for expr in further:
        if any(jet.channel not in given for jet in jets(expr).values()):
            return unmet.format(spell(expr, pde, names))
    channels = range(len(pde.names))
    means = [stage.channels[0] for stage in pde.stages if axis in stage.averaged]
    multipliers = range(pde.size, pde.size + len(pde.multipliers))
    free = [c for c in channels if c not in (*given, *means, *multipliers)]
    terms = [*pde.terms, *map(as_term, pde.stiff)] if free and free[0] < pde.size else []
    for choice in itertools.product((_EVEN, _ODD), repeat=min(len(free), _MOST_FREE_CHANNELS)):
        images = given | dict(zip(free, choice))
        wall = _Reflection(bounds, axis, side, [images.get(c, _EVEN) for c in channels])
        if all(all(wall.row_parities(s)) for s in pde.stages) and all(map(wall.preserves, terms)):
            broken = [expr for expr in further if not wall.multiplies(expr, -1)]
            return unmet.format(spell(broken[0], pde, names)) if broken else wall
    name = pde.names[free[0]] if free else ", ".join(pde.derived)
    return f"No mirror image fits {name} at its wall."


def _constraints_fit(pde: Pde, bounds: Bounds, walls: Sequence[_Reflection]) -> bool:
    """Whether linear constraints, such as `div(u) = 0`, survive reflection in the walls.

    Each constraint, and the force of its multiplier, must have one parity about each wall. The
    affine function that takes the Dirichlet values must meet the constraint too.
    """
    for index in range(pde.size, pde.size + len(pde.multipliers)):
        constraint = [(t.column, t.order) for t in pde.linear if t.row == index]
        force = [(t.row, t.order) for t in pde.linear if t.column == index]
        for wall, derivatives in itertools.product(walls, (constraint, force)):
            if len(set(itertools.starmap(wall.sign, derivatives))) > 1:
                return False
        for channel, order in constraint:
            lift = affine_lift(pde.walls, channel, bounds)
            if lift is None or not expand_derivative(order, lift).is_zero:
                return False
    return True


def _with_row_signs(stage: Stage, walls: Sequence[_Reflection], dimension: int) -> Stage:
    """A copy of a `stage` whose `signs` give each equation's parity about each wall.

    A stage solves for fields with no time derivative. The parities choose between sines and cosines
    for its source.
    """
    by_axis = [[(1, 1)] * len(stage.channels)] * dimension
    for low, high in zip(walls[::2], walls[1::2]):
        by_axis[low.axis] = list(zip(low.row_parities(stage), high.row_parities(stage)))
    return dataclasses.replace(stage, signs=tuple(zip(*by_axis)))


@functools.lru_cache(1)  # `series_obstacle` asks first, and then `mirrored`.
def _analysed(pde: Pde, names: Sequence[str], bounds: Bounds) -> Pde | str:
    """The equations with each wall condition recast as an even or odd continuation.

    Returns a sentence with the reason if that cannot be done. A term that is not symmetric about a
    wall is expanded by the product rule, made explicit, and named in `unmirrored`.
    """
    walls = []
    for axis, side in itertools.product(range(len(bounds)), (0, 1)):
        if bounds[axis]:
            if isinstance(wall := _reflection_in(pde, names, bounds, axis, side), str):
                return wall
            walls.append(wall)
    images = [
        tuple(tuple(w.images[c] for w in walls if w.axis == a) or None for a in range(len(bounds)))
        for c in range(len(pde.names))
    ]
    pde = dataclasses.replace(pde, walls=cast(Walls, tuple(images)))
    # L and M act on the state less its wall values.
    homogeneous = [w._replace(images=[Wall(image.sign) for image in w.images]) for w in walls]
    if not all(w.preserves(as_term(term)) for term in pde.mass for w in homogeneous):
        return "A mixed time derivative does not fit the walls."
    if not _constraints_fit(pde, bounds, walls):
        return (
            "On a uniform axis, a constraint such as div(u) = 0 takes free-slip walls only: "
            "zero normal velocity and zero slope of the tangential one."
        )
    flaws = [
        f"the wall values of {name} differ at a corner"
        for channel, name in enumerate(pde.channels)
        if affine_lift(pde.walls, channel, bounds) is None
    ]

    def broken_by(term: Term) -> list[tuple[int, str]]:
        """For each wall about which a term has the wrong parity, its axis and a message."""
        subject = f"a term for dt({pde.channels[term.row]})"
        axes = (wall.axis for wall in walls if not wall.preserves(term))
        return [(a, f"{subject} is not symmetric about the {names[a]} walls") for a in axes]

    flaws += [flaw for term in pde.stiff for _, flaw in broken_by(as_term(term))]
    moved = [t for t in pde.stiff if not all(w.preserves(as_term(t)) for w in homogeneous)]
    terms, lossy = [], pde.lossy
    for term in (*pde.terms, *map(as_term, moved)):
        for axis, flaw in broken_by(term):
            flaws.append(flaw)
            lossy |= any(term.order) and algebra.has_jump(term.expr)
            term = Term(term.row, (0,) * len(bounds), expand_derivative(term.order, term.expr))
            if any(jet.order[axis] > 2 for jet in jets(term.expr).values()):
                return f"Here {flaw}, and is of high order."
        terms.append(term)
    for stage in pde.stages:
        if any(algebra.unknowns(term.expr) for term in stage.terms):
            return f"The equation of {pde.names[stage.channels[0]]} has a coefficient that varies."
    return dataclasses.replace(
        pde,
        linear=tuple(term for term in pde.linear if term not in moved),
        terms=merged(terms),
        stages=tuple(_with_row_signs(stage, walls, len(bounds)) for stage in pde.stages),
        lossy=lossy,
        unmirrored=tuple(dict.fromkeys(flaws)),
    )


def series_obstacle(statement: Statement) -> str | None:
    """A sentence that says why a Fourier series cannot take a problem, or None if it can.

    Raises `MustBeFixed` for parameters that the series needs as numbers, and `InputError` if a
    wall has too few or too many conditions.
    """
    pde, bounds = statement.pde, tuple(walls_of(statement.domain))
    if len(statement.decomp.cuts) == len(bounds):
        return str(NotDistributedError(_EVERY_AXIS_CUT))
    pde.require_fixed_operators()
    require_fixed(*(condition.expr for condition in pde.conditions))
    if pde.conditions and (zero := [n for n, x in pde.inputs.reference.items() if not x.any()]):
        raise MustBeFixed(*zero)  # Their terms may break a wall's symmetry, and do not show it.
    images = {(image[0], c.axis, c.side) for c in pde.conditions if (image := as_mirror(c))}
    if len(images) < max(2 * pde.size * sum(map(bool, bounds)), len(pde.conditions)):
        statement.with_settled_conditions()  # It names what is missing or too much.
    outcome = _analysed(pde, tuple(statement.domain), bounds)
    return outcome if isinstance(outcome, str) else None


def mirrored(statement: Statement) -> Pde:
    """The equations of a problem, with each wall condition as an even or odd continuation.

    The continuations are in `walls`. A term that is not symmetric about a wall is expanded into a
    pointwise one, and `unmirrored` names it. Raises `UnsupportedError` where `series_obstacle`
    gives a reason.
    """
    if len(statement.decomp.cuts) == len(statement.domain):
        raise NotDistributedError(_EVERY_AXIS_CUT)
    outcome = _analysed(statement.pde, tuple(statement.domain), tuple(walls_of(statement.domain)))
    if isinstance(outcome, str):
        raise UnsupportedError(outcome)
    return outcome


def mean_weight(axis: Axis, signs: tuple[int, int], x: Array) -> Array:
    """Weights w at the points `x` that make `mean(w*f)` the exact mean of a sine or cosine series.

    They are the constant 1, expanded in the sines or cosines that the axis holds, whose parities
    about its two walls are `signs`. A plain mean of the points is exact only for a series that is
    even about both walls.
    """
    if signs == (1, 1):
        return np.ones_like(x)
    k = np.pi * (np.arange(axis.points - 1) + (1 if signs[0] == signs[1] else 0.5))
    angles = np.multiply.outer((x - axis.bounds[0]) / axis.length, k)
    if signs[0] > 0:
        return np.asarray(2 * np.cos(angles) @ (np.sin(k) / k))
    return np.asarray(2 * np.sin(angles) @ ((1 - np.cos(k)) / k))


def periodic_equations(pde: Pde, axes: Sequence[Axis]) -> Pde:
    """Equations between walls, rewritten for the periodic domain of the box and its mirror images.

    `pde` comes from `mirrored`. The new unknown is the state less the affine function that takes
    its Dirichlet values, and has no wall conditions. A mean over the box becomes a weighted mean
    over the periodic domain.
    """
    bounds = [None if axis.periodic else axis.bounds for axis in axes]
    lifts = [affine_lift(pde.walls, channel, bounds) for channel in range(len(pde.names))]

    def shifted(term: Term, keep: int = 1) -> Term:
        shifts = {
            symbol: keep * symbol + expand_derivative(jet.order, lifts[jet.channel])
            for symbol, jet in jets(term.expr).items()
        }
        return term._replace(expr=term.expr.xreplace(shifts))

    def staged(stage: Stage) -> Stage:
        terms = merged(map(shifted, stage.terms))
        if stage.averaged:
            total = sympy.Add(*(expand_derivative(order, expr) for _, order, expr in terms))
            for k in (k for k in stage.averaged if stage.signs[0][k] != (1, 1)):
                sample = staticmethod(functools.partial(mean_weight, axes[k], stage.signs[0][k]))
                total *= type(f"weight{k}", (Data,), {"sample": sample})(coordinate(k))
            terms = (Term(stage.channels[0], (0,) * len(axes), total),)
        return dataclasses.replace(stage, terms=terms, conditions=())

    # L keeps its terms in the unknowns, so of those only the part in the lift is added.
    terms = merged([*map(shifted, pde.terms), *(shifted(as_term(t), 0) for t in pde.stiff)])
    stages = tuple(map(staged, pde.stages))
    return dataclasses.replace(pde, terms=terms, conditions=(), stages=stages)
