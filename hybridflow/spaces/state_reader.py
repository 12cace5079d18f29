"""States from what users have: expressions, functions, arrays and files."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.protocols import Array, Fields
from hybridflow.storage.state_files import Snapshot, read_fields
from hybridflow.support.channels import ComplexShape, channel_count, phase_values, without_phases


def _is_complex(values: Any) -> bool:
    return values.is_complex() if isinstance(values, Tensor) else np.iscomplexobj(values)


class Reader:
    """Checks and stacks the values of fields. `evaluate` handles expressions."""

    def __init__(
        self,
        fields: Fields,
        coordinates: Mapping[str, Array],
        periodic: Sequence[bool],
        evaluate: Callable[[str, str], Array] | None = None,
        role: str = "initial",
        ignored: Collection[str] = (),
        time: float = 0.0,
    ) -> None:
        self.fields, self.coordinates, self.periodic = fields, coordinates, periodic
        self.evaluate, self.role, self.ignored = evaluate, role, ignored
        self.time = time  # gives the phase of any forcing, unless a file has its own
        self.points = tuple(map(len, coordinates.values()))

    def read(self, values: Any, convert: Callable[[str, Snapshot], Array]) -> Tensor:
        """`convert` brings a field from an HDF5 file to the grid."""
        fields, time = without_phases(self.fields), self.time
        if isinstance(values, (list, tuple)) and values and not isinstance(values[0], (int, float)):
            return torch.cat([self.read(member, convert) for member in values])
        if isinstance(values, (str, Path)):
            values = read_fields(Path(values), fields)
        if len(fields) == 1 and not isinstance(values, Mapping) and _is_complex(values):
            values = dict.fromkeys(fields, values)
        if not isinstance(values, Mapping):
            label, shape = f"the {self.role} state", (channel_count(self.fields),)
            whole = self._numbers(values, label)
            if whole.ndim == len(self.points) and channel_count(fields) == 1:
                whole = whole[None]
            if whole.shape[-len(self.points) - 1 :][:1] != shape:
                shape = (channel_count(fields),)
            return self._with_phases(self._checked(whole, shape, label), time)
        values = {str(name).replace(" ", ""): value for name, value in values.items()}
        for name in values:
            if name not in fields and name not in self.ignored:
                raise InputError(f"{self.role} names no field '{name}'. {suggest(name, fields)}")
        if missing := [name for name in fields if name not in values]:
            raise InputError(f"The {self.role} values lack {', '.join(missing)}. Give 0 for rest.")
        time = next((v.time for v in values.values() if isinstance(v, Snapshot)), time)
        values = {n: convert(n, v) if isinstance(v, Snapshot) else v for n, v in values.items()}
        parts = [self._field(values[n], s, f"the {self.role} {n}") for n, s in fields.items()]
        return self._with_phases(self._joined(parts), time)

    def _with_phases(self, state: Array, time: float) -> Tensor:
        if state.shape[1] < channel_count(self.fields):
            phases = [np.full((1, 1, *self.points), x) for x in phase_values(self.fields, time)]
            state = self._joined([state, *phases])
        return torch.from_numpy(state)

    def _joined(self, parts: list[Array]) -> Array:
        batch = max(len(part) for part in parts)
        if any(len(part) not in (1, batch) for part in parts):
            raise InputError(f"The {self.role} fields come in batches of different sizes.")
        return np.concatenate([np.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=1)

    def _field(self, value: Any, shape: tuple[int, ...], label: str) -> Array:
        """The channels of one field, as `(batch, channel, *space)`."""
        points = self.points
        if callable(value):
            value = value(*np.meshgrid(*self.coordinates.values(), indexing="ij"))
        if isinstance(value, str):
            if self.evaluate is None:
                raise InputError(f"Give {label} as an array or a function, not as text.")
            value = self.evaluate(value, label)
            if not value.any():
                value = 0
        if isinstance(shape, ComplexShape) and not isinstance(value, (list, tuple)):
            array = self._numbers(value, label, complex)
            pair = [self._field(part, shape[:-1], label) for part in (array.real, array.imag)]
            return np.stack(pair, 2).reshape(-1, math.prod(shape), *points)
        if shape and isinstance(value, (list, tuple)):
            if len(value) != shape[0]:
                raise InputError(f"Give {shape[0]} components for {label}, not {len(value)}.")
            return self._joined([self._field(part, shape[1:], label) for part in value])
        array = self._numbers(value, label)
        if array.ndim == 0 and not (shape and array):
            array = np.broadcast_to(array, (*shape, *points))
        return self._checked(array, shape, label).reshape(-1, math.prod(shape), *points)

    def _numbers(self, value: Any, label: str, kind: type = float) -> Array:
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
        return array.astype(kind)

    def _checked(self, array: Array, shape: tuple[int, ...], label: str) -> Array:
        points = self.points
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
        if not np.isfinite(array).all():
            index = tuple(map(int, np.argwhere(~np.isfinite(array))[0]))
            raise InputError(f"There is NaN or infinity in {label}, first at index {index}.")
        self._refuse_repeated_end(array, label)
        return array.reshape(-1, *wanted)

    def _refuse_repeated_end(self, array: Array, label: str) -> None:
        for axis, periodic in enumerate(self.periodic, -len(self.points)):
            if periodic and _repeats_end(np.moveaxis(array, axis, 0)):
                name = list(self.coordinates)[axis]
                raise InputError(
                    f"The end point of the periodic axis {name} is repeated in {label}. "
                    "Sample it with np.linspace(..., endpoint=False)."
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
