"""Finite volumes by the method of lines, for any walls, stiff diffusion and derived fields."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import sympy
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.explicit.closure import sort_conditions
from hybridflow.backends.finite_volume.explicit.derived import reach_of
from hybridflow.backends.finite_volume.explicit.invariants import conserved_weights, rest_profile
from hybridflow.backends.finite_volume.explicit.linear import StiffPart
from hybridflow.backends.finite_volume.explicit.rates import Rates
from hybridflow.backends.finite_volume.explicit.system import FluxSystem, NestedCells, third_order
from hybridflow.backends.finite_volume.space import CellSpace, Layers, is_coated
from hybridflow.backends.finite_volume.terms import conductivity, sort_terms, with_floors
from hybridflow.backends.finite_volume.upwinding import koren, suresh_huynh
from hybridflow.backends.finite_volume.walls import Boundary, boundaries
from hybridflow.errors import NotDistributedError, UnsupportedError
from hybridflow.method.prior import BasePrior
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import Jet, is_linear, jets, unknowns, written_out
from hybridflow.problem.equations.freezing import Levels, StiffFactors, at_any_time, factors, frozen
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.printing import spell
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Controller, Solver
from hybridflow.timestepping.intervals import Interval, spanning

_LIMITER_REACH = 3  # cells to each side that a flux of fifth order reads
# By how much the error of smooth waves falls as the cells are halved. Their fifth order would give
# 32, but walls and time steps hold them back.
_WAVE_ERROR_RATIO = 12.0
_STIFF = 4  # Conduction repays exponential steps if its radius is so many times the waves' rate.
_MOST_SUBSTEPS = 2**12  # A cap on the cost of one step of the plain scheme on a coarser grid.


def lines_obstacle(statement: Statement) -> str | None:
    """Why the method of lines cannot take a problem, or None if it can."""
    pde, axes = statement.pde, list(statement.domain.values())
    if pde.multipliers or pde.mass:
        return "The flux form takes no constraint and no mixed time derivative."
    for stage in (stage for stage in pde.stages if not stage.averaged):
        for channel, row in zip(stage.channels, stage.nested):
            held = unknowns(written_out(row)).values()
            if not any(jet.channel == channel and sum(jet.order) in (2, 4) for jet in held):
                return (
                    f"In flux form, {pde.names[channel]} needs an equation of second or fourth "
                    'order. Give the walled axis spacing = "chebyshev".'
                )
    nonlinear = [c for c in pde.all_conditions if not is_linear(c.expr)]
    divergences = sort_terms(with_floors(pde, statement).all_nested)[0] if nonlinear else []
    for wall in boundaries(nonlinear, axes).values():
        if unsolvable := sort_conditions(wall, divergences, axes)[1]:
            return (
                f"The wall condition {spell(unsolvable[0].expr, pde, list(statement.domain))} = 0 "
                "is not linear. That is taken only if it gives the whole flux of an equation."
            )
        conductivities = (conductivity(divergences, c, wall.axis) for c in sorted(wall.channels))
        if any(is_coated(statement, k, wall) for k in conductivities):
            return "A nonlinear condition on a wall with a thin coating needs the implicit scheme."
    return None


class FluxSpace(CellSpace):
    """Finite volumes by the method of lines, of second order, with limited upwind fluxes for waves.

    Stiff linear diffusion is integrated exactly. A factor of it that depends on time is frozen in
    the matrix at one of a few values (`Levels`), and the difference is stepped explicitly.
    """

    scheme = "lines"

    def __init__(self, statement: Statement) -> None:
        if reason := lines_obstacle(statement):
            raise UnsupportedError(reason)
        if statement.pde.stages and statement.decomp.distributed:
            raise NotDistributedError("a field with no dt needs a sparse solve")
        pde = with_floors(statement.with_open_ends(), statement)
        super().__init__(statement, pde)
        terms = (term for row in pde.nested for term in sympy.Add.make_args(row))
        stiff = [t for t in terms if any(sum(j.order) > 1 for j in jets(written_out(t)).values())]
        stiff += [condition.expr for condition in pde.conditions]
        self._factors = StiffFactors(stiff, self.local_lines(), self.decomp)
        self._rates = self.set_up_once(functools.partial(self._new_rates, pde))
        self._frozen = self.set_up_once(self._new_frozen, 32)
        self._stiff = self.set_up_once(self._new_stiff, 32)
        self._system = self.set_up_once(self._new_system, 64)
        rates = self._rates(self.points)
        self._rest = self.set_up_once(lambda t: rest_profile(rates, statement.initial, t))
        if rates.waves and not self.is_rough and not rates.conducts:
            self.error_ratio = _WAVE_ERROR_RATIO

    def _new_rates(self, pde: Pde, points: Points) -> Rates:
        mesh = self.mesh(points, reach_of(pde.rates) + _LIMITER_REACH)
        limiter = koren if self.is_rough else suresh_huynh
        return Rates(pde, mesh, list(self.statement.domain), self.statement.upwinding, limiter)

    def _new_frozen(self, points: Points, levels: Levels) -> Rates:
        """The right-hand side on `points`, with its time-dependent factors frozen at `levels`.

        The equations of the derived fields keep their dependence on time.
        """
        if not factors(self.pde.expressions):
            return self._rates(points)
        pde = dataclasses.replace(self.pde.mapped(frozen(levels)), stages=self.pde.stages)
        return self._new_rates(pde, points)

    def _new_stiff(self, points: Points, levels: Levels) -> StiffPart | None:
        """The stiff matrix L of the diffusive terms on `points`, or None if there are none.

        L holds all terms if they are linear, independent of time and not upwinded.
        """
        rates, t = self._frozen(points, levels), self.statement.start
        if not rates.conducts:
            return None
        initial = self.resample(self.statement.initial, points)
        is_fixed = rates is self._rates(points) and rates.is_linear
        return StiffPart(rates, initial, t, is_fixed and not rates.is_upwinded(initial, t))

    def _new_system(self, points: Points, levels: Levels, for_solver: bool) -> FluxSystem:
        """The semi-discrete equations on `points`, split as `dt(y) + L y = F`.

        With `for_solver` they are meant for time stepping, and have an L only where exponential
        steps pay. Otherwise they are meant for the defect, and have one wherever it is affordable.
        """
        rates, stiff, t = self._rates(points), self._stiff(points, levels), self.statement.start
        initial = self.resample(self.statement.initial, points)
        level = self.decomp.grid_mean(initial).expand_as(initial)

        @self.pde.inputs.cached
        def data(t: float) -> Tensor:
            return self._frozen(points, levels)(level, t, upwind=False).nan_to_num(0, 0, 0)

        crossings = rates.crossings(initial, t) if for_solver else 0.0
        # A solver takes conduction out of F only if it is linear, and stiffer than the waves.
        repays = stiff and rates.conducts_linearly and stiff.radius > _STIFF * crossings
        linear = stiff if stiff and stiff.has_flow and (repays or not for_solver) else None
        source = data if self.timeline.driven else None
        system = FluxSystem(rates, linear, source, self._positivity(points))
        system.bound_steps(crossings, stiff.radius if stiff and not linear else 0)
        return system

    def system(
        self, points: Points, intervals: Sequence[Interval], for_solver: bool = False
    ) -> FluxSystem:
        return self._system(points, self._factors.levels(intervals), for_solver)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> NestedCells:
        grids, tau = (self.points, prior.points), spanning(intervals).size
        stiff = self._stiff(prior.points, self._factors.levels(intervals))
        fine, coarse = (self.system(points, intervals) for points in grids)
        return NestedCells(fine, coarse, grids, self.resample, self, stiff, tau)

    def _conserved_weights(self) -> list[Array | None]:
        rates = self._rates(self.points)
        if self.timeline.driven:
            rates = self._new_rates(self.pde.mapped(at_any_time), self.points)
        return conserved_weights(rates, self.statement.initial)

    def _rest_state(self, points: Points) -> CachedArray | None:
        profile = self._rest(self.statement.start)
        return None if profile is None else CachedArray(self.remap(profile, points).numpy())

    def _with_derived(self, state: Tensor, t: float) -> Tensor:
        return self._rates(self.points).with_derived(state, t)

    def _closed(self, state: Tensor, wanted: Sequence[Jet], wall: Boundary, t: float) -> Layers:
        rates, held = self._rates(self.points), [x for x in wanted if x.channel in wall.channels]
        closure = rates.grid.walls[wall.axis][wall.side]
        return closure.for_outputs(rates.frame(state, t).normals[closure], held, t) if held else {}

    def metric(self, tau: float, steps: int) -> Operator:
        """The linear map that weights a one-step error by its effect on a rollout of `steps` steps.

        What survives diffusion over a step `tau` counts fully, and the rest by `steps**-0.5`.
        """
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

    def _plain_controller(self, points: Points, state: Tensor, t: float, tau: float) -> Controller:
        system = self.system(points, self.timeline.intervals(t, tau), for_solver=True)
        substeps = 2 * math.ceil(tau / (system.longest_step or tau))
        most = _MOST_SUBSTEPS if self.timeline.driven else 0  # Data may speed the waves up.
        while substeps < most and system.outruns(t + tau, state, 2 * tau / substeps):
            substeps *= 2
        return Controller(tau / substeps)
