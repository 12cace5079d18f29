"""The time loop (Eq. 18). Rollouts, sweeps, model selection, trials and gradients all use it."""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from hybridflow.method.step import Stepper
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step


@dataclass
class Frame:
    """A snapshot of a run after `step` steps: with the model, all that it needs to continue.

    Attributes:
        state: `(batch, channel, *space)` on the grid where the steps are taken. Under MPI it is
            this rank's part of that grid.
        stepper: The stepper that led here. Its `tau` is the length of that step.
        target: The stepper of the target grid.
        substeps: The prior's substeps in each step, if the run has had to raise them. Else 0.
        fell_back: Whether the guard replaced the last step by the prior's.
        stop: The condition that ends the run here, or "".
        is_provisional: Whether the run may still turn out to have ended at an earlier frame.
        carried: What callbacks carry from step to step. It is saved for a resumed run.
        records: What callbacks have measured in the last step, each as `(sample, ...)`.
    """

    step: int
    time: float
    state: Tensor
    stepper: Stepper
    target: Stepper
    substeps: int = 0
    fell_back: bool = False
    stop: str = ""
    is_provisional: bool = False
    carried: dict[str, Tensor] = field(default_factory=dict)
    records: dict[str, Array] = field(default_factory=dict)

    @functools.cached_property
    def target_state(self) -> Tensor:
        """The state on the target grid, `(batch, channel, *space)`."""
        return self.target.to_grid(self.state, self.time)


class Callback:
    """The base class of hooks that the time loop calls. A subclass overrides those it needs.

    Attributes:
        sees_substeps: Whether to call `handle_substep`. Only a plain solver with long steps does.
    """

    sees_substeps = False

    def initialize(self, frame: Frame) -> None:
        """Called with the first frame. In a resumed run, that is not step 0."""

    def begin_step(self, frame: Frame, dt: float) -> None:
        """Called before a step of `dt` from `frame`, and again if a stop makes that one shorter."""

    def handle_substep(self, substep: Step) -> None:
        """Called after each substep of the solver."""

    def handle_between(self, state: Tensor, t: float) -> None:
        """Called by `WithinSteps` with states within the last step, on the grid of the steps."""

    def handle(self, frame: Frame, previous: Frame) -> None:
        """Called after each step, with the frames at its end and at its start."""

    def finalize(self, frame: Frame) -> None:
        """Called with the frame at which the run ends, unless it ends in an error."""


@dataclass
class StopRun(Exception):
    """A callback raises this to end a run for the reason `stop`, a time `dt` after `frame`.

    Callbacks that come later in the list never see the step during which it was raised.
    """

    stop: str
    frame: Frame
    dt: float = 0.0


class FixedSteps:
    """Takes the time loop's steps with `stepper`, at their scheduled lengths and with no checks.

    `target` is the stepper of the grid on which states are output, by default `stepper` itself.
    """

    def __init__(self, stepper: Stepper, target: Stepper | None = None) -> None:
        self.stepper, self.target = stepper, target or stepper

    def frame_at(self, step: int, state: Tensor, substeps: int = 0) -> Frame:
        """Return the `Frame` from which a run continues, given its `state` after `step` steps.

        `state` is on the stepper's grid. `substeps` is the prior's count, if the run has raised it.
        """
        stepper = self.stepper.with_dt(self.dt(step - 1)) if step else self.stepper
        return Frame(step, self.stepper.time(step), state, stepper, self.target, substeps)

    def first_frame(self, initial: Tensor) -> Frame:
        """The frame of step 0, for `initial` states on the target grid."""
        frame = self.frame_at(0, self.stepper.space.resample(initial, self.stepper.space.points))
        frame.target_state = initial
        return frame

    def dt(self, step: int) -> float:
        """Return the length in time of the step from step number `step` to `step + 1`."""
        return self.stepper.clock.size(step) if self.stepper.ends else self.stepper.tau

    def take(self, frame: Frame, dt: float) -> Frame:
        """Advance the run by one time step of `dt` from `frame`, and return the new frame."""
        stepper = self.stepper.with_dt(dt)
        return self._after(frame, self._step(stepper, frame), stepper)

    def show_substeps(self, callbacks: Sequence[Callback]) -> None:
        """From now on, pass each substep of the solver to those `callbacks` that ask for them."""
        observers = [callback for callback in callbacks if callback.sees_substeps]

        def observe(substep: Step) -> None:
            for observer in observers:
                observer.handle_substep(substep)

        self.stepper = self.stepper.observed(observe) if observers else self.stepper

    def _step(self, stepper: Stepper, frame: Frame) -> Tensor:
        return stepper(frame.state, frame.time)

    def _after(self, frame: Frame, state: Tensor, stepper: Stepper) -> Frame:
        """Wrap `state`, the result of one step of `stepper` from `frame`, as the next frame."""
        is_whole = stepper.tau == self.dt(frame.step)  # Then round-off must not add up.
        time = self.stepper.time(frame.step + 1) if is_whole else frame.time + stepper.tau
        return Frame(frame.step + 1, time, state, stepper, self.target, frame.substeps)


class Replay(FixedSteps):
    """Takes no steps, but gives the `frames` of an earlier run of the same ones, from step 0 on."""

    def __init__(self, stepper: Stepper, target: Stepper, frames: Sequence[Frame]) -> None:
        super().__init__(stepper, target)
        self._frames = frames

    def _as_recorded(self, frame: Frame) -> Frame:
        recorded = self._frames[frame.step]
        frame.carried, frame.records = dict(recorded.carried), dict(recorded.records)
        return frame

    def first_frame(self, initial: Tensor) -> Frame:
        return self._as_recorded(super().first_frame(initial))

    def take(self, frame: Frame, dt: float) -> Frame:
        state = self._frames[frame.step + 1].state.to(frame.state)
        return self._as_recorded(self._after(frame, state, self.stepper.with_dt(dt)))


def march(
    steps: FixedSteps, frame: Frame, last: int, callbacks: Sequence[Callback] = ()
) -> Iterator[Frame]:
    """Step from `frame` to the step `last`, or to a stop, and yield the frame after each step."""

    def advance(previous: Frame, dt: float, stop: str = "") -> Frame:
        for callback in callbacks:
            callback.begin_step(previous, dt)
        following = steps.take(previous, dt)
        following.stop = stop
        for callback in callbacks:
            callback.handle(following, previous)
        return following

    for callback in callbacks:
        callback.initialize(frame)
    while frame.step < last and not frame.stop:
        try:
            frame = advance(frame, steps.dt(frame.step))
        except StopRun as end:
            frame = advance(end.frame, end.dt, end.stop) if end.dt else end.frame
            frame.stop = end.stop
        yield frame
    for callback in callbacks:
        callback.finalize(frame)


def frames_from(
    stepper: Stepper, initial: Tensor, last: int, callbacks: Sequence[Callback] = ()
) -> Iterator[Frame]:
    """Yield the frames of steps 1 to `last` of a run from `initial`, with no guard on its steps.

    `initial` is on the target grid, and the states of the frames are on the stepper's grid.
    """
    steps = FixedSteps(stepper)
    return march(steps, steps.first_frame(initial), last, callbacks)


def final_frame(frames: Iterable[Frame]) -> Frame | None:
    """Take a run to its end and return its last frame, or None if it has no steps."""
    return next(iter(collections.deque(frames, maxlen=1)), None)
