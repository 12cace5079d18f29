"""Chooses the time steps and the precision of a climb's runs, and estimates their error in time."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import torch

from hybridflow.accuracy.differences import RunDifferences, sizes, variation
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import MOTION, UNIFORM_SCALE, Setting, Trial, Trials
from hybridflow.backends.registry import tuned
from hybridflow.errors import InstabilityError
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import StepTolerance

# The order at which the error is taken to fall with the steps: less than the schemes', for safety.
_PLAIN_ORDER, _HYBRID_ORDER = 2.5, 1.5
# Numbers of steps in an output interval:
_FEWEST_STEPS = 2  # so that a run with longer steps can show their error
_FEW_STEPS = 5  # With fewer, the error need not yet fall at the order of the scheme.
_MOVING_STEPS = 7  # the fewest if steps follow the motion: a prime, which few periods divide
_STEPS_FOR_SPLIT = 12  # Fewer leave a better split too little to save.
_MANY_STEPS = 100  # If stability asks for more, their error is slight.
_MOST_STEPS = 2**20
_FEWER = 0.8  # Above this ratio of their steps, two runs count as taking the same ones.
_PARTLY_LONGER = 0.5  # the error over the distance from a run of which only some steps are longer
# Retries of an unstable run that may get no further: on any grid, and on the last.
_MOST_FUTILE, _MOST_FUTILE_ON_LAST = 3, 7
_MOST_FUTILE_SPLITS = 2
# The safety factor and the limit when steps are shortened, since the order predicts only roughly.
_MARGIN, _MOST_SHORTENING = 1.3, 4
# The loosest relative tolerance of a step at which its embedded estimate can be trusted.
_LOOSEST_EXPLICIT, _LOOSEST_IMPLICIT = 4e-3, 5e-4
_STALE = 30  # the factor by which a field's variation may differ from the scale of its steps' error
_FLOAT64_NOISE = 1e-9  # A field that varies by under this share of the largest may be mere noise.
_GUESSED_SCALE = 1e-7  # of the largest field, for one that starts at zero and may stay tiny
_UNIFORM = 1e-5  # A field that varies by under this share of its size starts uniform.
_FLOAT32_NOISE = 1000 * torch.finfo(torch.float32).eps  # of a field's size, over a whole run
_VALUES_FOR_FLOAT32 = 2**13  # A smaller state is stepped no quicker in single precision.
# Of the zero-padding that removes all aliasing. What aliasing is left is far below the error of
# truncation, and transforms in 2-D and 3-D take a third less time.
_SOME_PADDING = 0.4


class Steps:
    """The time steps and the precision of a climb from the solver `setting`, as it learns them.

    A plain solver's steps follow their local error, and a hybrid's are equal. If the setting has a
    step tolerance already, the climb starts with that.

    Attributes:
        needs_float64: Whether single precision is too inexact, on any grid.
    """

    def __init__(self, trials: Trials, setting: Setting) -> None:
        self.trials, self.setting, problem = trials, setting, trials.parts.problem
        self._is_adaptive = trials.solver.is_configurable and not setting.is_hybrid
        self._sizes, varied = sizes(trials, [trials.initial]), variation(trials)
        largest = self._sizes.max(axis=(0, 1))
        guessed = np.where(varied > _UNIFORM * largest, varied, UNIFORM_SCALE * largest)
        self._scales = trials.tolerance.variation = guessed
        self._shortening, self._split_grids, self._futile_splits = 1.0, set[Points](), 0
        # Data that change quickly cut the run into intervals, and each gets the fewest steps.
        pieces = trials.target.timeline.intervals(trials.began, trials.timetable.until)
        self._intervals = max(len(pieces), trials.timetable.writes)
        has_many = self._is_adaptive and trials.timetable.writes > _MANY_STEPS
        self._fewest = 1 if has_many else _FEWEST_STEPS
        prefers_double = problem.precision == torch.float64 and not trials.solver.tuning
        is_double = prefers_double or trials.solver.is_implicit
        self.needs_float64 = is_double or problem.exceeds_float32
        if self._is_adaptive and not setting.tolerance:
            self._control()
        if self._is_adaptive and trials.solver.tuning and len(setting.points) > 1:
            self._pad(_SOME_PADDING)
        self.setting = self.setting.taking(max(self.setting.steps, self._fewest))

    def on(self, points: Points) -> Setting:
        """The present setting on a grid of `points`, in single precision if that pays there."""
        trials = self.trials
        is_small = self._is_adaptive and trials.values(points) < _VALUES_FOR_FLOAT32
        is_noisy = trials.tolerance.worst(_FLOAT32_NOISE * self._sizes) > 1
        return replace(
            self.setting.on(points), is_float64=self.needs_float64 or is_small or is_noisy
        )

    def _pad(self, share: float) -> None:
        self.setting = replace(self.setting, tuning=self.setting.tuning._replace(dealias=share))

    def dealias_fully(self) -> bool:
        """Remove all aliasing, which may have blown a run up, and return whether there was any."""
        was_aliased = self.setting.tuning.dealias < 1
        self._pad(1.0)
        return was_aliased

    def _control(self) -> None:
        """Set the local error tolerance of the adaptive steps from the tolerance of the run.

        With s the smallest ratio of a field's allowed error to its scale, the relative tolerance is
        s for an implicit scheme and s^(3/4) for an explicit one, up to a cap.
        """
        trials, tolerance = self.trials, self.trials.tolerance
        if trials.solver.chooses_steps or trials.parts.problem.is_steady:
            return
        allowed = np.minimum(tolerance.allowed, HUGE)
        scales = np.where(self._scales > 0, self._scales, allowed)
        share = float(np.where(self._scales > 0, allowed / scales, 1).min())
        # The error of a run and of an implicit step is of fourth order, an explicit one's of third.
        relative = min(share**0.75, _LOOSEST_EXPLICIT)
        relative = min(share, _LOOSEST_IMPLICIT) if trials.solver.is_implicit else relative
        absolute = tuple(np.repeat(relative * scales, tolerance.channels).tolist())
        is_dense = trials.records or bool(trials.goal.condition)
        first = replace(
            self.setting, tolerance=StepTolerance(absolute, relative, MOTION * is_dense)
        )
        is_cut = self._intervals > _MOVING_STEPS * trials.timetable.writes or self._fewest == 1
        fewest = _MOVING_STEPS if is_dense and not is_cut else self._fewest
        self.setting = first.taking(fewest).finer(self._shortening)

    def shorten(self, excess: float) -> bool:
        """Shorten the steps so as to divide their error by `excess`, and return whether it could.

        Adaptive steps are shortened by a power of two, so that those of successive runs nest.
        """
        order = 1 + (_HYBRID_ORDER if self.setting.is_hybrid else _PLAIN_ORDER)
        factor = float(np.clip((_MARGIN * excess) ** (1 / order), _MARGIN, _MOST_SHORTENING))
        factor = 2 ** round(math.log2(max(factor, 2))) if self._is_adaptive else factor
        self.setting, self._shortening = self.setting.finer(factor), factor * self._shortening
        return self.setting.steps < _MOST_STEPS

    def learn_from(self, run: Trial) -> bool:
        """Adapt the steps to a `run`, and return whether they changed, so it must be repeated."""
        if not run.finished:
            return self._guess_scales()
        self._sizes = np.maximum(self._sizes, sizes(self.trials, [run.frames[-1].state]))
        return self._learn_scales(run) or self._improve_split(run)

    def _learn_scales(self, run: Trial) -> bool:
        """Scale the step control by each field's variation in a `run`, if its scale is far off."""
        varied = self.trials.tolerance.variation = variation(self.trials, run)
        has_shrunk = (self._scales > _STALE * varied) & (varied > 0)
        is_stale = (has_shrunk | (varied > _STALE * self._scales)).any()
        if not (is_stale and self._is_adaptive):
            return False
        is_signal = varied > _FLOAT64_NOISE * varied.max()
        scales, before = np.where(is_signal, varied, self._scales), self.setting
        if (scales != self._scales).any():
            self._scales = scales
            self._control()
        return self.setting != before

    def _guess_scales(self) -> bool:
        """Give the fields that start at zero a small scale, and return whether there were any.

        Without one a field's local error is not controlled, which may have blown a run up.
        """
        if not self.setting.tolerance or self._scales.all():
            return False
        guess = _GUESSED_SCALE * (self._scales.max() or 1)
        self._scales = np.where(self._scales > 0, self._scales, guess)
        self.trials.tolerance.variation = self._scales
        self._control()
        return True

    def _improve_split(self, run: Trial) -> bool:
        """Try a better split of a spectral solver's equations, and return whether it was adopted.

        Linear terms fitted to the `run` move from the explicit part F to the linear part L. The
        split is tried once on each grid whose run takes many steps, and kept if it saves steps.
        """
        trials, setting = self.trials, run.setting
        is_cheap = run.taken < self._intervals * max(_STEPS_FOR_SPLIT, 3 * setting.steps)
        is_futile = (
            self._futile_splits >= _MOST_FUTILE_SPLITS or setting.points in self._split_grids
        )
        if is_cheap or is_futile or not (self._is_adaptive and trials.solver.tuning):
            return False
        self._split_grids.add(setting.points)
        tuning = setting.tuning._replace(split=trials.target.split(*trials.snapshots(run, 11)))
        with contextlib.suppress(TooManySteps):
            centred = replace(setting, tuning=tuning)
            if centred != setting and trials.run(centred, _FEWER * run.taken).finished:
                self.setting = replace(self.setting, tuning=tuning)
                return True
        self._futile_splits += 1
        return False

    def stable_run(self, points: Points, is_last: bool) -> Trial:
        """Run the grid of `points`, with more and more equal steps until the run is stable.

        Each retry has 1.5 times the steps, and later twice. After several retries that get no
        further, it returns the trial that blew up. Adaptive steps are run only once.
        """
        trials, setting = self.trials, self.on(points)
        reached, failures, futile = -1, 0, 0
        while not (trial := trials.run(setting)).finished and not self._is_adaptive:
            futile = futile + 1 if len(trial.frames) <= reached else 0
            reached, failures = max(reached, len(trial.frames)), failures + 1
            steps = setting.steps * (1.5 if failures < 4 else 2)
            if futile == _MOST_FUTILE and reached == 1 and trials.solver.is_configurable:
                with contextlib.suppress(InstabilityError):  # It may just be stiff.
                    prior = tuned(trial.trials.solver, points, setting.tuning)
                    if (substeps := prior.substeps(trials.tau(setting))) > 2:
                        steps, futile = substeps * setting.steps, 0
            if futile > (_MOST_FUTILE_ON_LAST if is_last else _MOST_FUTILE) or steps > _MOST_STEPS:
                self.setting = self.setting.taking(max(self.setting.steps, setting.steps / 4))
                return trial
            setting = setting.taking(steps)
        self.setting = self.setting.taking(setting.steps)
        return trial

    def other_steps(self, run: Trial, fall_with_cells: bool = False) -> tuple[Trial, float] | None:
        """Repeat a `run` with other steps. Returns that, and the run's error over their distance.

        The steps are twice as long, wherever stability allows. Where it does not, their error shows
        from grid to grid if they `fall_with_cells`, and otherwise takes a run with shorter steps.
        Returns None if there is no error in time that the grids do not show.
        """
        trials, setting, writes = self.trials, run.setting, self.trials.timetable.writes
        mean, order = run.taken / writes, _HYBRID_ORDER if setting.is_hybrid else _PLAIN_ORDER
        is_by_cfl = trials.solver.chooses_steps and self._is_adaptive and mean > setting.steps
        if is_by_cfl or trials.parts.problem.is_steady:
            return None
        if mean > 1 and (rough := trials.run(setting.finer(0.5))).finished:
            if rough.taken <= _FEWER * run.taken:
                share = 1 / (min(run.taken / rough.taken, 2) ** order - 1)
                return rough, share * (2 if mean < _FEW_STEPS else 1)
            if self._is_adaptive and (fall_with_cells or mean >= _MANY_STEPS):
                return rough, _PARTLY_LONGER
        return trials.run(setting.taking(mean).finer(2)), 1 / (1 - 2**-order)

    def error(self, run: Trial, differences: RunDifferences, fall_with_cells: bool) -> Array:
        """Estimate the error in time `(write, member, quantity)` of a `run`, by `other_steps`."""
        if (found := self.other_steps(run, fall_with_cells)) and found[0].finished:
            points = run.setting.points if run.trials.target is self.trials.target else None
            return found[1] * differences.between(run, found[0], points)
        shape = len(run.judged), len(self.trials.initial), len(self._scales)
        return differences.padded(np.full(shape, HUGE if found else 0.0))
