"""Numerical fluxes through a face, as expressions in the values of the cells on both sides.

They are symbolic, so that Newton's method gets their exact derivatives.
"""

from collections.abc import Container, Sequence
from functools import partial

import sympy

from hybridflow.backends.finite_volume import upwinding
from hybridflow.backends.finite_volume.implicit.terms import spacing
from hybridflow.backends.finite_volume.terms import has_slope
from hybridflow.problem.equations.algebra import Expr, Jet, coordinate, jets, switches
from hybridflow.problem.equations.waves import speeds


def _beside(jet: Jet, cells: int) -> Expr:
    """The symbol for a field's value in the cell `cells` after a face, or before it if negative.

    The offset is kept in `Jet.time`, which is free since no term here has a time derivative.
    """
    return jet._replace(time=cells).symbol


def conducted(flux: Expr, axis: int, uniform: Container[int], averages: bool) -> Expr:
    """Rewrite a diffusive `flux` on a face, with its conductivity averaged between the two cells.

    Simpson's rule over the cells' values approximates Kirchhoff's integral, which carries a front
    into a medium that hardly conducts. A conductivity that jumps with position gets its harmonic
    mean. The fields in `uniform` are not averaged. A flux with no derivative along `axis` is
    returned unchanged, as is a linear one unless the problem `averages` formulas over cells.
    """
    values = {s: j for s, j in jets(flux).items() if not (any(j.order) or j.channel in uniform)}
    if not (has_slope(flux, axis) and (values or averages)):
        return flux
    x = coordinate(axis)
    if any(s.args[0].has(x) and not jets(s.args[0]) for s in switches(flux)):
        before, after = (flux.xreplace({x: x + k * spacing(axis) / 4}) for k in (-1, 1))
        slopes = [s for s, jet in jets(flux).items() if jet.order[axis]]
        if len(slopes) == 1 and not flux.diff(slopes[0]).has(*slopes):
            flux = 2 * slopes[0] / (1 / before.diff(slopes[0]) + 1 / after.diff(slopes[0]))
    ends = [{s: _beside(jet, k) for s, jet in values.items()} for k in (-1, 1)]
    middle = flux.xreplace({s: (ends[0][s] + ends[1][s]) / 2 for s in values})
    if not any(flux.diff(s).has(*values) for s in values):
        return middle
    return (flux.xreplace(ends[0]) + 4 * middle + flux.xreplace(ends[1])) / 6


def upwind(value: Jet, slope: Jet, fluxes: Sequence[tuple[Expr, Expr]]) -> tuple[Expr, Expr] | None:
    """The upwind correction to the central flux of an advected scalar, and its excess speed.

    `fluxes` lists the pairs `(factor, flux)` in `dt(value) = sum of factor * D(flux)`, where
    `slope` is `D(value)`. Only the excess `|speed| - 2 |diffusivity| / h`, past a cell Peclet
    number of 2, is upwinded. Returns None if nothing advects the scalar.
    """
    held = (pair for _, flux in fluxes for pair in jets(flux).items())
    level = {s: sympy.S.Zero for s, jet in held if jet.channel == value.channel and any(jet.order)}
    speed = -sympy.Add(*(a * flux.diff(value.symbol).xreplace(level) for a, flux in fluxes))
    if speed.is_zero or speed.has(sympy.nan, sympy.zoo):
        return None
    diffusivity = sympy.Add(*(a * flux.diff(slope.symbol) for a, flux in fluxes))
    diffusive = upwinding.diffusive_speed(diffusivity, spacing(slope.order.index(1)))
    added = upwinding.scalar_correction(partial(_beside, value), value.symbol, speed, diffusive)
    return added, upwinding.magnitude(speed) - diffusive


def rusanov(value: Jet, jacobian: Expr, is_limited: bool) -> Expr | None:
    """The dissipative part `s (right - left) / 2` of Rusanov's flux, for one field on a face.

    `s` is the fastest wave speed of the flux `jacobian`, and the two face values are reconstructed
    with van Leer's limiter if `is_limited`. Returns None unless the Jacobian couples the field to
    others in a wave.
    """
    limiter = upwinding.van_leer if is_limited else upwinding.central
    for block, (mean, square) in zip(jacobian.strongly_connected_components(), speeds(jacobian)):
        if value.channel in block and len(block) > 1:
            low, high = (upwinding.face_value(partial(_beside, value), k, limiter) for k in (-1, 1))
            return upwinding.fastest_speed(mean, square) * (high - low) / 2
    return None
