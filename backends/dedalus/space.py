"""The `Space` protocol for a user's own Dedalus problem. All of it comes from that problem."""

import copy
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.edges import padding_of, system_of
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.values import Values
from hybridflow.protocols import Array, Fields, Operator, Pair, Points, Prior, Projection
from hybridflow.support import ranks
from hybridflow.support.abilities import Known
from hybridflow.support.padding import Padding


class DedalusSpace:
    def __init__(self, service: Service, fields: Fields, points: Points) -> None:
        self.points = self._target = points
        self._service, self.state_fields = service, fields
        service.grids.add(points)

    @property
    def _values(self) -> Values:
        return self._service.operations.level(self._target).values

    def _apply(self, operation: str, *states: Tensor, using: tuple[Any, ...] = ()) -> Tensor:
        result: Tensor = self._service(operation, self.points, states, *using)[0]
        return result

    @functools.cached_property
    def padding(self) -> Padding:
        return padding_of(self._values)

    @property
    def coordinate_system(self) -> str:
        return system_of(self._values)

    def suited(self, points: Points, coarse: Points) -> Points:
        sizes = list(points)
        for axis, edge in enumerate(self.padding.edges):
            if edge.kind == "pole" and coarse[axis - 1] == 2 * coarse[axis]:
                sizes[axis] = min(sizes[axis - 1] // 2, self._target[axis])
        return tuple(sizes)

    def coordinates(self) -> dict[str, Array]:
        return self._values.frame.coordinates(self.points)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := ranks.points(state)) == points:
            return state
        if {old, points} <= self._service.grids:
            found = self._service("resample", old, [state], points, wanted=points)
        else:
            fits = all(max(pair) <= n for n, *pair in zip(self.points, old, points))
            grid = self.points if fits else self._target
            found = self._service("rescale", grid, [state], old, points, given=old, wanted=points)
        result: Tensor = found[0]
        return result

    def dropper(self, points: Points) -> Operator:
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def coarsened(self, points: Points) -> "DedalusSpace":
        space = copy.copy(self)
        space.points = points
        if all(n <= limit for n, limit in zip(points, self._target)):
            self._service.grids.add(points)
        return space

    def geometry(self) -> Tensor:
        """Position and local spacing along each axis that is not periodic."""
        fields, block = [], ranks.shape(self.points)
        for axis, (x, edge) in enumerate(zip(self.coordinates().values(), self.padding.edges)):
            if edge.kind != "periodic":
                spacing = np.sin(x) if edge.kind == "pole" else abs(np.gradient(x))
                for line in (2 * (x - x.mean()) / np.ptp(x), spacing / spacing.max()):
                    fields.append(line[ranks.box(self.points)[axis]][np.indices(block)[axis]])
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *block)))

    def _project(self, state: Tensor, previous: Tensor, /) -> Tensor:
        projected = self._apply("project", state)
        # The gradient passes as if this were the identity, which it is on admissible states.
        return projected + (state - state.detach()) if state.requires_grad else projected

    def projections(self) -> list[Projection]:
        return [self._project]

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        def residual(before: Tensor, after: Tensor) -> Tensor:
            value = self._apply("residual", before, after, using=(tau, halvings))
            # Dedalus has no adjoint. The derivative with respect to `after` is nearly the identity.
            return value + (after - after.detach()) if after.requires_grad else value

        return residual

    def predicted(
        self, prior: Prior, state: Tensor, tau: float, dropped: bool, defect: bool
    ) -> tuple[Tensor, Known] | None:
        stepping = getattr(prior, "stepping", lambda *_: None)(self._service, tau)
        if stepping is None:
            return None
        found = iter(self._service("predict", self.points, [state], stepping, tau, dropped, defect))
        return next(found), Known(*(next(found) if asked else None for asked in (dropped, defect)))

    def defect(self, prior: Prior, tau: float) -> Pair:
        return lambda *states: self._apply("defect", *states, using=(prior.points, tau))

    def propagator(self, tau: float) -> Operator:
        return functools.partial(self._apply, "propagate", using=(tau,))

    def damper(self, strength: float) -> Operator:
        return functools.partial(self._apply, "damp", using=(strength,))

    def metric(self, tau: float, steps: int) -> Operator:
        return lambda error: error

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        return tau * float(self._service("crossing_rate", self.points, [state]))
