"""The search from an accurate solver setting to the quickest nearby one within the tolerance."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from hybridflow.accuracy.grids import is_within, scaled
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.reference_run import ACCEPTED, ReferenceRun
from hybridflow.accuracy.trials import Setting, Trial

_QUICKER = 0.95  # A run must take under this share of the best time, or the gain may be noise.
_JITTER = 0.02  # the seconds by which the timing of a short run may be off
# Below these shares of the tolerance, a much coarser grid or much longer steps are worth a try.
_ROOM_FOR_GRID, _ROOM_FOR_STEPS = 0.3, 0.6
_LEAST_STABLE = 0.55  # of the stable steps in flux form. With fewer, a limiter lets a shock ring.


def _work(setting: Setting) -> int:
    """A measure of a run's cost: its grid points times its steps in each output interval."""
    return setting.steps * math.prod(setting.points)


class CostSearch:
    """A greedy search for the quickest solver setting that still meets the tolerance.

    It starts from the `reference` run, changes one choice at a time, and keeps a change if the run
    gets quicker. Each *move* is a method that yields variants of the best setting, the boldest
    first. The search ends when no move helps, or when the clock has passed both `deadline` and what
    a quicker run could save over the coming `runs`.
    """

    def __init__(self, reference: ReferenceRun, runs: int, deadline: float) -> None:
        self.reference, self.trials, self.best = reference, reference.trials, reference.fine
        self._runs, self._deadline, self._started = runs, deadline, self.trials.decomp.clock()
        self._error = functools.cache(lambda trial: self.trials.worst(reference.errors(trial)))
        for trial in list(self.trials.done.values()):
            if bool(trial.setting.ratio) == bool(reference.fine.setting.ratio):
                self._consider(trial)

    def run(self) -> Trial:
        """Search, and return the quickest trial whose estimated error is within the tolerance."""
        moves = [self._equal_steps, self._single_precision, self._uncorrected, self._tuned]
        moves += [self._coarser, self._longer_steps, self._other_hybrid, self._coarser_on_one_axis]
        while self._has_time() and sum(map(self._try, moves)):
            pass
        return self.best

    def _has_time(self) -> bool:
        """Whether the search for a quicker solver still has wall time left.

        It may last until the deadline, or as long as two reference runs and half the coming runs.
        """
        repaid = 2 * self.reference.fine.seconds + self._runs / 2 * self.best.seconds
        return self.trials.decomp.clock() < max(self._started + repaid, self._deadline)

    def _consider(self, trial: Trial, is_lighter: bool = False) -> bool:
        """Make `trial` the best so far if it is quicker and accurate enough, and return whether so.

        `is_lighter` says that it does less work for certain, so that a noisy timing is ignored.
        """
        is_quicker = is_lighter or trial.seconds < _QUICKER * self.best.seconds
        can_judge = is_within(trial.setting.points, self.reference.points)
        if self.trials.target.has_shore:
            can_judge = trial.setting.points == self.reference.fine.setting.points
        if accepted := is_quicker and can_judge and self._error(trial) <= ACCEPTED:
            self.best = trial
        return accepted

    def _try(self, move: Callable[[Setting], Iterator[Setting]]) -> bool:
        """Run the variants of the best setting that `move` yields, and say whether one is better.

        The first that is quicker and accurate enough becomes the best, and the rest are not run.
        """
        now = self.best.setting
        for setting in move(now):
            if setting == now or not self._has_time():
                continue
            same_kind = setting.on(now.points).taking(now.steps) == now and not now.tolerance
            lighter = same_kind and _work(setting) < _work(now)
            try:
                with self.trials.limited(math.inf if lighter else 2 * self.best.seconds + _JITTER):
                    if self._consider(self.trials.run(setting), lighter):
                        return True
            except OutOfTime:
                self._deadline = self._started = -math.inf
        return False

    def _scaled(self, setting: Setting, factors: float | list[float]) -> Setting:
        """A solver setting with `factors` times the grid points, or as it is if there is dry land.

        Equal steps of a finite-volume solver are rescaled to keep the Courant number.
        """
        trials = self.trials
        if trials.target.has_shore:
            return setting
        resized = setting.on(scaled(trials, setting.points, factors))
        if setting.tolerance or trials.solver.chooses_steps or not trials.is_low_order:
            return resized
        share = setting.steps / trials.fewest_steps(setting)
        return resized.taking(share * trials.fewest_steps(resized))

    def _least_steps(self, setting: Setting) -> float:
        """The fewest equal steps in an output interval that the search may try for a setting."""
        return _LEAST_STABLE * self.trials.fewest_steps(setting) if self.trials.is_low_order else 1

    def _mean_steps(self) -> float:
        """The mean number of steps in an output interval, in the quickest accurate run so far."""
        return max(self.best.taken / self.trials.writes, self.best.setting.steps)

    # The moves.

    def _equal_steps(self, now: Setting) -> Iterator[Setting]:
        """Yield settings with equal steps in place of adaptive ones, to save error estimates."""
        if now.tolerance and not self.trials.solver.is_implicit:
            equal, mean = replace(now, tolerance=None), self._mean_steps()
            least = self._least_steps(equal)
            yield from (equal.taking(max(least, share * mean)) for share in (0.5, 0.8, 1.2))

    def _single_precision(self, now: Setting) -> Iterator[Setting]:
        """Yield the setting in float32, unless the problem or an implicit solver needs float64."""
        if not (self.trials.parts.problem.exceeds_float32 or self.trials.solver.is_implicit):
            yield replace(now, is_float64=False)

    def _uncorrected(self, now: Setting) -> Iterator[Setting]:
        """Yield a hybrid's coarse solver alone, on its own grid and then on the reference run's."""
        if not now.ratio:
            return
        plain = Setting(self.trials.prior_points(now), now.steps * now.substeps, now.is_float64)
        yield plain
        if self.trials.solver.is_configurable:
            finer = plain.on(self.reference.points)
            yield from (finer, finer.taking(2 * finer.steps))

    def _tuned(self, now: Setting) -> Iterator[Setting]:
        """Yield spectral settings with no dealiasing, and then one with longer steps.

        The last moves linear terms that are fitted to the solution out of the explicit part.
        """
        if not self.trials.can_tune or now.ratio:
            return
        if now.tuning.dealias and self.trials.target.can_alias:
            aliased = now.tuned(dealias=False)
            yield from (aliased, self._scaled(aliased, 1.12), self._scaled(aliased, 1.25))
        if self._mean_steps() > 1 and (split := self.trials.split(self.reference.fine)):
            yield now.tuned(split=split).taking(math.floor(0.7 * now.steps))

    def _coarser(self, now: Setting) -> Iterator[Setting]:
        """Yield the setting `now` on grids with fewer points along all axes, the coarsest first."""
        if self._error(self.best) < _ROOM_FOR_GRID:
            yield self._scaled(now, 0.7)
        yield self._scaled(now, 0.87)

    def _longer_steps(self, now: Setting) -> Iterator[Setting]:
        """Yield the setting `now` with longer time steps, the longest first.

        A hybrid is also tried with more substeps in each step, so that their total stays the same.
        """
        trials, solver = self.trials, self.trials.solver
        if solver.chooses_steps and now.steps * trials.writes < self.best.taken / 2:
            return  # The Courant number sets the steps.
        if now.tolerance:
            # An implicit step could grow until its error is luck, which a stop then changes.
            if not solver.is_implicit or now.steps > self.reference.rough.setting.steps:
                yield from (now.finer(0.5), now.finer(0.7))
            return
        least = self._least_steps(now)
        for share in (0.5, 0.8) if self._error(self.best) < _ROOM_FOR_STEPS else (0.8,):
            longer = now.taking(max(least, math.floor(share * now.steps)))
            yield longer
            if now.ratio and solver.is_configurable and not trials.is_low_order:
                yield replace(longer, substeps=math.ceil(now.substeps * now.steps / longer.steps))

    def _other_hybrid(self, now: Setting) -> Iterator[Setting]:
        """Yield variants of a hybrid setting: with a cheaper coarse solver, or with longer steps.

        The longer steps come with damping of short waves, or with the defect's other midpoint rule.
        """
        if not now.ratio:
            return
        if self.trials.solver.is_configurable:
            yield replace(now, ratio=now.ratio + 0.5)
            yield replace(now, substeps=math.ceil(now.substeps / 2))
        longer = now.taking(math.floor(0.6 * now.steps))
        yield replace(longer, damping=2.0)
        if self.trials.target.has_waves:
            yield replace(longer, plain_midpoint=not now.plain_midpoint)

    def _coarser_on_one_axis(self, now: Setting) -> Iterator[Setting]:
        """Yield the setting with fewer points along each axis in turn, as one may be smoother."""
        axes = range(len(now.points))
        for axis in axes if len(axes) > 1 else ():
            yield self._scaled(now, [0.65 if other == axis else 1 for other in axes])
