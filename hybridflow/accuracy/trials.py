"""Candidate solvers for a plan, and the timed trial runs that compare their cost and error."""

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

# The substeps between two checks for growth, and for stiffness. Checking each would cost too much.
_GROWTH_STRIDE, _STIFFNESS_STRIDE = 64, 32
_SWELLING = 30  # A run has diverged once its steps have shrunk and its state has grown so much.
_CHECK_SECONDS = 0.1  # between two checks of the limits. A shorter time gives no steady pace.
_SET_UP_SECONDS = 0.5  # that a trial may spend beyond its limit, which does not count the set-up
_LEAST_VARIATION = 1e-6  # of a field's RMS, so that a percentage of a uniform field can be met


@dataclass(frozen=True)
class Setting:
    """The grid, steps and precision of one candidate solver in the search for a plan.

    With `ratio` 0 the candidate is a plain solver. Otherwise it is a hybrid with no network: a
    coarse solver, the prior, whose steps are corrected by the numerical defect on a working grid. A
    write is an output time.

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
        """A copy of this solver setting on the grid of `points`."""
        return replace(self, points=points)

    def taking(self, steps: float) -> "Setting":
        """A copy of this solver setting with `steps` steps in each output interval, rounded up."""
        return replace(self, steps=max(1, math.ceil(steps)))

    def tuned(self, **changes: Any) -> "Setting":
        """A copy of this setting with `changes` to a spectral solver's `split` or `dealias`."""
        return replace(self, tuning=self.tuning._replace(**changes))

    def finer(self, factor: float) -> "Setting":
        """A copy of this setting with steps about `factor` times shorter.

        Adaptive steps get a local error tolerance that is `factor**3` times smaller.
        """
        if self.tolerance is None:
            return self.taking(self.steps * factor)
        share = factor**-3  # The local error that steps follow is of third order.
        absolute = tuple(share * x for x in self.tolerance.absolute)
        tolerance = StepTolerance(absolute, share * self.tolerance.relative)
        return replace(self.taking(self.steps * factor), tolerance=tolerance)


