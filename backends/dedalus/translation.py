"""Builds the Dedalus problem for equations that were given as text, with any tau terms."""

import types
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import special

from hybridflow.backends.dedalus.imports import d3, operators
from hybridflow.backends.dedalus.rewriting import Built
from hybridflow.problem.discretisation import Blueprint
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Order, coordinate, jets
from hybridflow.problem.equations.evaluation import Coefficient, Program, evaluate
from hybridflow.problem.equations.pde import Condition, Linear, Stage, Term, split_linear
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.types import Array


def _where(test: Any, first: Any, second: Any) -> Any:
    sign = np.sign(test)
    return second + (first - second) * (sign * sign + sign) / 2


def _on_grid(function: Callable[[Array], Array]) -> Callable[[Any], Any]:
    def table(values: Array, out: Array) -> None:
        out[...] = function(values)

    return lambda operand: operators.UnaryGridFunction(table, operand)


_LIBRARY = types.ModuleType("dedalus functions")
vars(_LIBRARY).update(
    {name: getattr(np, name, None) for name in FUNCTIONS},
    erf=special.erf,
    where=_where,
    on_grid=_on_grid,
)


class _Translation:
    def __init__(self, blueprint: Blueprint, comm: Any, mesh: Any) -> None:
        self.pde, self.axes = pde, axes = blueprint.pde, blueprint.axes
        # Dedalus needs the walled axis last.
        order = sorted(range(len(axes)), key=lambda axis: not axes[axis].periodic)
        self.order, self.normal = order, None if axes[order[-1]].periodic else order[-1]
        self.coordinates = d3.CartesianCoordinates(*"xyz"[: len(axes)])
        self.distributor = d3.Distributor(self.coordinates, comm=comm, mesh=mesh, dtype=np.float64)
        self.dealias = (max(pde.degree, 1) + 1) / 2
        self.bases = [
            (d3.RealFourier if axes[axis].periodic else d3.ChebyshevT)(
                self.coordinates[place],
                axes[axis].points,
                bounds=axes[axis].bounds,
                dealias=self.dealias,
            )
            for place, axis in enumerate(order)
        ]
        self.profiles, self.moving = blueprint.profiles, list[tuple[Any, Coefficient]]()
        self.fields = [self.field(self.bases, name) for name in pde.names]
        # One for each condition. A field's last goes into its own equation, and the others into
        # its first derivatives across the walls, as in a first-order form.
        self.taus: list[list[Any]] = [[] for _ in pde.names]
        for condition in pde.all_conditions:
            self.taus[condition.owner].append(self.field(self.bases[:-1]))

    def field(self, bases: Sequence[Any] = (), name: str | None = None) -> Any:
        field = self.distributor.Field(name=name, bases=bases)
        field.preset_scales(field.domain.dealias)  # Solvers keep views of the buffer.
        return field

    def lifted(self, tau: Any, order: int, mode: int = -1) -> Any:
        return d3.Lift(tau, self.bases[-1].derivative_basis(max(order, 1)), mode)

    def derivative(self, operand: Any, order: Order, taus: Any = ()) -> Any:
        for place, axis in reversed(list(enumerate(self.order))):
            for done in range(order[axis]):
                operand = d3.Differentiate(operand, self.coordinates[place])
                if axis == self.normal and done < len(taus) - 1:
                    operand = operand + self.lifted(taus[done], done + 1)
        return operand

    def update(self, t: float) -> None:
        for field, coefficient in self.moving:
            field.preset_scales(self.dealias)
            field["g"] = coefficient.at(t)

    def static(self, expr: Expr, places: slice = slice(None), wall: float = 0.0) -> Any:
        """A coefficient on some of the bases. Without the last, it is that on a `wall`."""
        bases = self.bases[places]
        field = self.distributor.Field(bases=bases)
        mesh = [np.array([wall]) for _ in self.axes]
        for axis, basis in zip(self.order[places], bases):
            mesh[axis] = self.distributor.local_grid(basis, scale=self.dealias).ravel()
        field.preset_scales(self.dealias)
        if field["g"].size:
            coefficient = Coefficient(expr, mesh, lambda values: values.transpose(self.order))
            field["g"] = coefficient.at(0.0)
            self.moving += [(field, coefficient)] * expr.has(TIME)
        return field

    def operands(self, exprs: Sequence[Expr]) -> list[Any]:
        program = Program(exprs)
        inputs = {symbol: self.static(expr) for symbol, expr in program.coefficients.items()}
        for symbol, jet in program.jets.items():
            inputs[symbol] = self.derivative(self.fields[jet.channel], jet.order)
        return program(inputs, _LIBRARY)

    def mean(self, operand: Any, axes: Iterable[int]) -> Any:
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
        """The two sides of each of `rows`."""
        fields, sides = self.fields, {row: [0, 0] for row in rows}
        # Under a dt, a derivative cannot hold a tau term, so that field's all go into its equation.
        timed = {t.column for t in mass if self.normal is not None and t.order[self.normal]}
        inner = [[] if channel in timed else own for channel, own in enumerate(self.taus)]
        for row, column, order, factor in mass:
            sides[row][0] += factor * d3.dt(self.derivative(fields[column], order))
        for row, column, order, factor in linear:
            sides[row][0] += factor * self.derivative(fields[column], order, inner[column])
        for row, order, expr in (term for term in self.profiles if term.row in rows):
            ((symbol, jet),) = jets(expr).items()
            operand = self.derivative(fields[jet.channel], jet.order, inner[jet.channel])
            profile = self.static(expr.diff(symbol), slice(-1, None))
            sides[row][0] -= self.derivative(profile * operand, order)
        for row in rows:
            own = self.taus[row]
            if row in timed:
                sides[row][0] += sum(self.lifted(t, len(own), -k) for k, t in enumerate(own, 1))
            elif own:
                sides[row][0] += self.lifted(own[-1], len(own) - 1)
        for term, value in zip(terms, self.operands([term.expr for term in terms])):
            sides[term.row][1] += self.derivative(value, term.order)
        return list(sides.values())

    def conditions(self, conditions: Iterable[Condition], variables: Container[int]) -> list[Any]:
        found = []
        for axis, side, expr, _ in conditions:
            wall = self.axes[axis].bounds[side]
            sides: list[Any] = [0, 0]
            value = -expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero))
            sides[1] = self.static(value, slice(-1), wall) if value.free_symbols else float(value)
            for symbol, jet in jets(expr).items():
                factor = float(evaluate(expr.diff(symbol), {coordinate(axis): np.float64(wall)}))
                operand = factor * self.derivative(self.fields[jet.channel], jet.order)
                there = d3.Interpolate(operand, self.coordinates[len(self.axes) - 1], wall)
                sides[jet.channel not in variables] += there if jet.channel in variables else -there
            found.append(sides)
        return found

    def fix_gauges(
        self,
        block: "_Block",
        channels: Sequence[int],
        constants: Sequence[Array],
        timed: bool = False,
    ) -> None:
        """For each constant that is unseen, one more unknown, and an equation for its mean."""
        for unseen, unmade in zip(*(x.T for x in constants)):
            block.variables.append(gauge := self.field())
            mean = 0
            for channel, weight, share in zip(channels, unseen.tolist(), unmade.tolist()):
                block.equations[channel - block.first][0] += share * gauge if share else 0
                mean += (
                    weight * d3.Integrate(self.fields[channel], self.coordinates) if weight else 0
                )
            block.equations.append([d3.dt(mean) if timed else mean, 0])

    def stage(self, stage: Stage, variables: Container[int]) -> "_Block":
        """Terms that are linear in `variables` go to the left."""
        moved, terms = split_linear(stage.terms, variables)
        equations = self.equations(stage.channels, [*stage.linear, *moved], terms)
        equations += self.conditions(stage.conditions, variables)
        own = [x for channel in stage.channels for x in (self.fields[channel], *self.taus[channel])]
        block = _Block(stage.channels[0], own, equations)
        varying = [*stage.terms, *(term for term in self.profiles if term.row in stage.channels)]
        constants = gauges(stage.channels, stage.linear, varying, stage.conditions)
        self.fix_gauges(block, stage.channels, constants)
        return block

    def evolution(self, variables: Container[int]) -> "_Block":
        pde, count = self.pde, len(self.pde.rates)
        moved, terms = split_linear(pde.terms, variables)
        mass = pde.whole_mass
        equations = self.equations(range(count), [*pde.linear, *moved], terms, mass)
        equations += self.conditions(pde.conditions, range(count))
        taus = [tau for own in self.taus[:count] for tau in own]
        block, state = _Block(0, [*self.fields[:count], *taus], equations), range(pde.size)
        self.fix_gauges(block, state, gauges(state, mass, (), pde.conditions), timed=True)
        for index in range(pde.size, count):
            if all(any(term.order) for term in pde.linear if term.column == index):
                self.fix_gauges(block, [index], [np.ones((1, 1))] * 2)
        return block


