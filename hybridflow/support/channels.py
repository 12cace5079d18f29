"""The layout of fields in a state array, which has one *channel* for each real component."""

import math
from collections.abc import Callable, Mapping

from torch import Tensor

Fields = Mapping[str, tuple[int, ...]]  # the shape of each field's components
Operator = Callable[[Tensor], Tensor]


class ComplexShape(tuple[int, ...]):
    """The component shape of a complex field, whose last axis holds real and imaginary parts."""


class UniformShape(tuple[int, ...]):
    """The empty component shape that marks a uniform field: one number for the whole domain."""


COMPLEX, UNIFORM = ComplexShape((2,)), UniformShape()


def channel_slices(fields: Fields) -> dict[str, slice]:
    """Map each field's name to its slice of axis 1 of a state `(batch, channel, *space)`."""
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    """The number of channels of a state, which is one for each component of each field."""
    return sum(math.prod(shape) for shape in fields.values())
