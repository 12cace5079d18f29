"""The equations in the layers that continue a box past its open ends.

A condition on a wall lets out only the waves that meet it head on. In a layer the coordinate is
stretched instead, so a wave at any angle slows down and shortens until the scheme's dissipation
removes it. This is known as a supergrid layer. Coefficients keep there the values that they have in
the last cells of the box.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hybridflow.problem.equations.algebra import (
    Derivative,
    Expr,
    Jet,
    coordinate,
    jets,
    raised,
    unknowns,
    without,
)
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.reading import Reading
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.equations.waves import flux_jacobian, is_inviscid, speeds
from hybridflow.problem.grid import Axis

Margins = tuple[tuple[int, int], ...]  # the cells that are added at the two ends of each axis
_SHARE, _FEWEST = 8, 16  # A layer has one cell for so many of its axis, and at least so many.
_ROWS = 65  # of the table that stands for a layer's smooth profile
# Across a layer the cells grow by about so many factors of e, and span ten times its width. With
# fewer the outer wall reflects, and with more the growth itself does.
_FOLDINGS = 4.5
_VISCOSITY = (
    0.3  # times the speed and the spacing: about the damping of a first-order upwind scheme
)


class Layers(NamedTuple):
    """What a discretisation needs to know of the layers around the user's box."""

    box: tuple[tuple[float, float], ...]  # the user's bounds
    stretches: tuple[Expr, ...]  # the factor of each derivative, by axis. It is 1 in the box.
    rows: tuple[Expr, ...]  # the nested right sides, with those factors


def _has_through_flow(pde: Pde, started: int) -> bool:
    """Whether a nonlinear source, such as friction, may act on a steady flow out of the box.

    A layer would hold that flow back. `started` counts the components that are not 0 at the start.
    """
    exprs = [without(x, [s for s, jet in jets(x).items() if any(jet.order)]) for x in pde.rates]
    if not any(unknowns(x.diff(symbol)) for x in exprs for symbol in unknowns(x)):
        return False
    terms = (
        term for x in (*exprs, *(c.expr for c in pde.conditions)) for term in sympy.Add.make_args(x)
    )
    return started > 1 or any(not (jets(term) or term.is_zero) for term in terms)


def margins_for(reading: Reading, axes: Sequence[Axis], started: int) -> Margins:
    """The layers that keep the open ends of a problem from reflecting oblique waves.

    There are none in one dimension, or where a field with no `dt` would feel them at once.
    `started` counts the components of the initial state that are not 0.
    """
    pde, margins = reading.pde, [[0, 0] for _ in axes]
    is_local = not (pde.stages or pde.multipliers or pde.uniform or pde.is_steady)
    is_apt = is_local and len(axes) > 1 and all(axis.spacing == "uniform" for axis in axes)
    for axis, side in reading.open_ends if is_apt and not _has_through_flow(pde, started) else ():
        pairs = speeds(flux_jacobian(pde, axis, len(axes))) if is_inviscid(pde) else []
        if reading.rates or any(not square.is_zero for _, square in pairs):
            margins[axis][side] = max(_FEWEST, axes[axis].points // _SHARE)
    return tuple((low, high) for low, high in margins)


def widened(axis: Axis, cells: Sequence[int]) -> Axis:
    """`axis` with so many more `cells` at its low and at its high end."""
    (low, high), spacing = axis.bounds, axis.length / axis.points
    bounds = low - cells[0] * spacing, high + cells[1] * spacing
    return dataclasses.replace(axis, bounds=bounds, points=axis.points + sum(cells))


def _profile(name: str, number: int, rows: Sequence[Sequence[float]]) -> Expr:
    return Table(sorted(map(list, rows)), "hold").function(name)(coordinate(number))


def _stretch(number: int, axis: Axis, cells: Sequence[int]) -> Expr:
    """The factor of derivatives along `axis`, which falls smoothly from 1 across each layer."""
    depths, outer = np.linspace(0, 1, _ROWS), widened(axis, cells).bounds
    values = 1 / np.cosh(_FOLDINGS * depths)
    ends = ((a, b) for a, b, count in zip(axis.bounds, outer, cells) if count)
    rows = [row for a, b in ends for row in zip(a + depths * (b - a), values)]
    return _profile("stretch", number, rows) if rows else sympy.S.One


def with_layers(
    reading: Reading, pde: Pde, axes: Sequence[Axis], margins: Margins
) -> tuple[Pde, Layers]:
    """Continue `pde` from the box of `axes` into layers of so many cells. Returns it, and those."""
    held = {}
    for number, (axis, cells) in enumerate(zip(axes, margins)):
        ends = [x if n else y for x, y, n in zip(axis.coordinates()[[0, -1]], axis.bounds, cells)]
        if any(cells):
            held[coordinate(number)] = _profile("held", number, [(x, x) for x in ends])
    pde = pde.mapped(lambda expr: expr.xreplace(held))
    pde = dataclasses.replace(pde, storage=tuple(x.xreplace(held) for x in pde.storage))
    stretches = tuple(map(_stretch, range(len(axes)), axes, margins))
    rows, zero = list(pde.nested), (0,) * len(axes)
    for channel, rate in reading.rates.items():  # Waves of second order in time have no upwinding.
        for number in (k for k, cells in enumerate(margins) if any(cells)):
            curvature = Jet(channel, raised(raised(zero, number), number)).symbol
            scale = (
                pde.rates[rate].diff(curvature) ** 0.5 * axes[number].length / axes[number].points
            )
            viscosity = _VISCOSITY * scale * (1 - stretches[number]) ** 2 / stretches[number]
            rows[rate] += Derivative(viscosity * Derivative(Jet(rate, zero).symbol, number), number)

    @functools.cache
    def stretched(expr: Expr) -> Expr:
        if not expr.has(Derivative):
            return expr
        changed = expr.func(*map(stretched, expr.args))
        return stretches[expr.args[1]] * changed if expr.func is Derivative else changed

    return pde, Layers(tuple(axis.bounds for axis in axes), stretches, tuple(map(stretched, rows)))
