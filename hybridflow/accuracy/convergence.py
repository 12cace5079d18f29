"""Refines a solver's grid and time step in turn, until a run is well within the tolerance.

That run is the *witness*: any other run's error is its distance from it, plus the witness's own.
With `u(g, n)` a run on grid `g` with `n` steps, the changes from one grid to the next estimate the
error in space, and `u(g, n) - u(g, n/2)` that in time. Errors are `(write, member, field)`.
"""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import numpy as np

from hybridflow.accuracy.beyond import is_aliased, looking_beyond
from hybridflow.accuracy.grids import first_believed, holding_growth, ladder, unresolved
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.trials import HUGE, Setting, Trial, Trials
from hybridflow.accuracy.witness import LOST, OF_HYBRIDS, OF_PLAIN, Witness, remainder
from hybridflow.errors import NO_SOLUTION, InstabilityError
from hybridflow.parallel.blocks import white_noise
from hybridflow.simulation.shocks import ShockWarning
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import StepTolerance

# The shares of the tolerance for the witness's errors in space and in time.
IN_SPACE, IN_TIME = 0.4, 0.3
MOST_STEPS = 2**20
_MANY_STEPS = 100  # from write to write. If stability asks for so many, their error is slight.


class BlowUp(InstabilityError):
    """No run gets past some time."""


def _order(setting: Setting) -> float:
    return 2.0 if setting.ratio else 3.5


