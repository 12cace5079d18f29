"""A rollout: a model's steps, their guard, and the callbacks that its options ask for."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from hybridflow.errors import InputError, count
from hybridflow.io.rollouts.contents import Tasks
from hybridflow.method.norms import largest_values
from hybridflow.method.step import Stepper
from hybridflow.simulation.between import WithinSteps
from hybridflow.simulation.checks import CourantWarning, RequireFinite, TableCheck
from hybridflow.simulation.dense import follows_motion
from hybridflow.simulation.estimate import ErrorEstimate, ErrorTransport, Estimator
from hybridflow.simulation.graphs import graphed
from hybridflow.simulation.guard import Guard
from hybridflow.simulation.loop import (
    Callback,
    FixedSteps,
    Frame,
    Replay,
    StopRun,
    final_frame,
    march,
)
from hybridflow.simulation.precision import STEPS_TO_A_STOP, dtype_for, in_dtype
from hybridflow.simulation.recording import STEPS_FOR_PEAKS, Recorder, shows_batch
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.shocks import ShockCheck
from hybridflow.simulation.stops import (
    STEADY,
    ChangeMeasure,
    EventLocator,
    SteadyState,
    change_by_variation,
)
from hybridflow.support.types import Array
from hybridflow.timestepping.clock import listable

_ROUGH_SCALE = 1e-3  # of a field's largest value: its scale where no step can be spared to find it


@dataclass(frozen=True)
class Options:
    """What a rollout computes and writes. The first nine are arguments of `Hybrid.rollout`.

    Attributes:
        is_trusted: Whether a plan's trials have taken these steps, so that they need no guard.
        change_measure: What counts as a small change, for a steady state.
        known_errors: If a plan has estimated the errors: a function from the times of the steps
            to the file's diagnostics.
        estimator: Makes the error estimator from the stepper, in place of `ErrorTransport`.
        parameters: The values to record in the file, each as `(member,)`.
        replay: The frame of every step from 0 on, if these steps have been taken before.
    """

    estimate: bool = False
    guard: bool = True
    corrected: bool = True
    tile: int | None = None
    fields: tuple[str, ...] | None = None
    samples: int = 0
    callbacks: Sequence[Callback] = ()
    stop: str = ""
    network: bool = True
    is_trusted: bool = False
    change_measure: ChangeMeasure = change_by_variation
    known_errors: Callable[[Sequence[float]], Mapping[str, Array]] | None = None
    estimator: Callable[[Stepper], Estimator] | None = None
    parameters: Mapping[str, Array] | None = None
    replay: Sequence[Frame] = ()


def checked_options(fields: Sequence[str] | None, samples: int) -> dict[str, Any]:
    """Check a user's choice of what a run writes, and return it as keywords of `Options`."""
    chosen = None if fields is None else (fields,) if isinstance(fields, str) else tuple(fields)
    if chosen == ():
        raise InputError("fields names nothing to write. Leave it out to write all.")
    return {"fields": chosen, "samples": listable(count("samples", samples, 0), "samples")}


