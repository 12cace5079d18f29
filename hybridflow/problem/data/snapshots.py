"""Checks a field from an HDF5 snapshot against a problem's grid, and resamples it to that grid."""

import dataclasses
import math

import numpy as np
import torch

from hybridflow.errors import InputError
from hybridflow.io.formats import StoredField
from hybridflow.method.space import Space
from hybridflow.problem.grid import MIN_POINTS
from hybridflow.support.channels import ComplexShape, UniformShape, channel_count, channel_slices
from hybridflow.support.types import Array

_SAME_POINTS = 1e-6  # Coordinates agree to this share of the axis even if stored in float32.


def _described(x: Array) -> str:
    """Describe the coordinates `x` for an error, as in "8 evenly spaced points from 0 to 7"."""
    is_even = np.allclose(np.diff(x), x[1] - x[0], atol=0)
    kind = "evenly spaced" if is_even else "uneven (Chebyshev?)"
    return f"{len(x)} {kind} points from {x[0]:.6g} to {x[-1]:.6g}"


def on_grid(space: Space, name: str, snapshot: StoredField) -> Array:
    """Bring the field `name` from an HDF5 snapshot to the grid of the discretisation `space`.

    Returns `(..., *block)`, this MPI rank's part. Values on a grid of the same kind and bounds, but
    of another size, are resampled. Any other grid raises `InputError`.
    """
    values, points = snapshot.values, snapshot.points
    fields, shape = space.state_fields, space.state_fields[name]
    where = f"{name} in {snapshot.path}"
    misfit = InputError(f"The shape of the grid of {where} is {points}, not {space.points}.")
    if not all(snapshot.on_grid):
        raise InputError(f"{where} holds coefficients, not grid values. Save it with layout='g'.")
    if isinstance(shape, UniformShape) and set(points) == {1}:
        return values + np.zeros(space.points)
    if len(points) != len(space.points) or min(points) < MIN_POINTS:
        if space.decomp.distributed:
            raise misfit
        return values  # Its shape is checked as any array's is.
    if values.dtype.kind == "c" and isinstance(shape, ComplexShape):
        dim = -1 - len(points)
        pair = dataclasses.replace(snapshot, values=np.stack([values.real, values.imag], dim))
        real, imag = np.moveaxis(on_grid(space, name, pair), dim, 0)
        return np.asarray(real + 1j * imag)
    expected = space.coarsened(points).coordinates()
    for (axis, ours), theirs in zip(expected.items(), snapshot.coordinates):
        if theirs is None or len(theirs) != len(ours):
            if points != space.points:
                raise misfit
        elif abs(theirs - ours).max() > _SAME_POINTS * np.ptp(ours):
            raise InputError(
                f"{where} lies on {_described(theirs)} along {axis}, but this problem's axis "
                f"would have {_described(ours)}. Give the problem the same kind of axis and "
                "bounds, or interpolate the values and pass them as an array."
            )
    leading = values.shape[: -len(points)]
    is_valid = leading[len(leading) - len(shape) :] == shape and values.dtype.kind == "f"
    if points == space.points or not is_valid:
        return values
    # A space resamples whole states, so the other fields stand by as zeros.
    part, block = channel_slices(fields)[name], space.decomp.shape(points)
    batch = math.prod(leading) // math.prod(shape)
    state = torch.zeros(batch, channel_count(fields), *block, dtype=torch.float64)
    state[:, part] = torch.from_numpy(values).reshape(batch, math.prod(shape), *block)
    resampled = space.resample(state, space.points)[:, part].numpy()
    return resampled.reshape(*leading, *space.decomp.shape(space.points))
