"""The semi-discrete equations of the method of lines, their time step and their two-grid defect."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.linear import StiffPart
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.space import CellSpace
from hybridflow.backends.finite_volume.upwinding import koren
from hybridflow.method.defect import TwoGrid
from hybridflow.method.projection import Positivity
from hybridflow.support.tensors import Values, in_torch
from hybridflow.timestepping.integrators import Step, etdrk3, ssprk3
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.linear import NO_LINEAR_PART
from hybridflow.timestepping.system import System

# A run may speed up to nearly twice its initial waves before the limiter stops doing its job.
_COURANT = 0.5
_STILL = 1e-300  # the rate that stands for none, so that the longest step is finite


class FluxSystem(System):
    """The semi-discrete finite-volume equations `dt(y) = rates(y, t)` of the method of lines.

    With a `stiff` matrix L they are split as `dt(y) + L y = F`, and `y` is in float64, since `L y`
    cancels within F. `data(t)` is the rate of a uniform state, if the equations depend on time.
    `positivity` is the projection that is applied in each step.
    """

    def __init__(
        self,
        rates: Rates,
        stiff: StiffPart | None,
        data: Callable[[float], Tensor] | None,
        positivity: Positivity | None,
    ) -> None:
        self.rates, self.stiff, self._data, self._positivity = rates, stiff, data, positivity
        self.decomp = rates.mesh.decomp
        self.linear = stiff or NO_LINEAR_PART
        self.has_costly_flow = bool(stiff and not stiff.is_small)
        self._is_exact = bool(stiff and stiff.whole)
        self.has_constant_forcing = self._is_exact and not (data or rates.pde.inputs.reference)

    def bound_steps(self, crossings: float, radius: float) -> None:
        """Set `longest_step` to the stability limit of the explicit advection and diffusion.

        `crossings` is the number of cells that the fastest waves cross in unit time, and `radius`
        is the spectral radius of the diffusion that is stepped explicitly.
        """
        rate = crossings * (not self._is_exact) / _COURANT + radius / 2
        self.longest_step = 1 / (rate or _STILL)

    def encode_change(self, change: Values) -> Values:
        return in_torch(Tensor.double, change) if self.stiff else change

    def takes_numpy(self, state: Tensor) -> bool:
        has_large_matrix = self.stiff and not self.stiff.is_small
        return not (has_large_matrix or self.decomp.distributed or self.rates.needs_torch())

    def rate(self, t: float, y: Values) -> Values:
        if self.has_constant_forcing:  # Exact steps need the rates too seldom to compile them.
            return in_torch(lambda state: self.rates(state, t), y)
        return self.rates.compiled(y, t)

    def forcing(self, t: float, y: Values) -> Values:
        return self.rate(t, y) + self.stiff(y) if self.stiff else self.rate(t, y)

    def source(self, t: float, like: Values) -> Values:
        data = self._data
        return in_torch(lambda x: data(t).to(x).expand_as(x), like) if data else 0 * like

    def limited(self, y: Values) -> Values:
        if not (positivity := self._positivity):
            return y
        if type(y) is np.ndarray and y.compress(positivity.marked, 1).min() >= 0:
            return y
        return in_torch(lambda state: positivity(state, state), y)

    def outruns(self, t: float, y: Values, size: float) -> bool:
        return not self._is_exact and size * self.rates.crossings(y, t) > 2 * _COURANT

    def near(self, t: float, *states: Tensor) -> System:
        if not (self.stiff and self.stiff.adapts):
            return self
        return self.with_stiff(self.stiff.turned_down(self.stiff.shares(self.rates, states, t)))

    def with_stiff(self, stiff: StiffPart) -> System:
        """A copy of these equations with another matrix as their linear part."""
        copied = copy.copy(self)
        copied.linear = copied.stiff = stiff
        return copied


def third_order(system: System, interval: Interval, y: Tensor) -> Step:
    """One step of SSP-RK3, or of exponential RK3 if the system has a linear part."""
    return (ssprk3 if system.linear is NO_LINEAR_PART else etdrk3)(system, interval, y)


@dataclass
class NestedCells(TwoGrid):
    """The method of lines on the fine (target) grid and on the coarse grid of the prior solver.

    The pair serves to compute the defect, which corrects a coarse step of length `tau`.
    """

    fine: FluxSystem
    coarse: FluxSystem
    space: CellSpace
    coarse_stiff: StiffPart | None
    tau: float

    def near(self, system: System, t: float, y: Tensor) -> System:
        """`system` with its stiff matrix rescaled to the diffusivity of `y` on the coarse grid.

        It is unchanged unless the diffusion depends on the state.
        """
        system = cast(FluxSystem, system)
        if not (system.stiff and system.stiff.adapts and self.coarse_stiff):
            return system
        shares = self.coarse_stiff.shares(self.coarse.rates, [self.resample(y, self.points[1])], t)
        shares = self.space.remap(shares, system.decomp.points(y)).clamp(0, 1)
        return system.with_stiff(system.stiff.turned_down(shares))

    def drift(self, state: Tensor, start: Tensor, end: Tensor, t: float) -> Tensor:
        """Estimate the change of the fine `state` in a step, from the coarse one `start` to `end`.

        In the prolonged coarse change, the advection and dissipation of the coarse grid are
        replaced by advection of the fine slopes. The flux Jacobian is the coarse one, so the
        equations are not evaluated on the fine grid.
        """
        drift: Tensor = super().drift(state, start, end, t)
        rates, space, points = self.coarse.rates, self.space, self.points[0]
        if not rates.waves:
            return drift
        frame = rates.frame(start, t)
        removed, added = -rates.dissipation(frame), torch.zeros_like(state)
        for group in rates.waves:
            rows, columns, entries = zip(*group.jacobian(frame))
            coarse_entries = rates.window.crop(torch.cat(entries, 1))
            fine_entries = space.remap(coarse_entries, points)
            coarse_slopes = space.cell_slopes(start, group.axis, limited=False)
            fine_slopes = space.cell_slopes(state, group.axis, limited=rates.limiter is koren)
            for k, (row, column) in enumerate(zip(rows, columns)):
                removed[:, row] += coarse_entries[:, k] * coarse_slopes[:, column]
                added[:, row] -= fine_entries[:, k] * fine_slopes[:, column]
        return drift + self.tau * (added + space.remap(removed, points, limited=False))
