"""A planned solver that holds its tolerance for several values of the parameters."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from hybridflow.accuracy.grids import scaled
from hybridflow.accuracy.limits import Limits
from hybridflow.accuracy.recheck import setting_of
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Trials
from hybridflow.errors import InputError
from hybridflow.simulation.loop import frames_from
from hybridflow.simulation.members import Member
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.request import PreparedRun, RolloutRequest
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.variants import variant, varied_problem
from hybridflow.support.types import Array
from hybridflow.timestepping.timed_state import TimedState

_FINER_GRID, _SHORTER_STEPS = 1.5, 2.5


class Cover(NamedTuple):
    parts: ModelParts  # for the last of the values
    runs: list[PreparedRun | None]  # for each of them, with its certificate; None if it has none
    is_refined: bool


def covering(parts: ModelParts, members: Sequence[Member], request: RolloutRequest) -> Cover:
    """Certifies each member in turn, and keeps any refinement that one needs for the next."""
    runs, is_refined = list[PreparedRun | None](), False
    for member in members:
        try:
            own = request.schedule(variant(parts, varied_problem(parts, member)))
            run = request.prepared(own)
        except InputError:
            runs.append(None)
            continue
        runs.append(run if run.certificate else None)
        if run.certificate and run.schedule.parts is not own.parts:
            parts, is_refined = _adopted(run.schedule, own), True
    return Cover(parts, runs, is_refined)


def _adopted(refined: Schedule, before: Schedule) -> ModelParts:
    """Its parts, with a plan that has their number of steps from write to write."""
    parts = refined.parts.with_ends(())
    plan = parts.report["plan"].copy()
    plan["stride"] = plan["stride"] * refined.steps // before.steps
    parts.report = {**parts.report, "plan": plan}
    return parts


class BatchErrors(NamedTuple):
    errors: Array  # the RMSE, as `(step, member, field)`, from step 1
    sizes: Array  # how much each member's fields vary
    holds: Array  # for each member, whether it meets the tolerance


@torch.inference_mode()
def batch_errors(schedule: Schedule, initial: TimedState, known: Array) -> BatchErrors:
    """From a run of the same batch on a finer grid, with shorter steps.

    On the target grid there is no finer one. There a member has the `known` errors at least.
    """
    parts, steps = schedule.parts, schedule.steps
    tolerance = Tolerance(parts.report["plan"]["tolerance"], parts.problem.state_fields)
    trials = Trials(parts, initial, schedule.clock, steps, tolerance, Limits(np.inf, np.inf, print))
    own = setting_of(parts, 1)
    finer = own.on(scaled(trials, own.points, _FINER_GRID)).finer(_SHORTER_STEPS)
    finer = dataclasses.replace(finer, wide=True, tuning=own.tuning._replace(dealias=True))
    steppers, states = map(trials.stepper, (own, finer)), list(map(trials.start, (own, finer)))
    level = trials.decomp.grid_mean(states[1])
    gaps, squares, drift = [], [trials.sizes([states[1] - level])[0] ** 2], 0 * level
    for frames in zip(*(frames_from(*run, steps) for run in zip(steppers, states))):
        states = [frame.state for frame in frames]
        gaps.append(
            trials.sizes([trials.target.resample(states[0].double(), finer.points) - states[1]])[0]
        )
        squares.append(trials.sizes([states[1] - level])[0] ** 2)
        drift += (trials.decomp.grid_mean(states[1]) - level) / (steps + 1)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(np.maximum(np.mean(squares, 0) - trials.sizes([drift])[0] ** 2, 0))
    errors = np.array(gaps) * (1.8 if parts.stepper.prior.accuracy else 1.05)
    if any(n == limit for n, limit in zip(own.points, trials.target.points)):
        errors = np.maximum(errors, known)
    holds = []
    for member, tolerance.variation in enumerate(sizes):
        holds.append(
            tolerance.shares(errors[:, member, None]).max() <= 1 and sizes[member].max() < 1e100
        )
    return BatchErrors(errors, sizes, np.array(holds))
