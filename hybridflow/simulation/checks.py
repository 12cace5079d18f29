"""Callbacks that end a run which has gone wrong, warn of one that may have, or show progress."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hybridflow.errors import warn
from hybridflow.method.step import Stepper
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, Frame
from hybridflow.simulation.stability import JUMPED_POLE, PoleTest, instability
from hybridflow.timestepping.integrators import Step

_MOST_CELLS = 1.0  # that a flow may cross in a step. The defect's midpoint rule needs that.
_STAGES = 4  # A step with error control sees any dip that is wider than one part in so many of it.
_CHECKED_SUBSTEPS = 4  # One in so many is checked against the tables, since a check is dear.


def decoded(substep: Step) -> tuple[Tensor, float]:
    """The state `(batch, channel, *space)` at the end of a solver's substep, and its time."""
    t = sum(substep.interval)
    return torch.as_tensor(substep.system.decode(substep.state, t)), t


class RequireFinite(Callback):
    """Raises `InstabilityError` at the first state that is not finite."""

    def handle(self, frame: Frame, previous: Frame) -> None:
        if not frame.stepper.decomp.is_finite(frame.state):
            raise instability(frame.stepper, frame.state, frame.step, frame.time)


class PoleWatch(Callback):
    """Raises `failure` at the first step of an unguarded run that jumps a pole.

    If it is shown the substeps, the run's states must lie on the prior's grid.
    """

    def __init__(self, stepper: Stepper, failure: type[Exception]) -> None:
        self._test, self._failure = PoleTest(stepper), failure
        self.sees_substeps = bool(self._test.check)

    def begin_step(self, frame: Frame, dt: float) -> None:
        self._last, self._saw_substeps = frame.state, False

    def handle_substep(self, substep: Step) -> None:
        before, (self._last, t), self._saw_substeps = self._last, decoded(substep), True
        if self._test.check(before, self._last, t, _STAGES).any():
            raise self._failure(JUMPED_POLE)

    def handle(self, frame: Frame, previous: Frame) -> None:
        is_untested = self._test.check and not self._saw_substeps
        if is_untested and self._test(frame.stepper, previous, frame.state).any():
            raise self._failure(JUMPED_POLE)


class TableCheck(Callback):
    """Ends a run whose state leaves the range of a coefficient that is given as a table.

    `check(state, t)` raises the error. It is called after each step and after some substeps.
    """

    sees_substeps = True

    def __init__(self, check: Callable[[Tensor, float], None]) -> None:
        self._check, self._count = check, itertools.count()

    def handle_substep(self, substep: Step) -> None:
        if next(self._count) % _CHECKED_SUBSTEPS == 0:
            self._check(*decoded(substep))

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._check(frame.state, frame.time)


class CourantWarning(Callback):
    """Warns once if the flow crosses more than a cell of the working grid in a step of `tau`."""

    def __init__(self, tau: float) -> None:
        self._tau, self._has_warned = tau, False

    def begin_step(self, frame: Frame, dt: float) -> None:
        if self._has_warned or frame.step % BLOCK:
            return
        if (cells := frame.stepper.space.cells_crossed(frame.state, self._tau)) > _MOST_CELLS:
            self._has_warned = True
            warn(
                f"tau is too long for the CFL condition: at step {frame.step} the flow crosses "
                f"{cells:.1f} cells in a step, and the correction loses accuracy above one. If the "
                f"estimated error is too large, lower tau to {0.8 * self._tau / cells:.2g}."
            )


class ProgressCallback(Callback):
    """Keeps a tqdm progress `bar` at the number of time steps that a run has taken."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def initialize(self, frame: Frame) -> None:
        self._bar.update(frame.step)

    def handle(self, frame: Frame, previous: Frame) -> None:
        self._bar.update()
