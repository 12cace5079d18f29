"""Builds and checks state arrays from a user's expressions, functions, arrays and files."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest, warn
from hybridflow.io.formats import StoredField, read_field, read_fields
from hybridflow.io.migrations import upgrade
from hybridflow.io.migrations.phases import frequencies
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.data.alignment import aligned, is_labelled
from hybridflow.support.channels import ComplexShape, Fields, channel_count
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import AUTONOMOUS, Timeline
from hybridflow.timestepping.timed_state import TimedState

Regrid = Callable[[str, StoredField], Array]  # brings a named field of an HDF5 file to the grid
_SAMPLES = 16  # along each axis: enough for a check that no rank can afford on the whole grid
_ROUND_OFF = 1e-9  # Values that ranks compute from the same points agree to this share.
_LIKE_SLOPES = 0.2  # The slopes beside a seam differ by less than this share if it is smooth.
_STALL = 1e-5  # A step across the seam below this share of those slopes is a repeated point.
_SINGLE_PRECISION = 1e-6  # Values that were stored in float32 agree to this share of their range.
_SMOOTHER = 100  # Dropping a repeated point shrinks the tail of the spectrum by more than this.
_FEWEST_FOR_SPECTRUM = 8  # points. A shorter line has too few modes to show such a tail.


class _OnBlock(NamedTuple):
    """A wrapper for grid values that cover only this MPI rank's part, and not the whole grid."""

    values: Any


