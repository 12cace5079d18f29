"""Estimates the errors of a climb's run, by comparing it with other runs.

The changes from one grid to the next estimate the error in space. The error in time is controlled
within each run, and measured on the grid before the last, where that is cheap.
"""

from dataclasses import replace

import numpy as np

from hybridflow.accuracy.answer import ACCEPTED, Answer
from hybridflow.accuracy.differences import RunDifferences, sizes, variation
from hybridflow.accuracy.grids import OCTAVE, Ladder, is_within, octaves
from hybridflow.accuracy.limits import CHEAP_SECONDS, DEAR_SECONDS
from hybridflow.accuracy.steps import Steps
from hybridflow.accuracy.trials import Trial
from hybridflow.accuracy.unresolved import checks_for, has_finer_data, judging_grid, unresolved
from hybridflow.support.types import Array, Points

# The share of the tolerance, or of a larger error in space, for the error in time. A low-order
# scheme's two errors add, and a series' add in their squares.
_LOW_ORDER_IN_TIME, _SPECTRAL_IN_TIME = 0.35, 0.6
NEAR_TOLERANCES = 10  # A run within so many has the error in time that finer grids will have.
_APART = 0.6  # of the tolerance. Runs that differ by more do not agree by having lost the same.
_NEGLIGIBLE = 0.1  # of the tolerance. A smaller change between two grids needs no third.
_DECAYING = 0.8  # What a grid lacks is a decaying tail if it is under this share of the last's.
# A field may be mere noise if it varies by under this share of the largest field, and by under so
# many times the difference of two runs.
_FLOAT64_NOISE, _FLOAT32_NOISE, _ABOVE_NOISE = 1e-9, 1e-6, 3
_CONVERGING = 0.7  # Grids converge if each change is under this share of the one before.
_MORE_STEPS = 1.15  # With so many times the steps of the last grid, their error is about half.
_SAFETY = 1.35  # A run's error over its distance from one with twice the points, at second order
_FEW_VALUES = 2**15  # of a state, up to which a comparison costs far less than a run
_FEW_SAMPLES = 2**17  # of a state, up to which it costs little to sample it on a finer grid
_FAR_FINER = 8  # times the points: a grid whose own error of sampling does not matter


