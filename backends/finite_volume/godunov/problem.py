"""What the Godunov scheme makes of a problem, for all of its grids."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy

from hybridflow.backends.finite_volume.godunov.ends import Boundary, boundary
from hybridflow.backends.finite_volume.godunov.hancock import Hancock
from hybridflow.backends.finite_volume.godunov.law import Law
from hybridflow.backends.finite_volume.godunov.shores import Shores
from hybridflow.backends.finite_volume.godunov.sources import pace_pass, source_pass
from hybridflow.backends.finite_volume.godunov.water import (
    Water,
    find_water,
    refuse_velocity_form,
    standard_rows,
)
from hybridflow.backends.finite_volume.kernels.engine import Pass
from hybridflow.errors import UnsupportedError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import TIME, Expr, has_jump, jets
from hybridflow.problem.equations.evaluation import evaluate, places
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import is_open
from hybridflow.problem.equations.waves import can_steepen, forms_kinks, is_inviscid
from hybridflow.problem.grid import Axis, holds_jump

_DRY = 1e-6  # of the largest depth, or of the bed's relief


def plain_law(statement: Statement) -> tuple[Law, Water | None]:
    """The law as it was written. Raises `UnsupportedError` if the scheme cannot take it."""
    pde = statement.pde
    if pde.multipliers or pde.mass or pde.stages or forms_kinks(pde):
        raise UnsupportedError("The Godunov scheme needs a plain dt of every field.")
    law = Law(pde.nested, pde.dimension)
    return law, find_water(law, list(statement.domain.values()))


def is_called_for(statement: Statement) -> bool:
    """Whether waves meet jumps, shores or open ends, or make shocks, with little to smooth them."""
    pde, axes = statement.pde, list(statement.domain.values())
    try:
        law, water = plain_law(statement)
    except UnsupportedError:
        return False
    values = at_start(statement)
    if statement.upwinding == "off" or not _waves_dominate(law, axes, values, statement.decomp):
        return False
    if water or (
        is_inviscid(pde) and pde.size > 1 and any(is_open(pde, *c[:2]) for c in pde.conditions)
    ):
        return True
    # The method of lines balances coefficients that jump, and keeps weighted integrals.
    held = {s for axis in range(len(axes)) for s in law.reconstructed(axis)[law.size :]}
    weighted = any(not jets(factor) for own in law.products for _, factor, _ in own)
    if weighted or any(has_jump(law.coefficients[symbol]) for symbol in held):
        return False
    is_rough = any(holds_jump(statement.decomp, x, axes) for x in statement.initial[0].numpy())
    return is_inviscid(pde) and (is_rough or can_steepen(pde, len(axes)))


def _waves_dominate(
    law: Law, axes: Sequence[Axis], values: dict[Expr, Any], decomp: Decomposition
) -> bool:
    """Whether any diffusion leaves the steps as long as the waves do."""

    def largest(exprs: Iterable[Expr]) -> float:
        own = (
            evaluate(expr.xreplace(law.coefficients), defaultdict(float, values)) for expr in exprs
        )
        return max(
            (float(decomp.largest(np.nan_to_num(abs(x), posinf=0))) for x in own), default=0.0
        )

    for axis, own in enumerate(axes):
        if diffusivity := law.diffusivity(axis):
            speeds = [pair for family in law.families(axis) for pair in family.speeds]
            speed = largest(mean for mean, _ in speeds) + largest(r for _, r in speeds) ** 0.5
            if not largest(diffusivity) < speed * own.length / own.points:
                return False
    return any(not law.jacobian(axis).is_zero_matrix for axis in range(len(axes)))


def is_nearly_dry(statement: Statement) -> bool:
    """Whether it is shallow water with a shore, or so near one that a series would soon fail."""
    try:
        law, water = plain_law(statement)
    except UnsupportedError:
        return False
    if not water:
        refuse_velocity_form(law, at_start(statement), statement.decomp)
        return False
    depth = evaluate(law.channels[water.mass] + water.offset, at_start(statement))
    return bool(statement.decomp.least(depth) <= 0.1 * statement.decomp.largest(depth))


def at_start(statement: Statement) -> dict[Expr, Any]:
    """The values of the channels, the coordinates and the time."""
    lines = statement.decomp.own_lines([axis.coordinates() for axis in statement.domain.values()])
    channels = Law([sympy.S.Zero] * statement.pde.size, len(lines)).channels
    return (
        places(lines) | dict(zip(channels, statement.initial[0].numpy())) | {TIME: statement.start}
    )


class Waves:
    """`pde` has the conditions that are to hold, with their owners."""

    def __init__(self, statement: Statement, pde: Pde) -> None:
        law, self.water = plain_law(statement)
        self.offset, self.mass = sympy.S.Zero, None
        if water := self.water:
            waves = sympy.Tuple(*itertools.chain(*law.fluxes, *law.products))
            held = waves.free_symbols & law.coefficients.keys()
            # Gravity is a number in the kernels.
            require_fixed(
                *(law.coefficients[symbol] for symbol in held if not law.is_field(symbol))
            )
            self.offset, self.mass = water.offset, water.mass
            law = Law(standard_rows(water, pde.nested, pde.dimension), pde.dimension, [water.bed])
            values = at_start(statement)
            depth, bed = (
                evaluate(e, values) for e in (law.channels[water.mass] + water.offset, water.bed)
            )
            self.scheme: Hancock = Shores(
                law,
                water,
                _DRY
                * float(
                    statement.decomp.largest(depth)
                    or 0.01 * statement.decomp.extent(np.asarray(bed))
                    or 1
                ),
            )
        else:
            self.scheme = Hancock(law, _positive(law, statement))
        self.inputs = pde.inputs
        self.law, self.at_ends = law, dict[Expr, tuple[int, int]]()
        self.boundaries = {
            (axis, side): self._boundary(pde, axis, side)
            for axis, own in enumerate(statement.domain.values())
            for side in (() if own.periodic else (0, 1))
        }
        self.pace, self.passes = pace_pass(self.scheme), functools.cache(self._passes)
        self.passes(False)  # It refuses what a kernel cannot hold.

    def _boundary(self, pde: Pde, axis: int, side: int) -> Boundary:
        own = boundary(self.law, axis, [c for c in pde.conditions if c[:2] == (axis, side)])
        return own._replace(
            conditions=[(c, self._hoisted(e, axis, side)) for c, e in own.conditions]
        )

    def _hoisted(self, expr: Expr, axis: int, side: int) -> Expr:
        """Data are taken on the wall. But a bed is the last cell's, so that its level is."""
        law, found = self.law, []
        if self.mass is not None:
            expr = expr.xreplace({law.channels[self.mass]: law.channels[self.mass] - self.offset})
        for term in sympy.Add.make_args(expr):
            known = set(law.coefficients)
            found.append(law.hoisted(term))
            for symbol in law.coefficients.keys() - known:
                if self.mass is None or law.coefficients[symbol].has(TIME):
                    self.at_ends[symbol] = axis, side
                    law.reserved.add(symbol)
        return sympy.Add(*found)

    def _passes(self, as_rate: bool) -> tuple[Pass, ...]:
        sweeps = (self.scheme.sweep(axis, as_rate) for axis in range(self.law.dimension))
        return tuple(filter(None, (*sweeps, source_pass(self.scheme, as_rate))))


def _positive(law: Law, statement: Statement) -> list[bool]:
    """Those that are declared so, and those that divide and start above zero, as a density does."""
    powers = sympy.Tuple(*(flux for own in law.fluxes for flux in own)).atoms(sympy.Pow)
    dividing = {power.base for power in powers if power.exp.is_negative}
    pairs = zip(law.channels, statement.positive, statement.initial[0])
    return [
        marked or (symbol in dividing and bool(statement.decomp.least(x) > 0))
        for symbol, marked, x in pairs
    ]
