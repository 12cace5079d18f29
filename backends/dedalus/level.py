"""A Dedalus problem at one resolution, as pure functions of this rank's coefficients.

Those are arrays `(coefficient, batch)`, of the state's fields alone.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from hybridflow.backends.dedalus.flows import Projector, RadauFlow, RadauStep, RungeKutta
from hybridflow.backends.dedalus.imports import timesteppers
from hybridflow.backends.dedalus.matrices import Matrices
from hybridflow.backends.dedalus.rewriting import Built, mentions
from hybridflow.backends.dedalus.values import Frame, Values
from hybridflow.protocols import Array
from hybridflow.spaces.residual import weak_residual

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


class Level:
    def __init__(self, built: Built) -> None:
        self.built, self.frame = built, Frame(built.state)
        # The solver keeps views of its fields' buffers at the dealias scales. On a rank with an
        # uneven share, scale 1 can need another buffer. So grid values pass through copies.
        copies = [field.copy() for field in built.state]
        self.values = Values(copies, self.frame, 2 * len(built.frequencies))
        self.initial = self.values.take(self.frame.points)
        _tune_transposes(self.frame.dist, math.prod(self.frame.points))
        self._flow = functools.lru_cache(5)(lambda tau: RadauFlow(self.matrices, tau))
        self._radau = functools.cache(lambda tau: RadauStep(self.matrices, tau))
        # One for the steps, and one for the check on their stability.
        self._stepper = functools.lru_cache(2)(
            lambda name, size: RungeKutta(self.matrices, timesteppers.schemes[name], size)
        )

    @functools.cached_property
    def matrices(self) -> Matrices:
        solver = self.built.ivp.build_solver("RK111", enforce_real_cadence=None, entry_cutoff=0)
        for field in solver.state:
            field.preset_scales(field.domain.dealias)
        evaluate = solver.evaluator.evaluate_handlers
        solves = [solve for solve, kept in self.built.solves if not kept]

        def after_solves(*arguments: Any, **options: Any) -> None:
            for solve in solves:
                solve()
            evaluate(*arguments, **options)

        solver.evaluator.evaluate_handlers = after_solves
        return Matrices(solver, self.built.state)

    @functools.cached_property
    def _projector(self) -> Projector:
        return Projector(self.matrices)

    def lift(self, coefficients: Array) -> Array:
        """All of the solver's modes, with the fields that follow from the state."""
        modes = self.matrices.lift(coefficients)
        if solves := [solve for solve, kept in self.built.solves if kept]:
            for column in modes.T:
                self.matrices.write(column)
                for solve in solves:
                    solve()
                column[:] = self.matrices.read()
        return modes

    def step(self, start: Array, scheme: str, size: float, substeps: int) -> Array:
        modes, stepper = self.lift(start), self._stepper(scheme, size)
        for _ in range(substeps):
            modes = stepper(modes)
        end = self.matrices.lower(modes)
        if self.built.frequencies and self.built.state[-1].data.size:  # Phases turn exactly.
            count, angles = (
                2 * len(self.built.frequencies),
                size * substeps * np.array(self.built.frequencies),
            )
            turned = (start[-count::2] + 1j * start[1 - count :: 2]) * np.exp(1j * angles[:, None])
            end[-count::2], end[1 - count :: 2] = turned.real, turned.imag
        return end

    @functools.cached_property
    def _steady_forcing(self) -> Array | None:
        """F, if the rows without dt get nothing from the state: then it serves every projection."""
        equations = [e for e in self.built.ivp.equations if not hasattr(e["M"], "has")]
        if any(mentions(equation["F"], *self.built.state) for equation in equations):
            return None
        zero = np.zeros(self.matrices.algebraic.shape, self.matrices.dtype)
        return np.nan_to_num(self.matrices.forcing(zero))

    def project(self, coefficients: Array) -> Array:
        modes, forcing = self.lift(coefficients), self._steady_forcing
        if forcing is None:
            forcing = self.matrices.forcing(modes)
        return self.matrices.lower(self._projector(modes, forcing))

    def residual(self, before: Array, after: Array, tau: float, halvings: int) -> Array:
        start, end = (torch.from_numpy(self.lift(x)) for x in (before, after))
        flows = [self._flow(tau / 2**k) for k in range(halvings + 1)]
        return self.matrices.lower(weak_residual(flows, start, end - start).numpy())

    def sweep(self, start: Array, middle: Array | None, tau: float) -> Array:
        """The step from `start` with F held at its value for `middle`, or at zero."""
        modes = self.lift(start)
        forcing = 0 * modes if middle is None else self.matrices.forcing(self.lift(middle))
        return self.matrices.lower(modes + self._radau(tau).change(modes, forcing))

    def tasks(self, coefficients: Array, time: float) -> Array:
        """The analysis tasks on the grid, `(batch, channel, *block)`."""
        modes, tasks, found = self.lift(coefficients), self.built.tasks.values(), []
        others = [v for v in self.built.ivp.variables if not any(v is f for f in self.built.state)]
        if any(mentions(task, *others) for task in tasks):
            modes = self._projector.with_pressures(modes)
        self.built.ivp.time["g"] = time
        for column in modes.T:
            self.matrices.write(column)
            fields = [task.evaluate().copy() for task in tasks]
            found.append(Values(fields, self.frame).take(self.frame.points))
        return np.stack(found)
