"""A lifted problem at one resolution as a `System`, for our time integrators and the residual.

States are tensors `(batch, channel, *block)`. `y` is `(mode, batch)`, in float64 for any state: a
derivative near a wall would otherwise lose what the discretisation achieves.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from hybridflow.backends.lifted.matrices import Matrices
from hybridflow.backends.lifted.script import Equations, LiftedTasks, Terms
from hybridflow.backends.lifted.states import StateTransform
from hybridflow.problem.equations.inputs import NO_INPUTS, Inputs
from hybridflow.timestepping.control import Controller
from hybridflow.timestepping.integrators import Integrator
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

_INSTANT = 1e-14  # of the problem's time scale: a step in which the state changes by round-off

# Gives a named field's present value, as coefficients or if asked on the dealiased grid.
Replacement = Callable[[bool], Tensor]


class LiftedSystem(System):
    """The `equations` of a lifted problem, for states that `transform` takes.

    `replaced` has the fields whose values follow the `inputs`, by name.
    """

    linear: Matrices

    def __init__(
        self,
        equations: Equations,
        transform: StateTransform,
        inputs: Inputs = NO_INPUTS,
        replaced: Mapping[str, Replacement] = {},
    ) -> None:
        self.equations, self.transform, self._replaced = equations, transform, replaced
        self.linear, self.has_moving_walls = equations.linear, equations.has_moving_walls
        if sharing := transform.layout.sharing:
            self.decomp = sharing.ranks  # It serves for sums only.
        self._prepared = inputs.cached(self._prepare)
        self._steady_forcing = inputs.cached(self._source_at_rest)

    def _prepare(self, terms: Terms, device: torch.device) -> Callable[..., list[Tensor]]:
        constants = [
            self._replaced[name](on_grid) if name in self._replaced else torch.from_numpy(values)
            for values, name, on_grid in zip(terms.constants, terms.names, terms.on_grid)
        ]
        return terms.program.given([x.to(device) for x in constants], torch.float64)

    def _evaluated(self, terms: Terms, t: float, y: Tensor) -> list[Tensor]:
        time = y.new_full([1] * (len(self.transform.layout.has_axis) + 2), t)
        return self._prepared(terms, y.device)(y, time)

    def embedded(self, coefficients: Tensor) -> Tensor:
        """Return the modes `y` with the state's `coefficients`, and no pressure or tau term."""
        return self.equations.embedding(coefficients)

    def extracted(self, y: Tensor) -> Tensor:
        """Return the state's coefficients among the modes `y`."""
        return self.equations.embedding.adjoint(y)

    def encode_change(self, change: Tensor) -> Tensor:
        return self.embedded(self.transform.encode(change.double()))

    def decode_change(self, change: Tensor) -> Tensor:
        return self.transform.decode(self.extracted(change))

    def forcing(self, t: float, y: Tensor) -> Tensor:
        return self._evaluated(self.equations.forcing, t, y)[0].expand_as(y)

    def source(self, t: float, like: Tensor) -> Tensor:
        source: Tensor = super().source(t, like[:, :1].detach())
        return source.expand_as(like)

    def stepped(
        self,
        coefficients: Tensor,
        method: Integrator,
        intervals: Sequence[Interval],
        controller: Controller,
    ) -> Tensor:
        """Advance the state's `coefficients` through `intervals`, in substeps of a `method`."""
        return self.extracted(controller(method, self, intervals, self.embedded(coefficients)))

    def _source_at_rest(self, device: torch.device) -> Tensor:
        return self.source(
            0.0, torch.zeros(self.linear.size, 1, dtype=torch.float64, device=device)
        )

    @functools.cached_property
    def _instant(self) -> Callable[[Tensor], Tensor]:
        """The map from a rate `F - L y` to the change in a backward Euler step of nearly no length.

        Such a step only imposes the wall conditions and constraints.
        """
        solve = self.linear.solver(size := _INSTANT * self.linear.time_scale)
        return lambda rate: solve(size * rate)

    def projected(self, state: Tensor, t: float) -> Tensor:
        """A state `(batch, channel, *block)` with the walls and constraints at `t` imposed."""
        y, is_steady = self.encode(state, t), self.equations.has_steady_constraints
        forcing = self._steady_forcing(y.device) if is_steady else self.forcing(t, y)
        breach = self.linear.algebraic.like(y) * (forcing - self.linear(y))
        return self.decode_change(y + self._instant(breach))

    def analysed(self, tasks: LiftedTasks, state: Tensor, t: float) -> Tensor:
        """Evaluate a script's analysis `tasks` at `t`, as `(batch, channel, *block)`."""
        y = self.encode(state, t)
        if tasks.has_multipliers:  # They take the values that keep the state admissible.
            y = y + self._instant((1 - self.linear.algebraic.like(y)) * self.rate(t, y))
        values = tasks.layout.joined(self._evaluated(tasks.terms, t, y))
        return values.expand(len(state), *values.shape[1:])
