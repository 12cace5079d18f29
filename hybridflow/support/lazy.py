"""Arrays that stay in their files, so that a rank need only read its own part."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybridflow.support.types import Array, Points


class LazyArray(ABC):
    """An index has slices for the last axes, after an ellipsis. `np.asarray` reads it all."""

    shape: Points
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @abstractmethod
    def read(self, lines: Sequence[Array]) -> Array:
        """The values at all combinations of some indices along each axis, of which each has one."""

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        parts = [*[slice(None)] * (self.ndim + 1 - len(index)), *index[1:]]
        lines = [np.arange(n)[part] for n, part in zip(self.shape, parts)]
        return (
            self.read(lines)
            if all(map(len, lines))
            else np.zeros(list(map(len, lines)), self.dtype)
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[(...,)], dtype)


class Mapped(LazyArray):
    """An array whose memory is a map of a file."""

    def __init__(self, values: Array) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def read(self, lines: Sequence[Array]) -> Array:
        return np.asarray(self._values[np.ix_(*lines)])
