"""The discretisation of a user's own Dedalus problem, as the training and the corrector see it."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.edges import edge_of, system_of
from hybridflow.backends.dedalus.service import Service
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite, Space
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.padding import Padding
from hybridflow.protocols import Prior
from hybridflow.support.channels import Fields, Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System


def _with_identity_gradient(value: Tensor, state: Tensor) -> Tensor:
    """Return `value`, with the identity as its derivative with respect to `state` in autograd.

    This stands in for an adjoint, which Dedalus lacks.
    """
    return value + (state - state.detach()) if state.requires_grad else value


class DedalusSpace(Space):
    """The discretisation of a user's Dedalus problem on a grid of `points`.

    Dedalus spreads the problem over all MPI ranks. So each residual, projection or grid transfer
    sends its states to the `service`, which computes it on those ranks.
    """

    is_costly = True

    def __init__(
        self, service: Service, decomp: Decomposition, fields: Fields, points: Points
    ) -> None:
        self.points = self._target = points
        self._service, self.decomp, self.state_fields = service, decomp, fields
        self._call = functools.partial(service, decomp)
        system = service.operations(points).system
        self._frame, self.timeline = system.frame, system.built.timeline
        self.padding = Padding([edge_of(system.values, k) for k in system.frame.axes], decomp)
        self.coordinate_system = system_of(system.values)

    def system(self, points: Points, intervals: Sequence[Interval]) -> System:
        return self._service.operations(points).system

    def _apply(self, operation: str, states: Sequence[Tensor], *arguments: Any) -> Any:
        """Run a method of `Operations` in Dedalus on this grid, and return its one result."""
        return self._call(operation, self.points, states, *arguments)[0]

    def suited(self, points: Points, coarse: Points) -> Points:
        sizes = list(points)
        for axis, edge in enumerate(self.padding.edges):
            if edge.kind == "pole" and coarse[axis - 1] == 2 * coarse[axis]:
                sizes[axis] = min(sizes[axis - 1] // 2, self._target[axis])
        return tuple(sizes)

    def coordinates(self) -> dict[str, Array]:
        return self._frame.coordinates(self.points)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Any:
        grids = self.decomp.points(state), points
        if grids[0] == points:
            return state
        if set(grids) <= self._service.grids:
            return self._call("resample", grids[0], [state], *grids, between=(None, points))[0]
        fits = all(max(pair) <= n for n, *pair in zip(self.points, *grids))
        grid = self.points if fits else self._target
        return self._call("rescale", grid, [state], *grids, between=grids)[0]

    def coarsened(self, points: Points) -> Self:
        if all(n <= limit for n, limit in zip(points, self._target)):
            self._service.grids.add(points)
        return super().coarsened(points)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Return the network inputs that describe the grid, as `(1, n, *block)` on this rank.

        Each non-periodic axis gives two: the centred position and the local spacing, of order one.
        """
        fields, block = [], self.decomp.shape(self.points)
        for axis, (x, edge) in enumerate(zip(self.coordinates().values(), self.padding.edges)):
            if edge.kind != "periodic":
                spacing = np.sin(x) if edge.kind == "pole" else abs(np.gradient(x))
                for line in (2 * (x - x.mean()) / np.ptp(x), spacing / spacing.max()):
                    fields.append(line[self.decomp.box(self.points)[axis]][np.indices(block)[axis]])
        return torch.from_numpy(np.reshape(fields, (1, len(fields), *block)))

    def _project(self, state: Tensor, previous: Tensor, t: float = 0.0, /) -> Tensor:
        # On admissible states the projection is the identity.
        return _with_identity_gradient(self._apply("project", [state], t), state)

    def projections(self) -> list[OfTwoStates]:
        return [self._project]

    def residual(self, tau: float, halvings: int = 0) -> OfTwoStates:
        def residual(before: Tensor, after: Tensor, t: float = 0.0) -> Tensor:
            intervals = self.timeline.intervals(t, tau)
            value = self._apply("residual", [before, after], intervals, halvings)
            # The residual's derivative with respect to `after` is nearly the identity.
            return _with_identity_gradient(value, after)

        return residual

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        stepping = prior.step_for(self._service, t, tau)
        if stepping is None:
            return super().predict(prior, state, t, tau, needs)
        results = iter(self._call("predict", self.points, [state], stepping, needs))
        return Prediction(next(results), *(next(results) if asked else None for asked in needs[:2]))

    def defect(self, prior: Prior, tau: float, plain_midpoint: bool = False) -> OfTwoStates:
        return lambda state, predicted, t=0.0, /: self._apply(
            "defect", [state, predicted], prior.points, self.timeline.intervals(t, tau)
        )

    def propagator(self, tau: float, t: float = 0.0) -> Operator:
        return lambda increment: self._apply("propagate", [increment], tau)

    def damper(self, strength: float) -> Operator:
        return lambda state: self._apply("damp", [state], strength)

    def cells_crossed(self, state: Tensor, tau: float) -> float:
        return tau * float(self._call("crossing_rate", self.points, [state]))
