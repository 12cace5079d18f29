"""Where each field's components lie among the channels of a state."""

import math
from collections.abc import Callable, Mapping

from torch import Tensor

Fields = Mapping[str, tuple[int, ...]]  # the shape of each field's components
Operator = Callable[[Tensor], Tensor]


class ComplexShape(tuple[int, ...]):
    """The shape of a field's components, where the last axis holds real and imaginary parts."""


class UniformShape(tuple[int, ...]):
    """That of a lumped field: one number, which fills its channel."""


COMPLEX, UNIFORM = ComplexShape((2,)), UniformShape()


def channel_slices(fields: Fields) -> dict[str, slice]:
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    return sum(math.prod(shape) for shape in fields.values())
