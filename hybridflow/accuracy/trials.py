"""Candidate solvers, and timed runs of them to the end time."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.limits import Limits, OutOfTime, TooSlow
from hybridflow.accuracy.stiffness import Race, Rival
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.backends.registry import tuned
from hybridflow.method.corrector import DefaultCorrector, Design
from hybridflow.method.norms import field_rms, medians
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import OfTwoStates, Space
from hybridflow.method.step import Stepper
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.problem.discretisation import UNTUNED, Tuning
from hybridflow.problem.equations.pde import Linear
from hybridflow.problem.grid import label
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, frames_from
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.probing import default_design

HUGE = 1e150  # stands for an error that is not finite


@dataclass(frozen=True)
class Setting:
    """A plain solver, or with a `ratio` a hybrid that has the defect and no network."""

    points: Points  # where the state lives: the solver's grid, or the working grid
    steps: int = 1  # from one write to the next
    wide: bool = False  # float64
    tuning: Tuning = UNTUNED
    ratio: float = 0  # of the working grid to the prior's
    substeps: int = 1  # of a hybrid's prior
    damping: float = 0
    plain_midpoint: bool = False
    tolerance: StepTolerance | None = None  # With one, a plain solver takes `steps` or more.

    def on(self, points: Points) -> "Setting":
        return dataclasses.replace(self, points=points)

    def taking(self, steps: float) -> "Setting":
        return dataclasses.replace(self, steps=max(1, math.ceil(steps)))

    def finer(self, factor: float) -> "Setting":
        """With all steps about so many times shorter."""
        if (own := self.tolerance) is None:
            return self.taking(self.steps * factor)
        share = factor**-3  # The error that steps follow is of third order.
        tolerance = StepTolerance(tuple(share * x for x in own.absolute), share * own.relative)
        return dataclasses.replace(self.taking(self.steps * factor), tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class Trial:
    setting: Setting
    states: list[Tensor]  # at the writes, on its own grid; fewer if it blew up
    seconds: float  # for the whole run, without set-up; infinite if it blew up
    taken: int = 0  # steps, as far as they could be counted
    reached: float = 0.0  # the time; NaN if it was given up before it blew up
    failure: str = ""  # why, when and where it blew up, if its solver knows

    @property
    def finished(self) -> bool:
        return self.seconds < math.inf


class _Swollen(Exception):
    pass


class Pace(Callback):
    """Follows a trial step by step, and ends it if it takes too long."""

    sees_substeps = True

    def __init__(self, trials: "Trials", setting: Setting, is_open_ended: bool = False) -> None:
        """One that `is_open_ended` may stop at any time, so its pace says nothing."""
        self.trials, self._setting, self.taken = trials, setting, 0
        self._is_open_ended = is_open_ended
        self.reached = self._checked = trials.began
        self.started = self._last = trials.decomp.clock()
        self._may_swell = setting.points != trials.target.points and not (
            trials.is_low_order or is_open_ended
        )
        self._calm = 0.0, 0.0  # the longest step that was looked at, and the variation then
        self._race = trials.rival and Race(
            trials.rival, setting.tolerance, trials.time(trials.writes)
        )

    def handle_substep(self, step: Step) -> None:
        self.taken, self.reached = self.taken + 1, sum(step.interval)
        if self.taken % 64 == 0 and self._may_swell:
            self._watch_growth(step)
        if self._race and self.taken % 32 == 0:
            self.started += self._race.see(step, self.taken)
        if not self.trials.decomp.distributed:
            self.check()

    def _watch_growth(self, step: Step) -> None:
        """A grid with no room for dissipation lets a solution swell, and its steps shrink."""
        size, variation = step.interval.size, step.system.variation(step.state).max()
        if size >= self._calm[0]:
            self._calm = size, variation
        elif size < self._calm[0] / 30 and variation > 30 * self._calm[1] > 0:
            raise _Swollen

    def check(self) -> None:
        trials, now = self.trials, self.trials.decomp.clock()
        if now - self._last < 0.1:
            return
        if now - self.started > 2 * trials.limit + 0.5:
            raise TooSlow
        grid, end = label(self._setting.points), trials.time(trials.writes)
        needed = (end - self.reached) * (now - self._last) / (self.reached - self._checked or 1e-99)
        trials.limits.show(f"{grid} points, t = {self.reached:.3g}")
        if self._is_open_ended:
            if trials.limits.forbids(now, 0, 0):
                raise OutOfTime(f"A run on {grid} points got to t = {self.reached:.3g}.")
        elif trials.limits.forbids(now, now - self.started, needed):
            raise OutOfTime(
                f"A run on {grid} points got to t = {self.reached:.3g} of {end:g}, and would have "
                f"needed about {needed:.2g} s more."
            )
        self._checked, self._last = self.reached, now


class Trials:
    """Runs settings around the prior of `parts`, from `initial` through `writes` intervals.

    `clock` has the times of the writes.
    """

    def __init__(
        self,
        parts: ModelParts,
        initial: TimedState,
        clock: Clock,
        writes: int,
        tolerance: Tolerance,
        limits: Limits,
    ) -> None:
        self.parts, self.clock, self.interval, self.writes = parts, clock, clock.tau, writes
        self.tolerance, self.limits = tolerance, limits
        self.target, self.decomp = parts.stepper.space, parts.decomp
        self.began = initial.time
        self.target.timeline.require(self.began, self.time(writes))
        self.initial = parts.stepper.starting(initial.to(parts.device, torch.float64))[1]
        self.is_configurable = parts.stepper.prior.is_configurable
        self.can_tune = getattr(parts.prior, "takes_tuning", False)
        self.chooses_steps = parts.stepper.prior.chooses_steps
        self.is_implicit = parts.stepper.prior.is_implicit
        self.rival: Rival | None = None  # With one, a run that proves stiff raises `Stiff`.
        self.is_low_order = self.target.error_ratio is not None
        self.limit = math.inf  # seconds of one run
        self.done: dict[Setting, Trial] = {}
        self._grid = functools.cache(self._new_grid)
        limits.start(self.decomp)

    def _new_grid(self, points: Points) -> tuple[Space, Sequence[OfTwoStates]]:
        if points == self.target.points:
            return self.target, self.parts.stepper.constraints
        space = self.target.coarsened(points)
        return space, space.projections()

    def time(self, write: int) -> float:
        return self.began + self.clock.time(write)

    def samples(self, trial: Trial, most: int) -> tuple[Tensor, list[float]]:
        """Some of its states as one batch, and their times."""
        writes = np.unique(np.linspace(0, len(trial.states), most).round().astype(int))
        states = [self.start(trial.setting), *trial.states]
        times = [self.time(write) for write in writes for _ in self.initial]
        return torch.cat([states[write].to(states[0]) for write in writes]), times

    def split(self, trial: Trial) -> tuple[Linear, ...]:
        """One that is worth a trial, for a solution like that of `trial`."""
        return self.target.split(*self.samples(trial, 11))

    def stride(self, setting: Setting) -> int:
        """A plain solver of ours goes from write to write in one step, with substeps."""
        return 1 if self.is_configurable and not setting.ratio else setting.steps

    def tau(self, setting: Setting) -> float:
        return self.interval / self.stride(setting)

    def prior_points(self, setting: Setting) -> Points:
        if not self.is_configurable:
            return self.parts.prior.points
        if setting.ratio <= 1:
            return setting.points
        points = (min(n, max(4, 2 * round(n / setting.ratio / 2))) for n in setting.points)
        return self.target.suited(tuple(points), self.target.points)

    def prior(self, setting: Setting) -> BasePrior:
        own = self.parts.stepper.prior
        if not self.is_configurable:
            return own
        prior = tuned(own, self.prior_points(setting), setting.tuning, setting.tolerance)
        substeps = setting.substeps if setting.ratio else setting.steps
        if self.is_low_order and setting.ratio:
            substeps = prior.substeps(self.tau(setting))
        return prior.with_substeps(self.tau(setting), substeps)

    def fewest_steps(self, setting: Setting) -> int:
        """That are stable on the initial state. In flux form that is known, and else it is dear."""
        if not self.is_configurable:
            return setting.steps
        if self.chooses_steps and setting.ratio:  # A hybrid's step may cross under a cell.
            return self.run(Setting(setting.points)).taken // self.writes * 2
        own = tuned(self.parts.stepper.prior, setting.points, setting.tuning)
        if self.is_low_order:
            return own.substeps(self.interval)
        return setting.steps * own.substeps(self.interval / setting.steps)

    def design(self, setting: Setting) -> Design:
        choices = {"damping": setting.damping, "plain_midpoint": setting.plain_midpoint}
        return dataclasses.replace(default_design(setting.points), defect=True, **choices)  # type: ignore[arg-type]

    def start(self, setting: Setting) -> Tensor:
        dtype = torch.float64 if setting.wide else torch.float32
        return self.target.resample(self.initial.to(dtype), setting.points)

    def stepper(self, setting: Setting) -> Stepper:
        """On the setting's own grid."""
        (space, projections), prior = self._grid(setting.points), self.prior(setting)
        tau, transfer = self.tau(setting), SpaceTransfer(space, prior.points)
        ends = self.clock.divided(self.stride(setting)).ends
        stepper = Stepper(space, prior, tau, transfer, projections, start=self.began, ends=ends)
        if not setting.ratio:
            return stepper
        with torch.random.fork_rng([]):
            corrector = DefaultCorrector(space, self.design(setting), prior, tau)
        corrector.to(self.initial.device).network_on = False
        corrector.level.copy_(medians(self.decomp, self.start(setting)))
        return stepper.using(corrector)

    @contextlib.contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """A run that takes longer raises `TooSlow`, which ends the block and no more."""
        before, self.limit = self.limit, min(self.limit, seconds)
        try:
            with contextlib.suppress(TooSlow):
                yield
        finally:
            self.limit = before

    def run(self, setting: Setting) -> Trial:
        if setting not in self.done:
            self.done[setting] = self.timed(setting, self.stepper(setting), self.writes)
        return self.done[setting]

    @torch.inference_mode()
    def timed(
        self, setting: Setting, stepper: Stepper, writes: int, start: Tensor | None = None
    ) -> Trial:
        """The first step holds the set-up, so the others stand for it, unless steps differ."""
        states, stride = list[Tensor](), self.stride(setting)
        steps, pace = writes * stride, Pace(self, setting)
        uneven = setting.tolerance or self.clock.ends or self.target.timeline.driven or steps == 1
        first, began, seconds = 0 if uneven else 1, pace.started, 0.0
        initial = self.start(setting) if start is None else start
        with contextlib.suppress(_Swollen):
            for frame in frames_from(stepper.observed(pace.handle_substep), initial, steps):
                if (step := frame.step) == first:
                    began = self.decomp.clock()
                if step % stride and step % BLOCK:
                    continue
                if not self.decomp.is_finite(frame.state):
                    failure = stepper.prior.failure
                    return Trial(setting, states, math.inf, pace.taken, pace.reached, failure)
                pace.reached = frame.time
                pace.check()
                if step > first:
                    seconds = (self.decomp.clock() - began) * self.writes * stride / (step - first)
                    if seconds * (step / steps if uneven else 1) > self.limit:
                        raise TooSlow
                if step % stride == 0:
                    states.append(self.limits.kept(frame.state, writes))
            return Trial(setting, states, seconds, pace.taken, pace.reached)
        return Trial(setting, states, math.inf, pace.taken, math.nan)

    def on_grid(self, trial: Trial, points: Points) -> Iterator[Tensor]:
        return (self.target.resample(state.to(self.initial), points) for state in trial.states)

    def sizes(self, fields: Iterable[Tensor]) -> Array:
        """The RMS of each, as `(write, member, field)`."""
        found = [field_rms(self.decomp, x, self.target.state_fields).cpu().numpy() for x in fields]
        return np.asarray(
            np.nan_to_num(found, nan=HUGE).clip(max=HUGE) / self.target.fluid_share**0.5
        )

    def gaps(self, first: Trial, second: Trial, points: Points) -> Array:
        pairs = zip(self.on_grid(first, points), self.on_grid(second, points))
        return self.sizes(a - b for a, b in pairs)

    def worst(self, errors: Array) -> float:
        """In tolerances."""
        return float(self.tolerance.shares(errors).max())

    def variation(self, trial: Trial | None = None) -> Array:
        """Each field's RMS about its mean over space and time, or a millionth of its size."""
        states = [self.initial, *(trial.states if trial else ())]
        level = sum(self.decomp.grid_mean(x.to(self.initial)) for x in states) / len(states)
        squares = self.sizes(x.to(self.initial) - level for x in states) ** 2
        found = np.maximum(np.sqrt(squares.mean(axis=0)), 1e-6 * self.sizes(states).max(axis=0))
        return np.asarray(found.min(axis=0, where=found > 0, initial=HUGE) * found.any(axis=0))
