"""Arrays that stay in their files, so that each MPI rank need only read its own part."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.support.types import Array, Points


class LazyArray(ABC):
    """An array in a file, of which only the indexed part is read.

    An index is an ellipsis followed by slices, as in `array[..., 2:5, :]`. `np.asarray` reads all.
    """

    shape: Points
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @abstractmethod
    def read(self, lines: Sequence[Array]) -> Array:
        """Reads `array[np.ix_(*lines)]`, given a non-empty array of indices for each axis."""

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        parts = [*[slice(None)] * (self.ndim + 1 - len(index)), *index[1:]]
        lines = [np.arange(n)[part] for n, part in zip(self.shape, parts)]
        shape = list(map(len, lines))
        return self.read(lines) if all(shape) else np.zeros(shape, self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[(...,)], dtype)


class Mapped(LazyArray):
    """A `LazyArray` around a NumPy array that is memory-mapped from a file."""

    def __init__(self, values: Array) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def read(self, lines: Sequence[Array]) -> Array:
        return np.asarray(self._values[np.ix_(*lines)])
