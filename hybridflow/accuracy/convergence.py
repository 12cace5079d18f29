"""Refines a solver's grid and time step in turn, until a run is well within the tolerance.

With `u(g, n)` a run on grid `g` with `n` steps, the changes from one grid to the next estimate the
error in space, and `u(g, n) - u(g, n/2)` that in time. Errors are RMS values
`(write, member, field)`, by output time, member of the batch and field.
"""

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from hybridflow.accuracy import grids
from hybridflow.accuracy.limits import OutOfTime
from hybridflow.accuracy.reference_run import AMPLIFIED, LOST, ReferenceRun, comparison_grid
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import Setting, Trial, Trials
from hybridflow.errors import NO_SOLUTION, InstabilityError
from hybridflow.parallel.blocks import white_noise
from hybridflow.simulation.shocks import ShockWarning
from hybridflow.support.types import Array, Points
from hybridflow.timestepping.control import StepTolerance

# The shares of the tolerance for the reference run's errors in space and in time.
IN_SPACE, IN_TIME = 0.4, 0.3
_NEGLIGIBLE = 0.15  # An error in time below this share of that in space is not worth lowering.
_TIGHT = 0.8  # With this share of the tolerance spent in space, steps must be very short.
# The share of `u(g, n) - u(g, n/2)` that extrapolation may leave, and the order in time.
_PLAIN_LEFT, _HYBRID_LEFT = 0.22, 0.35
_PLAIN_ORDER, _HYBRID_ORDER = 3.5, 2.0
# Bounds on the ratio of successive changes between grids, against luck and against divergence.
_LEAST_RATIO, _LEAST_AVERAGED_RATIO, _MOST_RATIO = 0.25, 0.1, 0.75
# Numbers of steps in an output interval:
_FEW_STEPS = 5  # With fewer, the error need not yet fall at the order of the scheme.
_STEPS_FOR_SPLIT = 12  # Fewer leave a better split too little to save.
_MANY_STEPS = 100  # If stability asks for more, their error is slight.
_MOST_STEPS = 2**20
# Retries of an unstable run that may get no further: on any grid, and on the last.
_MOST_FUTILE, _MOST_FUTILE_ON_LAST = 3, 7
# The safety factor and the limit when steps are shortened, since the order predicts only roughly.
_MARGIN, _MOST_SHORTENING = 1.3, 4
_FEWER = 0.8  # Above this ratio of their steps, two runs count as taking the same ones.
# Steps are not shortened further once the error has kept over this share, so many times in a row.
_STALLED, _MOST_STALLS = 0.7, 3
# The loosest relative tolerance of a step at which its embedded estimate can be trusted.
_LOOSEST_EXPLICIT, _LOOSEST_IMPLICIT = 1e-2, 1e-3
_STALE = 30  # the factor by which a field's variation may differ from the scale of its steps' error
# A field may be mere noise if it varies by under this share of the largest field.
_FLOAT64_NOISE, _FLOAT32_NOISE = 1e-9, 1e-6
_ABOVE_NOISE = 3  # It is noise unless it varies by so many times the difference of two runs.
_GUESSED_SCALE = 1e-7  # of the largest field, for one that starts at zero and may stay tiny
_SAME_TIME = 0.01  # Blow-ups within this share of each other's time belong to the equations.
# A grid is far too coarse if it differs from the last by so many tolerances and so much variation.
_FAR_TOLERANCES, _FAR_SHARE = 30, 0.02


class BlowUp(InstabilityError):
    """Raised when every run blows up before the end time, however far it is refined."""


