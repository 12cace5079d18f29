"""Refines a solver's grid and time step in turn, until its runs say how large their errors are.

With `u(g, n)` a run on grid `g` with `n` steps, the changes from one grid to the next estimate the
error in space, and `u(g - 1, 2n) - u(g - 1, n)` that in time.
"""

import contextlib
import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.planning.grids import first_believed, ladder
from hybridflow.planning.trials import Setting, Trial, Trials
from hybridflow.protocols import Array, Points
from hybridflow.support.channels import variation

# The shares of the tolerance for the errors in space and in time.
IN_SPACE, IN_TIME = 0.5, 0.7
LOST = 0.1  # An error above this share of the solution's variation no longer converges.
MOST_STEPS = 2**20


@dataclass(frozen=True)
class Convergence:
    """What the last runs of one solver say. Arrays have an entry for each judged write."""

    trials: Trials
    fine: Trial
    coarse: Trial  # the best on the grid before
    points: Points  # where states are compared
    extrapolated: list[Tensor]  # the fine run less its error in time
    in_space: Array  # the fine run's errors
    in_time: Array
    variation: float  # of the solution

    def errors(self, trial: Trial) -> Array:
        """The estimated RMSE of a run on a grid that is no finer."""
        if not trial.finished:
            return np.full(len(self.in_space), np.inf)
        pairs = zip(self.trials.on_grid(trial, self.points), self.extrapolated)
        gaps = np.array([self.trials.size(a - b) for a, b in pairs])
        gaps = np.hypot(gaps, self.in_time / 4)
        # At a low order the errors of two grids look alike. A series' lie in different modes.
        total: Array = (np.add if self.trials.is_low_order else np.hypot)(gaps, self.in_space)
        return total


def _remainder(trials: Trials, runs: list[Trial], points: Points) -> Array:
    """The sum of all further changes, if they fall and line up as the last two of `runs` did."""
    space, found = trials.target, []
    # In flux form, only a run on a coarser grid than the target has an error of interpolation.
    averaged = trials.is_low_order and runs[-1].setting.points == space.points
    for states in zip(*(run.states for run in runs)):
        changes = []
        for run, coarse, fine in zip(runs, states, states[1:]):
            own = run.setting.points if averaged else points
            change = space.resample(fine, own) - space.resample(coarse, own)
            changes.append(space.resample(change, points, increment=True))
        first, last = (trials.size(change) + 1e-150 for change in (changes[0], changes[-1]))
        cosine = (first**2 + last**2 - trials.size(changes[0] - changes[-1]) ** 2) / (
            2 * first * last
        )
        ratio = np.clip(last / first, 0.1 if averaged else 0.25, 0.75)
        alike = ratio * np.clip(cosine, 0, 1)
        found.append(last * ratio * np.sqrt((1 + alike) / (1 - alike) / (1 - ratio**2)))
    return np.array(found)


