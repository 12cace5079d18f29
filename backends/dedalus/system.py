"""The `System` of a Dedalus problem at one resolution, on this rank's modes.

States are arrays `(batch, channel, *block)`, and `y` is all of the solver's modes `(mode, batch)`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.matrices import Map, Matrices
from hybridflow.backends.dedalus.rewriting import Built, mentions
from hybridflow.backends.dedalus.values import ComponentFrame, Values
from hybridflow.support.types import Array
from hybridflow.timestepping.system import System

_LONG_MESSAGE = 4096  # values of one field, from one rank to another


def _tune_transposes(distributor: Any, points: int) -> None:
    """Dedalus joins fields to save messages. For long messages its copies cost more than that."""
    if points < _LONG_MESSAGE * distributor.comm.size**2:
        return

    def singly(transpose: Callable[[Any], None], fields: list[Any]) -> None:
        for field in fields:
            transpose(field)

    for path in distributor.paths:
        if hasattr(path, "comm_sub"):
            path.increment_group = functools.partial(singly, path.increment_single)
            path.decrement_group = functools.partial(singly, path.decrement_single)


class DedalusSystem(System):
    def __init__(self, built: Built) -> None:
        self.built, self.frame = built, ComponentFrame(built.state)
        # The solver keeps views of its fields' buffers at the dealias scales. On a rank with an
        # uneven share, scale 1 can need another buffer. So grid values pass through copies.
        copies = [field.copy() for field in built.state]
        self.values = Values(copies, self.frame)
        self.initial = self.values.take(self.frame.points)
        _tune_transposes(self.frame.dist, math.prod(self.frame.points))
        self.has_moving_walls = built.has_moving_walls

    @functools.cached_property
    def linear(self) -> Matrices:  # type: ignore[override]
        solver = self.built.ivp.build_solver("RK111", enforce_real_cadence=None, entry_cutoff=0)
        for field in solver.state:
            field.preset_scales(field.domain.dealias)
        evaluate = solver.evaluator.evaluate_handlers
        solves = [solve for solve, kept in self.built.solves if not kept]

        def after_solves(*arguments: Any, **options: Any) -> None:
            self.built.update(solver.sim_time)
            for solve in solves:
                solve()
            evaluate(*arguments, **options)

        solver.evaluator.evaluate_handlers = after_solves
        return Matrices(solver, self.built.state)

    def lift(self, coefficients: Array, t: float) -> Array:
        """From the state's own coefficients to `y`, with the fields that follow from them."""
        modes = self.linear.lift(coefficients)
        if solves := [solve for solve, kept in self.built.solves if kept]:
            self.built.update(t)
            for column in modes.T:
                self.linear.write(column)
                for solve in solves:
                    solve()
                column[:] = self.linear.read()
        return modes

    def encode(self, state: Array, t: float) -> Array:
        return self.lift(self.values.encode(state), t)

    def encode_change(self, change: Array) -> Array:
        return self.linear.lift(self.values.encode(change))

    def decode_change(self, change: Array) -> Array:
        return self.values.decode(self.linear.lower(change))

    def forcing(self, t: float, y: Array) -> Array:
        self.linear.own.sim_time = t
        return self.linear.forcing(y)

    def source(self, t: float, like: Array) -> Array:
        return np.broadcast_to(super().source(t, like[:, :1]), like.shape)

    def summed(self, values: Array) -> Array:
        return np.asarray(self.frame.dist.comm.allreduce(values))

    @functools.cached_property
    def _instant(self) -> Map:
        """A backward Euler step of nearly no length, which only imposes walls and constraints."""
        solve = self.linear.solver(size := 1e-14 * self.linear.time)
        return lambda miss: solve(size * miss)

    @functools.cached_property
    def _steady_forcing(self) -> Array | None:
        """F, if the rows without dt hold neither state nor time. It serves all projections."""
        equations = [e for e in self.built.ivp.equations if not hasattr(e["M"], "has")]
        if self.has_moving_walls or any(mentions(e["F"], *self.built.state) for e in equations):
            return None
        return self.source(0.0, np.zeros(self.linear.algebraic.shape, self.linear.dtype))

    def projected(self, state: Array, t: float) -> Array:
        y, steady = self.encode(state, t), self._steady_forcing
        miss = self.rate(t, y) if steady is None else steady - self.linear(y)
        return self.decode_change(y + self._instant(self.linear.algebraic * miss))

    def tasks(self, state: Array, t: float) -> Array:
        """The analysis tasks on the grid, `(batch, channel, *block)`."""
        y, tasks, found = self.encode(state, t), self.built.tasks.values(), []
        others = [v for v in self.built.ivp.variables if not any(v is f for f in self.built.state)]
        if any(mentions(task, *others) for task in tasks):  # They keep the state admissible.
            y = y + self._instant(~self.linear.algebraic * self.rate(t, y))
        self.built.ivp.time["g"] = t
        for column in y.T:
            self.linear.write(column)
            fields = [task.evaluate().copy() for task in tasks]
            found.append(Values(fields, self.frame).take(self.frame.points))
        return np.stack(found)
