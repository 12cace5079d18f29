"""The `Discretisation` in polynomials."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.admissible import Admissible
from hybridflow.backends.spectral.legendre.basis import LegendreBasis, LegendreTransfer
from hybridflow.backends.spectral.legendre.derived import LegendreDerived, fits
from hybridflow.backends.spectral.legendre.galerkin import Galerkin
from hybridflow.backends.spectral.legendre.terms import split_profiles
from hybridflow.errors import UnsupportedError
from hybridflow.method.norms import field_rms
from hybridflow.method.projection import Positivity
from hybridflow.method.space import OfTwoStates, Rewrite
from hybridflow.parallel import blocks
from hybridflow.parallel.padding import Edge, Padding
from hybridflow.problem.discretisation import (
    TWO_WALLED_AXES,
    UNTUNED,
    Blueprint,
    Discretisation,
    Statement,
    Tuning,
    stiff_parts,
)
from hybridflow.problem.equations.algebra import Jet, coordinate, has_jump, jets
from hybridflow.problem.equations.freezing import StiffFactors
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.grid import resized
from hybridflow.support.channels import Operator
from hybridflow.support.memory import available_bytes
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Solver
from hybridflow.timestepping.integrators import etdrk4
from hybridflow.timestepping.intervals import Interval

_UNIFORM = 'Use spacing = "uniform" and the finite-difference backend.'


_MATRICES, _MOST_DEGREES = 6, 4096  # for each mode; past which their set-up takes many minutes


class PolynomialSpace(Discretisation):
    name, backend = "polynomial", "spectral"
    precision = torch.float64  # Even a coarse prior's error can lie below the round-off of float32.

    def __init__(self, statement: Statement) -> None:
        super().__init__(statement)
        edges = [Edge("periodic" if axis.periodic else "open") for axis in self.axes]
        self.padding = Padding(edges, self.decomp)
        statement.pde.require_fixed_operators()
        require_fixed(*(c.expr.diff(s) for c in statement.pde.conditions for s in jets(c.expr)))
        self._refuse_what_does_not_fit()
        # These serve all grids.
        self._basis = functools.cache(functools.partial(LegendreBasis, self.decomp, self.axes))
        self._transfer = functools.cache(lambda *grids: LegendreTransfer(*map(self._basis, grids)))
        pde, self._normal = statement.with_settled_conditions(), self._basis(self.points).normal
        self._profiles, terms = split_profiles(pde.terms, self._normal, range(pde.size))
        self.pde = pde = dataclasses.replace(pde, terms=terms)
        self._derived = functools.cache(lambda grid: LegendreDerived(pde, self._basis(grid)))
        self._admissible = functools.cache(
            lambda grid: Admissible(pde, self._basis(grid), statement.start)
        )
        self._factors = StiffFactors(
            (t.expr for t in stiff_parts(terms)), self.own_lines(), self.decomp
        )
        # Beside a wall the points lie so close that any diffusion is stiff.
        self._bounded = functools.cache(
            lambda levels: pde.split(self.diffusion_bounds(terms, levels))
        )
        self._system = functools.lru_cache(32)(
            lambda grid, levels: Galerkin(
                self._bounded(levels), self._profiles, self._admissible(grid)
            )
        )

    def system(self, points: Points, intervals: Sequence[Interval]) -> Galerkin:
        return self._system(points, self._factors.levels(intervals))

    def _at_start(self) -> Pde:
        return self._bounded(self._factors.levels([Interval(self.statement.start, 0)]))

    def _refuse_what_does_not_fit(self) -> None:
        pde, names = self.statement.pde, list(self.statement.domain)
        if sum(not axis.periodic for axis in self.axes) > 1:
            fix = TWO_WALLED_AXES if pde.multipliers or pde.mass else _UNIFORM
            raise UnsupportedError(f"Beside a chebyshev axis, the others must be periodic. {fix}")
        degrees = next(axis.points for axis in self.axes if not axis.periodic)
        modes = max(1, math.prod(self.points) / degrees / 2 / self.decomp.size)
        needed = _MATRICES * 16 * modes * (len(pde.names) * degrees) ** 2
        if needed > available_bytes() or degrees > _MOST_DEGREES:
            raise UnsupportedError(
                f"{degrees} chebyshev points are too many: their matrices are dense, and need "
                f"about {needed / 2**30:.3g} GiB. A smooth solution takes a few hundred at most. "
                f"For more: {_UNIFORM}"
            )
        if pde.lossy or any(any(t.order) and has_jump(t.expr) for t in pde.terms):
            raise UnsupportedError(
                f"Polynomials cannot follow a coefficient that jumps. {_UNIFORM}"
            )
        for axis, _, expr, _ in pde.all_conditions:
            if any(expr.diff(symbol).free_symbols - {coordinate(axis)} for symbol in jets(expr)):
                raise UnsupportedError(
                    f"On a chebyshev axis, {spell(expr, pde, names)} = 0 must be linear, and "
                    f"only its value may vary along the wall or in time. {_UNIFORM}"
                )
        if any(j.channel >= pde.size for c in pde.conditions for j in jets(c.expr).values()):
            raise UnsupportedError(
                "On a chebyshev axis, a condition on a field with a dt cannot hold an integral or "
                f"a field with no dt. {_UNIFORM}"
            )
        normal = next(k for k, axis in enumerate(self.axes) if not axis.periodic)
        if not all(fits(stage, normal) for stage in pde.stages):
            raise UnsupportedError(
                "On a chebyshev axis, the factors of a field with no dt may vary only between the "
                f"walls. {_UNIFORM}"
            )

    def _across(self, values: Array) -> Array:
        """One value for each node between the walls, on this rank's block."""
        own = values[self.decomp.box(self.points)[self._normal]]
        return np.asarray(own[np.indices(self.decomp.shape(self.points))[self._normal]])

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := self.decomp.points(state)) == points:
            return state
        result, normal = self._transfer(old, points)(state.double()), self._normal
        if points[normal] < old[normal] and not increment:  # Fewer degrees must meet the walls too.
            admissible, values = self._admissible(points), None
            if admissible.values.moves:
                between = (*points[:normal], old[normal], *points[normal + 1 :])
                values = self._admissible(between).values_of(self.resample(state.double(), between))
            result = admissible.nearest(result, values)
        return result.to(state.dtype)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """The coefficients, and position and local spacing between the walls."""
        fields = self._coefficients([*self._at_start().all_terms, *self._profiles], rewrite)
        place = self._across(self._basis(self.points).nodes)
        return self._geometry([*fields, place, np.sqrt(1 - place**2)])

    def projections(self) -> list[OfTwoStates]:
        found: list[OfTwoStates] = [self._admissible(self.points)]
        if any(marked := self.statement.positive):
            basis = self._basis(self.points)
            weights = CachedArray(basis.degrees * self._across(basis.analysis.array[0]))
            found.append(Positivity(self.decomp, marked, len(self.points), weights))
        return found

    def damper(self, strength: float) -> Operator:
        basis = self._basis(self.points)
        height = ((2 * basis.numbers / basis.sizes) ** 12).sum(axis=1)
        height = height + (np.arange(basis.degrees)[:, None] / basis.degrees) ** 12
        change = CachedArray(np.expm1(-strength * height) + 0j)
        return lambda state: basis.backward(basis.forward(state) * change.like(state))

    def metric(self, tau: float, steps: int) -> Operator:
        """What a projection removes does not last."""
        system = self.system(self.points, [Interval(self.statement.start, tau)])
        return lambda error: system.decode_change(system.encode_change(error))

    def jet_values(self, state: Tensor, wanted: Sequence[Jet], t: float = 0.0) -> list[Tensor]:
        basis, size, count = self._basis(self.points), self.pde.size, len(self.pde.multipliers)
        modes = basis.forward(state)
        if any(jet.channel >= size for jet in wanted):
            modes = self._derived(self.points)(modes, t)
        if any(size <= jet.channel < size + count for jet in wanted):
            modes[:, size : size + count] = self.system(self.points, [Interval(t, 0)]).multipliers(
                state, t
            )
        return [basis.jet(modes, jet) for jet in wanted]

    def conserved_quantities(self) -> list[str]:
        return ["not restored on a chebyshev axis"]

    def breaches(self, state: Tensor, t: float) -> list[str]:
        excess = state - self._admissible(self.points)(state, state, t)
        miss, size = (field_rms(self.decomp, x, self.state_fields) for x in (excess, state))
        broken = [n for n, bad in zip(self.state_fields, (miss > 1e-3 * size).any(0)) if bad]
        return [
            f"The initial {n} breaks a wall condition or a constraint. It will be projected."
            for n in broken
        ]

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        self.system(points, [Interval(self.statement.start, 0)])  # It refuses what it cannot solve.
        return Solver(etdrk4, functools.partial(self.system, points))

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            "The finite-difference backend needs uniform axes. On a chebyshev axis, use the "
            "spectral or the dedalus backend."
        )

    def blueprints(self) -> Callable[[Points], Blueprint]:
        return functools.cache(self._blueprint)

    def _blueprint(self, points: Points) -> Blueprint:
        # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
        even = tuple(n + n % 2 * axis.periodic for n, axis in zip(points, self.axes))
        order = sorted(range(len(points)), key=lambda axis: axis == self._normal)

        def embed(state: Tensor) -> Tensor:
            state = self.resample(state.double(), even)
            return blocks.permuted(self.decomp, self._admissible(even)(state, state), order)

        def extract(values: Tensor) -> Tensor:
            return self.resample(
                blocks.permuted(self.decomp, values, np.argsort(order).tolist()), points
            )

        axes = tuple(resized(self.statement.domain, even).values())
        pde, profiles, stages = self._at_start(), list(self._profiles), []
        for stage in pde.stages:
            own, sources = split_profiles(stage.terms, self._normal, stage.channels)
            profiles += own
            stages.append(dataclasses.replace(stage, terms=sources))
        pde = dataclasses.replace(pde, stages=tuple(stages))
        return Blueprint(pde, axes, embed, extract, tuple(profiles))
