"""The `Setup` protocol for a user's own Dedalus problem. All of it comes from that problem."""

import copy
import hashlib
import math
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow import states
from hybridflow.backends.dedalus.imports import MPI, bases, blas, d3
from hybridflow.backends.dedalus.level import mentions, put, state_variables, take
from hybridflow.backends.dedalus.service import Service, to_host
from hybridflow.constants import rms
from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.grid import check_memory, label
from hybridflow.padding import Edge, Padding
from hybridflow.protocols import Array, Fields, Operator, Pair, Points, Prior, Projection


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


class DedalusSpace:
    """Grid transfers are local to the leader. Everything with equations in it is distributed."""

    # In float32 a derivative near a Chebyshev wall would lose what Dedalus achieves.
    precision = torch.float64

    def __init__(self, service: Service, points: Points) -> None:
        self.points = self._full = points
        self._service = service
        check_memory(points, 1)
        self.state_fields, self.padding, self._description = service.team.run(self._inspect)

    def _inspect(self) -> tuple[Fields, Padding, dict[str, Any]]:
        """Only the leader holds fields of the whole target grid."""
        ivp = self._service.build(self.points, MPI.COMM_SELF, None)
        fields = _check(ivp, self.points)
        self._dist, self._domain = ivp.dist, fields[0].domain
        self._fields = [field.copy() for field in fields]
        self._initial = torch.from_numpy(take(self._fields))[None]
        shapes = {
            field.name or f"field{index}": tuple(system.dim for system in field.tensorsig)
            for index, field in enumerate(fields)
        }
        if len(shapes) < len(fields):
            raise InputError("Two variables of the Dedalus problem share a name. Rename one.")
        # Both unit vectors of the sphere turn round at a pole.
        signs = tuple(((-1) ** len(s),) * 2 for s in shapes.values() for _ in range(math.prod(s)))
        edges = []
        for basis in self._domain.bases:
            if isinstance(basis, bases.SphereBasis):
                edges += [Edge("periodic"), Edge("pole", signs)]
            else:
                edges.append(Edge("periodic" if isinstance(basis, bases.RealFourier) else "open"))
        digest = hashlib.sha256(
            np.concatenate(list(self.coordinates().values())).astype("f4").tobytes()
        )
        description = {
            "equations": [
                # A field with no name prints as its address.
                re.sub(r"<(Locked)?Field \d+>", "field", f"{e['LHS']} = {e['RHS']}")
                for e in ivp.equations
            ],
            "points": list(self.points),
            "grid": digest.hexdigest()[:16],
        }
        return shapes, Padding(edges), description

    def _scales(self, points: Points) -> tuple[float, ...]:
        """Dedalus takes the ceiling of `scale*size`, which rounding can push one too high."""
        ratios = [(n / size, n, size) for n, size in zip(points, self._full)]
        return tuple(
            r if math.ceil(r * size) == n else math.nextafter(r, 0) for r, n, size in ratios
        )

    def coordinates(self) -> dict[str, Array]:
        grids = self._dist.local_grids(*self._domain.bases, scales=self._scales(self.points))
        return {c.name: grid.ravel() for c, grid in zip(self._dist.coords, grids)}

    def describe(self) -> dict[str, Any]:
        return dict(self._description)

    def initial_state(self) -> Tensor:
        return self._initial.clone()

    def state(self, values: Any) -> Tensor:
        state = states.Reader(self).read(values)
        miss = rms(self._project(state, state) - state)
        if (miss > 1e-3 * rms(state)).any():
            warn("The initial state breaks a wall or a constraint. It will be projected.")
        return state

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        return state if state.shape[2:] == points else self._transformed(state, points)

    def _transformed(self, state: Tensor, points: Points, factor: Array | None = None) -> Tensor:
        members = []
        with blas.limit(limits=1):
            for member in to_host(state):
                put(self._fields, member, self._scales(tuple(state.shape[2:])))
                for field in self._fields if factor is not None else ():
                    field["c"] *= factor
                members.append(take(self._fields, self._scales(points)))
        return torch.from_numpy(np.stack(members)).to(state)

    def dropper(self, points: Points) -> Operator:
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def coarsened(self, points: Points) -> "DedalusSpace":
        space = copy.copy(self)
        space.points = points
        return space

    def geometry(self) -> Tensor:
        """Position and local spacing along each axis that is not periodic."""
        fields = []
        mesh = np.meshgrid(*self.coordinates().values(), indexing="ij")
        for axis, (x, edge) in enumerate(zip(mesh, self.padding.edges)):
            if edge.kind != "periodic":
                spacing = np.sin(x) if edge.kind == "pole" else abs(np.gradient(x, axis=axis))
                fields += [2 * (x - x.mean()) / np.ptp(x), spacing / spacing.max()]
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *self.points)))

    def _project(self, state: Tensor, previous: Tensor, /) -> Tensor:
        projected = self._service("project", self.points, [state])
        # The gradient passes as if this were the identity, which it is on admissible states.
        return projected + (state - state.detach()) if state.requires_grad else projected

    def projections(self) -> list[Projection]:
        return [self._project]

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        def residual(before: Tensor, after: Tensor) -> Tensor:
            value = self._service("residual", self.points, [before, after], tau, halvings)
            # Dedalus has no adjoint. The derivative with respect to `after` is nearly the identity.
            return value + (after - after.detach()) if after.requires_grad else value

        return residual

    def defect(self, prior: Prior, tau: float) -> Pair:
        def defect(state: Tensor, predicted: Tensor) -> Tensor:
            start, end = self.resample(torch.cat([state, predicted]), prior.points).chunk(2)
            coarse = self._service("sweep", prior.points, [start, (start + end) / 2], tau)
            drift, swept = self.resample(torch.cat([end - start, coarse]), self.points).chunk(2)
            return self._service("sweep", self.points, [state, state + drift / 2], tau) - swept

        return defect

    def propagator(self, tau: float) -> Operator:
        return lambda increment: self._service("propagate", self.points, [increment], tau)

    def damper(self, strength: float) -> Operator:
        scales = self._scales(self.points)
        groups = self._dist.coeff_layout.local_group_arrays(self._domain, scales=1)
        height = sum((np.asarray(k) / (np.max(k) * s)) ** 12 for k, s in zip(groups, scales))
        change = np.expm1(-strength * height)
        return lambda state: self._transformed(state, self.points, change)

    def metric(self, tau: float, steps: int) -> Operator:
        return lambda error: error
