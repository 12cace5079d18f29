"""The flux form by the method of lines: any walls, stiff diffusion, and fields with no dt."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import remap
from hybridflow.backends.finite_volume.conservation import conserved_weights
from hybridflow.backends.finite_volume.explicit.linear import StiffPart
from hybridflow.backends.finite_volume.explicit.probing import reach_of
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.explicit.system import FluxSystem, NestedCells, third_order
from hybridflow.backends.finite_volume.explicit.upwind import monotone, sharp
from hybridflow.backends.finite_volume.space import CellSpace
from hybridflow.backends.finite_volume.terms import with_floors
from hybridflow.backends.finite_volume.transfer import CellTransfer
from hybridflow.backends.finite_volume.well_balanced import rest_profile
from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.method.defect import TwoGrid
from hybridflow.method.prior import BasePrior
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Jet, jets, written_out
from hybridflow.problem.equations.freezing import Levels, StiffFactors, at_any_time, factors, frozen
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Controller, Solver
from hybridflow.timestepping.intervals import Interval, spanning


class FluxSpace(CellSpace):
    scheme = "lines"

    def __init__(self, statement: Statement) -> None:
        if statement.pde.multipliers or statement.pde.mass:
            raise UnsupportedError(
                "The flux form takes no constraint and no mixed time derivative."
            )
        if statement.pde.stages and statement.decomp.distributed:
            raise NotDistributedError("a field with no dt needs a sparse solve")
        super().__init__(statement, with_floors(statement.with_open_ends(), statement))
        pde, rough = self.pde, self.is_rough
        self._limiter = monotone if rough else sharp
        terms = (term for row in pde.nested for term in sympy.Add.make_args(row))
        stiff = [t for t in terms if any(sum(j.order) > 1 for j in jets(written_out(t)).values())]
        stiff += [condition.expr for condition in pde.conditions]
        self._factors = StiffFactors(stiff, self.own_lines(), self.decomp)
        # These serve all grids.
        self._rates = self.set_up_once(lambda points: self._new_rates(pde, points))
        self._frozen = self.set_up_once(self._new_frozen, 32)
        self._stiff = self.set_up_once(self._new_stiff, 32)
        self._system = self.set_up_once(self._new_system, 64)
        # At a jump the error halves with the cells. Smooth waves have fifth order, which walls and
        # the time steps hold back.
        self.error_ratio = 2.0 if rough and is_inviscid(pde) else 4.0
        rates = self._rates(self.points)
        if rates.waves and not rough and not rates.conducts:
            self.error_ratio = 12.0

    def _new_rates(self, pde: Pde, points: Points) -> Rates:
        names, upwinding = list(self.statement.domain), self.statement.upwinding
        return Rates(
            pde, self.cells(points, reach_of(pde.rates) + 3), names, upwinding, self._limiter
        )

    def _new_frozen(self, points: Points, levels: Levels) -> Rates:
        """With no factor that holds the time, but in the equations of fields with no dt."""
        if not factors(self.pde.expressions):
            return self._rates(points)
        pde = dataclasses.replace(self.pde.mapped(frozen(levels)), stages=self.pde.stages)
        return self._new_rates(pde, points)

    def _new_stiff(self, points: Points, levels: Levels) -> StiffPart | None:
        rates, t = self._frozen(points, levels), self.statement.start
        if not rates.conducts:
            return None
        initial = self.resample(self.statement.initial, points)
        whole = (
            rates is self._rates(points) and rates.is_linear and not rates.crossings(initial, t)[1]
        )
        return StiffPart(rates, initial, t, whole)

    def _new_system(self, points: Points, levels: Levels, for_solver: bool) -> FluxSystem:
        """A solver takes conduction out of F only if it is linear, and stiffer than the waves."""
        rates, stiff, t = self._rates(points), self._stiff(points, levels), self.statement.start
        initial = self.resample(self.statement.initial, points)
        level = self.decomp.grid_mean(initial).expand_as(initial)

        @self.pde.inputs.cached
        def data(t: float) -> Tensor:
            return self._frozen(points, levels)(level, t, upwind=False).nan_to_num(0, 0, 0)

        crossings = rates.crossings(initial, t)[0] if for_solver else 0.0
        own = stiff if stiff and stiff.has_flow else None
        if for_solver and own and not (rates.conducts_linearly and own.radius > 4 * crossings):
            own = None
        system = FluxSystem(
            rates, own, data if self.timeline.driven else None, self._positivity(points)
        )
        system.bound_steps(crossings, stiff.radius if stiff and not own else 0)
        return system

    def system(
        self, points: Points, intervals: Sequence[Interval], for_solver: bool = False
    ) -> FluxSystem:
        return self._system(points, self._factors.levels(intervals), for_solver)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> TwoGrid:
        grids = (self.points, prior.points)
        stiff = self._stiff(prior.points, self._factors.levels(intervals))
        fine, coarse = (self.system(points, intervals) for points in grids)
        return NestedCells(fine, coarse, grids, self.resample, stiff, spanning(intervals).size)

    def _conserved_weights(self) -> list[Array | None]:
        rates = self._rates(self.points)
        if self.timeline.driven:
            rates = self._new_rates(self.pde.mapped(at_any_time), self.points)
        return conserved_weights(rates, self.statement.initial)

    def _new_transfer(self) -> CellTransfer:
        weights = np.stack(
            [np.ones(self.decomp.shape(self.points)) if w is None else w for w in self._conserved()]
        )
        rest = rest_profile(self._rates(self.points), self.statement.initial, self.statement.start)
        weighted = (
            None
            if self.decomp.everywhere((weights == 1).all())
            else torch.from_numpy(weights[None])
        )
        return CellTransfer(
            self.axes,
            self.decomp,
            weighted,
            lambda grid: None if rest is None else remap(rest, grid, self.axes, True, self.decomp),
        )

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        if any(jet.channel >= self.pde.size for jet in wanted):
            state = self._rates(self.points).completed(state, t)
        return super().jet_values(state, wanted, t)

    def metric(self, tau: float, steps: int) -> Operator:
        """What diffusion leaves of an error after one more step lasts. The rest counts once."""
        start = self.statement.start
        stiff = self.system(self.points, [Interval(start, tau)]).stiff
        if stiff is None or stiff.adapts or tau * stiff.radius < 1:
            return lambda error: error
        propagate = self.propagator(tau, start)
        return lambda error: torch.lerp(propagate(error), error, steps**-0.5)

    def tendency(self, state: Tensor, t: float = 0.0) -> Tensor:
        return self._rates(self.points)(state, t)

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        if order != 2:
            return super().difference_solver(points, order)
        return Solver(third_order, functools.partial(self.system, points, for_solver=True))

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]]:
        points = tuple(max(4, n // 2) for n in self.points)
        solver = self.difference_solver(points)

        def step(state: Tensor, t: float) -> Tensor:
            intervals = self.timeline.intervals(t, tau)
            system = self.system(points, intervals, for_solver=True)
            substeps = 2 * math.ceil(tau / (system.longest_step or tau))
            while (
                self.timeline.driven
                and substeps < 2**12
                and system.outruns(t + tau, state, 2 * tau / substeps)
            ):
                substeps *= 2
            return solver(state, intervals, Controller(tau / substeps)).to(state.dtype)

        return points, step
