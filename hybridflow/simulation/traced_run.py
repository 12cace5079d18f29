"""Takes the steps of one run in torch, so that autograd can follow them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError, UnsupportedError
from hybridflow.method.step import Stepper
from hybridflow.problem.parameters import asks_for_gradients
from hybridflow.simulation import checkpoints
from hybridflow.simulation.courses import SimulationRequest, is_divisible
from hybridflow.simulation.legs import Leg, LegSteps, cut_legs, whole_legs
from hybridflow.simulation.loop import Frame, march
from hybridflow.simulation.set_ups import Results, SetUp
from hybridflow.simulation.stability import instability
from hybridflow.timestepping.timed_state import TimedState

Tensors = Sequence[Tensor]


class TracedRun:
    """One differentiable run of the model in `set_up`, in at least so many `legs`.

    `is_perturbed` says whether it may differ from the run for which its steps were chosen.
    """

    def __init__(
        self, set_up: SetUp, request: SimulationRequest, is_perturbed: bool, legs: int
    ) -> None:
        self.parts, self.request, self._course = set_up.parts, request, set_up.course
        self.problem, self.inputs = set_up.problem, set_up.inputs
        self._is_perturbed, self._legs = is_perturbed, legs

    def _start(self) -> TimedState:
        """Return the initial states on the model's device, still attached to autograd's graph."""
        start = TimedState.from_user(self.problem.followed_state(self.request.initial))
        is_wanted = asks_for_gradients(self.request.initial) and torch.is_grad_enabled()
        if is_wanted and not start.values.requires_grad:
            raise UnsupportedError(
                "No gradient reaches the initial state of a problem with solids."
            )
        return start.to(self.parts.device, self.parts.dtype)

    def results(self, tensors: Mapping[str, Tensor]) -> Results:
        """Run the model with the parameter values in `tensors`, and return its results by name.

        Each field and output is `(output time, ...)`, and "t" has the times.
        """
        names = list(self.inputs.reference)
        given = [tensors[name] for name in names]
        steps, writes = self._course.schedule, self._course.writes
        with self.inputs.having(dict(zip(names, given))):
            target, initial = steps.parts.stepper.starting(self._start())
            peaks = self.problem.peaks_at(initial, target.start)
            working = self._working(target)
            carried = [target.space.resample(initial, working.space.points)]
            carried += [] if peaks is None else [peaks]
        target.space.timeline.require(target.start, target.start + steps.end)
        legs = whole_legs(working, steps, self._course.uncorrected)
        if is_divisible(self.parts) and writes:
            needs = self._is_perturbed, self._legs, peaks is not None
            legs = list(cut_legs(working, steps, writes, carried[0], *needs))

        def stretch(some: range, carried: Tensors, given: Tensors) -> list[Tensor]:
            with self.inputs.having(dict(zip(names, given))):
                return self._take([legs[step] for step in some], target, carried)

        most = len(legs)
        if most > 1 and torch.is_grad_enabled() and any(x.requires_grad for x in carried + given):
            size = checkpoints.graph_bytes(lambda: stretch(range(1), carried, given))
            most = max(1, checkpoints.MOST_BYTES // max(size, 1))
        results = checkpoints.checkpointed(stretch, range(len(legs)), carried, given, most)
        rows = [initial, *carried[1:], *results[len(carried) :]]
        times = [target.start + time for time in (0, *writes)]
        reached = [None] * len(times) if peaks is None else rows[1::2]
        with self.inputs.having(dict(zip(names, given))):
            return self._named(times, rows[:: len(carried)], reached)

    def _working(self, target: Stepper) -> Stepper:
        """Return the stepper `target` moved to the grid on which a rollout would take its steps.

        Its iterative solves run to round-off, so that their tolerance does not pollute a gradient.
        """
        target = dataclasses.replace(target, prior=target.prior.with_exact_solves())
        if target.corrector:
            return target.on_working_grid()
        return target.on_prior_grid() if "plan" in self.parts.report else target.alone()

    def _take(self, legs: Sequence[Leg], target: Stepper, carried: Tensors) -> list[Tensor]:
        """Take the time steps `legs`, as one stretch of a checkpointed simulation.

        `carried` is the state, followed by the running maxima of any `peak(...)` outputs. Returns
        these tensors after the last step, and then the same for each step that ends at an output
        time, with the state moved to the grid of `target`.
        """
        (state, *peaks), written = carried, list[Tensor]()
        if not legs:
            return list(carried)
        start = Frame(0, legs[0].start, state, legs[0].stepper, target)
        for frame, leg in zip(march(LegSteps(legs, target), start, len(legs)), legs):
            state = frame.state
            if leg.stepper.prior.failure or not target.decomp.is_finite(state):
                raise _blown_up(frame)
            for k, peak in enumerate(peaks):
                peaks[k] = cast(Tensor, self.problem.peaks_at(frame.target_state, frame.time, peak))
            written += [frame.target_state, *peaks] if leg.is_written else []
        return [state, *peaks, *(x.clone() for x in written)]

    def _named(self, times: list[float], states: list[Tensor], peaks: Sequence[Any]) -> Results:
        """Turn the `states` at the output `times` into a dict of fields and outputs by name.

        Each is `(output time, [member,] ...)`, as in a rollout, and "t" has the times. `peaks` has
        the running maxima of any `peak(...)` outputs at each time.
        """
        if check := self.problem.table_check:
            for state, t in zip(states, times):
                check(state, t)
        tasks = self.parts.tasks(states[0], times[0], self.request.fields or None)
        rows = list(map(tasks.tensors, states, times, peaks))
        members = slice(None) if len(states[0]) > 1 else 0
        space_axes, named = tuple(range(-len(self.problem.points), 0)), {}
        for name in rows[0]:
            values = torch.stack([row[name] for row in rows]).to(states[0].device)
            named[name] = values[:, members].squeeze(space_axes)
        return named | {"t": torch.tensor(times, dtype=torch.float64)}


def _blown_up(frame: Frame) -> InstabilityError:
    """Return the error to raise when a differentiable run has failed or overflowed at `frame`."""
    if frame.stepper.prior.failure:
        return instability(frame.stepper, frame.state, frame.step, frame.time)
    return InstabilityError(
        f"The run stopped being finite by t = {frame.time:g}. Its steps or its grid do not suit "
        "these parameters, or the PDE itself blows up. rollout(parameters=...) can refine them."
    )
