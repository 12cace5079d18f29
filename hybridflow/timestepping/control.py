"""Step-size control for all solvers, by stability limits and by estimates of the local error.

Steps end exactly at each time where the data of the equations are not smooth.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import Values, on_host
from hybridflow.timestepping.integrators import Integrator, Status, Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

_MOST_HALVINGS = 100  # A step that fails after so many will fail at any size.
_SHORTEST = 1e-13  # of a step, as a share of its time: a shorter one is lost in round-off
_WHOLE = 1 - 1e-9  # times a number of steps, so that round-off does not add one to it
_FLOOR = 1e-4  # of a channel's size: the variation that is assumed of a uniform channel
_MOST_PREDICTED = 1e5  # tolerances. A step with a larger error is unstable, and shows no order.
# A stiff scheme can step cleanly over the brief layer with which a run often starts. Steps that
# follow the motion begin so many halvings shorter at t = 0, so that a gauge sees that layer.
_FIRST_HALVINGS = 3
# At the limit of stability every doubling of the step fails, so it is tried ever less often:
_SOON = 16  # A doubled step that fails within so many steps was at that limit.
_BACKOFF = 4  # The wait for the next doubling then grows by this factor,
_LONGEST_WAIT = 256  # up to so many steps.


@dataclass(frozen=True)
class StepTolerance:
    """The RMS local error that one time step may have in each scalar component of the state.

    It is `absolute + relative * variation`, where the variation is the component's standard
    deviation over the grid. `absolute` has one number for each component, or one for all.

    A step can be exact and yet pass over a whole wave. With a `motion`, a step may also change the
    state's shape by only `motion / relative` times the error that it may have. The states at the
    ends of the steps then tell what happens between them, as gauges, peaks and stops need.
    """

    absolute: Sequence[float]
    relative: float = 0.0
    motion: float = 0.0

    def shares(self, step: Step) -> Iterator[float]:
        """Yield the ratio of a step's local error to this tolerance, as an RMS over components.

        The first value ignores `relative`, so it is a cheap upper bound. The last is exact.
        """

        def share(allowed: Any) -> float:
            error = float(np.sqrt(np.mean((step.errors / allowed) ** 2)))
            if not self.motion or step.start is None:
                return error
            moved = np.sqrt(np.mean((step.changes / allowed) ** 2)) * self.relative / self.motion
            return max(error, float(moved) ** 3)  # Cubed, it falls with the step as the error does.

        yield share(self.absolute)
        if self.relative:
            yield share(self.absolute + self.relative * step.system.variation(step.state))

    @classmethod
    def for_state(
        cls, decomp: Decomposition, state: Tensor, relative: float, floor: float = _FLOOR
    ) -> "StepTolerance":
        """A `relative` step tolerance, with absolute floors scaled to each component of `state`.

        The state is `(batch, channel, *space)`. A component that is zero everywhere takes its floor
        from the largest one.
        """
        sizes = decomp.largest(state.detach().abs().cpu().transpose(0, 1).flatten(1), 1)
        floors = floor * np.where(sizes > 0, sizes, _FLOOR * (sizes.max() or 1))
        return cls(tuple((relative * floors).tolist()), relative)

    def halvings(self, step: Step) -> int:
        """How often to halve a rejected step, whose estimated error is of third order."""
        *_, share = self.shares(step)
        return math.ceil(math.log(share, 8)) if 1 < share < _MOST_PREDICTED else 1

    def admits(self, step: Step, room: float = 1.0) -> bool:
        """Whether a step's error would be within this tolerance if it were `room` times larger."""
        return any(room * share <= 1 for share in self.shares(step))