class Rollout:
    """One run of a `schedule` from the `initial` states, which are as `Problem.state` takes them.

    The steps are taken on the coarsest grid that holds all their modes.

    Attributes:
        target: The stepper on the target grid, starting at the time of the initial states.
        initial: Those states on the target grid after Eq. 13, `(batch, channel, *space)`.
        steps: Takes the steps, with or without a guard.
    """

    def __init__(self, schedule: Schedule, initial: Any, options: Options) -> None:
        parts, given = schedule.parts, schedule.parts.read_states(initial)
        host = "cpu" if options.tile is not None and parts.stepper.corrector else parts.device
        steps = min(schedule.steps, STEPS_TO_A_STOP) if options.stop else schedule.steps
        parts = in_dtype(parts, dtype_for(parts, given.to(host, parts.dtype), steps))
        self.schedule, self.options = dataclasses.replace(schedule, parts=parts), options
        stepper, states = parts.stepper, given.to(host, parts.dtype)
        if not options.network and stepper.corrector is not None:
            stepper = stepper.using(stepper.corrector.without_network())
        if options.tile is not None and stepper.corrector is not None:
            stepper = stepper.using(stepper.corrector.tiled(count("tile", options.tile)))
        target, self.initial = stepper.starting(states)
        self.target = target
        if options.stop and len(self.initial) > 1:
            raise InputError("Each member would stop at another time. Give one initial state.")
        if not options.samples and (target.corrector or shows_batch(target, len(self.initial))):
            samples = parts.report["plan"].get("samples", 0) if "plan" in parts.report else 0
            self.options = dataclasses.replace(options, samples=samples)
        target.space.timeline.require(target.start, target.time(schedule.steps))
        if target.corrector:
            self._trained = target.on_working_grid()
        elif options.is_trusted or "plan" in parts.report:
            self._trained = target.on_prior_grid().alone()
        else:
            self._trained = target.alone()
        working = (
            graphed(self._trained, self.initial) if options.corrected else self._trained.alone()
        )
        is_plain = working.corrector is None
        self._is_trusted = options.is_trusted or (is_plain and working.prior.chooses_steps)
        # A plain solver that nothing guards may take long steps, and much can happen within one.
        self._shows_substeps = is_plain and self._is_trusted
        if self._is_trusted:
            self.steps = FixedSteps(working, target)
        else:
            usual = parts.report.get("prior_residual", math.inf) if options.guard else None
            self.steps = Guard(working, schedule.steps, self.scales, target, usual)

    @functools.cached_property
    def scales(self) -> torch.Tensor:
        """The typical size of each channel, shaped to broadcast against a state."""
        if self._is_trusted and not self.options.estimate:
            return _ROUGH_SCALE * largest_values(self.target.decomp, self.initial)
        return self.target.scales_for(self.initial, self.schedule.steps)

    @functools.cached_property
    def tasks(self) -> Tasks:
        """The description of the fields and derived outputs that are stored at each output time."""
        return self.schedule.parts.tasks(self.initial, self.target.start, self.options.fields)

    def _stop_callback(self, is_rough: bool) -> Callback:
        stop, schedule = self.options.stop, self.schedule
        if stop != STEADY:
            return EventLocator(stop, schedule.parts.problem.margin(stop), self.steps, is_rough)
        is_implicit = self.target.prior.is_implicit and self._is_trusted
        return SteadyState(self.initial, schedule.steps, self.options.change_measure, is_implicit)

    def _recorder(self) -> Iterator[Callback]:
        """Yield the callback that tracks maxima over time and samples outputs, if the run has any.

        An uncorrected solver whose steps may pass over what they record is given more substeps.
        """
        parts, samples, stepper = self.schedule.parts, self.options.samples, self.steps.stepper
        has_peaks = parts.problem.peaks_at(self.initial, self.target.start) is not None
        if not (samples or has_peaks):
            return
        are_in_step = shows_batch(stepper, len(self.initial))
        expected, is_dense = self.schedule.steps, follows_motion(stepper)
        if self.options.stop and (plan := parts.report.get("plan")):
            expected = min(expected, plan["stride"] * len(plan["times"]))
        least = max(samples, math.ceil(STEPS_FOR_PEAKS / max(expected, 1)) if has_peaks else 0)
        may_skip = self._shows_substeps and are_in_step and not is_dense
        if may_skip and least > stepper.prior.substeps(stepper.tau):
            prior = stepper.prior.configured(stepper.prior.points, least)
            self.steps.stepper = dataclasses.replace(stepper, prior=prior)
        yield Recorder(parts.problem, self.tasks, samples, are_in_step)

    def _callbacks(self, is_rough: bool) -> Iterator[Callback]:
        """The callbacks that the options and the problem call for, in the order of their calls."""
        target, initial, options = self.target, self.initial, self.options
        if self._is_trusted:
            yield RequireFinite()
        stop = [self._stop_callback(is_rough)] if options.stop else []
        recorder = list(self._recorder())
        watchers = [x for x in (*stop, *recorder) if not isinstance(x, SteadyState)]
        if watchers and not self._shows_substeps:
            yield WithinSteps(watchers, target, initial)
        yield from stop
        if check := self.schedule.parts.problem.table_check:
            yield TableCheck(check)
        yield from recorder
        if options.estimate:
            given = options.estimator and options.estimator(target)
            estimator = given or ErrorTransport(target.space, self._trained, initial, self.scales)
            yield ErrorEstimate(estimator, target.space, initial, self.scales)
        if not self._is_trusted:
            # The prior of a trained model is run alone only to show how much worse it is.
            if options.guard and (options.corrected or not target.corrector):
                yield ShockCheck(target, initial, self.scales)
            working = self.steps.stepper  # A plain solver just takes substeps.
            if working.corrector or working.prior.points != working.space.points:
                yield CourantWarning(target.tau)

    def frames(
        self, start: Frame | None = None, more: Sequence[Callback] = (), is_rough: bool = False
    ) -> Iterator[Frame]:
        """Run the rollout, and yield a `Frame` after each step from `start` (by default step 0).

        `more` are further callbacks. With `is_rough`, a stop condition's time is found more
        quickly, but the last state does not quite meet the condition.
        """
        if self.options.replay:
            self.steps, callbacks = (
                Replay(self.steps.stepper, self.target, self.options.replay),
                more,
            )
        else:
            callbacks = [*self._callbacks(is_rough), *more]
        if self._shows_substeps:
            self.steps.show_substeps(callbacks)
        start = start or self.steps.first_frame(self.initial)
        return march(self.steps, start, self.schedule.steps, callbacks)


class _EndOfSearch(Callback):
    """Records the step in which a run meets its stop condition, and the length that it is cut to.

    It ends the run before that shortened step is taken, since only its length is wanted.
    """

    end: tuple[int, float] | None = None  # the step before the last, and the last one's length
    _begun = -1

    def begin_step(self, frame: Frame, dt: float) -> None:
        if frame.step == self._begun:
            self.end = frame.step, dt
            raise StopRun("", frame)
        self._begun = frame.step

    def finalize(self, frame: Frame) -> None:
        self.end = (frame.step - 1, frame.stepper.tau) if frame.stop else None


@torch.inference_mode()
def up_to_stop(
    schedule: Schedule,
    initial: Any,
    options: Options,
    more: Sequence[Callback] = (),
    is_rough: bool = False,
) -> Schedule:
    """Return `schedule` cut where the condition `options.stop` is met, or whole if it never is.

    A trial run that writes no file finds that time. This is for work that must know the end
    beforehand, as the estimate of a plan's error does.
    """
    options, search = dataclasses.replace(options, estimate=False, samples=0), _EndOfSearch()
    with contextlib.suppress(StopRun):
        final_frame(Rollout(schedule, initial, options).frames(None, [*more, search], is_rough))
    return schedule.ending(*search.end, options.stop) if search.end else schedule
