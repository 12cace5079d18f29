"""Type aliases that all packages share."""

from typing import Any, TypeVar

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Points = tuple[int, ...]  # the number of grid points along each axis
T = TypeVar("T")
