"""The small interfaces that the parts meet. A state is a tensor `(batch, channel, *space)`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from hybridflow.support.padding import Padding

Array = np.ndarray[Any, np.dtype[Any]]
Points = tuple[int, ...]
Fields = Mapping[str, tuple[int, ...]]  # the shape of each field's components
Operator = Callable[[Tensor], Tensor]
Pair = Callable[[Tensor, Tensor], Tensor]
T = TypeVar("T")
Values = TypeVar("Values", Tensor, Array)


class Prior(Protocol):
    """A cheap solver for `problem` on a grid of `points`. Any object with these three is one.

    class Still:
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
        """The state `(batch, channel, *points)` one `tau` later. A pure function."""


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


class Team(Protocol):
    """The processes that share a prior. Some hold the state, and their leader prints."""

    @property
    def leads(self) -> bool: ...

    def run(self, work: Callable[[], T]) -> T:
        """Those do `work` while the others serve them. Every process gets the result."""


class Alone:
    """The team of one process."""

    leads = True

    def run(self, work: Callable[[], T]) -> T:
        return work()


class Grid(Protocol):
    """Where a state's values lie, and how they move to a grid of another size."""

    @property
    def points(self) -> Points: ...

    @property
    def state_fields(self) -> Fields: ...

    @property
    def padding(self) -> "Padding": ...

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
    """A problem discretised on a grid. `support/abilities.py` has what only some spaces can do."""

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
