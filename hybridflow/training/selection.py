"""Judges a model by the residuals along its own rollout. Fitting the window proves nothing."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.method.norms import medians
from hybridflow.method.step import Stepper
from hybridflow.simulation.guard import BLOCK, Guard
from hybridflow.simulation.stability import Watch, instability

SAMPLES, MOST_GROWTH = 12, 8
# Errors that outlive this many steps count alike.
MEMORY = 30


def trajectory(stepper: Stepper, initial: Tensor, steps: int) -> Iterator[Tensor]:
    """The states after each step, on the stepper's grid. They may become NaN."""
    state = stepper.space.resample(initial, stepper.space.points)
    for step in range(steps):
        with torch.no_grad():
            state = stepper(state, stepper.time(step))
        yield state


def window_states(stepper: Stepper, initial: Tensor, window: int) -> tuple[Tensor, list[int]]:
    """An even sample of the window's states, and how many of its steps each has left."""
    stride = max(1, math.ceil(window * len(initial) / 48))
    states, left = [stepper.space.resample(initial, stepper.space.points)], [window]
    for step, state in enumerate(trajectory(stepper, initial, window - 1), 1):
        if not stepper.decomp.is_finite(state):
            break
        if step % stride == 0:
            states.append(state)
            left.append(window - step)
    return torch.cat(states), [steps for steps in left for _ in initial]


def sample_weights(horizon: int) -> dict[int, int]:
    """Each sampled step stands for the steps up to the next one. Early steps differ most."""
    starts = sorted({round((horizon - 1) * (k / SAMPLES) ** 1.5) for k in range(SAMPLES + 1)})
    return {a: b - a for a, b in zip(starts, [*starts[1:], horizon])}


class Verdict(NamedTuple):
    """Sorts from good to bad, rollouts that were cut short included."""

    steps_left: int
    total: float
    beyond: float  # the part of the total in modes that the stepper's grid does not hold

    @property
    def score(self) -> float:
        return math.inf if self.steps_left else self.total


class Validator:
    """Sums the target grid's residual norms over `horizon` steps: Eq. 5 with L = 1."""

    def __init__(self, stepper: Stepper, initial: Tensor, horizon: int) -> None:
        self.stepper, self.initial, self.horizon = stepper, initial, horizon
        self.space = stepper.space
        self._residual = stepper.residual()
        self._metric = self.space.metric(stepper.tau, MEMORY)
        self.round_off = torch.finfo(initial.dtype).eps / 4 * float(stepper.norm(initial).mean())
        self._weights = sample_weights(horizon)

    def residuals(self, stepper: Stepper) -> Iterator[tuple[int, Tensor]]:
        """Weighted samples of the residual. Raises if the rollout stops being finite."""
        before = self.initial
        for step, after in enumerate(trajectory(stepper, self.initial, self.horizon)):
            if not stepper.decomp.is_finite(after):
                raise instability(stepper, after, step + 1)
            if step in self._weights:
                start, end = (self.space.resample(x, self.space.points) for x in (before, after))
                yield self._weights[step], self._residual(start, end, stepper.time(step))
            before = after

    def size(self, residual: Tensor) -> float:
        return float(self.stepper.norm(self._metric(residual)).mean()) / self.horizon

    def __call__(self, stepper: Stepper, bound: float = math.inf) -> Verdict:
        """Stops as soon as the mean residual is sure to pass `bound`."""
        total, beyond, left = 0.0, 0.0, self.horizon
        try:
            for weight, residual in self.residuals(stepper):
                total += weight * self.size(residual)
                if not total <= bound:
                    return Verdict(left, total, beyond)
                left -= weight
                within = self.space.resample(residual, stepper.space.points, increment=True)
                within = self.space.resample(within, self.space.points, increment=True)
                beyond += weight * self.size(residual - within)
        except InstabilityError:
            return Verdict(left, math.inf, beyond)
        return Verdict(0, total, beyond)

    def prior_figures(self, survey: "PriorRollout") -> tuple[float, float]:
        """The prior's score and its largest residual."""
        found = [(weight, self._residual(*step)) for weight, step in survey.samples]
        score = sum(weight * self.size(residual) for weight, residual in found)
        return score, max(float(self.stepper.norm(residual).max()) for _, residual in found)


class PriorRollout:
    """The prior's own rollout to the horizon. The prior keeps any substeps that it has to add."""

    def __init__(self, stepper: Stepper, initial: Tensor, window: int, horizon: int) -> None:
        watch = Watch(alone := stepper.alone(), stepper.scales_for(initial, horizon))
        up = functools.partial(stepper.space.resample, points=stepper.space.points)
        guard, weights, before = Guard(watch), sample_weights(horizon), initial
        before = stepper.space.resample(before, alone.space.points)
        # A weight, and a step's two ends and its time.
        self.samples: list[tuple[int, tuple[Tensor, Tensor, float]]] = []
        early = [initial]
        for first in range(0, horizon, BLOCK):
            block = guard.block(before, first, min(BLOCK, horizon - first))
            for step, (after, _) in enumerate(block, first):
                if step in weights:
                    self.samples.append(
                        (weights[step], (up(before), up(after), stepper.time(step)))
                    )
                if step + 1 in (window // 3, 2 * window // 3, window):
                    early.append(up(after))
                before = after
        self.window_end = early[-1]
        if watch.substeps:
            stepper.prior.adopt_substeps(stepper.tau, watch.substeps)
        self.field_scales = stepper.scales_for(torch.cat(early), horizon)
        level, later = medians(stepper.decomp, torch.cat(early)), [s[1] for _, s in self.samples]
        inside, whole = (
            max(
                float(stepper.decomp.largest(((x - level) / self.field_scales).abs().cpu()))
                for x in states
            )
            for states in (early, later)
        )
        # By how much the largest amplitude outgrows the window's.
        self.growth = min(whole / (inside or whole), MOST_GROWTH) if whole > 1.2 * inside else 1.0
