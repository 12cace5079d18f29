"""Builds the Dedalus problem for a `Problem`: Fourier bases on the box and its mirror images."""

from typing import Any

import numpy as np

from hybridflow.backends.dedalus.imports import d3
from hybridflow.problem import Problem
from hybridflow.protocols import Points
from hybridflow.symbolic.algebra import Order, expand_derivative, jets
from hybridflow.symbolic.evaluation import Program, hoist_static, on_mesh
from hybridflow.symbolic.system import Term, as_term, merged
from hybridflow.symbolic.walls import affine_lift


def _terms_about_lift(problem: Problem) -> tuple[Term, ...]:
    """The right-hand side for the state less its wall values, which is what Dedalus holds."""
    system = problem.system
    bounds = [None if axis.periodic else axis.bounds for axis in problem.axes]
    lifts = [affine_lift(system.walls, channel, bounds) for channel in range(system.size)]

    def shifted(term: Term, keep: int) -> Term:
        shifts = {
            symbol: keep * symbol + expand_derivative(jet.order, lifts[jet.channel])
            for symbol, jet in jets(term.expr).items()
        }
        return term._replace(expr=term.expr.xreplace(shifts))

    return merged(
        [
            *(shifted(term, 1) for term in system.terms),
            *(shifted(as_term(t), 0) for t in system.stiff),
        ]
    )


def build_ivp(problem: Problem, points: Points, comm: Any, mesh: Any) -> Any:
    system, grid = problem.system, problem.basis(points)
    coordinates = d3.CartesianCoordinates(*"xyz"[: len(points)])
    distributor = d3.Distributor(coordinates, comm=comm, mesh=mesh, dtype=np.float64)
    dealias = (max(system.degree, 1) + 1) / 2
    bases = []
    for index, axis in enumerate(problem.axes):
        first = float(grid.coordinates()[index][0])
        bounds = (first, first + grid.copies[index] * axis.length)
        bases.append(d3.RealFourier(coordinates[index], grid.extended[index], bounds, dealias))
    names = [*system.channels, *system.multipliers]
    fields = [distributor.Field(name=name, bases=bases) for name in names]

    def derivative(operand: Any, order: Order) -> Any:
        for axis, times in enumerate(order):
            for _ in range(times):
                operand = d3.Differentiate(operand, coordinates[axis])
        return operand

    terms = _terms_about_lift(problem)
    exprs, statics = hoist_static([term.expr for term in terms])
    inputs = {s: derivative(fields[j.channel], j.order) for e in exprs for s, j in jets(e).items()}
    local = [x.ravel() for x in distributor.local_grids(*bases, scales=dealias)]
    for symbol, expr in statics.items():
        inputs[symbol] = distributor.Field(bases=bases)
        inputs[symbol].preset_scales(dealias)
        inputs[symbol]["g"] = on_mesh(expr, local)
    left: list[Any] = [d3.dt(field) for field in fields[: system.size]]
    left += [0] * len(system.multipliers)
    right: list[Any] = [0] * len(fields)
    for row, column, order, coefficient in system.mass:
        left[row] += coefficient * d3.dt(derivative(fields[column], order))
    for row, column, order, coefficient in system.linear:
        left[row] += coefficient * derivative(fields[column], order)
    for term, value in zip(terms, Program(exprs, np)(inputs)):
        right[term.row] += derivative(value, term.order)
    equations, gauges = list(zip(left, right)), []
    for index in range(system.size, len(fields)):
        if all(any(term.order) for term in system.linear if term.column == index):
            gauges.append(distributor.Field(name=f"gauge{index}"))
            equations[index] = (left[index] + gauges[-1], 0)
            equations.append((d3.Integrate(fields[index], coordinates), 0))
    ivp = d3.IVP([*fields, *gauges])
    for equation in equations:
        ivp.add_equation(equation)
    return ivp
