"""Checks a user's Dedalus initial value problem (IVP), and prepares it to step from any state."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.internals import (
    NonlinearOperatorError,
    Operand,
    arithmetic,
    nodes,
    operators,
)
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.parallel.mpi import all_ranks
from hybridflow.problem.equations.tables import Table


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


def mentions(expression: Any, *fields: Any) -> bool:
    """True if a Dedalus expression holds any of `fields`. A plain number holds none."""
    return hasattr(expression, "has") and bool(expression.has(*fields))


def is_constraint(equation: Any) -> bool:
    """True if an equation of an IVP has no time derivative, as a wall condition has none."""
    return not hasattr(equation["M"], "has")


def coefficient_fields(ivp: Any, *expressions: Any) -> list[Any]:
    """The fields in `expressions` that are not variables of `ivp`, once each, in order."""
    return [x for x in nodes(*expressions) if isinstance(x, d3.Field) and x not in ivp.variables]


def state_variables(ivp: Any) -> list[Any]:
    """The variables of an IVP that make up its state: those under dt or on a right side."""
    sides = [equation[side] for equation in ivp.equations for side in ("M", "F")]
    return [field for field in ivp.variables if any(mentions(side, field) for side in sides)]


def velocities(built: PreparedIvp) -> list[int]:
    """Return the indices in `built.state` of advecting velocities, such as `u` in `u@grad(c)`.

    These are the vectors that stand in a dot or a cross product on a right side, under no operator.
    """
    products = (arithmetic.DotProduct, arithmetic.CrossProduct)
    plain = (arithmetic.Multiply, d3.Field)
    everything = nodes(*(equation["RHS"] for equation in built.ivp.equations))
    factors = (factor for node in everything if isinstance(node, products) for factor in node.args)
    bare = [x for x in factors if all(isinstance(part, plain) for part in nodes(x))]
    vectors = [(k, field) for k, field in enumerate(built.state) if len(field.tensorsig) == 1]
    return [k for k, field in vectors if any(mentions(factor, field) for factor in bare)]


def outline(node: Any, ivp: Any) -> list[Any]:
    """Reduce a Dedalus right side to nested lists that depend on time as it does.

    They serve to find the jumps and pulses of a forcing, and `lifted.description` reads them.
    Linear operators are dropped, and a coefficient field becomes its range.
    """
    if isinstance(node, numbers.Complex):
        return ["range", *[float(node.real or node.imag)] * 2]
    if node is ivp.time or node in ivp.variables:
        return ["time" if node is ivp.time else "state"]
    if isinstance(node, d3.Field):
        values, ranks = node.copy()["g"].real, all_ranks(node.dist.comm)
        return ["range", float(ranks.least(values)), float(ranks.largest(values))]
    parts = [outline(x, ivp) for x in node.args if isinstance(x, numbers.Complex | Operand)]
    if isinstance(node, operators.Power):
        return ["power", parts[1][1], parts[0]]
    if not isinstance(node, d3.UnaryGridFunction):
        return ["product" if isinstance(node, arithmetic.Product) else "sum", *parts]
    factors = (
        x for part in nodes(node) for x in getattr(part, "args", ()) if isinstance(x, complex)
    )
    if node.func is np.exp and any(x.imag for x in factors):
        return ["function", "cos", *parts]
    return ["function", node.func if isinstance(node.func, Table) else node.func.__name__, *parts]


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

    It moves the constraints' linear terms to the left, and picks out the variables of the state.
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
    sides = [_implicit(equation, ivp) for equation in ivp.equations]
    timed = [equation for equation in ivp.equations if mentions(equation["RHS"], ivp.time)]
    rewritten = ivp
    if any(right is not equation["RHS"] for (_, right), equation in zip(sides, ivp.equations)):
        rewritten = d3.IVP(ivp.variables, time=ivp.time)
        for pair, equation in zip(sides, ivp.equations):
            added = rewritten.add_equation(pair, equation["condition"])
            added["valid_modes"] = equation["valid_modes"]
    state, moving = state_variables(ivp), any(map(is_constraint, timed))
    return PreparedIvp(rewritten, state, tasks, ivp, has_moving_walls=moving)
