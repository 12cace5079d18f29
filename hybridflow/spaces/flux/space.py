"""The `Discretisation` in flux form."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.core.control import Advance, Controller, Solver
from hybridflow.core.defect import TwoGrid
from hybridflow.core.prior import BasePrior
from hybridflow.core.space import OfTwoStates, Rewrite
from hybridflow.equations.algebra import Jet, has_jump, jets, written_out
from hybridflow.equations.freezing import Levels, StiffFactors, at_any_time, factors, frozen
from hybridflow.equations.pde import Pde, Wall
from hybridflow.equations.timeline import Piece, spanning
from hybridflow.equations.walls import as_mirror
from hybridflow.equations.waves import is_inviscid
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Operator, Points, T
from hybridflow.spaces.discretisation import Discretisation, Statement
from hybridflow.spaces.flux.balance import rest_profile
from hybridflow.spaces.flux.cells import Cells, centred
from hybridflow.spaces.flux.conservation import conserved_weights
from hybridflow.spaces.flux.linear import Stiff
from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.flux.system import FluxSystem, NestedCells, third_order
from hybridflow.spaces.flux.terms import coefficients, with_floors
from hybridflow.spaces.flux.transfer import CellTransfer
from hybridflow.spaces.flux.upwind import monotone, sharp
from hybridflow.spaces.grid import holds_jump
from hybridflow.spaces.projections import ConservedMeans, Positivity
from hybridflow.support.layout import WHOLE
from hybridflow.support.padding import Edge, Padding


def _set_up_once(make: Callable[..., T], kept: int | None = None) -> Callable[..., T]:
    """What it gives may serve a training later."""
    return functools.lru_cache(kept)(torch.inference_mode(False)(torch.no_grad()(make)))


class FluxSpace(Discretisation):
    name, backend = "flux", "finite-difference"

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        if statement.pde.multipliers or statement.pde.mass:
            raise UnsupportedError(
                "The flux form takes no constraint and no mixed time derivative."
            )
        self.pde = pde = with_floors(statement.with_settled_conditions(), statement)
        self.padding = Padding([self._edge(axis) for axis in range(len(self.axes))])
        rough = any(holds_jump(WHOLE, values, self.axes) for values in statement.initial[0].numpy())
        self._limiter = monotone if rough else sharp
        terms = (term for row in pde.nested for term in sympy.Add.make_args(row))
        stiff = [t for t in terms if any(sum(j.order) > 1 for j in jets(written_out(t)).values())]
        stiff += [condition.expr for condition in pde.conditions]
        self._factors = StiffFactors(stiff, self.own_lines(), WHOLE)
        # These serve all grids.
        self._rates = _set_up_once(lambda points: self._new_rates(pde, points))
        self._frozen = _set_up_once(self._new_frozen, 32)
        self._stiff = _set_up_once(self._new_stiff, 32)
        self._system = _set_up_once(self._new_system, 64)
        self._transfer = _set_up_once(self._new_transfer)
        self._conserved = _set_up_once(self._conserved_weights)
        # At a jump the error halves with the cells. Smooth waves have fifth order, which walls and
        # the time steps hold back.
        self.error_ratio = 2.0 if rough and is_inviscid(pde) else 4.0
        rates = self._rates(self.points)
        if rates.waves and not rough and not rates.conducts:
            self.error_ratio = 12.0

    def _edge(self, axis: int) -> Edge:
        """A network sees a fixed constant as an odd mirror, and any other wall as an even one."""
        if self.axes[axis].periodic:
            return Edge("periodic")
        walls = [[Wall(1), Wall(1)] for _ in self.pde.channels]
        for condition in self.pde.conditions:
            if condition.axis == axis and (image := as_mirror(condition)):
                walls[image[0]][condition.side] = image[1]
        signs = tuple((low.sign, high.sign) for low, high in walls)
        return Edge("mirror", signs, tuple((low.value, high.value) for low, high in walls))

    def _new_rates(self, pde: Pde, points: Points) -> Rates:
        names, upwinding = list(self.statement.domain), self.statement.upwinding
        return Rates(pde, Cells(self.axes, points), names, upwinding, self._limiter)

    def _new_frozen(self, points: Points, levels: Levels) -> Rates:
        """With no factor that holds the time, but in the equations of fields with no dt."""
        if not factors(self.pde.expressions):
            return self._rates(points)
        pde = dataclasses.replace(self.pde.mapped(frozen(levels)), stages=self.pde.stages)
        return self._new_rates(pde, points)

    def _new_stiff(self, points: Points, levels: Levels) -> Stiff | None:
        rates, t = self._frozen(points, levels), self.statement.start
        if not rates.conducts:
            return None
        initial = self.resample(self.statement.initial, points)
        whole = (
            rates is self._rates(points) and rates.is_linear and not rates.crossings(initial, t)[1]
        )
        return Stiff(rates, initial, t, whole)

    def _new_system(self, points: Points, levels: Levels, for_solver: bool) -> FluxSystem:
        """A solver takes conduction out of F only if it is linear, and stiffer than the waves."""
        rates, stiff, t = self._rates(points), self._stiff(points, levels), self.statement.start
        initial = self.resample(self.statement.initial, points)
        level = WHOLE.grid_mean(initial).expand_as(initial)

        @functools.lru_cache(3)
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
        self, points: Points, pieces: Sequence[Piece], for_solver: bool = False
    ) -> FluxSystem:
        return self._system(points, self._factors.levels(pieces), for_solver)

    def two_grid(self, prior: BasePrior, pieces: Sequence[Piece]) -> TwoGrid:
        grids = (self.points, prior.points)
        stiff = self._stiff(prior.points, self._factors.levels(pieces))
        fine, coarse = (self.system(points, pieces) for points in grids)
        return NestedCells(fine, coarse, grids, self.resample, stiff, spanning(pieces).size)

    def _conserved_weights(self) -> list[Array | None]:
        rates = self._rates(self.points)
        if self.timeline.driven:
            rates = self._new_rates(self.pde.mapped(at_any_time), self.points)
        return conserved_weights(rates, self.statement.initial)

    def _new_transfer(self) -> CellTransfer:
        weights = np.stack([np.ones(self.points) if w is None else w for w in self._conserved()])
        rest = rest_profile(self._rates(self.points), self.statement.initial, self.statement.start)
        return CellTransfer(
            self.axes, None if (weights == 1).all() else torch.from_numpy(weights[None]), rest
        )

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        return state if state.shape[2:] == points else self._transfer()(state, points, increment)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """The coefficients, and nearness to each wall."""
        cells = Cells(self.axes, self.points)
        rows = map(rewrite or (lambda x: x), self.pde.all_nested)
        exprs = sorted({c for expr in rows for c in coefficients(expr)}, key=str)
        fields = [np.nan_to_num(cells.at_centres(e).at(0)[0, 0], posinf=0, neginf=0) for e in exprs]
        for place, axis in zip(np.indices(self.points), self.axes):
            if not axis.periodic:
                fields.append(np.exp(-place / 2) - np.exp((place - place.max()) / 2))
        return self._geometry(fields)

    def _positivity(self, points: Points) -> Positivity | None:
        if not any(marked := self.statement.positive):
            return None
        return Positivity(WHOLE, marked, len(points), self._transfer().weights(points))

    def projections(self) -> list[OfTwoStates]:
        kept = [w is not None for w in self._conserved()]
        weights = self._transfer().weights(self.points)
        means = ConservedMeans(WHOLE, kept, len(self.points), weights) if any(kept) else None
        return [projection for projection in (means, self._positivity(self.points)) if projection]

    def metric(self, tau: float, steps: int) -> Operator:
        """What diffusion leaves of an error after one more step lasts. The rest counts once."""
        start = self.statement.start
        stiff = self.system(self.points, [Piece(start, tau)]).stiff
        if stiff is None or stiff.adapts or tau * stiff.radius < 1:
            return lambda error: error
        propagate = self.propagator(tau, start)
        return lambda error: torch.lerp(propagate(error), error, steps**-0.5)

    def tendency(self, state: Tensor, t: float = 0.0) -> Tensor:
        return self._rates(self.points)(state, t)

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        rates, found = self._rates(self.points), []
        if any(jet.channel >= self.pde.size for jet in wanted):
            state = rates.completed(state, t)
        for jet in wanted:
            found.append(state[:, jet.channel])
            for axis, (times, h) in enumerate(zip(jet.order, rates.cells.spacing)):
                found[-1] = centred(found[-1], axis + 1, times, self.axes[axis].periodic) / h**times
        return found

    def conserved_quantities(self) -> list[str]:
        pairs = zip(self.pde.channels, self._conserved())
        return [name + " (weighted)" * bool(np.ptp(w)) for name, w in pairs if w is not None]

    def refusal(self, backend: str) -> UnsupportedError:
        fix = ', or give the walled axis spacing = "chebyshev"' * (
            not any(map(has_jump, self.pde.nested))
        )
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which is in flux form. Use the "
            f"finite-difference backend of order 2{fix}."
        )

    def difference_solver(self, points: Points, order: int = 2) -> Advance:
        if order != 2:
            return super().difference_solver(points, order)
        return Solver(third_order, functools.partial(self.system, points, for_solver=True))

    def coarser_solver(self, tau: float) -> tuple[Points, Callable[[Tensor, float], Tensor]]:
        points = tuple(max(4, n // 2) for n in self.points)
        solver = self.difference_solver(points)

        def step(state: Tensor, t: float) -> Tensor:
            pieces = self.timeline.pieces(t, tau)
            system = self.system(points, pieces, for_solver=True)
            substeps = 2 * math.ceil(tau / (system.longest_step or tau))
            while (
                self.timeline.driven
                and substeps < 2**12
                and system.outruns(t + tau, state, 2 * tau / substeps)
            ):
                substeps *= 2
            return solver(state, pieces, Controller(tau / substeps)).to(state.dtype)

        return points, step
