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


def weak_residual(flow: LinearFlow, start: Tensor, change: Tensor) -> Tensor:
    """The residual of the step from `start` to `start + change`, by an exponential Simpson rule."""
    first, last = flow.forcing(start), flow.forcing(start + change)
    halfway, whole = flow.change(start, [first, last])
    middle = start + halfway + (change - whole) / 2
    return change - flow.change(start, [first, flow.forcing(middle), last])[1]
