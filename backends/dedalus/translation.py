"""Builds the Dedalus problem for equations that were given as text, with any tau terms."""

import types
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.rewriting import PreparedIvp
from hybridflow.problem.discretisation import Blueprint
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Order, coordinate, jets
from hybridflow.problem.equations.evaluation import Coefficient, Program, evaluate
from hybridflow.problem.equations.pde import Condition, Linear, Stage, Term, split_linear
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.types import Array


def _where(test: Any, first: Any, second: Any) -> Any:
    """`first` where `test` is positive and else `second`, in functions that Dedalus knows."""
    sign = np.sign(test)
    return second + (first - second) * (sign * sign + sign) / 2


def _on_grid(function: Callable[[Array], Array]) -> Callable[[Any], Any]:
    """A pointwise function of arrays, such as a table, as an operator on Dedalus expressions."""

    def table(values: Array, out: Array) -> None:
        out[...] = function(values)

    return lambda operand: d3.UnaryGridFunction(table, operand)


# Our interpreter takes its functions from this in place of NumPy, to build Dedalus operators.
_LIBRARY = types.ModuleType("dedalus functions")
vars(_LIBRARY).update(
    {name: getattr(np, name, None) for name in FUNCTIONS},
    erf=special.erf,
    where=_where,
    on_grid=_on_grid,
)


class _Subsystem(NamedTuple):
    """A part of a Dedalus problem: some variables, and their equations as `[left, right]`."""

    first: int  # the channel of its first equation
    variables: list[Any]
    equations: list[list[Any]]