class _Block(NamedTuple):
    first: int  # the channel of its first equation
    variables: list[Any]
    equations: list[list[Any]]


def _posed(problem: Any, blocks: Sequence[_Block]) -> Any:
    posed = problem([variable for block in blocks for variable in block.variables])
    for equation in (equation for block in blocks for equation in block.equations):
        posed.add_equation(tuple(equation))
    return posed


def build_ivp(blueprint: Blueprint, comm: Any, mesh: Any) -> Built:
    """A stage that is linear in the state joins the implicit solve.

    Any other would lag behind there, so it is solved by itself before each right-hand side.
    """
    pde, parts = blueprint.pde, _Translation(blueprint, comm, mesh)
    implicit, blocks, solves = set(range(pde.size)), [], []
    for stage in pde.stages:
        if stage.averaged:
            ((_, source),) = parts.equations(stage.channels, (), stage.terms)
            parts.fields[stage.channels[0]] = parts.mean(source, stage.averaged)
            continue
        rest = [term.expr for term in split_linear(stage.terms, implicit)[1]]
        walls = jets(sympy.Tuple(*(condition.expr for condition in stage.conditions))).values()
        joins = not any(map(jets, rest)) and {j.channel for j in walls} <= {
            *implicit,
            *stage.channels,
        }
        solver = _posed(d3.LBVP, [parts.stage(stage, stage.channels)]).build_solver(entry_cutoff=0)
        solves.append((solver.solve, joins))
        if joins:
            implicit |= set(stage.channels)
            blocks.append(parts.stage(stage, implicit))
    ivp = _posed(d3.IVP, [parts.evolution(implicit), *blocks])
    moving = any(expr.has(TIME) for expr in pde.expressions[len(pde.nested) :])
    return Built(ivp, parts.fields[: pde.size], {}, None, tuple(solves), parts.update, moving)
