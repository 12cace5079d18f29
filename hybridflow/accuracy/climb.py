"""Climbs a ladder of grids until a run is within the tolerance. That run is the answer.

The changes from one grid to the next estimate the error in space. The error in time is controlled
within each run, and measured on the grid before the last, where that is cheap.
"""

import contextlib
import math
from dataclasses import replace

import numpy as np

from hybridflow.accuracy.answer import ACCEPTED, AMPLIFIED, Answer
from hybridflow.accuracy.differences import RunDifferences, sizes, variation
from hybridflow.accuracy.grids import OCTAVE, Ladder, is_within
from hybridflow.accuracy.horizon import revised_timetable
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.steps import Steps
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.accuracy.unresolved import checks_for, has_finer_data, judging_grid, unresolved
from hybridflow.errors import NO_SOLUTION, InputError, InstabilityError
from hybridflow.parallel.blocks import white_noise
from hybridflow.problem.grid import label
from hybridflow.simulation.shocks import ShockCheck
from hybridflow.support.types import Array

IN_TIME = 0.35  # the share of the tolerance, or of a larger error in space, for the error in time
_AIM = 0.6  # of the tolerance. An error in space that is smaller needs no finer grid.
# The choice of the next grid aims at this share of the error that may be left. A series' errors
# fall ever faster, and a low-order scheme's a little more slowly than they have.
_SURE = 0.85
_NEGLIGIBLE = 0.1  # of the tolerance. A smaller change between two grids needs no third.
# Refinement is given up once the error has kept over a share of itself so many times in a row.
_STALLED_STEPS, _STALLED_GRID, _MOST_STALLS = 0.7, 0.9, 2
_CHEAP_SECONDS = 0.25  # of work, up to which a run is made on the target grid or repeated freely
_DEAR_SECONDS = 2.0  # of work, from which a run is not repeated or refined on a mere chance
# A low-order scheme's next grid is at least and at most so many levels up, and is the target grid
# if that lies within the last number.
_LEAST_JUMP, _MOST_JUMP, _NEAR_TARGET = 2, 12, 3
_HOPE = 0.85  # times the ratio by which errors have fallen: the best that can be hoped of the next
_DECAYING = (
    0.8  # What a grid lacks is a decaying tail if it is under this share of the last grid's.
)
# A field may be mere noise if it varies by under this share of the largest field, and by under so
# many times the difference of two runs.
_FLOAT64_NOISE, _FLOAT32_NOISE, _ABOVE_NOISE = 1e-9, 1e-6, 3
_SAME_TIME = 0.01  # Blow-ups within this share of each other's time belong to the equations.
# A grid is far too coarse if it differs from the last by so many tolerances and so much variation.
_FAR_TOLERANCES, _FAR_SHARE = 30, 0.02
_NEAR_TOLERANCES = 10  # A run within so many has the error in time that finer grids will have.
_CONVERGING = 0.7  # Grids converge if each change is under this share of the one before.
_SLIGHT = 0.02  # of the time limit: the work of a run that is worth a try in any case
_MORE_STEPS = 1.15  # With so many times the steps of the last grid, their error is about half.
_SAFETY = 1.35  # A run's error over its distance from one with twice the points, at second order
_FEW_VALUES = 2**15  # of a state, up to which a comparison costs far less than a run
_RUNS_LEFT = 2  # The rest of a climb takes about so many times the work of its last run.
_MOST_OCTAVES = 10  # No limit allows a grid that is finer by more.
_MOST_TIMETABLES = 6  # A stop that keeps moving is given no more.
RUNS_FOR_SAVINGS = 10  # Fewer do not repay a search for a cheaper solver than the answer's.


class BlowUp(InstabilityError):
    """Raised when every run blows up before the end time, however far it is refined."""


