"""The `System` of a flux form, and how two of its grids meet in a defect."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import changes, remap
from hybridflow.backends.finite_volume.explicit.linear import StiffPart
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.explicit.upwind import monotone
from hybridflow.method.defect import TwoGrid
from hybridflow.method.projection import Positivity
from hybridflow.timestepping.integrators import Step, etdrk3, ssprk3
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.linear import NO_LINEAR_PART
from hybridflow.timestepping.system import System

# A run may speed up to nearly twice its initial waves before the limiter stops doing its job.
_COURANT = 0.5


class FluxSystem(System):
    """`y` is the state. It is in float64 beside a `stiff` part, which cancels in the forcing."""

    def __init__(
        self,
        rates: Rates,
        stiff: StiffPart | None,
        data: Callable[[float], Tensor] | None,
        positivity: Positivity | None,
    ) -> None:
        self.rates, self.stiff, self._data, self._positivity = rates, stiff, data, positivity
        self.linear, self._is_exact = stiff or NO_LINEAR_PART, bool(stiff and stiff.whole)
        self.has_constant_forcing = self._is_exact and not (data or rates.pde.inputs.reference)
        self.has_moving_walls, self.decomp = data is not None, rates.cells.decomp

    def bound_steps(self, crossings: float, explicit: float) -> None:
        """From the cells that waves cross in unit time, and the radius of what diffuses in F."""
        self.longest_step = 1 / (
            crossings * (not self._is_exact) / _COURANT + explicit / 2 or 1e-300
        )

    def encode_change(self, change: Tensor) -> Tensor:
        return change.double() if self.stiff else change

    def rate(self, t: float, y: Tensor) -> Tensor:
        return self.rates(y, t)

    def forcing(self, t: float, y: Tensor) -> Tensor:
        return self.rates(y, t) + self.stiff(y) if self.stiff else self.rates(y, t)

    def source(self, t: float, like: Tensor) -> Tensor:
        return 0 * like if self._data is None else self._data(t).to(like).expand_as(like)

    def limited(self, y: Tensor) -> Tensor:
        return self._positivity(y, y) if self._positivity else y

    def outruns(self, t: float, y: Tensor, size: float) -> bool:
        if self._is_exact or not self.rates.has_speeds:
            return False
        return size * self.rates.crossings(y, t)[0] > 2 * _COURANT

    def near(self, t: float, *states: Tensor) -> System:
        if not (self.stiff and self.stiff.adapts):
            return self
        return self.turned_down(self.stiff.shares(self.rates, states, t))

    def turned_down(self, shares: Tensor) -> System:
        assert self.stiff is not None
        other = copy.copy(self)
        other.linear = other.stiff = self.stiff.turned_down(shares)
        return other


def third_order(system: System, interval: Interval, y: Tensor) -> Step:
    """The strong-stability-preserving scheme, or its exponential relative beside a linear part."""
    return (ssprk3 if system.linear is NO_LINEAR_PART else etdrk3)(system, interval, y)


@dataclass
class NestedCells(TwoGrid):
    fine: FluxSystem
    coarse: FluxSystem
    coarse_stiff: StiffPart | None
    tau: float

    def near(self, system: System, t: float, y: Tensor) -> System:
        """Diffusion that depends on the state is integrated as the prior's grid has it."""
        own, rates = cast(FluxSystem, system), self.coarse.rates
        if not (own.stiff and own.stiff.adapts and self.coarse_stiff):
            return own
        shares = self.coarse_stiff.shares(rates, [self.resample(y, self.points[1])], t)
        shares = remap(shares, own.decomp.points(y), rates.cells.axes, True, own.decomp)
        return own.turned_down(shares.clamp(0, 1))

    def drift(self, state: Tensor, start: Tensor, end: Tensor, t: float) -> Tensor:
        """What waves do in the prior's step is replaced by what they do to the fine grid's slopes.

        Their speeds are frozen at the prior's, so the equations are not evaluated on that grid.
        """
        drift: Tensor = super().drift(state, start, end, t)
        rates, axes, points = self.coarse.rates, self.coarse.rates.cells.axes, self.points[0]
        decomp = self.fine.decomp
        if not rates.waves:
            return drift

        def change(field: Tensor, axis: int, limited: bool) -> Tensor:
            return self.tau * changes(field, axis, axes, limited, decomp)

        frame, rough = rates.frame(start, t), rates.limiter is monotone
        theirs, ours = -self.tau * rates.upwinding(frame), torch.zeros_like(state)
        for waves in rates.waves:
            rows, columns, wide_entries = zip(*waves.jacobian(frame))
            entries = list(map(rates.window.crop, wide_entries))
            speeds = remap(torch.cat(entries, 1), points, axes, True, decomp).split(1, 1)
            wide, narrow = change(start, waves.axis, False), change(state, waves.axis, rough)
            for row, column, entry, speed in zip(rows, columns, entries, speeds):
                theirs[:, row] += entry[:, 0] * wide[:, column]
                ours[:, row] -= speed[:, 0] * narrow[:, column]
        return drift + (ours + remap(theirs, points, axes, False, decomp))