class Marcher(ABC):
    """The interface by which a `Controller` tries and accepts the time steps of any scheme.

    An instance holds the current state.
    """

    steps_per_limit = sys.maxsize  # how many steps one answer of `stable_rate` serves
    most_steps = 1e12  # If an interval would need more, the state has blown up.

    def stable_rate(self, t: float) -> float:
        """The inverse of the longest stable step from the state at time `t`, or 0 if unknown."""
        return 0.0

    @abstractmethod
    def attempt(self, interval: Interval) -> Step | None:
        """Try one time step over `interval`, without changing the current state.

        Returns None if the step proved unstable, in which case `stable_rate` has been raised.
        """

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Move the state to the end of the step that was last attempted."""


@dataclass
class Integration(Marcher):
    """The unknowns `y` of a semi-discrete `system`, with the one-step method that advances them."""

    integrator: Integrator
    system: System
    y: Values

    def attempt(self, interval: Interval) -> Step:
        step = self.integrator(self.system, interval, self.y)
        step.start = self.y
        return step

    def accept(self, step: Step) -> None:
        self.y = self.system.limited(step.state)


@dataclass(frozen=True)
class Controller:
    """The step-size controller of every solver.

    It divides what is left of an interval into equal steps, which are no longer than `longest` or
    than the scheme's limit of stability. With a `tolerance`, a step is then halved until its local
    error meets that, and doubled again when it can be. So few step sizes occur, and the matrices
    for each can be cached.
    """

    longest: float
    tolerance: StepTolerance | None = None
    observe: Callable[[Step], None] | None = None  # is called with each accepted step
    fewest: int = 1  # steps in each interval, if there is a tolerance
    is_exact: bool = False  # whether implicit stages are solved to round-off, for a gradient's sake

    def __call__(
        self, integrator: Integrator, system: System, intervals: Sequence[Interval], y: Values
    ) -> Values:
        """Integrate a system's unknowns `y` over consecutive time intervals, and return them.

        The result is NaN if no step is short enough to be stable and accurate.
        """
        marcher, limited = Integration(integrator, system, y), self
        # Error control alone lets unstable waves grow up to the tolerance, where they seed others.
        if self.tolerance and system.linear_limit < self.longest:
            limited = replace(self, longest=system.linear_limit)
        is_done = all(limited.march(marcher, interval) for interval in intervals)
        return marcher.y if is_done else marcher.y * math.nan

    def march(self, marcher: Marcher, interval: Interval) -> bool:
        """Advance the state of `marcher` through `interval`, in steps of a controlled size.

        Returns False if no step is short enough to be stable and accurate, and else True.
        """
        start, length = interval
        tolerance, left = self.tolerance, length
        longest = min(self.longest, length / self.fewest) if tolerance else self.longest
        while left > 0:
            t = start + (length - left)
            rate = marcher.stable_rate(t)
            if not rate * length < marcher.most_steps:
                return False
            needed = math.ceil(left * max(rate, 1 / longest) * _WHOLE) or 1
            # This limit serves for a `span` of time, in `count` steps of which some are `done`.
            count = least = min(needed, marcher.steps_per_limit)
            span = left if count == needed else left / needed * count
            count <<= _FIRST_HALVINGS if tolerance and tolerance.motion and not t else 0
            done = calm = 0  # `calm` counts the steps since their size last changed.
            wait, doubled = 1, False
            while done < count:
                size = span / count
                if not (step := marcher.attempt(Interval(now := t + span * (done / count), size))):
                    break
                if tolerance and not (tolerance.admits(step) and step.status is Status.OK):
                    if count > least << _MOST_HALVINGS or size < _SHORTEST * abs(now):
                        return False
                    wait = min(_BACKOFF * wait, _LONGEST_WAIT) if doubled and calm < _SOON else 1
                    halvings = step.halvings or tolerance.halvings(step)
                    done, count = done << halvings, count << halvings
                    calm, doubled = 0, False
                    continue
                marcher.accept(step)
                done, calm = done + 1, calm + 1
                if self.observe:
                    self.observe(step)
                may_double = count > least and calm >= wait and not done % 2
                if may_double and tolerance and tolerance.admits(step, step.room):
                    wait = 1 if doubled else wait
                    done, count = done // 2, count // 2
                    calm, doubled = 0, True
            left -= span * (done / count)
        return True


class Advance(ABC):
    """The interface of a solver, which advances a state in the time steps of a `Controller`.

    Attributes:
        failure: A message on why, when and where the last steps failed, or "" if none is known.
        is_stable: Whether the solver shortens any step that would be unstable.
    """

    failure = ""
    is_stable = False

    @abstractmethod
    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Advance a state `(batch, channel, *space)` through consecutive time `intervals`."""

    def with_known_limit(self, intervals: Sequence[Interval]) -> System | None:
        """The semi-discrete system for `intervals` if its `longest_step` is known, or else None."""
        return None


@dataclass(frozen=True)
class Solver(Advance):
    """A method-of-lines solver, which steps a semi-discrete system with an `integrator`.

    `system(intervals)` gives the equations that hold during those time intervals. A state is
    converted to that system's unknowns, such as Fourier coefficients, and back after the last step.
    """

    integrator: Integrator
    system: Callable[[Sequence[Interval]], System]

    def __call__(
        self, state: Values, intervals: Sequence[Interval], controller: Controller
    ) -> Values:
        system = self.system(intervals)
        array = on_host(state) if isinstance(state, Tensor) and system.takes_numpy(state) else None
        values = state if array is None else array
        with np.errstate(all="ignore"):
            start = system.encode(values, intervals[0].time(0))
            y = controller(self.integrator, system, intervals, system.constrained(start))
            values = system.updated(values, start, y, intervals[-1].time(1))
        return values if array is None else torch.from_numpy(values)

    def with_known_limit(self, intervals: Sequence[Interval]) -> System | None:
        system = self.system(intervals)
        return system if system.longest_step else None
