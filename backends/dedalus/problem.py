"""A user's own Dedalus problem: its checks, its initial state and its description."""

import hashlib
import itertools
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.imports import MPI, bases, d3
from hybridflow.backends.dedalus.level import mentions, state_variables, take
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.space import DedalusSpace, scales_between
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.protocols import Array, Fields, Points
from hybridflow.spaces.discretisation import HasSpace
from hybridflow.spaces.grid import check_memory, label
from hybridflow.spaces.snapshots import on_grid
from hybridflow.spaces.state_reader import Reader
from hybridflow.storage.state_files import Snapshot
from hybridflow.support.channels import field_rms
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


def _coefficients(ivp: Any) -> list[Any]:
    """The fields in the equations that are not variables, in a fixed order."""
    sides = [e[side] for e in ivp.equations for side in ("LHS", "RHS") if hasattr(e[side], "atoms")]
    found = {id(field): field for side in sides for field in side.atoms(d3.Field)}
    return [field for field in found.values() if not any(field is v for v in ivp.variables)]


def _sampled(field: Any, scales: Any) -> Tensor:
    other = d3.Field(
        field.dist, bases=field.domain.bases, tensorsig=field.tensorsig, dtype=field.dtype
    )
    other.preset_scales(field.scales)
    other.preset_layout(field.layout)
    other.data[...] = field.data
    return torch.from_numpy(take([other], scales))


class DedalusProblem(HasSpace):
    # In float32 a derivative near a Chebyshev wall would lose what Dedalus achieves.
    precision = torch.float64

    def __init__(self, service: Service, points: Points) -> None:
        check_memory(points, 1)
        self.points, self._service = points, service
        self._fields: list[Any] = []
        self.state_fields, self._equations = service.team.run(self._inspect)
        self.space = DedalusSpace(service, self._fields, self.state_fields, points)
        self._coordinates = service.team.run(self.space.coordinates)

    def _inspect(self) -> tuple[Fields, list[str]]:
        """Only the leader holds fields of the whole target grid."""
        ivp = self._service.build(self.points, MPI.COMM_SELF, None)
        fields = _check(ivp, self.points)
        self._fields = [field.copy() for field in fields]
        self._initial = torch.from_numpy(take(self._fields))[None]
        self._coefficients = _coefficients(ivp)
        shapes = {
            field.name or f"field{index}": tuple(system.dim for system in field.tensorsig)
            for index, field in enumerate(fields)
        }
        if len(shapes) < len(fields):
            raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
        return shapes, _printed(ivp)

    def coefficients(self) -> list[Tensor]:
        return [_sampled(field, 1) for field in self._coefficients]

    def compare_with_grid(self, points: Points) -> None:
        """Warns if the function gives another PDE on `points`, in modes that both grids hold."""
        ivp = self._service.build(points, MPI.COMM_SELF, None)
        found = [
            f"'{theirs}' there is '{ours}' here"
            for theirs, ours in itertools.zip_longest(_printed(ivp), self._equations)
            if theirs != ours
        ]
        common = tuple(min(n, max(4, n // 4 * 2)) for n in points)
        for coarse, fine in () if found else zip(_coefficients(ivp), self._coefficients):
            theirs = _sampled(coarse, scales_between(common, points))
            ours = _sampled(fine, scales_between(common, self.points))
            # A coarse grid samples a field a little differently. A constant must be the same.
            tolerance = 0.1 if fine.domain.bases else 1e-9
            size = float(rms(_sampled(fine, 1)[None]))
            if theirs.shape == ours.shape and rms((theirs - ours)[None]) > tolerance * size:
                found.append(f"the field {fine.name or '(unnamed)'} has other values there")
        if found:
            warn(
                f"Your function gives another PDE on the prior's grid ({label(points)}) than on "
                f"the target: {found[0]}. The hybrid follows the PDE on its working grid. Tie "
                "coefficients and noise to the target grid, not to `points`."
            )

    def _on_grid(self, name: str, snapshot: Snapshot) -> Array:
        field = self._fields[list(self.state_fields).index(name)]
        if snapshot.on_grid and not any(snapshot.on_grid):
            field.preset_layout("c")
            if field.data.shape != snapshot.values.shape:
                raise InputError(
                    f"{name} in {snapshot.path} holds the coefficients of another grid. Save it "
                    "with layout='g', which can be resampled."
                )
            field.data[...] = snapshot.values
            return take([field]).reshape(*self.state_fields[name], *self.points)
        return on_grid(self.space, name, snapshot)

    def __repr__(self) -> str:
        head = f"Dedalus problem for {', '.join(self.state_fields)} on {label(self.points)} points"
        return "\n  ".join([head, *self._equations])

    def coordinates(self) -> dict[str, Array]:
        return dict(self._coordinates)

    def describe(self) -> dict[str, Any]:
        grid = np.concatenate(list(self.coordinates().values())).astype("f4")
        digest = hashlib.sha256(grid.tobytes()).hexdigest()[:16]
        return {"equations": self._equations, "points": list(self.points), "grid": digest}

    def initial_state(self) -> Tensor:
        return self._initial.clone()

    def state(self, values: Any) -> Tensor:
        return self._service.team.run(lambda: self._read(values))

    def _read(self, values: Any) -> Tensor:
        periodic = [edge.kind == "periodic" for edge in self.space.padding.edges]
        state = Reader(self.state_fields, self.coordinates(), periodic).read(values, self._on_grid)
        (project,) = self.space.projections()
        miss, size = (
            field_rms(x, self.state_fields) for x in (project(state, state) - state, state)
        )
        if ((miss > 1e-3 * size) & (size > 0)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return state
