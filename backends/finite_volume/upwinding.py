"""Slope limiters and upwind fluxes, for all finite-volume schemes.

A `Number` is a tensor (method of lines, transfers), a value traced into a kernel (Godunov scheme)
or a SymPy expression (implicit scheme, cut cells). Each formula is written once for all three.

A limiter takes the jumps of a quantity across neighbouring faces, in the direction of the flow:
`upwind` across the face by which the flow enters a cell, and `here` across the one by which it
leaves. It returns the change from that cell's centre to the latter face, which is half a slope.
"""

from collections.abc import Callable

import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.kernels import tracing
from hybridflow.backends.finite_volume.kernels.tracing import Number
from hybridflow.backends.finite_volume.stencils import extended
from hybridflow.problem.equations.algebra import where

Limiter = Callable[..., Number]
FLOOR = 1e-30  # A floor for divisors, far below any physical value and still normal in float32.


def _choose(first: Number, second: Number, then: Number, otherwise: Number) -> Number:
    """Select `then` where `first > second`, else `otherwise`, for any kind of `Number`."""
    if isinstance(first, Tensor):
        return torch.where(first > second, then, otherwise)
    if isinstance(first, sympy.Basic) or isinstance(second, sympy.Basic):
        return where(first - second, then, otherwise)
    return tracing.choose(first, second, then, otherwise)


def clamp(value: Number, low: Number = None, high: Number = None) -> Number:
    """Restrict `value` to the range from `low` to `high`. A bound of None does not apply."""
    if isinstance(value, Tensor):
        return torch.clamp(value, low, high)
    if high is not None:
        value = _choose(high, value, value, high)
    return value if low is None else _choose(value, low, value, low)


def magnitude(value: Number) -> Number:
    """The absolute value. A SymPy expression gets a switch, whose derivative at zero is -1."""
    return where(value, value, -value) if isinstance(value, sympy.Basic) else abs(value)


def minmod(first: Number, second: Number) -> Number:
    """The argument of smaller magnitude where both have the same sign, and zero elsewhere."""
    return clamp(first, clamp(second, high=0), clamp(second, low=0))


def central(upwind: Number, here: Number) -> Number:
    """Half the central slope of a cell, `(upwind + here)/4`, with no limiting."""
    return 0.25 * (upwind + here)


def half_minmod(upwind: Number, here: Number) -> Number:
    """Half a cell's slope by the minmod limiter, the most dissipative one of second order."""
    return 0.5 * minmod(upwind, here)


def monotonised_central(upwind: Number, here: Number) -> Number:
    """Half a cell's slope by van Leer's MC limiter: `minmod((upwind + here)/4, upwind, here)`."""
    larger, smaller = clamp(upwind, low=here), clamp(upwind, high=here)
    return clamp(central(upwind, here), clamp(larger, high=0), clamp(smaller, low=0))


def van_leer(upwind: Number, here: Number) -> Number:
    """Half a cell's slope by van Leer's harmonic limiter, which is smooth away from extrema."""
    return _choose(upwind * here, 0, upwind * here / (upwind + here), 0)


def koren(_far: Tensor, upwind: Tensor, here: Tensor, _downwind: Tensor) -> Number:
    """The change from a cell's centre to its downwind face by Koren's third-order limiter.

    That is `minmod((upwind + 2 here)/6, upwind, here)`, which never makes a new extremum. The outer
    two jumps are taken only so that it can stand in for `suresh_huynh`.
    """
    return minmod(torch.lerp(here, upwind, 1 / 3) / 2, minmod(upwind, here))


