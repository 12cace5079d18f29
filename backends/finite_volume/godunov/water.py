"""Recognises the shallow-water equations in a balance law, however they were written."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from hybridflow.backends.finite_volume.godunov.law import AGREE, Law, rounded
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, coordinate, jets
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.grid import Axis, sample_places

_SOME_TIME = 0.37  # at which no usual function of time vanishes
_NEGLIGIBLE = 1e-9  # of an expression's largest value: a smaller difference is round-off


class ShallowWater(NamedTuple):
    """The roles of a system's components and coefficients, if it is the shallow-water equations.

    Every component but `mass` is advected with the flow.
    """

    mass: int  # the channel that is the depth, less `offset`
    momenta: tuple[int, ...]  # the channel of the discharge along each axis
    gravity: float
    offset: Expr
    bed: Expr  # its height

    def standard_rows(self, law: Law) -> list[Expr]:
        """Rewrite the right-hand sides of `law` as conservative shallow water in the depth.

        The force of the bed's slope is left out, since the well-balanced sweep adds it.
        """
        h, rows = law.channels[self.mass], list(law.sources)
        rows[self.mass] += self.offset.diff(TIME)
        for row, axis, factor, flux in law.conducted:
            slopes = {s: Derivative(q, axis) for s, q in zip(law.slopes[axis], law.channels)}
            rows[row] += factor * Derivative(flux.xreplace(slopes), axis)
        rows = [row.xreplace(law.coefficients).xreplace({h: h - self.offset}) for row in rows]
        for row, carried in enumerate(law.channels):
            for axis, momentum in enumerate(self.momenta):
                pressure = self.gravity * h**2 / 2 * int(row == momentum)
                rows[row] -= Derivative(law.channels[momentum] * carried / h + pressure, axis)
        return rows


def _same(first: Any, second: Any) -> bool:
    """Whether two arrays agree up to round-off."""
    return bool(np.allclose(first, second, AGREE, _NEGLIGIBLE * np.max(np.abs(second))))


class _RandomStates:
    """Evaluates a law's expressions at random states and places, to compare them as numbers."""

    def __init__(self, law: Law, axes: Sequence[Axis]) -> None:
        self._law, self._axes, places = law, axes, sample_places(axes)
        self._zero, random = 0 * places[coordinate(0)], np.random.default_rng(0)
        self._values = places | {TIME: self._zero + _SOME_TIME}
        known = {symbol: self._at(expr) for symbol, expr in law.coefficients.items()}
        size = max([1, *(abs(x).max() for x in known.values())])  # No depth is negative then.
        self._values |= known | {
            s: size * random.uniform(2, 3, len(self._zero)) for s in law.channels
        }

    def _at(self, expr: Expr) -> Any:
        """The values of an expression at the random sample states, as a vector."""
        return evaluate(expr, self._values) + self._zero

    def _factor(self, axis: int, row: int, symbol: Expr) -> Expr:
        """The coefficient of `D(symbol)` along `axis` in the quasilinear form of equation `row`."""
        products = (f * g.diff(symbol) for r, f, g in self._law.products[axis] if r == row)
        return self._law.fluxes[axis][row].diff(symbol) + sympy.Add(*products)

    def same_slope(self, first: Expr, second: Expr, axis: int) -> bool:
        """Whether two functions of position have the same derivative along `axis`."""
        middle = self._values | {coordinate(axis): self._zero + np.mean(self._axes[axis].bounds)}
        return _same(*(self._at(expr) - evaluate(expr, middle) for expr in (first, second)))

    def parts(self, mass: int, momentum: int, axis: int) -> tuple[float, Expr, Expr] | None:
        """Match the law along `axis` to shallow water, with given `mass` and `momentum` components.

        Returns gravity, the depth less the mass variable, and the bed's height, or None for no
        match.
        """
        law, at = self._law, self._at
        h, q = law.channels[mass], law.channels[momentum]
        if (twice_speed := self._factor(axis, momentum, q)).is_zero:
            return None
        terms = sympy.Add.make_args(sympy.expand(sympy.cancel(2 * q / twice_speed)))
        offset = sympy.Add(*(term for term in terms if not jets(term)))
        depth, u = h + offset, q / (h + offset)
        gravity = at((self._factor(axis, momentum, h) + u**2) / depth)
        if not (_same(gravity, gravity[0]) and gravity[0] > 0):
            return None
        g, surface = float(rounded(np.median(gravity))), sympy.S.Zero
        for symbol in (*law.channels, *filter(law.is_field, law.coefficients)):
            for row, carried in enumerate(law.channels):
                actual = at(self._factor(axis, row, symbol))
                expected = at((q if row == mass else carried * u).diff(symbol))
                if row != momentum and not _same(actual, expected):
                    return None
                if row == momentum:  # What is left is g times the depth times the surface's slope.
                    share = (actual - expected) / (g * at(depth))
                    if np.ptp(share) > AGREE * (1 + abs(share[0])):
                        return None
                    if symbol not in law.channels:
                        surface += float(rounded(np.median(share))) * symbol
                    elif abs(share[0] - (symbol == h)) > AGREE:
                        return None
        return g, offset.xreplace(law.coefficients), (surface - offset).xreplace(law.coefficients)


@np.errstate(all="ignore")
def find_water(law: Law, axes: Sequence[Axis]) -> ShallowWater | None:
    """Identify the depth, discharges, gravity and bed of `law`, or None if not shallow water."""
    for mass, fluxes in enumerate(zip(*law.fluxes)):  # The flux of mass is a channel on each axis.
        discharges = [sympy.nsimplify(flux) if flux.is_Mul else flux for flux in fluxes]
        if all(q in law.channels and q != law.channels[mass] for q in discharges):
            break
    else:
        return None
    momenta, trial = tuple(map(law.channels.index, discharges)), _RandomStates(law, axes)
    parts = [trial.parts(mass, momentum, axis) for axis, momentum in enumerate(momenta)]
    if None in parts:
        return None
    gravities, offsets, beds = zip(*filter(None, parts))
    # An axis's equation does not show the part of the bed that is level along it.
    for bed in (*beds, sympy.Add(*beds)) if len(set(gravities)) == 1 else ():
        if all(trial.same_slope(bed, seen, axis) for axis, seen in enumerate(beds)):
            return ShallowWater(mass, momenta, gravities[0], offsets[0], bed)
    return None
