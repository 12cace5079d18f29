"""Type aliases and a constant that all packages share."""

from typing import Any, TypeVar

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Points = tuple[int, ...]  # the number of grid points along each axis
T = TypeVar("T")
TINY = 1e-300  # stands in for a zero in a divisor or a logarithm, and changes no other float64
