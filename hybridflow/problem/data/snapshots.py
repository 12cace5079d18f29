"""Brings a field from an HDF5 file to a space's grid, or says why it cannot."""

import dataclasses
import math

import numpy as np
import torch

from hybridflow.errors import InputError
from hybridflow.io.state_files import StoredField
from hybridflow.method.space import Space
from hybridflow.problem.grid import MIN_POINTS
from hybridflow.support.channels import ComplexShape, UniformShape, channel_count, channel_slices
from hybridflow.support.types import Array


def _described(x: Array) -> str:
    kind = (
        "evenly spaced" if np.allclose(np.diff(x), x[1] - x[0], atol=0) else "uneven (Chebyshev?)"
    )
    return f"{len(x)} {kind} points from {x[0]:.6g} to {x[-1]:.6g}"


def on_grid(space: Space, name: str, snapshot: StoredField) -> Array:
    """The values of the field `name`. A grid of the space's kind and another size is resampled."""
    values, where = snapshot.values, f"{name} in {snapshot.path}"
    misfit = InputError(
        f"The shape of the grid of {where} is {snapshot.points}, not {space.points}."
    )
    if not all(snapshot.on_grid):
        raise InputError(f"{where} holds coefficients, not grid values. Save it with layout='g'.")
    points = snapshot.points
    if isinstance(space.state_fields[name], UniformShape) and set(points) == {1}:
        return values + np.zeros(space.points)
    if len(points) != len(space.points) or min(points) < MIN_POINTS:
        if space.decomp.distributed:
            raise misfit
        return values  # Its shape is checked as any array's is.
    if values.dtype.kind == "c" and isinstance(space.state_fields[name], ComplexShape):
        pair = np.stack([values.real, values.imag], dim := -1 - len(points))
        real, imag = np.moveaxis(
            on_grid(space, name, dataclasses.replace(snapshot, values=pair)), dim, 0
        )
        return np.asarray(real + 1j * imag)
    expected = space.coarsened(points).coordinates()
    for (axis, ours), theirs in zip(expected.items(), snapshot.coordinates):
        if theirs is None or len(theirs) != len(ours):
            if points != space.points:
                raise misfit
        elif abs(theirs - ours).max() > 1e-6 * np.ptp(ours):
            raise InputError(
                f"{where} lies on {_described(theirs)} along {axis}, but this problem's axis "
                f"would have {_described(ours)}. Give the problem the same kind of axis and "
                "bounds, or interpolate the values and pass them as an array."
            )
    shape, fields = space.state_fields[name], space.state_fields
    lead = values.shape[: -len(points)]
    if (
        points == space.points
        or lead[len(lead) - len(shape) :] != shape
        or values.dtype.kind != "f"
    ):
        return values
    part = channel_slices(fields)[name]
    given = torch.from_numpy(values).reshape(
        math.prod(lead) // math.prod(shape), math.prod(shape), *space.decomp.shape(points)
    )
    state = torch.zeros(len(given), channel_count(fields), *given.shape[2:], dtype=torch.float64)
    state[:, part] = given
    return (
        space.resample(state, space.points)[:, part]
        .numpy()
        .reshape(*lead, *space.decomp.shape(space.points))
    )
