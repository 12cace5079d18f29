"""Norms and typical sizes of fields, over the blocks of all ranks.

`states` are `(batch, channel, *space)`. A result with one number for each channel is shaped
`(channel, 1, ...)`, to broadcast against them. The components of a field share one size.
"""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.blocks import white_noise
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.channels import Fields, Operator, channel_slices
from hybridflow.support.types import Array

# A field with under this share of the largest field's relative size holds only round-off.
_NEGLIGIBLE = 1e-12
# A variation under this share of a field's RMS, or of the noise that reaches it, is no scale.
_LEAST_VARIATION = 1e-3
# The relative size of a perturbation: small enough to act linearly, and far above round-off.
PERTURBATION = 1e-4
# The relative difference that round-off may leave between two computations of one state.
_ROUND_OFF_32, _ROUND_OFF_64 = 1e-5, 1e-9


def field_rms(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """Return the RMS of each field over its components and points: `(batch, field)` in float64."""
    squares = decomp.mean_from(states.double().square(), 2)
    parts = channel_slices(fields).values()
    return torch.stack([squares[:, part].mean(1) for part in parts], 1).sqrt()


def variation(decomp: Decomposition, states: Tensor) -> Tensor:
    """Return the states less each channel's mean over the grid and the whole batch."""
    return states - decomp.grid_mean(states).mean(0, keepdim=True)


def _batch_rms(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """Return each field's RMS over the whole batch, as `(channel, 1, ...)`."""
    sizes = field_rms(decomp, states, fields).square().mean(0).sqrt()
    repeated = [size.expand(math.prod(shape)) for size, shape in zip(sizes, fields.values())]
    return torch.cat(repeated).view(-1, *[1] * (states.ndim - 2))


def field_sizes(decomp: Decomposition, states: Tensor, fields: Fields, scales: Tensor) -> Tensor:
    """Return each field's RMS over the batch, `(channel, 1, ...)`, made safe to divide by.

    A field that is all but zero gets the size of the largest one, converted by their `scales`.
    """
    relative = _batch_rms(decomp, states, fields) / scales
    largest = float(relative.max()) or 1.0
    relative = torch.where(relative > _NEGLIGIBLE * largest, relative, largest)
    return (relative * scales).to(states.dtype)


def variation_scales(decomp: Decomposition, states: Tensor, fields: Fields) -> Tensor:
    """Return each field's RMS about its mean, `(channel, 1, ...)`.

    A nearly uniform field gets a thousandth of its RMS, so only a field of zeros gets zero.
    """
    varying = _batch_rms(decomp, variation(decomp, states), fields)
    return torch.maximum(varying, _LEAST_VARIATION * _batch_rms(decomp, states, fields))


def largest_values(decomp: Decomposition, states: Tensor) -> Tensor:
    """Return each channel's largest magnitude, `(channel, 1, ...)`, with no copy of the states."""
    rows = torch.linalg.vector_norm(states.flatten(2), math.inf, (0, 2))[:, None]
    return torch.as_tensor(decomp.largest(rows, 1)).double().view(-1, *[1] * (states.ndim - 2))


def field_scales(decomp: Decomposition, states: Tensor, fields: Fields, step: Operator) -> Tensor:
    """Return a positive typical size of each field, in its own units, as `(channel, 1, ...)`.

    The scale is how much the field varies in `states` and one `step` later. A field that is zero,
    or round-off, gets what one step would pass to it from noise as large as the other fields.
    """
    first = states[:1].double()
    stepped = step(first)
    both = torch.cat([states.double(), torch.where(stepped.isfinite(), stepped, first)])
    scales = variation_scales(decomp, both, fields)
    noise = PERTURBATION * white_noise(decomp, first)
    for _ in range(len(fields) - 1):  # Each pass reaches one field further along the couplings.
        responses = []
        for part in channel_slices(fields).values():
            others = scales.clone()
            others[part] = 0
            responses.append((step(first + others * noise) - stepped)[:, part] / PERTURBATION)
        # A stiff coupling can magnify noise, which says nothing of a field that has a size.
        coupled = _batch_rms(decomp, torch.cat(responses, 1), fields).nan_to_num(0, 0)
        all_had_scales = (scales > 0).all()
        scales = torch.where(scales > _LEAST_VARIATION * coupled, scales, coupled)
        if all_had_scales:
            break
    return torch.where(scales > 0, scales, float(scales.max()) or 1.0)


def relative_rms(decomp: Decomposition, states: Tensor, scales: Tensor | None) -> Tensor:
    """Return the RMS of each state in a batch, `(batch,)`, with the fields weighted equally.

    Each channel is first multiplied by `max(scales) / scales`, where `scales` has their typical
    sizes. Without `scales` it is the plain RMS.
    """
    return decomp.rms(states if scales is None else states * (scales.max() / scales).to(states))


def medians(decomp: Decomposition, states: Tensor) -> Tensor:
    """Return each channel's lower median over the grid and the batch, `(channel, 1, ...)`."""
    rows = states.transpose(0, 1).flatten(1).contiguous()  # torch misreads an expanded one
    middle = _distributed_medians(decomp, rows) if decomp.distributed else rows.median(1).values
    return middle.view(-1, *[1] * (states.ndim - 2))


def median(decomp: Decomposition, values: Array) -> float:
    """Return the median of all ranks' `values`: for an even count, the mean of the middle two."""
    rows = torch.from_numpy(np.stack([values, -values]))[None]
    lower, minus_upper = medians(decomp, rows).flatten().tolist()
    return float(lower - minus_upper) / 2


def _distributed_medians(decomp: Decomposition, rows: Tensor) -> Tensor:
    """Return the median of each row over all ranks, by bisection, so that no values are sent."""
    ordered = np.sort(rows.cpu().numpy())
    half = (decomp.total(ordered.shape[1]) + 1) // 2
    low, high = decomp.least(ordered[:, :1], 1), decomp.largest(ordered[:, -1:], 1)
    for _ in range(64):  # the bits of a float64
        middle = (low + high) / 2
        below = [row.searchsorted(row.dtype.type(x), "right") for row, x in zip(ordered, middle)]
        enough = decomp.total(np.array(below)) >= half
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return torch.from_numpy(np.nextafter(high, np.inf)).to(rows)


def nearly_equal(decomp: Decomposition, first: Tensor, second: Tensor, scales: Tensor) -> bool:
    """Return whether two batches of states, whose fields have `scales`, differ by round-off."""
    if decomp.anywhere((first.shape, first.dtype) != (second.shape, second.dtype)):
        return False
    tolerance = _ROUND_OFF_32 if first.dtype == torch.float32 else _ROUND_OFF_64
    first, second, scales = first.cpu(), second.cpu(), scales.cpu()
    return decomp.everywhere(((first - second).abs() <= tolerance * (first.abs() + scales)).all())
