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
    """The semi-discrete equations `M dt(y) + L y = F(t, y)` on one grid.

    A state is grid values `(batch, channel, *space)`, where a channel is a scalar component. The
    unknowns `y` represent it, for example as Fourier coefficients. A *change* is a difference of
    two states, or of their unknowns, so it holds no wall values. A subclass needs only `forcing`:
    by default `y` is the state itself, M is the identity and L is zero.

    Attributes:
        decomp: How the ranks share out the grid.
        linear: The left side, M and L.
        waves: The undamped part of L, or None if L only damps.
        has_constant_forcing: Whether F depends on neither `t` nor `y`.
        has_moving_walls: Whether wall values change in time. `source` is then as stiff as L.
        has_costly_flow: Whether applying `exp(-L t)` costs more than an implicit step would.
        longest_step: The longest step that is stable from the initial state, if that is known.
        linear_limit: The longest step at which the linear terms are stable, if F holds them.
    """

    decomp: Decomposition = SERIAL
    linear: LinearPart = NO_LINEAR_PART
    waves: LinearPart | None = None
    has_constant_forcing = False
    has_moving_walls = False
    has_costly_flow = False
    longest_step: float | None = None
    linear_limit = math.inf

    def encode(self, state: Values, t: float) -> Values:
        """Convert a state on the grid at time `t` to the unknowns `y`, such as Fourier modes."""
        return self.encode_change(state)

    def decode(self, y: Values, t: float) -> Values:
        """Convert the unknowns `y` at time `t` to grid values `(batch, channel, *space)`."""
        return self.decode_change(y)

    def encode_change(self, change: Values) -> Values:
        """Convert a difference of two states on the grid to a difference of unknowns `y`."""
        return change

    def decode_change(self, change: Values) -> Values:
        """Convert a difference of unknowns `y` to a difference of states on the grid."""
        return change

    def updated(self, state: Values, start: Values, y: Values, t: float) -> Values:
        """The state at time `t`, after steps that took the unknowns from `start` to `y`.

        `start` encodes `state`, so a subclass may decode `y - start` alone, with less round-off.
        """
        return self.decode(y, t)

    @abstractmethod
    def forcing(self, t: float, y: Values) -> Values:
        """The right side F of `M dt(y) + L y = F(t, y)`, in the shape of `y`."""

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
        """The unknowns `y` after a time step, brought back within bounds such as positivity."""
        return y

    def near(self, t: float, *states: Values) -> "System":
        """An equivalent system whose stiff operator L suits solutions near `states` at time `t`.

        `states` are values of the unknowns `y`. By default the system is returned as it is.
        """
        return self

    def outruns(self, t: float, y: Values, size: float) -> bool:
        """Whether a step of `size` from the unknowns `y` at `t` is known to be unstable."""
        return False

    def moments(self, change: Values) -> Array:
        """The spatial mean and mean square of a difference of unknowns, as `(2, batch, channel)`.

        They are taken of its values on the grid, over all MPI ranks.
        """
        values = self.decode_change(change)
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        rows = values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        rows, sums = rows.astype(float, copy=False), np.empty((3, *rows.shape[:2]))
        sums[0], sums[1], sums[2] = rows.sum(2), np.einsum("bcn,bcn->bc", rows, rows), rows.shape[2]
        sums = self.decomp.total(sums)
        return np.asarray(sums[:2] / sums[2])

    def variation(self, y: Values) -> Array:
        """The spatial standard deviation `(channel,)` of each scalar component of the unknowns `y`.

        It is the least in the batch, and at least a thousandth of the component's RMS.
        """
        mean, square = self.moments(y)
        variance = np.maximum(square - mean**2, _LEAST_VARIATION**2 * square)
        return np.asarray(np.sqrt(variance.min(axis=0)))

    def takes_numpy(self, state: Tensor) -> bool:
        """Whether the system accepts NumPy arrays, and steps this state more quickly with them."""
        return False
