"""One step in time by an exponential, an explicit or an implicit-explicit Runge-Kutta method."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hybridflow.support.tensors import Values
from hybridflow.support.types import Array
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.linear import combined
from hybridflow.timestepping.system import System


class Status(enum.Enum):
    """Whether the result of a time step can be used, and if not, why."""

    OK = enum.auto()
    NOT_FINITE = enum.auto()
    TOO_LONG = enum.auto()  # for the scheme's known limit of stability


@dataclass
class Step:
    """The result of one time step of a `system` over an `interval`.

    Attributes:
        state: The unknowns `y` at the end of the step.
        local_error: Computes `state` less the result of an embedded method of lower order.
        halvings: How many times to halve the step if it is rejected, or 0 to go by its error.
        room: The factor by which its error must be below the tolerance for the step to double.
        start: The unknowns at the start of the step, which its controller notes.
    """

    system: System
    interval: Interval
    state: Values
    local_error: Callable[[], Values]
    halvings: int = 0
    room: float = 12
    start: Values = None

    @functools.cached_property
    def changes(self) -> Array:
        """The RMS about its mean of the step's change in each component, the batch's largest."""
        mean, square = self.system.moments(self.state - self.start)
        return np.asarray(np.sqrt((square - mean**2).max(axis=0, initial=0)))

    @functools.cached_property
    def errors(self) -> Array:
        """The RMS of the step's local error in each scalar component, the largest in the batch.

        It is the error of the embedded method, and so overestimates the error of `state`.
        """
        return np.asarray(np.sqrt(self.system.moments(self.local_error())[1].max(axis=0)))

    @property
    def error(self) -> float:
        """The step's estimated local error, as one RMS over the grid and all components."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def status(self) -> Status:
        """Whether the step gave finite values and kept to the system's limit of stability."""
        if not math.isfinite(self.error):
            return Status.NOT_FINITE
        too_long = self.system.outruns(self.interval.time(1), self.state, self.interval.size)
        return Status.TOO_LONG if too_long else Status.OK


Integrator = Callable[[System, Interval, Values], Step]


def _simpson(system: System, interval: Interval, y: Values, forcing: Sequence[Values]) -> Step:
    """The exact step of `M dt(y) + L y = F` from `y`, where F is a polynomial in time.

    `forcing` has one constant value of F, or its values at the start, middle and end of the step.
    The local error is the difference from a step with F linear between the first and the last.
    """
    change = functools.partial(system.linear.change, interval.size)

    def local_error() -> Values:
        bulge = forcing[len(forcing) // 2] - (forcing[0] + forcing[-1]) * 0.5
        return change(None, [None, bulge, None] if len(forcing) > 1 else [bulge])

    return Step(system, interval, y + change(y, forcing), local_error)


def etdrk4(system: System, interval: Interval, y: Values) -> Step:
    """One step from `y` by ETDRK4, the exponential method of Cox and Matthews (2002).

    It integrates L exactly, evaluates F four times, and is of fourth order.
    """
    first = system.forcing(interval.time(0), y)
    if system.has_constant_forcing:
        return _simpson(system, interval, y, [first])
    half = functools.partial(system.linear.change, interval.size / 2)
    halfway = y + half(y, [first])
    early = system.forcing(interval.time(0.5), halfway)
    late = system.forcing(interval.time(0.5), halfway + half(None, [early - first]))
    last = system.forcing(interval.time(1), halfway + half(halfway, [late + late - first]))
    return _simpson(system, interval, y, [first, (early + late) * 0.5, last])


def etdrk3(system: System, interval: Interval, y: Values) -> Step:
    """One step from `y` by ETDRK3, the exponential method of Cox and Matthews (2002).

    It integrates L exactly, evaluates F three times, and is of third order.
    """
    change, first = system.linear.change, system.forcing(interval.time(0), y)
    if system.has_constant_forcing:
        return _simpson(system, interval, y, [first])
    middle = system.forcing(interval.time(0.5), y + change(interval.size / 2, y, [first]))
    last = system.forcing(interval.time(1), y + change(interval.size, y, [2 * middle - first]))
    return _simpson(system, interval, y, [first, middle, last])


@dataclass(frozen=True)
class RungeKutta:
    """An explicit Runge-Kutta method, for systems whose M is the identity.

    `stages` are the rows of its Butcher tableau below the diagonal, `weights` combine them into the
    step, and `embedded` into a step of lower order.
    """

    stages: Sequence[Sequence[float]]
    weights: Sequence[float]
    embedded: Sequence[float]

    def __call__(self, system: System, interval: Interval, y: Values) -> Step:
        size, rates = interval.size, list[Values]()
        for row in self.stages:
            rates.append(system.rate(interval.time(sum(row)), combined(y, rates, row, size)))
        excess = [weight - lower for weight, lower in zip(self.weights, self.embedded)]
        end = y + combined(None, rates, self.weights, size)
        return Step(system, interval, end, lambda: combined(None, rates, excess, size))


rk4 = RungeKutta([[], [0.5], [0, 0.5], [0, 0, 1]], [1 / 6, 1 / 3, 1 / 3, 1 / 6], [0.5, 0, 0, 0.5])
RK4_RADIUS = 2.6  # of the half disc in which `rk4` is stable
# Shu and Osher's strong-stability-preserving method keeps any bound that a step of Euler's keeps.
ssprk3 = RungeKutta([[], [1], [0.25, 0.25]], [1 / 6, 1 / 6, 2 / 3], [0.5, 0.5, 0])


@dataclass(frozen=True)
class ImplicitExplicit:
    """A stiffly accurate IMEX Runge-Kutta method, as in Ascher, Ruuth and Spiteri (1997).

    `explicit` is the Butcher tableau for F and `implicit` that for L, each `(stage, stage)`. The
    first column of `implicit` must be zero, so that no pressure of an earlier step is needed. The
    embedded method is backward Euler.
    """

    explicit: Array
    implicit: Array

    def __call__(self, system: System, interval: Interval, y: Values) -> Step:
        linear, size = system.linear, interval.size
        times = list(map(interval.time, self.explicit.sum(1).tolist()))
        # Wall values take the implicit tableau. In the explicit one they would lag their stage.
        sources = [system.source(t, y) for t in times] if system.has_moving_walls else []
        start, forcing, stiff = linear.mass(y), list[Values](), list[Values]()
        for stage, (explicit, implicit) in enumerate(zip(self.explicit[1:], self.implicit[1:])):
            forcing.append(system.forcing(times[stage], y))
            right = combined(start, forcing, explicit, size)
            right = combined(right, stiff, implicit[1:], -size)
            right = combined(right, sources, implicit - explicit, size)
            solve = linear.solver(size * float(implicit[stage + 1]))
            y = solve(right)
            stiff.append(linear(y))

        def local_error() -> Values:
            return solve(linear.mass(y) - start - size * (system.forcing(times[-1], y) - stiff[-1]))

        return Step(system, interval, y, local_error)
