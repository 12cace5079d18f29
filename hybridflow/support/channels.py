"""Where each field's components lie among the channels of a state."""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.protocols import Fields, Operator
from hybridflow.support import ranks
from hybridflow.support.tensors import (
    CachedArray,
    by_channel,
    grid_mean,
    mean_from,
    rms,
    white_noise,
)


class ComplexShape(tuple[int, ...]):
    """The shape of a field's components, where the last axis holds real and imaginary parts."""


COMPLEX = ComplexShape((2,))


def phase_name(frequency: float) -> str:
    """Of the uniform field `exp(1j*frequency*t)`, by which a state carries a periodic forcing."""
    return f"phase({frequency!r}*t)"


def frequency_of(name: str) -> float | None:
    return float(name[6:-3]) if name.startswith("phase(") and name.endswith("*t)") else None


def without_phases(fields: Fields) -> Fields:
    """The user's own fields. Their channels come first."""
    return {name: shape for name, shape in fields.items() if frequency_of(name) is None}


def phase_values(fields: Fields, time: float) -> list[float]:
    """The channels that follow those, at `time`."""
    frequencies = filter(None, map(frequency_of, fields))
    return [f(frequency * time) for frequency in frequencies for f in (math.cos, math.sin)]


def own_channels(fields: Fields, dimension: int) -> CachedArray:
    """1 for each of the user's channels and 0 for a phase, to broadcast against a state."""
    own = channel_count(without_phases(fields))
    return by_channel([channel < own for channel in range(channel_count(fields))], dimension)


def channel_slices(fields: Fields) -> dict[str, slice]:
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    return sum(math.prod(shape) for shape in fields.values())


def field_rms(states: Tensor, fields: Fields) -> Tensor:
    """The RMS of each field over its components and points: `(batch, field)` in float64."""
    squares = mean_from(states.double().square(), 2)
    parts = channel_slices(fields).values()
    return torch.stack([squares[:, part].mean(1) for part in parts], 1).sqrt()


def variation(states: Tensor) -> Tensor:
    """The states less each channel's mean over the whole batch."""
    return states - grid_mean(states).mean(0, keepdim=True)


def _sizes(states: Tensor, fields: Fields) -> Tensor:
    """Each field's RMS over the batch, for each of its channels, to broadcast against a state."""
    sizes = field_rms(states, fields).square().mean(0).sqrt()
    repeated = [
        size for size, shape in zip(sizes, fields.values()) for _ in range(math.prod(shape))
    ]
    return torch.stack(repeated).view(-1, *[1] * (states.ndim - 2))


def field_sizes(states: Tensor, fields: Fields, scales: Tensor) -> Tensor:
    """Each field's RMS. One that is all but zero borrows from the others, in units of `scales`."""
    relative = _sizes(states, fields) / scales
    largest = float(relative.max()) or 1.0
    return (torch.where(relative > 1e-12 * largest, relative, largest) * scales).to(states.dtype)


def own_scales(states: Tensor, fields: Fields) -> Tensor:
    """How much each field varies. It is zero for a field at rest."""
    return torch.maximum(_sizes(variation(states), fields), 1e-3 * _sizes(states, fields))


def field_scales(states: Tensor, fields: Fields, step: Operator) -> Tensor:
    """A size for each field that changes with its units alone, shaped as `field_sizes` are.

    It is how much the field varies in `states` and one `step` on. A field at rest, or at round-off,
    gets what one step would pass to it from noise as large as the other fields.
    """
    first = states[:1].double()
    stepped = step(first)
    both = torch.cat([states.double(), torch.where(stepped.isfinite(), stepped, first)])
    scales = own_scales(both, fields)
    scales[channel_count(without_phases(fields)) :] = 1
    noise = 1e-4 * white_noise(first)
    for _ in range(len(fields) - 1):
        passed = []
        for part in channel_slices(fields).values():
            others = scales.clone()
            others[part] = 0
            passed.append((step(first + others * noise) - stepped)[:, part] / 1e-4)
        # A stiff coupling can magnify noise, which says nothing of a field that has a size.
        floor = _sizes(torch.cat(passed, 1), fields).nan_to_num(0, 0)
        scales, before = torch.where(scales > 1e-3 * floor, scales, floor), scales
        if (before > 0).all():
            break
    return torch.where(scales > 0, scales, float(scales.max()) or 1.0)


def relative_rms(states: Tensor, scales: Tensor | None) -> Tensor:
    """For each member, the RMS with every field counted as if it were as large as the largest."""
    return rms(states if scales is None else states * (scales.max() / scales).to(states))


def medians(states: Tensor) -> Tensor:
    """Each channel's median, shaped to broadcast against a state."""
    rows = states.transpose(0, 1).flatten(1).contiguous()  # torch misreads an expanded one
    found = _shared_medians(rows) if ranks.several() else rows.median(1).values
    return found.view(-1, *[1] * (states.ndim - 2))


def _shared_medians(rows: Tensor) -> Tensor:
    """By bisection, so that no rank sees another's values."""
    ordered = np.sort(rows.cpu().numpy())
    half = (ranks.total(ordered.shape[1]) + 1) // 2
    low, high = -ranks.largest(-ordered[:, :1], 1), ranks.largest(ordered[:, -1:], 1)
    for _ in range(64):
        middle = (low + high) / 2
        below = [row.searchsorted(row.dtype.type(x), "right") for row, x in zip(ordered, middle)]
        enough = ranks.total(np.array(below)) >= half
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return torch.from_numpy(np.nextafter(high, np.inf)).to(rows)


def nearly_equal(first: Tensor, second: Tensor, scales: Tensor) -> bool:
    """Whether two batches of states differ by round-off at most."""
    if ranks.anywhere((first.shape, first.dtype) != (second.shape, second.dtype)):
        return False
    tolerance = 1e-5 if first.dtype == torch.float32 else 1e-9
    first, second, scales = first.cpu(), second.cpu(), scales.cpu()
    return ranks.everywhere(((first - second).abs() <= tolerance * (first.abs() + scales)).all())
