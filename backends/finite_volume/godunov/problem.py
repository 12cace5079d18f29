"""Whether a problem calls for the Godunov scheme, and that scheme's kernels for it."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy

from hybridflow.backends.finite_volume.godunov.hancock import Hancock
from hybridflow.backends.finite_volume.godunov.law import Law, law_obstacle
from hybridflow.backends.finite_volume.godunov.shores import Shores
from hybridflow.backends.finite_volume.godunov.water import ShallowWater, find_water
from hybridflow.backends.finite_volume.walls import Boundary, boundaries
from hybridflow.errors import UnsupportedError
from hybridflow.problem.discretisation import Statement
from hybridflow.problem.equations.algebra import TIME, Expr, has_jump, jets
from hybridflow.problem.equations.evaluation import evaluate, places
from hybridflow.problem.equations.inputs import require_fixed
from hybridflow.problem.equations.pde import Pde
from hybridflow.problem.equations.walls import is_open
from hybridflow.problem.equations.waves import can_steepen, is_inviscid

# Shares of the largest depth:
_NO_DEPTH = 1e-9  # This much is round-off.
_DRY = 1e-6  # A cell with less has no velocity, since dividing by its depth would give noise.
FILM = 1e-3  # Wave speeds in shallower water say nothing about the flow.
_NEARLY_DRY = 0.1  # A spectral method soon fails in shallower water.
_FLOOD = 0.01  # of the bed's relief: the largest depth that is assumed if all starts dry


class WaveProblem:
    """Analyses a balance law and its initial state, to choose and set up the Godunov scheme.

    `law` has the equations as the user wrote them. They must have no `law_obstacle`.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.axes = statement, list(statement.domain.values())
        self.law, self._decomp = Law(statement.pde.nested, len(self.axes)), statement.decomp
        lines = self._decomp.local_lines([axis.coordinates() for axis in self.axes])
        state = dict(zip(self.law.channels, statement.initial[0].numpy()))
        self._start = defaultdict(float, places(lines) | state | {TIME: statement.start})

    def at_start(self, expr: Expr) -> Any:
        """Evaluate `expr` at the initial state in this rank's cells, with derivatives as zero."""
        return np.asarray(evaluate(expr.xreplace(self.law.coefficients), self._start))

    @functools.cached_property
    def water(self) -> ShallowWater | None:
        """The law's depth, discharges, gravity and bed if it is shallow water, or else None."""
        return find_water(self.law, self.axes)

    def depth(self, water: ShallowWater) -> Any:
        """The initial depth of the shallow water in this rank's cells."""
        return self.at_start(self.law.channels[water.mass] + water.offset)

    def is_nearly_dry(self) -> bool:
        """Whether the problem is shallow water whose initial depth is zero or small somewhere."""
        if not self.water:
            return False
        depth = self.depth(self.water)
        return bool(self._decomp.least(depth) <= _NEARLY_DRY * self._decomp.largest(depth))

    def shore_obstacle(self) -> str | None:
        """An error message if shallow water is written in its velocity and starts partly dry.

        In that form a bore has the wrong speed, and dry land flows downhill. Any other problem
        gives None.
        """
        channels, jacobian = self.law.channels, self.law.jacobian(0)
        for row, column in itertools.permutations(range(self.law.size), 2):
            depth, gravity = self.law.fluxes[0][row].diff(channels[column]), jacobian[column, row]
            is_depth = depth.has(channels[row]) and depth.diff(channels[row]).is_Number
            if is_depth and gravity.is_Number and gravity > 0 and not self.water:
                top = self._decomp.largest(values := self.at_start(depth))
                if top > 0 and self._decomp.least(values) <= _NO_DEPTH * top:
                    return (
                        "The depth is zero in places, and equations in a velocity cannot hold a "
                        "shore. Write them in the depth h and the discharge q = h*u: "
                        '"dt(h) + div(q) = 0", "dt(q) + div(q*q/h) + g*h*grad(h + bed) = 0".'
                    )
        return None

    def waves_dominate(self) -> bool:
        """Whether the problem has waves, and a cell Peclet number above 1 along every axis.

        That number compares the largest initial speed with the largest initial diffusivity.
        """

        def largest(exprs: Iterable[Expr]) -> float:
            values = (np.nan_to_num(abs(self.at_start(expr)), posinf=0) for expr in exprs)
            return max(float(self._decomp.largest(x)) for x in values)

        for k, axis in enumerate(self.axes):
            if diffusivities := self.law.diffusivities(k):
                means, squares = zip(*(x for family in self.law.families(k) for x in family.speeds))
                speed = largest(means) + largest(squares) ** 0.5
                if not largest(diffusivities) < speed * axis.length / axis.points:
                    return False
        return any(not self.law.jacobian(k).is_zero_matrix for k in range(len(self.axes)))

    def settled(self) -> Pde:
        """The equations with their boundary conditions checked, and each assigned to a component.

        The number of conditions is not checked at an open end, or at a wall that starts dry.
        """
        pde, decomp = self.statement.pde, self._decomp
        walls = sorted({condition[:2] for condition in pde.conditions})
        uncounted = {wall for wall in walls if is_open(pde, *wall)}
        if self.water:
            depth = self.depth(self.water)
            cells = decomp.local_lines([np.arange(axis.points) for axis in self.axes])
            for axis, side in walls:
                last = depth.compress(cells[axis] == side * (self.axes[axis].points - 1), axis)
                if decomp.least(last) <= FILM * decomp.largest(depth):
                    uncounted.add((axis, side))
        return self.statement.with_settled_conditions(uncounted)


