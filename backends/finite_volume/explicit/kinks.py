"""What makes central slopes select the viscosity solution of a Hamilton-Jacobi equation."""

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import inward, lower, minmod, upper, wrapped
from hybridflow.backends.finite_volume.explicit.staggered import Staggered, StaggeredValues
from hybridflow.problem.equations.algebra import Expr


class KinkDissipation:
    """The local Lax-Friedrichs term of Osher and Shu, for one row along one axis."""

    def __init__(self, grid: Staggered, row: int, axis: int, speed: Expr) -> None:
        self.row, self.axis, self._speed = row, axis, grid.field(speed)
        self._dim, self._h = axis + 2, grid.cells.spacing[axis]
        self._periodic = grid.cells.axes[axis].periodic

    def _widened(self, field: Tensor) -> Tensor:
        if self._periodic:
            return wrapped(field, self._dim)
        low, high = (inward(field, self._dim, side, 0) for side in (0, 1))
        return torch.cat([low, field, high], self._dim)

    def speed(self, frame: StaggeredValues) -> Tensor:
        """The largest in a cell and its neighbours. At a kink the cell's own is near zero."""
        speeds = self._widened(self._speed(frame).abs().nan_to_num(0, 0))
        return speeds.unfold(self._dim, 3, 1).amax(-1)

    def __call__(self, frame: StaggeredValues) -> Tensor:
        """Half the speed times the jump between the limited slopes on a cell's two sides."""
        dim, field = self._dim, frame.channels[self.row]
        bends = torch.diff(wrapped(field, dim) if self._periodic else field, 2, dim)
        bends = bends if self._periodic else self._widened(bends)
        beside = self._widened(bends)
        limited = minmod(lower(beside, dim), upper(beside, dim))
        jump = bends - (lower(limited, dim) + upper(limited, dim)) / 2
        return self.speed(frame) * jump / (2 * self._h)
