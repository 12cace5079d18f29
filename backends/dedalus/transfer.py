"""Transfers of Dedalus's spectral coefficients between resolutions, and a spectral filter.

Dedalus orders and distributes modes differently at each resolution, so they are matched by their
mode numbers, such as the wavenumber or the polynomial degree.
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
    """Return the wavenumber or degree along each axis of a Dedalus field's modes on this rank.

    The array is `(axis, *coefficients)`, and is masked where no mode is stored.
    """
    return field.dist.coeff_layout.local_group_arrays(field.domain, scales=1)


def _labels(fields: Sequence[Any]) -> Array:
    """Return an integer key for each of this rank's spectral coefficients of Dedalus `fields`.

    A mode has the same key at every resolution. Invalid modes and Nyquist modes get -1.
    """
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
    """Return the map that pads or truncates spectral `(coefficient, batch)` across MPI ranks.

    `source` and `target` are the same Dedalus fields at two resolutions. The map copies the modes
    that both have, and sets the others to zero.
    """
    return by_keys(source.frame.ranks, _labels(source.fields), _labels(target.fields))


def filter_profile(values: FieldChannels) -> Array:
    """Return the exponent `sum((|k|/k_max)**12)` of a spectral filter, as `(coefficient, 1)`.

    The sum is over the axes, and there is one row for each of this rank's modes of `values`.
    """
    numbers = [abs(np.ma.filled(_mode_numbers(field), 0)) for field in values.fields]
    tops = [[axis.max(initial=1) for axis in number] for number in numbers]
    highest, profiles = values.frame.ranks.largest(tops, 0), []
    for field, number in zip(values.fields, numbers):
        profile = sum((k / top) ** _FILTER_ORDER for k, top in zip(number, highest))
        profiles.append(np.broadcast_to(profile, (*components(field), *number.shape[1:])).ravel())
    return np.concatenate(profiles)[:, None]
