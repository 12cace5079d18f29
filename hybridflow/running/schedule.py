"""From a number of steps or an end time to the steps that a rollout takes and writes."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

from hybridflow.errors import InputError, count, positive
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.snapshots import revive, snapshot

Result = TypeVar("Result")


def steps_or_until(function: Callable[..., Result]) -> Callable[..., Result]:
    """Lets `until` stand in for the second argument, `steps`, which is otherwise required."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Result:
        if len(arguments) < 2:
            options.setdefault("steps", None)
        return function(*arguments, **options)

    return call


def steps_to(until: float, tau: float) -> int:
    """The fewest steps of at most `tau`, but for round-off."""
    if not until / tau < 2**40:
        raise InputError(f"until = {until:g} is too many steps of tau = {tau:g}.")
    return max(1, math.ceil(until / tau * (1 - 1e-9)))


def _with_shorter_steps(parts: Assembly, tau: float) -> Assembly:
    other = copy.copy(parts)
    other.tau = tau

    def shorten() -> None:
        prior = parts.stepper.prior
        prior.adopt_substeps(tau, prior.substeps(parts.tau))
        stepper = dataclasses.replace(parts.stepper, tau=tau)
        other.stepper = revive(stepper, snapshot(parts.stepper), None, parts.states())

    parts.group.run(shorten)
    return other


def schedule(
    parts: Assembly, steps: int | None, until: float | None, every: int
) -> tuple[Assembly, int, int]:
    """The parts to run, the steps, and those from one write to the next.

    To end at `until`, a model with no network takes slightly shorter steps if it has to.
    """
    every = count("every", every)
    if (steps is None) == (until is None):
        raise InputError("Give either a number of steps or an end time, until.")
    if until is None:
        return parts, count("steps", steps, 0), every
    until, plan = positive("until", until), parts.report.get("plan")
    steps, every = steps_to(until, parts.tau), every * (plan["stride"] if plan else 1)
    if math.isclose(steps * parts.tau, until, rel_tol=1e-9):
        return parts, steps, every
    if parts.own is not None or parts.report.get("selected") == "network":
        raise InputError(
            f"The network was trained for steps of {parts.tau:g}, and until = {until:g} is not a "
            f"whole number of them. Go on until {steps * parts.tau:.10g}, or train with another "
            "tau."
        )
    return _with_shorter_steps(parts, until / steps), steps, every