class Refinement:
    """From `setting`, which says what kind of solver it is. With `near`, from its grid too."""

    def __init__(
        self, trials: Trials, setting: Setting, initial: Any = None, near: bool = False
    ) -> None:
        self._beyond = functools.cache(lambda: looking_beyond(trials, self._last.fine, initial))
        self.trials, self.setting, self.grids = trials, setting, ladder(trials)
        self.top, self.believed = len(self.grids) - 1, first_believed(trials, self.grids)
        self.level = min(2, self.top)
        self._is_aliased = functools.cache(lambda: is_aliased(trials, initial))
        if near:
            within = (all(n <= m for n, m in zip(setting.points, grid)) for grid in self.grids)
            self.believed = max(
                self.believed, next((k for k, x in enumerate(within) if x), self.top)
            )
            self.level = self.believed
        self.found: Witness | None = None
        self._failures: list[float] = []  # the times at which the last levels blew up
        self._split_tried: set[int] = set()
        self._futile_splits = 0
        self._resolved: dict[int, Array] = {}  # errors in space that shorter steps need not revise
        self._round_off_tried = self._is_alone = False  # The next coarser run may have blown up.
        self._units = trials.tolerance.variation = trials.variation()
        self._effort = 1.0  # how many times the steps have been shortened
        self._adaptive = trials.is_configurable and not setting.ratio
        if self._adaptive:
            self._control_steps()

    def _control_steps(self) -> None:
        """A first tolerance for each step. Its error is of third order, and a run's of fourth."""
        if self.trials.chooses_steps:
            return
        tolerance = self.trials.tolerance
        allowed = np.minimum(tolerance.allowed, HUGE)
        units = np.where(self._units > 0, self._units, allowed)
        shares = np.where(self._units > 0, allowed / units, 1e-2)
        relative = min(float(shares.min()) ** 0.75, 0.01)
        absolute = tuple(np.repeat(relative * units, tolerance.channels).tolist())
        if self.trials.is_implicit:  # Its error is of fourth order, as a run's is.
            relative = min(float(shares.min()), 1e-3)
            absolute = tuple(np.repeat(relative * units, tolerance.channels).tolist())
        first = dataclasses.replace(self.setting, tolerance=StepTolerance(absolute, relative))
        self.setting = first.taking(1).finer(self._effort)

    def _learn_units(self, fine: Trial, rough: Trial | None = None) -> bool:
        """Whether they have changed much. A field that is all noise has none."""
        trials, variation = self.trials, self.trials.variation(fine)
        if rough:
            noise = trials.gaps(fine, rough, fine.setting.points).max(axis=(0, 1))
            least = (1e-9 if fine.setting.wide else 1e-6) * variation.max()
            is_noise = variation <= 3 * noise
            if trials.target.has_shore:  # A lake at rest stirs by round-off, on each grid anew.
                is_noise |= ~trials.sizes([trials.initial]).any(axis=(0, 1))
            variation *= ~is_noise | (variation > least)
        elif self.found:
            variation *= trials.tolerance.variation > 0
        trials.tolerance.variation = variation
        stale = (variation > 30 * self._units) | (self._units > 30 * variation) & (variation > 0)
        if rough or not (self._adaptive and stale.any()):
            return False
        self._units = np.where(variation > 1e-9 * variation.max(), variation, self._units)
        before = self.setting
        self._control_steps()
        return self.setting != before

    def _guesses_units(self) -> bool:
        """A field that starts at zero has none, and its unwatched error may have blown a run up."""
        if not (self._adaptive and self._units.any()) or self._units.all():
            return False
        self._units = np.where(self._units > 0, self._units, 1e-7 * self._units.max())
        self._control_steps()
        return True

    def _stable(self) -> Trial:
        """A run on this level, with as many steps as that takes, unless more do not help."""
        trials, setting = self.trials, self.setting.on(self.grids[self.level])
        if self._adaptive:
            return trials.run(setting)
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
                self.setting = setting.taking(max(self.setting.steps, setting.steps / 4))
                return trial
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

    def _finds_better_split(self, fine: Trial) -> bool:
        """Tries the centred split once on each level, where many steps are taken."""
        trials, own = self.trials, fine.setting
        if self.level in self._split_tried or not (self._adaptive and trials.can_tune):
            return False
        if self._futile_splits > 1 or fine.taken < trials.writes * max(12, 3 * own.steps):
            return False
        self._split_tried.add(self.level)
        other = dataclasses.replace(own, tuning=own.tuning._replace(split=trials.split(fine)))
        with trials.limited(1.5 * fine.seconds):
            if (run := trials.run(other)).finished and run.taken < 0.8 * fine.taken:
                self.setting = other
        self._futile_splits += self.setting.tuning == own.tuning
        return self.setting.tuning != own.tuning

    def _shorten(self, factor: float) -> None:
        """Whole powers of two keep the steps of a run that chooses them nested in the last."""
        factor = 2 ** round(math.log2(max(factor, 2))) if self._adaptive else factor
        self.setting, self._effort = self.setting.finer(factor), self._effort * factor

    def _excess_in_time(self, found: Witness) -> float:
        """Steps are wasted far below the error in space.

        Where runs part, as in chaos, writes count up to the first that misses the tolerance.
        """
        shares = self.trials.tolerance.shares
        beyond = self.trials.sizes(found.changes) if found.changes else 0
        in_space, in_time = shares(found.in_space + beyond), shares(found.in_time)
        is_too_coarse = self.level < self.believed or in_space.max() > max(1, in_time.max())
        if self.level < self.top and is_too_coarse:
            return 0.0
        lost = self.trials.worst(LOST * self.trials.tolerance.variation[None, None])
        allowed = np.full_like(in_space, max(IN_TIME, 0.15 * in_space.max()))
        if 1 > in_space.max() > 0.8:  # Only with very short steps does that meet the tolerance.
            allowed /= 3
        if in_space.max() > max(lost, 1):
            allowed = np.maximum(IN_TIME, 0.15 * in_space)
            allowed[np.argmax(in_space > 1) + 1 :] = HUGE
        return float((np.minimum(in_time, lost + 2 * allowed) / allowed).max())

    def _has_shock(self, fine: Trial) -> bool:
        trials, start = self.trials, self.trials.start(fine.setting)
        if not trials.target.can_steepen:
            return False
        stepper = trials.stepper(dataclasses.replace(fine.setting, ratio=0))
        scales = np.repeat(trials.tolerance.variation, trials.tolerance.channels)
        stepper = dataclasses.replace(stepper, prior=trials.prior(fine.setting))
        watch = ShockWarning(stepper, start, start.new_tensor(scales))
        return any(watch.sees_shock(state.to(start)) for state in fine.states)

    def _blown_up(self, trial: Trial) -> None:
        """Raises once finer grids do not put it off."""
        self._failures.append(trial.reached - self.trials.began)
        last = self._failures[-3:]
        alike = len(last) == 3 and np.ptp(last) <= 0.01 * min(last) and self.level >= self.believed
        if self.level == self.top or alike:
            cause = f" {trial.failure}." * bool(trial.failure)
            raise BlowUp(
                f"No run gets past t = {trial.reached:.4g}, however short its steps.{cause} "
                + NO_SOLUTION
            )

    def _took_same_steps(self, fine: Trial, rough: Trial) -> bool:
        """Where stability and not the tolerance has set them, their gap hides their error."""
        is_few = fine.setting.steps < fine.taken / self.trials.writes < _MANY_STEPS
        is_explicit = self._adaptive and self.trials.can_tune
        return is_explicit and is_few and rough.taken > 0.8 * fine.taken

    def _measured(self, fine: Trial) -> Witness | None:
        trials, points = self.trials, fine.setting.points
        if (
            trials.chooses_steps
            and self._adaptive
            and fine.taken > 3 * fine.setting.steps * trials.writes
        ):
            rough: Trial | None = (
                fine  # Its steps fall with the cells, so the grids show both errors.
            )
        else:
            rough = trials.run(fine.setting.finer(0.5)) if fine.setting.steps > 1 else None
        if not (rough and rough.finished):
            return None
        if rough is not fine and self._took_same_steps(fine, rough):
            self.setting = self.setting.taking(fine.taken / trials.writes)
            return None
        self._learn_units(fine, self._on_level(self.level - 1, fine) if rough is fine else rough)
        points = trials.target.points if trials.is_low_order else points
        found = Witness(trials, fine, rough, *self._errors(fine, rough, points))
        self.found = self._last = found
        if self._has_shock(fine):
            if self.level == self.top:
                return dataclasses.replace(found, obstacle="shock")
            self.believed = max(self.believed, self.level + 1)
        if fine.setting.points != trials.target.points:
            return found
        in_space, in_time = trials.worst(found.in_space), trials.worst(found.in_time)
        in_doubt = (
            self._is_alone or in_space > IN_SPACE * (1 + trials.is_low_order) or self._is_aliased()
        )
        if in_doubt and in_time <= max(1, in_space) and (beyond := self._beyond()):
            return dataclasses.replace(found, in_space=beyond.left, changes=beyond.changes)
        return found

    def _errors(self, fine: Trial, rough: Trial, points: Points) -> tuple[Array, Array]:
        """In space and in time. A level that seems to do must pass the further checks."""
        trials = self.trials
        _, left = OF_HYBRIDS if fine.setting.ratio else OF_PLAIN
        if max(fine.taken, fine.setting.steps * trials.writes) < 5 * trials.writes:
            left *= 2  # So few steps need not show their order yet.
        in_time = left * trials.gaps(fine, rough, points)
        if self.level in self._resolved:
            return self._resolved[self.level], in_time
        runs = [self._on_level(self.level - k, fine) for k in (2, 1)]
        in_space, self._is_alone = remainder(trials, [*runs, fine], points), not runs[1].finished
        if self._is_alone and fine.setting.points != trials.target.points:
            in_space = in_space + trials.tolerance.variation  # A stand-in confirms nothing.
        if trials.worst(in_space) <= IN_SPACE:
            needed = self.top if self._is_aliased() else holding_growth(trials, self.grids, fine)
            self.believed = max(self.believed, needed)
            if self.level >= self.believed and not trials.is_low_order:
                self.found = Witness(trials, fine, rough, in_space, in_time)  # if time runs out
                in_space = np.maximum(in_space, unresolved(trials, fine))
        if trials.worst(in_space) <= IN_SPACE:
            self._resolved[self.level] = in_space
        return in_space, in_time

    def _grows_round_off(self, found: Witness) -> bool:
        """Asked once: whether noise in the last digit of the initial state passes the tolerance."""
        shares = self.trials.tolerance.shares(found.in_time)
        if (
            self._round_off_tried
            or not self.trials.can_tune
            or shares[-1] < max(1, 100 * shares[0])
        ):
            return False
        self._round_off_tried, trials, fine = True, self.trials, found.fine
        start = trials.start(fine.setting)
        start = start + 1e-16 * start.abs().max() * white_noise(trials.decomp, start)
        other = trials.timed(fine.setting, trials.stepper(fine.setting), trials.writes, start)
        return not other.finished or trials.worst(trials.gaps(fine, other, found.points)) > 1

    def _is_far_too_coarse(self, fine: Trial) -> bool:
        """Then its error in time is of no interest."""
        if self.level >= self.top - 1:
            return False
        trials, coarse = self.trials, self._on_level(self.level - 1, fine)
        gap = trials.gaps(fine, coarse, fine.setting.points)
        return trials.worst(gap) > 30 and bool((gap > 0.02 * trials.tolerance.variation).any())

    def _refined(self) -> Witness:
        trials, last, stalls = self.trials, math.inf, 0
        while True:
            if self.setting.steps < 2:
                self._shorten(2)
            if not (fine := self._stable()).finished:
                if not self._guesses_units():
                    self._blown_up(fine)
                    self.level += 1
                continue
            if self._learn_units(fine) or self._finds_better_split(fine):
                continue
            if self.level < self.believed - 2:
                self.level = min(self.level + 2, self.believed - 2)
                continue
            if self.level < self.believed or self._is_far_too_coarse(fine):
                self.level += 1
                continue
            if not (found := self._measured(fine)):
                self._shorten(2)
                continue
            self.found = found
            if found.obstacle:
                return found
            if self._grows_round_off(found):
                return dataclasses.replace(found, obstacle="round-off")
            excess, in_time = self._excess_in_time(found), trials.worst(found.in_time)
            stalls, last = (stalls + 1) * (in_time > 0.7 * last), in_time
            if excess > 1 and stalls < 3 and self.setting.steps < MOST_STEPS:
                self._shorten(np.clip((1.3 * excess) ** (1 / _order(self.setting)), 1.3, 4))
                continue
            if self.level >= self.believed and trials.worst(found.in_space) <= IN_SPACE:
                return found
            if self.level == self.top:
                cut = self.grids[-1] != trials.target.points
                return dataclasses.replace(found, obstacle="memory" * cut)
            self.level, last, stalls = self.level + 1, math.inf, 0

    def run(self) -> Witness:
        """If time runs out, the last that was found. With none, it raises `OutOfTime`.

        After the obstacle "round-off", a second call goes on.
        """
        try:
            return self._refined()
        except OutOfTime:
            if self.found is None:
                raise
            return dataclasses.replace(self.found, obstacle="time")
