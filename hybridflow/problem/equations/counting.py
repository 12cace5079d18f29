"""Checks the number of boundary conditions on each wall, and assigns each to a field component.

With their coefficients frozen at a wall, the equations have solutions `exp(s t + k n)`, where `n`
is the distance from the wall. For a large `s`, the wall needs one condition for each `k` whose
solution decays inwards (Hersh's rule). That gives one for diffusion, two at fourth order, and one
for each wave that enters. The roots are counted in exact arithmetic, so units do not matter.

The count can change during a run, as when a flow reverses. So it is taken for the initial state,
which gives the conditions that are needed, and for some *trials* with a perturbed state at later
times, which give the most that are allowed.
"""

import itertools
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from hybridflow.errors import InputError, warn
from hybridflow.problem.equations.algebra import TIME, Expr, Jet, coordinate, jets, unknowns
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.equations.pde import Condition, Pde, Wall
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.walls import Bounds, as_mirror, plain_form
from hybridflow.support.types import Array

_K = sympy.Symbol("k")  # the rate of growth along the outward normal
_LARGE = sympy.Integer(10) ** 250  # stands for `s`, and dwarfs the coefficients in any units
_SAMPLES = 5  # points along the wall
_DELAYS = (0, 0.007, 0.7, 70, 7000)  # time offsets of the trials, which span all time scales
_PERTURBATION = 0.2  # the standard deviation in a trial, as a share of the field's largest value
_VANISHED = 1e-11  # A coefficient this far below its value inside is zero, as sin(pi) is.


def _roots_to_the_right(polynomial: Any) -> int:
    """Count a rational polynomial's roots with a positive real part, by Routh's criterion."""
    terms = [Fraction(int(c.p), int(c.q)) for c in polynomial.all_coeffs()]
    upper, lower, changes = terms[::2], terms[1::2], 0
    while lower:
        changes += upper[0] * lower[0] < 0
        ratio = upper[0] / (lower[0] or Fraction(1, int(_LARGE) ** 4))
        pairs = itertools.zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [a - ratio * b for a, b in pairs]
    return changes


def _decaying_roots(matrix: Any) -> tuple[int, int]:
    """Count the normal modes `exp(k n)` at a wall, whose `k` are the roots of `det(matrix)`.

    `n` runs along the outward normal. Returns the number that decay into the domain (`Re k > 0`)
    and the total number. Roots on the imaginary axis count half, rounded down.
    """
    ring = sympy.QQ[_K]
    polynomial = sympy.Poly(matrix.to_DM(ring).det().to_dense(), _K, domain="QQ")
    if polynomial.is_zero:
        return 0, 0
    # A root on the imaginary axis belongs to both walls alike.
    counts = (_roots_to_the_right(polynomial.shift(sign / _LARGE)) for sign in (1, -1))
    return sum(counts) // 2, polynomial.degree()


def _with_owners(pde: Pde, axis: int, side: int, needs: Mapping[int, int]) -> list[Condition]:
    """Return one wall's boundary conditions, each assigned to a field component, its `owner`.

    `needs` has the number of conditions that each component needs, by default 1. Conditions with
    fewer unknowns choose first. Each prefers a component that still needs a condition, then one
    that has fewer, and then the one with the highest normal derivative in the condition.
    """
    owned: list[Condition] = []

    def rank(jet: Jet) -> tuple[bool, int, int]:
        taken = sum(earlier.owner == jet.channel for earlier in owned)
        return taken >= needs.get(jet.channel, 1), taken, -jet.order[axis]

    given = (condition for condition in pde.conditions if condition[:2] == (axis, side))
    for condition in sorted(given, key=lambda c: len(unknowns(c.expr))):
        owner = min(unknowns(condition.expr).values(), key=rank).channel
        owned.append(condition._replace(owner=owner))
    return owned