def suresh_huynh(far: Tensor, upwind: Tensor, here: Tensor, downwind: Tensor) -> Tensor:
    """The change from a cell's centre to its downwind face by the fifth-order MP5 scheme.

    The arguments are the jumps across four faces in a row, and `here` is the one at that face. The
    result is monotone at a discontinuity and does not clip a smooth crest (Suresh and Huynh, 1997).
    """
    bend = here - upwind

    def curvature(neighbour: Tensor) -> Number:
        return minmod(minmod(4 * bend - neighbour, 4 * neighbour - bend), minmod(bend, neighbour))

    def bounds(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        return torch.minimum(first, second).clamp(max=0), torch.maximum(first, second).clamp(min=0)

    ahead = bounds(here, (here - curvature(downwind - here)) / 2)
    behind = bounds(1.5 * upwind, (upwind / 2).add(curvature(upwind - far), alpha=4 / 3))
    exact = (24 * here).add(upwind, alpha=11).sub(far, alpha=2).sub(downwind, alpha=3) / 60
    return exact.clamp(torch.maximum(ahead[0], behind[0]), torch.minimum(ahead[1], behind[1]))


def fastest_speed(mean: Number, square: Number, floor: float = 0) -> Number:
    """The largest magnitude of the wave speeds `mean ± sqrt(square)`.

    The square counts as at least `floor`. A positive one keeps the gradient of the root finite.
    """
    return magnitude(mean) + clamp(square, low=floor) ** 0.5


def diffusive_speed(diffusivity: Number, spacing: Number, order: int = 2) -> Number:
    """The wave speed `2 |diffusivity| / spacing**(order - 1)`, at a cell Peclet number of 2.

    Up to this speed, diffusion by a derivative of that `order` keeps central fluxes from
    oscillating.
    """
    return magnitude(diffusivity) * (2 / spacing ** (order - 1))


def hll_flux(
    left_flux: Number, flux_jump: Number, state_jump: Number, slowest: Number, fastest: Number
) -> Number:
    """The flux of Harten, Lax and van Leer on a face, for wave speeds `slowest <= 0 <= fastest`.

    The jumps are the right side's values less the left side's. Speeds `±s` give Rusanov's flux.
    """
    weight = slowest / clamp(fastest - slowest, low=FLOOR)
    return left_flux + weight * (fastest * state_jump - flux_jump)


def face_value(cell: Callable[[int], Number], side: int, limiter: Limiter) -> Number:
    """A quantity on a face, reconstructed from the cells before it (`side` -1) or after it (1).

    `cell(k)` is its value in the k-th cell after the face, or before it if k is negative.
    """
    return cell(side) + limiter(cell(side) - cell(2 * side), cell(-side) - cell(side))


def scalar_correction(
    cell: Callable[[int], Number], centred: Number, speed: Number, diffusive: Number
) -> Number:
    """The upwind flux of one carried quantity less its central flux, with van Leer's limiter.

    `cell` is as in `face_value`, and `centred` is the central value on the face. Only the part of
    `speed` that exceeds the `diffusive` speed is upwinded.
    """
    before, after = (face_value(cell, side, van_leer) - centred for side in (-1, 1))
    return clamp(speed - diffusive, 0) * before - clamp(-speed - diffusive, 0) * after


def split_flux_correction(
    flux_jumps: Tensor, damping: Tensor, dim: int, periodic: bool, limiter: Limiter
) -> Tensor:
    """The upwind flux of a system less its central flux, by Rusanov's splitting `(F ± s u)/2`.

    `flux_jumps` and `damping` are the jumps of F and of `s u` across all faces along `dim`, as
    `(batch, channel, *faces)`. `limiter` takes four jumps. The result omits the faces on walls.
    """
    count = damping.shape[dim] - (0 if periodic else 2)

    def limited(jumps: Tensor, is_leftward: bool) -> Number:
        if periodic:  # The first face and the last are the same one.
            jumps = torch.cat([jumps.narrow(dim, -3, 2), jumps, jumps.narrow(dim, 1, 2)], dim)
        else:
            jumps = extended(jumps, dim, periodic)
        return limiter(*(jumps.narrow(dim, 4 - k if is_leftward else k, count) for k in range(4)))

    right, left = limited(flux_jumps + damping, False), limited(flux_jumps - damping, True)
    return torch.sub(right - left, damping.narrow(dim, 0 if periodic else 1, count)) / 2
