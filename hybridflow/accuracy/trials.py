"""Candidate solvers for a tolerance, and the trial runs from which their errors are estimated."""

import collections
import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.goal import Goal, Timetable
from hybridflow.accuracy.limits import Limits, work
from hybridflow.accuracy.monitor import Diverged, Monitor
from hybridflow.accuracy.stiffness import ImplicitCandidate, StiffnessDetector
from hybridflow.backends.registry import text_problem, tuned
from hybridflow.io.rollouts.contents import Tasks
from hybridflow.method.corrector import DefaultCorrector
from hybridflow.method.norms import medians
from hybridflow.method.prior import BasePrior, adapted
from hybridflow.method.space import OfTwoStates, Space
from hybridflow.method.step import Stepper
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.problem.discretisation import UNTUNED, Tuning
from hybridflow.protocols import Prior
from hybridflow.simulation.between import WithinSteps
from hybridflow.simulation.checks import PoleWatch
from hybridflow.simulation.loop import Callback, FixedSteps, Frame, march
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.recording import Recorder, shows_batch
from hybridflow.simulation.stops import EventLocator
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import StepTolerance
from hybridflow.training.probing import default_design

_BETWEEN = 0.6180339887  # of the way from one write to the next: no period divides the golden ratio
MOTION = 0.2  # of a field's scale and variation: its change in a step, for gauges, peaks and stops
UNIFORM_SCALE = 0.03  # of its size: by how much a uniform field is guessed to vary in a run
_STEADY = 30  # The search for a steady state costs about as much as so many implicit steps.
_SAMPLES = 500  # of each series in a run, unless it swings too quickly for so few


@dataclass(frozen=True)
class Setting:
    """The grid, steps and precision of one candidate solver.

    Attributes:
        points: The grid of the state: a plain solver's, or a hybrid's working grid.
        steps: The steps from one write to the next. With a `tolerance`, the fewest.
        is_hybrid: Whether the solver's steps are corrected by the numerical defect.
        tolerance: The local error of a plain solver's steps, or None for equal steps.
    """

    points: Points
    steps: int = 1
    is_float64: bool = True
    tuning: Tuning = UNTUNED
    is_hybrid: bool = False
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

    def finer(self, factor: float) -> "Setting":
        """A copy of this setting with steps about `factor` times shorter."""
        if self.tolerance is None:
            return self.taking(self.steps * factor)
        share, given = factor**-3, self.tolerance  # The local error is of third order.
        absolute = tuple(share * x for x in given.absolute)
        tolerance = StepTolerance(absolute, share * given.relative, given.motion / factor)
        return replace(self.taking(self.steps * factor), tolerance=tolerance)


@dataclass(eq=False)
class Trial:
    """One run of a candidate solver.

    Attributes:
        trials: Those that it belongs to, whose problem is a refined one if its grid needs that.
        frames: At the start, and at each write that it reached.
        between: Times and states within the intervals that end at the judged writes.
        series: The times `(sample,)` and the values `(sample, member, ...)` of each series.
        taken: The solver's substeps.
        reached: The last time, or NaN if the run was given up before it blew up.
        failure: None if it ran to its end. Else why, when and where it failed, or "" if unknown.
    """

    trials: "Trials"
    setting: Setting
    frames: list[Frame]
    between: Sequence[tuple[float, Tensor]] = ()
    series: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    samples: int = 0  # in each of the model's steps
    taken: int = 0
    seconds: float = 0.0  # by the clock, for the record alone
    reached: float = 0.0
    failure: str | None = None

    @property
    def finished(self) -> bool:
        """Whether the run reached its end with a finite state."""
        return self.failure is None

    @property
    def work(self) -> float:
        """The seconds that the run would take on a typical core."""
        return self.trials.work(self.setting.points, self.taken)

    @property
    def judged(self) -> list[Frame]:
        """The frames at which this run is compared with others."""
        writes = self.trials.timetable.judged[:-1]
        return [*(self.frames[min(n, len(self.frames) - 1)] for n in writes), self.frames[-1]]