class Climb:
    """Refines the grid and the steps of one solver until its run meets the tolerance.

    `setting` says what kind of solver that is. The climb starts on a coarse grid, or on that
    setting's grid if `near` says that it is about right already.

    Attributes:
        level: That of the present grid on the ladder.
        lowest: The lowest level that can be an answer, since it holds the data and what grows.
        latest: The last run whose errors were estimated, which serves if time runs out.
    """

    def __init__(self, trials: Trials, setting: Setting, near: bool = False) -> None:
        self.trials, self.ladder, self.steps = trials, Ladder(trials), Steps(trials, setting)
        self.differences, stride = RunDifferences(trials), self.ladder.stride
        self.lowest = max(self.ladder.holding_data(), min(0, self.ladder.bottom + 2 * stride))
        self.level = max(self.lowest - stride, self.ladder.bottom)
        if near:
            self.level = self.lowest = max(self.lowest, self.ladder.adopt(setting.points))
        while self.ladder.obstacle(self.level):
            if self.level <= self.ladder.bottom:
                raise InputError("No grid fits in memory. Raise memory_limit (--memory-limit).")
            self.level -= stride
        self.latest: Answer | None = None
        self._may_leap = not near and trials.goal.runs < RUNS_FOR_SAVINGS
        self._blow_ups: list[float] = []  # how long the runs that blew up had lasted
        self._ratio = 0.5  # by which the error has fallen from the last grid to the present one
        self._shocks = self._timetables = self._grid_stalls = self._step_stalls = 0
        self._in_space = self._in_time = math.inf  # in tolerances, before the last refinement
        self._round_off_tried = False
        self._gaps = stride, stride  # the levels down to the next two grids of a comparison
        self._measured: tuple[Trial, Array] | None = None  # the last error in time, with its run

    def run(self) -> Answer:
        """Climb until the errors are within the tolerance or cannot fall, and return that run.

        If the result's `obstacle` is "round-off", a second call resumes the climb. At the time
        limit it returns the last run whose errors were estimated, or raises `OutOfTime` if there is
        none. Raises `BlowUp` if no run reaches the end time.
        """
        try:
            while not (answer := self._round()):
                if self.trials.limits.forbids(self.trials.decomp.clock()):
                    raise OutOfTime(
                        f"It had got to {label(self.ladder.points(self.level))} points."
                    )
        except (OutOfTime, MemoryError) as error:
            if self.latest is None:
                raise
            return replace(self.latest, obstacle="time" if type(error) is OutOfTime else "memory")
        return answer

    def _round(self) -> Answer | None:
        """Run the present grid. Return the answer, or else refine the grid or the steps."""
        fine = self.steps.stable_run(self.ladder.points(self.level), self.level >= 0)
        if self.steps.learn_from(fine) and (self.level >= self.lowest or not fine.finished):
            return None
        if not fine.finished:
            return self._after_blow_up(fine)
        self.trials.samples = self.differences.outputs.samples_for(fine)
        if self._leaps_to_target(fine) or self._is_mistimed(fine):
            return None
        if self._is_too_coarse(fine) and not self._move_up(self.ladder.stride, fine):
            return None
        self.latest = answer = self._judged(fine)
        if obstacle := self._basis_obstacle(answer):
            return replace(answer, obstacle=obstacle)
        if answer.worst <= ACCEPTED and self.level >= self.lowest:
            return answer
        if self._refines_steps(answer):
            return None
        obstacle = self._refine_grid(answer)
        return replace(answer, obstacle=obstacle) if obstacle else None

    # The choice of the next run.

    def _move_up(self, levels: int, run: Trial | None = None) -> str:
        """Go up by `levels`, but not past the target grid. Returns what prevents that, or "".

        Axes that resolve the finished `run` well enough stay as they are.
        """
        stride, before = self.ladder.stride, self.ladder.points(self.level)
        if run and self.level >= self.lowest and not self.ladder.obstacle(self.level + levels):
            fallen = self.ladder.hold_back(run)
            self.level, self.lowest = self.level - fallen, self.lowest - fallen
        level = self.level + levels
        is_near = self.trials.is_low_order and level >= -_NEAR_TARGET
        level += -level % self.ladder.stride if level > 0 and self.ladder.nests else 0
        level = 0 if self.level < 0 and (level > 0 or is_near) else level
        if obstacle := self.ladder.obstacle(level):
            return obstacle
        try:
            self.trials.holding(self.ladder.points(level))
        except InputError:  # The refined problem is past a limit of its discretisation.
            return "grid"
        # A series' dear runs are compared with those that have been made, however far below.
        is_made = run and run.work > _CHEAP_SECONDS and before == self.ladder.points(self.level)
        is_made = is_made and not self.trials.is_low_order and level - self.level >= _LEAST_JUMP
        self._gaps = (level - self.level, self._gaps[0]) if is_made else (stride, stride)
        self.level, self._in_time, self._step_stalls = level, math.inf, 0
        return ""

    def _leaps_to_target(self, run: Trial) -> bool:
        """Move to the target grid if a run there is cheap, and return whether it was."""
        may_leap, self._may_leap = self._may_leap and self.level < 0, False
        points = self.ladder.points(0)
        most = _CHEAP_SECONDS / self.trials.work(points, 1)
        if may_leap and run.setting.tolerance and run.taken < most and not self.ladder.obstacle(0):
            with contextlib.suppress(TooManySteps):
                self.level *= not self.trials.run(self.steps.on(points), most).finished
            return self.level == 0
        return False

    def _is_mistimed(self, run: Trial) -> bool:
        """Lay the writes out anew if a run's stop came at another time, and return whether so."""
        if self.level < self.lowest or self._timetables == _MOST_TIMETABLES:
            return False
        if (timetable := revised_timetable(run)) == self.trials.timetable:
            return False
        self.trials = self.steps.trials = self.trials.following(timetable)
        self.differences, self._timetables = RunDifferences(self.trials), self._timetables + 1
        self._measured = None
        return True

    def _is_too_coarse(self, fine: Trial) -> bool:
        """Whether the grid of the run `fine` is so coarse that its errors do not matter."""
        if self.level < self.lowest or self.level >= -self.ladder.stride:
            return self.level < self.lowest
        change = self.differences.of_fields(fine, self._coarser(fine), fine.setting.points)
        is_visible = bool((change > _FAR_SHARE * self.trials.tolerance.variation).any())
        return self.trials.tolerance.worst(change) > _FAR_TOLERANCES and is_visible

    def _refines_steps(self, answer: Answer) -> bool:
        """Shorten the steps or raise the precision if that is what `answer` lacks, and say so."""
        tolerance = self.trials.tolerance
        in_space, in_time = tolerance.shares(answer.in_space), tolerance.shares(answer.in_time)
        if (
            self.trials.is_low_order
        ):  # At a jump, the error in space comes and goes with the writes.
            in_space = in_space.max(keepdims=True)
        # A cheap run settles the steps for the grids to come, which will need them.
        excess, on_finer = (
            float((in_time / (IN_TIME * np.maximum(1, in_space / far))).max())
            for far in (1, _NEAR_TOLERANCES if self.level < 0 else 1)
        )
        excess = on_finer if answer.fine.work < _DEAR_SECONDS or excess > 1 else excess
        if in_space.max() <= _AIM and self.level >= self.lowest:
            excess = max(excess, answer.worst / ACCEPTED)
        if excess <= 1 or not in_time.any():
            return False
        has_stalled, self._in_time = in_time.max() > _STALLED_STEPS * self._in_time, in_time.max()
        if has_stalled and not answer.fine.setting.is_float64:
            self.steps.needs_float64, self._in_time = True, math.inf
            return True
        self._step_stalls = self._step_stalls + 1 if has_stalled else 0
        return self._step_stalls <= _MOST_STALLS and self.steps.shorten(excess)

    def _refine_grid(self, answer: Answer) -> str:
        """Move to the grid that `answer` calls for. Returns what prevents that, or ""."""
        fine, stride, level = answer.fine, self.ladder.stride, self.level
        error = self.trials.tolerance.worst(answer.in_space)
        has_stalled, self._in_space = error > _STALLED_GRID * self._in_space, error
        self._grid_stalls = self._grid_stalls + 1 if has_stalled and level > 0 else 0
        if level >= self.lowest and (error <= _AIM or (level >= 0 and answer.is_chaotic)):
            return "stall"  # It is the error in time that does not fall.
        if not self.trials.resamples:
            return "grid"
        levels = least = stride
        if self.trials.is_low_order and level >= self.lowest:
            in_time = min(self.trials.tolerance.worst(answer.in_time), IN_TIME)
            aim = min(_AIM, _SURE * (ACCEPTED - in_time))  # Its errors in space and in time add.
            jumps = (stride * math.log(aim / error, x * self._ratio) for x in (1, _HOPE))
            levels, least = (max(_LEAST_JUMP, math.ceil(x)) for x in jumps)
        elif fine.work > _CHEAP_SECONDS and level >= self.lowest:
            needed = self._gaps[0] * math.log(_SURE * ACCEPTED / error, self._ratio)
            levels = max(_LEAST_JUMP, round(needed)) if needed < 2 * stride else stride
        levels = stride if levels > _MOST_JUMP or (self.ladder.nests and level >= 0) else levels
        # A cheap run is always worth a try. Errors at a jump fall only by fits and starts.
        if level >= 0 and self._work_above(fine, levels) > _SLIGHT * self.trials.limits.seconds:
            if self._grid_stalls >= _MOST_STALLS and self.trials.target.error_ratio != 2:
                return "stall"
            if _RUNS_LEFT * self._work_above(fine, least) > self.trials.limits.seconds:
                return self.ladder.obstacle(level + 1) or "cost"
        return self._move_up(levels, fine)

    def _work_above(self, run: Trial, levels: int) -> float:
        """The work of a run like `run` on the grid that is so many `levels` higher."""
        points = self.ladder.points(self.level + min(levels, _MOST_OCTAVES * OCTAVE))
        growth = max(n / m for n, m in zip(points, run.setting.points))
        return self.trials.work(
            points, run.taken * (1 if self.trials.solver.is_implicit else growth)
        )

    def _after_blow_up(self, run: Trial) -> Answer | None:
        """Move up from a `run` that blew up, or raise `BlowUp` if a finer grid cannot help.

        That is so two grids past the target, or once successive grids have blown up at about the
        same time: three of them, or two past the target.
        """
        self._blow_ups.append(run.reached - self.trials.began)
        count, stride = 2 if self.level > 0 else 3, self.ladder.stride
        is_same = len(last := self._blow_ups[-count:]) == count and np.ptp(
            last
        ) <= _SAME_TIME * min(last)
        is_hopeless = self.level >= 2 * stride or (is_same and self.level >= self.lowest)
        if (is_hopeless or self.level >= 0) and self.steps.dealias_fully():
            self._blow_ups.clear()
            return None
        if self.latest and is_within(self.ladder.points(0), self.latest.fine.setting.points):
            return replace(self.latest, obstacle="stall")
        if not (is_hopeless or self._move_up(stride)):
            return None
        if self.trials.parts.problem.is_steady:
            raise BlowUp(f"{run.failure}, on {label(run.setting.points)} points.")
        cause = f" {run.failure}." * bool(run.failure)
        raise BlowUp(
            f"No run gets past t = {run.reached:.4g}, however short its steps.{cause} {NO_SOLUTION}"
        )

    # The errors.

    def _coarser(self, fine: Trial, strides: int = 1) -> Trial:
        """The run on the grid that is `strides` places below that of the run `fine`.

        If there is no such grid, or that run blows up, `fine` restricted to a coarser grid stands
        in for it, marked as unfinished. The run two places below may have had other steps.
        """
        level, done = self.level - sum(self._gaps[:strides]), self.trials.done.values()
        points = self.ladder.points(level)
        if points != self.ladder.points(level + self._gaps[strides - 1]) and self.trials.resamples:
            earlier = [x for x in done if strides > 1 and x.setting.points == points and x.finished]
            trial = max(earlier, key=lambda x: x.taken, default=None)
            if (trial := trial or self.trials.run(self.steps.on(points))).finished:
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
        trials, varied = self.trials, self.trials.tolerance.variation
        least = (_FLOAT64_NOISE if fine.setting.is_float64 else _FLOAT32_NOISE) * varied.max()
        if not ((varied > 0) & (varied <= least)).any():
            return
        other = (self.steps.other_steps(fine) or [self._coarser(fine)])[0]
        noise = self.differences.of_fields(fine, other).max(axis=(0, 1))
        is_noise = varied <= _ABOVE_NOISE * noise
        if trials.target.has_shore:  # A lake at rest stirs by round-off, on each grid anew.
            is_noise |= ~sizes(trials, [trials.initial]).any(axis=(0, 1))
        trials.tolerance.variation = varied * (~is_noise | (varied > least))

    def _judged(self, fine: Trial) -> Answer:
        """Estimate the errors of the run `fine` in space and in time."""
        trials, differences, worst = self.trials, self.differences, self.trials.tolerance.worst
        self._ignore_noise(fine)
        if (coarser := self._coarser(fine)).finished and trials.tolerance.is_overlooked.any():
            trials.tolerance.excuse_fading(variation(trials, coarser))
        differences.outputs.calibrate(fine)
        in_space = self._error_in_space(fine, coarser)
        in_time = self._error_in_time(fine, coarser, worst(in_space))
        answer = Answer(trials, differences, fine, in_space, in_time)
        if answer.worst > ACCEPTED:
            return answer
        self.latest, span = answer, trials.timetable.until
        growing = trials.target.growing_waves(*trials.snapshots(fine, most=4), span)
        self.lowest = max(self.lowest, self.ladder.holding(growing))
        if (unaliased := self.ladder.unaliased(self.level)) > self.level:
            self.lowest = unaliased
        if self.level < self.lowest or trials.is_low_order:
            return answer
        # Runs that differ have not lost the same waves, so a dear check of that is left out.
        is_plain = fine.work > _DEAR_SECONDS and coarser.finished and not has_finer_data(fine)
        if is_plain and worst(differences.of_fields(fine, coarser)) > _AIM:
            return answer
        return replace(answer, in_space=np.maximum(in_space, self._unresolved(fine, coarser)))

    def _error_in_space(self, fine: Trial, coarser: Trial) -> Array:
        """Estimate the error in space of the run `fine`, from the changes between three grids.

        If there is no `coarser` run to confirm the target grid, a finer one does.
        """
        trials, differences, points = self.trials, self.differences, fine.setting.points
        unknown = differences.padded(trials.tolerance.variation[None, None])
        factor = trials.refinement(tuple(n + 1 for n in points))
        if not (coarser.finished or self.level or self.ladder.obstacle(OCTAVE)):
            finer = trials.run(self.steps.on(tuple(factor * n for n in points)))
            if finer.finished:
                return _SAFETY * differences.between(finer, fine)
        if coarser.finished and trials.values(points) <= _FEW_VALUES:
            change = differences.between(fine, coarser)
            if trials.tolerance.worst(change) <= _NEGLIGIBLE:
                return change
        runs, uneven = (self._coarser(fine, 2), coarser, fine), 1.0
        if self._gaps[0] != self._gaps[1]:
            first, second = np.diff([np.log(run.setting.points).sum() for run in runs])
            uneven = second / first if first > 0 < second else 1.0
        errors, self._ratio = differences.remainder(*runs, uneven)
        return np.asarray(errors + unknown * bool(self.level and not coarser.finished))

    def _error_in_time(self, fine: Trial, coarser: Trial, in_space: float) -> Array:
        """Estimate the error in time of the run `fine`, whose error `in_space` is in tolerances.

        A dear run is not repeated while the grids converge: the `coarser` one stands in for it. So
        does an earlier one, if its error was small and it had the same setting.
        """
        may_do, worst = in_space <= ACCEPTED, self.trials.tolerance.worst
        is_dear = fine.work > _CHEAP_SECONDS and coarser.finished
        # A series that does not converge may be chaotic, which only its own run can show.
        converges = may_do or self.trials.is_low_order or self._ratio < _CONVERGING
        if self._measured and converges:
            run, errors = self._measured
            is_alike = run.setting == self.steps.on(run.setting.points)
            if is_alike and fine.setting.tolerance and worst(errors) <= IN_TIME:
                return errors
        run = coarser if is_dear and converges else fine
        fall_with_cells = coarser.finished and fine.taken >= _MORE_STEPS * coarser.taken
        errors = self.steps.error(run, self.differences, fall_with_cells)
        self._measured = (run, errors) if in_space <= _NEAR_TOLERANCES and errors.any() else None
        return errors

    def _unresolved(self, fine: Trial, coarser: Trial) -> Array:
        """The error of the spectral run `fine` from the scales that it lacks.

        Its estimate can be far too high. So where the `coarser` run lacks much more, it is scaled
        by the ratio of that run's true distance from `fine` to that run's estimate.
        """
        grid, worst = judging_grid(fine), self.trials.tolerance.worst
        errors = unresolved(fine, grid, checks := checks_for(fine, grid))
        if worst(errors) > _NEGLIGIBLE and coarser.finished:
            before = unresolved(replace(coarser, trials=fine.trials), grid, checks).max(axis=0)
            seen = self.differences.of_fields(fine, coarser).max(axis=0)
            is_tail = errors.max(axis=0) < _DECAYING * before
            errors = errors * np.where(is_tail, np.minimum(1, seen / before), 1)
        return self.differences.padded(errors)

    def _basis_obstacle(self, answer: Answer) -> str:
        """What keeps any spectral run from the tolerance: "shock", "round-off", or else ""."""
        self._shocks = self._shocks + 1 if self._has_shock(answer.fine) else 0
        if self._shocks:
            if self.level >= 0 or (self._shocks > 1 and answer.fine.work > _DEAR_SECONDS):
                return "shock"
            self.lowest = max(self.lowest, self.level + 1)
        return "round-off" if self._amplifies_round_off(answer) else ""

    def _has_shock(self, fine: Trial) -> bool:
        """Whether the spectral solution `fine` has a shock or a kink at any judged write."""
        trials, start = fine.trials, fine.frames[0].state
        if not trials.target.can_steepen:
            return False
        scales = np.repeat(trials.tolerance.variation, trials.tolerance.channels)
        monitor = ShockCheck(fine.frames[-1].stepper, start, start.new_tensor(scales))
        return any(monitor.sees_shock(frame.state.to(start)) for frame in fine.judged)

    def _amplifies_round_off(self, answer: Answer) -> bool:
        """Whether noise in the last digit of the initial state grows past the tolerance.

        The test takes a run, so it is made only once, and only if the temporal error grows fast.
        """
        fine, trials = answer.fine, answer.fine.trials
        shares = trials.tolerance.shares(answer.in_time)
        is_slow = shares[-1] < max(1, AMPLIFIED * shares[0])
        if (
            self._round_off_tried
            or not (trials.solver.tuning and fine.setting.is_float64)
            or is_slow
        ):
            return False
        self._round_off_tried, start = True, trials.start(fine.setting)
        start = start + 1e-16 * start.abs().max() * white_noise(trials.decomp, start)
        noisy = trials.run_with(fine.setting, trials.stepper(fine.setting), start)
        return (
            not noisy.finished
            or trials.tolerance.worst(self.differences.of_fields(fine, noisy)) > 1
        )
