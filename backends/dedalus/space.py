"""The `Space` protocol for a user's own Dedalus problem. All of it comes from that problem."""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.imports import bases, blas
from hybridflow.backends.dedalus.level import put, take
from hybridflow.backends.dedalus.service import Service, to_host
from hybridflow.protocols import Array, Fields, Operator, Pair, Points, Prior, Projection
from hybridflow.support.padding import Edge, Padding


def scales_between(points: Points, full: Points) -> tuple[float, ...]:
    """Dedalus takes the ceiling of `scale*size`, which rounding can push one too high."""
    ratios = [(n / size, n, size) for n, size in zip(points, full)]
    return tuple(r if math.ceil(r * size) == n else math.nextafter(r, 0) for r, n, size in ratios)


class DedalusSpace:
    """Grid transfers are local to the leader. Everything with equations in it is distributed."""

    def __init__(self, service: Service, fields: list[Any], shapes: Fields, points: Points) -> None:
        """`fields` are copies of the state's on the whole target grid. Only the leader has any."""
        self.points = self._full = points
        self._service, self._fields, self.state_fields = service, fields, shapes

    @property
    def _domain(self) -> Any:
        return self._fields[0].domain

    @property
    def _dist(self) -> Any:
        return self._fields[0].dist

    @functools.cached_property
    def padding(self) -> Padding:
        shapes = self.state_fields
        # Both unit vectors of the sphere turn round at a pole.
        signs = tuple(((-1) ** len(s),) * 2 for s in shapes.values() for _ in range(math.prod(s)))
        edges = []
        for basis in self._domain.bases:
            if isinstance(basis, bases.SphereBasis):
                edges += [Edge("periodic"), Edge("pole", signs)]
            else:
                edges.append(Edge("periodic" if isinstance(basis, bases.RealFourier) else "open"))
        return Padding(edges)

    def _scales(self, points: Points) -> tuple[float, ...]:
        return scales_between(points, self._full)

    def coordinates(self) -> dict[str, Array]:
        grids = self._dist.local_grids(*self._domain.bases, scales=self._scales(self.points))
        return {c.name: grid.ravel() for c, grid in zip(self._dist.coords, grids)}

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
