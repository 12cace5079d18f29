"""The `Discretisation` in a series."""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis, mean_weight, state_padding
from hybridflow.backends.spectral.fourier.blueprint import blueprint
from hybridflow.backends.spectral.fourier.constraints import (
    AdmissibleModes,
    breaches,
    conserved_channels,
)
from hybridflow.backends.spectral.fourier.differences import Differences
from hybridflow.backends.spectral.fourier.mirror import mirrored as mirror_images
from hybridflow.backends.spectral.fourier.mirror import parity_of
from hybridflow.backends.spectral.fourier.system import SeriesSystem
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.errors import UnsupportedError
from hybridflow.method.defect import Motion, TwoGrid
from hybridflow.method.norms import medians
from hybridflow.method.prior import BasePrior
from hybridflow.method.projection import ConservedMeans, Positivity
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite
from hybridflow.problem.discretisation import (
    UNTUNED,
    Blueprint,
    Discretisation,
    Statement,
    Tuning,
    stiff_parts,
)
from hybridflow.problem.equations.algebra import Expr, Jet, Order, jets
from hybridflow.problem.equations.freezing import Levels, StiffFactors, factors
from hybridflow.problem.equations.pde import Linear, Pde
from hybridflow.problem.equations.waves import can_steepen, forms_kinks
from hybridflow.problem.grid import walls_of
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Solver
from hybridflow.timestepping.integrators import etdrk4, rk4
from hybridflow.timestepping.intervals import Interval, spanning


class _InModes(TwoGrid):
    """Two grids that share their coefficients."""

    fine: SeriesSystem
    coarse: SeriesSystem

    def prolong(self, change: Values) -> Values:
        return self.fine.basis.adopt(change, self.coarse.basis)

    def restrict(self, y: Values) -> Values:
        return self.coarse.basis.adopt(y, self.fine.basis)

    def motion(self, state: Values, predicted: Values, t: float, later: float) -> Motion:
        start, change = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(start, change, self.restrict(start), self.restrict(change))


