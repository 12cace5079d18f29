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
    """The interface of a problem: its `Space` on the target grid, its states and its outputs.

    A subclass sets `points` and `state_fields`, and defines the three abstract methods.
    """

    points: Points
    state_fields: Fields
    decomp: Decomposition = SERIAL
    inputs = NO_INPUTS
    outputs: Mapping[str, Any] = {}  # named expressions to write beside the state

    @property
    @abstractmethod
    def space(self) -> Space:
        """The problem's discretisation on the target grid."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data that identify the problem, so that a stored model can be matched to it."""

    @abstractmethod
    def initial_state(self) -> Tensor:
        """The initial state on the target grid, `(1, channel, *points)` in float64."""

    def state(self, values: Any) -> Tensor:
        """States `(batch, channel, *points)` on the target grid, from a user's `values`."""
        return torch.as_tensor(values)

    def timed_state(self, values: Any = None) -> TimedState:
        """The initial state with its time, or the states that `values` describe.

        `values` is anything that `state` takes, or a `TimedState`.
        """
        values = values.for_user() if isinstance(values, TimedState) else values
        return TimedState.from_user(self.initial_state() if values is None else self.state(values))

    @property
    def precision(self) -> torch.dtype:
        """The floating-point type in which the problem runs by default."""
        return torch.float64

    @property
    def exceeds_float32(self) -> bool:
        """Whether the problem's units could take a product out of the range of float32."""
        return False

    @property
    def timeline(self) -> Timeline:
        """The times at which the coefficients and sources of the equations jump or pulse."""
        return self.space.timeline

    def coordinates(self) -> dict[str, Array]:
        """The coordinates of the target grid's points along each named axis."""
        return self.space.coordinates()

    @property
    def is_driven(self) -> bool:
        """Whether the equations depend explicitly on time."""
        return bool(self.timeline.driven)

    @property
    def in_solids(self) -> Array | None:
        """A mask `(*points)` of the target grid's points in solids, or None without solids."""
        return None

    def on(self, decomp: Decomposition) -> Self:
        """The same problem, with its states in the blocks of `decomp`."""
        if decomp is self.decomp:
            return self
        view = copy.copy(self)
        view.decomp = decomp
        return view

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        """The running maxima `(batch, peak, *points)` that the outputs need, or None if none do.

        They are the `peaks` of earlier steps, raised by the values in `state`.
        """
        return None

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """A state's outputs, each `(batch, *components, *points)` with size 1 where uniform."""
        return {}

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None
    ) -> dict[str, Tensor]:
        """A state's outputs as tensors `(batch, *components, *points)`, with any gradients."""
        return {name: torch.tensor(x) for name, x in self.outputs_at(state, time, peaks).items()}

    def followed_state(self, values: Any = None) -> Tensor:
        """The states that `values` describe, or the initial one, keeping any gradients."""
        return self.initial_state() if values is None else self.state(values)

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        """A function of a state and its time, positive if the condition `stop` holds anywhere."""
        raise UnsupportedError('Only a hybridflow.Problem can stop on a condition. "steady" works.')

    def coefficients(self) -> list[Tensor] | None:
        """Samples of the coefficient fields of a problem that a user's code builds, or None."""
        return None

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        """A function of a state and its time that raises if a table is read beyond its ends.

        It is None if no table's argument depends on the state.
        """
        return None