class Trials:
    """Runs variants of the solver of the model `parts`, each a `Setting`, towards one `goal`.

    Attributes:
        solver: The prior that the settings vary. One that is not configurable keeps its grid.
        target: The discretisation on the target grid.
        initial: The initial states `(member, channel, *target.points)` in float64, at `began`.
        is_low_order: Whether the error in space falls as a power of the cells' size, as in flux
            form, and not spectrally.
        samples: How often between two writes the series are recorded.
        implicit_candidate: If there is one, a run that proves stiff raises `Stiff`.
        most_steps: A run that takes more raises `TooManySteps`.
        resamples: Whether a run may start from a state that was moved to another grid.
    """

    def __init__(self, parts: ModelParts, goal: Goal, limits: Limits, timetable: Timetable) -> None:
        self.parts, self.goal, self.limits, self.timetable = parts, goal, limits, timetable
        self.solver, self.target, self.decomp = (
            parts.stepper.prior,
            parts.stepper.space,
            parts.decomp,
        )
        self.tolerance, states = goal.tolerance, parts.read_states(goal.initial)
        self.on_target, self.initial = parts.stepper.starting(
            states.to(parts.device, torch.float64)
        )
        self.began, self.is_low_order = states.time, self.target.error_ratio is not None
        self.target.timeline.require(self.began, self.began + timetable.until)
        self.samples = goal.samples or math.ceil(_SAMPLES / timetable.writes)
        self.implicit_candidate: ImplicitCandidate | None = None
        self.most_steps, self.resamples = math.inf, True
        self.done: dict[Setting, Trial] = {}
        self._refined: dict[int, Trials] = {}
        self._discretisation = functools.cache(self._discretise)
        self._start = functools.cache(lambda points: self.target.resample(self.initial, points))

    def around(self, prior: Prior, **options: Any) -> "Trials":
        """New `Trials` with the same goal, for the solver `prior`. `options` go to `ModelParts`."""
        parts = ModelParts(prior, self.timetable.clock.tau, self.parts.device, **options)
        return Trials(parts, self.goal, self.limits, self.timetable)

    def following(self, timetable: Timetable) -> "Trials":
        """A copy of these trials with another `timetable`, and so with no runs yet."""
        self.target.timeline.require(self.began, self.began + timetable.until)
        other = copy.copy(self)
        other.timetable, other.done = timetable, {}
        other.samples = self.goal.samples or math.ceil(_SAMPLES / timetable.writes)
        other._refined = {k: x.following(timetable) for k, x in self._refined.items()}
        return other

    @functools.cached_property
    def tasks(self) -> Tasks:
        """The fields and outputs that the user is given."""
        return self.parts.tasks(self.initial, self.began, self.goal.fields)

    @functools.cached_property
    def records(self) -> bool:
        """Whether a run has series or peaks, which depend on what happens between its writes."""
        peaks = self.parts.problem.peaks_at(self.initial, self.began)
        return bool(self.tasks.series) or peaks is not None

    @property
    def times_between(self) -> list[float]:
        """A time before each judged write, within any brief pulse of the data in that interval."""
        clock, intervals = self.timetable.clock, self.target.timeline.intervals
        starts = (write - 1 for write in self.timetable.judged)
        pieces = (intervals(self.began + clock.time(n), clock.size(n)) for n in starts)
        return [min(some, key=lambda piece: piece.size).time(_BETWEEN) for some in pieces]

    def other_candidate(self) -> ImplicitCandidate | None:
        """The implicit solver that may replace an explicit one that proves stiff, or else None.

        It is allowed if the goal leaves the backend free, or if the backend is finite differences,
        which may change their scheme.
        """
        if self.solver.is_implicit or not (self.goal.free or self.solver.takes_shocks):
            return None
        return ImplicitCandidate(self.parts.prior, self.decomp)

    def values(self, points: Points) -> int:
        """The number of values in the states on a grid of `points`, over all ranks."""
        return math.prod((*self.initial.shape[:2], *points))

    def work(self, points: Points, steps: float) -> float:
        """The seconds that `steps` steps on a grid of `points` would take on a typical core."""
        return work(
            self.solver,
            self.values(points),
            steps * (_STEADY if self.parts.problem.is_steady else 1),
        )

    # Grids that are finer than the target.

    @property
    def can_refine(self) -> bool:
        """Whether the problem and its solver can be built anew on a grid finer than the target."""
        is_ours = self.solver.is_configurable and self.solver.varies_on_blocks
        return is_ours and text_problem(self.parts.prior) is not None

    def refinement(self, points: Points) -> int:
        """The factor by which the problem must be refined to hold a grid of `points`.

        It is a power of 2, or of 3 if there are walls, between which only such grids nest.
        """
        ratio = max(n / m for n, m in zip(points, self.target.points))
        if ratio <= 1 or not (problem := text_problem(self.parts.prior)):
            return 1
        base = 2 if all(axis.periodic for axis in problem.axes) else 3
        return int(base ** math.ceil(math.log(ratio, base) - 1e-9))

    def holding(self, points: Points) -> "Trials":
        """These trials, or those of the refined problem that a grid of `points` needs."""
        if (factor := self.refinement(points)) == 1:
            return self
        if factor not in self._refined:
            prior = adapted(self.parts.prior)
            finer = prior.rediscretised(prior.problem.refined(factor))
            self._refined[factor] = self.around(finer, group=self.parts.group)
        refined = self._refined[factor]
        refined.samples, refined.most_steps = self.samples, self.most_steps
        return refined

    # From a setting to a solver.

    def _discretise(self, points: Points) -> tuple[Space, Sequence[OfTwoStates]]:
        """Discretise the equations on the grid of `points`, with their constraints' projections."""
        if points == self.target.points:
            return self.target, self.parts.stepper.constraints
        space = self.target.coarsened(points)
        return space, space.projections()

    def stride(self, setting: Setting) -> int:
        """The model's steps in each output interval: 1 if the solver takes its own substeps."""
        return 1 if self.solver.is_configurable and not setting.is_hybrid else setting.steps

    def tau(self, setting: Setting) -> float:
        """The length of a candidate's model step, or its mean if the output times are uneven."""
        return self.timetable.clock.tau / self.stride(setting)

    def prior(self, setting: Setting) -> BasePrior:
        """The solver with a setting's grid, tuning and substeps. A user's own is left as it is."""
        if not self.solver.is_configurable:
            return self.solver
        prior = tuned(self.solver, setting.points, setting.tuning, setting.tolerance)
        return prior.with_substeps(self.tau(setting), 1 if setting.is_hybrid else setting.steps)

    def start(self, setting: Setting) -> Tensor:
        """The initial states `(member, channel, *points)` on a setting's grid and in its type."""
        if setting.is_float64:
            return self._start(setting.points)
        return self.target.resample(self.initial.float(), setting.points)  # as in a rollout

    def stepper(self, setting: Setting) -> Stepper:
        """Build the operator that advances a state on a candidate's grid by one model step."""
        (space, projections), prior = self._discretisation(setting.points), self.prior(setting)
        tau, transfer = self.tau(setting), SpaceTransfer(space, prior.points)
        ends = self.timetable.clock.divided(self.stride(setting)).ends
        stepper = Stepper(space, prior, tau, transfer, projections, start=self.began, ends=ends)
        if not setting.is_hybrid:
            return stepper
        with torch.random.fork_rng([]):
            design = replace(default_design(setting.points), defect=True)
            corrector = DefaultCorrector(space, design, prior, tau)
        corrector.to(self.initial.device).network_on = False
        corrector.level.copy_(medians(self.decomp, self.start(setting)))
        return stepper.using(corrector)

    # Runs.

    def run(self, setting: Setting, most: float = math.inf) -> Trial:
        """Run a candidate solver to its end, in at most `most` steps. The result is cached."""
        if setting not in self.done:
            trials = self.holding(setting.points)
            self.done[setting] = trials.run_with(setting, trials.stepper(setting), most=most)
        return self.done[setting]

    def monitor(self, setting: Setting, most: float = math.inf) -> Monitor:
        """Build the callback that watches one run of a candidate solver."""
        end, candidate = self.began + self.timetable.until, self.implicit_candidate
        wanted = [] if self.is_low_order else self.times_between[::-1]
        # In flux form the answer lies near the target grid, and takes so many times the steps.
        growth = self.target.points[0] / setting.points[0] if self.is_low_order else 1
        span = self.began, end, max(growth, 1)
        detector = StiffnessDetector(candidate, setting.tolerance, *span) if candidate else None
        may_swell = setting.points != self.target.points and not self.is_low_order
        return Monitor(self.limits, end, detector, min(most, self.most_steps), may_swell, wanted)

    @torch.inference_mode()
    def run_with(
        self,
        setting: Setting,
        stepper: Stepper,
        start: Tensor | None = None,
        most: float = math.inf,
    ) -> Trial:
        """Run `stepper`, which `setting` describes, from the initial states or from `start`."""
        steps, monitor = FixedSteps(stepper, self.on_target), self.monitor(setting, most)
        problem, stop, stride = self.parts.problem, self.goal.condition, self.stride(setting)
        callbacks: list[Callback] = [PoleWatch(stepper, Diverged), monitor]
        watchers: list[Callback] = [EventLocator(stop, problem.margin(stop), steps)] if stop else []
        is_shown = not stepper.corrector and shows_batch(stepper, len(self.initial))
        samples = self.goal.samples or math.ceil(self.samples / stride)
        samples *= bool(self.goal.samples or (self.tasks.series and (is_shown or stride > 1)))
        watchers += [Recorder(problem, self.tasks, samples, is_shown)] if self.records else []
        if watchers and stepper.corrector:
            callbacks.append(WithinSteps(watchers, self.on_target, self.initial))
        callbacks += watchers
        steps.show_substeps([monitor] if stepper.corrector else callbacks)
        first = steps.frame_at(0, self.start(setting) if start is None else start)
        first.target_state = self.initial
        trial = Trial(self, setting, [first], samples=samples)
        times, rows = [self.began], collections.defaultdict[str, list[Array]](list)
        try:
            for frame in march(steps, first, stride * self.timetable.last, callbacks):
                times += np.linspace(times[-1], frame.time, samples + 1)[1:].tolist()
                for key, values in frame.records.items():
                    rows[key].append(values)
                if frame.step % stride == 0 or frame.stop:
                    trial.frames.append(self._kept(frame))
        except Diverged as error:
            trial.failure = stepper.prior.failure or str(error)
        for key, later in rows.items():
            history = np.concatenate([first.records[key], *later])
            trial.series[key.removeprefix("sampled ")] = np.array(times), history
        trial.between, trial.reached = monitor.between, monitor.reached
        trial.taken = max(monitor.taken, trial.frames[-1].step)
        trial.seconds = self.decomp.clock() - monitor.started
        return trial

    def _kept(self, frame: Frame) -> Frame:
        """A copy of `frame` to store within the limits, with no state on the target grid."""
        keep = functools.partial(self.limits.kept, count=self.timetable.writes)
        carried = {name: keep(values) for name, values in frame.carried.items()}
        return replace(frame, state=keep(frame.state), carried=carried)

    def snapshots(self, trial: Trial, most: int) -> tuple[Tensor, list[float]]:
        """A run's states at up to `most` evenly spread writes as one batch, and their times."""
        writes = np.unique(np.linspace(0, len(trial.frames) - 1, most).round().astype(int))
        frames = [trial.frames[write] for write in writes]
        states = torch.cat([frame.state.to(frames[0].state) for frame in frames])
        return states, [frame.time for frame in frames for _ in self.initial]
