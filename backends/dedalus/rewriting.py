"""Checks a user's Dedalus initial value problem (IVP), and prepares it to step from any state."""

import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from dedalus.core import arithmetic, operators
from dedalus.core.field import Operand
from dedalus.tools.exceptions import NonlinearOperatorError

from hybridflow.backends.dedalus.imports import d3
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.parallel.mpi import all_ranks
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Jet, coordinate
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import AUTONOMOUS, Timeline

# So many levels between a coefficient's extremes stand for its values in the search for events.
_FIELD_SAMPLES = 65


@dataclasses.dataclass(frozen=True)
class PreparedIvp:
    """A Dedalus IVP at one resolution, with all that is needed to step it from a state."""

    ivp: Any
    state: list[Any]  # the variables that a step reads
    tasks: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    original: Any = None  # the IVP as the user wrote it
    # Solves for fields that follow from the state. The IVP keeps the implicit ones' fields current
    # once they have been set, and the explicit ones must run before each evaluation of F.
    implicit_solves: Sequence[Callable[[], None]] = ()
    explicit_solves: Sequence[Callable[[], None]] = ()
    update: Callable[[float], None] = lambda t: None  # gives its coefficient fields their time
    has_moving_walls: bool = False
    timeline: Timeline = AUTONOMOUS


def mentions(expression: Any, *fields: Any) -> bool:
    """True if a Dedalus expression holds any of `fields`. A plain number holds none."""
    return hasattr(expression, "has") and bool(expression.has(*fields))


def is_constraint(equation: Any) -> bool:
    """True if an equation of an IVP has no time derivative, as a wall condition has none."""
    return not hasattr(equation["M"], "has")


def coefficient_fields(ivp: Any, *expressions: Any) -> list[Any]:
    """The fields in `expressions` that are not variables of `ivp`, once each, in order."""
    nodes = (node for x in expressions for node in _nodes(x) if isinstance(node, d3.Field))
    return [field for field in dict.fromkeys(nodes) if field not in ivp.variables]


def state_variables(ivp: Any) -> list[Any]:
    """The variables of an IVP that make up its state: those under dt or on a right side."""
    sides = [equation[side] for equation in ivp.equations for side in ("M", "F")]
    return [field for field in ivp.variables if any(mentions(side, field) for side in sides)]


def _nodes(expression: Any) -> Iterator[Any]:
    """A Dedalus expression and all of its subexpressions, depth first."""
    yield expression
    for argument in getattr(expression, "args", ()):
        yield from _nodes(argument)


def velocities(built: PreparedIvp) -> list[int]:
    """Return the indices in `built.state` of advecting velocities, such as `u` in `u@grad(c)`.

    These are the vectors that stand in a dot or a cross product on a right side, under no operator.
    """
    products = (arithmetic.DotProduct, arithmetic.CrossProduct)
    plain = (arithmetic.Multiply, d3.Field, numbers.Number)
    nodes = (node for equation in built.ivp.equations for node in _nodes(equation["RHS"]))
    factors = (factor for node in nodes if isinstance(node, products) for factor in node.args)
    bare = [x for x in factors if all(isinstance(part, plain) for part in _nodes(x))]
    vectors = [(k, field) for k, field in enumerate(built.state) if len(field.tensorsig) == 1]
    return [k for k, field in vectors if any(mentions(factor, field) for factor in bare)]


