"""The `Discretisation` in flux form."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, Jet, has_jump
from hybridflow.equations.system import Wall
from hybridflow.equations.walls import as_mirror
from hybridflow.equations.waves import is_inviscid
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Operator, Pair, Points, Prior, Projection
from hybridflow.spaces.discretisation import Blueprint, Statement
from hybridflow.spaces.flux.balance import rest_profile
from hybridflow.spaces.flux.cells import Cells, centred, remap
from hybridflow.spaces.flux.conservation import conserved_weights
from hybridflow.spaces.flux.linear import Flow, Stiff
from hybridflow.spaces.flux.midpoint import sharpening
from hybridflow.spaces.flux.rates import Rates
from hybridflow.spaces.flux.solver import FluxSolver
from hybridflow.spaces.flux.terms import coefficients, with_floors
from hybridflow.spaces.flux.upwind import monotone, sharp
from hybridflow.spaces.grid import holds_jump
from hybridflow.spaces.products import varying
from hybridflow.spaces.projections import ConservedMeans, Positivity, unit_phases, weighted_mean
from hybridflow.spaces.residual import midpoint_defect, weak_residual
from hybridflow.support.abilities import Advance, known_make
from hybridflow.support.padding import Edge, Padding
from hybridflow.support.tensors import CachedArray


class FluxSpace:
    name, backend = "flux", "finite-difference"
    precision = torch.float32

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, tuple(statement.domain.values())
        if statement.system.multipliers or statement.system.mass:
            raise UnsupportedError(
                "The flux form takes no constraint and no mixed time derivative."
            )
        self.system = with_floors(statement.with_settled_conditions(), statement)
        self.state_fields = statement.fields
        self.points: Points = tuple(axis.points for axis in self.axes)
        self._target = self.points
        self.padding = Padding([self._edge(axis) for axis in range(len(self.axes))])
        self._known: dict[Any, Any] = {}  # shared by all grids
        rough = any(holds_jump(values, self.axes) for values in statement.initial[0].numpy())
        self._limiter = monotone if rough else sharp
        # By how much the error falls when the cells are halved: at a jump, with conduction, and
        # for smooth waves, whose fifth order is held back by walls and by the time steps.
        self.error_ratio = 2.0 if rough and is_inviscid(self.system) else 4.0
        rates = self._rates(self.points)
        if rates.waves and not rough and not rates.conducts:
            self.error_ratio = 12.0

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

    @property
    def _conserved(self) -> list[Array | None]:
        found: list[Array | None] = self._once(
            "conserved",
            lambda: conserved_weights(self._rates(self._target), self.statement.initial),
        )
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
        old, wide = tuple(state.shape[2:]), state.double()
        if old == points:
            return state
        if (
            increment
            or (before := self._rest(old)) is None
            or (after := self._rest(points)) is None
        ):
            return self._remapped(wide, points, not increment).to(state.dtype)
        return (self._remapped(wide - before.like(wide), points, True) + after.like(wide)).to(
            state.dtype
        )

    def _rest(self, points: Points) -> CachedArray | None:
        initial = self.statement.initial
        profile = self._once("rest", lambda: rest_profile(self._rates(self._target), initial))
        if profile is None:
            return None
        found: CachedArray = self._once(
            ("rest", points), lambda: CachedArray(remap(profile, points, self.axes).numpy())
        )
        return found

    def _remapped(self, wide: Tensor, points: Points, limited: bool) -> Tensor:
        old = tuple(wide.shape[2:])
        weighted = self._weights(old) is not None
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
        return result

    def dropper(self, points: Points) -> Operator:
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def geometry(self) -> Tensor:
        """The coefficients, and nearness to each wall."""
        cells = Cells(self.axes, self.points)
        exprs = sorted({c for expr in self.system.all_nested for c in coefficients(expr)}, key=str)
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
        return [*found, *filter(None, [self._positivity(self.points)]), *unit_phases(self.system)]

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

    def defect(self, prior: Prior, tau: float) -> Pair:
        fine = self._midpoint_rule(self.points, prior.points, tau)
        coarse = self._midpoint_rule(prior.points, prior.points, tau) if known_make(prior) else None
        return midpoint_defect(
            self, prior.points, fine, coarse, sharpening(self._rates(prior.points), tau)
        )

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

    def right_side(self, accuracy: int | None) -> Operator:
        return self._rates(self.points)

    def jet_values(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        rates, found = self._rates(self.points), []
        if any(jet.channel >= self.system.size for jet in wanted):
            state = rates.completed(state)
        for jet in wanted:
            found.append(state[:, jet.channel])
            for axis, (times, h) in enumerate(zip(jet.order, rates.cells.spacing)):
                found[-1] = centred(found[-1], axis + 1, times, self.axes[axis].periodic) / h**times
        return found

    def weights(self, axis: int, integrand: Expr) -> Array:
        return self.axes[axis].weights()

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