class RunErrors:
    """Estimates the errors of runs with the given `steps`, on the present grid of a `ladder`.

    Attributes:
        ratio: The factor by which the error in space fell from the grid before to the last judged.
        in_time: The share of the tolerance that the error in time may take.
    """

    def __init__(self, steps: Steps, ladder: Ladder) -> None:
        self._trials, self._steps, self._ladder = steps.trials, steps, ladder
        self.differences, self.ratio = RunDifferences(steps.trials), 0.5
        self.in_time = _LOW_ORDER_IN_TIME if steps.trials.is_low_order else _SPECTRAL_IN_TIME
        self._measured: tuple[Trial, Array] | None = None  # the last error in time, with its run

    def answer(self, fine: Trial) -> Answer:
        """The run `fine`, with its estimated errors in space and in time."""
        self._ignore_noise(fine)
        coarser, tolerance = self.coarser(fine), self._trials.tolerance
        if coarser.finished and tolerance.is_overlooked.any():
            tolerance.excuse_fading(variation(self._trials, coarser))
        self.differences.outputs.calibrate(fine)
        in_space = self._error_in_space(fine, coarser)
        in_time = self._error_in_time(fine, coarser, tolerance.worst(in_space))
        return Answer(self._trials, self.differences, fine, in_space, in_time)

    def coarser(self, fine: Trial, strides: int = 1) -> Trial:
        """The run on the grid that is `strides` places below that of the run `fine`.

        If there is no such grid, or that run blows up, `fine` restricted to a coarser grid stands
        in for it, marked as unfinished. The run two places below may have had other steps.
        """
        points, done = self._ladder.below(strides), self._trials.done.values()
        if points != self._ladder.below(strides - 1) and self._trials.resamples:
            earlier = [x for x in done if strides > 1 and x.setting.points == points and x.finished]
            trial = max(earlier, key=lambda x: x.taken, default=None)
            if (trial := trial or self._trials.run(self._steps.on(points))).finished:
                return trial
        else:  # The ladder is continued downwards.
            points = tuple(max(4, 2 * round(n * 0.7**strides / 2)) for n in fine.setting.points)
        space = fine.trials.target
        frames = [replace(x, state=space.resample(x.state, points)) for x in fine.frames]
        return replace(fine, setting=fine.setting.on(points), frames=frames, failure="")

    def _ignore_noise(self, fine: Trial) -> None:
        """Exempt the fields that are only numerical noise from a tolerance that is a percentage.

        Such a field is tiny, and varies little more than it differs from a run with other steps.
        """
        trials, varied = self._trials, self._trials.tolerance.variation
        least = (_FLOAT64_NOISE if fine.setting.is_float64 else _FLOAT32_NOISE) * varied.max()
        if not ((varied > 0) & (varied <= least)).any():
            return
        other = (self._steps.other_steps(fine) or [self.coarser(fine)])[0]
        noise = self.differences.of_fields(fine, other).max(axis=(0, 1))
        is_noise = varied <= _ABOVE_NOISE * noise
        if trials.target.has_shore:  # A lake at rest stirs by round-off, on each grid anew.
            is_noise |= ~sizes(trials, [trials.initial]).any(axis=(0, 1))
        trials.tolerance.variation = varied * (~is_noise | (varied > least))

    def _error_in_space(self, fine: Trial, coarser: Trial) -> Array:
        """Estimate the error in space of the run `fine`, from the changes between three grids.

        If there is no `coarser` run to confirm the target grid, a finer one does.
        """
        trials, differences, points = self._trials, self.differences, fine.setting.points
        unknown = differences.padded(trials.tolerance.variation[None, None])
        factor = trials.refinement(tuple(n + 1 for n in points))
        if not (coarser.finished or self._ladder.level or self._ladder.obstacle(OCTAVE)):
            finer = trials.run(self._steps.on(tuple(factor * n for n in points)))
            if finer.finished:
                return _SAFETY * differences.between(finer, fine)
        if coarser.finished and trials.values(points) <= _FEW_VALUES:
            change = differences.between(fine, coarser)
            if trials.tolerance.worst(change) <= _NEGLIGIBLE:
                return change
        runs, uneven = (self.coarser(fine, 2), coarser, fine), 1.0
        if (
            self._ladder.made
            and (before := octaves(runs[0].setting.points, self._ladder.made[0])) > 0
        ):
            uneven = octaves(self._ladder.made[0], points) / before
        errors, self.ratio = differences.remainder(*runs, uneven)
        return np.asarray(errors + unknown * bool(self._ladder.level and not coarser.finished))

    def _error_in_time(self, fine: Trial, coarser: Trial, in_space: float) -> Array:
        """Estimate the error in time of the run `fine`, whose error `in_space` is in tolerances.

        A dear run is not repeated while the grids converge: the `coarser` one stands in for it. So
        does an earlier one, if its error was small and it had the same setting.
        """
        may_do, worst = in_space <= ACCEPTED, self._trials.tolerance.worst
        is_dear = fine.work > CHEAP_SECONDS and coarser.finished
        # A series that does not converge may be chaotic, which only its own run can show.
        converges = may_do or self._trials.is_low_order or self.ratio < _CONVERGING
        if self._measured and converges:
            run, errors = self._measured
            is_alike = run.setting == self._steps.on(run.setting.points)
            if is_alike and fine.setting.tolerance and worst(errors) <= self.in_time:
                return errors
        run = coarser if is_dear and converges else fine
        fall_with_cells = coarser.finished and fine.taken >= _MORE_STEPS * coarser.taken
        errors = self._steps.error(run, self.differences, fall_with_cells)
        self._measured = (run, errors) if in_space <= NEAR_TOLERANCES and errors.any() else None
        return errors

    def lacking(self, fine: Trial, growing: Points) -> Array:
        """The error of the spectral run `fine` from the scales that it lacks.

        Its estimate can be far too high. So where the coarser run lacks much more, it is scaled
        by the ratio of that run's true distance from `fine` to that run's estimate. That
        run must have the points that the `growing` waves need, or its estimate grows with them.
        """
        coarser, worst = self.coarser(fine), self._trials.tolerance.worst
        change = self.differences.of_fields(fine, coarser)
        # Runs that differ have not lost the same waves, so a dear check of that is left out.
        is_apart = fine.work > DEAR_SECONDS and coarser.finished and worst(change) > _APART
        if is_apart and not has_finer_data(fine):
            return self.differences.padded(0 * change)
        grid = judging_grid(fine)
        errors = unresolved(fine, grid, checks := checks_for(fine, grid))
        is_comparable = coarser.finished and is_within(growing, coarser.setting.points)
        if worst(errors) > _NEGLIGIBLE and is_comparable:
            before = unresolved(replace(coarser, trials=fine.trials), grid, checks).max(axis=0)
            seen = change.max(axis=0)
            is_tail = errors.max(axis=0) < _DECAYING * before
            errors = errors * np.where(is_tail, np.minimum(1, seen / before), 1)
        return self.differences.padded(errors)

    def of_sampling(self, fine: Trial) -> Array | float:
        """The error of the spectral run `fine` from the sampling of its initial state.

        A grid mistakes short waves for long ones, and widens a narrow peak. All runs from the same
        samples agree on that, so the state is sampled on a finer grid, and run again if it differs.
        That is dear for a large state, and is left out if a grid below the target holds it.
        """
        owner, points, worst = fine.trials, fine.setting.points, self._trials.tolerance.worst
        is_dear = self._ladder.level < 0 and owner.values(owner.target.points) > _FEW_SAMPLES
        if is_dear or not owner.can_refine:
            return 0.0
        factor = owner.refinement(tuple(n + 1 for n in owner.target.points))
        values = owner.values(owner.target.points) * factor ** len(points)
        # A peak may lie as far from the nearest point on the next grid, so go further if cheap.
        while factor < _FAR_FINER and values * factor ** len(points) <= _FEW_SAMPLES:
            factor, values = factor**2, values * factor ** len(points)
        if not owner.limits.has_room(0, values / owner.decomp.size, False):
            return 0.0
        finer = owner.parts.prior.problem.refined(factor).on(owner.decomp)
        given = owner.parts.read_states(owner.goal.initial).values
        anew = finer.sampled_state(owner.goal.initial)
        anew, given = (owner.target.resample(x.to(owner.initial), points) for x in (anew, given))
        if worst(sizes(owner, [change := anew - given])) <= _NEGLIGIBLE:
            return 0.0
        stepper, start = owner.stepper(fine.setting), owner.start(fine.setting)
        start = start + change.to(start)
        other = owner.run_with(fine.setting, stepper, stepper.project(start, start, owner.began))
        if not other.finished:
            return self.differences.padded(self._trials.tolerance.variation[None, None])
        return _SAFETY * self.differences.between(fine, other)