def is_called_for(statement: Statement) -> bool:
    """Whether the Godunov scheme suits a problem better than the method of lines does.

    Waves must dominate diffusion. It then suits shallow water, inviscid systems with an open end,
    and inviscid problems that start with a jump or can form a shock.
    """
    pde, axes = statement.pde, range(len(statement.domain))
    if statement.upwinding == "off" or law_obstacle(pde):
        return False
    if not (problem := WaveProblem(statement)).waves_dominate():
        return False
    law, has_open_end = problem.law, any(is_open(pde, *c[:2]) for c in pde.conditions)
    if problem.water or (is_inviscid(pde) and pde.size > 1 and has_open_end):
        return True
    # The method of lines balances coefficients that jump, and keeps weighted integrals.
    held = {symbol for axis in axes for symbol in law.reconstructed(axis)[law.size :]}
    is_weighted = any(not jets(factor) for axis in axes for _, factor, _ in law.products[axis])
    if is_weighted or any(has_jump(law.coefficients[symbol]) for symbol in held):
        return False
    return is_inviscid(pde) and (statement.starts_rough() or can_steepen(pde, len(axes)))


def is_nearly_dry(statement: Statement) -> bool:
    """Whether a problem is shallow water that is dry somewhere, or too nearly for spectral bases.

    Raises `UnsupportedError` for dry land in equations that are written in the velocity.
    """
    if law_obstacle(statement.pde):
        return False
    if reason := (problem := WaveProblem(statement)).shore_obstacle():
        raise UnsupportedError(reason)
    return problem.is_nearly_dry()


class GodunovScheme:
    """The Godunov scheme's kernels and boundary conditions for one problem, shared by all grids.

    For shallow `water`, `law` is rewritten in the depth. `mirrors` has the components' signs at
    each wall that reflects, and `walls` the conditions at the others. `passes` gives the kernels of
    a step, and `limit` has those of its stability limit.
    """

    def __init__(self, problem: WaveProblem, pde: Pde) -> None:
        law, decomp = problem.law, problem.statement.decomp
        self.water, self.inputs = problem.water, pde.inputs
        if water := problem.water:
            held = (s for axis in range(pde.dimension) for s in law.wave_coefficients(axis))
            # Gravity is a number in the kernels.
            require_fixed(*(law.coefficients[s] for s in held if not law.is_field(s)))
            deepest = decomp.largest(problem.depth(water))
            scale = deepest or _FLOOD * decomp.extent(problem.at_start(water.bed)) or 1
            law = Law(water.standard_rows(law), pde.dimension)
            self.kernels: Hancock = Shores(law, water, _DRY * float(scale))
        else:
            self.kernels = Hancock(law, _positive(law, problem.statement))
        self.law = law
        if layers := problem.statement.layers:
            law.stretches = {k: law.hoisted(x) for k, x in enumerate(layers.stretches) if x != 1}
        self.mirrors: dict[tuple[int, int], list[int]] = {}
        self.walls: dict[tuple[int, int], Boundary] = {}
        for key, given in boundaries(pde.conditions, problem.axes).items():
            # A slope of zero asks for nothing that an open end or a mirror does not give.
            wall = given.without_zero_slopes()
            odd = [channel for channel, value in wall.given(0).items() if value.is_zero]
            signs = [-1 if channel in odd else 1 for channel in range(law.size)]
            if odd and len(odd) == len(wall.conditions) and law.has_mirror(wall.axis, signs):
                self.mirrors[key] = signs
            else:
                conditions = [c._replace(expr=self._hoisted(c.expr, key)) for c in wall.conditions]
                self.walls[key] = wall._replace(conditions=conditions)
        self.limit, self.passes = self.kernels.limit_pass(), functools.cache(self.kernels.passes)

    def _hoisted(self, expr: Expr, wall: tuple[int, int]) -> Expr:
        """Rewrite a boundary condition in the law's symbols, with its data to be sampled on `wall`.

        For shallow water only data that depend on time are sampled there. The others, such as the
        bed, come from the last cell, as the water's level does.
        """
        law, terms = self.law, []
        if self.water:
            mass = law.channels[self.water.mass]
            expr = expr.xreplace({mass: mass - self.water.offset})
        for term in sympy.Add.make_args(expr):
            known = set(law.coefficients)
            terms.append(law.hoisted(term))
            for symbol in law.coefficients.keys() - known:
                if not self.water or law.coefficients[symbol].has(TIME):
                    law.on_walls[symbol] = wall
        return sympy.Add(*terms)


def _positive(law: Law, statement: Statement) -> list[bool]:
    """Whether each component must stay positive: by declaration, or as a divisor in a flux.

    A divisor counts only if it starts above zero everywhere.
    """
    powers = sympy.Matrix(law.fluxes).atoms(sympy.Pow)
    dividing = {power.base for power in powers if power.exp.is_negative}
    return [
        marked or (symbol in dividing and bool(statement.decomp.least(x) > 0))
        for symbol, marked, x in zip(law.channels, statement.positive, statement.initial[0])
    ]
