"""Where each field's components lie among the channels of a state."""

import math

import torch
from torch import Tensor

from hybridflow.protocols import Fields


def channel_slices(fields: Fields) -> dict[str, slice]:
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    return sum(math.prod(shape) for shape in fields.values())


def field_sizes(states: Tensor, fields: Fields) -> Tensor:
    """The RMS of each field, once for each of its channels. A field at rest borrows a size."""
    sizes = states.new_zeros(states.shape[1])
    for part in channel_slices(fields).values():
        sizes[part] = states[:, part].double().square().mean().sqrt()
    largest = float(sizes.max()) or 1.0
    return torch.where(sizes > 1e-12 * largest, sizes, largest)


def medians(states: Tensor) -> Tensor:
    """Each channel's median, shaped to broadcast against a state."""
    return states.transpose(0, 1).flatten(1).median(1).values.view(-1, *[1] * (states.ndim - 2))