class _Translation:
    """Builds Dedalus bases, fields and equations from the symbolic PDE and axes in `blueprint`.

    Each scalar component of the state (a channel) becomes a Dedalus field. Periodic axes are
    Fourier series, and one axis with walls may be a Chebyshev series.
    """

    def __init__(self, blueprint: Blueprint, comm: Any, mesh: Any) -> None:
        self.pde, self.axes = pde, axes = blueprint.pde, blueprint.axes
        # Dedalus needs the walled axis last.
        order = sorted(range(len(axes)), key=lambda axis: not axes[axis].periodic)
        self.order, self.normal = order, None if axes[order[-1]].periodic else order[-1]
        self.coordinates = d3.CartesianCoordinates(*"xyz"[: len(axes)])
        self.distributor = d3.Distributor(self.coordinates, comm=comm, mesh=mesh, dtype=np.float64)
        self.dealias = (max(pde.degree, 1) + 1) / 2
        self.bases = []
        for along, axis in zip(self.coordinates.coords, (axes[k] for k in order)):
            series = d3.RealFourier if axis.periodic else d3.ChebyshevT
            self.bases.append(series(along, axis.points, axis.bounds, dealias=self.dealias))
        self.profiles = blueprint.profiles
        self.moving: list[tuple[Any, Coefficient]] = []  # the coefficients that depend on time
        self.fields = [self.field(self.bases, name) for name in pde.names]
        # Each wall condition has a tau term. A field's last goes into its own equation, and the
        # others into its first derivatives across the walls, as in a first-order form.
        self.taus: list[list[Any]] = [[] for _ in pde.names]
        for condition in pde.all_conditions:
            self.taus[condition.owner].append(self.field(self.bases[:-1]))

    def field(self, bases: Sequence[Any] = (), name: str | None = None) -> Any:
        """Return a new scalar Dedalus field on `bases`, with its grid at the dealiasing scales."""
        field = self.distributor.Field(name=name, bases=bases)
        field.preset_scales(field.domain.dealias)  # Solvers keep views of the buffer.
        return field

    def lifted(self, tau: Any, order: int, mode: int = -1) -> Any:
        """A tau term: `tau` times one `mode` of the Chebyshev basis for derivatives of `order`."""
        return d3.Lift(tau, self.bases[-1].derivative_basis(max(order, 1)), mode)

    def derivative(self, operand: Any, order: Order, taus: Any = ()) -> Any:
        """Return the partial derivative of a Dedalus `operand`, `order[axis]` times on each axis.

        As in a first-order tau formulation, each of `taus` but the last is added after one
        differentiation normal to the walls.
        """
        for place, axis in reversed(list(enumerate(self.order))):
            for done in range(order[axis]):
                operand = d3.Differentiate(operand, self.coordinates[place])
                if axis == self.normal and done < len(taus) - 1:
                    operand = operand + self.lifted(taus[done], done + 1)
        return operand

    def update(self, t: float) -> None:
        """Sets the coefficient fields that depend on time to their values at `t`."""
        for field, coefficient in self.moving:
            field.preset_scales(self.dealias)
            field["g"] = coefficient.at(t)

    def coefficient(self, expr: Expr, places: slice = slice(None), wall: float = 0.0) -> Any:
        """Return a Dedalus field with the values of `expr`, a function of position and time.

        The field lies on `bases[places]`. A coordinate that is left out takes the value `wall`.
        """
        field = self.distributor.Field(bases=self.bases[places])
        mesh = [np.array([wall]) for _ in self.axes]
        for axis, basis in zip(self.order[places], self.bases[places]):
            mesh[axis] = self.distributor.local_grid(basis, scale=self.dealias).ravel()
        field.preset_scales(self.dealias)
        if field["g"].size:
            coefficient = Coefficient(expr, mesh, lambda values: values.transpose(self.order))
            field["g"] = coefficient.at(0.0)
            self.moving += [(field, coefficient)] * expr.has(TIME)
        return field

    def operands(self, exprs: Sequence[Expr]) -> list[Any]:
        """Translate SymPy `exprs` into Dedalus expressions, with common subexpressions shared."""
        program = Program(exprs)
        inputs = {symbol: self.coefficient(expr) for symbol, expr in program.coefficients.items()}
        for symbol, jet in program.jets.items():
            inputs[symbol] = self.derivative(self.fields[jet.channel], jet.order)
        return program(inputs, _LIBRARY)

    def mean(self, operand: Any, axes: Iterable[int]) -> Any:
        """Return the Dedalus expression for the average of `operand` over the problem's `axes`."""
        for axis in axes:
            place = self.coordinates[self.order.index(axis)]
            operand = d3.Integrate(operand, place) / self.axes[axis].length
        return operand

    def equations(
        self,
        rows: Sequence[int],
        linear: Iterable[Linear],
        terms: Sequence[Term],
        mass: Sequence[Linear] = (),
    ) -> list[list[Any]]:
        """Return the Dedalus expressions `[left, right]` of the PDE's equations numbered `rows`.

        The left, implicit side has the time derivatives `mass`, the `linear` terms and the tau
        terms. The right, explicit side has `terms`.
        """
        fields, sides = self.fields, {row: [0, 0] for row in rows}
        # Under a dt, a derivative cannot hold a tau term, so that field's all go into its equation.
        timed = {t.column for t in mass if self.normal is not None and t.order[self.normal]}
        inner = [[] if channel in timed else taus for channel, taus in enumerate(self.taus)]
        for row, column, order, factor in mass:
            sides[row][0] += factor * d3.dt(self.derivative(fields[column], order))
        for row, column, order, factor in linear:
            sides[row][0] += factor * self.derivative(fields[column], order, inner[column])
        for row, order, expr in (term for term in self.profiles if term.row in rows):
            ((symbol, jet),) = jets(expr).items()
            operand = self.derivative(fields[jet.channel], jet.order, inner[jet.channel])
            profile = self.coefficient(expr.diff(symbol), slice(-1, None))
            sides[row][0] -= self.derivative(profile * operand, order)
        for row in rows:
            taus = self.taus[row]
            if row in timed:
                sides[row][0] += sum(self.lifted(t, len(taus), -k) for k, t in enumerate(taus, 1))
            elif taus:
                sides[row][0] += self.lifted(taus[-1], len(taus) - 1)
        for term, value in zip(terms, self.operands([term.expr for term in terms])):
            sides[term.row][1] += self.derivative(value, term.order)
        return list(sides.values())

    def conditions(self, conditions: Iterable[Condition], variables: Container[int]) -> list[Any]:
        """Return the Dedalus expressions `[left, right]` of each boundary condition.

        Terms in the fields numbered `variables` go on the left, and all others on the right.
        """
        equations = []
        for axis, side, expr, _ in conditions:
            wall = self.axes[axis].bounds[side]
            value = -expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero))
            right = self.coefficient(value, slice(-1), wall) if value.free_symbols else float(value)
            sides: list[Any] = [0, right]
            for symbol, jet in jets(expr).items():
                factor = float(evaluate(expr.diff(symbol), {coordinate(axis): np.float64(wall)}))
                operand = factor * self.derivative(self.fields[jet.channel], jet.order)
                there = d3.Interpolate(operand, self.coordinates[len(self.axes) - 1], wall)
                sides[jet.channel not in variables] += there if jet.channel in variables else -there
            equations.append(sides)
        return equations

    def fix_gauges(
        self, block: _Subsystem, channels: Sequence[int], constants: Any, timed: bool = False
    ) -> None:
        """Make the equations in `block` regular where they fix a field only up to a constant.

        `constants` holds the right and left null spaces among the constant fields `channels`, from
        `gauges`. Each null vector gets a scalar unknown and an equation, which sets its integral to
        zero, or keeps that integral fixed in time if `timed`.
        """
        for unseen, unmade in zip(*(x.T for x in constants)):
            block.variables.append(gauge := self.field())
            mean = 0
            for channel, weight, share in zip(channels, unseen.tolist(), unmade.tolist()):
                block.equations[channel - block.first][0] += share * gauge if share else 0
                if weight:
                    mean += weight * d3.Integrate(self.fields[channel], self.coordinates)
            block.equations.append([d3.dt(mean) if timed else mean, 0])

    def stage(self, stage: Stage, variables: Container[int]) -> _Subsystem:
        """Return the Dedalus equations for fields with no time derivative, as in `lap(psi) = -w`.

        They include boundary conditions and gauges. Terms that are linear in the fields numbered
        `variables` go on the left.
        """
        moved, terms = split_linear(stage.terms, variables)
        equations = self.equations(stage.channels, [*stage.linear, *moved], terms)
        equations += self.conditions(stage.conditions, variables)
        unknowns = [x for c in stage.channels for x in (self.fields[c], *self.taus[c])]
        block = _Subsystem(stage.channels[0], unknowns, equations)
        varying = [*stage.terms, *(term for term in self.profiles if term.row in stage.channels)]
        constants = gauges(stage.channels, stage.linear, varying, stage.conditions)
        self.fix_gauges(block, stage.channels, constants)
        return block

    def evolution(self, variables: Container[int]) -> _Subsystem:
        """Return the Dedalus equations for the time-stepped fields, with walls and gauges.

        Terms that are linear in the fields numbered `variables` go on the left, implicit side.
        """
        pde, count = self.pde, len(self.pde.rates)
        moved, terms = split_linear(pde.terms, variables)
        mass = pde.whole_mass
        equations = self.equations(range(count), [*pde.linear, *moved], terms, mass)
        equations += self.conditions(pde.conditions, range(count))
        taus = [tau for taus in self.taus[:count] for tau in taus]
        block, state = _Subsystem(0, [*self.fields[:count], *taus], equations), range(pde.size)
        self.fix_gauges(block, state, gauges(state, mass, (), pde.conditions), timed=True)
        for index in range(pde.size, count):
            if all(any(term.order) for term in pde.linear if term.column == index):
                self.fix_gauges(block, [index], [np.ones((1, 1))] * 2)
        return block