def _remainder(trials: Trials, runs: list[Trial], points: Points) -> Array:
    """Estimate the spatial error of the last of three `runs` on successively finer grids.

    Let d1 and d2 be the changes between them, r = |d2|/|d1|, and c the cosine of their angle. If
    all further changes fall and line up alike, their sum has the norm
    `|d2| r sqrt((1 + r c)/((1 - r c)(1 - r^2)))`. Norms are RMS values on the grid of `points`, and
    the result is `(output time, member, field)`.
    """
    space, errors = trials.target, []
    # In flux form, only a run on a coarser grid than the target has an error of interpolation.
    averaged = trials.is_low_order and runs[-1].setting.points == space.points
    least = _LEAST_AVERAGED_RATIO if averaged else _LEAST_RATIO
    for states in zip(*(trials.on_grid(run, run.setting.points) for run in runs)):
        changes = []
        for run, coarse, fine in zip(runs, states, states[1:]):
            grid = run.setting.points if averaged else points
            change = space.resample(fine, grid) - space.resample(coarse, grid)
            changes.append(space.resample(change, points, increment=True))
        first, last, apart = trials.sizes([*changes, changes[0] - changes[1]]) + 1 / HUGE
        cosine = (first**2 + last**2 - apart**2) / (2 * first * last)
        ratio = np.clip(last / first, least, _MOST_RATIO)
        alike = ratio * np.clip(cosine, 0, 1)
        errors.append(last * ratio * np.sqrt((1 + alike) / (1 - alike) / (1 - ratio**2)))
    return np.array(errors)


