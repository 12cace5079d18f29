"""A Dedalus problem at one resolution, as pure functions of this rank's block of grid values."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.matrices import Matrices, Projector, RadauFlow, RadauStep
from hybridflow.backends.dedalus.team import Blocks
from hybridflow.protocols import Array
from hybridflow.spaces.residual import weak_residual

_LONG_MESSAGE = 4096  # values of one field, from one rank to another


class StagedIVP(d3.IVP):  # type: ignore[misc]
    """Has fields that follow from its `state`. Each solve says if the IVP keeps it current."""

    state: list[Any]
    solves: list[tuple[Callable[[], None], bool]]


def mentions(expression: Any, field: Any) -> bool:
    return hasattr(expression, "has") and bool(expression.has(field))


def state_variables(ivp: Any) -> list[Any]:
    """The variables that a step reads: those under dt or on a right-hand side."""
    if isinstance(ivp, StagedIVP):
        return ivp.state
    sides = [equation[side] for equation in ivp.equations for side in ("M", "F")]
    return [field for field in ivp.variables if any(mentions(side, field) for side in sides)]


def put(fields: list[Any], values: Array, scales: Any = 1) -> None:
    """Set fields from grid values `(channel, *space)`."""
    start = 0
    for field in fields:
        field.preset_scales(scales)
        field.preset_layout("g")
        count = math.prod(system.dim for system in field.tensorsig)
        field.data[...] = values[start : start + count].reshape(field.data.shape)
        start += count


def take(fields: list[Any], scales: Any = 1) -> Array:
    """A copy of the fields' grid values, as `(channel, *space)`."""
    parts = []
    for field in fields:
        field.change_scales(scales)
        values, rank = field["g"], len(field.tensorsig)
        parts.append(values.reshape(math.prod(values.shape[:rank]), *values.shape[rank:]))
    return np.concatenate(parts)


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
    def __init__(self, ivp: Any, scheme: str) -> None:
        self.fields = state_variables(ivp)
        self.channels = sum(math.prod(s.dim for s in field.tensorsig) for field in self.fields)
        self.solver = ivp.build_solver(scheme, enforce_real_cadence=None, entry_cutoff=0)
        # The solver keeps views of its fields' buffers at the dealias scales. On a rank with an
        # uneven share, scale 1 can need another buffer. So grid values pass through copies.
        self._copies = [field.copy() for field in self.fields]
        for field in self.solver.state:
            field.preset_scales(field.domain.dealias)
        self._solves = ivp.solves if isinstance(ivp, StagedIVP) else []
        self._solve_before_each_evaluation([solve for solve, kept in self._solves if not kept])
        layout, domain = ivp.dist.grid_layout, self.fields[0].domain
        shape = layout.global_shape(domain, 1)
        self.blocks = Blocks(ivp.dist.comm, shape, layout.slices(domain, 1))
        _tune_transposes(ivp.dist, math.prod(shape))
        self._flow = functools.cache(lambda tau: RadauFlow(self._matrices, tau))
        self._radau = functools.cache(lambda tau: RadauStep(self._matrices, tau))

    def _solve_before_each_evaluation(self, solves: list[Callable[[], None]]) -> None:
        evaluate = self.solver.evaluator.evaluate_handlers

        def after_solves(*arguments: Any, **options: Any) -> None:
            for solve in solves:
                solve()
            evaluate(*arguments, **options)

        if solves:
            self.solver.evaluator.evaluate_handlers = after_solves

    def _load(self, values: Array) -> None:
        # Pressures and tau terms of an earlier call, which may be NaN, must not reach this one.
        for field in self.solver.state:
            if not any(field is own for own in self.fields):
                field.preset_layout("c")
                field.data[...] = 0
        put(self._copies, values)
        for field, copy in zip(self.fields, self._copies):
            field.preset_layout("c")
            field.data[...] = copy["c"]
        for solve in (solve for solve, kept in self._solves if kept):
            solve()

    def _values(self) -> Array:
        for field, copy in zip(self.fields, self._copies):
            copy.preset_layout("c")
            copy.data[...] = field["c"]
        return take(self._copies)

    def step(self, states: Array, size: float, substeps: float) -> Array:
        self._load(states[0])
        return self.go_on(states, size, substeps)

    def start_up(self, states: Array, size: float, steps: float) -> Array:
        """A multistep scheme's first steps. It begins at first order, so with a far shorter one."""
        self._load(states[0])
        self.solver.timestepper = type(self.solver.timestepper)(self.solver)
        for part in (1, 1, 2, 4, 8, 16):
            self.solver.step(size * part / 32)
        return self.go_on(states, size, steps - 1)

    def go_on(self, _: Array, size: float, substeps: float) -> Array:
        for _step in range(int(substeps)):
            self.solver.step(size)
        return self._values()

    @functools.cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.solver)

    @functools.cached_property
    def _projector(self) -> Projector:
        return Projector(self._matrices)

    @functools.cached_property
    def _steady_forcing(self) -> Array | None:
        """F, if the rows without dt get nothing from the state: then it serves every projection."""
        equations = [e for e in self.solver.problem.equations if not hasattr(e["M"], "has")]
        if any(mentions(equation["F"], field) for equation in equations for field in self.fields):
            return None
        return np.nan_to_num(self._matrices.forcing(np.zeros(self._matrices.mass.shape[0])))

    def _encode(self, values: Array) -> Array:
        matrices = self._matrices
        self._load(values)
        return matrices.read()

    def _decode(self, modes: Array) -> Array:
        self._matrices.write(modes)
        return self._values()

    def project(self, states: Array, *_: float) -> Array:
        modes, forcing = self._encode(states[0]), self._steady_forcing
        if forcing is None:
            forcing = self._matrices.forcing(modes)
        return self._decode(self._projector(modes, forcing))

    def residual(self, states: Array, tau: float, halvings: float) -> Array:
        start, end = (torch.from_numpy(self._encode(state)) for state in states)
        flows = [self._flow(tau / 2**k) for k in range(int(halvings) + 1)]
        return self._decode(weak_residual(flows, start, end - start).numpy())

    def sweep(self, states: Array, tau: float, _: float) -> Array:
        """The step from `states[0]` with F held at its value for `states[1]`."""
        start, middle = map(self._encode, states)
        return self._decode(start + self._radau(tau).change(start, self._matrices.forcing(middle)))

    def propagate(self, states: Array, tau: float, _: float) -> Array:
        start = self._encode(states[0])
        return self._decode(start + self._radau(tau).change(start, 0 * start))
