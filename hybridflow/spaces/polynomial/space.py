"""The `Discretisation` in polynomials."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, Jet, coordinate, has_jump, jets
from hybridflow.equations.printing import spell
from hybridflow.equations.system import System
from hybridflow.errors import UnsupportedError
from hybridflow.protocols import Array, Operator, Pair, Points, Prior, Projection
from hybridflow.spaces.discretisation import Blueprint, Statement
from hybridflow.spaces.exponential import Etdrk4, PhiFlow, with_bounds
from hybridflow.spaces.grid import resized
from hybridflow.spaces.polynomial.basis import Basis, Transfer
from hybridflow.spaces.polynomial.derived import Derived, fits
from hybridflow.spaces.polynomial.galerkin import Admissible, Dynamics
from hybridflow.spaces.polynomial.terms import split_profiles
from hybridflow.spaces.products import Pointwise, varying
from hybridflow.spaces.projections import Positivity, unit_phases
from hybridflow.spaces.residual import midpoint_defect, weak_residual
from hybridflow.support import blocks, ranks
from hybridflow.support.abilities import Advance, known_make
from hybridflow.support.channels import field_rms
from hybridflow.support.mode_matrices import ModeMatrix
from hybridflow.support.padding import Edge, Padding
from hybridflow.support.tensors import CachedArray

_UNIFORM = 'Use spacing = "uniform" and the finite-difference backend.'


class PolynomialSpace:
    name, backend = "polynomial", "spectral"
    precision = torch.float64  # Even a coarse prior's error can lie below the round-off of float32.

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, tuple(statement.domain.values())
        self.state_fields = statement.fields
        self.points: Points = tuple(axis.points for axis in self.axes)
        self.padding = Padding([Edge("periodic" if a.periodic else "open") for a in self.axes])
        self._refuse_what_does_not_fit()
        # These serve all grids.
        self._basis = functools.cache(functools.partial(Basis, self.axes))
        self._transfer = functools.cache(lambda *grids: Transfer(*map(self._basis, grids)))
        system = statement.with_settled_conditions()
        self._profiles, terms = split_profiles(
            system.terms, self._basis(self.points).normal, range(system.size)
        )
        self.system = self._bounded(dataclasses.replace(system, terms=terms))
        self._admissible = functools.cache(lambda grid: Admissible(self.system, self._basis(grid)))
        self._dynamics = functools.cache(
            lambda grid: Dynamics(self.system, self._profiles, self._admissible(grid))
        )
        self._flow = functools.cache(lambda grid, tau: PhiFlow(self._dynamics(grid), tau))

    def _refuse_what_does_not_fit(self) -> None:
        system, names = self.statement.system, list(self.statement.domain)
        if sum(not axis.periodic for axis in self.axes) > 1:
            raise UnsupportedError(
                f"Beside a chebyshev axis, the others must be periodic. {_UNIFORM}"
            )
        if system.lossy or any(any(t.order) and has_jump(t.expr) for t in system.terms):
            raise UnsupportedError(
                f"Polynomials cannot follow a coefficient that jumps. {_UNIFORM}"
            )
        for axis, _, expr, _ in system.all_conditions:
            if any(expr.diff(symbol).free_symbols - {coordinate(axis)} for symbol in jets(expr)):
                raise UnsupportedError(
                    f"On a chebyshev axis, {spell(expr, system, names)} = 0 must be linear, and "
                    f"only a steady value may vary along the wall. {_UNIFORM}"
                )
        if any(j.channel >= system.size for c in system.conditions for j in jets(c.expr).values()):
            raise UnsupportedError(
                "On a chebyshev axis, a condition on a field with a dt cannot hold an integral or "
                f"a field with no dt. {_UNIFORM}"
            )
        normal = next(k for k, axis in enumerate(self.axes) if not axis.periodic)
        if not all(fits(stage, normal) for stage in system.stages):
            raise UnsupportedError(
                "On a chebyshev axis, the factors of a field with no dt may vary only between the "
                f"walls. {_UNIFORM}"
            )

    def _bounded(self, system: System) -> System:
        """Beside a wall the points lie so close that any diffusion is stiff."""
        basis = self._basis(self.points)
        modes = Derived(system, basis)(basis.forward(self.statement.initial))
        mesh = np.meshgrid(*self._own_coordinates(), indexing="ij", sparse=True)
        values = {coordinate(axis): points for axis, points in enumerate(mesh)}
        for symbol, jet in {s: j for t in system.terms for s, j in jets(t.expr).items()}.items():
            values[symbol] = basis.jet(modes, jet)[0].numpy()
        return with_bounds(system, values, lambda _: 1e300)

    def coordinates(self) -> dict[str, Array]:
        return {
            n: axis.coordinates() for n, axis in resized(self.statement.domain, self.points).items()
        }

    def _own_coordinates(self) -> list[Array]:
        return ranks.own_lines(list(self.coordinates().values()))

    def _across(self, values: Array) -> Array:
        """One value for each node between the walls, on this rank's block."""
        normal = self._basis(self.points).normal
        return np.asarray(
            values[ranks.box(self.points)[normal]][np.indices(ranks.shape(self.points))[normal]]
        )

    def coarsened(self, points: Points) -> "PolynomialSpace":
        space = copy.copy(self)
        space.points = points
        return space

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := ranks.points(state)) == points:
            return state
        normal = self._basis(points).normal
        result = self._transfer(old, points)(state.double())
        if points[normal] < old[normal] and not increment:  # Fewer degrees must meet the walls too.
            result = self._admissible(points)(result, result)
        return result.to(state.dtype)

    def dropper(self, points: Points) -> Operator:
        return lambda state: state - self.resample(self.resample(state, points), self.points)

    def geometry(self) -> Tensor:
        """The coefficients, and position and local spacing between the walls."""
        basis, mesh = self._basis(self.points), self._own_coordinates()
        statics = Pointwise([*self.system.all_terms, *self._profiles], mesh).statics.values()
        place = self._across(basis.nodes)
        return varying([*(s.array for s in statics), place, np.sqrt(1 - place**2)], self.points)

    def projections(self) -> list[Projection]:
        found: list[Projection] = [self._admissible(self.points)]
        if any(self.statement.positive):
            basis = self._basis(self.points)
            weights = basis.degrees * self._across(basis.analysis.array[0])
            found.append(
                Positivity(self.statement.positive, len(self.points), CachedArray(weights))
            )
        return found + unit_phases(self.system)

    def residual(self, tau: float, halvings: int = 0) -> Pair:
        dynamics = self._dynamics(self.points)
        flows = [self._flow(self.points, tau / 2**k) for k in range(halvings + 1)]

        def residual(before: Tensor, after: Tensor) -> Tensor:
            start, change = dynamics.encode(before), dynamics.encode(after - before, increment=True)
            return dynamics.decode(weak_residual(flows, start, change), increment=True)

        return residual

    def _midpoint_rule(self, points: Points, tau: float) -> Pair:
        dynamics, flow = self._dynamics(points), self._flow(points, tau)

        def change(state: Tensor, middle: Tensor) -> Tensor:
            start, halfway = dynamics.encode(torch.cat([state, middle])).chunk(2)
            return dynamics.decode(start + flow.change(start, [flow.forcing(halfway)])[1]) - state

        return change

    def defect(self, prior: Prior, tau: float) -> Pair:
        coarse = self._midpoint_rule(prior.points, tau) if known_make(prior) else None
        return midpoint_defect(self, prior.points, self._midpoint_rule(self.points, tau), coarse)

    def propagator(self, tau: float) -> Operator:
        dynamics, flow = self._dynamics(self.points), self._flow(self.points, tau)

        def propagate(increment: Tensor) -> Tensor:
            start = dynamics.encode(increment, increment=True)
            return dynamics.decode(start + flow.change(start, [])[1], increment=True)

        return propagate

    def damper(self, strength: float) -> Operator:
        basis = self._basis(self.points)
        height = ((2 * basis.numbers / basis.sizes) ** 12).sum(axis=1)
        height = height + (np.arange(basis.degrees)[:, None] / basis.degrees) ** 12
        change = CachedArray(np.expm1(-strength * height) + 0j)
        return lambda state: basis.backward(basis.forward(state) * change.like(state))

    def metric(self, tau: float, steps: int) -> Operator:
        """What a projection removes does not last."""
        dynamics = self._dynamics(self.points)
        return lambda error: dynamics.decode(dynamics.encode(error, increment=True), increment=True)

    def right_side(self, accuracy: int | None) -> Operator:
        dynamics = self._dynamics(self.points)
        rate = ModeMatrix(dynamics.rate)

        def tendency(state: Tensor) -> Tensor:
            modes = dynamics.encode(state)
            return dynamics.decode(dynamics.forcing(modes) - rate(modes), increment=True)

        return tendency

    def jet_values(self, state: Tensor, wanted: Sequence[Jet]) -> list[Tensor]:
        basis, size = self._basis(self.points), self.system.size
        modes = basis.forward(state)
        if any(jet.channel >= size for jet in wanted):
            dynamics, count = self._dynamics(self.points), len(self.system.multipliers)
            multipliers = [dynamics.multipliers(state)] if count else []
            modes = torch.cat(
                [modes, *multipliers, dynamics.completed(modes)[:, size + count :]], 1
            )
        return [basis.jet(modes, jet) for jet in wanted]

    def weights(self, axis: int, integrand: Expr) -> Array:
        return self.axes[axis].weights()

    def conserved_quantities(self) -> list[str]:
        return ["not restored on a chebyshev axis"]

    def breaches(self, state: Tensor) -> list[str]:
        excess = state - self._admissible(self.points)(state, state)
        miss, size = (field_rms(x, self.state_fields) for x in (excess, state))
        broken = [n for n, bad in zip(self.state_fields, (miss > 1e-3 * size).any(0)) if bad]
        return [
            f"The initial {n} breaks a wall condition or a constraint. It will be projected."
            for n in broken
        ]

    def spectral_solver(self, points: Points) -> Advance:
        dynamics = self._dynamics(points)
        stepper = functools.lru_cache(2)(functools.partial(Etdrk4, dynamics))

        def advance(state: Tensor, size: float, substeps: int) -> Tensor:
            modes, step = dynamics.encode(state), stepper(size)
            for _ in range(substeps):
                modes = step(modes)
            return dynamics.decode(modes)

        return advance

    def difference_solver(self, points: Points, order: int) -> Advance:
        raise UnsupportedError(
            "The finite-difference backend needs uniform axes. On a chebyshev axis, use the "
            "spectral or the dedalus backend."
        )

    def blueprints(self) -> Callable[[Points], Blueprint]:
        return functools.cache(self._blueprint)

    def _blueprint(self, points: Points) -> Blueprint:
        # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
        even = tuple(n + n % 2 * axis.periodic for n, axis in zip(points, self.axes))
        normal = self._basis(self.points).normal
        order = sorted(range(len(points)), key=lambda axis: axis == normal)

        def embed(state: Tensor) -> Tensor:
            state = self.resample(state.double(), even)
            return blocks.permuted(self._admissible(even)(state, state), order)

        def extract(values: Tensor) -> Tensor:
            return self.resample(blocks.permuted(values, np.argsort(order).tolist()), points)

        axes = tuple(resized(self.statement.domain, even).values())
        system, profiles, stages = self.system, list(self._profiles), []
        for stage in system.stages:
            own, sources = split_profiles(stage.terms, normal, stage.channels)
            profiles += own
            stages.append(dataclasses.replace(stage, terms=sources))
        system = dataclasses.replace(system, stages=tuple(stages))
        return Blueprint(system, axes, embed, extract, tuple(profiles))