class _FrozenWall:
    """The PDE linearised at one wall, to count the boundary conditions that it takes there.

    Tangential derivatives are dropped. `mass` and `slopes` are keyed by `(row, column, order)`, for
    the normal derivative of `order` of field component `column` in equation `row`. They hold its
    coefficient under `dt`, and the derivative of the right-hand side with respect to it.
    """

    def __init__(self, pde: Pde, axes: Sequence[str], axis: int, side: int, end: float) -> None:
        self.pde, self.axes = pde, axes
        self.axis, self.side, self.position = axis, side, end
        self.place = f"{axes[axis]}={end:.12g}"
        self.given = [c for c in pde.conditions if c[:2] == (axis, side)]
        self.mass = {(r, c, o[axis]): x for r, c, o, x in pde.whole_mass if sum(o) == o[axis]}
        self.slopes = {
            (row, jet.channel, jet.order[axis]): rate.diff(symbol)
            for row, rate in enumerate(pde.rates)
            for symbol, jet in unknowns(rate).items()
            if sum(jet.order) == jet.order[axis]
        }

    def _values(self, state: Array, grid: Sequence[Array], t: float, trial: int) -> dict[Expr, Any]:
        """Sample the state about which the PDE is linearised, at a few points of the wall.

        Maps the symbols of the fields, their derivatives, the position and the time to arrays
        `(sample,)`. Trial 0 is the initial state, with its derivatives set to zero. The other
        trials perturb it at random, and take later times.
        """
        random, shares = np.random.default_rng(trial), np.linspace(0.1, 0.9, _SAMPLES)
        cells = [(np.roll(shares, k) * len(x)).astype(int) for k, x in enumerate(grid)]
        cells[self.axis] = np.full(_SAMPLES, -self.side)
        values = {coordinate(k): x[cell] for k, (x, cell) in enumerate(zip(grid, cells))}
        values[TIME] = np.full(_SAMPLES, t + _DELAYS[trial])
        if trial < len(_DELAYS) - 1:  # The last stays inside, for coefficients that vanish here.
            values[coordinate(self.axis)] = np.full(_SAMPLES, self.position)
        forms = filter(None, map(plain_form, self.given))
        on_wall = {c: evaluate(x, values) for c, order, x in forms if not (order or jets(x))}
        for symbol, jet in {s: j for e in self.slopes.values() for s, j in jets(e).items()}.items():
            # A derived field is not known yet, so the trials alone give it a value.
            field = state[jet.channel] if jet.channel < len(state) else 0 * state[0]
            size = abs(field).max() or 1.0
            change = bool(trial) * _PERTURBATION * size * random.normal(size=_SAMPLES)
            if any(jet.order):
                values[symbol] = change / np.ptp(grid[self.axis]) ** sum(jet.order)
            else:
                inside = field[tuple(cells)]
                value = on_wall.get(jet.channel, inside + change) + np.zeros(_SAMPLES)
                # A conductivity that vanishes with its field does so no more once that has grown.
                if self.slopes.get((jet.channel, jet.channel, 2), sympy.S.Zero).has(symbol):
                    inside = inside + abs(change)
                # A wave may enter at a value between the wall's and the one inside.
                values[symbol] = (value + inside) / 2 if trial == 1 else value
        return values

    def _matrices(self, values: dict[Expr, Any], line: Array, samples: Iterable[int]) -> list[Any]:
        """The symbol `s M(k) - J(k)` of the linearised PDE at each of the wall points `samples`.

        Each is a SymPy matrix of polynomials in `k`, for modes `exp(s t + k n)` with a huge `s`.
        `M` is the mass operator, and `J` the Jacobian of the right-hand side at the state `values`.
        `line` has the grid points along the wall's normal.
        """
        inside = values | {coordinate(self.axis): np.roll(line, -2)[:1].repeat(_SAMPLES)}
        entries = np.zeros((len(self.slopes), _SAMPLES))
        for entry, slope in zip(entries, self.slopes.values()):
            here, there = evaluate(slope, values), evaluate(slope, inside)
            entry[:] = np.where(abs(here) < _VANISHED * abs(there), 0, here)
        # A coefficient that is not finite, as on a polar axis, asks for no condition.
        entries[:, ~np.isfinite(entries).all(axis=0)] = 0
        k, matrices = _K if self.side else -_K, []
        for sample in samples:
            matrices.append(matrix := sympy.zeros(len(self.pde.rates)))
            for (row, column, order), factor in self.mass.items():
                matrix[row, column] += _LARGE * sympy.Rational(factor) * k**order
            for (row, column, order), value in zip(self.slopes, entries[:, sample].tolist()):
                matrix[row, column] -= sympy.Rational(value) * k**order
        return matrices

    def _order(self, channel: int, rows: Container[int]) -> int:
        """The highest order of normal derivative of component `channel` in the equations `rows`."""
        return max((o for r, c, o in self.slopes if c == channel and r in rows), default=0)

    def settled(self, state: Array, grid: Sequence[Array], t: float) -> Iterator[Condition]:
        """Check the number of boundary conditions on this wall, and yield each with its `owner`.

        The owner is the field component that the condition constrains. Each irreducible block of
        coupled components is counted by itself. `state` is the initial state, `(channel, *space)`,
        at the time `t`, and `grid` has its points along each axis.
        """
        pattern = sympy.zeros(len(self.pde.rates))
        for row, column, _ in (*self.slopes, *self.mass):
            pattern[row, column] = 1
        initial, *trials = (self._values(state, grid, t, n) for n in range(len(_DELAYS)))
        line = grid[self.axis]
        at_start = self._matrices(initial, line, range(_SAMPLES if len(grid) > 1 else 1))
        later = [m for trial in trials for m in self._matrices(trial, line, (0, 3))]
        counts = []
        for block in map(sorted, pattern.strongly_connected_components()):
            least, roots = max(_decaying_roots(matrix[block, block]) for matrix in at_start)
            most = max(least, *(_decaying_roots(matrix[block, block])[0] for matrix in later))
            counts.append((block, least, most, roots))
        needs = {channel: least for block, least, *_ in counts for channel in block}
        owned = _with_owners(self.pde, self.axis, self.side, needs)
        # A constant value or a zero slope for every channel is always taken, as the manual says.
        is_mirror = len({x[0] for x in map(as_mirror, self.given) if x}) == self.pde.size
        for block, least, most, roots in counts:
            conditions = [condition for condition in owned if condition.owner in block]
            if is_mirror and len({c.owner for c in conditions}) == len(conditions) > most:
                conditions = self._without_surplus(conditions, most, roots)
            elif is_mirror:
                conditions = self._with_implied(conditions)
            self._check([c for c in block if c < self.pde.size], conditions, least, most)
            yield from conditions

    def _without_surplus(self, given: list[Condition], most: int, roots: int) -> list[Condition]:
        """Drop surplus Dirichlet or zero-slope conditions on this wall, so that `most` remain.

        Conditions on fields with a normal derivative in the PDE are kept first, then values before
        slopes, then zero values. A warning says if a value that matters is dropped, as at an
        outflow.
        """

        def importance(condition: Condition) -> tuple[bool, bool, bool]:
            _, wall = as_mirror(condition) or (0, Wall(-1))
            order = self._order(condition.owner, range(len(self.pde.rates)))
            return order > 0, wall.sign < 0, not wall.value

        ranked = sorted(given, key=importance, reverse=True)
        for condition in ranked[most:]:
            differentiated, is_value, is_zero = importance(condition)
            if differentiated and is_value and roots and (not most or not is_zero):
                warn(
                    f"The equations carry {self.pde.channels[condition.owner]} to the wall "
                    f"{self.place}, so its value there cannot be set, and is ignored. Drop it."
                )
        return ranked[:most]

    def _with_implied(self, given: list[Condition]) -> list[Condition]:
        """Complete the boundary conditions `given` for equations of fourth order or higher.

        The wall is taken as a mirror. So a constant value also implies `u_xx = 0` and so on, and a
        zero slope implies `u_xxx = 0`, until the field has half as many conditions as its order.
        """
        conditions = list(given)
        for condition in given:
            if image := as_mirror(condition):
                channel, wall = image
                count = sum(c.owner == channel for c in conditions)
                for k in range(count, self._order(channel, [channel]) // 2):
                    n = 2 * k + (wall.sign > 0)
                    order = tuple(n * (axis == self.axis) for axis in range(len(self.axes)))
                    conditions.append(condition._replace(expr=Jet(channel, order).symbol))
        return conditions

    def _check(self, block: Sequence[int], given: list[Condition], least: int, most: int) -> None:
        """Raise `InputError` if coupled fields have too few or too many conditions on this wall.

        The components in `block` must have from `least` to `most` between them.
        """
        names = ", ".join(self.pde.channels[channel] for channel in block)
        if len(given) > most:
            listed = "; ".join(f"{spell(c.expr, self.pde, self.axes)} = 0" for c in given)
            raise InputError(
                f"Too many conditions on {names} at the wall ({self.place}): the equations take "
                f"{most}, and there are {len(given)} ({listed}). What the equations carry to a "
                "wall cannot be set there."
            )
        for channel in block if least and not self.pde.multipliers else ():
            if self._order(channel, [channel]) >= 2 and all(c.owner != channel for c in given):
                name, _, component = self.pde.channels[channel].rstrip("]").partition("[")
                what = f"(e{component}@{name})" if component else name
                raise InputError(
                    f"Too few conditions: {self.pde.channels[channel]} has none at the wall "
                    f"({self.place}). Add '{what}({self.place}) = 0' or another value, or a "
                    "condition on its flux."
                )
        if len(given) < least:
            raise InputError(
                f"Too few conditions on {names} at the wall ({self.place}): the equations need "
                f"{least}, and there are {len(given)}. Give what enters there: the value at an "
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
    """Check that each wall has as many boundary conditions as the PDE takes, and return them.

    Each comes back with its `owner`, the field component that it constrains. Too few or too many
    raise `InputError`.

    `state` is the initial state, `(channel, *space)`, at the time `t`. `grid` has its points along
    each of the named `axes`. On the walls `(axis, side)` in `uncounted`, any conditions will do.
    """
    conditions: list[Condition] = []
    for axis, ends in enumerate(bounds):
        for side, end in enumerate(ends or ()):
            if (axis, side) in uncounted:
                conditions += _with_owners(pde, axis, side, {})
            else:
                conditions += _FrozenWall(pde, axes, axis, side, end).settled(state, grid, t)
    return tuple(conditions)
