"""The `Discretisation` in flux form."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.equations.algebra import Derivative, Expr, has_jump, jets, where
from hybridflow.equations.system import System, Wall
from hybridflow.equations.walls import as_mirror
from hybridflow.equations.waves import is_inviscid
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Operator, Pair, Points, Prior, Projection
from hybridflow.spaces.discretisation import Blueprint, Statement
from hybridflow.spaces.flux.cells import Cells, remap, slopes
from hybridflow.spaces.flux.linear import Flow, Stiff
from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.flux.solver import FluxSolver
from hybridflow.spaces.flux.upwind import monotone, sharp
from hybridflow.spaces.grid import holds_jump
from hybridflow.spaces.products import varying
from hybridflow.spaces.projections import ConservedMeans, Positivity, weighted_mean
from hybridflow.spaces.residual import midpoint_defect, weak_residual
from hybridflow.support.abilities import Advance, known_make
from hybridflow.support.padding import Edge, Padding
from hybridflow.support.tensors import CachedArray


def _with_floors(system: System, statement: Statement) -> System:
    """A `positive` field that divides, as a depth does, counts as no less than 1e-4 of its peak."""
    peaks = statement.initial[0].flatten(1).amax(1).tolist()

    def floored(expr: Expr) -> Expr:
        powers = {}
        for power in expr.atoms(sympy.Pow):
            jet = jets(power.base).get(power.base)
            if (
                jet
                and not any(jet.order)
                and statement.positive[jet.channel]
                and not (power.exp.is_Integer and power.exp > 0)
            ):
                floor = sympy.Float(1e-4 * peaks[jet.channel] * bool(power.exp < 0))
                powers[power] = where(power.base - floor, power.base, floor) ** power.exp
        return expr.xreplace(powers)

    terms = tuple(term._replace(expr=floored(term.expr)) for term in system.terms)
    return dataclasses.replace(system, nested=tuple(map(floored, system.nested)), terms=terms)


def _coefficients(expr: Expr) -> Iterator[Expr]:
    """The largest parts of `expr` that depend on position alone."""
    if not jets(expr) and not expr.has(Derivative):
        yield from [expr] * bool(expr.free_symbols)
    else:
        for part in expr.args:
            yield from _coefficients(part)


class FluxSpace:
    name, backend = "flux", "finite-difference"
    precision = torch.float32

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, tuple(statement.domain.values())
        if statement.system.multipliers or statement.system.mass:
            raise UnsupportedError(
                "The flux form takes no constraint and no mixed time derivative."
            )
        self.system = _with_floors(statement.with_settled_conditions(), statement)
        self.state_fields = statement.fields
        self.points: Points = tuple(axis.points for axis in self.axes)
        self._target = self.points
        self.padding = Padding([self._edge(axis) for axis in range(len(self.axes))])
        self._known: dict[Any, Any] = {}  # shared by all grids
        rough = any(holds_jump(values, self.axes) for values in statement.initial[0].numpy())
        # By how much the error falls when the cells are halved.
        self.error_ratio = 2.0 if rough and is_inviscid(self.system) else 4.0
        self._limiter = monotone if rough else sharp
        self._rates(self.points)

    def _edge(self, axis: int) -> Edge:
        """A network sees a fixed constant as an odd mirror, and any other wall as an even one."""
        if self.axes[axis].periodic:
            return Edge("periodic")
        walls = [[Wall(1), Wall(1)] for _ in self.system.channels]
        for condition in self.system.conditions:
            if condition.axis == axis and (image := as_mirror(condition)):
                walls[image[0]][condition.side] = image[1]
        signs = tuple((low.sign, high.sign) for low, high in walls)
        return Edge("mirror", signs, tuple((low.value, high.value) for low, high in walls))

    def _once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._known:
            with torch.inference_mode(False), torch.no_grad():
                self._known[key] = make()
        return self._known[key]

    def _rates(self, points: Points) -> Rates:
        names, upwinding = list(self.statement.domain), self.statement.upwinding
        rates: Rates = self._once(
            ("rates", points),
            lambda: Rates(self.system, Cells(self.axes, points), names, upwinding, self._limiter),
        )
        return rates

    def _initial(self, points: Points) -> Tensor:
        return self.resample(self.statement.initial, points)

    def _stiff(self, points: Points) -> Stiff | None:
        rates = self._rates(points)
        stiff: Stiff | None = self._once(
            ("stiff", points),
            lambda: Stiff(rates, self._initial(points)) if rates.conducts else None,
        )
        return stiff

    def _flow(self, points: Points, tau: float) -> Flow:
        stiff = self._stiff(points)
        stiff = stiff if stiff and stiff.has_flow else None
        flow: Flow = self._once(
            ("flow", points, tau), lambda: Flow(self._rates(points), stiff, tau)
        )
        return flow

    def _find_conserved(self) -> list[Array | None]:
        """Each channel's weight in a conserved integral, if it has one, tried on random states."""
        rates, initial = self._rates(self._target), self.statement.initial
        sizes = initial.abs().amax(tuple(range(2, initial.ndim)), keepdim=True)
        noise = torch.rand((4, *initial.shape[1:]), generator=torch.Generator().manual_seed(0))
        amplitudes = initial.new_tensor([1e-3, 0.1, 0.1, 1]).view(-1, *[1] * (initial.ndim - 1))
        noise = amplitudes * noise * torch.where(sizes > 0, sizes, float(sizes.max()) or 1.0)
        noise[1] *= sizes[0] > 0  # The size of a field at rest is a guess.
        trials = rates(initial + noise).numpy()
        trials = trials[np.isfinite(trials).reshape(4, -1).all(axis=1)]
        found: list[Array | None] = []
        for row in range(self.system.size):
            capacities = [
                t.capacity for t in rates.terms if t.row == row and t.capacity is not None
            ]
            weights = [np.ones(self._target), *capacities] * (
                len(trials) > 0 and not rates.has_source[row]
            )
            totals = ((w, (w * trials[:, row]).reshape(len(trials), -1)) for w in weights)
            kept = (
                w / w.mean() for w, x in totals if (abs(x.sum(1)) <= 1e-11 * abs(x).sum(1)).all()
            )
            found.append(next(kept, None))
        return found

    @property
    def _conserved(self) -> list[Array | None]:
        found: list[Array | None] = self._once("conserved", self._find_conserved)
        return found

    def _weights(self, points: Points) -> CachedArray | None:
        def make() -> CachedArray | None:
            weights = np.stack([np.ones(self._target) if w is None else w for w in self._conserved])
            uniform = (weights == 1).all()
            return (
                None
                if uniform
                else CachedArray(remap(torch.from_numpy(weights), points, self.axes).numpy())
            )

        found: CachedArray | None = self._once(("weights", points), make)
        return found

    def coordinates(self) -> dict[str, Array]:
        return dict(zip(self.statement.domain, Cells(self.axes, self.points).centres))

    def coarsened(self, points: Points) -> "FluxSpace":
        space = copy.copy(self)
        space.points = points
        return space

    def _averaged(self, state: Tensor, points: Points, limited: bool) -> Tensor:
        weights = self._weights(tuple(state.shape[2:]))
        if weights is None:
            return remap(state, points, self.axes, limited)
        total, weight = (
            remap(x, points, self.axes, False)
            for x in (state * weights.like(state), weights.like(state))
        )
        return total / weight

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        """Cell averages one way. The other way limited slopes, such that averaging undoes it."""
        old, limited = tuple(state.shape[2:]), not increment
        if old == points:
            return state
        wide, weighted = state.double(), self._weights(old) is not None
        if all(n <= m for n, m in zip(points, old)):
            result = self._averaged(wide, points, limited)
        else:
            result = remap(wide, points, self.axes, limited)
            nested = all(
                n % m == 0 and (n // m % 2 or not a.periodic)
                for n, m, a in zip(points, old, self.axes)
            )
            for _ in range(0 if nested and not weighted else 2):
                result = result + remap(
                    wide - self._averaged(result, old, limited), points, self.axes, limited
                )
        if weighted:
            result = (
                result
                + weighted_mean(wide, self._weights(old))
                - weighted_mean(result, self._weights(points))
            )
        return result.to(state.dtype)

    def dropper(self, points: Points) -> Operator:
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def geometry(self) -> Tensor:
        """The coefficients, and nearness to each wall."""
        cells = Cells(self.axes, self.points)
        exprs = sorted({c for expr in self.system.nested for c in _coefficients(expr)}, key=str)
        with np.errstate(all="ignore"):
            fields = [np.nan_to_num(cells.at_centres(expr), posinf=0, neginf=0) for expr in exprs]
        for place, axis in zip(np.indices(self.points), self.axes):
            fields += (
                [] if axis.periodic else [np.exp(-place / 2) - np.exp((place - place.max()) / 2)]
            )
        return varying(fields, self.points)

    def _positivity(self, points: Points) -> Positivity | None:
        marked = self.statement.positive
        return Positivity(marked, len(points), self._weights(points)) if any(marked) else None

    def projections(self) -> list[Projection]:
        kept, found = [weight is not None for weight in self._conserved], []
        found += [ConservedMeans(kept, len(self.points), self._weights(self.points))] * any(kept)
        return [*found, *filter(None, [self._positivity(self.points)])]

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        flows = [self._flow(self.points, tau / 2**k) for k in range(halvings + 1)]
        dtype = torch.float64 if flows[0].stiff else None  # The stiff part cancels in the forcing.

        def residual(before: Tensor, after: Tensor) -> Tensor:
            start, end, own = before.to(dtype), after.to(dtype), flows
            if (stiff := flows[0].stiff) and stiff.adapts:
                shares = stiff.shares([start, end])
                own = [flow.turned_down(shares) for flow in flows]
            return weak_residual(own, start, end - start).to(after.dtype)

        return residual

    def _midpoint_rule(self, points: Points, prior: Points, tau: float) -> Pair:
        """Diffusion that depends on the state is integrated as the prior's grid has it."""
        flow, coarse = self._flow(points, tau), self._stiff(prior)
        dtype = torch.float64 if flow.stiff else None

        def change(state: Tensor, halfway: Tensor) -> Tensor:
            start, middle, own = state.to(dtype), halfway.to(dtype), flow
            if flow.stiff and flow.stiff.adapts and coarse:
                shares = coarse.shares([self.resample(middle, prior)])
                own = flow.turned_down(remap(shares, points, self.axes).clamp(0, 1))
            return own.end(start, [own.forcing(middle)]).to(state.dtype)

        return change

    def _sharpening(self, coarse: Points, tau: float) -> Pair | None:
        """Replaces what waves do in the prior's step by what they do to this grid's slopes.

        Their speeds are frozen at the prior's, so the equations are not evaluated on this grid.
        """
        rates, rough = self._rates(coarse), self._limiter is monotone

        def change(field: Tensor, axis: int, limited: bool) -> Tensor:
            own = self.axes[axis]
            return slopes(field, axis + 2, own.periodic, limited) * (
                tau * field.shape[axis + 2] / own.length
            )

        def drift(state: Tensor, start: Tensor) -> Tensor:
            frame = rates.frame(start)
            theirs, ours = -tau * rates.upwinding(frame), torch.zeros_like(state)
            for waves in rates.waves:
                rows, columns, entries = zip(*waves.jacobian(frame))
                speeds = remap(torch.cat(entries, 1), self.points, self.axes).split(1, 1)
                wide, narrow = change(start, waves.axis, False), change(state, waves.axis, rough)
                for row, column, entry, speed in zip(rows, columns, entries, speeds):
                    theirs[:, row] += entry[:, 0] * wide[:, column]
                    ours[:, row] -= speed[:, 0] * narrow[:, column]
            return ours + self.resample(theirs, self.points, increment=True)

        return drift if rates.waves else None

    def defect(self, prior: Prior, tau: float) -> Pair:
        fine, sharpening = (
            self._midpoint_rule(self.points, prior.points, tau),
            self._sharpening(prior.points, tau),
        )
        coarse = self._midpoint_rule(prior.points, prior.points, tau) if known_make(prior) else None
        return midpoint_defect(self, prior.points, fine, coarse, sharpening)

    def propagator(self, tau: float) -> Operator:
        flow = self._flow(self.points, tau)
        return lambda error: error + flow.end(error.double(), [0 * error.double()]).to(error.dtype)

    def damper(self, strength: float) -> Operator:
        """A fourth difference that scales the shortest wave by about `1/(1 + strength)`."""
        scalars, share = (
            self.padding.for_scalars(),
            strength / (1 + strength) / (16 * len(self.axes)),
        )

        def change(state: Tensor) -> Tensor:
            total = torch.zeros_like(state)
            for axis in range(len(self.axes)):
                widths = [(2, 2) if other == axis else (0, 0) for other in range(len(self.axes))]
                total = total - share * torch.diff(scalars(state, widths), n=4, dim=axis + 2)
            return total

        return change

    def metric(self, tau: float, steps: int) -> Operator:
        """What diffusion leaves of an error after one more step lasts. The rest counts once."""
        if (
            (stiff := self._flow(self.points, tau).stiff) is None
            or stiff.adapts
            or tau * stiff.radius < 1
        ):
            return lambda error: error
        propagate = self.propagator(tau)
        return lambda error: torch.lerp(propagate(error), error, steps**-0.5)

    def conserved_quantities(self) -> list[str]:
        pairs = zip(self.system.channels, self._conserved)
        return [name + " (weighted)" * bool(np.ptp(w)) for name, w in pairs if w is not None]

    def breaches(self, state: Tensor) -> list[str]:
        """A state that starts with a jump at a wall is an ordinary problem here."""
        return []

    def _refusal(self, backend: str) -> UnsupportedError:
        fix = (
            ""
            if any(map(has_jump, self.system.nested))
            else ', or give the walled axis spacing = "chebyshev"'
        )
        return UnsupportedError(
            f"The {backend} backend cannot solve this problem, which is in flux form. Use the "
            f"finite-difference backend of order 2{fix}."
        )

    def spectral_solver(self, points: Points) -> Advance:
        raise self._refusal("spectral")

    def blueprints(self) -> Callable[[Points], Blueprint]:
        raise self._refusal("dedalus")

    def difference_solver(self, points: Points, order: int = 2) -> FluxSolver:
        if order != 2:
            raise self._refusal("fourth-order finite-difference")
        return FluxSolver(
            self._rates(points),
            self._stiff(points),
            self._initial(points),
            self._positivity(points),
        )

    def coarser_solver(self, tau: float) -> tuple[Points, Operator]:
        points = tuple(max(4, n // 2) for n in self.points)
        solver = self.difference_solver(points)
        substeps = 2 * solver.least_substeps(tau)
        return points, lambda state: solver(state, tau / substeps, substeps)
