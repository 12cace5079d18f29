"""The choice of steps: they land on each break in the data, and follow the integrator's error."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.support.tensors import Values, on_host
from hybridflow.timestepping.integrators import Integrator, Status, Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

_MOST_HALVINGS = 100
_SHORTEST = 1e-13  # of a step, as a share of its time


@dataclass(frozen=True)
class StepTolerance:
    """The error that a step may have in each channel: a number, plus a share of its variation."""

    absolute: Sequence[float]
    relative: float = 0.0

    def shares(self, step: Step) -> Iterator[float]:
        """The step's error in tolerances: first an upper bound that is cheap, and then itself."""
        yield float(np.sqrt(np.mean((step.errors / self.absolute) ** 2)))
        if self.relative:
            allowed = self.absolute + self.relative * step.system.variation(step.state)
            yield float(np.sqrt(np.mean((step.errors / allowed) ** 2)))

    @classmethod
    def for_state(cls, decomp: Decomposition, state: Tensor, relative: float) -> "StepTolerance":
        """A share of each channel's variation. One that is zero gets a floor from the others."""
        sizes = decomp.largest(state.detach().abs().cpu().transpose(0, 1).flatten(1), 1)
        floors = 1e-4 * np.where(sizes > 0, sizes, 1e-4 * (sizes.max() or 1))
        return cls(tuple((relative * floors).tolist()), relative)

    def admits(self, step: Step, room: float = 1.0) -> bool:
        return any(room * share <= 1 for share in self.shares(step))


@dataclass(frozen=True)
class Controller:
    """Takes steps of at most `longest`. Without a `tolerance`, they are equal in each piece.

    With one, a piece has `fewest` steps or more. A step is halved until its error is admitted, and
    doubled again when it can be. Few sizes occur so, and each keeps its matrices. If none is short
    enough, the result is NaN.
    """

    longest: float
    tolerance: StepTolerance | None = None
    observe: Callable[[Step], None] | None = None  # each step that is taken
    fewest: int = 1
    is_exact: bool = False  # whether implicit stages are solved to round-off, for a gradient's sake

    def __call__(
        self, integrator: Integrator, system: System, intervals: Sequence[Interval], y: Values
    ) -> Values:
        tolerance = self.tolerance
        for start, length in intervals:
            least = math.ceil(length / self.longest * (1 - 1e-9))
            count = least = max(least, self.fewest) if tolerance else least
            done = calm = 0  # `calm` counts the steps since their size last changed.
            wait, doubled = 1, False
            while done < count:
                interval = Interval(start + length * (done / count), length / count)
                step = integrator(system, interval, y)
                if tolerance and not (tolerance.admits(step) and step.status is Status.OK):
                    if count > least << _MOST_HALVINGS or interval.size < _SHORTEST * abs(
                        interval.start
                    ):
                        return y * math.nan
                    # At the limit of stability every doubling fails, so it is tried ever less.
                    wait = min(4 * wait, 256) if doubled and calm < 16 else 1
                    done, count = done << step.halvings, count << step.halvings
                    calm, doubled = 0, False
                    continue
                y, done, calm = system.limited(step.state), done + 1, calm + 1
                if self.observe:
                    self.observe(step)
                may_double = count > least and calm >= wait and not done % 2
                if tolerance and may_double and tolerance.admits(step, step.room):
                    wait = 1 if doubled else wait
                    done, count, calm, doubled = done // 2, count // 2, 0, True
        return y


Advance = Callable[[Tensor, Sequence[Interval], Controller], Tensor]  # a state, through some pieces


@dataclass(frozen=True)
class Solver:
    """The `Advance` of an integrator. `system` gives the equations for some pieces of time."""

    integrator: Integrator
    system: Callable[[Sequence[Interval]], System]

    def __call__(
        self, state: Values, intervals: Sequence[Interval], controller: Controller
    ) -> Values:
        system = self.system(intervals)
        small = on_host(state) if isinstance(state, Tensor) and system.takes_numpy(state) else None
        values = state if small is None else small
        with np.errstate(all="ignore"):
            start = system.encode(values, intervals[0].time(0))
            y = controller(self.integrator, system, intervals, system.constrained(start))
            values = system.updated(values, start, y, intervals[-1].time(1))
        return values if small is None else torch.from_numpy(values)
