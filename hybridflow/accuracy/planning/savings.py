"""From a run that meets the tolerance to the quickest one near it that still does."""

import dataclasses
import math
from collections.abc import Callable, Iterator

from hybridflow.accuracy.certificate import ACCEPTED
from hybridflow.accuracy.grids import scaled
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.trials import Setting, Trial
from hybridflow.accuracy.witness import Witness
from hybridflow.support.types import Points

Move = Callable[[Setting], Iterator[Setting]]  # what to try, until one is accepted


class Savings:
    """Changes one thing at a time, for as long as a quicker run can repay the search."""

    def __init__(self, found: Witness, runs: int, deadline: float) -> None:
        self.found, self.trials = found, found.trials
        self._errors: dict[Setting, float] = {}
        self.decomp = found.trials.decomp
        self._runs, self._deadline, self._started = runs, deadline, self.decomp.clock()
        self._first = found.fine.seconds
        self.best = found.fine
        for trial in list(self.trials.done.values()):
            if bool(trial.setting.ratio) == bool(found.fine.setting.ratio):
                self._consider(trial)

    def error(self, trial: Trial) -> float:
        """In tolerances."""
        if trial.setting not in self._errors:
            self._errors[trial.setting] = self.trials.worst(self.found.errors(trial))
        return self._errors[trial.setting]

    def _consider(self, trial: Trial, lighter: bool = False) -> bool:
        """A `lighter` run does less work for certain, whatever a short timing says."""
        quicker = lighter or trial.seconds < 0.95 * self.best.seconds
        fits = all(n <= m for n, m in zip(trial.setting.points, self.found.points))
        if self.trials.target.has_shore:
            fits = trial.setting.points == self.found.fine.setting.points
        if accepted := quicker and fits and self.error(trial) <= ACCEPTED:
            self.best = trial
        return accepted

    def _has_time(self) -> bool:
        own = self._started + 2 * self._first + self._runs / 2 * self.best.seconds
        return self.decomp.clock() < max(own, self._deadline)

    def _try(self, move: Move) -> bool:
        now = self.best.setting
        for setting in move(now):
            if setting == now or not self._has_time():
                continue
            same_kind = setting.on(now.points).taking(now.steps) == now and not now.tolerance
            lighter = same_kind and _work(setting) < _work(now)
            try:
                with self.trials.limited(math.inf if lighter else 2 * self.best.seconds + 0.02):
                    if self._consider(self.trials.run(setting), lighter):
                        return True
            except OutOfTime:
                self._deadline = self._started = -math.inf
        return False

    def _on(self, setting: Setting, points: Points) -> Setting:
        """In flux form the step follows the cells."""
        other = setting.on(points)
        if setting.tolerance or self.trials.chooses_steps or not self.trials.is_low_order:
            return other
        share = setting.steps / self.trials.fewest_steps(setting)
        return other.taking(share * self.trials.fewest_steps(other))

    def _scaled(self, setting: Setting, factors: float | list[float]) -> Setting:
        if self.trials.target.has_shore:
            return setting
        return self._on(setting, scaled(self.trials, setting.points, factors))

    def _single_precision(self, now: Setting) -> Iterator[Setting]:
        if not (self.trials.parts.problem.exceeds_float32 or self.trials.is_implicit):
            yield dataclasses.replace(now, wide=False)

    def _coarser(self, now: Setting) -> Iterator[Setting]:
        if self.error(self.best) < 0.3:
            yield self._scaled(now, 0.7)
        yield self._scaled(now, 0.87)

    def _coarser_along_one_axis(self, now: Setting) -> Iterator[Setting]:
        axes = range(len(now.points))
        for axis in axes if len(axes) > 1 else ():
            yield self._scaled(now, [0.65 if other == axis else 1 for other in axes])

    def _longer_steps(self, now: Setting) -> Iterator[Setting]:
        if self.trials.chooses_steps and now.steps * self.trials.writes < self.best.taken / 2:
            return
        # An implicit step could grow until its error is luck, which a stop then changes.
        if (
            now.tolerance
            and self.trials.is_implicit
            and now.steps <= self.found.rough.setting.steps
        ):
            return
        if now.tolerance:
            yield from (now.finer(0.5), now.finer(0.7))
            return
        # Past a Courant number of about one, a limiter lets a shock ring.
        least = 0.55 * self.trials.fewest_steps(now) if self.trials.is_low_order else 1
        for share in (0.5, 0.8) if self.error(self.best) < 0.6 else (0.8,):
            longer = now.taking(max(least, math.floor(share * now.steps)))
            yield longer
            if now.ratio and self.trials.is_configurable and not self.trials.is_low_order:
                substeps = math.ceil(now.substeps * now.steps / longer.steps)
                yield dataclasses.replace(longer, substeps=substeps)

    def _equal_steps(self, now: Setting) -> Iterator[Setting]:
        """They save the estimate of each step's error, and need not be halves of each other."""
        if now.tolerance and not self.trials.is_implicit:
            equal, mean = dataclasses.replace(now, tolerance=None), self._mean_steps()
            least = 0.55 * self.trials.fewest_steps(equal) if self.trials.is_low_order else 1
            yield from (equal.taking(max(least, share * mean)) for share in (0.5, 0.8, 1.2))

    def _mean_steps(self) -> float:
        return max(self.best.taken / self.trials.writes, self.best.setting.steps)

    def _tuned(self, now: Setting) -> Iterator[Setting]:
        if not self.trials.can_tune or now.ratio:
            return
        if now.tuning.dealias and self.trials.target.can_alias:
            aliased = dataclasses.replace(now, tuning=now.tuning._replace(dealias=False))
            yield from (aliased, self._scaled(aliased, 1.12), self._scaled(aliased, 1.25))
        if self._mean_steps() > 1 and (split := self.trials.split(self.found.fine)):
            centred = dataclasses.replace(now, tuning=now.tuning._replace(split=split))
            yield centred.taking(math.floor(0.7 * now.steps))

    def _other_hybrid(self, now: Setting) -> Iterator[Setting]:
        if not now.ratio:
            return
        if self.trials.is_configurable:
            yield dataclasses.replace(now, ratio=now.ratio + 0.5)
            yield dataclasses.replace(now, substeps=math.ceil(now.substeps / 2))
        longer = now.taking(math.floor(0.6 * now.steps))
        yield dataclasses.replace(longer, damping=2.0)
        if self.trials.target.has_waves:
            yield dataclasses.replace(longer, plain_midpoint=not now.plain_midpoint)

    def _alone(self, now: Setting) -> Iterator[Setting]:
        """The prior with no correction, on its own grid or on any up to the hybrid's finest."""
        if not now.ratio:
            return
        plain = Setting(self.trials.prior_points(now), now.steps * now.substeps, now.wide)
        yield plain
        if self.trials.is_configurable:
            finer = plain.on(self.found.points)
            yield from (finer, finer.taking(2 * finer.steps))

    def run(self) -> Trial:
        moves = [
            self._equal_steps,
            self._single_precision,
            self._alone,
            self._tuned,
            self._coarser,
            self._longer_steps,
        ]
        moves += [self._other_hybrid, self._coarser_along_one_axis]
        while self._has_time() and any([self._try(move) for move in moves]):  # noqa: C419
            pass
        return self.best


def _work(setting: Setting) -> int:
    return setting.steps * math.prod(setting.points)
