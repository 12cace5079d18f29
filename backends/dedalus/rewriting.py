"""What a user's function returns, brought to a form whose step depends on the state alone."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.imports import arithmetic, d3, nonlinear_error, operators
from hybridflow.errors import InputError, UnsupportedError

_TIME = (
    "The problem depends on time through {}. The method needs an autonomous PDE, or one whose "
    "forcing is periodic: write it with sin, cos or exp(1j*...) of a constant times t."
)


@dataclass(frozen=True)
class Built:
    ivp: Any
    state: list[Any]  # the variables that a step reads, and then a cosine and a sine for each phase
    frequencies: tuple[float, ...] = ()
    tasks: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    original: Any = None  # the IVP as the user wrote it
    # For fields that follow from the state. Each says if the IVP keeps its field current.
    solves: tuple[tuple[Callable[[], None], bool], ...] = ()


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


def _slope(argument: Any, time: Any) -> complex | None:
    """By how much it grows in a unit of time, if that is the same everywhere and always."""
    before, values = time["g"].copy(), []
    for moment in (0, 1, math.e):
        time["g"] = moment
        field = argument.evaluate()
        field.change_scales(1)
        values.append(field["g"].ravel().copy())
    time["g"] = before
    slopes = np.concatenate([values[1] - values[0], (values[2] - values[0]) / math.e])
    ends = [(slopes[0], abs(slopes - slopes[0]).max())] if slopes.size else []
    (slope, _), *_ = found = [pair for own in time.dist.comm.allgather(ends) for pair in own]
    if any(abs(other - slope) + spread > 1e-9 * abs(slope) for other, spread in found):
        return None
    return complex(*(float(f"{part:.12g}") for part in (slope.real, slope.imag)))


class _Phases:
    """A cosine and a sine for each frequency, as variables that stand in for the time."""

    def __init__(self, ivp: Any) -> None:
        self.ivp, self.pairs = ivp, dict[float, tuple[Any, Any]]()

    def _stand_in(self, node: Any) -> Any:
        ivp, (argument,) = self.ivp, node.args
        slope = None if mentions(argument, *ivp.variables) else _slope(argument, ivp.time)
        rate = slope and {np.sin: slope, np.cos: slope, np.exp: slope / 1j}.get(node.func)
        if not rate or rate.imag:
            raise UnsupportedError(_TIME.format(node))
        frequency, sign = abs(rate.real), math.copysign(1, rate.real)
        if frequency not in self.pairs:
            self.pairs[frequency] = tuple(ivp.dist.Field(dtype=ivp.dtype) for _ in range(2))
            self.pairs[frequency][0]["g"] = 1
        (cosine, sine), offset = self.pairs[frequency], argument.replace(ivp.time, 0)

        def of_offset(function: Any) -> Any:
            value = function(offset)
            return value.item() if isinstance(value, np.generic) else value

        if node.func is np.exp:
            return of_offset(np.exp) * (cosine + 1j * sign * sine)
        if node.func is np.sin:
            return sign * sine * of_offset(np.cos) + cosine * of_offset(np.sin)
        return cosine * of_offset(np.cos) - sign * sine * of_offset(np.sin)

    def without_time(self, side: Any) -> Any:
        time = self.ivp.time
        while mentions(side, time):
            timed = [
                n
                for n in _nodes(side)
                if isinstance(n, operators.UnaryGridFunction) and n.has(time)
            ]
            if not timed:
                raise UnsupportedError(_TIME.format(side))
            side = side.replace(timed[-1], self._stand_in(timed[-1]))
        return side


def _implicit(equation: Any, right: Any, variables: list[Any]) -> tuple[Any, Any]:
    """A constraint's linear terms go to its left. On the right they would lag by a stage."""
    if hasattr(equation["M"], "has") or not mentions(right, *variables):
        return equation["LHS"], right
    moved, rest = right.split(*variables)
    try:
        moved.require_linearity(*variables)
    except nonlinear_error:
        return equation["LHS"], right
    if any(f.domain.bases and not any(f is v for v in variables) for f in moved.atoms(d3.Field)):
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
    state, phases = state_variables(ivp), _Phases(ivp)
    rights = [phases.without_time(equation["RHS"]) for equation in ivp.equations]
    added = [field for pair in phases.pairs.values() for field in pair]
    sides = [_implicit(e, right, ivp.variables) for e, right in zip(ivp.equations, rights)]
    if all(pair[1] is e["RHS"] for pair, e in zip(sides, ivp.equations)):
        return Built(ivp, state, (), tasks, ivp)
    other = d3.IVP([*ivp.variables, *added], time=ivp.time)
    for pair, equation in zip(sides, ivp.equations):
        other.add_equation(pair, equation["condition"])["valid_modes"] = equation["valid_modes"]
    for frequency, (cosine, sine) in phases.pairs.items():
        other.add_equation((d3.dt(cosine) + frequency * sine, 0))
        other.add_equation((d3.dt(sine) - frequency * cosine, 0))
    return Built(other, [*state, *added], tuple(phases.pairs), tasks, ivp)
