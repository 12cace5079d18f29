"""Norms and typical sizes of fields, summed over all ranks."""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.blocks import white_noise
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.channels import Fields, Operator, channel_slices
from hybridflow.support.types import Array


def field_rms(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """The RMS of each field over its components and points: `(batch, field)` in float64."""
    squares = decomp.mean_from(states.double().square(), 2)
    parts = channel_slices(fields).values()
    return torch.stack([squares[:, part].mean(1) for part in parts], 1).sqrt()


def variation(decomp: Decomposition, states: Tensor) -> Tensor:
    """The states less each channel's mean over the whole batch."""
    return states - decomp.grid_mean(states).mean(0, keepdim=True)


def _sizes(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """Each field's RMS over the batch, for each of its channels, to broadcast against a state."""
    sizes = field_rms(decomp, states, fields).square().mean(0).sqrt()
    repeated = [
        size for size, shape in zip(sizes, fields.values()) for _ in range(math.prod(shape))
    ]
    return torch.stack(repeated).view(-1, *[1] * (states.ndim - 2))


def field_sizes(decomp: Decomposition, states: Tensor, fields: Fields, scales: Tensor) -> Tensor:
    """Each field's RMS. One that is all but zero borrows from the others, in units of `scales`."""
    relative = _sizes(decomp, states, fields) / scales
    largest = float(relative.max()) or 1.0
    return (torch.where(relative > 1e-12 * largest, relative, largest) * scales).to(states.dtype)


def own_scales(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """How much each field varies. It is zero for a field at rest."""
    return torch.maximum(
        _sizes(decomp, variation(decomp, states), fields), 1e-3 * _sizes(decomp, states, fields)
    )


def largest_values(decomp: Decomposition, states: Tensor) -> Tensor:
    """Each channel's largest magnitude, shaped to broadcast against a state. It copies nothing."""
    rows = torch.linalg.vector_norm(states.flatten(2), math.inf, (0, 2))[:, None]
    return torch.as_tensor(decomp.largest(rows, 1)).double().view(-1, *[1] * (states.ndim - 2))


def field_scales(decomp: Decomposition, states: Tensor, fields: Fields, step: Operator) -> Tensor:
    """A size for each field that changes with its units alone, shaped as `field_sizes` are.

    It is how much the field varies in `states` and one `step` on. A field at rest, or at round-off,
    gets what one step would pass to it from noise as large as the other fields.
    """
    first = states[:1].double()
    stepped = step(first)
    both = torch.cat([states.double(), torch.where(stepped.isfinite(), stepped, first)])
    scales = own_scales(decomp, both, fields)
    noise = 1e-4 * white_noise(decomp, first)
    for _ in range(len(fields) - 1):
        passed = []
        for part in channel_slices(fields).values():
            others = scales.clone()
            others[part] = 0
            passed.append((step(first + others * noise) - stepped)[:, part] / 1e-4)
        # A stiff coupling can magnify noise, which says nothing of a field that has a size.
        floor = _sizes(decomp, torch.cat(passed, 1), fields).nan_to_num(0, 0)
        scales, before = torch.where(scales > 1e-3 * floor, scales, floor), scales
        if (before > 0).all():
            break
    return torch.where(scales > 0, scales, float(scales.max()) or 1.0)


def relative_rms(decomp: Decomposition, states: Tensor, scales: Tensor | None) -> Tensor:
    """For each member, the RMS with every field counted as if it were as large as the largest."""
    return decomp.rms(states if scales is None else states * (scales.max() / scales).to(states))


def medians(decomp: Decomposition, states: Tensor) -> Tensor:
    """Each channel's median, shaped to broadcast against a state."""
    rows = states.transpose(0, 1).flatten(1).contiguous()  # torch misreads an expanded one
    found = _shared_medians(decomp, rows) if decomp.distributed else rows.median(1).values
    return found.view(-1, *[1] * (states.ndim - 2))


def median(decomp: Decomposition, values: Array) -> float:
    """Of any values. With an even number, it lies between the middle two."""
    rows = torch.from_numpy(np.stack([values, -values]))[None]
    low, high = medians(decomp, rows).flatten().tolist()
    return float(low - high) / 2


def _shared_medians(decomp: Decomposition, rows: Tensor) -> Tensor:
    """By bisection, so that no rank sees another's values."""
    ordered = np.sort(rows.cpu().numpy())
    half = (decomp.total(ordered.shape[1]) + 1) // 2
    low, high = -decomp.largest(-ordered[:, :1], 1), decomp.largest(ordered[:, -1:], 1)
    for _ in range(64):
        middle = (low + high) / 2
        below = [row.searchsorted(row.dtype.type(x), "right") for row, x in zip(ordered, middle)]
        enough = decomp.total(np.array(below)) >= half
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return torch.from_numpy(np.nextafter(high, np.inf)).to(rows)


def nearly_equal(decomp: Decomposition, first: Tensor, second: Tensor, scales: Tensor) -> bool:
    """Whether two batches of states differ by round-off at most."""
    if decomp.anywhere((first.shape, first.dtype) != (second.shape, second.dtype)):
        return False
    tolerance = 1e-5 if first.dtype == torch.float32 else 1e-9
    first, second, scales = first.cpu(), second.cpu(), scales.cpu()
    return decomp.everywhere(((first - second).abs() <= tolerance * (first.abs() + scales)).all())
