"""Dedalus's modes by their numbers: transfers between resolutions, and a spectral filter.

Dedalus packs and shares out modes differently at each resolution, so they are matched by number.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.backends.dedalus.edges import kinds_of
from hybridflow.backends.dedalus.values import FieldChannels, components, grid_of
from hybridflow.parallel.exchange import Exchange, by_keys
from hybridflow.support.types import Array

_BITS = 17  # for an axis: a mode's signed number, and whether it is the cosine or the sine
_FILTER_ORDER = 12  # high enough to leave the lower half of the spectrum nearly untouched


def _mode_numbers(field: Any) -> Any:
    """The numbers `(axis, *coefficients)` of this rank's modes, masked where none is stored."""
    return field.dist.coeff_layout.local_group_arrays(field.domain, scales=1)


def _labels(fields: Sequence[Any]) -> Array:
    """For each of this rank's coefficients, an integer that names its mode on any grid, or -1."""
    labels, channel = [], 0
    for field in fields:
        layout, numbers = field.dist.coeff_layout, _mode_numbers(field)
        places = np.meshgrid(*layout.local_elements(field.domain, 1), indexing="ij", sparse=True)
        is_held = field.valid_modes & ~np.ma.getmaskarray(numbers).any(0)
        label = np.arange(channel, channel := channel + int(np.prod(components(field))))
        label = label.reshape(*components(field), *[1] * field.dist.dim)
        axes = zip(np.ma.getdata(numbers), places, layout.group_shape(field.domain), grid_of(field))
        for (number, place, pair, size), kind in zip(axes, kinds_of(field.domain)):
            label = (label << _BITS) + (2 * number.astype(np.int64) + place % pair) % (1 << _BITS)
            if kind == "periodic":
                is_held = is_held & (2 * abs(number) < size)  # Transforms drop the Nyquist mode.
        labels.append(np.where(is_held, label, -1).ravel())
    return np.concatenate(labels)


def mode_transfer(source: FieldChannels, target: FieldChannels) -> Exchange:
    """The map of `(coefficient, batch)` from one resolution of some fields to another.

    It copies the modes that both have, and sets the others to zero.
    """
    return by_keys(source.frame.ranks, _labels(source.fields), _labels(target.fields))


def filter_profile(values: FieldChannels) -> Array:
    """The sum over the axes of `(|k|/k_max)**12` for each mode, as `(coefficient, 1)`."""
    numbers = [abs(np.ma.filled(_mode_numbers(field), 0)) for field in values.fields]
    tops = [[axis.max(initial=1) for axis in number] for number in numbers]
    highest, profiles = values.frame.ranks.largest(tops, 0), []
    for field, number in zip(values.fields, numbers):
        profile = sum((k / top) ** _FILTER_ORDER for k, top in zip(number, highest))
        profiles.append(np.broadcast_to(profile, (*components(field), *number.shape[1:])).ravel())
    return np.concatenate(profiles)[:, None]
