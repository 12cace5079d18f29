"""What a user's function returns, in a form whose step needs only the state and the time."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from hybridflow.backends.dedalus.imports import arithmetic, d3, nonlinear_error, operators
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Jet, coordinate
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import AUTONOMOUS, Timeline


@dataclass(frozen=True)
class Built:
    ivp: Any
    state: list[Any]  # the variables that a step reads
    tasks: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    original: Any = None  # the IVP as the user wrote it
    # For fields that follow from the state. Each says if the IVP keeps its field current.
    solves: tuple[tuple[Callable[[], None], bool], ...] = ()
    update: Callable[[float], None] = lambda t: None  # gives its coefficient fields their time
    has_moving_walls: bool = False
    timeline: Timeline = AUTONOMOUS


def mentions(expression: Any, *fields: Any) -> bool:
    return hasattr(expression, "has") and bool(expression.has(*fields))


def state_variables(ivp: Any) -> list[Any]:
    """Those under dt or on a right-hand side."""
    sides = [equation[side] for equation in ivp.equations for side in ("M", "F")]
    return [field for field in ivp.variables if any(mentions(side, field) for side in sides)]


def _nodes(expression: Any) -> Iterator[Any]:
    yield expression
    for argument in getattr(expression, "args", ()):
        yield from _nodes(argument)


def velocities(built: Built) -> list[int]:
    """Which of the state's vectors stand bare in a dot or a cross product on the right."""
    products = (arithmetic.DotProduct, arithmetic.CrossProduct)
    plain = (arithmetic.Multiply, d3.Field, numbers.Number)
    factors = [
        factor
        for equation in built.ivp.equations
        for node in _nodes(equation["RHS"])
        if isinstance(node, products)
        for factor in node.args
        if all(isinstance(part, plain) for part in _nodes(factor))
    ]
    vectors = [(k, field) for k, field in enumerate(built.state) if len(field.tensorsig) == 1]
    return [k for k, field in vectors if any(mentions(factor, field) for factor in factors)]


class _Outline:
    """A right side as an expression of ours, as far as its timeline needs it."""

    def __init__(self, ivp: Any) -> None:
        self._ivp, self.samples = ivp, dict[Expr, Array]()

    def __call__(self, node: Any) -> Expr:
        if isinstance(node, numbers.Complex):
            return sympy.Float(node.real or node.imag)
        if isinstance(node, d3.Field):
            return self._field(node)
        parts = [
            self(part)
            for part in node.args
            if isinstance(part, numbers.Complex) or hasattr(part, "domain")
        ]
        if isinstance(node, operators.Power):
            base, exponent = parts
            return base ** (int(exponent) if float(exponent).is_integer() else exponent)
        if isinstance(node, arithmetic.Product):
            return sympy.Mul(*parts)
        if isinstance(node, operators.UnaryGridFunction):
            return self._function(node)(*parts)
        return sympy.Add(*parts)

    def _field(self, field: Any) -> Expr:
        if field is self._ivp.time:
            return TIME
        if any(field is variable for variable in self._ivp.variables):
            return Jet(0, ()).symbol
        values, comm = field.copy()["g"].real, field.dist.comm
        low = min(comm.allgather(values.min(initial=np.inf)))
        high = max(comm.allgather(values.max(initial=-np.inf)))
        if low == high:
            return sympy.Float(low)
        symbol = coordinate(len(self.samples))
        self.samples[symbol] = np.linspace(low, high, 65)
        return symbol

    @staticmethod
    def _function(node: Any) -> Any:
        if isinstance(node.func, Table):
            return node.func.function("table")
        if node.func is np.exp and any(np.imag(x) for x in _nodes(node) if isinstance(x, complex)):
            return FUNCTIONS["cos"]
        others = {np.absolute: FUNCTIONS["abs"], np.sqrt: sympy.sqrt, np.square: lambda x: x**2}
        return others.get(node.func) or FUNCTIONS.get(node.func.__name__, sympy.Id)


def _implicit(equation: Any, ivp: Any) -> tuple[Any, Any]:
    """A constraint's linear terms go to its left. On the right they would lag by a stage."""
    right, variables = equation["RHS"], ivp.variables
    if hasattr(equation["M"], "has") or not mentions(right, *variables):
        return equation["LHS"], right
    moved, rest = right.split(*variables)
    try:
        moved.require_linearity(*variables)
    except nonlinear_error:
        return equation["LHS"], right
    coefficients = (f for f in moved.atoms(d3.Field) if not any(f is v for v in variables))
    if any(f.domain.bases or f is ivp.time for f in coefficients):
        return equation["LHS"], right  # Such a coefficient could couple the modes.
    return equation["LHS"] - moved, rest


def understood(returned: Any) -> Built:
    ivp, tasks = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, {})
    if not isinstance(ivp, d3.IVP):
        raise InputError(f"The function must return a d3.IVP, not {type(ivp).__name__}.")
    if not isinstance(tasks, Mapping) or not all(
        hasattr(task, "domain") for task in tasks.values()
    ):
        raise InputError(
            'Return analysis tasks as a dict of Dedalus expressions: ivp, {"w": d3.curl(u)}.'
        )
    if np.dtype(ivp.dtype) not in (np.float64, np.complex128):
        raise UnsupportedError("The dtype must be np.float64 or np.complex128.")
    outline, sides = _Outline(ivp), [_implicit(equation, ivp) for equation in ivp.equations]
    timed = [equation for equation in ivp.equations if mentions(equation["RHS"], ivp.time)]
    timeline = DataTimeline([outline(equation["RHS"]) for equation in timed], outline.samples)
    moving, other = any(not hasattr(equation["M"], "has") for equation in timed), ivp
    if any(right is not equation["RHS"] for (_, right), equation in zip(sides, ivp.equations)):
        other = d3.IVP(ivp.variables, time=ivp.time)
        for pair, equation in zip(sides, ivp.equations):
            other.add_equation(pair, equation["condition"])["valid_modes"] = equation["valid_modes"]
    return Built(
        other, state_variables(ivp), tasks, ivp, has_moving_walls=moving, timeline=timeline
    )
