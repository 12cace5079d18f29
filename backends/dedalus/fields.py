"""The values of Dedalus's fields as real arrays `(channel, *local shape)`.

A channel is one real scalar component. A complex component is two neighbouring channels.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.support.types import Array, Points


def grid_of(field: Any, scales: Any = 1) -> Points:
    """The shape of a field's whole grid at `scales`, with 1 along each axis without a basis."""
    return tuple(map(int, field.dist.grid_layout.global_shape(field.domain, scales)))


def components(field: Any) -> Points:
    """The shape of a field's tensor indices: `()` for a scalar, and `(2,)` for a vector in 2-D."""
    return tuple(system.dim for system in field.tensorsig)


def is_complex(field: Any) -> bool:
    """True if a field or an expression has complex values."""
    return bool(np.dtype(field.dtype).kind == "c")


def channel_count(field: Any) -> int:
    """The number of real scalar components of a field or an expression."""
    return math.prod(components(field)) << is_complex(field)


def mode_count(field: Any) -> int:
    """The number of real coefficients that this rank has of a field or an expression."""
    return channel_count(field) * math.prod(field.dist.coeff_layout.local_shape(field.domain, 1))


def channels(field: Any, data: Array | None = None) -> Array:
    """A field's present data, or other `data` of it, as channels. It may be a view."""
    data, rank = field.data if data is None else data, len(field.tensorsig)
    parts = np.stack([data.real, data.imag], rank) if is_complex(field) else data
    return parts.reshape(channel_count(field), *data.shape[rank:])


def put(field: Any, values: Array, layout: str) -> None:
    """Set a field from its channels in a `layout`, which may be flat."""
    field.preset_layout(layout)
    data, rank = field.data, len(field.tensorsig)
    parts = values.reshape(*data.shape[:rank], 1 + is_complex(field), *data.shape[rank:])
    for target, part in zip(
        [data.real, data.imag] if is_complex(field) else [data], np.moveaxis(parts, rank, 0)
    ):
        target[...] = part


def fill(fields: Sequence[Any], coefficients: Array) -> None:
    """Set this rank's coefficients of all `fields` from their flat channels, one after another."""
    start = 0
    for field in fields:
        put(field, coefficients[start : (start := start + mode_count(field))], "c")


def values_of(field: Any, layout: str, scales: Any = None) -> Array:
    """This rank's channels of a field in a `layout`, at `scales` or else the dealiasing ones.

    On the grid, every rank gets the one value along an axis of size 1. The field is left as it is.
    """
    target = field.dist.get_layout_object(layout)
    scales = field.dist.remedy_scales(scales or field.domain.dealias)
    if field.layout is not target or (layout == "g" and field.scales != scales):
        field = field.copy()
        field.change_scales(scales)
        field.change_layout(target)
    sizes = np.array(field.global_shape)
    if layout == "c" or not ((sizes == 1) & ~target.local).any():
        return channels(field).copy()
    own = (x if n > 1 else slice(None) for x, n in zip(target.slices(field.domain, scales), sizes))
    return channels(field, field.allgather_data()[..., *own])


def for_program(values: Array, on_grid: bool) -> Array:
    """Arrange a field's channels as the value of a lifted program, for a batch of one."""
    if on_grid:
        return np.ascontiguousarray(np.moveaxis(values.T, -1, 0))[None]
    return values.reshape(-1, 1)
