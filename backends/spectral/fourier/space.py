"""The discretisation in a Fourier series, and in central differences on its grid."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier import constraints, mirror
from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.differences import Differences
from hybridflow.backends.spectral.fourier.stencils import mirror_padding
from hybridflow.backends.spectral.fourier.system import FourierSystem
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.backends.spectral.space import SpectralSpace
from hybridflow.errors import UnsupportedError
from hybridflow.method.defect import Motion, TwoGrid
from hybridflow.method.norms import medians
from hybridflow.method.prior import BasePrior
from hybridflow.method.projection import ConservedMeans, Positivity
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Rewrite
from hybridflow.parallel import blocks
from hybridflow.problem.discretisation import UNTUNED, Blueprint, Statement, Tuning, stiff_parts
from hybridflow.problem.equations.algebra import Expr, Order, jets
from hybridflow.problem.equations.freezing import Levels, factors
from hybridflow.problem.equations.pde import Linear
from hybridflow.problem.equations.waves import can_steepen, forms_kinks
from hybridflow.problem.grid import Axis, resized, walls_of
from hybridflow.support.channels import Operator
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Solver
from hybridflow.timestepping.integrators import etdrk4, rk4
from hybridflow.timestepping.intervals import Interval, spanning

_STIFF = 0.5  # e-foldings of the shortest wave in a step, past which a diffusion is bounded in L
_OFF_CENTRE = 0.3  # of half its range: a factor whose middle is nearer zero is not worth a split
_SHORT_WAVE = 0.5  # of the Nyquist wavenumber: a wave above it has under four points per period
# Squared slopes per cell that `roughness` ignores: the round-off of float32, relative to the mean
# square of the state, and ripples of a thousandth of its scale.
_NOISE_FLOOR, _RIPPLE_FLOOR = 1e-10, 1e-6
_CURVATURE_FLOOR = 1e-4  # scales those for curvatures, as for a wave of 100 cells per radian


class _InModes(TwoGrid):
    """A fine and a coarse Fourier system, with transfers that truncate or zero-pad coefficients."""

    fine: FourierSystem
    coarse: FourierSystem

    def prolong(self, change: Values) -> Values:
        return self.fine.basis.adopt(change, self.coarse.basis)

    def restrict(self, y: Values) -> Values:
        """Truncate the Fourier coefficients `y` of the fine grid to those of the coarse grid."""
        return self.coarse.basis.adopt(y, self.fine.basis)

    def motion(self, state: Values, predicted: Values, t: float, later: float) -> Motion:
        start, change = self.fine.encode(state, t), self.fine.encode_change(predicted - state)
        return Motion(start, change, self.restrict(start), self.restrict(change))


class SeriesSpace(SpectralSpace):
    """The Fourier discretisation of a problem on uniform axes, with sines or cosines between walls.

    It also provides central differences on the same grid. Ask `mirror.series_obstacle` first: it
    checks the parameters and the wall conditions, and says if the problem does not fit.
    """

    name = "series"
    takes_batches = True
    basis: Callable[[Points], FourierBasis]

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement, pde := mirror.mirrored(statement))
        self.padding = mirror_padding(self.decomp, pde.walls[: pde.size])
        self.backend = "finite-difference" if pde.unmirrored else "spectral"
        self.can_alias = pde.degree > 1
        self.has_few_harmonics = pde.degree <= 2 and all(axis.periodic for axis in self.axes)
        self.can_steepen = can_steepen(pde, len(self.points))
        self.basis = basis = functools.cache(lambda n: FourierBasis(self.decomp, pde, self.axes, n))
        signs = list(map(pde.signs, range(pde.size)))
        self._transfer = functools.cache(lambda old, new: Transform(basis(old), basis(new), signs))
        self._systems = functools.cache(lambda grid, *how: FourierSystem(basis(grid), *how))
        self._derived = lambda grid: self._systems(grid, None, True).derived
        self._bounds = functools.lru_cache(64)(
            lambda grid, levels: self.coarsened(grid).diffusion_bounds(pde.terms, levels)
        )
        self._bounded = functools.lru_cache(32)(self._new_bounded)
        self._tuned = functools.lru_cache(32 if self._factors else 4)(self._new_tuned)
        self._conserved = functools.cache(lambda: constraints.conserved(self._plain, statement))

    @property
    def _plain(self) -> FourierSystem:
        """The dealiased Fourier system on this grid, with no linear terms added to both sides."""
        return self._systems(self.points, None, True)

    @property
    def conserved(self) -> list[bool]:
        """For each scalar component of the state, whether the equations conserve its mean."""
        return self._conserved()

    @property
    def has_waves(self) -> bool:  # type: ignore[override]
        """Whether `dt(y) + L y = F` has both terms in F and a wave-like part of L.

        That part is what remains of L without the real parts of its diagonal.
        """
        return bool(self.pde.terms) and self._plain.waves is not None

    def _new_bounded(
        self, points: Points, accuracy: int | None, fine: Points, tau: float, levels: Levels
    ) -> FourierSystem:
        """The Fourier system on `points`, with a constant bound on each stiff variable diffusion.

        The bound is added to both sides of `dt(y) + L y = F`, so that it is integrated exactly.
        Stiffness is judged on the `fine` grid for a step of `tau`. `levels` has the largest values
        of the factors that depend on time.
        """

        def is_stiff(bound: Linear) -> bool:
            symbol = self.decomp.largest(abs(self.basis(fine).symbol(bound.order)))
            return bool(tau * abs(bound.coefficient) * symbol > _STIFF)

        system = self._systems(points, accuracy, True)
        return system.split(list(filter(is_stiff, self._bounds(fine, levels)))) if tau else system

    def system(
        self, points: Points, intervals: Sequence[Interval], accuracy: int | None = None
    ) -> FourierSystem:
        """The Fourier system `dt(y) + L y = F` on `points`, for a step that spans `intervals`.

        L holds all that is stiff in that step. With an `accuracy`, derivatives are those of central
        differences of that order.
        """
        tau, levels = spanning(intervals).size, self._factors.levels(intervals)
        return self._bounded(points, accuracy, self.points, tau, levels)

    def two_grid(self, prior: BasePrior, intervals: Sequence[Interval]) -> _InModes:
        fine = self.system(self.points, intervals)
        coarse = self.system(prior.points, intervals, prior.accuracy)
        return _InModes(fine, coarse, (self.points, prior.points), self.resample)

    def predict(
        self, prior: BasePrior, state: Tensor, t: float, tau: float, needs: Needs
    ) -> Prediction:
        if not needs.defect:
            return super().predict(prior, state, t, tau, needs)
        defect = self.defect_at(prior, t, tau, needs.defect)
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

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Values:
        if (old := self.decomp.points(state)) == points:
            return state
        source, to_grid = self.basis(old), self._transfer(old, points).values
        if increment:
            return to_grid(source.forward(state))
        # A float32 FFT scales each mode by the same 1 + 1e-7 every time, which would add up.
        return self.basis(points).lifted(to_grid(source.encode(state.double()))).to(state.dtype)

    def high_pass_filter(self, points: Points) -> Operator:
        ones = torch.ones((1, 1, *self.basis(points).shape), dtype=torch.float64)
        return self._filter(1 - self.modes().adopt(ones, self.basis(points)).numpy())

    def stiffness_weights(self, tau: float) -> Operator:
        rate = abs(self._plain.linear.rate).sum(axis=-1).max(axis=(-1, -2))
        return self._filter(1 / (1 + tau * rate / 2), self.modes().forward)

    def metric(self, tau: float, steps: int) -> Operator:
        """The map that weights each Fourier mode of an error by how long it lasts in a run.

        The error is first projected onto the constraints. The weight is `sqrt(lifetime/steps)`,
        with `1/lifetime = 1/steps + 1 - exp(-tau d)` for a mode that is damped at the rate d.
        """
        system = self.system(self.points, [Interval(self.statement.start, tau)])
        basis = system.basis
        damping = np.einsum("...ii->...i", system.linear.rate.real).clip(min=0)
        lifetime = 1 / (1 / steps - np.expm1(-tau * damping.reshape(*basis.shape, self.pde.size)))
        weights = np.moveaxis(np.sqrt(lifetime / steps), -1, 0)
        return self._filter(weights, lambda error: system.constrained(basis.forward(error)))

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        return self._geometry(self._coefficients(self.pde.all_terms, rewrite))

    def projections(self) -> list[OfTwoStates]:
        projections: list[OfTwoStates] = []
        if self.pde.multipliers or not all(axis.periodic for axis in self.axes):
            projections.append(constraints.AdmissibleModes(self._plain))
        if any(self.conserved):
            projections.append(ConservedMeans(self.decomp, self.conserved, len(self.points)))
        if any(self.statement.positive):
            projections.append(Positivity(self.decomp, self.statement.positive, len(self.points)))
        return projections

    def modes(self) -> FourierBasis:
        return self.basis(self.points)

    def uniform(self, state: Tensor) -> Values:
        level = medians(self.decomp, self.modes().unlifted(state.double()))
        even = [min(map(min, self.pde.signs(c))) > 0 for c in range(self.pde.size)]
        level = level * level.new_tensor(even).view_as(level)
        return self.modes().lifted(level).expand(1, *state.shape[1:])

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        decomp, basis = self.decomp, self.basis(self.decomp.points(state))
        order = 2 if forms_kinks(self.pde) else 1  # A kink is a shock in the slope.
        slopes = basis.encode(state).abs().square().cpu().numpy()
        slopes = slopes * sum(height**2 for height in basis.heights) ** order
        short = slopes[..., functools.reduce(np.maximum, basis.heights) > _SHORT_WAVE].sum(axis=-1)
        noise = _NOISE_FLOOR * decomp.mean_from(state.square(), 2).cpu()
        floor = (noise + _RIPPLE_FLOOR * scales.cpu().flatten() ** 2).numpy()
        whole = decomp.total(slopes.sum(basis.dims)) + floor * _CURVATURE_FLOOR ** (order - 1)
        return float((decomp.total(short) / whole).max())

    def right_side(self, accuracy: int | None) -> Callable[[Tensor, float], Tensor]:
        if (accuracy := 2 if self.pde.unmirrored else accuracy) is None:
            return self.tendency
        system = Differences(self._systems(self.points, accuracy, True), accuracy)
        return lambda state, t: system.rate(t, state)

    def _multipliers(self, state: Tensor, t: float) -> Values:
        return self._plain.multipliers(self.modes().encode(state), t)

    def weights(self, axis: int, integrand: Expr) -> Array:
        line, bounds = self.axes[axis], walls_of(self.statement.domain)
        if line.periodic or any(j.channel >= len(self.pde.names) for j in jets(integrand).values()):
            return line.weights()
        signs = mirror.parity_of(integrand, self.pde, bounds, axis)
        signs = signs if all(signs) else (1, 1)
        return mirror.mean_weight(line, signs, line.coordinates()) / line.points

    def conserved_quantities(self) -> list[str]:
        return list(itertools.compress(self.pde.channels, self.conserved))

    def breaches(self, state: Tensor, t: float) -> list[str]:
        basis = self.basis(self.points)
        return list(constraints.breaches(basis, lambda: self._plain, self.statement, state))

    def split(self, states: Tensor, times: Sequence[float]) -> tuple[Linear, ...]:
        """Constant-coefficient terms to add to both sides of `dt(y) + L y = F`, for longer steps.

        F is linearised about the batch of `states`, each at one of `times`. Each term cancels the
        middle of the range of one coefficient of that linearisation, if it is far from zero.
        """
        space, split = self.coarsened(self.decomp.points(states)), []
        jacobian: dict[tuple[int, int, Order], Array] = {}
        for member, (state, t) in enumerate(zip(states.double().cpu().split(1), times)):
            for row, column, order, slope in space.slopes(self.pde.terms, state, t):
                factor = jacobian.setdefault((row, column, order), np.zeros(states[:, 0].shape))
                factor[member : member + 1] += slope
        for (row, column, order), factor in jacobian.items():
            low, high = float(self.decomp.least(factor)), float(self.decomp.largest(factor))
            # A term of the wrong parity changes its sign in a wall's mirror, so its middle is zero.
            fits = column < self.pde.size and self.pde.signs(row) == self.pde.signs(column, order)
            if fits and np.isfinite(low + high) and abs(low + high) > _OFF_CENTRE * (high - low):
                split.append(Linear(row, column, order, -float(f"{(low + high) / 2:.3g}")))
        return tuple(split)

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        self._require_mirrored("spectral")
        system = functools.partial(self._tuned, points, tuning)
        return Solver(etdrk4, lambda intervals: system(self._factors.levels(intervals)))

    def _new_tuned(self, points: Points, tuning: Tuning, levels: Levels) -> FourierSystem:
        """The Fourier system that ETDRK4 steps, with the linear terms of `tuning` on both sides.

        For a diffusion that depends on time, its upper bound at `levels` is added instead.
        """
        timed = (term for term in stiff_parts(self.pde.terms) if factors([term.expr]))
        bounds = self.diffusion_bounds(timed, levels) if levels else []
        centred = [term for term in tuning.split if term[:3] not in [b[:3] for b in bounds]]
        system = self._systems(points, None, tuning.dealias)
        # A flux of the field that takes the wall values would have the wrong parity.
        if self.pde.multipliers and tuning.dealias and system.basis.lift is None:
            system = system.with_terms(self._quickest)
        return system.split([*centred, *bounds], flows=4)

    def difference_solver(self, points: Points, order: int) -> Advance:
        if order == 4:
            self._require_mirrored("fourth-order finite-difference")
        system = Differences(self._systems(points, order, True), order)
        return Solver(rk4, lambda _: system)

    def blueprints(self) -> Callable[[Points], Blueprint]:
        self._require_mirrored("dedalus")
        return super().blueprints()

    def _even_blueprint(self, points: Points) -> Blueprint:
        """The problem for an outside solver, made periodic by reflecting the box in its walls.

        Its unknown is the state less the fixed field that takes the Dirichlet values.
        """
        decomp, basis = self.decomp, self.basis(points)
        axes = list(resized(self.statement.domain, points).values())
        walled = [index for index, axis in enumerate(axes) if not axis.periodic]
        rings = []
        for axis, copies in zip(axes, basis.copies):
            start = float(axis.coordinates()[0])
            rings.append(Axis((start, start + copies * axis.length), copies * axis.points))

        def embed(state: Tensor) -> Values:
            field, shape = basis.unlifted(state), list(points)
            for axis in walled:
                extend = functools.partial(basis.transform.with_images, axis=axis)
                grid, shape[axis] = tuple(shape), basis.extended[axis]
                field = blocks.by_lines(decomp, extend, field, grid, axis, shape[axis])
            return field

        def extract(values: Tensor) -> Values:
            for axis in walled:
                in_box = np.arange(points[axis])
                values = blocks.take(decomp, values, axis, basis.extended[axis], in_box)
            return basis.lifted(values)

        return Blueprint(mirror.periodic_equations(self.pde, axes), tuple(rings), embed, extract)

    def _require_mirrored(self, backend: str) -> None:
        """Raise `UnsupportedError` if the equations would spoil a `backend` of high order.

        They do if a differentiated coefficient jumps, or a term is not symmetric about a wall.
        """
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
