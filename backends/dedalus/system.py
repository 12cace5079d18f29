"""A Dedalus problem at one resolution as `M dt(y) + L y = F`, for our own time integrators.

States are arrays `(batch, channel, *block)` on this rank's part of the grid. `y` is `(mode,
batch)`: this rank's spectral coefficients of all variables, tau terms included.
"""

import functools
import math
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.matrices import Matrices
from hybridflow.backends.dedalus.rewriting import PreparedIvp, is_constraint, mentions
from hybridflow.backends.dedalus.values import FieldChannels, StateGrid
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import Map
from hybridflow.timestepping.system import System

_LONG_MESSAGE = 4096  # values of one field between two ranks, from which copies outweigh latency
_INSTANT = 1e-14  # of the problem's time scale: a step in which the state changes by round-off


def _tune_transposes(distributor: Any, points: int) -> None:
    """Make Dedalus's MPI transposes send one field at a time, if a grid of `points` is large.

    By default it packs all fields into one message, which pays only on small grids.
    """
    if points < _LONG_MESSAGE * distributor.comm.size**2:
        return

    def singly(transpose: Any, fields: list[Any]) -> None:
        for field in fields:
            transpose(field)

    for path in distributor.paths:
        if hasattr(path, "comm_sub"):
            path.increment_group = functools.partial(singly, path.increment_single)
            path.decrement_group = functools.partial(singly, path.decrement_single)


class DedalusSystem(System):
    """The equations `M dt(y) + L y = F` of a Dedalus IVP, with its own matrices and right side."""

    def __init__(self, built: PreparedIvp) -> None:
        self.built, self.frame = built, StateGrid(built.state)
        # The solver keeps views of its fields' buffers at the dealias scales. On a rank with an
        # uneven share, scale 1 can need another buffer. So grid values pass through copies.
        self.values = FieldChannels([field.copy() for field in built.state], self.frame)
        self.initial = self.values.take(self.frame.points)
        _tune_transposes(self.frame.dist, math.prod(self.frame.points))
        self.decomp = self.frame.ranks  # It serves for sums only. Dedalus places the blocks.
        self.has_moving_walls = built.has_moving_walls

    @functools.cached_property
    def linear(self) -> Matrices:  # type: ignore[override]
        """The matrices M and L of `M dt(y) + L y = F`, from a Dedalus solver built on first use."""
        solver = self.built.ivp.build_solver("RK111", enforce_real_cadence=None, entry_cutoff=0)
        for field in solver.state:
            field.preset_scales(field.domain.dealias)
        evaluate = solver.evaluator.evaluate_handlers

        def after_solves(*arguments: Any, **options: Any) -> None:
            self.built.update(solver.sim_time)
            for solve in self.built.explicit_solves:
                solve()
            evaluate(*arguments, **options)

        solver.evaluator.evaluate_handlers = after_solves
        return Matrices(solver, self.built.state)

    def encode(self, state: Array, t: float) -> Array:
        """Transform a state at `t` to the solver's spectral coefficients `y`, `(mode, batch)`.

        Variables that follow from the state by a linear solve, such as a stream function, are
        filled in too.
        """
        modes = self.encode_change(state)
        if self.built.implicit_solves:
            self.built.update(t)
            for column in modes.T:
                self.linear.write(column)
                for solve in self.built.implicit_solves:
                    solve()
                column[:] = self.linear.read()
        return modes

    def encode_change(self, change: Array) -> Array:
        return self.linear.lift(self.values.encode(change))

    def decode_change(self, change: Array) -> Array:
        return self.values.decode(self.linear.lower(change))

    def forcing(self, t: float, y: Array) -> Array:
        return self.linear.forcing(t, y)

    def source(self, t: float, like: Array) -> Array:
        return np.broadcast_to(super().source(t, like[:, :1]), like.shape)

    @functools.cached_property
    def _instant(self) -> Map:
        """The map from a rate `F - L y` to the change in a backward Euler step of nearly no length.

        Such a step only imposes the wall conditions and constraints.
        """
        solve = self.linear.solver(size := _INSTANT * self.linear.time_scale)
        return lambda rate: solve(size * rate)

    @functools.cached_property
    def _steady_forcing(self) -> Array | None:
        """The right side F, `(mode, 1)`, cached for imposing wall conditions and constraints.

        It is None if the right side of any of those depends on the state or on time.
        """
        equations = filter(is_constraint, self.built.ivp.equations)
        if self.has_moving_walls or any(mentions(e["F"], *self.built.state) for e in equations):
            return None
        return self.source(0.0, np.zeros(self.linear.algebraic.shape, self.linear.dtype))

    def projected(self, state: Array, t: float) -> Array:
        """A state `(batch, channel, *block)` with the walls and constraints at `t` imposed."""
        y, steady = self.encode(state, t), self._steady_forcing
        rate = self.rate(t, y) if steady is None else steady - self.linear(y)
        return self.decode_change(y + self._instant(self.linear.algebraic * rate))

    def tasks(self, state: Array, t: float) -> Array:
        """Evaluate the user's Dedalus analysis tasks at `t`, as `(batch, channel, *block)`."""
        y, tasks = self.encode(state, t), self.built.tasks.values()
        others = [v for v in self.built.ivp.variables if v not in self.built.state]
        if any(mentions(task, *others) for task in tasks):
            # A pressure or a tau term takes the value that keeps the state admissible.
            y = y + self._instant(~self.linear.algebraic * self.rate(t, y))
        self.built.ivp.time["g"] = t
        members = []
        for column in y.T:
            self.linear.write(column)
            fields = [task.evaluate().copy() for task in tasks]
            members.append(FieldChannels(fields, self.frame).take(self.frame.points))
        return np.stack(members)