@dataclass(frozen=True, eq=False)
class Trial:
    """The result of one timed run of a candidate solver: its output states and its wall time."""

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
    """Counts a trial run's substeps, and aborts the run if it is too slow, stiff or diverging.

    A run that `is_open_ended` may meet a stop condition at any time, so its time to finish is not
    extrapolated from its pace.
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
        """Raise `TooSlow` past twice this run's time limit, or `OutOfTime` at the search's."""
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
    """Runs variants of one solver on one problem, times them, and measures their differences.

    Each variant is a `Setting` of the model's prior, its numerical solver. Each run goes from
    `initial` through `writes` output times, which are called writes.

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
        """New `Trials` with the same output times, tolerance and limits, for the solver `prior`.

        `initial` replaces the initial states, and `options` go to `ModelParts`.
        """
        parts = ModelParts(prior, self.clock.tau, self.parts.device, **options)
        initial = initial or TimedState(self.initial, self.began)
        trials = Trials(parts, initial, self.clock, self.writes, self.tolerance, self.limits)
        trials.given_initial = self.given_initial
        return trials

    def time(self, write: int) -> float:
        """The simulation time of output number `write`. Number 0 is the initial state."""
        return self.began + self.clock.time(write)

    # From a setting to a solver.

    def _discretise(self, points: Points) -> tuple[Space, Sequence[OfTwoStates]]:
        """Discretise the equations on the grid of `points`, with their constraints' projections."""
        if points == self.target.points:
            return self.target, self.parts.stepper.constraints
        space = self.target.coarsened(points)
        return space, space.projections()

    def stride(self, setting: Setting) -> int:
        """The number of model steps in each output interval, for a candidate solver.

        It is 1 for a built-in plain solver, whose steps are substeps of one model step.
        """
        return 1 if self.solver.is_configurable and not setting.ratio else setting.steps

    def tau(self, setting: Setting) -> float:
        """The length of a candidate's model step, or its mean if the output times are uneven."""
        return self.clock.tau / self.stride(setting)

    def prior_points(self, setting: Setting) -> Points:
        """The grid of a candidate's solver, which in a hybrid is about `ratio` times coarser."""
        if not self.solver.is_configurable:
            return self.parts.prior.points
        if setting.ratio <= 1:
            return setting.points
        points = (min(n, max(4, 2 * round(n / setting.ratio / 2))) for n in setting.points)
        return self.target.suited(tuple(points), self.target.points)

    def prior(self, setting: Setting) -> BasePrior:
        """The solver with a setting's grid, tuning and substeps. A user's own is left as it is."""
        if not self.solver.is_configurable:
            return self.solver
        prior = tuned(self.solver, self.prior_points(setting), setting.tuning, setting.tolerance)
        substeps = setting.substeps if setting.ratio else setting.steps
        if self.is_low_order and setting.ratio:
            substeps = prior.substeps(self.tau(setting))
        return prior.with_substeps(self.tau(setting), substeps)

    def fewest_steps(self, setting: Setting) -> int:
        """The fewest steps in an output interval with which a candidate is stable at the start.

        For finite volumes they follow from the Courant number. For a spectral solver they take a
        costly search.
        """
        if not self.solver.is_configurable:
            return setting.steps
        if self.solver.chooses_steps and setting.ratio:  # A hybrid's step may cross under a cell.
            return self.run(Setting(setting.points)).taken // self.writes * 2
        prior = tuned(self.solver, setting.points, setting.tuning)
        steps = 1 if self.is_low_order else setting.steps
        return steps * prior.substeps(self.clock.tau / steps)

    def design(self, setting: Setting) -> Design:
        """The `Design` of a hybrid candidate's corrector: the default one, with the defect on."""
        design = replace(default_design(setting.points), defect=True)
        return replace(design, damping=setting.damping, plain_midpoint=setting.plain_midpoint)

    def start(self, setting: Setting) -> Tensor:
        """The initial states `(member, channel, *points)` on a setting's grid and in its type."""
        return self.target.resample(self.initial.to(setting.dtype), setting.points)

    def stepper(self, setting: Setting) -> Stepper:
        """Build the operator that advances a state on a candidate's grid by one model step."""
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
        """Limit each run in a `with` block to `seconds`. A slower one silently ends the block."""
        before, self.limit = self.limit, min(self.limit, seconds)
        try:
            with contextlib.suppress(TooSlow):
                yield
        finally:
            self.limit = before

    def run(self, setting: Setting) -> Trial:
        """Run and time a candidate solver to the end time. The result is cached by `setting`."""
        if setting not in self.done:
            self.done[setting] = self.timed(setting, self.stepper(setting), self.writes)
        return self.done[setting]

    @torch.inference_mode()
    def timed(
        self, setting: Setting, stepper: Stepper, writes: int, start: Tensor | None = None
    ) -> Trial:
        """Run `stepper` through `writes` output times, and extrapolate to a whole run's seconds.

        The first step includes the set-up, so it is left out of the timing if all steps are alike.
        `start` replaces the initial states. Raises `TooSlow` if the run would pass `self.limit`.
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
        """A run's states at up to `most` evenly spread outputs as one batch, and their times."""
        writes = np.unique(np.linspace(0, len(trial.states), most).round().astype(int))
        states = [self.start(trial.setting), *trial.states]
        times = [self.time(write) for write in writes for _ in self.initial]
        return torch.cat([states[write].to(states[0]) for write in writes]), times

    def split(self, trial: Trial) -> tuple[Any, ...]:
        """The linear terms to move from the equations' explicit part F into their linear part L.

        They are fitted to the solution of `trial`, so that a spectral solver can take longer steps.
        """
        return self.target.split(*self.samples(trial, most=11))

    def on_grid(self, trial: Trial, points: Points) -> Iterator[Tensor]:
        """Yield a run's state at each output time, in float64 on the grid of `points`."""
        return (self.target.resample(state.to(self.initial), points) for state in trial.states)

    def sizes(self, states: Iterable[Tensor]) -> Array:
        """The RMS `(state, member, field)` of each field of the `states`, outside any solids."""
        rms = [field_rms(self.decomp, x, self.target.state_fields).cpu().numpy() for x in states]
        finite = np.nan_to_num(rms, nan=HUGE).clip(max=HUGE)
        return np.asarray(finite / self.target.fluid_share**0.5)

    def distance(self, first: Trial, second: Trial, points: Points) -> Array:
        """The RMS difference `(output time, member, field)` of two runs on the grid `points`."""
        pairs = zip(self.on_grid(first, points), self.on_grid(second, points))
        return self.sizes(a - b for a, b in pairs)

    def worst(self, errors: Array) -> float:
        """The largest ratio of the RMS `errors` `(output time, member, field)` to the tolerance."""
        return float(self.tolerance.shares(errors).max())

    def variation(self, trial: Trial | None = None) -> Array:
        """Each field's RMS deviation `(field,)` from its mean over space and a run's output times.

        If no trial is given, only the initial state counts. For a batch, the result is the
        smallest nonzero value among the members.
        """
        states = [self.initial, *(trial.states if trial else ())]
        mean = sum(self.decomp.grid_mean(x.to(self.initial)) for x in states) / len(states)
        squares = self.sizes(x.to(self.initial) - mean for x in states) ** 2
        least = _LEAST_VARIATION * self.sizes(states).max(axis=0)
        rms = np.maximum(np.sqrt(squares.mean(axis=0)), least)
        return np.asarray(rms.min(axis=0, where=rms > 0, initial=HUGE) * rms.any(axis=0))
