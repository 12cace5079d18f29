"""The mean and the mean square of a Fourier series over its grid, with no transform."""

import math

import numpy as np

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import Values
from hybridflow.support.types import Array


class Parseval:
    """The map from coefficients c, `(batch, channel, *modes)`, to `(2, batch, channel)` moments.

    The mean is `Re sum(means*c)`, where `means` covers the first modes along each axis and is zero
    beyond. The mean square is `sum(squares*|c|^2)`, where `squares` varies along the last axis: a
    mode that also stands for its conjugate counts twice. Both sums are over all ranks, in float64.
    """

    def __init__(self, decomp: Decomposition, means: Array, squares: Array) -> None:
        self._decomp, self._means, self._squares = decomp, means.ravel(), np.repeat(squares, 2)
        self._with_mean = (..., *map(slice, means.shape))

    def __call__(self, modes: Values) -> Array:
        modes = modes if type(modes) is np.ndarray else modes.numpy(force=True)
        lead, moments = modes.shape[:2], np.empty((2, *modes.shape[:2]))
        moments[0] = (modes[self._with_mean].reshape(*lead, len(self._means)) @ self._means).real
        pairs = np.ascontiguousarray(modes, complex).view(float)
        if pairs.ndim == 3:
            moments[1] = (pairs * pairs) @ self._squares
        else:
            pairs = pairs.reshape(*lead, math.prod(pairs.shape[2:-1]), pairs.shape[-1])
            moments[1] = np.einsum("bcnk,bcnk->bck", pairs, pairs) @ self._squares
        return self._decomp.total(moments)
