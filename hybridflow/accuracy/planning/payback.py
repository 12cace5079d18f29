"""Trains a network for a planned hybrid, if its longer steps can repay that over the runs."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from hybridflow.accuracy.certificate import ACCEPTED
from hybridflow.accuracy.trials import HUGE, Setting, Trial, Trials
from hybridflow.accuracy.witness import Witness
from hybridflow.settings import DEFAULT_ITERATIONS, Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule
from hybridflow.support.types import Array
from hybridflow.training.fitting import Fitting, TrainingTask

LONGER = 2  # A network tends to take off a factor of 4, and the defect is of second order.
# An update's time: the optimiser's own seconds, and so many steps of the hybrid.
_OPTIMISER, _STEPS_IN_AN_UPDATE = 0.015, 5


class Trained(NamedTuple):
    parts: ModelParts
    trial: Trial
    errors: Array  # from residuals, as `(write, member, field)`


def _with_network(trials: Trials, setting: Setting) -> float:
    """The seconds of a run. Weights of zero take as long as any."""
    stepper = trials.stepper(setting)
    assert stepper.corrector is not None
    stepper.corrector.network_on = True
    return trials.timed(setting, stepper, min(trials.writes, 3)).seconds


@torch.no_grad()
def _estimated_errors(trials: Trials, parts: ModelParts, stride: int) -> Array:
    frames = Rollout(Schedule(parts, stride * trials.writes), None, Options(estimate=True)).frames()
    errors = [frame.records["field_error"][0] for frame in frames if frame.step % stride == 0]
    return np.asarray(np.nan_to_num(errors, nan=HUGE).clip(max=HUGE))


def try_network(
    found: Witness,
    hybrid: Setting,
    rival: float,
    runs: int,
    settings: Mapping[str, Any],
    shown: bool,
) -> tuple[Trained | None, str]:
    """The trained model if it meets the tolerance in under `rival` seconds, and what was found."""
    trials = found.trials
    trials.limits.seconds = math.inf  # A training has a budget of its own.
    if hybrid.steps < LONGER or runs * rival < DEFAULT_ITERATIONS * _OPTIMISER:
        return None, f"No network: {_runs(runs)} cannot repay a training."
    longer = hybrid.taking(hybrid.steps / LONGER)
    longer = dataclasses.replace(longer, substeps=LONGER * hybrid.substeps)
    seconds, steps = _with_network(trials, longer), longer.steps * trials.writes
    if seconds > 0.9 * rival:
        return None, "No network: it would cost more in a step than its longer steps could save."
    training = DEFAULT_ITERATIONS * (_OPTIMISER + _STEPS_IN_AN_UPDATE * seconds / steps)
    if runs * (rival - seconds) < training:
        needed = math.ceil(training / (rival - seconds))
        return None, f"No network: its training would need about {needed} runs to pay."
    started, dtype = trials.decomp.clock(), trials.start(longer).dtype
    parts = ModelParts(
        trials.prior(longer),
        trials.tau(longer),
        trials.parts.device,
        dtype,
        group=trials.parts.group,
    )
    initial, design = parts.timed_states(), trials.design(longer)
    task = TrainingTask(
        parts.stepper,
        lambda _: initial,
        math.ceil(steps / 5),
        steps,
        Settings.of(settings),
        design=design,
    )
    parts.stepper, parts.report = Fitting(task, shown).run(None, lambda _: None)
    spent = f"{trials.decomp.clock() - started:.0f} s"
    if parts.report["selected"] == "network":
        errors = _estimated_errors(trials, parts, longer.steps)
        errors = np.hypot(errors, found.in_space)
        if trials.worst(errors) <= ACCEPTED:
            trained = Trained(parts, Trial(longer, [], seconds), errors)
            return (
                trained,
                f"The network trained for {spent}, and saves {rival - seconds:.2g} s a run.",
            )
    return None, f"No network: one trained for {spent}, but missed the tolerance with longer steps."


def _runs(runs: int) -> str:
    return "one run" if runs == 1 else f"{runs} runs"