class Refinement:
    def __init__(self, trials: Trials, setting: Setting, tolerance: float) -> None:
        self.trials = trials
        self.setting = setting
        self.tolerance = tolerance
        self.layout = trials.layout
        self.grids = ladder(trials)
        self.top, self.believed = len(self.grids) - 1, first_believed(trials, self.grids, tolerance)
        self.level = min(max(1, self.believed - 2), self.top)
        self.order = 2.0 if setting.ratio else 3.5  # in time
        self._last_in_time: tuple[int, Array] | None = None  # with its steps
        self._stalls = 0
        self._split_tried: set[int] = set()

    def _stable(self) -> Trial | None:
        """A run on this level, with as many steps as that takes. None if more do not help."""
        trials, setting = self.trials, self.setting.on(self.grids[self.level])
        if trials.is_low_order:
            setting = setting.taking(max(setting.steps, trials.fewest_steps(setting)))
        reached, failures, futile = -1, 0, 0
        while not (trial := trials.run(setting)).finished:
            futile = futile + 1 if len(trial.states) <= reached else 0
            reached, failures = max(reached, len(trial.states)), failures + 1
            steps = setting.steps * (1.5 if failures < 4 else 2)
            if futile == 3 and not reached:  # It may just be stiff.
                with contextlib.suppress(InstabilityError):
                    if (fewest := trials.fewest_steps(setting)) > steps:
                        steps, futile = fewest, 0
            if futile > (7 if self.level == self.top else 3) or steps > MOST_STEPS:
                if self.level < self.top:
                    self.setting = setting.taking(max(self.setting.steps, setting.steps / 4))
                    return None
                time = trials.time(trials.judged[reached])
                raise InstabilityError(
                    f"No run gets as far as t = {time:g}, on any grid or with any time step. The "
                    "solution may blow up: check the signs in the equations, or stop sooner."
                )
            setting = setting.taking(steps)
        self.setting = setting
        return trial

    def _on_level(self, level: int, fine: Trial) -> Trial:
        """The run there. Where there is none, what that grid holds of the fine run stands in."""
        if level >= 0 and (trial := self.trials.run(self.setting.on(self.grids[level]))).finished:
            return trial
        points = self.grids[max(level, 0)]
        if level < 0:
            points = tuple(max(4, 2 * round(n * 0.7**-level / 2)) for n in points)
        return Trial(self.setting.on(points), list(self.trials.on_grid(fine, points)), np.inf)

    def _longer(self, trial: Trial) -> Trial | None:
        """A finished run that differs only in having somewhat fewer steps."""
        own = trial.setting
        for steps in range(math.floor(own.steps / 1.4), (own.steps - 1) // 2, -1):
            if (other := self.trials.done.get(own.taking(steps))) and other.finished and steps:
                return other
        return None

    def _in_time(self, trial: Trial, points: Points) -> tuple[Trial, list[Tensor]] | None:
        """The best run on its grid, and what `trial` lacks at each write. None after a blow-up."""
        trials, own = self.trials, trial.setting

        def against(other: Trial) -> list[Tensor]:
            factor = 1 / (1 - (own.steps / other.setting.steps) ** (0.85 * self.order))
            pairs = zip(trials.on_grid(other, points), trials.on_grid(trial, points))
            return [factor * (a - b) for a, b in pairs]

        if longer := self._longer(trial):  # It is free, but may be near a blow-up, or too rough.
            changes = against(longer)
            if max(map(trials.size, changes)) < 0.2 * self.tolerance:
                return trial, changes
        shorter = trials.run(own.taking(2 * own.steps))
        return (shorter, against(shorter)) if shorter.finished else None

    def _measure(self, fine: Trial, timed_on_fine: bool) -> Convergence | None:
        """None if this level shows nothing: it is far too coarse, or shorter steps blow up."""
        trials = self.trials
        points = trials.target.points if trials.is_low_order else fine.setting.points
        coarse = self._on_level(self.level - 1, fine)
        size = max(
            trials.size(variation(self.layout, state)) for state in (trials.initial, *coarse.states)
        )
        gap = trials.gaps(fine, coarse, points).max()
        if self.level < self.top - 1 and 10 * self.tolerance < LOST * size < gap:
            return None
        timed = fine if timed_on_fine or not coarse.finished else coarse
        if not (found := self._in_time(timed, points)):
            return None
        best, changes = found
        in_time = np.array(list(map(trials.size, changes)))
        coarsest = self._longer(Trial(self.setting.on(self.grids[max(0, self.level - 2)]), [], 0))
        if not coarsest or self.level < 2 or in_time.max() > gap / 50:
            coarsest = self._on_level(self.level - 2, fine)
        return Convergence(
            trials,
            fine,
            best if timed is coarse else coarse,
            points,
            [state + change for state, change in zip(trials.on_grid(fine, points), changes)],
            _remainder(trials, [coarsest, coarse, fine], points),
            in_time,
            size,
        )

    def _finds_better_split(self, found: Convergence) -> bool:
        """Tries the centred split once on each level, before more steps are paid for."""
        trials = self.trials
        if self.setting.ratio or self.level in self._split_tried:
            return False
        self._split_tried.add(self.level)
        if not (trials.can_tune and (split := trials.split(found.coarse))):
            return False
        tuning = self.setting.tuning._replace(split=split)
        other = dataclasses.replace(self.setting, tuning=tuning).on(found.coarse.setting.points)
        runs = trials.run(other), trials.run(other.taking(2 * other.steps))
        if not all(run.finished for run in runs):
            return False
        if trials.gaps(*runs, other.points).max() > 0.6 * found.in_time.max():
            return False
        self.setting = other
        return True

    def _add_steps(self, found: Convergence, allowed: Array) -> bool:
        """False once more steps have stopped helping, as at round-off."""
        first = int(np.argmax(found.in_time > allowed))
        order = self.order
        if self._last_in_time is not None:
            steps, before = self._last_in_time
            left = found.in_time[first] / (before[first] + 1e-150)
            self._stalls = self._stalls + 1 if left > 0.8 else 0
            if self.setting.ratio and steps < self.setting.steps:
                # The prior's error in space gives a hybrid a term of first order in time.
                order = np.clip(np.log(left) / np.log(steps / self.setting.steps), 1, order)
        self._last_in_time = self.setting.steps, found.in_time
        if self._stalls > self.setting.wide or self.setting.steps > MOST_STEPS:
            return False
        excess = np.minimum(found.in_time, LOST * found.variation + allowed) / allowed
        growth = np.clip((1.4 * excess.max()) ** (1 / order), 1.3, 4)
        self.setting = self.setting.taking(self.setting.steps * growth)
        return True

    def _allowed_in_time(self, found: Convergence) -> Array:
        """Steps are wasted far below the error in space.

        Where runs part, as in chaos, writes count up to the first that misses the tolerance.
        """
        share = 0.3 if self.level == self.top else 1.0
        in_space = np.full_like(found.in_space, found.in_space.max())
        if found.in_space.max() > max(LOST * found.variation, self.tolerance):
            in_space = found.in_space.copy()
            in_space[np.argmax(in_space > self.tolerance) + 1 :] = 1e150
        return np.maximum(IN_TIME * self.tolerance, share * in_space)

    def run(self) -> Convergence:
        while True:
            at_top, fine = self.level == self.top, self._stable()
            found = fine and self._measure(fine, False)
            if fine and at_top and (not found or found.in_space.max() > self.tolerance):
                # Before the target grid is blamed: it may only be on the edge of stability.
                if not (found and self.trials.is_low_order):
                    found = self._measure(fine, True)
                if not found:
                    self.setting = self.setting.taking(2 * self.setting.steps)
                    continue
            if not found:
                self.level += 1
                continue
            allowed = self._allowed_in_time(found)
            if (found.in_time > allowed).any():
                if self._finds_better_split(found) or self._add_steps(found, allowed):
                    continue
                if not self.setting.wide:
                    self._widen()
                    continue
            resolved = found.in_space.max() <= IN_SPACE * self.tolerance
            if not at_top and (self.level < self.believed or not resolved):
                self.level, self._last_in_time, self._stalls = self.level + 1, None, 0
            elif found.errors(found.fine).max() <= self.tolerance:
                return found
            elif self._may_be_round_off(found):
                self._widen()
            elif found.in_space.max() < 0.8 * self.tolerance and self._add_steps(
                found, np.full_like(allowed, 0.15 * self.tolerance)
            ):
                continue
            else:
                return found

    def _may_be_round_off(self, found: Convergence) -> bool:
        size = found.variation + self.trials.size(self.trials.initial)
        narrow = not (self.setting.wide or self.trials.is_low_order)
        return narrow and bool(found.in_space[0] < 1e-4 * size)

    def _widen(self) -> None:
        self.setting = dataclasses.replace(self.setting, wide=True)
        self._last_in_time, self._stalls = None, 0
