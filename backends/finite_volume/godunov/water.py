"""Finds the shallow-water equations in a system, however they were written."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from hybridflow.backends.finite_volume.godunov.law import Law
from hybridflow.errors import UnsupportedError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, Jet, coordinate, jets
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.problem.grid import Axis, sample_places


@dataclasses.dataclass(frozen=True)
class Water:
    """The depth is channel `mass` plus `offset`. All channels but it move with the flow."""

    mass: int
    momenta: tuple[int, ...]  # for each axis
    gravity: float
    offset: Expr
    bed: Expr


class _Trial:
    """A law at random states and places, where expressions are compared as numbers."""

    def __init__(self, law: Law, axes: Sequence[Axis]) -> None:
        self.law, self.places, random = law, sample_places(axes), np.random.default_rng(0)
        count = len(self.places[coordinate(0)])
        self.places[TIME] = np.full(count, 0.37)
        self.values = {
            s: evaluate(e, self.places) + np.zeros(count) for s, e in law.coefficients.items()
        }
        size = max([1, *(abs(x).max() for x in self.values.values())])
        self.values |= {symbol: size * random.uniform(2, 3, count) for symbol in law.channels}

    def __call__(self, expr: Expr) -> Any:
        return evaluate(expr, self.values | self.places) + 0 * self.places[TIME]

    def same(self, first: Any, second: Any) -> bool:
        return bool(np.allclose(first, second, 1e-7, 1e-9 * abs(np.asarray(second)).max()))

    def slope(self, axis: int, row: int, symbol: Expr) -> Expr:
        """The factor of a channel's or a coefficient's derivative, on the left of a row."""
        products = (f * g.diff(symbol) for r, f, g in self.law.products[axis] if r == row)
        return self.law.fluxes[axis][row].diff(symbol) + sympy.Add(*products)


def _mass_and_momenta(law: Law) -> tuple[int, tuple[int, ...]] | None:
    for row in range(law.size):
        fluxes = [sympy.nsimplify(own[row]) if own[row].is_Mul else own[row] for own in law.fluxes]
        if all(f in law.channels and f != law.channels[row] for f in fluxes):
            return row, tuple(map(law.channels.index, fluxes))
    return None


def _one_bed(beds: Sequence[Expr], axes: Sequence[Axis], trial: _Trial) -> Expr | None:
    """An axis's equation does not show the part of the bed that is level along it."""

    def fits(bed: Expr, axis: int) -> bool:
        middle = {coordinate(axis): np.full_like(trial.places[TIME], np.mean(axes[axis].bounds))}
        own, theirs = (trial(e) - evaluate(e, trial.places | middle) for e in (bed, beds[axis]))
        return trial.same(own, theirs)

    candidates = (*beds, sympy.Add(*beds))
    return next((b for b in candidates if all(fits(b, k) for k in range(len(axes)))), None)


def _parts(trial: _Trial, mass: int, momentum: int, axis: int) -> tuple[float, Expr, Expr] | None:
    """Gravity, the offset and the bed, if the rows along one axis are those of shallow water."""
    law = trial.law
    h, q = law.channels[mass], law.channels[momentum]
    if (doubled := trial.slope(axis, momentum, q)).is_zero:
        return None
    depth = sympy.expand(sympy.cancel(2 * q / doubled))
    offset = sympy.Add(*(t for t in sympy.Add.make_args(depth) if not jets(t)))
    depth, u = h + offset, q / (h + offset)
    gravity = trial((trial.slope(axis, momentum, h) + u**2) / depth)
    if not (trial.same(gravity, gravity[0]) and gravity[0] > 0):
        return None
    g, bed = float(f"{np.median(gravity):.13g}"), sympy.S.Zero
    for symbol in (*law.channels, *filter(law.is_field, law.coefficients)):
        for row, carried in enumerate(law.channels):
            found = trial(trial.slope(axis, row, symbol))
            expected = trial((q if row == mass else carried * u).diff(symbol))
            if row != momentum and not trial.same(found, expected):
                return None
            if row == momentum:  # What is left is g times the depth times the surface's slope.
                share = (found - expected) / (g * trial(depth))
                if np.ptp(share) > 1e-7 * (1 + abs(share[0])):
                    return None
                if symbol in law.channels and abs(share[0] - (symbol == h)) > 1e-7:
                    return None
                bed += 0 if symbol in law.channels else float(f"{np.median(share):.13g}") * symbol
    return g, offset.xreplace(law.coefficients), (bed - offset).xreplace(law.coefficients)


def find_water(law: Law, axes: Sequence[Axis]) -> Water | None:
    if not (channels := _mass_and_momenta(law)):
        return None
    (mass, momenta), trial = channels, _Trial(law, axes)
    with np.errstate(all="ignore"):
        found = [_parts(trial, mass, momentum, axis) for axis, momentum in enumerate(momenta)]
    if None in found:
        return None
    gravities, offsets, beds = zip(*filter(None, found))
    if len(set(gravities)) > 1 or (bed := _one_bed(beds, axes, trial)) is None:
        return None
    return Water(mass, momenta, gravities[0], offsets[0], bed)


def standard_rows(water: Water, rows: Sequence[Expr], dimension: int) -> list[Expr]:
    """The same system in the depth itself, with its waves written in one way."""
    law, h = Law(rows, dimension), Jet(water.mass, (0,) * dimension).symbol
    in_depth, found = {h: h - water.offset}, []
    for row, carried in enumerate(law.channels):
        total = law.sources[row] + water.offset.diff(TIME) * int(row == water.mass)
        for own, axis, factor, flux in law.conducted:
            slopes = {
                s: Derivative(law.channels[j.channel], axis)
                for s, j in jets(flux).items()
                if any(j.order)
            }
            total += factor * Derivative(flux.xreplace(slopes), axis) * int(own == row)
        total = total.xreplace(law.coefficients).xreplace(in_depth)
        for axis, momentum in enumerate(water.momenta):
            flux = law.channels[momentum] * carried / h
            total -= Derivative(flux + water.gravity * h**2 / 2 * int(row == momentum), axis)
        found.append(total)
    return found


def refuse_velocity_form(law: Law, values: dict[Expr, Any], decomp: Decomposition) -> None:
    """With a depth and a velocity, a bore has the wrong speed, and dry land flows downhill.

    `values` are those of the channels, the coordinates and the time at the start.
    """
    for row, flux in enumerate(law.fluxes[0]):
        for column, velocity in enumerate(law.channels):
            depth = flux.diff(velocity)
            has_gravity = (
                law.jacobian(0)[column, row].is_Number and law.jacobian(0)[column, row] > 0
            )
            if (
                row != column
                and depth.diff(law.channels[row]).is_Number
                and depth.has(law.channels[row])
                and has_gravity
            ):
                found = np.asarray(evaluate(depth.xreplace(law.coefficients), values))
                if (top := decomp.largest(found)) > 0 and decomp.least(found) <= 1e-9 * top:
                    raise UnsupportedError(
                        "The depth is zero in places, and equations in a velocity cannot hold a "
                        "shore. Write them in the depth h and the discharge q = h*u: "
                        '"dt(h) + div(q) = 0", "dt(q) + div(q*q/h) + g*h*grad(h + bed) = 0".'
                    )
