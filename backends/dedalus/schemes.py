"""Steps of `M dt(y) + L y = F` in torch, with the coefficients of Dedalus's timesteppers.

Each solves for the change of `y`. The round-off in the factors of `M + hL` is the same in every
step, and would otherwise add up to a drift in float32.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from hybridflow.timestepping.linear import LinearPart, combined

Forcing = Callable[[float, Tensor], Tensor]  # F, from the time and `y`


class Start(NamedTuple):
    """The time, the modes and F at the start of a step, and how many steps came before."""

    t: float
    y: Tensor
    forcing: Tensor
    taken: int


class RungeKuttaScheme:
    """A stiffly accurate implicit-explicit Runge-Kutta method.

    `scheme` has the tableaux `A` for F and `H` for L, and the stages' times `c`.
    """

    def __init__(self, scheme: Any) -> None:
        self.scheme = scheme

    def step(self, linear: LinearPart, forcing: Forcing, start: Start, dt: float) -> Tensor:
        """Return the modes `dt` after the `start`."""
        scheme, states, rates = self.scheme, [start.y], [start.forcing]
        for stage in range(1, scheme.stages + 1):
            if stage > 1:
                rates.append(forcing(start.t + dt * float(scheme.c[stage - 1]), states[-1]))
            diagonal = dt * float(scheme.H[stage, stage])
            stiff = linear(combined(-diagonal * start.y, states, scheme.H[stage], -dt))
            right = combined(stiff, rates, scheme.A[stage], dt)
            states.append(start.y + linear.solver(diagonal)(right))
        return states[-1]


class Multistep:
    """An implicit-explicit multistep method with steps of any size, and its memory.

    `scheme` gives the weights `a` of `M y`, `b` of `L y` and `c` of F, the new state's first.
    """

    def __init__(self, scheme: Any) -> None:
        self.scheme = scheme
        self._sizes = collections.deque([0.0] * scheme.steps, scheme.steps)
        self._states = collections.deque[Tensor](maxlen=max(scheme.amax, scheme.bmax))
        self._rates = collections.deque[Tensor](maxlen=scheme.cmax)

    def step(self, linear: LinearPart, _: Forcing, start: Start, dt: float) -> Tensor:
        """Return the modes `dt` after the `start`."""
        self._sizes.appendleft(dt)
        self._states.appendleft(start.y)
        self._rates.appendleft(start.forcing)
        a, b, c = self.scheme.compute_coefficients(self._sizes, start.taken)
        size, (y, *earlier) = float(b[0] / a[0]), self._states
        right = linear(combined(-size * y, self._states, b[1:], -1 / a[0]))
        if a[2:].any():  # The weights of M add up to zero.
            right = right + linear.mass(combined(None, (y - x for x in earlier), a[2:], 1 / a[0]))
        end: Tensor = y + linear.solver(size)(combined(right, self._rates, c[1:], 1 / a[0]))
        return end