def _posed(problem: Any, blocks: Sequence[_Subsystem]) -> Any:
    """Build a `problem` (`d3.IVP` or `d3.LBVP`) from the variables and equations of `blocks`."""
    posed = problem([variable for block in blocks for variable in block.variables])
    for equation in (equation for block in blocks for equation in block.equations):
        posed.add_equation(tuple(equation))
    return posed


def build_ivp(blueprint: Blueprint, comm: Any, mesh: Any) -> PreparedIvp:
    """Build the Dedalus IVP for the symbolic PDE in `blueprint`, on the MPI ranks of `comm`.

    `mesh` is the process mesh. A field with no time derivative joins the implicit solve if it is
    linear in the state. Any other would lag behind there, so it is solved by itself before each
    evaluation of the right side.
    """
    pde, parts = blueprint.pde, _Translation(blueprint, comm, mesh)
    implicit, blocks = set(range(pde.size)), []
    implicit_solves, explicit_solves = [], []
    for stage in pde.stages:
        if stage.averaged:
            ((_, source),) = parts.equations(stage.channels, (), stage.terms)
            parts.fields[stage.channels[0]] = parts.mean(source, stage.averaged)
            continue
        is_linear = not any(jets(term.expr) for term in split_linear(stage.terms, implicit)[1])
        at_walls = {jet.channel for x in stage.conditions for jet in jets(x.expr).values()}
        solver = _posed(d3.LBVP, [parts.stage(stage, stage.channels)]).build_solver(entry_cutoff=0)
        if is_linear and at_walls <= {*implicit, *stage.channels}:
            implicit_solves.append(solver.solve)
            implicit |= set(stage.channels)
            blocks.append(parts.stage(stage, implicit))
        else:
            explicit_solves.append(solver.solve)
    ivp = _posed(d3.IVP, [parts.evolution(implicit), *blocks])
    moving = any(expr.has(TIME) for expr in pde.expressions[len(pde.nested) :])
    state = parts.fields[: pde.size]
    return PreparedIvp(ivp, state, {}, None, implicit_solves, explicit_solves, parts.update, moving)
