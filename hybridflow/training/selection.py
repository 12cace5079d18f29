"""Model selection: scores a model by the PDE residuals along its own long rollout.

A low loss on the first steps, on which it was trained, does not show that a model stays accurate.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.method.norms import medians
from hybridflow.method.step import Stepper
from hybridflow.simulation.checks import RequireFinite
from hybridflow.simulation.graphs import graphed
from hybridflow.simulation.guard import Guard
from hybridflow.simulation.loop import frames_from, march

_SAMPLES = 12  # steps of a rollout at which its residual is taken
_WINDOW_STATES = 48  # at most, over all members: enough to train on, and few enough to keep
_MOST_GROWTH = 8  # Training states that are scaled up further teach nothing.
_NO_GROWTH = 1.2  # The perturbations of the training states cover this much anyway.
MEMORY = 30  # Errors that outlive this many steps count alike.

Weights = dict[int, float] | None


@torch.no_grad()
def window_states(stepper: Stepper, initial: Tensor, window: int) -> tuple[Tensor, list[int]]:
    """Roll out the first `window` steps from `initial`, and return states to train on.

    Returns evenly spaced states `(state, channel, *space)`, and for each the number of steps from
    it to the end of the window.
    """
    stride = max(1, math.ceil(window * len(initial) / _WINDOW_STATES))
    states, left = [stepper.space.resample(initial, stepper.space.points)], [window]
    for frame in frames_from(stepper, initial, window - 1):
        if not stepper.decomp.is_finite(frame.state):
            break
        if frame.step % stride == 0:
            states.append(frame.state)
            left.append(window - frame.step)
    return torch.cat(states), [steps for steps in left for _ in initial]


def sample_weights(horizon: int, samples: int = _SAMPLES) -> dict[int, int]:
    """Choose the steps of a rollout at which to sample the residual, as `{step: weight}`.

    A weight is the number of steps that the sample stands for, and they sum to `horizon`. Early
    steps differ most from each other, so they are sampled most densely.
    """
    starts = sorted({round((horizon - 1) * (k / samples) ** 1.5) for k in range(samples + 1)})
    return {a: b - a for a, b in zip(starts, [*starts[1:], horizon])}


class Verdict(NamedTuple):
    """A model's mean residual along its rollout. Verdicts sort from good to bad.

    Attributes:
        steps_left: The steps that were not scored, if the rollout was cut short. Else 0.
        total: The mean residual, as far as it was summed.
        beyond: The part of `total` in modes that the model's working grid does not hold.
    """

    steps_left: float
    total: float
    beyond: float

    @property
    def score(self) -> float:
        """The mean residual, or infinity if the rollout did not reach the horizon."""
        return math.inf if self.steps_left else self.total


class Validator:
    """Scores models by their residuals on the target grid over `horizon` steps: Eq. 5 with L = 1.

    `stepper` is the step on the target grid, and each rollout starts from the `initial` states.
    `weights` are the steps that are sampled, each with its share of `horizon`. By default they are
    the `sample_weights`.
    """

    def __init__(self, stepper: Stepper, initial: Tensor, horizon: int, weights: Weights = None):
        self.stepper, self.initial, self.horizon = stepper, initial, horizon
        self._residual = stepper.residual()
        self._metric = stepper.space.metric(stepper.tau, MEMORY)
        self.round_off = torch.finfo(initial.dtype).eps / 4 * float(stepper.norm(initial).mean())
        self._weights = weights or sample_weights(horizon)

    def size(self, residual: Tensor) -> float:
        """Return the weighted norm of one step's `residual`, divided by the number of steps."""
        return float(self.stepper.norm(self._metric(residual)).mean()) / self.horizon

    @torch.no_grad()
    def __call__(self, stepper: Stepper, bound: float = math.inf) -> Verdict:
        """Roll out `stepper` from the initial states, and return its mean residual as a verdict.

        The rollout ends early if it blows up, or once the mean is sure to exceed `bound`.
        """
        total = beyond = 0.0
        left: float = self.horizon
        before, space = self.initial, self.stepper.space
        try:
            for frame in frames_from(
                graphed(stepper, self.initial), self.initial, self.horizon, [RequireFinite()]
            ):
                if weight := self._weights.get(frame.step - 1):
                    start, end = (space.resample(x, space.points) for x in (before, frame.state))
                    residual = self._residual(start, end, stepper.time(frame.step - 1))
                    total += weight * self.size(residual)
                    if not total <= bound:
                        return Verdict(left, total, beyond)
                    left -= weight
                    within = space.resample(residual, stepper.space.points, increment=True)
                    within = space.resample(within, space.points, increment=True)
                    beyond += weight * self.size(residual - within)
                before = frame.state
        except InstabilityError:
            return Verdict(left, math.inf, beyond)
        return Verdict(0, total, beyond)

    def prior_figures(self, run: "PriorRollout") -> tuple[float, float]:
        """Return the mean and the largest sampled residual of the uncorrected solver's `run`."""
        residuals = [(weight, self._residual(*step)) for weight, step in run.samples]
        score = sum(weight * self.size(residual) for weight, residual in residuals)
        return score, max(float(self.stepper.norm(residual).max()) for _, residual in residuals)


class PriorRollout:
    """The uncorrected run of `stepper` from the `initial` states up to the `horizon`.

    Attributes:
        stepper: The given one, with any substeps that the prior had to add to stay stable.
        samples: The steps of `sample_weights`, each as its weight and then its two states on the
            target grid with its starting time.
        window_end: The state after `window` steps.
        field_scales: The typical size of each channel within the window.
        growth: The factor by which the largest amplitude outgrows the window's, or 1.
    """

    def __init__(self, stepper: Stepper, initial: Tensor, window: int, horizon: int) -> None:
        guard = Guard(stepper.alone(), horizon, stepper.scales_for(initial, horizon))
        up = functools.partial(stepper.space.resample, points=stepper.space.points)
        weights, last, early = sample_weights(horizon), guard.first_frame(initial), [initial]
        self.samples: list[tuple[int, tuple[Tensor, Tensor, float]]] = []
        for frame in march(guard, last, horizon):
            if weight := weights.get(last.step):
                self.samples.append((weight, (up(last.state), up(frame.state), last.time)))
            if frame.step in (window // 3, 2 * window // 3, window):
                early.append(up(frame.state))
            last = frame
        self.stepper = stepper.with_substeps(last.substeps) if last.substeps else stepper
        self.window_end = early[-1]
        self.field_scales = self.stepper.scales_for(torch.cat(early), horizon)
        level = medians(stepper.decomp, torch.cat(early))

        def amplitude(state: Tensor) -> float:
            return float(stepper.decomp.largest(((state - level) / self.field_scales).abs()))

        inside = max(map(amplitude, early))
        whole = max(amplitude(after) for _, (_, after, _) in self.samples)
        has_grown = whole > _NO_GROWTH * inside
        self.growth = min(whole / (inside or whole), _MOST_GROWTH) if has_grown else 1.0
