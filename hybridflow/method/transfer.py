"""The grid transfers of Eq. 8: restriction to the prior's grid, and prolongation back."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from hybridflow.method.space import Space
from hybridflow.protocols import Projection, Transfer
from hybridflow.support.types import Points


@dataclass(frozen=True)
class SpaceTransfer:
    """Transfers between the grid of `space` and the grid `coarse`, by the space's own resampling.

    They keep the wall conditions, and work for any ratio of the grids.
    """

    space: Space
    coarse: Points

    def restrict(self, state: Tensor) -> Tensor:
        return self.space.resample(state, self.coarse)

    def prolong(self, state: Tensor) -> Tensor:
        return self.space.resample(state, self.space.points)


@dataclass(frozen=True)
class Regridded:
    """Lets a user's transfer and projections, written for the `target` grid, work on another.

    Each state on the grid of `space` is resampled to the target grid before it is handed over, and
    back afterwards. Calling the object applies the projections.
    """

    space: Space
    target: Points
    transfer: Transfer
    projections: Sequence[Projection]

    def restrict(self, state: Tensor) -> Tensor:
        return self.transfer.restrict(self.space.resample(state, self.target))

    def prolong(self, state: Tensor) -> Tensor:
        return self.space.resample(self.transfer.prolong(state), self.space.points)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        state, previous = (self.space.resample(x, self.target) for x in (state, previous))
        for projection in self.projections:
            state = projection(state, previous)
        return self.space.resample(state, self.space.points)
