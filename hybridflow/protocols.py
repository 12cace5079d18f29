"""The small interfaces that the parts meet. A state is a tensor `(batch, channel, *space)`."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from hybridflow.support.channels import Fields as Fields
from hybridflow.support.channels import Operator as Operator
from hybridflow.support.layout import WHOLE, Layout
from hybridflow.support.layout import Array as Array
from hybridflow.support.layout import Points as Points
from hybridflow.support.layout import T as T
from hybridflow.support.padding import Padding

Pair = Callable[[Tensor, Tensor], Tensor]


class Prior(Protocol):
    """A cheap solver for `problem` on a grid of `points`. Any object with these three is one.

    class Identity:
        def __init__(self, problem):
            self.problem, self.points = problem, (16,)

        def step(self, state, tau):
            return state
    """

    @property
    def problem(self) -> "Posed": ...

    @property
    def points(self) -> Points: ...

    def step(self, state: Tensor, tau: float) -> Tensor:
        """The state `(batch, channel, *points)` one `tau` later. A pure function.

        If it also takes the keywords `t` or `parameters`, it is given the time of `state`, or the
        problem's parameters by name.
        """


class Transfer(Protocol):
    """The two grid transfers of Eq. 8."""

    def restrict(self, state: Tensor) -> Tensor: ...

    def prolong(self, state: Tensor) -> Tensor: ...


class Projection(Protocol):
    """A factor of the projection in Eq. 13. `previous` is the state one step earlier."""

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor: ...


class TestFunctions(Protocol):
    """The weighted weak residuals `sqrt(w_m) r_m` of Eq. 16."""

    def __call__(self, residual: Tensor, /) -> Tensor:
        """From residual fields `(batch, time, channel, *space)` to `(batch, channel, m)`."""


class ProcessGroup(Protocol):
    """The processes that share a prior. Some hold the state, and their leader prints."""

    @property
    def leads(self) -> bool: ...

    @property
    def layout(self) -> Layout:
        """How those share out the state."""

    def run(self, work: Callable[[], T]) -> T:
        """Those do `work` while the others serve them. Every process gets the result."""

    def first(self, work: Callable[[], T]) -> T:
        """The leader does `work` alone. Every process gets the result."""


Team = ProcessGroup  # its released name


class Alone:
    """The group of one process."""

    leads, layout = True, WHOLE

    def run(self, work: Callable[[], T]) -> T:
        return work()

    first = run


class Grid(Protocol):
    """Where a state's values lie, and how they move to a grid of another size."""

    @property
    def points(self) -> Points: ...

    @property
    def state_fields(self) -> Fields: ...

    @property
    def padding(self) -> Padding: ...

    def coordinates(self) -> dict[str, Array]: ...

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """A state on another grid. An `increment` is a difference of states: 0 at fixed walls."""


class Equations(Protocol):
    """What follows from the equations on one grid."""

    def projections(self) -> Sequence[Projection]: ...

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        """Eq. 16 from the states at both ends of a step, with `2**halvings` Simpson rules in it."""

    def defect(self, prior: Prior, tau: float) -> Pair:
        """From a state and the prior's prediction to their defect."""

    def propagator(self, tau: float) -> Operator:
        """Moves an increment over one step by the linear part of the equations alone."""


class Learning(Protocol):
    """What a corrector and its training need from a grid."""

    def geometry(self) -> Tensor:
        """Fields `(1, n, *points)` that tell a network how the equations vary with position."""

    def dropper(self, points: Points) -> Operator:
        """The part of a state that a coarser grid does not hold."""

    def damper(self, strength: float) -> Operator:
        """The change to a state that scales mode k by `exp(-strength*(k/k_max)**12)`."""

    def metric(self, tau: float, steps: int) -> Operator:
        """Weights a one-step error by how much of it is left over `steps` further steps."""


class Space(Grid, Equations, Learning, Protocol):
    """A problem discretised on a grid. `core/space.py` builds one from a `System`."""

    def coarsened(self, points: Points) -> "Space":
        """The same equations on another grid."""


class Posed(Protocol):
    """A whole problem: the space of its target grid, an initial state and a description."""

    @property
    def space(self) -> Space: ...

    @property
    def points(self) -> Points: ...

    @property
    def state_fields(self) -> Fields: ...

    @property
    def precision(self) -> torch.dtype:
        """The default type of a state."""

    def describe(self) -> dict[str, Any]:
        """Plain data that tells this problem from another."""

    def initial_state(self) -> Tensor: ...

    def state(self, values: Any) -> Tensor:
        """States on the target grid from a user's description of them."""


class Setup(Space, Posed, Protocol):
    """A problem that answers for its space too. Programs may rely on ours doing so."""
