"""The weak residual of one step (Eq. 15 and 16), for any discretisation.

Write the equations as `M dt(X) + L X = F(X)`. The test functions are the target grid's basis
functions, evolved backwards over the step by the adjoint of `L`. Testing Eq. 15 against them gives

    r = u1 - exp(-L tau) u0 - integral over the step of exp(-L (tau - s)) F(v(s)) ds

where `v` is reconstructed from `u0` and `u1`. With these weights the sum in Eq. 16 is the dual norm
of Eq. 7, so `r` is the step's error in the units of the state, with nothing to tune.
"""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from hybridflow.protocols import Grid, Pair, Points


class LinearFlow(Protocol):
    """The equations over one step, on coefficients."""

    def forcing(self, modes: Tensor) -> Tensor:
        """F."""

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """How far the linear problem has moved at the middle and at the end of the step.

        It is forced by one constant, by the line through two values at the ends of the step, or by
        the parabola through three at the start, middle and end.
        """


def in_powers(forcing: Sequence[Tensor]) -> list[Tensor]:
    """The factors of 1, s and s**2 in a `LinearFlow`'s forcing, with s the share of the step."""
    if len(forcing) < 2:
        return list(forcing)
    first, last = forcing[0], forcing[-1]
    if len(forcing) == 2:
        return [first, last - first]
    curve = 2 * (first + last) - 4 * forcing[1]
    return [first, last - first - curve, curve]


def weak_residual(flows: Sequence[LinearFlow], start: Tensor, change: Tensor) -> Tensor:
    """The residual of the step from `start` to `start + change`, by an exponential Simpson rule.

    `flows` cover the step, its half, its quarter and so on. Each one beyond the first halves the
    rule's intervals at the states reconstructed so far, for 3, 5, 9, ... points in time.
    """
    forcing = flows[0].forcing
    return _between(flows, start, change, forcing(start), forcing(start + change))


def _between(
    flows: Sequence[LinearFlow], start: Tensor, change: Tensor, first: Tensor, last: Tensor
) -> Tensor:
    flow, *shorter = flows
    halfway, whole = flow.change(start, [first, last])
    middle = flow.forcing(start + halfway + (change - whole) / 2)
    halfway, whole = flow.change(start, [first, middle, last])
    if not shorter:
        return change - whole
    part = halfway + (change - whole) / 2
    middle = flow.forcing(start + part)
    early = _between(shorter, start, part, first, middle)
    late = _between(shorter, start + part, change - part, middle, last)
    # The early half's error is carried to the end by the linear part.
    return late + early + flow.change(early, [0 * first] * 2)[0]


def midpoint_defect(
    space: Grid, prior: Points, fine: Pair, coarse: Pair | None, sharpening: Pair | None = None
) -> Pair:
    """One evaluation of the equations at the midpoint of the prior's step, fine less coarse.

    `fine` and `coarse` take a state and a midpoint to the change over the step. With no `coarse`,
    which a prior of unknown make cannot give, the prior only supplies the midpoint. `sharpening`
    takes the state on both grids to a part of its change that the prior cannot see.
    """

    def defect(state: Tensor, predicted: Tensor) -> Tensor:
        start, end = space.resample(torch.cat([state, predicted]), prior).chunk(2)
        missed = 0 * start if coarse is None else end - start - coarse(start, (start + end) / 2)
        drift, missed = space.resample(torch.cat([end - start, missed]), space.points, True).chunk(
            2
        )
        if sharpening is not None:
            drift = drift + sharpening(state, start)
        return state - predicted + fine(state, state + drift / 2) + missed

    return defect
