"""States from what users have: expressions, functions, arrays and files."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest, warn
from hybridflow.io.migrations import upgrade
from hybridflow.io.migrations.phases import frequencies
from hybridflow.io.state_files import StoredField, read_field, read_fields
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.data.alignment import aligned, is_labelled
from hybridflow.support.channels import ComplexShape, Fields, channel_count
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import AUTONOMOUS, Timeline
from hybridflow.timestepping.timed_state import TimedState


def _is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)


class _Block(NamedTuple):
    """Values on this rank's block alone. What users give is on the whole grid."""

    values: Any


class Reader:
    """Checks and stacks the values of fields, on this rank's block. `evaluate` takes text."""

    def __init__(
        self,
        decomp: Decomposition,
        fields: Fields,
        coordinates: Mapping[str, Array],
        periodic: Sequence[bool],
        evaluate: Callable[[str, str], Array] | None = None,
        role: str = "initial",
        ignored: Collection[str] = (),
        timeline: Timeline = AUTONOMOUS,
        filled: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """`filled` replaces what is not finite in solids."""
        self.filled = filled
        self.fields, self.coordinates, self.periodic = fields, coordinates, periodic
        self.evaluate, self.role, self.ignored = evaluate, role, ignored
        self.decomp, self.timeline = decomp, timeline
        self.points = tuple(map(len, coordinates.values()))
        self.block = self.decomp.shape(self.points)

    def read(self, values: Any, convert: Callable[[str, StoredField], Array]) -> Tensor:
        """The states that `values` describe, as a tensor that remembers its time."""
        return self.read_timed(values, convert).for_user()

    def read_timed(self, values: Any, convert: Callable[[str, StoredField], Array]) -> TimedState:
        """`convert` brings a field from an HDF5 file to the grid.

        Where the equations hold the time, the result is stamped with that of the values.
        """
        state, t = self._read(values, convert)
        return TimedState(torch.from_numpy(state), t if self.timeline.driven else 0.0)

    def _read(
        self, values: Any, convert: Callable[[str, StoredField], Array]
    ) -> tuple[Array, float]:
        fields = self.fields
        given = values if isinstance(values, TimedState) else TimedState.from_user(values)
        values, time = given.values, given.time
        if isinstance(values, (list, tuple)) and values and not isinstance(values[0], (int, float)):
            members, times = zip(*(self._read(member, convert) for member in values))
            if self.timeline.driven and len(set(times)) > 1:
                raise InputError(
                    "The equations hold t, so a batch must start at one time, and not from "
                    f"{min(times):g} to {max(times):g}. Run its members one by one."
                )
            return np.concatenate(members), times[0]
        if isinstance(values, (str, Path)):
            values = read_fields(self.decomp, Path(values), fields, self.coordinates)
        if hasattr(values, "data_vars"):
            values = {name: values[name] for name in fields if name in values}
        if (
            len(fields) == 1
            and not isinstance(values, Mapping)
            and (_is_complex(values) or is_labelled(values))
        ):
            values = dict.fromkeys(fields, values)
        if not isinstance(values, Mapping):
            label, shape = f"the {self.role} state", (channel_count(self.fields),)
            whole = np.asarray(self._numbers(values, label))
            if whole.ndim == len(self.points) and channel_count(fields) == 1:
                whole = whole[None]
            whole, phase_time = upgrade.state(
                whole, *shape, len(self.points), frequencies(self.timeline)
            )
            return self._checked(whole, shape, label), time or phase_time
        values = {str(name).replace(" ", ""): value for name, value in values.items()}
        for name in values:
            if name not in fields and name not in self.ignored:
                raise InputError(f"{self.role} names no field '{name}'. {suggest(name, fields)}")
        if missing := [name for name in fields if name not in values]:
            raise InputError(f"The {self.role} values lack {', '.join(missing)}. Give 0 for rest.")
        for name in (name for name in fields if isinstance(values[name], Mapping)):
            values[name] = read_field(self.decomp, name, values[name], self.coordinates)
        time = next((v.time for v in values.values() if isinstance(v, StoredField)), time)
        values |= {
            n: _Block(convert(n, v)) for n, v in values.items() if isinstance(v, StoredField)
        }
        parts = [self._field(values[n], s, f"the {self.role} {n}") for n, s in fields.items()]
        return self._joined(parts), time

    def _joined(self, parts: list[Array]) -> Array:
        batch = max(len(part) for part in parts)
        if any(len(part) not in (1, batch) for part in parts):
            raise InputError(f"The {self.role} fields come in batches of different sizes.")
        return np.concatenate([np.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=1)

    def _called(self, function: Callable[..., Any], label: str) -> Any:
        """A function's values. Ranks call it on their blocks, if it works point by point."""

        def on(lines: Iterable[Array]) -> Any:
            return function(*np.meshgrid(*lines, indexing="ij"))

        if self.decomp.distributed:
            lines = self.decomp.own_lines(list(self.coordinates.values()))
            try:
                values, fewer = on(lines), on(line[1:] for line in lines)
                pointwise = _agree(values, fewer, len(lines))
                probe = on(
                    line[len(line) // 3 :: len(line) // 3] for line in self.coordinates.values()
                )
            except (ValueError, IndexError):
                pointwise = False
            if self.decomp.everywhere(pointwise) and self.decomp.everywhere(
                _agree(probe, self.decomp.shared(probe), 0)
            ):
                return _Block(values)
            warn(
                f"The function for {label} does not work point by point, or varies between ranks. "
                "So it is called on the whole grid. To save that memory, give a .npy file."
            )
        return on(self.coordinates.values())

    def _field(self, value: Any, shape: tuple[int, ...], label: str, own: bool = False) -> Array:
        """The channels of one field, as `(batch, channel, *space)`. `own` marks a `_Block`."""
        if callable(value):
            value, own = self._called(value, label), False
        if isinstance(value, Mapping):  # A component has a file of its own.
            value = read_field(self.decomp, "values", value, self.coordinates)
        if isinstance(value, _Block):
            value, own = value.values, True
        if isinstance(value, str):
            if self.evaluate is None:
                raise InputError(f"Give {label} as an array or a function, not as text.")
            value, own = self.evaluate(self.decomp.shared(value), label), True
            if not self.decomp.anywhere(value.any()):
                value = 0
        if isinstance(shape, ComplexShape) and not isinstance(value, (list, tuple)):
            array = self._numbers(value, label, complex)
            pair = [self._field(part, shape[:-1], label, own) for part in (array.real, array.imag)]
            return np.stack(pair, 2).reshape(len(pair[0]), math.prod(shape), *self.block)
        if shape and isinstance(value, (list, tuple)):
            if len(value) != shape[0]:
                raise InputError(f"Give {shape[0]} components for {label}, not {len(value)}.")
            return self._joined([self._field(part, shape[1:], label, own) for part in value])
        array = self._numbers(value, label)
        if array.ndim == 0 and not (shape and array):
            array, own = np.broadcast_to(array, (*shape, *self.block)), True
        array = self._checked(array, shape, label, own)
        return array.reshape(len(array), math.prod(shape), *self.block)

    def _numbers(self, value: Any, label: str, kind: type = float) -> Any:
        """An array. Real values in a file may stay there."""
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
            raise InputError(
                f'There are complex numbers in {label}. Only the kind "complex" takes them.'
            )
        if array.dtype.kind not in "biufc":
            raise InputError(f"Give real numbers on the grid for {label}.")
        return array

    def _checked(
        self, array: Array, shape: tuple[int, ...], label: str, own: bool = False
    ) -> Array:
        """A copy of the block, as `(batch, *shape, *space)`."""
        points = self.block if own else self.points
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
        # A script may have drawn other values on each rank.
        if not own and self.decomp.distributed and not isinstance(array, LazyArray):
            sample = blocks.part(array, (slice(None, None, 1 + n // 16) for n in points))
            if not self.decomp.everywhere(_agree(sample, self.decomp.shared(sample), 0)):
                array = self.decomp.shared(array)
        block = (array if own else blocks.own(self.decomp, array, len(points))).astype(float)
        block = self.filled(block)
        if not self.decomp.everywhere(np.isfinite(block).all()):
            found = np.argwhere(~np.isfinite(block))[:1]
            found[:, -len(points) :] += [part.start for part in self.decomp.box(self.points)]
            sizes = (*block.shape[: -len(points)], *self.points)
            index = np.array(
                np.unravel_index(
                    int(-self.decomp.largest(-np.ravel_multi_index(tuple(found.T), sizes))), sizes
                )
            )
            raise InputError(
                f"There is NaN or infinity in {label}, first at index {tuple(index.tolist())}. "
                "Fill in any values that are masked or missing."
            )
        if not (own and self.decomp.distributed):
            refuse_repeated_end(
                array, dict(zip(self.coordinates, self.periodic)), label, self.decomp.distributed
            )
        return block if array.shape != wanted else block[None]


def refuse_repeated_end(
    array: Any, periodic: Mapping[str, bool], label: str, is_large: bool
) -> None:
    """`periodic` has the names of its last axes. If it `is_large`, some lines will do."""
    for axis, (name, is_ring) in enumerate(periodic.items(), -len(periodic)):
        strides = [1 + is_large * (n // 16) for n in array.shape[-len(periodic) :]]
        strides[axis] = 1
        box = [slice(None, None, n) for n in strides]
        if is_ring and _repeats_end(np.moveaxis(blocks.part(array, box).astype(float), axis, 0)):
            raise InputError(
                f"The end point of the periodic axis {name} is repeated in {label}. "
                "Sample it with np.linspace(..., endpoint=False)."
            )


def _agree(values: Any, others: Any, trimmed: int) -> bool:
    """Whether they are equal, once `values` lose the first point of their last `trimmed` axes."""
    if isinstance(values, (list, tuple)):
        return all(_agree(*pair, trimmed) for pair in zip(values, others))
    values, others = np.asarray(values), np.asarray(others)
    if values.ndim >= trimmed:
        values = blocks.part(values, [slice(1, None)] * trimmed)
    if values.dtype.kind not in "fc":
        return np.array_equal(values, others)
    return values.shape == others.shape and np.allclose(
        values, others, 1e-9, 1e-300, equal_nan=True
    )


def _tail(line: Array) -> float:
    """The size of the upper half of the spectrum along the first axis."""
    return float(abs(np.fft.rfft(line, axis=0)[len(line) // 4 + 1 :]).max(initial=0))


def _repeats_end(line: Array) -> bool:
    """Whether a periodic field was sampled with `endpoint=True`.

    It then stalls across the seam between two real slopes. At an extremum there is no slope, but
    the field is far smoother without its last point.
    """
    before, seam, after = line[-1] - line[-2], line[0] - line[-1], line[1] - line[0]
    slope = np.sqrt(np.maximum(before * after, 0)).max()
    if abs(before - after).max() < 0.2 * slope and abs(seam).max() < 1e-5 * slope:
        return True
    spread = float(np.ptp(line, axis=0).max())
    closed = len(line) >= 8 and abs(seam).max() < 1e-6 * spread
    return bool(closed and _tail(line) > 100 * _tail(line[:-1]) + 1e-6 * spread)
