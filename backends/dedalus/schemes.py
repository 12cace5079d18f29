"""Steps of `M dt(y) + L y = F` in torch, with the coefficients of Dedalus's timesteppers.

Each solves for the change of `y`. The round-off in the factors of `M + hL` is the same in every
step, and would otherwise add up to a drift in float32.
"""

import collections
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hybridflow.timestepping.linear import LinearPart, combined

Forcing = Callable[[float, Tensor], Tensor]  # F, from the time and `y`


class RungeKutta:
    """A stiffly accurate implicit-explicit Runge-Kutta method.

    `scheme` has the tableaux `A` for F and `H` for L, and the stages' times `c`.
    """

    def __init__(self, scheme: Any, linear: LinearPart) -> None:
        self.scheme, self._linear = scheme, linear

    def step(self, forcing: Forcing, t: float, dt: float, y: Tensor) -> Tensor:
        """Advance `y` from the time `t` by `dt`."""
        scheme, states, rates = self.scheme, [y], []
        for stage in range(1, scheme.stages + 1):
            rates.append(forcing(t + dt * float(scheme.c[stage - 1]), states[-1]))
            diagonal = dt * float(scheme.H[stage, stage])
            stiff = self._linear(combined(-diagonal * y, states, scheme.H[stage], -dt))
            states.append(
                y + self._linear.solver(diagonal)(combined(stiff, rates, scheme.A[stage], dt))
            )
        return states[-1]


class Multistep:
    """An implicit-explicit multistep method with steps of any size, and its memory.

    `scheme` gives the weights `a` of `M y`, `b` of `L y` and `c` of F, from the new state backwards.
    """

    def __init__(self, scheme: Any, linear: LinearPart) -> None:
        self.scheme, self._linear, self._taken = scheme, linear, 0
        self._sizes = collections.deque([0.0] * scheme.steps, scheme.steps)
        self._states = collections.deque[Tensor](maxlen=max(scheme.amax, scheme.bmax))
        self._rates = collections.deque[Tensor](maxlen=scheme.cmax)

    def step(self, forcing: Forcing, t: float, dt: float, y: Tensor) -> Tensor:
        """Advance `y` from the time `t` by `dt`."""
        self._sizes.appendleft(dt)
        self._states.appendleft(y)
        self._rates.appendleft(forcing(t, y))
        a, b, c = self.scheme.compute_coefficients(self._sizes, self._taken)
        self._taken += 1
        size, (_, *earlier) = float(b[0] / a[0]), self._states
        right = self._linear(combined(-size * y, self._states, b[1:], -1 / a[0]))
        if a[2:].any():  # The weights of M add up to zero.
            right = right + self._linear.mass(
                combined(None, (y - x for x in earlier), a[2:], 1 / a[0])
            )
        return y + self._linear.solver(size)(combined(right, self._rates, c[1:], 1 / a[0]))
