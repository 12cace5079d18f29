"""The abstract interface through which solvers, training and rollouts use a PDE problem."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.method.space import Space
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.problem.equations.inputs import NO_INPUTS
from hybridflow.support.channels import Fields
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import Timeline
from hybridflow.timestepping.timed_state import TimedState

_SAME_STATE = 1e-6  # of its largest value: what a change of precision may do to a state


class BaseProblem(ABC):
    """The interface of a PDE problem: its discretisation, its states and its output expressions.

    The target grid is the one on which the user wants the solution. A subclass sets `points`, that
    grid's size, and `state_fields`, and defines the three abstract methods.
    """

    points: Points
    state_fields: Fields
    decomp: Decomposition = SERIAL
    inputs = NO_INPUTS
    is_steady = False  # whether no equation has a `dt`, so that a state is a guess of the solution
    outputs: Mapping[str, Any] = {}  # named expressions to write beside the state
    refinement = 1  # its points along an axis, over those of the grid on which runs are written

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
        """Convert a user's `values` to states `(batch, channel, *points)` on the target grid."""
        return torch.as_tensor(values)

    def timed_state(self, values: Any = None) -> TimedState:
        """The initial state with its time, or the states that `values` describe.

        `values` is anything that `state` takes, or a `TimedState`.
        """
        values = values.for_user() if isinstance(values, TimedState) else values
        return TimedState.from_user(self.initial_state() if values is None else self.state(values))

    def time_of(self, state: Tensor, t: float | None) -> float:
        """The time of a user's `state` on any grid: `t`, or else the time that it carries.

        A tensor that is computed from a state carries none. If the equations hold `t`, it is
        refused unless it is the initial state.
        """
        time = TimedState.from_user(state, t, math.nan if self.is_driven else 0.0).time
        if not math.isnan(time):
            return time
        initial = self.timed_state()
        values = self.space.resample(initial.values, self.decomp.points(state)).to(state)
        if (state - values).abs().max() <= _SAME_STATE * values.abs().max():
            return initial.time
        raise InputError(
            "The equations hold t, and this state has no time: a tensor that is computed from a "
            "state loses it. Pass t=."
        )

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
        """The record of when the PDE's time-dependent coefficients and sources jump or pulse."""
        return self.space.timeline

    def coordinates(self) -> dict[str, Array]:
        """The coordinates of the target grid's points along each named axis."""
        return self.space.coordinates()

    @property
    def as_written(self) -> "BaseProblem":
        """The problem on the grid that the user gave: itself, unless it is a refined copy."""
        return self

    def at_written_points(self, state: Tensor) -> Tensor:
        """The values of a `state` `(batch, channel, *points)` at the points of the user's grid."""
        return state

    def from_written_points(self, state: Tensor) -> Tensor:
        """Move a `state` from the user's grid to the one on which the problem is solved."""
        return self.space.resample(state, self.points)

    @property
    def is_driven(self) -> bool:
        """Whether the equations depend explicitly on time."""
        return bool(self.timeline.driven)

    @property
    def in_solids(self) -> Array | None:
        """A mask `(*points)` of the target grid's points in solids, or None without solids."""
        return None

    def on(self, decomp: Decomposition) -> Self:
        """A view of the problem whose states are divided among the MPI ranks as `decomp` says."""
        if decomp is self.decomp:
            return self
        view = copy.copy(self)
        view.decomp = decomp
        return view

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        """Update the running maxima over time that outputs such as `peak(u)` need.

        Returns `(batch, peak, *points)`: the pointwise maximum of the earlier `peaks` and of their
        expressions' values in `state`. Returns None if no output takes a peak.
        """
        return None

    def outputs_at(
        self, state: Tensor, time: float, peaks: Tensor | None = None
    ) -> dict[str, Array]:
        """Evaluate the problem's named output expressions in `state`, as NumPy arrays.

        Each is `(batch, *components, *points)`, with size 1 along the axes where it is uniform.
        `peaks` are the running maxima over the earlier steps.
        """
        return {}

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        """Evaluate the problem's outputs, or those of `names`, in `state`. Gradients are kept.

        Each is a tensor `(batch, *components, *points)`, with size 1 where it is uniform.
        """
        return {name: torch.tensor(x) for name, x in self.outputs_at(state, time, peaks).items()}

    def followed_state(self, values: Any = None) -> Tensor:
        """Convert a user's initial `values` to a state tensor through which gradients can flow.

        Without `values`, it returns the problem's own initial state.
        """
        return self.initial_state() if values is None else self.state(values)

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        """Build a function `g(state, t)` that is positive once the stopping condition is met.

        `stop` is a comparison such as "ave(T) < 600", and is met if it holds at any grid point.
        """
        raise UnsupportedError('Only a hybridflow.Problem can stop on a condition. "steady" works.')

    def coefficients(self) -> list[Tensor] | None:
        """Samples of the PDE's coefficient fields, to be stored with a model of the problem.

        Only a problem that the user's own Dedalus code builds has them. Any other returns None.
        """
        return None

    def stored(self, grids: Sequence[Points]) -> Any:
        """A Dedalus problem on the target and other `grids`, as plain data for a model's file.

        It is None for any other problem, and for one that cannot be stored.
        """
        return None

    def as_input(self, name: str, value: Any) -> Tensor:
        """A user's `value` for a named field of a Dedalus problem, as `traced` takes it."""
        raise NotImplementedError

    def traced(self, values: Mapping[str, Tensor]) -> Self:
        """A copy of a Dedalus problem that passes gradients, with `values` for named fields."""
        raise NotImplementedError

    @property
    def pole_check(self) -> Callable[[Tensor, Tensor, float, int], Tensor] | None:
        """The test for explicit steps that jump a pole of the equations, if any can do so."""
        return None

    @property
    def table_check(self) -> Callable[[Tensor, float], None] | None:
        """A function of a state and its time that raises if a table is read beyond its ends.

        It is None if no table's argument depends on the state.
        """
        return None
