"""Where each field's components lie among the channels of a state."""

import math
from collections.abc import Callable, Mapping

from torch import Tensor

Fields = Mapping[str, tuple[int, ...]]  # the shape of each field's components
Operator = Callable[[Tensor], Tensor]


class ComplexShape(tuple[int, ...]):
    """The component shape of a complex field, whose last axis holds real and imaginary parts."""


class UniformShape(tuple[int, ...]):
    """The empty component shape of a lumped field, whose one number fills a whole channel."""


COMPLEX, UNIFORM = ComplexShape((2,)), UniformShape()


def channel_slices(fields: Fields) -> dict[str, slice]:
    """The channels of each field in a state `(batch, channel, *space)`, by the field's name."""
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    """The number of channels of a state, which is one for each component of each field."""
    return sum(math.prod(shape) for shape in fields.values())
