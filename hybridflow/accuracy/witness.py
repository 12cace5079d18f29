"""The run that any other is judged by, and its own errors, which are `(write, member, field)`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridflow.accuracy.trials import HUGE, Trial, Trials
from hybridflow.support.types import Array, Points

LOST = 0.1  # An error above this share of the solution's variation no longer converges.
# Of the gap between runs with n and n/2 steps: what extrapolation adds, and what it may leave. The
# prior's error in space gives a hybrid a term of first order in time.
OF_PLAIN, OF_HYBRIDS = (0.15, 0.22), (0.65, 0.35)


@dataclass(frozen=True)
class Witness:
    trials: Trials
    fine: Trial
    rough: Trial  # with half the steps
    in_space: Array
    in_time: Array
    obstacle: str = ""  # what ended the refinement: "time", "memory", "shock" or "round-off"
    changes: Sequence[Tensor] = ()  # what a grid beyond the target adds at each write

    @property
    def points(self) -> Points:
        """Where states are compared."""
        return self.trials.target.points if self.trials.is_low_order else self.fine.setting.points

    def states(self) -> Iterator[Tensor]:
        """The fine run less its error in time, by Richardson's rule."""
        share, _ = OF_HYBRIDS if self.fine.setting.ratio else OF_PLAIN
        runs = (self.trials.on_grid(trial, self.points) for trial in (self.fine, self.rough))
        for write, (fine, rough) in enumerate(zip(*runs)):
            yield fine + share * (fine - rough) + (self.changes[write] if self.changes else 0)

    def errors(self, trial: Trial) -> Array:
        """The estimated RMSE of a run on a grid that is no finer."""
        if not trial.finished:
            return np.full_like(self.in_space, HUGE)
        pairs = zip(self.trials.on_grid(trial, self.points), self.states())
        gaps = np.hypot(self.trials.sizes(a - b for a, b in pairs), self.in_time)
        # At a low order the errors of two grids look alike. A series' lie in different modes.
        total: Array = (np.add if self.trials.is_low_order else np.hypot)(gaps, self.in_space)
        return total

    @property
    def parts_ways(self) -> bool:
        """Whether runs start close together, and end with nothing in common."""
        errors, variation = self.errors(self.fine), self.trials.tolerance.variation
        first, last = errors[0].max(axis=0), errors.max(axis=(0, 1))
        return bool((last > np.maximum(LOST * variation, 100 * first)).any())

    @property
    def worst(self) -> float:
        """The fine run's own error, in tolerances."""
        return self.trials.worst(self.errors(self.fine))


def remainder(trials: Trials, runs: list[Trial], points: Points) -> Array:
    """The sum of all further changes, if they fall and line up as the last two of `runs` did."""
    space, found = trials.target, []
    # In flux form, only a run on a coarser grid than the target has an error of interpolation.
    averaged = trials.is_low_order and runs[-1].setting.points == space.points
    for states in zip(*(trials.on_grid(run, run.setting.points) for run in runs)):
        changes = []
        for run, coarse, fine in zip(runs, states, states[1:]):
            own = run.setting.points if averaged else points
            change = space.resample(fine, own) - space.resample(coarse, own)
            changes.append(space.resample(change, points, increment=True))
        first, last, apart = trials.sizes([*changes, changes[0] - changes[1]]) + 1 / HUGE
        cosine = (first**2 + last**2 - apart**2) / (2 * first * last)
        ratio = np.clip(last / first, 0.1 if averaged else 0.25, 0.75)
        alike = ratio * np.clip(cosine, 0, 1)
        found.append(last * ratio * np.sqrt((1 + alike) / (1 - alike) / (1 - ratio**2)))
    return np.array(found)
