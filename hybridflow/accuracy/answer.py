"""The last run of a climb, with its estimated errors and the cause if it misses the tolerance."""

from dataclasses import dataclass

import numpy as np

from hybridflow.accuracy.differences import RunDifferences, sizes
from hybridflow.accuracy.grids import ROUND_OFF
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.io.records import EstimatedErrors
from hybridflow.problem.grid import label
from hybridflow.simulation.shocks import REMEDY
from hybridflow.support.types import Array

ACCEPTED = 0.9  # the share of the tolerance up to which an estimate is trusted to meet it
LOST = 0.1  # An error above this share of the solution's variation has stopped converging.
AMPLIFIED = 100  # An error that grows so much from the first write is amplified, not accumulated.
_RUN_ROUND_OFF = 1e-11  # the share of a field's size that round-off reaches over a whole run


@dataclass(frozen=True)
class Answer:
    """The most accurate run of a climb. The errors of cheaper runs are estimated against it.

    Attributes:
        in_space, in_time: The errors `(write, member, quantity)` of the run `fine`.
        obstacle: What cut the climb short, or "". It is "time" or "memory" at those limits, "cost"
            if the grid that is needed would pass the time limit, "grid" if there is no finer one,
            "stall" if finer ones do not help, "shock" or "round-off".
    """

    trials: Trials
    differences: RunDifferences
    fine: Trial
    in_space: Array
    in_time: Array
    obstacle: str = ""

    def errors(self, trial: Trial | None = None) -> Array:
        """Estimate the errors of the run `fine`, or of a `trial` on a grid that is no finer."""
        # Low-order errors are aligned, and add. Spectral ones lie in different modes.
        combined = np.add if self.trials.is_low_order else np.hypot
        errors: Array = combined(self.in_space, self.in_time)
        if trial is None or trial is self.fine:
            return errors
        if not trial.finished:
            return np.full_like(errors, HUGE)
        gaps = self.differences.between(self.fine, trial)
        return np.asarray(combined(gaps + self.in_time, self.in_space))

    @property
    def worst(self) -> float:
        """The largest estimated error of the run `fine`, divided by the tolerance."""
        return self.trials.tolerance.worst(self.errors())

    @property
    def is_chaotic(self) -> bool:
        """Whether a change of the time steps alone grows until runs share only their statistics."""
        errors = self.in_time[..., : len(self.trials.tolerance.names)]
        lost = LOST * self.trials.tolerance.variation
        is_lost = (errors > np.maximum(lost, AMPLIFIED * errors[0].max(axis=0))) & (lost > 0)
        return bool(is_lost.any()) and not self.trials.is_low_order

    def estimate(self, errors: Array) -> EstimatedErrors:
        """Package a run's `errors` with any warnings. Those of the fields go to every write."""
        tolerance, table = self.trials.tolerance, self.trials.timetable
        shortfall, at_all = self._shortfall(errors), table.at_all_writes(errors)
        return EstimatedErrors(
            field_errors=at_all[..., : len(tolerance.names)].tolist(),
            field_sizes=tolerance.variation.tolist(),
            shortfall=shortfall,
            warnings=[*filter(None, [shortfall]), *tolerance.warnings()],
        )

    def _shortfall(self, errors: Array) -> str:
        """The warning that a run with these `errors` may miss the tolerance, or else ""."""
        tolerance, table = self.trials.tolerance, self.trials.timetable
        shares, count = tolerance.shares(errors), len(tolerance.names)
        if shares.max() <= 1:
            doubt = f"The tolerance of {tolerance} is not assured: {self._cause()}"
            return doubt if self.obstacle else ""
        worst = int(tolerance.ratios(errors).max(axis=(0, 1)).argmax())
        names = [*tolerance.names, *self.differences.outputs.allowed]
        units = [*[1.0] * count, *self.differences.outputs.allowed.values()]
        best = f"{units[worst] * errors[..., worst].max():.1e} in {names[worst]}"
        if tolerance.is_joint and worst < count and not tolerance.is_overlooked[worst]:
            best = f"{tolerance.joint(errors[..., :count]).max():.1e}"
        held = [0, *table.judged][int(np.argmax(shares > 1))]
        return (
            f"The tolerance of {tolerance} cannot be met: {self._cause()} The best that was "
            f"reached is an RMSE of about {best}, which this run gives."
        ) + f" It holds up to t = {self.trials.began + table.clock.time(held):g}." * bool(held)

    def _cause(self) -> str:
        """A message on the likeliest reason why the climb has ended here, with a remedy."""
        trials, tolerance, grid = (
            self.trials,
            self.trials.tolerance,
            label(self.fine.setting.points),
        )
        size = tolerance.variation + sizes(trials, [trials.initial])[0].max(axis=0)
        errors = self.errors()[..., : len(size)]
        is_round_off = errors.max(axis=(0, 1)) <= _RUN_ROUND_OFF * size + ROUND_OFF * size.max()
        limit = f"the limit of {trials.limits.seconds:g} s"
        if self.obstacle == "shock":
            cause = "the solution steepens into a shock or a kink, which a series cannot hold."
            return f"{cause} {REMEDY}"
        if self.obstacle == "time":
            return f"{limit} ended the search on {grid} points. Raise time_limit."
        if is_round_off.all() and tolerance.worst(errors) > 1:
            return "that is below the round-off of float64. Ask for less."
        if self.is_chaotic:
            return (
                "small errors grow until runs share nothing but their statistics, as in chaos. "
                "Stop sooner; more points only put that off."
            )
        if tolerance.worst(self.in_time) > max(1, self.worst) / 2:
            return (
                "shorter steps no longer lower the error. The solution may amplify round-off, or "
                "its equations may switch on the state. Ask for less, or smooth the switch."
            )
        jumps = " A jump or a shore is always spread over a few cells, so half the RMSE takes up to"
        jumps = f"{jumps} four times the points along each axis." * (trials.target.error_ratio == 2)
        is_finest = self.obstacle == "grid" and self.fine.trials.target is not trials.target
        return {
            "memory": f"no finer grid than {grid} fits in memory. Raise memory_limit, or add MPI "
            "ranks.",
            "cost": f"{grid} points are too few, and enough would take longer than {limit}. "
            "Raise time_limit, or ask for less.",
            "stall": f"grids up to {grid} points do not get there. The solution may be singular, "
            "or an output may be. Ask for less, or leave that output out.",
        }.get(
            "stall" if is_finest else self.obstacle,
            f"the target grid of {grid} points is too coarse. Add points.",
        ) + jumps
