"""The weak residual of one step (Eq. 15 and 16), for any discretisation.

Write the equations as `M dt(X) + L X = F(X)`. The test functions are the target grid's basis
functions, evolved backwards over the step by the adjoint of `L`. Testing Eq. 15 against them gives

    r = u1 - exp(-L tau) u0 - integral over the step of exp(-L (tau - s)) F(v(s)) ds

where `v` is reconstructed from `u0` and `u1`. With these weights the sum in Eq. 16 is the dual norm
of Eq. 7, so `r` is the step's error in the units of the state, with nothing to tune.
"""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor


class LinearFlow(Protocol):
    """The equations over one step, on coefficients."""

    def forcing(self, modes: Tensor) -> Tensor:
        """F."""

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """How far the linear problem has moved at the middle and at the end of the step.

        It is forced by the line through two values at the ends of the step, or by the parabola
        through three at the start, middle and end.
        """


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
