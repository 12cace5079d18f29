"""Chooses the steps of a differentiable run: those that a rollout of the same run would take."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridflow.problem.problem import Problem
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import Certifier, RolloutRequest
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule, schedule
from hybridflow.simulation.variants import traced, variant, varied_problem
from hybridflow.timestepping.clock import Writes, end_time, listable, write_times

_MOST_CHECKED = 64  # output times. Between those, a plain solver's steps only get shorter.


class SimulationRequest(NamedTuple):
    """The arguments of `Hybrid.simulate` other than `parameters`: length, start and output."""

    steps: int | None = None
    until: float | None = None
    initial: Any = None
    every: int = 1
    writes: Writes | None = None
    fields: Sequence[str] | None = None


@dataclasses.dataclass(frozen=True)
class Course:
    """The checked steps of a differentiable run.

    Attributes:
        writes: The output times, counted from the start.
        uncorrected: The steps, counted from 1, on which the guard has dropped the correction.
    """

    schedule: Schedule
    writes: Sequence[float]
    uncorrected: frozenset[int] = frozenset()
    warnings: Sequence[str] = ()


def is_divisible(parts: ModelParts) -> bool:
    """Whether a model's steps can be cut at will, as those of our uncorrected solvers can."""
    return parts.stepper.prior.is_configurable and not parts.stepper.corrector


def _steps(parts: ModelParts, request: SimulationRequest) -> tuple[Schedule, list[float]]:
    """Return the steps to check for a run, and its output times counted from the start."""
    steps, until, _, every, writes, _ = request
    if writes is None or not is_divisible(parts):
        whole = schedule(parts, steps, until, every, writes)
        listable(whole.steps, "steps")
        return whole, [whole.clock.time(step) for step in whole.written[1:]]
    whole = schedule(parts, steps, end_time(until, writes), 1)
    listable(whole.steps, "steps")
    times = write_times(writes, whole.end)
    times = sorted({*times[every - 1 :: every], times[-1]})
    if "plan" in parts.report:
        spread = np.linspace(0, len(times) - 1, _MOST_CHECKED).astype(int)
        first = times[: _MOST_CHECKED // 4]  # Much happens early.
        whole = schedule(parts, None, None, 1, [*first, *(times[k] for k in spread)])
    return whole, times


def checked_course(
    model: ModelParts,
    values: Member,
    request: SimulationRequest,
    certifier: Certifier,
    has_gradients: bool,
) -> Course:
    """Find the steps on which a model is right for a run with other parameter `values`.

    A plan is checked by its `certifier`, and refined if need be. Any other model takes the run once
    as a guarded rollout. It raises what that rollout would, as at a shock in a series.
    """
    parts = copy.copy(model)
    if values and isinstance(model.prior.problem, Problem):
        parts = variant(model, varied_problem(model, values))
    elif values:
        parts = traced(model, values)
    whole, writes = _steps(parts, request)
    listable(len(writes), "writes", 2 * parts.read_states(request.initial).values.nbytes)
    options = Options(fields=tuple(request.fields) if request.fields else None)
    rollout = RolloutRequest(None, None, request.initial, options=options, certifier=certifier)
    with torch.no_grad():
        run = dataclasses.replace(rollout, needs_all_scales=has_gradients).prepared(whole)
    parts, uncorrected, substeps = run.schedule.parts, set(), 0
    if whole.steps and not run.options.is_trusted:
        options = dataclasses.replace(run.options, estimate=False)
        with torch.inference_mode():
            for frame in Rollout(run.schedule, request.initial, options).frames(
                None, options.callbacks
            ):
                uncorrected |= {frame.step} if frame.fell_back else set()
                substeps = frame.substeps
    if substeps:
        parts.use_stepper(parts.stepper.with_substeps(substeps))
    return Course(run.schedule, writes, frozenset(uncorrected), run.warnings)
