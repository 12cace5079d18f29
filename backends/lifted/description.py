"""What a Dedalus script says of its problem, whatever the resolution, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from hybridflow.parallel.padding import Edge
from hybridflow.problem.equations.algebra import FUNCTIONS, TIME, Expr, Jet, coordinate
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.equations.timeline import DataTimeline
from hybridflow.support.channels import ComplexShape
from hybridflow.support.types import Array, Points

# So many levels between a coefficient's extremes stand for its values in the search for events.
_FIELD_SAMPLES = 65
_IN_SYMPY = {
    **FUNCTIONS,
    "absolute": FUNCTIONS["abs"],
    "sqrt": sympy.sqrt,
    "square": lambda x: x**2,
}


@dataclass
class FieldShape:
    """The shape of a field's `components`, and the state's axes along which it is `uniform`."""

    components: Points
    is_complex: bool
    uniform: Points

    @property
    def channels(self) -> int:
        """The number of its real components."""
        return math.prod(self.components) << self.is_complex

    @property
    def in_state(self) -> Points:
        """The shape of its channels in a state."""
        return ComplexShape((*self.components, 2)) if self.is_complex else self.components


@dataclass
class Description:
    """The fields, equations and geometry of a Dedalus problem on its target grid of `points`.

    Attributes:
        fields, tasks: The variables of the state, and the script's analysis tasks, by name.
        coefficients: The other named fields that stand on right sides alone.
        sketches: A few values of each field in the equations that is no variable.
        edges: How a field continues past the ends of each axis.
        coordinate_system: "polar", "sphere", "spherical", or "" for a box.
        radius: That of a sphere.
        velocities: For each field that advects others, the channel along each of the state's axes.
        outlines: How each right side that holds the time depends on it, as nested lists.
    """

    points: Points
    fields: Mapping[str, FieldShape]
    tasks: Mapping[str, FieldShape]
    coefficients: Mapping[str, FieldShape]
    equations: Sequence[str]
    sketches: Sequence[Array]
    edges: Sequence[Edge]
    coordinate_system: str
    radius: float
    velocities: Sequence[Sequence[int]]
    outlines: Sequence[Any]

    def timeline(self) -> DataTimeline:
        """Return the record of when the right sides jump or pulse."""
        samples: dict[Expr, Array] = {}

        def expression(node: Sequence[Any]) -> Expr:
            match node:
                case ["time"]:
                    return TIME
                case ["state"]:
                    return Jet(0, ()).symbol
                case ["range", low, high] if low == high:
                    return sympy.Float(low)
                case ["range", low, high]:
                    samples[symbol := coordinate(len(samples))] = np.linspace(
                        low, high, _FIELD_SAMPLES
                    )
                    return symbol
                case ["power", exponent, base]:
                    return expression(base) ** (
                        int(exponent) if exponent.is_integer() else float(exponent)
                    )
                case ["function", Table() as table, argument]:
                    return table.function("table")(expression(argument))
                case ["function", name, argument]:
                    return _IN_SYMPY.get(name, sympy.Id)(expression(argument))
            return (sympy.Mul if node[0] == "product" else sympy.Add)(*map(expression, node[1:]))

        return DataTimeline(list(map(expression, self.outlines)), samples)
