"""Builds the Dedalus problem for equations that were given as text."""

from typing import Any

import numpy as np

from hybridflow.backends.dedalus.imports import d3
from hybridflow.equations.algebra import Order, jets
from hybridflow.equations.evaluation import Program, hoist_static, on_mesh
from hybridflow.spaces.discretisation import Blueprint


def build_ivp(blueprint: Blueprint, comm: Any, mesh: Any) -> Any:
    system, axes = blueprint.system, blueprint.axes
    coordinates = d3.CartesianCoordinates(*"xyz"[: len(axes)])
    distributor = d3.Distributor(coordinates, comm=comm, mesh=mesh, dtype=np.float64)
    dealias = (max(system.degree, 1) + 1) / 2
    bases = [
        d3.RealFourier(coordinates[index], axis.points, axis.bounds, dealias)
        for index, axis in enumerate(axes)
    ]
    names = [*system.channels, *system.multipliers]
    fields = [distributor.Field(name=name, bases=bases) for name in names]

    def derivative(operand: Any, order: Order) -> Any:
        for axis, times in enumerate(order):
            for _ in range(times):
                operand = d3.Differentiate(operand, coordinates[axis])
        return operand

    terms = system.terms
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
