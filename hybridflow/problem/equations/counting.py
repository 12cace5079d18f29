"""How many conditions each wall needs, and which field each of them serves.

Frozen at a wall, the equations have solutions `exp(s t + k n)`, with `n` the distance from it. For
a large `s`, the wall needs one condition for each `k` whose solution decays inwards (Hersh's rule).
That gives one for diffusion, two at fourth order, and one for each wave that enters. The roots are
counted in exact arithmetic, so units do not matter.
"""

import itertools
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from hybridflow.errors import InputError, warn
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, coordinate, jets, unknowns
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.walls import Bounds, as_mirror, plain_form
from hybridflow.support.types import Array

_K, _LARGE = sympy.Symbol("k"), sympy.Integer(10) ** 250
_SAMPLES, _TRIALS = 5, 4
_Entries = dict[tuple[int, int, int], Array]  # by row, column and normal order: a value a sample
_Mass = Sequence[tuple[int, int, int, float]]  # the same, for the factors of dt


def _roots_to_the_right(polynomial: Any) -> int:
    """By Routh's array."""
    terms = [Fraction(int(c.p), int(c.q)) for c in polynomial.all_coeffs()]
    upper, lower, changes = terms[::2], terms[1::2], 0
    while lower:
        changes += upper[0] * lower[0] < 0
        ratio = upper[0] / (lower[0] or Fraction(1, int(_LARGE) ** 4))
        pairs = itertools.zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [a - ratio * b for a, b in pairs]
    return changes


def _decaying(
    entries: _Entries, block: Sequence[int], mass: _Mass, sample: int, side: int
) -> tuple[int, int]:
    """How many roots decay inwards from this side, and how many there are."""
    matrix = sympy.zeros(len(block))
    for row, column, order, factor in mass:
        if row in block and column in block:
            term = _LARGE * sympy.Rational(factor) * (_K if side else -_K) ** order
            matrix[block.index(row), block.index(column)] += term
    for (row, column, order), values in entries.items():
        if row in block and column in block:
            value = sympy.Rational(float(values[sample]))
            matrix[block.index(row), block.index(column)] -= value * (_K if side else -_K) ** order
    polynomial = sympy.Poly(matrix.det(method="berkowitz"), _K, domain="QQ")
    if polynomial.is_zero:
        return 0, 0
    # A root on the imaginary axis belongs to both walls alike.
    counts = (_roots_to_the_right(polynomial.shift(sign / _LARGE)) for sign in (1, -1))
    return sum(counts) // 2, polynomial.degree()


