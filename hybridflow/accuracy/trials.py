"""Candidate solvers, and timed runs of them to the end time."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.limits import Limits, OutOfTime, TooSlow
from hybridflow.accuracy.stiffness import ImplicitCandidate, StiffnessDetector
from hybridflow.accuracy.tolerance import HUGE, Tolerance
from hybridflow.backends.registry import tuned
from hybridflow.method.corrector import DefaultCorrector, Design
from hybridflow.method.norms import field_rms, medians
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import OfTwoStates, Space
from hybridflow.method.step import Stepper
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.problem.discretisation import UNTUNED, Tuning
from hybridflow.problem.grid import label
from hybridflow.protocols import Prior
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, frames_from
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.probing import default_design

# The substeps between two looks for growth and for stiffness, which cost too much for each one.
_GROWTH_STRIDE, _STIFFNESS_STRIDE = 64, 32
_SWELLING = 30  # A run has diverged once its steps have shrunk and its state has grown so much.
_CHECK_SECONDS = 0.1  # between two checks of the limits. A shorter time gives no steady pace.
_SET_UP_SECONDS = 0.5  # that a trial may spend beyond its limit, which does not count the set-up
_LEAST_VARIATION = 1e-6  # of a field's RMS, so that a percentage of a uniform field can be met


@dataclass(frozen=True)
class Setting:
    """A candidate: a plain solver, or with a `ratio` a hybrid that has the defect and no network.

    Attributes:
        points: The grid of the state: a plain solver's, or a hybrid's working grid.
        steps: The steps from one write to the next. With a `tolerance`, the fewest.
        ratio: The points of a hybrid's working grid over those of its prior, along an axis.
        substeps: The substeps of a hybrid's prior in each step.
        damping, plain_midpoint: A hybrid's choices of those names in `Design`.
        tolerance: The local error of a plain solver's steps, or None for equal steps.
    """

    points: Points
    steps: int = 1
    is_float64: bool = False
    tuning: Tuning = UNTUNED
    ratio: float = 0
    substeps: int = 1
    damping: float = 0
    plain_midpoint: bool = False
    tolerance: StepTolerance | None = None

    @property
    def dtype(self) -> torch.dtype:
        """The floating-point type of the state."""
        return torch.float64 if self.is_float64 else torch.float32

    def on(self, points: Points) -> "Setting":
        """This setting on the grid of `points`."""
        return replace(self, points=points)

    def taking(self, steps: float) -> "Setting":
        """This setting with `steps` from write to write, rounded up."""
        return replace(self, steps=max(1, math.ceil(steps)))

    def tuned(self, **changes: Any) -> "Setting":
        """This setting with `changes` to its `tuning`."""
        return replace(self, tuning=self.tuning._replace(**changes))

    def finer(self, factor: float) -> "Setting":
        """This setting with steps about `factor` times shorter, whether equal or adaptive."""
        if self.tolerance is None:
            return self.taking(self.steps * factor)
        share = factor**-3  # The local error that steps follow is of third order.
        absolute = tuple(share * x for x in self.tolerance.absolute)
        tolerance = StepTolerance(absolute, share * self.tolerance.relative)
        return replace(self.taking(self.steps * factor), tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class Trial:
    """The result of one timed run of a `Setting`."""

    setting: Setting
    states: list[Tensor]  # `(member, channel, *setting.points)` at each write that it reached
    seconds: float  # for the whole run, without set-up; infinite if it blew up
    taken: int = 0  # the solver's substeps, as far as they could be counted
    reached: float = 0.0  # the last time; NaN if it was given up before it blew up
    failure: str = ""  # why, when and where it blew up, if its solver knows

    @property
    def finished(self) -> bool:
        """Whether the run reached the end time with a finite state."""
        return self.seconds < math.inf


class _Diverging(Exception):
    """A run is growing without bound, though its adaptive steps keep it finite."""


class TimeBudget(Callback):
    """Counts a trial's substeps, and ends the trial if it is too slow, stiff or diverging.

    A run that `is_open_ended` may meet a stop at any time, so its pace predicts nothing.
    """

    sees_substeps = True

    def __init__(self, trials: "Trials", setting: Setting, is_open_ended: bool = False) -> None:
        self._trials, self._grid, self._is_open_ended = trials, label(setting.points), is_open_ended
        self._end, self.taken = trials.time(trials.writes), 0
        self.reached = self._checked_time = trials.began
        self.started = self._checked_clock = trials.decomp.clock()
        is_coarse_series = setting.points != trials.target.points and not trials.is_low_order
        self._may_diverge = is_coarse_series and not is_open_ended
        self._calm = 0.0, 0.0  # the longest step that was looked at, and the variation then
        candidate = trials.implicit_candidate
        self._detector = candidate and StiffnessDetector(candidate, setting.tolerance, self._end)

    def handle_substep(self, step: Step) -> None:
        self.taken, self.reached = self.taken + 1, sum(step.interval)
        if self.taken % _GROWTH_STRIDE == 0 and self._may_diverge:
            # A grid with no room for dissipation lets a solution swell, and its steps shrink.
            size, variation = step.interval.size, step.system.variation(step.state).max()
            if size >= self._calm[0]:
                self._calm = size, variation
            elif size < self._calm[0] / _SWELLING and variation > _SWELLING * self._calm[1] > 0:
                raise _Diverging
        if self._detector and self.taken % _STIFFNESS_STRIDE == 0:
            self.started += self._detector.see(step, self.taken)
        if not self._trials.decomp.distributed:
            self.check()

    def check(self) -> None:
        """Raise `TooSlow` past twice a run's time limit, or `OutOfTime` at the search's limit."""
        trials, now = self._trials, self._trials.decomp.clock()
        if (elapsed := now - self._checked_clock) < _CHECK_SECONDS:
            return
        if now - self.started > 2 * trials.limit + _SET_UP_SECONDS:
            raise TooSlow
        needed = (self._end - self.reached) * elapsed / (self.reached - self._checked_time or 1e-99)
        trials.limits.show(f"{self._grid} points, t = {self.reached:.3g}")
        if trials.limits.forbids(now, 0 if self._is_open_ended else now - self.started, needed):
            message = f"A run on {self._grid} points got to t = {self.reached:.3g}"
            outlook = f" of {self._end:g}, and would have needed about {needed:.2g} s more."
            raise OutOfTime(message + ("." if self._is_open_ended else outlook))
        self._checked_time, self._checked_clock = self.reached, now


class Trials:
    """Runs and compares variants of a model's prior, from `initial` through `writes` writes.

    Attributes:
        solver: The prior that the settings vary. One that is not configurable keeps its grid.
        target: The discretisation on the target grid.
        clock: The times of the writes, counted from the time `began`.
        initial: The initial states `(member, channel, *target.points)`, in float64.
        given_initial: Those states as the user gave them, so that a finer grid can sample them
            anew. None stands for the problem's.
        is_low_order: Whether the error in space falls as a power of the cells' size, as in flux
            form, and not spectrally. The target grid then has an error of its own.
        can_tune: Whether a setting's `tuning` has an effect, as it has on a spectral solver.
        limit: The seconds that one run may take.
        implicit_candidate: If there is one, a run that proves stiff raises `Stiff`.
        done: The trials so far.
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
        self.parts, self.solver = parts, parts.stepper.prior
        self.clock, self.writes, self.began = clock, writes, initial.time
        self.tolerance, self.limits = tolerance, limits
        self.target, self.decomp = parts.stepper.space, parts.decomp
        self.target.timeline.require(self.began, self.time(writes))
        self.initial = parts.stepper.starting(initial.to(parts.device, torch.float64))[1]
        self.given_initial: Any = None
        self.is_low_order = self.target.error_ratio is not None
        self.can_tune = parts.stepper.prior.tuning is not None
        self.limit = math.inf
        self.implicit_candidate: ImplicitCandidate | None = None
        self.done: dict[Setting, Trial] = {}
        self._discretisation = functools.cache(self._discretise)
        limits.start(self.decomp)

    def around(self, prior: Prior, initial: TimedState | None = None, **options: Any) -> "Trials":
        """New trials of the same task for another `prior`. `options` are those of `ModelParts`."""
        parts = ModelParts(prior, self.clock.tau, self.parts.device, **options)
        initial = initial or TimedState(self.initial, self.began)
        trials = Trials(parts, initial, self.clock, self.writes, self.tolerance, self.limits)
        trials.given_initial = self.given_initial
        return trials

    def time(self, write: int) -> float:
        """The time of a write. Write 0 is the start."""
        return self.began + self.clock.time(write)

    # From a setting to a solver.

    def _discretise(self, points: Points) -> tuple[Space, Sequence[OfTwoStates]]:
        """The equations on the grid of `points`, and their projections."""
        if points == self.target.points:
            return self.target, self.parts.stepper.constraints
        space = self.target.coarsened(points)
        return space, space.projections()

    def stride(self, setting: Setting) -> int:
        """The number of model steps between two writes: 1 for our plain solvers, which substep."""
        return 1 if self.solver.is_configurable and not setting.ratio else setting.steps

    def tau(self, setting: Setting) -> float:
        """The length of the model's step, or its mean if the writes are uneven."""
        return self.clock.tau / self.stride(setting)

    def prior_points(self, setting: Setting) -> Points:
        """The grid of a setting's prior. In a hybrid it is `ratio` times coarser, in even sizes."""
        if not self.solver.is_configurable:
            return self.parts.prior.points
        if setting.ratio <= 1:
            return setting.points
        points = (min(n, max(4, 2 * round(n / setting.ratio / 2))) for n in setting.points)
        return self.target.suited(tuple(points), self.target.points)

    def prior(self, setting: Setting) -> BasePrior:
        """The prior with a setting's grid, tuning and substeps, or a user's own as it is."""
        if not self.solver.is_configurable:
            return self.solver
        prior = tuned(self.solver, self.prior_points(setting), setting.tuning, setting.tolerance)
        substeps = setting.substeps if setting.ratio else setting.steps
        if self.is_low_order and setting.ratio:
            substeps = prior.substeps(self.tau(setting))
        return prior.with_substeps(self.tau(setting), substeps)

    def fewest_steps(self, setting: Setting) -> int:
        """The fewest steps from write to write that are stable on the initial state.

        In flux form they follow from the Courant number. For a series, they take a costly search.
        """
        if not self.solver.is_configurable:
            return setting.steps
        if self.solver.chooses_steps and setting.ratio:  # A hybrid's step may cross under a cell.
            return self.run(Setting(setting.points)).taken // self.writes * 2
        prior = tuned(self.solver, setting.points, setting.tuning)
        steps = 1 if self.is_low_order else setting.steps
        return steps * prior.substeps(self.clock.tau / steps)

    def design(self, setting: Setting) -> Design:
        """The design of the corrector of a hybrid setting."""
        design = replace(default_design(setting.points), defect=True)
        return replace(design, damping=setting.damping, plain_midpoint=setting.plain_midpoint)

    def start(self, setting: Setting) -> Tensor:
        """The initial states `(member, channel, *points)` on a setting's grid and in its type."""
        return self.target.resample(self.initial.to(setting.dtype), setting.points)

    def stepper(self, setting: Setting) -> Stepper:
        """The one-step operator of a setting, for states on that setting's grid."""
        (space, projections), prior = self._discretisation(setting.points), self.prior(setting)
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

    # Runs.

    @contextlib.contextmanager
    def limited(self, seconds: float) -> Iterator[None]:
        """A block that is left, with no error, as soon as a run in it takes over `seconds`."""
        before, self.limit = self.limit, min(self.limit, seconds)
        try:
            with contextlib.suppress(TooSlow):
                yield
        finally:
            self.limit = before

    def run(self, setting: Setting) -> Trial:
        """The trial of a setting through all writes. Each setting is run only once."""
        if setting not in self.done:
            self.done[setting] = self.timed(setting, self.stepper(setting), self.writes)
        return self.done[setting]

    @torch.inference_mode()
    def timed(
        self, setting: Setting, stepper: Stepper, writes: int, start: Tensor | None = None
    ) -> Trial:
        """Run `stepper` through `writes` writes, and extrapolate its time to a whole run.

        The first step holds the set-up, so it is left out of the timing if all steps are alike.
        `start` replaces the initial states.
        """
        states, stride = list[Tensor](), self.stride(setting)
        steps, budget = writes * stride, TimeBudget(self, setting)
        uneven = setting.tolerance or self.clock.ends or self.target.timeline.driven or steps == 1
        first, began, seconds = 0 if uneven else 1, budget.started, 0.0
        initial = self.start(setting) if start is None else start
        with contextlib.suppress(_Diverging):
            for frame in frames_from(stepper.observed(budget.handle_substep), initial, steps):
                if (step := frame.step) == first:
                    began = self.decomp.clock()
                if step % stride and step % BLOCK:
                    continue
                if not self.decomp.is_finite(frame.state):
                    failure = stepper.prior.failure
                    return Trial(setting, states, math.inf, budget.taken, budget.reached, failure)
                budget.reached = frame.time
                budget.check()
                if step > first:
                    seconds = (self.decomp.clock() - began) * self.writes * stride / (step - first)
                    if seconds * (step / steps if uneven else 1) > self.limit:
                        raise TooSlow
                if step % stride == 0:
                    states.append(self.limits.kept(frame.state, writes))
            return Trial(setting, states, seconds, budget.taken, budget.reached)
        return Trial(setting, states, math.inf, budget.taken, math.nan)

    # Measures of runs.

    def samples(self, trial: Trial, most: int) -> tuple[Tensor, list[float]]:
        """A trial's states at up to `most` evenly spread writes as one batch, and their times."""
        writes = np.unique(np.linspace(0, len(trial.states), most).round().astype(int))
        states = [self.start(trial.setting), *trial.states]
        times = [self.time(write) for write in writes for _ in self.initial]
        return torch.cat([states[write].to(states[0]) for write in writes]), times

    def split(self, trial: Trial) -> tuple[Any, ...]:
        """The linear terms to move from F into L, for longer steps on the solution of `trial`."""
        return self.target.split(*self.samples(trial, most=11))

    def on_grid(self, trial: Trial, points: Points) -> Iterator[Tensor]:
        """Yield a trial's state at each write, in float64 on the grid of `points`."""
        return (self.target.resample(state.to(self.initial), points) for state in trial.states)

    def sizes(self, states: Iterable[Tensor]) -> Array:
        """The RMS over the fluid of each field of some states, as `(state, member, field)`."""
        rms = [field_rms(self.decomp, x, self.target.state_fields).cpu().numpy() for x in states]
        finite = np.nan_to_num(rms, nan=HUGE).clip(max=HUGE)
        return np.asarray(finite / self.target.fluid_share**0.5)

    def distance(self, first: Trial, second: Trial, points: Points) -> Array:
        """The RMS difference `(write, member, field)` of two trials on the grid of `points`."""
        pairs = zip(self.on_grid(first, points), self.on_grid(second, points))
        return self.sizes(a - b for a, b in pairs)

    def worst(self, errors: Array) -> float:
        """The largest ratio of `errors` `(write, member, field)` to the tolerance."""
        return float(self.tolerance.shares(errors).max())

    def variation(self, trial: Trial | None = None) -> Array:
        """Each field's RMS about its mean over space and a trial's writes, as `(field,)`.

        If no trial is given, only the initial state counts. For a batch, the result is the
        smallest nonzero value among the members.
        """
        states = [self.initial, *(trial.states if trial else ())]
        mean = sum(self.decomp.grid_mean(x.to(self.initial)) for x in states) / len(states)
        squares = self.sizes(x.to(self.initial) - mean for x in states) ** 2
        least = _LEAST_VARIATION * self.sizes(states).max(axis=0)
        rms = np.maximum(np.sqrt(squares.mean(axis=0)), least)
        return np.asarray(rms.min(axis=0, where=rms > 0, initial=HUGE) * rms.any(axis=0))
