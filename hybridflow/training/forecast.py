"""Times a hybrid beside a plain solver of the same error, before the hybrid is trained.

The errors are compared by their mean residuals, so no reference is needed. The plain solvers stay
below the target grid, and nothing of theirs reaches the training or the selection.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator

import torch

from hybridflow.backends.registry import plain_solver
from hybridflow.errors import HybridflowError
from hybridflow.io.records import Forecast
from hybridflow.method.step import Stepper
from hybridflow.problem.grid import label, refinements
from hybridflow.simulation.graphs import graphed
from hybridflow.simulation.loop import frames_from
from hybridflow.training.selection import Validator, sample_weights

_RATIOS = (1, 1.5, 2, 3, 4, 6)  # of a plain solver's grid to the prior's
_STRIDES = (1, 2, 4, 8)  # the hybrid's steps that one step of a plain solver may span
_TIMED_STEPS, _SAMPLES = 6, 4  # the steps that are timed, and those whose residual is taken
_PATIENCE = 4  # The search ends when it has taken as long as so many of the hybrid's runs.


def _seconds(stepper: Stepper, validator: Validator, steps: int) -> float:
    """Return the time of so many `steps` from one initial state, by the quickest of a few."""
    clock = stepper.decomp.clock
    times = []
    for frame in frames_from(
        graphed(stepper, validator.initial), validator.initial[:1], _TIMED_STEPS + 1
    ):
        stepper.decomp.is_finite(frame.state)  # It waits for a GPU.
        times.append(clock())
    return steps * min(later - earlier for earlier, later in zip(times, times[1:]))


def _plain_solvers(
    validator: Validator, points: tuple[int, ...]
) -> Iterator[tuple[Stepper, Validator]]:
    """Yield the best backend's solver on a grid of `points` with ever longer steps.

    Each comes with a validator for its steps. The first takes as many substeps as it needs to be
    stable, and the later ones take one, unless the solver follows a CFL condition.
    """
    target = validator.stepper
    for stride in _STRIDES[: max(1, validator.horizon.bit_length() - 2)]:
        prior = plain_solver(target.prior, points, None)
        prior = prior if stride == 1 or prior.chooses_steps else prior.configured(points, 1)
        plain = target.projected_prior(target.space, prior.on(target.decomp))
        halvings, scales = target.halvings + (stride > 2), target.field_scales
        plain = dataclasses.replace(
            plain, tau=stride * target.tau, halvings=halvings, field_scales=scales
        )
        steps = validator.horizon // stride
        judge = Validator(plain, validator.initial[:1], steps, {**sample_weights(steps, _SAMPLES)})
        yield plain.on_prior_grid(), judge


@torch.no_grad()
def forecast(validator: Validator, hybrid: Stepper, score: float) -> Forecast | None:
    """Time a run of `hybrid`, and of the quickest plain solver whose mean residual is `score`.

    Plain solvers are tried on ever finer grids, and the first that is good enough with ever longer
    steps. Returns None if there is no such solver, as for a prior that is on the target grid.
    """
    target, found = validator.stepper, None
    space, coarse, clock = target.space, target.prior.points, target.decomp.clock
    seconds, score = _seconds(hybrid, validator, validator.horizon), max(score, validator.round_off)
    grids = (space.suited(x, coarse) for x in refinements(coarse, space.points, _RATIOS).values())
    deadline = clock() + _PATIENCE * seconds
    for points in dict.fromkeys(x for x in grids if math.prod(x) < math.prod(space.points)):
        with contextlib.suppress(HybridflowError), warnings.catch_warnings(action="ignore"):
            for plain, judge in _plain_solvers(validator, points):
                is_as_good = not judge(plain, score * plain.tau / target.tau).steps_left
                if found and found["is_as_good"] and not is_as_good:
                    break
                cost = _seconds(plain, judge, judge.horizon)
                found = Forecast(
                    seconds=seconds, plain_seconds=cost, plain_points=points, is_as_good=is_as_good
                )
                if not is_as_good:
                    break
        if found and (found["is_as_good"] or clock() > deadline):
            break
    return found


def told(costs: Forecast, steps: int) -> str:
    """Put the `costs` of runs of so many `steps` in words."""
    grid, seconds = label(costs["plain_points"]), costs["plain_seconds"]
    plain = f"A plain solver on {grid} points takes {seconds:.2g} s"
    if costs["is_as_good"]:
        plain += ", and is as accurate as the hybrid before its network trains."
    else:
        plain += ", and is less accurate. No finer one was tried."
    return f"A run of {steps} steps will take about {costs['seconds']:.2g} s. {plain}"
