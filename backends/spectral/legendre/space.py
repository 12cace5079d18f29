"""The discretisation in Legendre polynomials, for a problem with one Chebyshev axis."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis, normal_axis
from hybridflow.backends.spectral.legendre.galerkin import Galerkin
from hybridflow.backends.spectral.legendre.terms import split_profiles, stage_solver
from hybridflow.backends.spectral.legendre.walls import Admissible
from hybridflow.backends.spectral.space import BREACH, SpectralSpace
from hybridflow.backends.spectral.terms import OfModes, with_derived
from hybridflow.errors import UnsupportedError
from hybridflow.method.norms import field_rms
from hybridflow.method.projection import Positivity
from hybridflow.method.space import OfTwoStates, Rewrite
from hybridflow.parallel import blocks
from hybridflow.problem.discretisation import TWO_WALLED_AXES, UNTUNED, Blueprint, Statement, Tuning
from hybridflow.problem.equations.algebra import coordinate, has_jump, jets, unknowns
from hybridflow.problem.equations.freezing import Levels
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.pde import Pde, as_term, merged
from hybridflow.problem.equations.printing import spell
from hybridflow.problem.equations.waves import can_steepen, diffusivities
from hybridflow.problem.grid import resized
from hybridflow.support.channels import Operator
from hybridflow.support.memory import available_bytes
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import Advance, Controller, Solver
from hybridflow.timestepping.integrators import etdrk4
from hybridflow.timestepping.intervals import Interval

_UNIFORM = 'Use spacing = "uniform" and the finite-difference backend.'
_MATRICES = 6  # dense complex matrices for each Fourier mode that the set-up holds at once
_MOST_DEGREES = 4096  # past which that set-up takes many minutes


def polynomial_obstacle(statement: Statement) -> str | None:
    """A message that says why Legendre polynomials cannot solve a problem, or None if they can.

    The problem must have a Chebyshev axis. Raises `MustBeFixed` for symbolic parameters that this
    discretisation needs as numbers.
    """
    pde, axes = statement.pde, list(statement.domain.values())
    pde.require_fixed_operators()
    require_fixed(*(c.expr.diff(symbol) for c in pde.conditions for symbol in jets(c.expr)))
    if sum(not axis.periodic for axis in axes) > 1:
        fix = TWO_WALLED_AXES if pde.multipliers or pde.mass else _UNIFORM
        return f"Beside a chebyshev axis, the others must be periodic. {fix}"
    degrees = axes[normal := normal_axis(axes)].points
    modes = max(1, math.prod(a.points for a in axes if a.periodic) / 2 / statement.decomp.size)
    needed = _MATRICES * 16 * modes * (len(pde.names) * degrees) ** 2
    if needed > available_bytes() or degrees > _MOST_DEGREES:
        return (
            f"{degrees} chebyshev points are too many: their matrices are dense, and need "
            f"about {needed / 2**30:.3g} GiB. A smooth solution takes a few hundred at most. "
            f"For more: {_UNIFORM}"
        )
    if pde.lossy or any(any(t.order) and has_jump(t.expr) for t in pde.terms):
        return f"Polynomials cannot follow a coefficient that jumps. {_UNIFORM}"
    for axis, _, expr, _ in pde.all_conditions:
        if any(expr.diff(symbol).free_symbols - {coordinate(axis)} for symbol in jets(expr)):
            return (
                f"On a chebyshev axis, {spell(expr, pde, list(statement.domain))} = 0 must be "
                f"linear, and only its value may vary along the wall or in time. {_UNIFORM}"
            )
    if any(j.channel >= pde.size for c in pde.conditions for j in jets(c.expr).values()):
        return (
            "On a chebyshev axis, a condition on a field with a dt cannot hold an integral or "
            f"a field with no dt. {_UNIFORM}"
        )
    sources = (t for s in pde.stages for t in split_profiles(s.terms, normal, s.channels)[1])
    if any(unknowns(term.expr) for term in sources):
        return (
            "On a chebyshev axis, the factors of a field with no dt may vary only between the "
            f"walls. {_UNIFORM}"
        )
    return None


@dataclasses.dataclass(frozen=True)
class _ByControl(Advance):
    """A solver that is `adaptive` if a tolerance controls its steps, and else `fixed`."""

    fixed: Advance
    adaptive: Advance

    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        return (self.adaptive if controller.tolerance else self.fixed)(state, intervals, controller)


class PolynomialSpace(SpectralSpace):
    """The discretisation in Legendre polynomials between two walls and Fourier modes along them.

    States are values at Chebyshev points. Raises `UnsupportedError` for a problem that
    `polynomial_obstacle` rejects.
    """

    name = "polynomial"
    backend = "spectral"
    precision = torch.float64  # Even a coarse prior's error can lie below the round-off of float32.
    basis: Callable[[Points], LegendreBasis]

    def __init__(self, statement: Statement) -> None:
        if obstacle := polynomial_obstacle(statement):
            raise UnsupportedError(obstacle)
        pde = statement.with_settled_conditions()
        self._normal = normal_axis(statement.domain.values())
        self._profiles, terms = split_profiles(pde.terms, self._normal, range(pde.size))
        super().__init__(statement, pde := dataclasses.replace(pde, terms=terms))
        self.basis = basis = functools.cache(lambda n: LegendreBasis(self.decomp, self.axes, n))
        self._transfer = functools.cache(lambda old, new: basis(old).transfer(basis(new)))
        self._admissible = functools.cache(lambda n: Admissible(pde, basis(n), statement.start))
        self._derived = functools.cache(self._new_derived)
        # Beside a wall the points lie so close that any diffusion is stiff.
        self._bounded = functools.cache(lambda at: pde.split(self.diffusion_bounds(terms, at)))
        self._system = functools.lru_cache(32)(self._new_system)
        self._form, self._quickest_form = self._bounded, functools.cache(self._rearranged)
        self.has_few_harmonics = pde.degree <= 2
        viscous = (diffusivities(statement.pde, row, self._normal) for row in range(pde.size))
        self.can_steepen = can_steepen(statement.pde, len(self.axes)) and not any(map(any, viscous))

    def _new_derived(self, points: Points) -> OfModes:
        """The function that appends the fields with no time derivative to a state's coefficients.

        It takes Legendre-Fourier coefficients for the grid of `points`, and the time.
        """
        solvers = [stage_solver(self.pde, self.basis(points), stage) for stage in self.pde.stages]
        return functools.partial(with_derived, self.pde, solvers)

    def _new_system(self, points: Points, pde: Pde, dealias: float) -> Galerkin:
        """The Galerkin system `dt(y) + L y = F` on `points`, for a form `pde` of the equations."""
        return Galerkin(
            pde, self._profiles, self._admissible(points), self._derived(points), dealias
        )

    def system(
        self, points: Points, intervals: Sequence[Interval], dealias: float = 1.0
    ) -> Galerkin:
        return self._system(points, self._form(self._factors.levels(intervals)), dealias)

    def rearranged(self) -> Self:
        space = copy.copy(self)
        space._form = self._quickest_form
        return space

    def _rearranged(self, levels: Levels) -> Pde:
        """The form of the equations whose steps cost least, where their error is controlled anyway.

        Advection takes the fewest transforms. A body force on a constrained flow, such as buoyancy,
        moves from L to F if L leads from the flow to no other field. Such a one-way coupling cannot
        make a step unstable, and without it L has smaller blocks and, as a rule, orthogonal
        eigenvectors. `levels` has the largest values of the factors that depend on time.
        """
        pde = self._bounded(levels)
        if not pde.multipliers or (terms := self._quickest(pde.terms)) == pde.terms:
            return pde
        flow = {term.column for term in pde.linear if term.row >= pde.size}
        couplings = [term[:2] for term in (*pde.stiff, *pde.mass)]
        couplings += [(t.row, jet.channel) for t in self._profiles for jet in jets(t.expr).values()]
        forces = [
            t for t in pde.stiff if t.row in flow and t.column not in flow and not any(t.order)
        ]
        if any(row not in flow and column in flow for row, column in couplings):
            forces = []
        linear = tuple(term for term in pde.linear if term not in forces)
        return dataclasses.replace(
            pde, linear=linear, terms=merged([*terms, *map(as_term, forces)])
        )

    def _at_start(self) -> Pde:
        """The equations with a constant bound on each variable diffusion added to both sides.

        The bounds are those of the initial time.
        """
        return self._bounded(self._factors.levels([Interval(self.statement.start, 0)]))

    def _across(self, values: Array) -> Array:
        """Broadcast `values`, one for each wall-normal node, to this rank's part of the grid."""
        in_block = values[self.decomp.box(self.points)[self._normal]]
        return np.asarray(in_block[np.indices(self.decomp.shape(self.points))[self._normal]])

    def resample(self, state: Tensor, points: Points, increment: bool = False) -> Tensor:
        if (old := self.decomp.points(state)) == points:
            return state
        result, normal = self._transfer(old, points)(state.double()), self._normal
        if points[normal] < old[normal] and not increment:  # Fewer degrees must meet the walls too.
            admissible, values = self._admissible(points), None
            if admissible.walls.moves:
                between = (*points[:normal], old[normal], *points[normal + 1 :])
                values = self._admissible(between).values_of(self.resample(state.double(), between))
            result = admissible.nearest(result, values)
        return result.to(state.dtype)

    def geometry(self, rewrite: Rewrite | None = None) -> Tensor:
        """Fixed fields `(1, n, *points)` that tell a network where it is between the walls.

        They are the equations' varying coefficients, the wall-normal coordinate x in [-1, 1], and
        `sqrt(1 - x^2)`, which is proportional to the spacing of the Chebyshev points.
        """
        fields = self._coefficients([*self._at_start().all_terms, *self._profiles], rewrite)
        place = self._across(self.basis(self.points).nodes)
        return self._geometry([*fields, place, np.sqrt(1 - place**2)])

    def projections(self) -> list[OfTwoStates]:
        projections: list[OfTwoStates] = [self._admissible(self.points)]
        if any(marked := self.statement.positive):
            basis = self.basis(self.points)
            weights = CachedArray(basis.degrees * self._across(basis.analysis.array[0]))
            projections.append(Positivity(self.decomp, marked, len(self.points), weights))
        return projections

    def metric(self, tau: float, steps: int) -> Operator:
        """The map that projects an error onto the Galerkin basis, before its size is measured.

        It removes what breaks the wall conditions or the constraints, since that does not last.
        """
        system = self.system(self.points, [Interval(self.statement.start, tau)])
        return lambda error: system.decode_change(system.encode_change(error))

    def _multipliers(self, state: Tensor, t: float) -> Values:
        return self.system(self.points, [Interval(t, 0)]).multipliers(state, t)

    def conserved_quantities(self) -> list[str]:
        return ["not restored on a chebyshev axis"]

    def breaches(self, state: Tensor, t: float) -> list[str]:
        excess = state - self._admissible(self.points)(state, state, t)
        miss, size = (field_rms(self.decomp, x, self.state_fields) for x in (excess, state))
        return [
            f"The initial {name} breaks a wall condition or a constraint. It will be projected."
            for name, is_broken in zip(self.state_fields, (miss > BREACH * size).any(0))
            if is_broken
        ]

    def spectral_solver(self, points: Points, tuning: Tuning = UNTUNED) -> Advance:
        system = functools.partial(self.rearranged().system, points, dealias=tuning.dealias)
        system([Interval(self.statement.start, 0)])  # It refuses what it cannot solve.
        return _ByControl(super().spectral_solver(points), Solver(etdrk4, system))

    def refusal(self, backend: str) -> UnsupportedError:
        return UnsupportedError(
            "The finite-difference backend needs uniform axes. On a chebyshev axis, use the "
            "spectral or the dedalus backend."
        )

    def _even_blueprint(self, points: Points) -> Blueprint:
        """The problem for an outside spectral solver, which takes the Chebyshev axis last.

        Linear terms whose coefficient varies only between the walls are listed apart, so that the
        solver can treat them implicitly.
        """
        order = sorted(range(len(points)), key=lambda axis: axis == self._normal)

        def embed(state: Tensor) -> Tensor:
            return blocks.permuted(self.decomp, self._admissible(points)(state, state), order)

        extract = functools.partial(blocks.permuted, self.decomp, order=np.argsort(order).tolist())
        pde, profiles, stages = self._at_start(), self._profiles, []
        for stage in pde.stages:
            linear, sources = split_profiles(stage.terms, self._normal, stage.channels)
            profiles += linear
            stages.append(dataclasses.replace(stage, terms=sources))
        pde = dataclasses.replace(pde, stages=tuple(stages))
        axes = tuple(resized(self.statement.domain, points).values())
        return Blueprint(pde, axes, embed, extract, profiles)
