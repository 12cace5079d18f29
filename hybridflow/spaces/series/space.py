"""The `Space` protocol for a system on a box."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import TIME, Expr, Jet, jets
from hybridflow.equations.system import System
from hybridflow.equations.waves import can_steepen
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Fields, Operator, Pair, Points, Prior, Projection
from hybridflow.spaces.discretisation import Blueprint
from hybridflow.spaces.grid import Axis, resized, walls_of
from hybridflow.spaces.products import Pointwise, varying
from hybridflow.spaces.projections import ConservedMeans, Positivity, unit_phases
from hybridflow.spaces.series.basis import Basis, mean_weight, state_padding
from hybridflow.spaces.series.blueprint import blueprint
from hybridflow.spaces.series.centring import centred_split
from hybridflow.spaces.series.constraints import AdmissibleModes, breaches, conserved_channels
from hybridflow.spaces.series.dynamics import Dynamics
from hybridflow.spaces.series.flow import Defect, Residual, stabilised, waves_of
from hybridflow.spaces.series.mirror import signs_of
from hybridflow.spaces.series.regrid import Regrid
from hybridflow.spaces.series.solvers import DifferenceSolver, SpectralSolver
from hybridflow.support import ranks
from hybridflow.support.abilities import UNTUNED, Advance, Split, Tuning, known_make
from hybridflow.support.channels import medians
from hybridflow.support.mode_matrices import ModeMatrix, phi_functions
from hybridflow.support.tensors import CachedArray, mean_from


class SeriesSpace:
    name, precision = "series", torch.float32

    def __init__(
        self,
        system: System,
        domain: Mapping[str, Axis],
        fields: Fields,
        initial: Tensor,
        positive: Sequence[bool],
    ) -> None:
        self.system, self.axes, self.state_fields = system, tuple(domain.values()), fields
        self.domain = domain
        self.backend = "finite-difference" if system.unmirrored else "spectral"
        self.points: Points = tuple(axis.points for axis in self.axes)
        self.padding = state_padding(system)
        self._initial, self._positive = initial, positive
        self._bases: dict[Points, Basis] = {}
        self._regrids: dict[tuple[Points, Points], Regrid] = {}
        self._residuals: dict[tuple[float, int], Residual] = {}

    def coordinates(self) -> dict[str, Array]:
        return {name: axis.coordinates() for name, axis in self.domain.items()}

    def basis(self, points: Points) -> Basis:
        if points not in self._bases:
            self._bases[points] = Basis(self.system, self.axes, points)
        return self._bases[points]

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system, self.basis(self.points))

    @functools.cached_property
    def conserved(self) -> list[bool]:
        return conserved_channels(self.dynamics, self._initial, self.state_fields)

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := ranks.points(state)) == points:
            return state
        source, target = self.basis(old), self.basis(points)
        if (key := (source.points, points)) not in self._regrids:
            self._regrids[key] = Regrid(source, target)
        if increment:
            return self._regrids[key].values(source.forward(state))
        # A float32 FFT scales each mode by the same 1 + 1e-7 every time, which would add up.
        return target.lifted(self._regrids[key].values(source.encode(state.double()))).to(
            state.dtype
        )

    def dropper(self, points: Points) -> Operator:
        basis, coarse = self.basis(self.points), self.basis(points)
        ones = torch.ones((1, 1, *coarse.shape), dtype=torch.float64)
        beyond = CachedArray(1 - basis.adopt(ones, coarse).numpy())
        return lambda state: basis.backward((modes := basis.encode(state)) * beyond.like(modes))

    def coarsened(self, points: Points) -> "SeriesSpace":
        if points == self.points:
            return self
        domain = resized(self.domain, points)
        initial = self.resample(self._initial, points)
        space = SeriesSpace(self.system, domain, self.state_fields, initial, self._positive)
        space.conserved, space._bases = self.conserved, self._bases
        return space

    def geometry(self) -> Tensor:
        statics = Pointwise(self.system.all_terms, self.modes().coordinates()).statics.values()
        return varying((static.array for static in statics), self.points)

    def projections(self) -> list[Projection]:
        dimension = len(self.points)
        projections: list[Projection] = []
        if self.system.multipliers or not all(axis.periodic for axis in self.axes):
            projections.append(AdmissibleModes(self.dynamics))
        if any(self.conserved):
            projections.append(ConservedMeans(self.conserved, dimension))
        if any(self._positive):
            projections.append(Positivity(self._positive, dimension))
        return projections + unit_phases(self.system)

    def _split(self, tau: float) -> System:
        return stabilised(self.basis(self.points), self._initial, tau)

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        if (tau, halvings) not in self._residuals:
            dynamics = Dynamics(self._split(tau), self.basis(self.points))
            self._residuals[tau, halvings] = Residual(dynamics, tau, halvings)
        return self._residuals[tau, halvings]

    def defect(self, prior: Prior, tau: float, turning: bool = True) -> Pair:
        system, basis = self._split(tau), self.basis(prior.points)
        make = known_make(prior)
        coarse = Dynamics(system, basis, make.accuracy) if make else None
        return Defect(Dynamics(system, self.basis(self.points)), basis, coarse, tau, turning)

    def still_defect(self, prior: Prior, tau: float) -> Pair:
        return self.defect(prior, tau, turning=False)

    @property
    def has_waves(self) -> bool:
        return bool(self.system.terms) and waves_of(self.dynamics.rate) is not None

    def tendency(self, state: Tensor) -> Tensor:
        basis, modes = self.dynamics.basis, self.dynamics.basis.encode(state)
        modes = modes * basis.kept.like(modes)
        return basis.backward(self.dynamics.forcing(modes) - self._rate(modes))

    @functools.cached_property
    def _rate(self) -> ModeMatrix:
        return ModeMatrix(self.dynamics.rate)

    def stiffness_weights(self, tau: float) -> Operator:
        basis = self.dynamics.basis
        rate = abs(self.dynamics.rate).sum(axis=-1).max(axis=(-1, -2))
        weight = CachedArray(1 / (1 + tau * rate / 2))
        return lambda field: basis.backward(basis.forward(field) * weight.like(field))

    def propagator(self, tau: float) -> Operator:
        basis = self.basis(self.points)
        growth = ModeMatrix(phi_functions(-tau * Dynamics(self._split(tau), basis).rate, 1)[0])
        return lambda increment: increment + basis.backward(growth(basis.forward(increment)))

    def damper(self, strength: float) -> Operator:
        basis = self.basis(self.points)
        height = sum((k * h / np.pi) ** 12 for k, h in zip(basis.wavenumbers, basis.spacing))
        change = CachedArray(np.expm1(-strength * height) + 0j)
        return lambda state: basis.backward(basis.encode(state) * change.like(state))

    def metric(self, tau: float, steps: int) -> Operator:
        dynamics = Dynamics(self._split(tau), self.basis(self.points))
        basis, admissible = dynamics.basis, AdmissibleModes(dynamics)
        damping = np.einsum("...ii->...i", dynamics.rate.real).reshape(
            *basis.shape, self.system.size
        )
        lifetime = 1 / (1 / steps - np.expm1(-tau * damping.clip(min=0)))
        weight = CachedArray(np.moveaxis(np.sqrt(lifetime / steps), -1, 0))

        def weigh(error: Tensor) -> Tensor:
            modes = basis.forward(error)
            return basis.backward((modes - admissible.excess(modes)) * weight.like(modes))

        return weigh

    def modes(self) -> Basis:
        return self.basis(self.points)

    def uniform(self, state: Tensor) -> Tensor:
        basis, state = self.modes(), state.double()
        lift = 0 if basis.lift is None else basis.lift.like(state)
        level = medians(state - lift)
        even = [min(map(min, self.system.signs(c))) > 0 for c in range(self.system.size)]
        return (level * level.new_tensor(even).view_as(level) + lift).expand(1, *state.shape[1:])

    @functools.cached_property
    def can_steepen(self) -> bool:
        return can_steepen(self.system, len(self.points))

    def roughness(self, state: Tensor, scales: Tensor) -> float:
        basis = self.basis(ranks.points(state))
        heights = [abs(k) * h / np.pi for k, h in zip(basis.wavenumbers, basis.spacing)]
        slopes = basis.encode(state).abs().square().cpu().numpy() * sum(k**2 for k in heights)
        short = slopes[..., functools.reduce(np.maximum, heights) > 0.5].sum(axis=-1)
        floor = 1e-10 * mean_from(state.square(), 2).cpu() + 1e-6 * scales.cpu().flatten() ** 2
        return float(
            (ranks.total(short) / (ranks.total(slopes.sum(basis.dims)) + floor.numpy())).max()
        )

    def right_side(self, accuracy: int | None) -> Operator:
        if self.system.unmirrored:
            accuracy = 2
        return self.tendency if accuracy is None else DifferenceSolver(self.modes(), accuracy).rate

    def jet_values(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        basis, size = self.modes(), self.system.size
        modes = basis.encode(state)
        if any(jet.channel >= size for jet in wanted):
            modes = self.dynamics.completed(modes, multipliers=True)
        return [basis.jet(modes, jet) for jet in wanted]

    def weights(self, axis: int, integrand: Expr) -> Array:
        own, bounds = self.axes[axis], walls_of(self.domain)
        known = all(jet.channel < len(self.system.names) for jet in jets(integrand).values())
        if own.periodic or not known or integrand.has(TIME):
            return own.weights()
        signs = signs_of(integrand, self.system, bounds, axis)
        return mean_weight(own, signs if all(signs) else (1, 1), own.coordinates()) / own.points

    def conserved_quantities(self) -> list[str]:
        return list(itertools.compress(self.system.channels, self.conserved))

    def breaches(self, state: Tensor) -> list[str]:
        return list(breaches(self.modes(), state, self.state_fields, list(self.domain)))

    def spectral_solver(self, points: Points) -> Advance:
        return self.tuned_solver(points, UNTUNED)

    def tuned_solver(self, points: Points, tuning: Tuning) -> Advance:
        self._require_mirrored("spectral")
        return SpectralSolver(self.basis(points), tuning)

    @property
    def can_alias(self) -> bool:
        return self.system.degree > 1

    def split(self, states: Tensor) -> Split:
        return centred_split(self.basis(ranks.points(states)), states.double().cpu())

    def difference_solver(self, points: Points, order: int) -> Advance:
        if order == 4:
            self._require_mirrored("fourth-order finite-difference")
        return DifferenceSolver(self.basis(points), order)

    def blueprints(self) -> Callable[[Points], Blueprint]:
        self._require_mirrored("dedalus")
        return functools.cache(functools.partial(blueprint, self, self.system, self.axes))

    def _require_mirrored(self, backend: str) -> None:
        if self.system.lossy:
            raise UnsupportedError(
                f"The {backend} backend would drop the derivative of a coefficient that jumps. "
                "The finite-difference backend keeps it."
            )
        if reasons := self.system.unmirrored:
            raise UnsupportedError(
                f"The {backend} backend would lose its accuracy at the walls, because "
                f"{reasons[0]}. The finite-difference backend of order 2 can solve this, and so "
                'can the spectral and dedalus backends on an axis with spacing = "chebyshev".'
            )
