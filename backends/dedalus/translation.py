"""Builds the Dedalus problem for equations that were given as text, with any tau terms."""

import types
from typing import Any

import numpy as np
import sympy
from scipy import special

from hybridflow.backends.dedalus.imports import d3
from hybridflow.equations.algebra import FUNCTIONS, Expr, Order, coordinate, jets
from hybridflow.equations.evaluation import Program, evaluate, hoist_static, on_mesh
from hybridflow.spaces.discretisation import Blueprint


def _where(test: Any, first: Any, second: Any) -> Any:
    sign = np.sign(test)
    return second + (first - second) * (sign * sign + sign) / 2


_LIBRARY = types.ModuleType("dedalus functions")
vars(_LIBRARY).update(
    {name: getattr(np, name, None) for name in FUNCTIONS}, erf=special.erf, where=_where
)


class _Translation:
    def __init__(self, blueprint: Blueprint, comm: Any, mesh: Any) -> None:
        self.system, self.axes = system, axes = blueprint.system, blueprint.axes
        # Dedalus needs the walled axis last.
        order = sorted(range(len(axes)), key=lambda axis: not axes[axis].periodic)
        self.order, self.normal = order, None if axes[order[-1]].periodic else order[-1]
        self.coordinates = d3.CartesianCoordinates(*"xyz"[: len(axes)])
        self.distributor = d3.Distributor(self.coordinates, comm=comm, mesh=mesh, dtype=np.float64)
        self.dealias = (max(system.degree, 1) + 1) / 2
        self.bases = [
            (d3.RealFourier if axes[axis].periodic else d3.ChebyshevT)(
                self.coordinates[place],
                axes[axis].points,
                bounds=axes[axis].bounds,
                dealias=self.dealias,
            )
            for place, axis in enumerate(order)
        ]
        names = [*system.channels, *system.multipliers]
        self.fields = [self.distributor.Field(name=name, bases=self.bases) for name in names]
        # One for each condition. A field's last goes into its own equation, and the others into
        # its first derivatives across the walls, as in a first-order form.
        self.taus: list[list[Any]] = [[] for _ in names]
        for condition in system.conditions:
            self.taus[condition.owner].append(self.distributor.Field(bases=self.bases[:-1]))

    def lifted(self, tau: Any, order: int) -> Any:
        return d3.Lift(tau, self.bases[-1].derivative_basis(max(order, 1)), -1)

    def derivative(self, operand: Any, order: Order, taus: Any = ()) -> Any:
        for place, axis in reversed(list(enumerate(self.order))):
            for done in range(order[axis]):
                operand = d3.Differentiate(operand, self.coordinates[place])
                if axis == self.normal and done < len(taus) - 1:
                    operand = operand + self.lifted(taus[done], done + 1)
        return operand

    def static(self, expr: Expr, places: slice = slice(None), wall: float = 0.0) -> Any:
        """A function of position on some of the bases. Without the last, it is that on a `wall`."""
        bases = self.bases[places]
        field = self.distributor.Field(bases=bases)
        mesh = [np.array([wall]) for _ in self.axes]
        for axis, basis in zip(self.order[places], bases):
            mesh[axis] = self.distributor.local_grid(basis, scale=self.dealias).ravel()
        field.preset_scales(self.dealias)
        if field["g"].size:
            field["g"] = on_mesh(expr, mesh).transpose(self.order)
        return field

    def equations(self, blueprint: Blueprint) -> list[tuple[Any, Any]]:
        system, fields, taus = self.system, self.fields, self.taus
        exprs, statics = hoist_static([term.expr for term in system.terms])
        inputs = {
            s: self.derivative(fields[j.channel], j.order)
            for e in exprs
            for s, j in jets(e).items()
        }
        inputs |= {symbol: self.static(expr) for symbol, expr in statics.items()}
        left: list[Any] = [d3.dt(field) for field in fields[: system.size]]
        left += [0] * len(system.multipliers)
        right: list[Any] = [0] * len(fields)
        for row, column, order, coefficient in system.mass:
            left[row] += coefficient * d3.dt(self.derivative(fields[column], order))
        for row, column, order, coefficient in system.linear:
            left[row] += coefficient * self.derivative(fields[column], order, taus[column])
        for row, order, expr in blueprint.profiles:
            ((symbol, jet),) = jets(expr).items()
            inner = self.derivative(fields[jet.channel], jet.order, taus[jet.channel])
            left[row] -= self.derivative(
                self.static(expr.diff(symbol), slice(-1, None)) * inner, order
            )
        for row, own in enumerate(taus):
            if own:
                left[row] += self.lifted(own[-1], len(own) - 1)
        for term, value in zip(system.terms, Program(exprs, _LIBRARY)(inputs)):
            right[term.row] += self.derivative(value, term.order)
        return list(zip(left, right))

    def conditions(self) -> list[tuple[Any, Any]]:
        found = []
        for axis, side, expr, _ in self.system.conditions:
            wall = self.axes[axis].bounds[side]
            at = {coordinate(axis): np.float64(wall)}
            left = sum(
                float(evaluate(expr.diff(symbol), at))
                * self.derivative(self.fields[jet.channel], jet.order)
                for symbol, jet in jets(expr).items()
            )
            value = -expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero))
            right = self.static(value, slice(-1), wall) if value.free_symbols else float(value)
            found.append((d3.Interpolate(left, self.coordinates[len(self.axes) - 1], wall), right))
        return found


def build_ivp(blueprint: Blueprint, comm: Any, mesh: Any) -> Any:
    system, parts = blueprint.system, _Translation(blueprint, comm, mesh)
    equations, gauges = parts.equations(blueprint) + parts.conditions(), []
    for index in range(system.size, len(parts.fields)):
        if all(any(term.order) for term in system.linear if term.column == index):
            gauges.append(parts.distributor.Field(name=f"gauge{index}"))
            equations[index] = (equations[index][0] + gauges[-1], 0)
            equations.append((d3.Integrate(parts.fields[index], parts.coordinates), 0))
    ivp = d3.IVP([*parts.fields, *gauges, *(tau for own in parts.taus for tau in own)])
    for equation in equations:
        ivp.add_equation(equation)
    return ivp
