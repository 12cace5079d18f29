"""Certifies a planned run that its plan has not seen, and refines it if it falls short."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import torch

from hybridflow.accuracy.certificate import as_plain, certificate, witness
from hybridflow.accuracy.convergence import BlowUp
from hybridflow.accuracy.limits import Limits, OutOfTime
from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.accuracy.witness import Witness
from hybridflow.backends.base import SteppedPrior
from hybridflow.io.records import Certificate, Plan
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.parallel.progress import status_line
from hybridflow.problem.discretisation import UNTUNED
from hybridflow.settings import TIME_LIMIT
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.memory import available_bytes
from hybridflow.timestepping.clock import Clock


class Checked(NamedTuple):
    parts: ModelParts  # what to run
    stride: int  # its steps from one certified state to the next
    certificate: Certificate
    is_refined: bool


def setting_of(parts: ModelParts, stride: int) -> Setting:
    """That which `parts` runs."""
    prior, wide = parts.stepper.prior, parts.dtype == torch.float64
    tuning = prior.config.tuning if isinstance(prior, SteppedPrior) else UNTUNED
    substeps = prior.substeps(parts.tau)
    if design := parts.stepper.corrector and parts.stepper.corrector.design:
        ratio = max(n / m for n, m in zip(design.points, prior.points))
        rest = ratio, substeps, design.damping, design.plain_midpoint
        return Setting(design.points, stride, wide, tuning, *rest)
    steps = substeps if prior.is_configurable else stride
    return Setting(prior.points, steps, wide, tuning, tolerance=prior.tolerance)


def _running(found: Witness, trial: Trial) -> ModelParts:
    """Parts that take the steps of a trial."""
    trials, setting = found.trials, trial.setting
    parts, own = copy.copy(trials.parts), trials.stepper(setting)
    parts.tau, parts.dtype = own.tau, torch.float64 if setting.wide else torch.float32
    parts.ends = own.ends
    transfer = SpaceTransfer(trials.target, own.prior.points)
    parts.stepper = dataclasses.replace(
        parts.stepper,
        prior=own.prior,
        tau=own.tau,
        transfer=transfer,
        corrector=own.corrector,
        ends=own.ends,
    )
    return parts


@torch.no_grad()
def recheck(
    parts: ModelParts, plan: Plan, initial: Any, stride: int, writes: int, shown: bool
) -> Checked | None:
    """None if no run gets to the end. The rollout then shows how far it gets."""
    states = parts.read_states(initial)
    tolerance, own = (
        Tolerance(plan["tolerance"], parts.problem.state_fields),
        setting_of(parts, stride),
    )
    clock = Clock(stride * parts.tau, parts.ends[stride - 1 :: stride])
    longer = len(states.values) * max(1, clock.time(writes) / plan["until"])
    seconds = longer * plan.get("time_limit", TIME_LIMIT)
    with status_line("checking", shown) as show:
        limits = Limits(seconds, plan.get("memory_limit") or available_bytes() / 2, show)
        trials = Trials(parts, states, clock, writes, tolerance, limits)
        first = dataclasses.replace(as_plain(own), wide=trials.is_configurable or own.wide)
        try:
            found = witness(trials, first, plan.get("free", False), initial, near=True)
        except (BlowUp, OutOfTime):
            return None
        limits.seconds = math.inf
        if found.trials is trials and all(n <= m for n, m in zip(own.points, found.points)):
            trial = trials.timed(
                own,
                parts.stepper.starting(states)[0].on(trials.target.coarsened(own.points)),
                writes,
            )
            if trials.worst(found.errors(trial)) <= max(1, 1.2 * found.worst):
                limits.seconds = seconds
                return Checked(parts, stride, certificate(found, trial), False)
        limits.seconds = seconds
    refined = _running(found, found.fine)
    refined.report, refined.initial, refined.varied = parts.report, parts.initial, parts.varied
    stride = found.trials.stride(found.fine.setting)
    return Checked(refined, stride, certificate(found, found.fine), True)