class _Outline:
    """Reduces a Dedalus right side to a SymPy expression with the same dependence on time.

    It serves to find the jumps and pulses of a forcing. Linear operators are dropped. A coefficient
    field becomes a symbol, and `samples` holds values that span its range.
    """

    def __init__(self, ivp: Any) -> None:
        self._ivp, self.samples = ivp, dict[Expr, Array]()

    def __call__(self, node: Any) -> Expr:
        if isinstance(node, numbers.Complex):
            return sympy.Float(node.real or node.imag)
        if isinstance(node, d3.Field):
            return self._field(node)
        parts = [self(part) for part in node.args if isinstance(part, numbers.Complex | Operand)]
        if isinstance(node, operators.Power):
            base, exponent = parts
            return base ** (int(exponent) if float(exponent).is_integer() else exponent)
        if isinstance(node, arithmetic.Product):
            return sympy.Mul(*parts)
        if isinstance(node, d3.UnaryGridFunction):
            return self._function(node)(*parts)
        return sympy.Add(*parts)

    def _field(self, field: Any) -> Expr:
        """Return the SymPy stand-in for a Dedalus field.

        The time becomes `TIME`, all variables share one symbol, and a uniform coefficient becomes a
        number. Any other coefficient gets a new symbol, with its range recorded in `samples`.
        """
        if field is self._ivp.time:
            return TIME
        if field in self._ivp.variables:
            return Jet(0, ()).symbol
        values, ranks = field.copy()["g"].real, all_ranks(field.dist.comm)
        low, high = ranks.least(values), ranks.largest(values)
        if low == high:
            return sympy.Float(low)
        symbol = coordinate(len(self.samples))
        self.samples[symbol] = np.linspace(low, high, _FIELD_SAMPLES)
        return symbol

    @staticmethod
    def _function(node: Any) -> Any:
        """Return the SymPy function for a pointwise Dedalus one. A complex `exp` maps to `cos`."""
        if isinstance(node.func, Table):
            return node.func.function("table")
        if node.func is np.exp and any(np.imag(x) for x in _nodes(node) if isinstance(x, complex)):
            return FUNCTIONS["cos"]
        others = {np.absolute: FUNCTIONS["abs"], np.sqrt: sympy.sqrt, np.square: lambda x: x**2}
        return others.get(node.func) or FUNCTIONS.get(node.func.__name__, sympy.Id)


def _implicit(equation: Any, ivp: Any) -> tuple[Any, Any]:
    """Return `(left, right)` of a Dedalus equation, with a constraint's linear terms on the left.

    A constraint is an equation with no time derivative. Dedalus treats the right side explicitly,
    so such terms would lag there by one Runge-Kutta stage.
    """
    right, variables = equation["RHS"], ivp.variables
    if not is_constraint(equation) or not mentions(right, *variables):
        return equation["LHS"], right
    moved, remainder = right.split(*variables)
    try:
        moved.require_linearity(*variables)
    except NonlinearOperatorError:
        return equation["LHS"], right
    if any(f.domain.bases or f is ivp.time for f in coefficient_fields(ivp, moved)):
        return equation["LHS"], right  # Such a coefficient could couple the modes.
    return equation["LHS"] - moved, remainder


def prepared_ivp(returned: Any) -> PreparedIvp:
    """Check the Dedalus `ivp` or `(ivp, tasks)` from a user's function, and prepare it to step.

    It moves the constraints' linear terms to the left, picks out the variables of the state, and
    records how the right sides depend on time.
    """
    ivp, tasks = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, {})
    if not isinstance(ivp, d3.IVP):
        raise InputError(f"The function must return a d3.IVP, not {type(ivp).__name__}.")
    if not isinstance(tasks, Mapping) or not all(isinstance(x, Operand) for x in tasks.values()):
        raise InputError(
            'Return analysis tasks as a dict of Dedalus expressions: ivp, {"w": d3.curl(u)}.'
        )
    if np.dtype(ivp.dtype) not in (np.float64, np.complex128):
        raise UnsupportedError("The dtype must be np.float64 or np.complex128.")
    outline, sides = _Outline(ivp), [_implicit(equation, ivp) for equation in ivp.equations]
    timed = [equation for equation in ivp.equations if mentions(equation["RHS"], ivp.time)]
    timeline = DataTimeline([outline(equation["RHS"]) for equation in timed], outline.samples)
    rewritten = ivp
    if any(right is not equation["RHS"] for (_, right), equation in zip(sides, ivp.equations)):
        rewritten = d3.IVP(ivp.variables, time=ivp.time)
        for pair, equation in zip(sides, ivp.equations):
            added = rewritten.add_equation(pair, equation["condition"])
            added["valid_modes"] = equation["valid_modes"]
    state, moving = state_variables(ivp), any(map(is_constraint, timed))
    return PreparedIvp(rewritten, state, tasks, ivp, has_moving_walls=moving, timeline=timeline)
