"""A problem that is solved with absorbing layers past its open ends, and written without them."""

import contextlib
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.io.rollouts.shared_files import whole_axes
from hybridflow.parallel import blocks
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.open_layers import Margins, margins_for, widened, with_layers
from hybridflow.problem.problem import Problem
from hybridflow.timestepping.timed_state import TimedState


class Surrounded(Problem):
    """The problem `inner`, with layers of so many cells, its `margins`, at the ends of each axis.

    It reads states that are given on the user's grid, and continues them as constants. Its outputs
    are those of `inner`. `stored` is the initial state with the layers, if a model file has it.
    """

    def __init__(self, inner: Problem, margins: Margins, stored: TimedState | None = None) -> None:
        space = inner._known.space
        vars(self).update(vars(inner._unsettled()))
        self._inner, self._coarse, self.margins = inner, inner._coarse or inner, margins
        self.axes = tuple(map(widened, inner.axes, margins))
        self.domain = dict(zip(inner.domain, self.axes))
        self.points = tuple(axis.points for axis in self.axes)
        self.solids = inner.solids.continued(self.axes)
        self.pde, self._layers = with_layers(inner._reading, inner.pde, inner.axes, margins)
        self._inherited, self.scheme = space.name, space.scheme
        self._given = stored or inner._given

    @property
    def inner(self) -> Problem:
        """The problem without the layers, on this one's MPI decomposition."""
        return self._inner.on(self.decomp)

    def _taken(self, values: Tensor, outwards: bool) -> Tensor:
        """Add the layers to `values` `(..., *space)` as constants if `outwards`, or else crop them.

        An axis along which the values are uniform keeps its size of 1.
        """
        old, new = (self._inner.points, self.points)[:: 1 if outwards else -1]
        lead, sizes = values.shape[: -len(old)], whole_axes(self.decomp, values, old)
        if max(sizes) == 1:
            return values
        values = values.expand(*lead, *self.decomp.shape(old)).flatten(1, len(lead) - 1)
        for axis, (first, _) in enumerate(self.margins):
            rows = (np.arange(new[axis]) + (-first if outwards else first)).clip(0, old[axis] - 1)
            values = blocks.take(self.decomp, values, axis, old[axis], rows)
        uniform = (slice(1 if n == 1 else None) for n in sizes)
        return values.reshape(*lead, *values.shape[2:])[(..., *uniform)]

    def _statement(self, initial: TimedState, name: str, scheme: str) -> Statement:
        return dataclasses.replace(super()._statement(initial, name, scheme), layers=self._layers)

    def _assemble(self, values: Any, role: str = "initial", time: float = 0.0) -> TimedState:
        array = values.values if isinstance(values, TimedState) else values
        if tuple(getattr(array, "shape", ()))[-len(self.points) :] == self.points:
            with contextlib.suppress(InputError):  # It has its layers already.
                return self._read_states(values, role, time)
        is_own = values is self._given  # The inner problem has it with its present parameters.
        given = self.inner.timed_state() if is_own else self.inner._assemble(values, role, time)
        return TimedState(self._taken(given.values, True), given.time)

    def with_parameters(
        self, values: Mapping[str, Any], symbolic: Collection[str] = (), alike: bool = True
    ) -> Problem:
        return Surrounded(self.inner.with_parameters(values, symbolic, alike), self.margins)

    def like_this(self, problem: Problem) -> Problem:
        return Surrounded(self._inner.like_this(problem), self.margins)

    def refined(self, factor: int, stored: TimedState | None = None) -> Problem:
        margins = tuple((factor * low, factor * high) for low, high in self.margins)
        return Surrounded(self.inner.refined(factor), margins, stored)

    def at_written_points(self, state: Tensor) -> Tensor:
        return self.inner.at_written_points(self._taken(state, False))

    def from_written_points(self, state: Tensor) -> Tensor:
        return self._taken(self.inner.from_written_points(state), True)

    def followed_state(self, values: Any = None) -> Tensor:
        state = TimedState.from_user(self.inner.followed_state(values))
        return TimedState(self._taken(state.values, True), state.time).for_user()

    def _cropped(
        self, state: Tensor, time: float, peaks: Tensor | None
    ) -> tuple[Tensor, float, Tensor | None]:
        return self._taken(state, False), time, None if peaks is None else self._taken(peaks, False)

    def followed_outputs(
        self, state: Tensor, time: float, peaks: Tensor | None, names: Collection[str] | None = None
    ) -> dict[str, Tensor]:
        outputs = self.inner.followed_outputs(*self._cropped(state, time, peaks), names)
        return {name: self._taken(x[:, None], True)[:, 0] for name, x in outputs.items()}

    def peaks_at(self, state: Tensor, time: float, peaks: Tensor | None = None) -> Tensor | None:
        raised = self._outputs.peaks and self.inner.peaks_at(*self._cropped(state, time, peaks))
        return self._taken(raised, True) if isinstance(raised, Tensor) else None

    def margin(self, stop: str) -> Callable[[Tensor, float], float]:
        inside = self.inner.margin(stop)
        return lambda state, t: inside(self._taken(state, False), t)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"margins": [list(ends) for ends in self.margins]}


def surrounded(problem: Problem) -> Problem:
    """`problem` with absorbing layers where its open ends would reflect waves, or else itself."""
    if isinstance(problem, Surrounded) or not np.any(
        margins_for(problem._reading, problem.axes, 0)
    ):
        return problem
    space = problem._known.space
    sizes = space.decomp.largest(space.statement.initial[0].flatten(1).abs(), 1)
    margins = margins_for(problem._reading, problem.axes, int(np.count_nonzero(sizes)))
    return Surrounded(problem, margins) if np.any(margins) and space.name == "flux" else problem