class SeriesSpace(Discretisation):
    name, takes_batches = "series", True

    def __init__(self, statement: Statement, mirrored: Pde | None = None) -> None:
        super().__init__(statement)
        mirrored = mirrored or mirror_images(statement)
        self.pde, self.padding = mirrored, state_padding(self.decomp, mirrored)
        self.backend = "finite-difference" if mirrored.unmirrored else "spectral"
        self.can_alias = mirrored.degree > 1
        self.has_few_harmonics = mirrored.degree <= 2 and all(a.periodic for a in self.axes)
        self.can_steepen = can_steepen(mirrored, len(self.points))
        self._timed = [term for term in stiff_parts(mirrored.terms) if factors([term.expr])]
        self._factors = StiffFactors((t.expr for t in self._timed), self.own_lines(), self.decomp)
        # These serve all grids.
        self.basis = functools.cache(
            functools.partial(FourierBasis, self.decomp, mirrored, self.axes)
        )
        self._transform = functools.cache(
            lambda old, new: Transform(self.basis(old), self.basis(new), self.basis(old).parity)
        )
        self._plain = functools.cache(
            lambda grid, accuracy=None: SeriesSystem(self.basis(grid), accuracy)
        )
        self._bounds = functools.lru_cache(64)(
            lambda grid, levels: self.coarsened(grid).diffusion_bounds(mirrored.terms, levels)
        )
        self._aliased = functools.cache(lambda grid: SeriesSystem(self.basis(grid), None, False))
        self._bounded = functools.lru_cache(32)(self._new_bounded)
        self._tuned = functools.lru_cache(32 if self._factors else 4)(self._new_tuned)
        self._conserved = functools.cache(
            lambda: conserved_channels(
                self._plain(self.points), statement.initial, self.state_fields
            )
        )

    @property
    def conserved(self) -> list[bool]:
        return self._conserved()

    @property
    def has_waves(self) -> bool:  # type: ignore[override]
        return bool(self.pde.terms) and self._plain(self.points).waves is not None

    def _new_bounded(
        self, points: Points, accuracy: int | None, fine: Points, tau: float, levels: Levels
    ) -> SeriesSystem:
        """With the bounds on the diffusion that is stiff on the `fine` grid."""

        def is_stiff(bound: Linear) -> bool:
            symbol = self.decomp.largest(abs(self.basis(fine).symbol(bound.order)))
            return bool(tau * abs(bound.coefficient) * symbol > 0.5)

        system = self._plain(points) if accuracy is None else self._plain(points, accuracy)
        return system.split(list(filter(is_stiff, self._bounds(fine, levels)))) if tau else system

    def system(
        self, points: Points, intervals: Sequence[Interval], accuracy: int | None = None
    ) -> SeriesSystem:
        tau, levels = spanning(intervals).size, self._factors.levels(intervals)
        return self._bounded(points, accuracy, self.points, tau, levels)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> _InModes:
        systems = (
            self.system(self.points, intervals),
            self.system(prior.points, intervals, prior.accuracy),
        )
        return _InModes(*systems, (self.points, prior.points), self.resample)

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        if not needs.defect:
            return super().predict(prior, state, t, tau, needs)
        defect = self.defect_at(prior, t, tau, needs.plain_midpoint)
        grids = cast(_InModes, defect.grids)
        fine, coarse, same = grids.fine, grids.coarse, self.points == prior.points
        coarse_start = grids.restrict(start := fine.encode(state, t))
        before = state if same else coarse.decode(coarse_start, t)
        drift = coarse.encode_change(prior.advance(before, t, tau) - before)
        drift = drift if same else coarse.filtered(drift)
        lost = start - grids.prolong(coarse_start)
        change = grids.prolong(drift) - lost
        return Prediction(
            state + fine.decode_change(change),
            fine.decode_change(lost) if needs.dropped else None,
            defect.of(Motion(start, change, coarse_start, drift)),
        )

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := self.decomp.points(state)) == points:
            return state
        source, to_grid = self.basis(old), self._transform(old, points).values
        if increment:
            return cast(Tensor, to_grid(source.forward(state)))
        # A float32 FFT scales each mode by the same 1 + 1e-7 every time, which would add up.
        found: Tensor = self.basis(points).lifted(to_grid(source.encode(state.double())))
        return found.to(state.dtype)

    def _filter(self, weights: Array, encode: Operator) -> Operator:
        basis, factors = self.modes(), CachedArray(weights)
        return lambda state: basis.backward((modes := encode(state)) * factors.like(modes))

    def high_pass_filter(self, points: Points) -> Operator:
        basis, coarse = self.modes(), self.basis(points)
        ones = torch.ones((1, 1, *coarse.shape), dtype=torch.float64)
        return self._filter(1 - basis.adopt(ones, coarse).numpy(), basis.encode)

    def damper(self, strength: float) -> Operator:
        basis = self.modes()
        height = sum((k * h / np.pi) ** 12 for k, h in zip(basis.wavenumbers, basis.spacing))
        return self._filter(np.expm1(-strength * height), basis.encode)

    def stiffness_weights(self, tau: float) -> Operator:
        rate = abs(self._plain(self.points).linear.rate).sum(axis=-1).max(axis=(-1, -2))
        return self._filter(1 / (1 + tau * rate / 2), self.modes().forward)

    def metric(self, tau: float, steps: int) -> Operator:
        system, basis = (
            self.system(self.points, [Interval(self.statement.start, tau)]),
            self.modes(),
        )
        damping = np.einsum("...ii->...i", system.linear.rate.real).reshape(
            *basis.shape, self.pde.size
        )
        lifetime = 1 / (1 / steps - np.expm1(-tau * damping.clip(min=0)))
        weights = np.moveaxis(np.sqrt(lifetime / steps), -1, 0)
        return self._filter(weights, lambda error: system.constrained(basis.forward(error)))

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        return self._geometry(self._coefficients(self.pde.all_terms, rewrite))

    def projections(self) -> list[OfTwoStates]:
        dimension, positive = len(self.points), self.statement.positive
        projections: list[OfTwoStates] = []
        if self.pde.multipliers or not all(axis.periodic for axis in self.axes):
            projections.append(AdmissibleModes(self._plain(self.points)))
        if any(self.conserved):
            projections.append(ConservedMeans(self.decomp, self.conserved, dimension))
        if any(positive):
            projections.append(Positivity(self.decomp, positive, dimension))
        return projections

    def modes(self) -> FourierBasis:
        return self.basis(self.points)

    def uniform(self, state: Tensor) -> Tensor:
        basis, state = self.modes(), state.double()
        lift = state.new_zeros(()) if basis.lift is None else cast(Tensor, basis.lift.like(state))
        level = medians(self.decomp, state - lift)
        even = [min(map(min, self.pde.signs(c))) > 0 for c in range(self.pde.size)]
        return (level * level.new_tensor(even).view_as(level) + lift).expand(1, *state.shape[1:])

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        decomp, basis = self.decomp, self.basis(self.decomp.points(state))
        heights = [abs(k) * h / np.pi for k, h in zip(basis.wavenumbers, basis.spacing)]
        order = 2 if forms_kinks(self.pde) else 1  # A kink is a shock in the slope.
        slopes = basis.encode(state).abs().square().cpu().numpy()
        slopes = slopes * sum(k**2 for k in heights) ** order
        short = slopes[..., functools.reduce(np.maximum, heights) > 0.5].sum(axis=-1)
        floor = (
            1e-10 * decomp.mean_from(state.square(), 2).cpu() + 1e-6 * scales.cpu().flatten() ** 2
        )
        whole = decomp.total(slopes.sum(basis.dims)) + floor.numpy() * 1e-4 ** (order - 1)
        return float((decomp.total(short) / whole).max())

    def right_side(self, accuracy: int | None) -> Callable[[Tensor, float], Tensor]:
        if (accuracy := 2 if self.pde.unmirrored else accuracy) is None:
            return self.tendency
        system = Differences(self._plain(self.points, accuracy), accuracy)
        return lambda state, t: system.rate(t, state)

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        modes = self.modes().encode(state)
        if any(jet.channel >= self.pde.size for jet in wanted):
            modes = self._plain(self.points).completed(modes, t)
        return [self.modes().jet(modes, jet) for jet in wanted]

    def weights(self, axis: int, integrand: Expr) -> Array:
        own, bounds = self.axes[axis], walls_of(self.statement.domain)
        if own.periodic or any(j.channel >= len(self.pde.names) for j in jets(integrand).values()):
            return own.weights()
        signs = parity_of(integrand, self.pde, bounds, axis)
        return mean_weight(own, signs if all(signs) else (1, 1), own.coordinates()) / own.points

    def conserved_quantities(self) -> list[str]:
        return list(itertools.compress(self.pde.channels, self.conserved))

    def breaches(self, state: Tensor, t: float) -> list[str]:
        names = list(self.statement.domain)
        return list(breaches(self._plain(self.points), state, self.state_fields, names))

    def split(self, states: Tensor, times: Sequence[float]) -> tuple[Linear, ...]:
        """The middle of the range of each factor in F's Jacobian, where that is far from zero."""
        space, split = self.coarsened(self.decomp.points(states)), []
        found: dict[tuple[int, int, Order], Array] = collections.defaultdict(
            lambda: np.zeros((len(states), *states.shape[2:]))
        )
        for member, (state, t) in enumerate(zip(states.double().cpu().split(1), times)):
            for row, column, order, slope in space.slopes(self.pde.terms, state, t):
                found[row, column, order][member : member + 1] += slope
        for (row, column, order), factor in found.items():
            low, high = -float(self.decomp.largest(-factor)), float(self.decomp.largest(factor))
            # A term of the wrong parity changes its sign in a wall's mirror, so its middle is zero.
            fits = column < self.pde.size and self.pde.signs(row) == self.pde.signs(column, order)
            if fits and np.isfinite(low + high) and abs(low + high) > 0.3 * (high - low):
                split.append(Linear(row, column, order, -float(f"{(low + high) / 2:.3g}")))
        return tuple(split)

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        self._require_mirrored("spectral")
        system = functools.partial(self._tuned, points, tuning)
        return Solver(etdrk4, lambda intervals: system(self._factors.levels(intervals)))

    def _new_tuned(self, points: Points, tuning: Tuning, levels: Levels) -> SeriesSystem:
        """A diffusion that changes in time needs its bound, in place of a centred one."""
        plain = self._plain(points) if tuning.dealias else self._aliased(points)
        bounds = self.diffusion_bounds(self._timed, levels) if levels else []
        rest = [term for term in tuning.split if term[:3] not in [b[:3] for b in bounds]]
        return plain.split([*rest, *bounds], flows=4)

    def difference_solver(self, points: Points, order: int) -> Advance:
        if order == 4:
            self._require_mirrored("fourth-order finite-difference")
        system = Differences(self._plain(points, order), order)
        return Solver(rk4, lambda _: system)

    def blueprints(self) -> Callable[[Points], Blueprint]:
        self._require_mirrored("dedalus")
        return functools.cache(functools.partial(blueprint, self, self.pde, self.axes))

    def _require_mirrored(self, backend: str) -> None:
        if self.pde.lossy or self.pde.unmirrored:
            raise self.refusal(backend)

    def refusal(self, backend: str) -> UnsupportedError:
        if self.pde.lossy:
            return UnsupportedError(
                f"The {backend} backend would drop the derivative of a coefficient that jumps. "
                "The finite-difference backend keeps it."
            )
        return UnsupportedError(
            f"The {backend} backend would lose its accuracy at the walls, because "
            f"{self.pde.unmirrored[0]}. The finite-difference backend of order 2 can solve this, "
            'and so can the spectral and dedalus backends on an axis with spacing = "chebyshev".'
        )