class Refinement:
    """A convergence study, which refines a solver's grid and time step to get a reference run.

    The reference run is accurate enough to estimate the errors of cheaper runs. `setting` says what
    kind of solver to refine. The study starts on a coarse grid, or on that setting's grid if `near`
    says that it is about right already.

    Attributes:
        level, top: The index in `grids` of the present grid, and of the last.
        lowest: The index of the coarsest grid that passes the checks of the module `grids`.
        latest: The last reference run that was measured, which serves if time runs out.
    """

    def __init__(self, trials: Trials, setting: Setting, near: bool = False) -> None:
        self.trials, self.setting, self.grids = trials, setting, grids.ladder(trials)
        self.top, self.lowest = len(self.grids) - 1, grids.level_holding_data(trials, self.grids)
        self.level = min(2, self.top)  # The error in space takes two coarser runs.
        if near:
            self.lowest = max(self.lowest, grids.level_holding(self.grids, setting.points))
            self.level = self.lowest
        self.latest: ReferenceRun | None = None
        self._target_check = grids.TargetGridCheck(trials)
        self._blow_ups: list[float] = []  # how long the runs that blew up had lasted
        self._split_levels: set[int] = set()  # where another split has been tried
        self._futile_splits = 0
        self._resolved: dict[int, Array] = {}  # errors in space that shorter steps need not revise
        self._round_off_tried = False
        self._is_unconfirmed = False  # whether the run on the next coarser grid blew up
        # The size of each field, on which the tolerance of the steps is based.
        self._scales = trials.tolerance.variation = trials.variation()
        self._shortening = 1.0  # the factor by which the steps have been shortened so far
        self._is_adaptive = trials.solver.is_configurable and not setting.ratio
        if self._is_adaptive:
            self._control_steps()

    def run(self) -> ReferenceRun:
        """Refine until the errors are within the tolerance or cannot fall, and return that run.

        If the result's `obstacle` is "round-off", a second call resumes the refinement. At the time
        limit it returns the last run whose errors were measured, or raises `OutOfTime` if there is
        none. Raises `BlowUp` if no run reaches the end time.
        """
        try:
            return self._refined()
        except OutOfTime:
            if self.latest is None:
                raise
            return replace(self.latest, obstacle="time")

    def _refined(self) -> ReferenceRun:
        """Run the refinement loop: shorten the steps or refine the grid, as the errors demand."""
        trials, last_in_time, stalls = self.trials, math.inf, 0
        while True:
            if self.setting.steps < 2:
                self._shorten(2)
            if not (fine := self._stable_run()).finished:
                if not self._guess_scales():
                    self._note_blow_up(fine)
                    self.level += 1
                continue
            if self._learn_scales(fine) or self._improve_split(fine):
                continue
            if self.level < self.lowest - 2:
                self.level = min(self.level + 2, self.lowest - 2)
                continue
            if self.level < self.lowest or self._is_far_too_coarse(fine):
                self.level += 1
                continue
            if not (reference := self._measured(fine)):
                self._shorten(2)
                continue
            self.latest = reference
            if reference.obstacle:
                return reference
            if self._amplifies_round_off(reference):
                return replace(reference, obstacle="round-off")
            excess, in_time = self._excess_in_time(reference), trials.worst(reference.in_time)
            stalls = stalls + 1 if in_time > _STALLED * last_in_time else 0
            last_in_time = in_time
            if excess > 1 and stalls < _MOST_STALLS and self.setting.steps < _MOST_STEPS:
                order = _HYBRID_ORDER if self.setting.ratio else _PLAIN_ORDER
                self._shorten(np.clip((_MARGIN * excess) ** (1 / order), _MARGIN, _MOST_SHORTENING))
                continue
            if self.level >= self.lowest and trials.worst(reference.in_space) <= IN_SPACE:
                return reference
            if self.level == self.top:
                is_cut = self.grids[-1] != trials.target.points
                return replace(reference, obstacle="memory" if is_cut else "")
            self.level, last_in_time, stalls = self.level + 1, math.inf, 0

    # The steps.

    def _control_steps(self) -> None:
        """Set the local error tolerance of the adaptive steps from the tolerance of the run.

        With s the smallest ratio of a field's allowed error to its scale, the relative tolerance is
        s for an implicit scheme and s^(3/4) for an explicit one, up to a cap.
        """
        if self.trials.solver.chooses_steps:
            return
        tolerance = self.trials.tolerance
        allowed = np.minimum(tolerance.allowed, HUGE)
        scales = np.where(self._scales > 0, self._scales, allowed)
        share = float(np.where(self._scales > 0, allowed / scales, _LOOSEST_EXPLICIT).min())
        # The error of a run and of an implicit step is of fourth order, an explicit one's of third.
        if self.trials.solver.is_implicit:
            relative = min(share, _LOOSEST_IMPLICIT)
        else:
            relative = min(share**0.75, _LOOSEST_EXPLICIT)
        absolute = tuple(np.repeat(relative * scales, tolerance.channels).tolist())
        first = replace(self.setting, tolerance=StepTolerance(absolute, relative))
        self.setting = first.taking(1).finer(self._shortening)

    def _shorten(self, factor: float) -> None:
        """Shorten the time steps by `factor`, rounded to a power of two if they are adaptive.

        The rounding makes the steps of successive runs nest.
        """
        factor = 2 ** round(math.log2(max(factor, 2))) if self._is_adaptive else factor
        self.setting = self.setting.finer(factor)
        self._shortening *= factor

    def _learn_scales(self, fine: Trial) -> bool:
        """Measure each field's RMS variation in the run `fine`, to scale its step control by it.

        The scales are replaced only if one is far off. Returns whether that changed the step
        tolerance, so that the run must be repeated.
        """
        tolerance, variation = self.trials.tolerance, self.trials.variation(fine)
        if self.latest:  # A field that has been found to be noise stays so.
            variation *= tolerance.variation > 0
        tolerance.variation = variation
        has_shrunk = (self._scales > _STALE * variation) & (variation > 0)
        if not (self._is_adaptive and (has_shrunk | (variation > _STALE * self._scales)).any()):
            return False
        is_signal = variation > _FLOAT64_NOISE * variation.max()
        self._scales, before = np.where(is_signal, variation, self._scales), self.setting
        self._control_steps()
        return self.setting != before

    def _guess_scales(self) -> bool:
        """Give the fields that start at zero a small scale for the control of the steps.

        Without one a field's local error is not controlled, which may have blown a run up. Returns
        whether any scale was set.
        """
        if not (self._is_adaptive and self._scales.any()) or self._scales.all():
            return False
        self._scales = np.where(self._scales > 0, self._scales, _GUESSED_SCALE * self._scales.max())
        self._control_steps()
        return True

    def _improve_split(self, fine: Trial) -> bool:
        """Try a better split of a spectral solver's equations, and return whether it was adopted.

        Linear terms fitted to the run `fine` move from the explicit part F to the linear part L.
        The split is tried once on each grid whose run takes many steps, and kept if it saves steps.
        """
        trials, setting = self.trials, fine.setting
        if self.level in self._split_levels or not (self._is_adaptive and trials.can_tune):
            return False
        is_cheap = fine.taken < trials.writes * max(_STEPS_FOR_SPLIT, 3 * setting.steps)
        if self._futile_splits > 1 or is_cheap:
            return False
        self._split_levels.add(self.level)
        centred = setting.tuned(split=trials.split(fine))
        with trials.limited(1.5 * fine.seconds):
            if (run := trials.run(centred)).finished and run.taken < _FEWER * fine.taken:
                self.setting = centred
        self._futile_splits += self.setting.tuning == setting.tuning
        return self.setting.tuning != setting.tuning

    def _excess_in_time(self, reference: ReferenceRun) -> float:
        """The factor by which a run's temporal error exceeds its share of the tolerance.

        Returns 0 if the grid should be refined first. Where runs diverge from each other, as in
        chaos, output times count only up to the first that misses the tolerance.
        """
        shares = self.trials.tolerance.shares
        of_target = self.trials.sizes(reference.changes) if reference.changes else 0
        in_space, in_time = shares(reference.in_space + of_target), shares(reference.in_time)
        is_too_coarse = self.level < self.lowest or in_space.max() > max(1, in_time.max())
        if self.level < self.top and is_too_coarse:
            return 0.0
        lost = self.trials.worst(LOST * self.trials.tolerance.variation[None, None])
        allowed = np.full_like(in_space, max(IN_TIME, _NEGLIGIBLE * in_space.max()))
        if 1 > in_space.max() > _TIGHT:
            allowed /= 3
        if in_space.max() > max(lost, 1):
            allowed = np.maximum(IN_TIME, _NEGLIGIBLE * in_space)
            allowed[np.argmax(in_space > 1) + 1 :] = HUGE
        return float((np.minimum(in_time, lost + 2 * allowed) / allowed).max())

    # The runs.

    def _stable_run(self) -> Trial:
        """Run the present grid, with more and more equal steps until the run is stable.

        Each retry has 1.5 times the steps, and later twice. After several retries that get no
        further, it returns the trial that blew up. Adaptive steps are run only once.
        """
        trials, setting = self.trials, self.setting.on(self.grids[self.level])
        if self._is_adaptive:
            return trials.run(setting)
        if trials.is_low_order:
            setting = setting.taking(max(setting.steps, trials.fewest_steps(setting)))
        most_futile = _MOST_FUTILE_ON_LAST if self.level == self.top else _MOST_FUTILE
        reached, failures, futile = -1, 0, 0
        while not (trial := trials.run(setting)).finished:
            futile = futile + 1 if len(trial.states) <= reached else 0
            reached, failures = max(reached, len(trial.states)), failures + 1
            steps = setting.steps * (1.5 if failures < 4 else 2)
            if futile == _MOST_FUTILE and not reached:  # It may just be stiff.
                with contextlib.suppress(InstabilityError):
                    if (fewest := trials.fewest_steps(setting)) > steps:
                        steps, futile = fewest, 0
            if futile > most_futile or steps > _MOST_STEPS:
                self.setting = setting.taking(max(self.setting.steps, setting.steps / 4))
                return trial
            setting = setting.taking(steps)
        self.setting = setting
        return trial

    def _note_blow_up(self, trial: Trial) -> None:
        """Record a run that blew up, and raise `BlowUp` if a finer grid cannot help.

        That is so on the finest grid, or once three grids have blown up at about the same time.
        """
        self._blow_ups.append(trial.reached - self.trials.began)
        last = self._blow_ups[-3:]
        is_same = len(last) == 3 and np.ptp(last) <= _SAME_TIME * min(last)
        if self.level == self.top or (is_same and self.level >= self.lowest):
            cause = f" {trial.failure}." * bool(trial.failure)
            raise BlowUp(
                f"No run gets past t = {trial.reached:.4g}, however short its steps.{cause} "
                + NO_SOLUTION
            )

    def _coarser_run(self, fine: Trial, levels: int = 1) -> Trial:
        """Repeat the run `fine` on the grid that is `levels` places coarser in `self.grids`.

        If there is no such grid, or that run blows up, `fine` restricted to a coarser grid stands
        in for it, marked as unfinished.
        """
        level = self.level - levels
        if level >= 0 and (trial := self.trials.run(self.setting.on(self.grids[level]))).finished:
            return trial
        points = self.grids[max(level, 0)]
        if level < 0:  # The ladder is continued downwards.
            points = tuple(max(4, 2 * round(n * grids.SERIES_RATIO**-level / 2)) for n in points)
        return Trial(self.setting.on(points), list(self.trials.on_grid(fine, points)), np.inf)

    def _rough_run(self, fine: Trial) -> Trial | None:
        """Repeat the run `fine` with half as many steps, to estimate its temporal error.

        Returns None if that run is impossible or unstable, or if stability gives both runs about
        the same steps. Returns `fine` itself if a CFL condition sets its steps.
        """
        trials, least = self.trials, fine.setting.steps
        mean = fine.taken / trials.writes
        if trials.solver.chooses_steps and self._is_adaptive and mean > 3 * least:
            return fine  # Its steps fall with the cells, so the grids show both errors.
        if least <= 1 or not (rough := trials.run(fine.setting.finer(0.5))).finished:
            return None
        is_explicit = self._is_adaptive and trials.can_tune
        if is_explicit and least < mean < _MANY_STEPS and rough.taken > _FEWER * fine.taken:
            self.setting = self.setting.taking(mean)  # Stability has set the steps of both runs.
            return None
        return rough

    # The errors.

    def _is_far_too_coarse(self, fine: Trial) -> bool:
        """Whether the run `fine` is so far from the next coarser one that its grid cannot do."""
        if self.level >= self.top - 1:
            return False
        trials = self.trials
        change = trials.distance(fine, self._coarser_run(fine), fine.setting.points)
        is_visible = bool((change > _FAR_SHARE * trials.tolerance.variation).any())
        return trials.worst(change) > _FAR_TOLERANCES and is_visible

    def _ignore_noise(self, fine: Trial, cruder: Trial) -> None:
        """Set the RMS variations that a percentage tolerance refers to, from the run `fine`.

        A field that is only numerical noise gets 0, which exempts it. Such a field is tiny, and
        varies little more than it differs from the `cruder` run.
        """
        trials, variation = self.trials, self.trials.variation(fine)
        noise = trials.distance(fine, cruder, fine.setting.points).max(axis=(0, 1))
        least = (_FLOAT64_NOISE if fine.setting.is_float64 else _FLOAT32_NOISE) * variation.max()
        is_noise = variation <= _ABOVE_NOISE * noise
        if trials.target.has_shore:  # A lake at rest stirs by round-off, on each grid anew.
            is_noise |= ~trials.sizes([trials.initial]).any(axis=(0, 1))
        trials.tolerance.variation = variation * (~is_noise | (variation > least))

    def _measured(self, fine: Trial) -> ReferenceRun | None:
        """Estimate the errors of the run `fine`, and check it for a shock and an inadequate grid.

        Returns None if its steps must be shortened before its temporal error can be estimated.
        """
        trials = self.trials
        if not (rough := self._rough_run(fine)):
            return None
        self._ignore_noise(fine, self._coarser_run(fine) if rough is fine else rough)
        self.latest = reference = self._with_errors(fine, rough)
        if self._has_shock(fine):
            if self.level == self.top:
                return replace(reference, obstacle="shock")
            self.lowest = max(self.lowest, self.level + 1)
        if fine.setting.points != trials.target.points:
            return reference
        # Coarser grids overstate the target's error, so a finer one is asked before it is blamed.
        in_space, in_time = trials.worst(reference.in_space), trials.worst(reference.in_time)
        is_coarse = in_space > IN_SPACE * (2 if trials.is_low_order else 1)
        is_in_doubt = self._is_unconfirmed or is_coarse or self._target_check.is_aliased
        if is_in_doubt and in_time <= max(1, in_space) and (correction := self._correction):
            return replace(reference, changes=correction[0], in_space=correction[1])
        return reference

    @functools.cached_property
    def _correction(self) -> tuple[list[Tensor], Array] | None:
        """The result of `TargetGridCheck.correction`: what a grid finer than the target changes.

        It takes a costly run, so it is computed only for the first reference run that needs it.
        """
        return self._target_check.correction(self.latest.fine) if self.latest else None

    def _with_errors(self, fine: Trial, rough: Trial) -> ReferenceRun:
        """Estimate the spatial and temporal errors of the run `fine`, to make it a reference run.

        The temporal error comes from `rough`, which has half the steps, and the spatial one from
        two coarser grids. If the latter is small, the grid is also checked for unstable short waves
        and for scales that it does not resolve.
        """
        trials, points = self.trials, comparison_grid(self.trials, fine)
        left = _HYBRID_LEFT if fine.setting.ratio else _PLAIN_LEFT
        if max(fine.taken / trials.writes, fine.setting.steps) < _FEW_STEPS:
            left *= 2
        in_time = left * trials.distance(fine, rough, points)
        if self.level in self._resolved:
            return ReferenceRun(trials, fine, rough, self._resolved[self.level], in_time)
        runs = [self._coarser_run(fine, 2), self._coarser_run(fine), fine]
        in_space, self._is_unconfirmed = _remainder(trials, runs, points), not runs[1].finished
        if self._is_unconfirmed and fine.setting.points != trials.target.points:
            in_space = in_space + trials.tolerance.variation  # The coarser run blew up.
        if trials.worst(in_space) <= IN_SPACE:
            self.lowest = max(self.lowest, self._level_holding_growth(fine))
            if self.level >= self.lowest and not trials.is_low_order:
                self.latest = ReferenceRun(trials, fine, rough, in_space, in_time)
                in_space = np.maximum(in_space, grids.unresolved(trials, fine))
        if trials.worst(in_space) <= IN_SPACE:
            self._resolved[self.level] = in_space
        return ReferenceRun(trials, fine, rough, in_space, in_time)

    def _level_holding_growth(self, fine: Trial) -> int:
        """The index of the coarsest grid that resolves the waves that grow on the solution `fine`.

        It is that of the finest grid if the target grid aliases the initial state.
        """
        if self._target_check.is_aliased:
            return self.top
        trials, span = self.trials, self.trials.clock.time(self.trials.writes)
        needed = trials.target.growing_waves(*trials.samples(fine, most=4), span)
        return grids.level_holding(self.grids, needed)

    def _has_shock(self, fine: Trial) -> bool:
        """Whether the spectral solution `fine` has a shock or a kink at any output time."""
        trials, start = self.trials, self.trials.start(fine.setting)
        if not trials.target.can_steepen:
            return False
        plain = trials.stepper(replace(fine.setting, ratio=0))
        stepper = replace(plain, prior=trials.prior(fine.setting))
        scales = np.repeat(trials.tolerance.variation, trials.tolerance.channels)
        monitor = ShockWarning(stepper, start, start.new_tensor(scales))
        return any(monitor.sees_shock(state.to(start)) for state in fine.states)

    def _amplifies_round_off(self, reference: ReferenceRun) -> bool:
        """Whether noise in the last digit of the initial state grows past the tolerance.

        The test takes a run, so it is made only once, and only if the temporal error grows fast.
        """
        trials, fine = self.trials, reference.fine
        shares = trials.tolerance.shares(reference.in_time)
        is_slow = shares[-1] < max(1, AMPLIFIED * shares[0])
        if self._round_off_tried or not trials.can_tune or is_slow:
            return False
        self._round_off_tried, start = True, trials.start(fine.setting)
        start = start + 1e-16 * start.abs().max() * white_noise(trials.decomp, start)
        noisy = trials.timed(fine.setting, trials.stepper(fine.setting), trials.writes, start)
        if not noisy.finished:
            return True
        return trials.worst(trials.distance(fine, noisy, reference.points)) > 1
