"""The semi-discrete equations `M dt(y) + L y = F(t, y)`: all that the core asks of a grid."""

import math
from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import NO_LINEAR_PART, LinearPart


class System(ABC):
    """Only `forcing` is required. By default `y` is the state on the grid, and L is zero.

    A *change* is a difference of two states, or of their `y`, so wall values are not in it.
    """

    decomp: Decomposition = SERIAL
    linear: LinearPart = NO_LINEAR_PART
    waves: LinearPart | None = None  # L without its damping, if that leaves anything
    has_constant_forcing = False
    has_moving_walls = False  # Then a source is as stiff as L.
    longest_step: float | None = None  # that is stable at the start, if that is known

    def encode(self, state: Values, t: float) -> Values:
        """From a state `(batch, channel, *space)` to `y`."""
        return self.encode_change(state)

    def decode(self, y: Values, t: float) -> Values:
        return self.decode_change(y)

    def encode_change(self, change: Values) -> Values:
        return change

    def decode_change(self, change: Values) -> Values:
        return change

    def updated(self, state: Values, start: Values, y: Values, t: float) -> Values:
        """The state of `y`, which has come from `start`, the encoded `state`."""
        return self.decode(y, t)

    @abstractmethod
    def forcing(self, t: float, y: Values) -> Values:
        """F."""

    def source(self, t: float, like: Values) -> Values:
        """The part of F that holds no state, up to a constant. It is data, and no evaluation."""
        arrays = library(like)
        return arrays.nan_to_num(self.forcing(t, 0 * like), nan=0.0, posinf=0.0, neginf=0.0)

    def rate(self, t: float, y: Values) -> Values:
        """`F - L y`, which is `dt(y)` where M is the identity."""
        forcing = self.forcing(t, y)
        return forcing if self.linear is NO_LINEAR_PART else forcing - self.linear(y)

    def filtered(self, y: Values) -> Values:
        """Without the modes that the grid has but the equations do not."""
        return y

    def constrained(self, y: Values) -> Values:
        """With the linear constraints imposed, which the equations then keep."""
        return y

    def limited(self, y: Values) -> Values:
        """With the bounds imposed that each step may break."""
        return y

    def near(self, t: float, *states: Values) -> "System":
        """The same equations, with an L that suits those `y`."""
        return self

    def outruns(self, t: float, y: Values, size: float) -> bool:
        """Whether a step of `size` from `y` is known to be too long."""
        return False

    def moments(self, change: Values) -> Array:
        """The mean and the mean square on the grid, as `(2, batch, channel)`."""
        values = self.decode_change(change)
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        rows = values.reshape(*values.shape[:2], math.prod(values.shape[2:])).astype(float)
        count = np.full(rows.shape[:2], rows.shape[2])
        sums = self.summed(np.stack([rows.sum(2), np.einsum("bcn,bcn->bc", rows, rows), count]))
        return np.asarray(sums[:2] / sums[2])

    def summed(self, values: Array) -> Array:
        """Over the ranks that share the grid."""
        return self.decomp.total(values)

    def variation(self, y: Values) -> Array:
        """Of each channel. One that is nearly uniform counts with a thousandth of its size."""
        mean, square = self.moments(y)
        return np.asarray(np.sqrt(np.maximum(square - mean**2, 1e-6 * square).min(axis=0)))

    def takes_numpy(self, state: Tensor) -> bool:
        """Whether it also works on NumPy's arrays, and for this state is quicker with them."""
        return False