@dataclass
class Reader:
    """Converts a user's expressions, functions, arrays or files for `fields` to checked states.

    Under MPI the states cover only this rank's part of the grid, which is called its block.
    """

    decomp: Decomposition
    fields: Fields
    coordinates: Mapping[str, Array]  # of the whole grid
    periodic: Sequence[bool]
    evaluate: Callable[[str, str], Array] | None = None  # from a text and its label to a block
    role: str = "initial"  # what messages call the values
    ignored: Collection[str] = ()  # names that may be given, although they are no part of a state
    timeline: Timeline = AUTONOMOUS
    filled: Callable[[Array], Array] = np.asarray  # replaces what is not finite in solids

    def __post_init__(self) -> None:
        self.points = tuple(map(len, self.coordinates.values()))
        self.block = self.decomp.shape(self.points)

    def read(self, values: Any, regrid: Regrid) -> TimedState:
        """Convert `values` to float64 states `(batch, channel, *block)` on this rank's grid points.

        `values` is anything that a problem's `initial` takes, or a list of such. `regrid` brings a
        field from an HDF5 file to the grid. The states keep their time only if the equations depend
        on time. Otherwise it is 0.
        """
        state, t = self._read(values, regrid)
        return TimedState(torch.from_numpy(state), t if self.timeline.driven else 0.0)

    def _read(self, values: Any, regrid: Regrid) -> tuple[Array, float]:
        fields = self.fields
        given = values if isinstance(values, TimedState) else TimedState.from_user(values)
        values, time = given.values, given.time
        if isinstance(values, (list, tuple)) and values and not isinstance(values[0], (int, float)):
            members, times = zip(*(self._read(member, regrid) for member in values))
            if self.timeline.driven and len(set(times)) > 1:
                raise InputError(
                    "The equations hold t, so a batch must start at one time, and not from "
                    f"{min(times):g} to {max(times):g}. Run its members one by one."
                )
            return np.concatenate(members), times[0]
        if isinstance(values, (str, Path)):
            values = read_fields(self.decomp, Path(values), fields, self.coordinates)
        if hasattr(values, "data_vars"):  # an xarray.Dataset
            values = {name: values[name] for name in fields if name in values}
        if isinstance(values, Mapping):
            return self._by_name(values, time, regrid)
        if len(fields) == 1 and (_is_complex(values) or is_labelled(values)):
            return self._by_name(dict.fromkeys(fields, values), time, regrid)
        label, size = f"the {self.role} state", channel_count(fields)
        whole = np.asarray(self._numbers(values, label))
        if whole.ndim == len(self.points) and size == 1:
            whole = whole[None]
        whole, phase_time = upgrade.state(whole, size, len(self.points), frequencies(self.timeline))
        return self._checked(whole, (size,), label), time or phase_time

    def _by_name(self, given: Mapping[str, Any], t: float, regrid: Regrid) -> tuple[Array, float]:
        """Assemble states `(batch, channel, *block)` from a dict with a value for each field.

        Returns them and their time: that of the first field from an HDF5 snapshot, or else `t`.
        """
        fields = self.fields
        values = without_spaces(given)
        for name in values:
            if name not in fields and name not in self.ignored:
                raise InputError(f"{self.role} names no field '{name}'. {suggest(name, fields)}")
        if missing := [name for name in fields if name not in values]:
            raise InputError(f"The {self.role} values lack {', '.join(missing)}. Give 0 for rest.")
        for name in (name for name in fields if isinstance(values[name], Mapping)):
            values[name] = read_field(self.decomp, name, values[name], self.coordinates)
        in_files = {name: x for name, x in values.items() if isinstance(x, StoredField)}
        values |= {name: _OnBlock(regrid(name, x)) for name, x in in_files.items()}
        parts = [self._field(values[n], s, f"the {self.role} {n}") for n, s in fields.items()]
        return self._joined(parts), next((x.time for x in in_files.values()), t)

    def _joined(self, parts: list[Array]) -> Array:
        """Join arrays `(batch, channel, *block)` along axis 1, broadcasting a batch of one."""
        batch = max(len(part) for part in parts)
        if any(len(part) not in (1, batch) for part in parts):
            raise InputError(f"The {self.role} fields come in batches of different sizes.")
        return np.concatenate([np.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=1)

    def _called(self, function: Callable[..., Any], label: str) -> Any:
        """Evaluate a user's `function` of the coordinates on the grid.

        Under MPI it is called on this rank's points alone, if a test shows that it works point by
        point and agrees between ranks. Otherwise it is called on the whole grid, with a warning.
        """
        decomp, grid = self.decomp, list(self.coordinates.values())

        def on(lines: Iterable[Array]) -> Any:
            return function(*np.meshgrid(*lines, indexing="ij"))

        if decomp.distributed:
            lines = decomp.local_lines(grid)
            try:
                values, fewer = on(lines), on(line[1:] for line in lines)
                pointwise = _agree(values, fewer, len(lines))
                probe = on(line[len(line) // 3 :: len(line) // 3] for line in grid)
            except (ValueError, IndexError):
                pointwise = False
            if decomp.everywhere(pointwise) and self._is_shared(probe):
                return _OnBlock(values)
            warn(
                f"The function for {label} does not work point by point, or varies between ranks. "
                "So it is called on the whole grid. To save that memory, give a .npy file."
            )
        return on(grid)

    def _is_shared(self, values: Any) -> bool:
        """Whether all ranks have the same `values`."""
        return self.decomp.everywhere(_agree(values, self.decomp.shared(values), 0))

    def _field(self, value: Any, shape: tuple[int, ...], label: str, local: bool = False) -> Array:
        """Convert a user's `value` for one field to real components `(batch, channel, *block)`.

        `shape` is that of the field's components, such as `(2,)` for a vector. If `local`, the
        value covers only this MPI rank's part of the grid already. Errors call it `label`.
        """
        if callable(value):
            value, local = self._called(value, label), False
        if isinstance(value, Mapping):  # A component has a file of its own.
            value = read_field(self.decomp, "values", value, self.coordinates)
        if isinstance(value, _OnBlock):
            value, local = value.values, True
        if isinstance(value, str):
            if self.evaluate is None:
                raise InputError(f"Give {label} as an array or a function, not as text.")
            value, local = self.evaluate(self.decomp.shared(value), label), True
            if not self.decomp.anywhere(value.any()):
                value = 0  # It then serves for all components of a vector.
        if isinstance(shape, ComplexShape) and not isinstance(value, (list, tuple)):
            array = self._numbers(value, label, complex)
            pair = [self._field(x, shape[:-1], label, local) for x in (array.real, array.imag)]
            return np.stack(pair, 2).reshape(len(pair[0]), math.prod(shape), *self.block)
        if shape and isinstance(value, (list, tuple)):
            if len(value) != shape[0]:
                raise InputError(f"Give {shape[0]} components for {label}, not {len(value)}.")
            return self._joined([self._field(part, shape[1:], label, local) for part in value])
        array = self._numbers(value, label)
        if array.ndim == 0 and not (shape and array):
            array, local = np.broadcast_to(array, (*shape, *self.block)), True
        array = self._checked(array, shape, label, local)
        return array.reshape(len(array), math.prod(shape), *self.block)

    def _numbers(self, value: Any, label: str, kind: type = float) -> Any:
        """Convert a tensor, an xarray or the like to a NumPy array on the grid, or raise an error.

        Complex values are refused unless `kind` is complex. Under MPI, real values in a file stay
        there, as a `LazyArray`.
        """
        if is_labelled(value):
            value = aligned(value, self.coordinates, self.periodic, label)
        is_real = isinstance(value, LazyArray) and kind is float and value.dtype.kind in "biuf"
        if is_real and self.decomp.distributed:
            return value
        if np.ma.is_masked(value):
            raise InputError(
                f"There are {value.mask.sum()} masked values in {label}. Give them "
                "numbers, as with .filled(0)."
            )
        try:
            array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind == "c" and kind is float:
            hint = 'Only the kind "complex" takes them.'
            raise InputError(f"There are complex numbers in {label}. {hint}")
        if array.dtype.kind not in "biufc":
            raise InputError(f"Give real numbers on the grid for {label}.")
        return array

    def _checked(self, array: Any, shape: Sequence[int], label: str, local: bool = False) -> Array:
        """Validate a user's `array` of grid values, and copy this rank's part of it as floats.

        Returns `(batch, *shape, *block)`. A wrong shape, a non-finite value outside solids or a
        repeated periodic end point raises `InputError`. A `local` array is this rank's part
        already.
        """
        decomp, points = self.decomp, self.block if local else self.points
        wanted = (*shape, *points)
        if array.shape != wanted and array.shape[1:] != wanted:
            given = array.shape[-len(points) :]
            hint = ""
            if any(m == n + 1 and ring for m, n, ring in zip(given, points, self.periodic)):
                hint = " A periodic axis does not repeat its end point: drop the last one."
            elif given != points and given == points[::-1]:
                hint = " The axes come in the domain's order: transpose it."
            elif shape and array.shape == points:
                hint = " A vector needs a list with one entry for each component."
            raise InputError(f"The shape of {label} is {array.shape}, not {wanted}.{hint}")
        # A script may have drawn other values on each rank. Those of rank 0 are then used.
        if not local and decomp.distributed and not isinstance(array, LazyArray):
            sample = blocks.part(array, (slice(None, None, 1 + n // _SAMPLES) for n in points))
            array = array if self._is_shared(sample) else decomp.shared(array)
        block = array if local else blocks.local_block(decomp, array, len(points))
        block = self.filled(block.astype(float))
        if not decomp.everywhere(np.isfinite(block).all()):
            first = np.argwhere(~np.isfinite(block))[:1]
            first[:, -len(points) :] += [part.start for part in decomp.box(self.points)]
            sizes = (*block.shape[: -len(points)], *self.points)
            number = int(decomp.least(np.ravel_multi_index(tuple(first.T), sizes)))
            index = tuple(map(int, np.unravel_index(number, sizes)))
            raise InputError(
                f"There is NaN or infinity in {label}, first at index {index}. "
                "Fill in any values that are masked or missing."
            )
        if not (local and decomp.distributed):
            periodic = dict(zip(self.coordinates, self.periodic))
            refuse_repeated_end(array, periodic, label, decomp.distributed)
        return block if array.shape != wanted else block[None]


def _is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)


def without_spaces(values: Mapping[str, Any]) -> dict[str, Any]:
    """Copy a dict that is keyed by field names, without their spaces: "dt( u )" becomes "dt(u)"."""
    return {str(name).replace(" ", ""): value for name, value in values.items()}


def refuse_repeated_end(
    array: Any, periodic: Mapping[str, bool], label: str, is_large: bool
) -> None:
    """Raise `InputError` if `array` was sampled at both ends of a periodic axis.

    `periodic` names the last axes of the array. If it `is_large`, only a few lines are read.
    """
    for axis, (name, is_ring) in enumerate(periodic.items(), -len(periodic)):
        strides = [1 + is_large * (n // _SAMPLES) for n in array.shape[-len(periodic) :]]
        strides[axis] = 1
        box = [slice(None, None, n) for n in strides]
        if is_ring and _repeats_end(np.asarray(blocks.part(array, box), float).swapaxes(axis, 0)):
            raise InputError(
                f"The end point of the periodic axis {name} is repeated in {label}. "
                "Sample it with np.linspace(..., endpoint=False)."
            )


def _agree(values: Any, others: Any, trimmed: int) -> bool:
    """Whether two arrays, or nested lists of them, are equal to round-off.

    The first point along each of the last `trimmed` axes of `values` is dropped beforehand.
    """
    if isinstance(values, (list, tuple)):
        return all(_agree(*pair, trimmed) for pair in zip(values, others))
    values, others = np.asarray(values), np.asarray(others)
    if values.ndim >= trimmed:
        values = blocks.part(values, [slice(1, None)] * trimmed)
    if values.dtype.kind not in "fc" or values.shape != others.shape:
        return np.array_equal(values, others)
    return np.allclose(values, others, _ROUND_OFF, np.finfo(float).tiny, equal_nan=True)


def _tail(line: Array) -> float:
    """The largest Fourier amplitude of `line`, along axis 0, above half the Nyquist wavenumber."""
    return float(abs(np.fft.rfft(line, axis=0)[len(line) // 4 + 1 :]).max(initial=0))


def _repeats_end(line: Array) -> bool:
    """Whether a field that is periodic along its first axis was sampled with `endpoint=True`.

    The sign of that is a last value that equals the first, although the slopes on both sides are
    alike and not zero. At an extremum, where they vanish, the sign is that the spectrum decays far
    faster without the last point.
    """
    before, seam, after = line[-1] - line[-2], line[0] - line[-1], line[1] - line[0]
    slope = np.sqrt(np.maximum(before * after, 0)).max()
    if abs(before - after).max() < _LIKE_SLOPES * slope and abs(seam).max() < _STALL * slope:
        return True
    noise = _SINGLE_PRECISION * float(np.ptp(line, axis=0).max())
    closed = len(line) >= _FEWEST_FOR_SPECTRUM and abs(seam).max() < noise
    return bool(closed and _tail(line) > _SMOOTHER * _tail(line[:-1]) + noise)
