"""The interfaces for a user's own prior, grid transfers, projections and test functions.

A state is a tensor `(batch, channel, *space)`, with one channel for each scalar component.
"""

from typing import Any, Protocol

from torch import Tensor


class Prior(Protocol):
    """The cheap solver that a hybrid corrects: any object with `problem`, `points` and `step`.

    class Identity:
        def __init__(self, problem):
            self.problem, self.points = problem, (16,)

        def step(self, state, tau):
            return state
    """

    @property
    def problem(self) -> Any:
        """The `Problem`, with its equations and domain, that this prior solves."""

    @property
    def points(self) -> tuple[int, ...]:
        """The number of points of the prior's grid along each axis."""

    def step(self, state: Tensor, tau: float) -> Tensor:
        """Return the state `(batch, channel, *points)` a time `tau` later, with no side effects.

        If it also takes the keywords `t` or `parameters`, it is given the time of `state`, or the
        problem's parameters by name.
        """


class Transfer(Protocol):
    """The restriction from the target grid to the prior's, and the prolongation back (Eq. 8)."""

    def restrict(self, state: Tensor) -> Tensor:
        """A state `(batch, channel, *space)` from the target grid, moved to the prior's grid."""

    def prolong(self, state: Tensor) -> Tensor:
        """A state `(batch, channel, *space)` from the prior's grid, moved to the target grid."""


class Projection(Protocol):
    """A map that imposes one constraint on the new state after each time step (Eq. 13).

    It takes that `state` and the `previous` one, both `(batch, channel, *space)`.
    """

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor: ...


class TestFunctions(Protocol):
    """A set of test functions, against which training measures the residual of the PDE (Eq. 16)."""

    def __call__(self, residual: Tensor, /) -> Tensor:
        """Integrate a `residual` `(batch, time, channel, *space)` against each test function.

        Returns `sqrt(w_m) r_m` as `(batch, channel, m)`, where `r_m` is the weak residual for test
        function m and `w_m` is its weight.
        """
