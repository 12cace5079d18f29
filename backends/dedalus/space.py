"""The `Space` protocol for a user's own Dedalus problem. All of it comes from that problem."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.edges import padding_of, system_of
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.values import Values
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite, Space
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Padding
from hybridflow.protocols import Prior
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System


class DedalusSpace(Space):
    """Its systems live on all ranks, so it asks the service for what others compute themselves."""

    is_costly = True

    def __init__(
        self, service: Service, decomp: Decomposition, fields: Fields, points: Points
    ) -> None:
        self.points = self._target = points
        self._service, self.decomp, self.state_fields = service, decomp, fields
        self._call = functools.partial(service, decomp)
        self.timeline = service.operations.system(points).built.timeline
        self.padding = Padding(padding_of(self._values).edges, decomp)
        self.coordinate_system = system_of(self._values)

    @property
    def _values(self) -> Values:
        return self._service.operations.system(self._target).values

    def system(self, points: Points, intervals: Sequence[Interval]) -> System:
        return self._service.operations.system(points)

    def _apply(self, operation: str, *states: Tensor, using: tuple[Any, ...] = ()) -> Tensor:
        result: Tensor = self._call(operation, self.points, states, *using)[0]
        return result

    def suited(self, points: Points, coarse: Points) -> Points:
        sizes = list(points)
        for axis, edge in enumerate(self.padding.edges):
            if edge.kind == "pole" and coarse[axis - 1] == 2 * coarse[axis]:
                sizes[axis] = min(sizes[axis - 1] // 2, self._target[axis])
        return tuple(sizes)

    def coordinates(self) -> dict[str, Array]:
        return self._values.frame.coordinates(self.points)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := self.decomp.points(state)) == points:
            return state
        if {old, points} <= self._service.grids:
            found = self._call("resample", old, [state], points, wanted=points)
        else:
            fits = all(max(pair) <= n for n, *pair in zip(self.points, old, points))
            grid = self.points if fits else self._target
            found = self._call("rescale", grid, [state], old, points, given=old, wanted=points)
        result: Tensor = found[0]
        return result

    def coarsened(self, points: Points) -> Self:
        if all(n <= limit for n, limit in zip(points, self._target)):
            self._service.grids.add(points)
        return super().coarsened(points)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Position and local spacing along each axis that is not periodic."""
        fields, block = [], self.decomp.shape(self.points)
        for axis, (x, edge) in enumerate(zip(self.coordinates().values(), self.padding.edges)):
            if edge.kind != "periodic":
                spacing = np.sin(x) if edge.kind == "pole" else abs(np.gradient(x))
                for line in (2 * (x - x.mean()) / np.ptp(x), spacing / spacing.max()):
                    fields.append(line[self.decomp.box(self.points)[axis]][np.indices(block)[axis]])
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *block)))

    def _project(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        projected = self._apply("project", state, using=(t,))
        # The gradient passes as if this were the identity, which it is on admissible states.
        return projected + (state - state.detach()) if state.requires_grad else projected

    def projections(self) -> list[OfTwoStates]:
        return [self._project]

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        def residual(before: Tensor, after: Tensor, t: float = 0.0) -> Tensor:
            value = self._apply(
                "residual", before, after, using=(self.timeline.intervals(t, tau), halvings)
            )
            # Dedalus has no adjoint. The derivative with respect to `after` is nearly the identity.
            return value + (after - after.detach()) if after.requires_grad else value

        return residual

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        stepping = getattr(prior, "stepping", lambda *_: None)(self._service, t, tau)
        if stepping is None:
            return super().predict(prior, state, t, tau, needs)
        found = iter(self._call("predict", self.points, [state], stepping, needs))
        return Prediction(next(found), *(next(found) if asked else None for asked in needs[:2]))

    def defect(self, prior: Prior, tau: float, plain_midpoint: bool = False) -> OfTwoStates:
        return lambda state, predicted, t=0.0, /: self._apply(
            "defect", state, predicted, using=(prior.points, self.timeline.intervals(t, tau))
        )

    def propagator(self, tau: float, t: float = 0.0) -> Operator:
        return functools.partial(self._apply, "propagate", using=(tau,))

    def damper(self, strength: float) -> Operator:
        return functools.partial(self._apply, "damp", using=(strength,))

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        return tau * float(self._call("crossing_rate", self.points, [state]))
