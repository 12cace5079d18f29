"""The small interfaces that the parts meet. A state is a tensor `(batch, channel, *space)`."""

from typing import Any, Protocol

from torch import Tensor


class Prior(Protocol):
    """A cheap solver for `problem` on a grid of `points`. Any object with these three is one.

    class Identity:
        def __init__(self, problem):
            self.problem, self.points = problem, (16,)

        def step(self, state, tau):
            return state
    """

    @property
    def problem(self) -> Any:
        """The `Problem` that it solves."""

    @property
    def points(self) -> tuple[int, ...]:
        """The number of points of its grid along each axis."""

    def step(self, state: Tensor, tau: float) -> Tensor:
        """The state `(batch, channel, *points)` one `tau` later. A pure function.

        If it also takes the keywords `t` or `parameters`, it is given the time of `state`, or the
        problem's parameters by name.
        """


class Transfer(Protocol):
    """The two grid transfers of Eq. 8."""

    def restrict(self, state: Tensor) -> Tensor:
        """A state `(batch, channel, *space)` from the target grid, moved to the prior's grid."""

    def prolong(self, state: Tensor) -> Tensor:
        """A state `(batch, channel, *space)` from the prior's grid, moved to the target grid."""


class Projection(Protocol):
    """A factor of the projection in Eq. 13. `previous` is the state one step earlier."""

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor: ...


class TestFunctions(Protocol):
    """The weighted weak residuals `sqrt(w_m) r_m` of Eq. 16."""

    def __call__(self, residual: Tensor, /) -> Tensor:
        """From residual fields `(batch, time, channel, *space)` to `(batch, channel, m)`."""
