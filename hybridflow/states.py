"""States from what users have: expressions, functions, arrays and files."""

import math
import zipfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, suggest
from hybridflow.protocols import Array, Fields, Setup


def channel_slices(fields: Fields) -> dict[str, slice]:
    slices, start = {}, 0
    for name, shape in fields.items():
        slices[name] = slice(start, start + math.prod(shape))
        start = slices[name].stop
    return slices


def channel_count(fields: Fields) -> int:
    return sum(math.prod(shape) for shape in fields.values())


def field_sizes(states: Tensor, fields: Fields) -> Tensor:
    """The RMS of each field, once for each of its channels. A field at rest borrows a size."""
    sizes = states.new_zeros(states.shape[1])
    for part in channel_slices(fields).values():
        sizes[part] = states[:, part].double().square().mean().sqrt()
    largest = float(sizes.max()) or 1.0
    return torch.where(sizes > 1e-12 * largest, sizes, largest)


def _load(path: Path, fields: Fields) -> Any:
    """The array of a .npy file, or the fields of a .npz file or of an HDF5 file's last write."""
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                last = int(np.isfinite(file["scales/sim_time"][:]).sum()) - 1
                found = {n: task[last] for n, task in file["tasks"].items() if n in fields}
        else:
            loaded = np.load(path, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return loaded
            with loaded:
                found = {name: loaded[name] for name in loaded.files if name in fields}
    except FileNotFoundError:
        raise InputError(f"There is no file {path} to read a state from.") from None
    except (OSError, ValueError, KeyError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read a state from {path} ({error}). It must be a .npy or .npz file of "
            "numbers, or an HDF5 file with /tasks and /scales/sim_time."
        ) from None
    return found


class Reader:
    """Checks and stacks the values of a space's fields. `evaluate` handles expressions."""

    def __init__(
        self,
        space: Setup,
        evaluate: Callable[[str, str], Array] | None = None,
        role: str = "initial",
        ignored: Collection[str] = (),
    ) -> None:
        self.space, self.evaluate, self.role, self.ignored = space, evaluate, role, ignored

    def read(self, values: Any) -> Tensor:
        fields = self.space.state_fields
        if isinstance(values, (list, tuple)) and values and not isinstance(values[0], (int, float)):
            return torch.cat([self.read(member) for member in values])
        if isinstance(values, (str, Path)):
            values = _load(Path(values), fields)
        if not isinstance(values, Mapping):
            shape = (channel_count(fields),)
            whole = self._numbers(values, f"the {self.role} state")
            if shape == (1,) and whole.ndim == len(self.space.points):
                whole = whole[None]
            return torch.from_numpy(self._checked(whole, shape, f"the {self.role} state"))
        for name in values:
            if name not in fields and name not in self.ignored:
                raise InputError(f"{self.role} names no field '{name}'. {suggest(name, fields)}")
        if missing := [name for name in fields if name not in values]:
            raise InputError(f"The {self.role} values lack {', '.join(missing)}. Give 0 for rest.")
        parts = [self._field(values[n], s, f"the {self.role} {n}") for n, s in fields.items()]
        return torch.from_numpy(self._joined(parts))

    def _joined(self, parts: list[Array]) -> Array:
        batch = max(len(part) for part in parts)
        if any(len(part) not in (1, batch) for part in parts):
            raise InputError(f"The {self.role} fields come in batches of different sizes.")
        return np.concatenate([np.broadcast_to(p, (batch, *p.shape[1:])) for p in parts], axis=1)

    def _field(self, value: Any, shape: tuple[int, ...], label: str) -> Array:
        """The channels of one field, as `(batch, channel, *space)`."""
        points = self.space.points
        if callable(value):
            value = value(*np.meshgrid(*self.space.coordinates().values(), indexing="ij"))
        if isinstance(value, str):
            if self.evaluate is None:
                raise InputError(f"Give {label} as an array or a function, not as text.")
            value = self.evaluate(value, label)
            if not value.any():
                value = 0
        if shape and isinstance(value, (list, tuple)):
            if len(value) != shape[0]:
                raise InputError(f"Give {shape[0]} components for {label}, not {len(value)}.")
            return self._joined([self._field(part, shape[1:], label) for part in value])
        array = self._numbers(value, label)
        if array.ndim == 0 and not (shape and array):
            array = np.broadcast_to(array, (*shape, *points))
        return self._checked(array, shape, label).reshape(-1, math.prod(shape), *points)

    def _numbers(self, value: Any, label: str) -> Array:
        try:
            array = np.asarray(value.detach().cpu() if isinstance(value, Tensor) else value)
        except ValueError:
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"Give real numbers on the grid for {label}. A Dedalus snapshot must be saved "
                "with layout='g'."
            )
        return array.astype(float)

    def _checked(self, array: Array, shape: tuple[int, ...], label: str) -> Array:
        points = self.space.points
        wanted = (*shape, *points)
        if array.shape != wanted and array.shape[1:] != wanted:
            given, edges = array.shape[-len(points) :], self.space.padding.edges
            hint = ""
            if any(m == n + 1 and e.kind == "periodic" for m, n, e in zip(given, points, edges)):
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
        """A field sampled with `endpoint=True` stalls across the seam, between two real slopes."""
        for axis, edge in enumerate(self.space.padding.edges, -len(self.space.points)):
            line = np.moveaxis(array, axis, 0)
            before, seam, after = line[-1] - line[-2], line[0] - line[-1], line[1] - line[0]
            slope = np.sqrt(np.maximum(before * after, 0)).max()
            smooth = abs(before - after).max() < 0.2 * slope
            if edge.kind == "periodic" and smooth and abs(seam).max() < 1e-5 * slope:
                name = list(self.space.coordinates())[axis]
                raise InputError(
                    f"The end point of the periodic axis {name} is repeated in {label}. "
                    "Sample it with np.linspace(..., endpoint=False)."
                )