@dataclass
class _Wall:
    pde: Pde
    axes: Sequence[str]
    bounds: Bounds
    axis: int
    side: int
    times: Sequence[float]  # one for each trial

    def __post_init__(self) -> None:
        self.given = [c for c in self.pde.conditions if c[:2] == (self.axis, self.side)]
        self.position = (self.bounds[self.axis] or (0, 0))[self.side]
        self.place = f"{self.axes[self.axis]}={self.position:.12g}"
        self.mass = [
            (row, column, sum(order), factor)
            for row, column, order, factor in self.pde.whole_mass
            if sum(order) == order[self.axis]
        ]
        self.slopes = {
            (row, jet.channel, sum(jet.order)): rate.diff(symbol)
            for row, rate in enumerate(self.pde.rates)
            for symbol, jet in unknowns(rate).items()
            if sum(jet.order) == jet.order[self.axis]
        }

    def _values(self, state: Array, grid: Sequence[Array], trial: int) -> dict[Expr, Array]:
        """Jets and positions at some points of the wall. A trial above 0 varies the state."""
        random, shares = np.random.default_rng(trial), np.linspace(0.1, 0.9, _SAMPLES)
        cells = [(np.roll(shares, k) * len(x)).astype(int) for k, x in enumerate(grid)]
        cells[self.axis] = np.full(_SAMPLES, -self.side)
        values = {coordinate(k): x[cell] for k, (x, cell) in enumerate(zip(grid, cells))}
        values[TIME] = np.full(_SAMPLES, self.times[trial])
        if trial < _TRIALS:  # The last stays a cell inside, for coefficients that vanish here.
            values[coordinate(self.axis)] = np.full(_SAMPLES, self.position)
        forms = filter(None, map(plain_form, self.given))
        fixed = {
            c: evaluate(value, values) for c, order, value in forms if not (order or jets(value))
        }
        for symbol, jet in {s: j for e in self.slopes.values() for s, j in jets(e).items()}.items():
            # A derived field is not known yet, so the trials alone give it a value.
            field = state[jet.channel] if jet.channel < len(state) else 0 * state[0]
            size = abs(field).max() or 1.0
            change = bool(trial) * 0.2 * size * random.normal(size=_SAMPLES)
            if any(jet.order):
                values[symbol] = change / np.ptp(grid[self.axis]) ** sum(jet.order)
            else:
                own = field[tuple(cells)] + change
                values[symbol] = fixed.get(jet.channel, own) + np.zeros(_SAMPLES)
                if trial == 1:  # A wave may enter between the wall's value and the one inside.
                    values[symbol] = (values[symbol] + field[tuple(cells)]) / 2
        return values

    def _entries(self, state: Array, grid: Sequence[Array], trial: int) -> _Entries:
        values, entries = self._values(state, grid, trial), {}
        inside = values | {coordinate(self.axis): np.roll(grid[self.axis], -2)[:1].repeat(_SAMPLES)}
        for key, slope in self.slopes.items():
            here, there = (evaluate(slope, at) + np.zeros(_SAMPLES) for at in (values, inside))
            # sin(pi) is zero. A coefficient that is not finite, as on an axis, asks for nothing.
            entries[key] = np.where(abs(here) < 1e-11 * abs(there), 0, here)
        finite = np.isfinite([*entries.values(), np.zeros(_SAMPLES)]).all(axis=0)
        return {key: np.where(finite, value, 0) for key, value in entries.items()}

    def _order(self, channel: int, own: bool = False) -> int:
        return max(
            (o for r, c, o in self.slopes if c == channel and (r == c or not own)), default=0
        )

    def settled(self, state: Array, grid: Sequence[Array]) -> Iterator[Condition]:
        pde, total = self.pde, self.pde.size + len(self.pde.multipliers)
        pattern = sympy.zeros(total)
        for row, column, *_ in (*self.slopes, *self.mass):
            pattern[row, column] = 1
        trials = [self._entries(state, grid, trial) for trial in range(_TRIALS + 1)]
        blocks = []
        for block in map(sorted, pattern.strongly_connected_components()):
            samples = range(_SAMPLES if len(grid) > 1 else 1)
            first = [_decaying(trials[0], block, self.mass, k, self.side) for k in samples]
            others = [
                _decaying(t, block, self.mass, k, self.side) for t in trials[1:] for k in (0, 3)
            ]
            blocks.append((block, max(first)[0], max(first + others)[0], max(first)[1]))
        owned = self.with_owners({c: least for block, least, *_ in blocks for c in block})
        # The first release demanded a value or a zero slope for every field, and implied the rest.
        images = {image[0] for image in map(as_mirror, self.given) if image}
        as_released = len(images) == pde.size
        for block, least, most, roots in blocks:
            own = [condition for condition in owned if condition.owner in block]
            if as_released:
                own = self._as_released(own, least, most, roots)
            self._check([c for c in block if c < pde.size], own, least, most)
            yield from own

    def with_owners(self, needs: dict[int, int]) -> list[Condition]:
        owned: list[Condition] = []
        for condition in sorted(self.given, key=lambda c: len(unknowns(c.expr))):

            def rank(jet: Jet) -> tuple[bool, int, int]:
                taken = sum(other.owner == jet.channel for other in owned)
                return taken >= needs[jet.channel], taken, -jet.order[self.axis]

            owner = min(unknowns(condition.expr).values(), key=rank).channel
            owned.append(condition._replace(owner=owner))
        return owned

    def _as_released(
        self, own: list[Condition], least: int, most: int, roots: int
    ) -> list[Condition]:
        def need(condition: Condition) -> tuple[bool, bool, bool]:
            _, wall = as_mirror(condition) or (0, None)
            return (
                self._order(condition.owner) > 0,
                not wall or wall.sign < 0,
                not wall or not wall.value,
            )

        if len({condition.owner for condition in own}) == len(own) > most:
            own = sorted(own, key=need, reverse=True)
            for condition in own[most:]:
                differentiated, is_value, is_zero = need(condition)
                if differentiated and is_value and roots and (not most or not is_zero):
                    warn(
                        f"The equations carry {self.pde.channels[condition.owner]} to the wall "
                        f"{self.place}, so its value there cannot be set, and is ignored. Drop it."
                    )
            return own[:most]
        for condition in own[:]:
            if image := as_mirror(condition):
                count = sum(other.owner == image[0] for other in own)
                for k in range(count, self._order(image[0], own=True) // 2):
                    order = [
                        (2 * k + (image[1].sign > 0)) * (a == self.axis)
                        for a in range(len(self.axes))
                    ]
                    own.append(condition._replace(expr=Jet(image[0], tuple(order)).symbol))
        return own

    def _check(self, channels: Sequence[int], own: list[Condition], least: int, most: int) -> None:
        names = ", ".join(self.pde.channels[c] for c in channels)
        if len(own) > most:
            listed = "; ".join(f"{spell(c.expr, self.pde, self.axes)} = 0" for c in own)
            raise InputError(
                f"Too many conditions on {names} at the wall ({self.place}): the equations take "
                f"{most}, and there are {len(own)} ({listed}). What the equations carry to a "
                "wall cannot be set there."
            )
        for channel in channels:
            order = self._order(channel, own=True)
            if (
                least
                and order >= 2
                and not any(c.owner == channel for c in own)
                and not self.pde.multipliers
            ):
                name, _, component = self.pde.channels[channel].rstrip("]").partition("[")
                what = f"(e{component}@{name})" if component else name
                raise InputError(
                    f"Too few conditions: {self.pde.channels[channel]} has none at the wall "
                    f"({self.place}). Add '{what}({self.place}) = 0' or another value, or a "
                    "condition on its flux."
                )
        if len(own) < least:
            raise InputError(
                f"Too few conditions on {names} at the wall ({self.place}): the equations need "
                f"{least}, and there are {len(own)}. Give what enters there: the value at an "
                "inflow, or the normal velocity at a solid wall."
            )


def settle_conditions(
    pde: Pde,
    axes: Sequence[str],
    bounds: Bounds,
    state: Array,
    grid: Sequence[Array],
    t: float = 0.0,
    uncounted: Container[tuple[int, int]] = (),
) -> tuple[Condition, ...]:
    """The conditions that the mathematics needs, each with its owner. Raises if they are not.

    `state` is the initial one, `(channel, *space)`, on the points `grid`, at the time `t`. At the
    walls that are `uncounted`, any conditions will do.
    """
    # A wall may come to need a condition later, as an inflow that starts from rest does.
    times = [t, *(t + 100.0**k * 0.7 for k in range(-1, _TRIALS - 1))]
    walls = [
        _Wall(pde, axes, bounds, a, side, times)
        for a, ends in enumerate(bounds)
        if ends
        for side in (0, 1)
    ]
    found = (
        wall.with_owners(defaultdict(lambda: 1))
        if (wall.axis, wall.side) in uncounted
        else wall.settled(state, grid)
        for wall in walls
    )
    return tuple(itertools.chain(*found))
