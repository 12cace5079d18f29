"""One step in time by each method: exponential, explicit, and implicit in the linear part."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hybridflow.support.tensors import Values, multiply_add
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System


class Status(enum.Enum):
    OK = enum.auto()
    NOT_FINITE = enum.auto()
    TOO_LONG = enum.auto()  # for the scheme's known limit of stability


@dataclass
class Step:
    """The `state` after a step, as `y`. Its error and its status are computed on demand."""

    system: System
    interval: Interval
    state: Values
    gap: Callable[[], Values]  # to the result of an embedded method of lower order
    halvings: int = 1  # of its size, should it be refused
    room: float = 12  # how far within the tolerance it must be, to be doubled

    @functools.cached_property
    def errors(self) -> Array:
        """The RMS in each channel. It is the embedded method's, and so too high."""
        return np.asarray(np.sqrt(self.system.moments(self.gap())[1].max(axis=0)))

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def status(self) -> Status:
        if not math.isfinite(self.error):
            return Status.NOT_FINITE
        too_long = self.system.outruns(self.interval.time(1), self.state, self.interval.size)
        return Status.TOO_LONG if too_long else Status.OK


Integrator = Callable[[System, Interval, Values], Step]


def _simpson(system: System, interval: Interval, y: Values, forcing: Sequence[Values]) -> Step:
    """The end of an exponential step. The trapezoidal rule is embedded."""
    change = functools.partial(system.linear.change, interval.size)

    def gap() -> Values:
        bulge = forcing[len(forcing) // 2] - (forcing[0] + forcing[-1]) / 2
        return change(None, [0 * bulge, bulge, 0 * bulge] if len(forcing) > 1 else [bulge])

    return Step(system, interval, y + change(y, forcing), gap)


def etdrk4(system: System, interval: Interval, y: Values) -> Step:
    """The exponential scheme of Cox and Matthews."""
    first = system.forcing(interval.time(0), y)
    if system.has_constant_forcing:
        return _simpson(system, interval, y, [first])
    half, middle = functools.partial(system.linear.change, interval.size / 2), interval.time(0.5)
    early = system.forcing(middle, a := y + half(y, [first]))
    late = system.forcing(middle, a + half(None, [early - first]))
    last = system.forcing(interval.time(1), a + half(a, [late + late - first]))
    return _simpson(system, interval, y, [first, (early + late) * 0.5, last])


def etdrk3(system: System, interval: Interval, y: Values) -> Step:
    """Their scheme of third order."""
    change, first = system.linear.change, system.forcing(interval.time(0), y)
    if system.has_constant_forcing:
        return _simpson(system, interval, y, [first])
    middle = system.forcing(interval.time(0.5), y + change(interval.size / 2, y, [first]))
    last = system.forcing(interval.time(1), y + change(interval.size, y, [2 * middle - first]))
    return _simpson(system, interval, y, [first, middle, last])


def _combined(
    total: Values, values: Sequence[Values], weights: Sequence[float], size: float
) -> Values:
    for value, weight in zip(values, weights):
        total = multiply_add(total, value, size * float(weight)) if weight else total
    return total


@dataclass(frozen=True)
class RungeKutta:
    """An explicit method, from the rows of Butcher's tableau. It needs M to be the identity."""

    stages: Sequence[Sequence[float]]
    weights: Sequence[float]
    embedded: Sequence[float]

    def __call__(self, system: System, interval: Interval, y: Values) -> Step:
        rates: list[Values] = []
        for row in self.stages:
            rates.append(
                system.rate(interval.time(sum(row)), _combined(y, rates, row, interval.size))
            )
        gaps = [weight - other for weight, other in zip(self.weights, self.embedded)]
        end = y + _combined(None, rates, self.weights, interval.size)
        return Step(system, interval, end, lambda: _combined(None, rates, gaps, interval.size))


rk4 = RungeKutta([[], [0.5], [0, 0.5], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0.5, 0, 0, 0.5])
# Shu and Osher's scheme, which keeps what a limiter keeps in a step of Euler's.
ssprk3 = RungeKutta([[], [1], [0.25, 0.25]], [1 / 6, 1 / 6, 2 / 3], [0.5, 0.5, 0])


@dataclass(frozen=True)
class ImplicitExplicit:
    """A stiffly accurate pair of tableaus, for F and for L, as in Ascher, Ruuth and Spiteri.

    Its first stage must not read L, so that no pressure of an earlier step is needed.
    """

    explicit: Array
    implicit: Array

    def __call__(self, system: System, interval: Interval, y: Values) -> Step:
        linear = system.linear
        size = interval.size
        times = list(map(interval.time, self.explicit.sum(1).tolist()))
        # In the explicit tableau a wall value would lag behind its stage.
        sources = [system.source(t, y) for t in times] if system.has_moving_walls else []
        start, forcing, stiff = linear.mass(y), list[Values](), list[Values]()
        for stage, (explicit, implicit) in enumerate(zip(self.explicit[1:], self.implicit[1:])):
            forcing.append(system.forcing(times[stage], y))
            right = _combined(start, forcing, explicit, size)
            right = _combined(right, stiff, implicit[1:], -size)
            right = _combined(right, sources, implicit - explicit, size)
            solve = linear.solver(size * float(implicit[stage + 1]))
            y = solve(right)
            stiff.append(linear(y))

        def gap() -> Values:
            """Euler's method is embedded."""
            rate = system.forcing(times[-1], y) - stiff[-1]
            return solve(linear.mass(y) - start - size * rate)

        return Step(system, interval, y, gap)
