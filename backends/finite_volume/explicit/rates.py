"""The right-hand side of a system in flux form, on one grid."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.cells import Cells, inward, mean, wrapped
from hybridflow.backends.finite_volume.closure import Closure
from hybridflow.backends.finite_volume.explicit.derived import StageSolver, as_one
from hybridflow.backends.finite_volume.explicit.kinks import KinkDissipation
from hybridflow.backends.finite_volume.explicit.staggered import Staggered, StaggeredValues
from hybridflow.backends.finite_volume.explicit.upwind import Limiter, find_waves
from hybridflow.backends.finite_volume.terms import Divergence, sort_terms
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, jets, written_out
from hybridflow.problem.equations.evaluation import Node
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.waves import kink_speeds
from hybridflow.support.types import Array

_Imbalances = dict[tuple[int, int], Tensor]  # by row and axis


def _is_linear(expr: Expr) -> bool:
    pointwise = written_out(expr)
    return not any(jets(pointwise.diff(symbol)) for symbol in jets(pointwise))


class _Term:
    """One divergence on the grid."""

    def __init__(self, divergence: Divergence, grid: Staggered) -> None:
        self.row, self.axis, factor, carried, conducted = self.divergence = divergence
        self.dim, self.h = self.axis + 2, grid.cells.spacing[self.axis]
        self.closures = [grid.closures[key] for key in grid.closures if key[0] == self.axis]
        # A capacity, such as C or r**2, is what coarse cells must average.
        self.capacity: Array | None = None
        self.factor = grid.node(factor)
        if factor.free_symbols and not jets(factor) and not factor.has(Derivative, TIME):
            means = grid.cells.at_centres(1 / factor)
            capacity, decomp = (
                grid.cells.window.crop(torch.tensor(means.at(0)))[0, 0].numpy(),
                grid.cells.decomp,
            )
            if 0 < decomp.least(capacity) * decomp.largest(capacity) < np.inf:
                self.capacity = abs(capacity)
                self.factor = lambda frame: 1 / means.like(frame.state, 0)
        self.conducted = None if conducted.is_zero else grid.with_walls(conducted, self.axis)
        self.carried = None if carried.is_zero else self._with_walls(carried, grid)
        self.product = self._with_walls(factor, grid) if jets(factor) and self.carried else None

    def _with_walls(self, expr: Expr, grid: Staggered) -> Node:
        """The cells, between the two walls or their periodic neighbours."""
        inner = grid.field(expr)
        ends = [grid.at_wall(expr, self.axis, closure.side) for closure in self.closures]

        def extended(frame: StaggeredValues) -> Tensor:
            if not ends:
                return wrapped(inner(frame), self.dim)
            parts = (node(frame) for node in (ends[0], inner, ends[1]))
            return torch.cat([x.expand(len(frame.state), *x.shape[1:]) for x in parts], self.dim)

        return extended

    def __call__(self, frame: StaggeredValues, stiff_only: bool) -> tuple[Tensor, Tensor | None]:
        """The term with central fluxes, and its imbalance on each face."""
        dim, imbalance = self.dim, None
        flux = self.conducted(frame) if self.conducted else None
        rate = torch.zeros_like(frame.channels[0])
        if self.carried and not stiff_only:
            values = self.carried(frame)
            imbalance = -across(values, dim, bool(self.closures))
            if self.product:
                imbalance = imbalance * mean(self.product(frame), dim)
                rate = -mean(imbalance, dim) / self.h
            else:
                central = mean(values, dim)
                for closure in self.closures:
                    inward(central, dim, closure.side, 0).copy_(
                        inward(values, dim, closure.side, 0)
                    )
                flux = central if flux is None else flux + central
                factor = self.factor(frame)
                imbalance = imbalance * (
                    on_faces(factor, dim, not self.closures)
                    if self.divergence.factor.free_symbols
                    else factor
                )
        if flux is None:
            return rate, imbalance
        for closure in self.closures:
            if self.divergence in closure.fluxes:
                given = closure.value(
                    closure.fluxes[self.divergence], frame.normals[self.axis, closure.side], frame.t
                )
                inward(flux, dim, closure.side, 0).copy_(given)
        return rate + torch.diff(flux, dim=dim) * (self.factor(frame) / self.h), imbalance


def across(values: Tensor, dim: int, walled: bool) -> Tensor:
    """The jump across each face. A wall is only half a cell away, so its jump counts twice."""
    jumps = torch.diff(values, dim=dim)
    for side in (0, 1) if walled else ():
        inward(jumps, dim, side, 0).mul_(2)
    return jumps


def on_faces(field: Tensor, dim: int, periodic: bool) -> Tensor:
    ends = [inward(field, dim, side ^ periodic, 0) for side in (0, 1)]
    return mean(torch.cat([ends[0], field, ends[1]], dim), dim)


class Rates:
    """`dt(u)` as a function of the state and the time. A frame lies on the cells' window."""

    def __init__(
        self, pde: Pde, cells: Cells, names: Sequence[str], upwinding: str, limiter: Limiter
    ) -> None:
        self.pde, self.cells, self.limiter, self.window = pde, cells, limiter, cells.window
        whole = as_one(pde)
        divergences, rest = sort_terms(whole.nested)
        self.closures = {
            (axis, side): Closure(whole, divergences, cells, names, axis, side)
            for axis, own in enumerate(cells.axes)
            for side in (() if own.periodic else (0, 1))
        }
        self.grid = grid = Staggered(cells, self.closures)
        self.terms = [_Term(divergence, grid) for divergence in divergences]
        self._rest = [None if expr.is_zero else grid.node(expr) for expr in rest]
        self.has_source = [not expr.is_zero and not expr.has(Derivative) for expr in rest]
        self._steps = [StageSolver(s, self._rows, pde.names[s.channels[0]]) for s in pde.stages]
        self.is_linear = not pde.stages and all(map(_is_linear, pde.expressions))
        conducting = [d for d in divergences if not d.conducted.is_zero and d.row < pde.size]
        self.conducts = bool(conducting)
        self.conducts_linearly = all(
            not jets(d.factor) and _is_linear(d.conducted) for d in conducting
        )
        self.waves = []
        for axis in range(len(cells.axes) * (upwinding != "off")):
            carried: dict[int, list[Expr]] = defaultdict(list)
            for d in divergences:
                if d.axis == axis and not d.carried.is_zero:
                    carried[d.row] += [d.factor, d.carried]
            self.waves += find_waves(pde, grid, axis, carried, upwinding == "on")
        self._kinks = [
            KinkDissipation(grid, *found) for found in kink_speeds(pde) if upwinding != "off"
        ]
        self.has_speeds = bool(self.waves or self._kinks)
        # The upwind flux keeps the integral that the central one keeps.
        self._capacities = {
            (term.row, term.axis): term.factor
            for term in self.terms
            if term.capacity is not None and term.carried
        }

    def frame(self, state: Tensor, t: float) -> StaggeredValues:
        return StaggeredValues(self.completed(self.window.widen(state), t), t, self.closures)

    def completed(self, state: Tensor, t: float) -> Tensor:
        """With the derived channels."""
        if self._steps:
            zeros = state.new_zeros((len(state), len(self.pde.derived), *state.shape[2:]))
            state = torch.cat([state, zeros], 1)
        for step in self._steps:
            state = step(state, t)
        return state

    def _rows(self, fields: Tensor, t: float, wanted: Sequence[int]) -> Tensor:
        return torch.cat(
            self._central(StaggeredValues(fields, t, self.closures), False, wanted)[0], 1
        )

    def _central(
        self, frame: StaggeredValues, stiff_only: bool, wanted: Sequence[int] = ()
    ) -> tuple[list[Tensor], _Imbalances]:
        """The `wanted` rows, which follow each other, or else the state's."""
        zero, wanted = torch.zeros_like(frame.channels[0]), wanted or range(self.pde.size)
        rests = (self._rest[row] for row in wanted)
        rows = [zero if rest is None or stiff_only else zero + rest(frame) for rest in rests]
        imbalances: _Imbalances = {}
        for term in (term for term in self.terms if term.row in wanted):
            rate, imbalance = term(frame, stiff_only)
            rows[term.row - wanted[0]] = rows[term.row - wanted[0]] + rate
            if imbalance is not None:
                key = term.row, term.axis
                imbalances[key] = imbalances[key] + imbalance if key in imbalances else imbalance
        return rows, imbalances

    def __call__(
        self, state: Tensor, t: float, upwind: bool = True, stiff_only: bool = False
    ) -> Tensor:
        """Without `upwind` the fluxes are central. `stiff_only` keeps the conducted ones alone."""
        return self.window.crop(self.on_window(self.window.widen(state), t, upwind, stiff_only))

    def on_window(self, state: Tensor, t: float, upwind: bool, stiff_only: bool) -> Tensor:
        frame = StaggeredValues(self.completed(state, t), t, self.closures)
        rows, imbalances = self._central(frame, stiff_only)
        return self._upwinded(frame, rows, imbalances) if upwind else torch.cat(rows, 1)

    def upwinding(self, frame: StaggeredValues) -> Tensor:
        """What upwinding adds to the central rates."""
        rows, imbalances = self._central(frame, False)
        return self.window.crop(self._upwinded(frame, [0 * row for row in rows], imbalances))

    def _upwinded(
        self, frame: StaggeredValues, rows: list[Tensor], imbalances: _Imbalances
    ) -> Tensor:
        for kinks in self._kinks:
            rows[kinks.row] = rows[kinks.row] + kinks(frame)
        for waves in self.waves:
            axis, dim, own = waves.axis, waves.dim, [frame.channels[c] for c in waves.channels]
            values = torch.cat(own, 1)
            if waves.periodic:
                values = wrapped(values, dim)
            else:
                ends = [
                    torch.cat([frame.normals[axis, side][c][0] for c in waves.channels], 1)
                    for side in (0, 1)
                ]
                values = torch.cat([ends[0], values, ends[1]], dim)
            jumps = across(values, dim, not waves.periodic)
            none = 0 * jumps[:, :1]
            imbalance = torch.cat([none + imbalances.get((c, axis), 0) for c in waves.channels], 1)
            fluxes = (
                waves.correction(frame, imbalance, jumps, self.limiter) / self.cells.spacing[axis]
            )
            for row, flux in zip(waves.channels, fluxes.split(1, 1)):
                if (row, axis) in self._capacities:
                    weight = self._capacities[row, axis](frame).abs()
                    change = weight * torch.diff(
                        flux / on_faces(weight, dim, waves.periodic), dim=dim
                    )
                else:
                    change = torch.diff(flux, dim=dim)
                rows[row] = rows[row] - change
        return torch.cat(rows, 1)

    def with_wall_states(self, state: Tensor, t: float) -> list[Tensor]:
        """The state, and copies of it whose cells at one wall have that wall's values."""
        frame = self.frame(state, t)
        found = [state := frame.state[:, : state.shape[1]]]
        for (axis, side), normals in frame.normals.items():
            found.append(state.clone())
            for channel in self.closures[axis, side].fixed & set(range(state.shape[1])):
                inward(found[-1][:, channel : channel + 1], axis + 2, side, 0).copy_(
                    normals[channel][0]
                )
        return list(map(self.window.crop, found))

    @torch.no_grad()
    def crossings(self, state: Tensor, t: float) -> tuple[float, bool]:
        """How many cells the waves cross in unit time, and whether they need upwinding."""
        frame, upwinded = self.frame(torch.cat(self.with_wall_states(state, t)), t), False
        fastest = [0.0] * len(self.cells.axes)

        def largest(field: Tensor) -> float:
            return float(self.cells.decomp.grid_max(self.window.crop(field), field.ndim))

        for waves in self.waves:
            speed = waves.speed(frame).nan_to_num(0, 0)
            share = waves.share(frame, speed)
            upwinded |= share is None or largest(share) > 0
            fastest[waves.axis] = max(fastest[waves.axis], largest(speed))
        for kinks in self._kinks:
            fastest[kinks.axis] = max(fastest[kinks.axis], largest(kinks.speed(frame)))
        return sum(speed / h for speed, h in zip(fastest, self.cells.spacing)), upwinded
