"""Trains a network for a planned hybrid, if longer steps in the coming runs repay the training."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from hybridflow.accuracy.reference_run import ACCEPTED, ReferenceRun
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.settings import DEFAULT_ITERATIONS, Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule
from hybridflow.support.types import Array
from hybridflow.training.fitting import Fitting, TrainingTask

_LONGER = 2  # A network tends to take off a factor of 4, and the defect is of second order.
# An update's time: the optimiser's own seconds, and so many steps of the hybrid.
_OPTIMISER_SECONDS, _STEPS_IN_AN_UPDATE = 0.015, 5
_QUICKER = 0.9  # A network must bring a run under this share of its time, or the gain may be noise.
_WINDOWS = 5  # The training window is one of so many equal parts of the run.


class Trained(NamedTuple):
    """A hybrid with a trained network that meets the tolerance."""

    parts: ModelParts
    trial: Trial  # its setting and its seconds, with no states
    errors: Array  # the RMSE `(write, member, field)`, estimated from residuals


def _with_network(trials: Trials, setting: Setting) -> float:
    """Estimate a hybrid's seconds for a whole run, from 3 outputs with an untrained network."""
    stepper = trials.stepper(setting)
    assert stepper.corrector is not None
    stepper.corrector.network_on = True
    return trials.timed(setting, stepper, min(trials.writes, 3)).seconds


@torch.no_grad()
def _estimated_errors(trials: Trials, parts: ModelParts, stride: int) -> Array:
    """Run a trained model, and estimate its RMSE `(output time, member, field)` by residuals."""
    frames = Rollout(Schedule(parts, stride * trials.writes), None, Options(estimate=True)).frames()
    errors = [frame.records["field_error"][0] for frame in frames if frame.step % stride == 0]
    return np.asarray(np.nan_to_num(errors, nan=HUGE).clip(max=HUGE))


def try_network(
    reference: ReferenceRun, hybrid: Setting, best: float, runs: int, fit: Settings, shown: bool
) -> tuple[Trained | None, str]:
    """Train a network that lets the setting `hybrid` double its step, if that would save time.

    It would if `runs` runs together gain more on `best`, the seconds of the quickest run so far,
    than the training costs. Returns the model, or None if none was trained or it missed the
    tolerance, and a sentence that tells the user why. `fit` has the settings of the training.
    """
    trials = reference.trials
    trials.limits.seconds = math.inf  # A training has a budget of its own.
    if hybrid.steps < _LONGER or runs * best < DEFAULT_ITERATIONS * _OPTIMISER_SECONDS:
        coming = "one run" if runs == 1 else f"{runs} runs"
        return None, f"No network: {coming} cannot repay a training."
    longer = replace(hybrid.taking(hybrid.steps / _LONGER), substeps=_LONGER * hybrid.substeps)
    seconds, steps = _with_network(trials, longer), longer.steps * trials.writes
    if seconds > _QUICKER * best:
        return None, "No network: it would cost more in a step than its longer steps could save."
    training = DEFAULT_ITERATIONS * (_OPTIMISER_SECONDS + _STEPS_IN_AN_UPDATE * seconds / steps)
    if runs * (saved := best - seconds) < training:
        needed = math.ceil(training / saved)
        return None, f"No network: its training would need about {needed} runs to pay."
    started, prior, given = trials.decomp.clock(), trials.prior(longer), trials.parts
    parts = ModelParts(prior, trials.tau(longer), given.device, longer.dtype, group=given.group)
    initial, design = parts.timed_states(), trials.design(longer)
    window = math.ceil(steps / _WINDOWS)
    task = TrainingTask(parts.stepper, lambda _: initial, window, steps, fit, design=design)
    parts.stepper, parts.report = Fitting(task, shown).run(None, lambda _: None)
    spent = f"{trials.decomp.clock() - started:.0f} s"
    if parts.report["selected"] == "network":
        errors = np.hypot(_estimated_errors(trials, parts, longer.steps), reference.in_space)
        if trials.worst(errors) <= ACCEPTED:
            note = f"The network trained for {spent}, and saves {saved:.2g} s a run."
            return Trained(parts, Trial(longer, [], seconds), errors), note
    return None, f"No network: one trained for {spent}, but missed the tolerance with longer steps."
