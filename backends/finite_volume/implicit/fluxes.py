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
    """The symbol for a channel's value so many `cells` after a face, or before it if negative.

    The jet's `time` holds that number, since no term of this scheme has a time derivative.
    """
    return jet._replace(time=cells).symbol


def conducted(flux: Expr, axis: int, uniform: Container[int]) -> Expr:
    """A diffusive `flux` along `axis`, with its conductivity averaged between the adjacent cells.

    Simpson's rule over their two values approximates Kirchhoff's integral, which carries a front
    into a medium that hardly conducts. Where the conductivity jumps with position, it takes the
    harmonic mean. The `uniform` channels are not averaged, and other fluxes are returned unchanged.
    """
    values = {s: j for s, j in jets(flux).items() if not (any(j.order) or j.channel in uniform)}
    if not (values and has_slope(flux, axis)):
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
    """A scalar's upwind flux less its central flux, and the speed that is upwinded.

    `fluxes` has each factor and flux in `dt(value) = sum of factor * D(flux)`, along the axis of
    the `slope`. Only the part of the speed past a cell Peclet number of 2 is upwinded. The result
    is None if nothing carries the scalar.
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
    """Rusanov's dissipative flux: half the fastest wave speed times a channel's jump at a face.

    `jacobian` is that of the system's fluxes. The result is None unless it couples the channel to
    others in a wave.
    """
    limiter = upwinding.van_leer if is_limited else upwinding.central
    for block, (mean, square) in zip(jacobian.strongly_connected_components(), speeds(jacobian)):
        if value.channel in block and len(block) > 1:
            low, high = (upwinding.face_value(partial(_beside, value), k, limiter) for k in (-1, 1))
            return upwinding.fastest_speed(mean, square) * (high - low) / 2
    return None
