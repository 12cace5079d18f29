"""Runs the operations of `Level` on all ranks, for tensors that only the leader holds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.imports import MPI, blas
from hybridflow.backends.dedalus.level import Level
from hybridflow.backends.dedalus.team import MpiTeam
from hybridflow.protocols import Array, Points

Builder = Callable[[Points, Any, Any], Any]  # points, communicator, mesh -> d3.IVP

_OPERATIONS = ("step", "project", "residual", "sweep", "propagate", "start_up", "go_on")


class Service:
    """Builds the problem at each resolution on first use, and keeps it."""

    def __init__(
        self, build: Builder, scheme: str, team: MpiTeam, mesh: Points | None, dimension: int
    ) -> None:
        self.build, self.scheme, self.team, self.dimension = build, scheme, team, dimension
        self.mesh = mesh
        # Dedalus cannot split a 1-D problem, so the leader solves it alone.
        self.distributed = team.size > 1 and dimension > 1
        self._parallel = (team.comm, mesh) if self.distributed else (MPI.COMM_SELF, None)
        self._levels: dict[Points, Level] = {}
        self._index = team.register(self._serve) if self.distributed else -1

    def level(self, points: Points) -> Level:
        if points not in self._levels:
            self._levels[points] = Level(self.build(points, *self._parallel), self.scheme)
        return self._levels[points]

    def __call__(
        self, operation: str, points: Points, states: Sequence[Tensor], a: float = 0, b: float = 0
    ) -> Tensor:
        """One transfer from the states' device and one back. No gradient passes."""
        data = to_host(torch.stack(list(states), 1))
        numbers = [_OPERATIONS.index(operation), a, b, *data.shape[:2], *points]
        if not self.distributed:
            result = self._serve(numbers, data)
        elif self.team.running:
            result = self.team.request(self._index, numbers, data)
        else:
            # Every rank has made this call, so every rank gets the result.
            result = self.team.run(lambda: self.team.request(self._index, numbers, data))
        return torch.from_numpy(result).to(states[0])

    def _serve(self, numbers: Sequence[float], data: Array | None) -> Array | None:
        operation, a, b, batch, inputs, *points = numbers[: 5 + self.dimension]
        # A NaN is reported by whoever receives the result, with the step at which it arose.
        with blas.limit(limits=1), np.errstate(all="ignore"):
            level = self.level(tuple(map(int, points)))
            members = level.blocks.scatter(data, (int(batch), int(inputs), level.channels))
            apply = getattr(level, _OPERATIONS[int(operation)])
            return level.blocks.gather(np.stack([apply(member, a, b) for member in members]))


def to_host(state: Tensor) -> Array:
    return state.detach().to("cpu", torch.float64).contiguous().numpy()
