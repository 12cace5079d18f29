"""Climbs a ladder of grids until a run is within the tolerance. That run is the answer."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from hybridflow.accuracy.answer import ACCEPTED, AMPLIFIED, Answer
from hybridflow.accuracy.estimator import NEAR_TOLERANCES, RunErrors
from hybridflow.accuracy.grids import OCTAVE, Ladder, is_within, octaves
from hybridflow.accuracy.horizon import revised_timetable
from hybridflow.accuracy.limits import CHEAP_SECONDS, DEAR_SECONDS, OutOfTime
from hybridflow.accuracy.monitor import TooManySteps
from hybridflow.accuracy.steps import Steps
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.accuracy.undefined_shocks import require_defined_shocks
from hybridflow.errors import NO_SOLUTION, InputError, InstabilityError
from hybridflow.parallel.blocks import white_noise
from hybridflow.problem.grid import label
from hybridflow.simulation.shocks import ShockCheck

_AIM = 0.6  # of the tolerance. An error in space that is smaller needs no finer grid.
# The choice of the next grid aims at this share of the error that may be left. A series' errors
# fall ever faster, and a low-order scheme's a little more slowly than they have.
_SURE = 0.85
# Refinement is given up once the error has kept over a share of itself so many times in a row.
_STALLED_STEPS, _STALLED_GRID, _MOST_STALLS = 0.7, 0.9, 2
# A low-order scheme's next grid is at least and at most so many levels up, and is the target grid
# if that lies within the last number.
_LEAST_JUMP, _MOST_JUMP, _NEAR_TARGET = 2, 12, 3
_LEAST_GROWTH = 1.1  # of the points along each axis, for two grids to be worth comparing
_HOPE = 0.85  # times the ratio by which errors have fallen: the best that can be hoped of the next
_SAME_TIME = 0.01  # Blow-ups within this share of each other's time belong to the equations.
# A grid is far too coarse if it differs from the last by so many tolerances and so much variation.
_FAR_TOLERANCES, _FAR_SHARE = 30, 0.02
_SLIGHT = 0.02  # of the time limit: the work of a run that is worth a try in any case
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
        lowest: The lowest level that can be an answer, since it holds the data and what grows.
        latest: The last run whose errors were estimated, which serves if time runs out.
    """

    def __init__(self, trials: Trials, setting: Setting, near: bool = False) -> None:
        self.trials, self.ladder, self.steps = trials, Ladder(trials), Steps(trials, setting)
        self.estimator, stride = RunErrors(self.steps, self.ladder), self.ladder.stride
        self.lowest = max(self.ladder.holding_data(), min(0, self.ladder.bottom + 2 * stride))
        self.ladder.level = max(self.lowest - stride, self.ladder.bottom)
        if near:
            self.ladder.level = self.lowest = max(self.lowest, self.ladder.adopt(setting.points))
        while self.ladder.obstacle(self.ladder.level):
            if self.ladder.level <= self.ladder.bottom:
                raise InputError("No grid fits in memory. Raise memory_limit (--memory-limit).")
            self.ladder.level -= stride
        self.latest: Answer | None = None
        self._may_leap = not near and trials.goal.runs < RUNS_FOR_SAVINGS
        self._blow_ups: list[float] = []  # how long the runs that blew up had lasted
        self._shocks = self._timetables = self._grid_stalls = self._step_stalls = 0
        self._in_space = self._in_time = math.inf  # in tolerances, before the last refinement
        self._round_off_tried = False
        self._fall = 0.0  # the most by which the logarithm of a series' error has fallen in a level

    def run(self) -> Answer:
        """Climb until the errors are within the tolerance or cannot fall, and return that run.

        If the result's `obstacle` is "round-off", a second call resumes the climb. At the time
        limit it returns the last run whose errors were estimated, or raises `OutOfTime` if there is
        none. Raises `BlowUp` if no run reaches the end time.
        """
        try:
            while not (answer := self._round()):
                if self.trials.limits.forbids(self.trials.decomp.clock()):
                    raise OutOfTime(f"It had got to {label(self.ladder.grid)} points.")
        except (OutOfTime, MemoryError) as error:
            if self.latest is None:
                raise
            return replace(self.latest, obstacle="time" if type(error) is OutOfTime else "memory")
        return answer

    def _round(self) -> Answer | None:
        """Run the present grid. Return the answer, or else refine the grid or the steps."""
        fine = self.steps.stable_run(self.ladder.grid, self.ladder.level >= 0)
        if self.steps.learn_from(fine) and (self.ladder.level >= self.lowest or not fine.finished):
            return None
        if not fine.finished:
            return self._after_blow_up(fine)
        self.trials.samples = self.estimator.differences.outputs.samples_for(fine)
        if self._leaps_to_target(fine) or self._is_mistimed(fine):
            return None
        if self._is_too_coarse(fine) and not self._move_up(self.ladder.stride, fine):
            return None
        self.latest = answer = self._judged(fine)
        if obstacle := self._basis_obstacle(answer):
            return replace(answer, obstacle=obstacle)
        if self.trials.is_low_order and (answer.worst <= ACCEPTED or self.ladder.level >= 0):
            require_defined_shocks(fine, self.estimator.coarser(fine))
        if answer.worst <= ACCEPTED and self.ladder.level >= self.lowest:
            return answer
        if self._refines_steps(answer):
            return None
        if self.ladder.level >= 0 and self.trials.tolerance.relax_small_fields():
            return None
        obstacle = self._refine_grid(answer)
        return replace(answer, obstacle=obstacle) if obstacle else None

    # The choice of the next run.

    def _move_up(self, levels: int, run: Trial | None = None) -> str:
        """Go up by `levels`, but not past the target grid. Returns what prevents that, or "".

        Axes that resolve the finished `run` well enough stay as they are.
        """
        ladder, is_low_order = self.ladder, self.trials.is_low_order
        # A series' dear runs are compared with those that have been made, however far below.
        is_dear = run and run.work > CHEAP_SECONDS and not is_low_order
        made = [ladder.grid, ladder.below(1)] if is_dear else []
        if run and ladder.level >= self.lowest and not ladder.obstacle(ladder.level + levels):
            most = levels - _LEAST_JUMP if run.work > DEAR_SECONDS else ladder.stride
            fallen = ladder.hold_back(run, most)
            ladder.level, self.lowest = ladder.level - fallen, self.lowest - fallen
        level = ladder.level + levels
        is_near = is_low_order and level >= -_NEAR_TARGET
        level += -level % ladder.stride if level > 0 and ladder.nests else 0
        level = 0 if ladder.level < 0 and (level > 0 or is_near) else level
        if obstacle := ladder.obstacle(level):
            return obstacle
        try:
            self.trials.holding(points := ladder.points(level))
        except InputError:  # The refined problem is past a limit of its discretisation.
            return "grid"
        is_finer = made and min(np.divide(points, made[0])) > _LEAST_GROWTH
        ladder.level, ladder.made = level, made if is_finer else []
        self._in_time, self._step_stalls = math.inf, 0
        return ""

    def _leaps_to_target(self, run: Trial) -> bool:
        """Move to the target grid if a run there is cheap, and return whether it was."""
        may_leap, self._may_leap = self._may_leap and self.ladder.level < 0, False
        points = self.ladder.points(0)
        most = CHEAP_SECONDS / self.trials.work(points, 1)
        if may_leap and run.setting.tolerance and run.taken < most and not self.ladder.obstacle(0):
            with contextlib.suppress(TooManySteps):
                self.ladder.level *= not self.trials.run(self.steps.on(points), most).finished
            return self.ladder.level == 0
        return False

    def _is_mistimed(self, run: Trial) -> bool:
        """Lay the writes out anew if a run's stop came at another time, and return whether so."""
        if self.ladder.level < self.lowest or self._timetables == _MOST_TIMETABLES:
            return False
        if (timetable := revised_timetable(run)) == self.trials.timetable:
            return False
        self.trials = self.steps.trials = self.trials.following(timetable)
        self.estimator, self._timetables = RunErrors(self.steps, self.ladder), self._timetables + 1
        return True

    def _is_too_coarse(self, fine: Trial) -> bool:
        """Whether the grid of the run `fine` is so coarse that its errors do not matter."""
        if self.ladder.level < self.lowest or self.ladder.level >= -self.ladder.stride:
            return self.ladder.level < self.lowest
        coarser = self.estimator.coarser(fine)
        change = self.estimator.differences.of_fields(fine, coarser, fine.setting.points)
        is_visible = bool((change > _FAR_SHARE * self.trials.tolerance.variation).any())
        return self.trials.tolerance.worst(change) > _FAR_TOLERANCES and is_visible

    def _refines_steps(self, answer: Answer) -> bool:
        """Shorten the steps or raise the precision if that is what `answer` lacks, and say so."""
        tolerance = self.trials.tolerance
        in_space, in_time = tolerance.shares(answer.in_space), tolerance.shares(answer.in_time)
        if self.trials.is_low_order:  # At a jump the error in space comes and goes.
            in_space = in_space.max(keepdims=True)
        # The grids to come need shorter steps. A dear run is not repeated for their sake alone.
        excess, on_finer = (
            float((in_time / (self.estimator.in_time * np.maximum(1, in_space / far))).max())
            for far in (1, NEAR_TOLERANCES if self.ladder.level < 0 else 1)
        )
        excess = on_finer if answer.fine.work < DEAR_SECONDS or excess > 1 else excess
        if in_space.max() <= _AIM and self.ladder.level >= self.lowest:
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
        fine, stride, level = answer.fine, self.ladder.stride, self.ladder.level
        error = self.trials.tolerance.worst(answer.in_space)
        has_stalled, self._in_space = error > _STALLED_GRID * self._in_space, error
        self._grid_stalls = self._grid_stalls + 1 if has_stalled and level > 0 else 0
        if has_stalled and not (fine.setting.is_float64 or self.trials.is_low_order):
            self.steps.needs_float64, self._in_space = True, math.inf  # Round-off may have grown.
            return ""
        if level >= self.lowest and (error <= _AIM or (level >= 0 and answer.is_chaotic)):
            return "stall"  # It is the error in time that does not fall.
        if not self.trials.resamples:
            return "grid"
        levels = least = stride
        in_time = min(self.trials.tolerance.worst(answer.in_time), self.estimator.in_time)
        if self.trials.is_low_order and level >= self.lowest:
            aim = min(_AIM, _SURE * (ACCEPTED - in_time))  # Its errors in space and in time add.
            jumps = (stride * math.log(aim / error, x * self.estimator.ratio) for x in (1, _HOPE))
            levels, least = (max(_LEAST_JUMP, math.ceil(x)) for x in jumps)
        elif fine.work > CHEAP_SECONDS and level >= self.lowest:
            last = OCTAVE * octaves(self.ladder.below(1), fine.setting.points)
            self._fall = max(self._fall, -math.log(self.estimator.ratio) / max(last, 1))
            needed = math.log(error / (_SURE * math.sqrt(ACCEPTED**2 - in_time**2))) / self._fall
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
        points = self.ladder.points(self.ladder.level + min(levels, _MOST_OCTAVES * OCTAVE))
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
        level, stride = self.ladder.level, self.ladder.stride
        last = self._blow_ups[-(count := 2 if level > 0 else 3) :]
        is_same = len(last) == count and np.ptp(last) <= _SAME_TIME * min(last)
        is_hopeless = level >= 2 * stride or (is_same and level >= self.lowest)
        if (is_hopeless or level >= 0) and self.steps.dealias_fully():
            self._blow_ups.pop()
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

    # What a run must pass beside its estimate.

    def _judged(self, fine: Trial) -> Answer:
        """Estimate the errors of the run `fine`. If they are small, check what its grid lacks."""
        trials, answer = self.trials, self.estimator.answer(fine)
        if answer.worst > ACCEPTED:
            return answer
        self.latest, span = answer, trials.timetable.until
        growing = trials.target.growing_waves(*trials.snapshots(fine, most=4), span)
        self.lowest = max(self.lowest, self.ladder.holding(growing))
        if self.ladder.level < self.lowest or trials.is_low_order:
            return answer
        lacking = self.estimator.lacking(fine, growing)
        in_space = np.maximum(answer.in_space, lacking) + self.estimator.of_sampling(fine)
        return replace(answer, in_space=in_space)

    def _basis_obstacle(self, answer: Answer) -> str:
        """What keeps any spectral run from the tolerance: "shock", "round-off", or else ""."""
        self._shocks = self._shocks + 1 if self._has_shock(answer.fine) else 0
        if self._shocks:
            if self.ladder.level >= 0 or (self._shocks > 1 and answer.fine.work > DEAR_SECONDS):
                return "shock"
            self.lowest = max(self.lowest, self.ladder.level + 1)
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
            or trials.tolerance.worst(self.estimator.differences.of_fields(fine, noisy)) > 1
        )
