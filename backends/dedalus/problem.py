"""A user's own Dedalus problem: its checks, its initial state and its description."""

import hashlib
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.imports import MPI, bases, d3
from hybridflow.backends.dedalus.level import mentions, state_variables, take
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.space import DedalusSpace
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.protocols import Array, Fields, Points
from hybridflow.spaces.discretisation import HasSpace
from hybridflow.spaces.grid import check_memory, label
from hybridflow.spaces.state_reader import Reader
from hybridflow.support.tensors import rms


def _check(ivp: Any, points: Points) -> list[Any]:
    """The state's fields, if the problem is one that we can correct."""
    if not isinstance(ivp, d3.IVP):
        raise InputError(f"The function must return a d3.IVP, not {type(ivp).__name__}.")
    if any(mentions(equation["F"], ivp.time) for equation in ivp.equations):
        raise UnsupportedError("The problem depends on time. The method needs an autonomous PDE.")
    if np.dtype(ivp.dtype) != np.float64:
        raise UnsupportedError("Only dtype=np.float64 is supported. Split complex fields in two.")
    fields = state_variables(ivp)
    for basis in (basis for field in fields for basis in field.domain.bases):
        if not isinstance(basis, (bases.RealFourier, bases.Jacobi, bases.SphereBasis)):
            raise UnsupportedError(
                f"{type(basis).__name__} is not supported. The bases can be RealFourier, Jacobi "
                "(Chebyshev, Legendre) and SphereBasis."
            )
    for field in fields:
        shape = ivp.dist.grid_layout.global_shape(field.domain, 1)
        if tuple(shape) != points:
            raise InputError(
                f"The variable {field.name} has a {label(shape)} grid, but {label(points)} was "
                "asked for. Size the bases by `points`, and keep tau terms off right-hand sides."
            )
    return fields


def _printed(ivp: Any) -> list[str]:
    # A field with no name prints as its address.
    return [
        re.sub(r"<(Locked)?Field \d+>", "field", f"{e['LHS']} = {e['RHS']}") for e in ivp.equations
    ]


class DedalusProblem(HasSpace):
    # In float32 a derivative near a Chebyshev wall would lose what Dedalus achieves.
    precision = torch.float64

    def __init__(self, service: Service, points: Points) -> None:
        check_memory(points, 1)
        self.points, self._service = points, service
        self._fields: list[Any] = []
        self.state_fields, self._equations = service.team.run(self._inspect)
        self.space = DedalusSpace(service, self._fields, self.state_fields, points)

    def _inspect(self) -> tuple[Fields, list[str]]:
        """Only the leader holds fields of the whole target grid."""
        ivp = self._service.build(self.points, MPI.COMM_SELF, None)
        fields = _check(ivp, self.points)
        self._fields = [field.copy() for field in fields]
        self._initial = torch.from_numpy(take(self._fields))[None]
        shapes = {
            field.name or f"field{index}": tuple(system.dim for system in field.tensorsig)
            for index, field in enumerate(fields)
        }
        if len(shapes) < len(fields):
            raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
        return shapes, _printed(ivp)

    def __repr__(self) -> str:
        head = f"Dedalus problem for {', '.join(self.state_fields)} on {label(self.points)} points"
        return "\n  ".join([head, *self._equations])

    def coordinates(self) -> dict[str, Array]:
        return self.space.coordinates()

    def describe(self) -> dict[str, Any]:
        grid = np.concatenate(list(self.coordinates().values())).astype("f4")
        digest = hashlib.sha256(grid.tobytes()).hexdigest()[:16]
        return {"equations": self._equations, "points": list(self.points), "grid": digest}

    def initial_state(self) -> Tensor:
        return self._initial.clone()

    def state(self, values: Any) -> Tensor:
        periodic = [edge.kind == "periodic" for edge in self.space.padding.edges]
        state = Reader(self.state_fields, self.coordinates(), periodic).read(values)
        (project,) = self.space.projections()
        if (rms(project(state, state) - state) > 1e-3 * rms(state)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return state
