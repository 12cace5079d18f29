"""The semi-discrete equations `M dt(y) + L y = F(t, y)`, which every discretisation provides."""

import math
from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor

from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import NO_LINEAR_PART, LinearPart

# A channel counts as varying by at least this share of its RMS, so that a tolerance relative to
# its variation can be met when it is uniform.
_LEAST_VARIATION = 1e-3


class System(ABC):
    """The equations `M dt(y) + L y = F(t, y)` on one grid, for the unknowns `y` of a state.

    A state is `(batch, channel, *space)`. A *change* is a difference of two states, or of their
    unknowns, so it holds no wall values. A subclass needs only `forcing`: by default `y` is the
    state itself, M is the identity and L is zero.

    Attributes:
        decomp: How the ranks share out the grid.
        linear: The left side, M and L.
        waves: L without its damping, or None if nothing else is in it.
        has_constant_forcing: Whether F depends on neither `t` nor `y`.
        has_moving_walls: Whether wall values change in time. `source` is then as stiff as L.
        longest_step: The longest step that is stable from the initial state, if that is known.
    """

    decomp: Decomposition = SERIAL
    linear: LinearPart = NO_LINEAR_PART
    waves: LinearPart | None = None
    has_constant_forcing = False
    has_moving_walls = False
    longest_step: float | None = None

    def encode(self, state: Values, t: float) -> Values:
        """The unknowns `y` of a state `(batch, channel, *space)` at time `t`."""
        return self.encode_change(state)

    def decode(self, y: Values, t: float) -> Values:
        """The state `(batch, channel, *space)` that the unknowns `y` stand for at time `t`."""
        return self.decode_change(y)

    def encode_change(self, change: Values) -> Values:
        """The difference of two states, as a difference of their unknowns."""
        return change

    def decode_change(self, change: Values) -> Values:
        """A difference of unknowns, as a difference of states `(batch, channel, *space)`."""
        return change

    def updated(self, state: Values, start: Values, y: Values, t: float) -> Values:
        """The state at time `t`, after steps that took the unknowns from `start` to `y`.

        `start` encodes `state`, so a subclass may decode `y - start` alone, with less round-off.
        """
        return self.decode(y, t)

    @abstractmethod
    def forcing(self, t: float, y: Values) -> Values:
        """The right side `F(t, y)`, in the shape of `y`."""

    def source(self, t: float, like: Values) -> Values:
        """The part of `F(t, y)` that does not depend on `y`, up to a constant in time.

        `like` is any array of unknowns, and gives only the shape, the type and the device.
        """
        return library(like).nan_to_num(self.forcing(t, 0 * like), nan=0.0, posinf=0.0, neginf=0.0)

    def rate(self, t: float, y: Values) -> Values:
        """The net right side `F(t, y) - L y`, which is `dt(y)` where M is the identity."""
        forcing = self.forcing(t, y)
        return forcing if self.linear is NO_LINEAR_PART else forcing - self.linear(y)

    def filtered(self, y: Values) -> Values:
        """The unknowns `y` without the modes that the equations ignore, such as Nyquist modes."""
        return y

    def constrained(self, y: Values) -> Values:
        """The unknowns `y` projected onto the linear constraints, such as `div(u) = 0`."""
        return y

    def limited(self, y: Values) -> Values:
        """The unknowns `y` brought within the bounds that a step may break, such as positivity."""
        return y

    def near(self, t: float, *states: Values) -> "System":
        """A system for the same equations, whose L is fitted to the unknowns `states` at `t`."""
        return self

    def outruns(self, t: float, y: Values, size: float) -> bool:
        """Whether a step of `size` from the unknowns `y` at `t` is known to be unstable."""
        return False

    def moments(self, change: Values) -> Array:
        """The mean and the mean square on the grid of a change of `y`, as `(2, batch, channel)`."""
        values = self.decode_change(change)
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        rows = values.reshape(*values.shape[:2], math.prod(values.shape[2:])).astype(float)
        count = np.full(rows.shape[:2], rows.shape[2])
        sums = self.decomp.total(
            np.stack([rows.sum(2), np.einsum("bcn,bcn->bc", rows, rows), count])
        )
        return np.asarray(sums[:2] / sums[2])

    def variation(self, y: Values) -> Array:
        """The standard deviation of each channel of `y` on the grid, as `(channel,)`.

        It is the least in the batch, and at least a thousandth of the channel's RMS.
        """
        mean, square = self.moments(y)
        variance = np.maximum(square - mean**2, _LEAST_VARIATION**2 * square)
        return np.asarray(np.sqrt(variance.min(axis=0)))

    def takes_numpy(self, state: Tensor) -> bool:
        """Whether the system accepts NumPy arrays, and steps this state more quickly with them."""
        return False
