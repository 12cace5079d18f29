"""What the rest of the package asks of a problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from hybridflow.errors import UnsupportedError
from hybridflow.method.space import Space
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.problem.equations.inputs import NO_INPUTS
from hybridflow.support.channels import Fields
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import Timeline
from hybridflow.timestepping.timed_state import TimedState


class BaseProblem(ABC):
    """The space of a target grid, an initial state and a description."""

    points: Points
    state_fields: Fields
    decomp: Decomposition = SERIAL
    inputs = NO_INPUTS
    outputs: Mapping[str, Any] = {}  # named expressions to write beside the state

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data that tells this problem from another."""

    @abstractmethod
    def initial_state(self) -> Tensor: ...

    def state(self, values: Any) -> Tensor:
        """States on the target grid from a user's description of them."""
        return torch.as_tensor(values)

    def timed_state(self, values: Any = None) -> TimedState:
        """The initial state with its time, or the states that `values` describe.

        `values` is anything that `state` takes, or a `TimedState`.
        """
        values = values.for_user() if isinstance(values, TimedState) else values
        return TimedState.from_user(self.initial_state() if values is None else self.state(values))

    @property
    def precision(self) -> torch.dtype:
        """The default type of a state."""
        return torch.float64

    @property
    def exceeds_float32(self) -> bool:
        """Whether its units could take a product out of the range of float32."""
        return False

    @property
    def timeline(self) -> Timeline:
        """Where the data of the equations break in time."""
        return self.space.timeline

    def coordinates(self) -> dict[str, Array]:
        """The target grid's points along each axis."""
        return self.space.coordinates()

    @property
    def is_driven(self) -> bool:
        """Whether the equations hold the time."""
        return bool(self.timeline.driven)

    @property
    def in_solids(self) -> Array | None:
        """Marks the points of the target grid that solids hold, if there are any."""
        return None

    def on(self, decomp: Decomposition) -> Self:
        """The same problem, with its states in the blocks of `decomp`."""
        if decomp is self.decomp:
            return self
        other = copy.copy(self)
        other.decomp = decomp
        return other

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        """If its outputs hold any: the `peaks` of earlier steps, raised by those of this state."""
        return None

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """The `outputs`, each as `(batch, *components, *points)` with size 1 where uniform."""
        return {}

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None
    ) -> dict[str, Tensor]:
        """The same as tensors, which have gradients if they can."""
        return {name: torch.tensor(x) for name, x in self.outputs_at(state, time, peaks).items()}

    def followed_state(self, values: Any = None) -> Tensor:
        """A user's states or the initial one, with gradients if they can have any."""
        return self.initial_state() if values is None else self.state(values)

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        """A function of a state and its time that is above zero once a condition holds anywhere."""
        raise UnsupportedError('Only a hybridflow.Problem can stop on a condition. "steady" works.')

    def coefficients(self) -> list[Tensor] | None:
        """If a user's function builds it anew in each process: the values of the fields in it."""
        return None

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        """If tables are read at the state: refuses a state, at a time, that is past their ends."""
        return None
