"""The finest run of a convergence study, which estimates other runs' errors and explains misses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hybridflow.accuracy.grids import ROUND_OFF
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.io.records import EstimatedErrors
from hybridflow.problem.grid import label
from hybridflow.simulation.shocks import REMEDY
from hybridflow.support.types import Array, Points

ACCEPTED = 0.9  # the share of the tolerance up to which an estimate is trusted to meet it
LOST = 0.1  # An error above this share of the solution's variation has stopped converging.
AMPLIFIED = 100  # An error that grows so much from the first write is amplified, not accumulated.
# Richardson's extrapolation adds this share of the difference of runs with n and n/2 steps. It is
# larger for a hybrid, whose prior's error in space gives it a term of first order in time.
_PLAIN_SHARE, _HYBRID_SHARE = 0.15, 0.65
_RUN_ROUND_OFF = 1e-11  # the share of a field's size that round-off reaches over a whole run


@dataclass(frozen=True)
class ReferenceRun:
    """The most accurate run of a convergence study, against which other runs' errors are estimated.

    Attributes:
        fine, rough: The run, and one on the same grid with half the steps.
        in_space, in_time: The RMS errors `(output time, member, field)` that remain in `states`.
        obstacle: What cut the refinement short: "time", "memory", "shock", "round-off" or "".
        changes: What a run on a grid finer than the target adds at each output time, if any.
    """

    trials: Trials
    fine: Trial
    rough: Trial
    in_space: Array
    in_time: Array
    obstacle: str = ""
    changes: Sequence[Tensor] = ()

    @property
    def points(self) -> Points:
        """The size of the grid on which other runs are compared with this reference run."""
        return comparison_grid(self.trials, self.fine)

    def states(self) -> Iterator[Tensor]:
        """Yield the best estimate of the solution at each output time, by Richardson extrapolation.

        It is `fine + c (fine - rough)` for the runs with n and n/2 steps, plus any `changes` from a
        grid finer than the target.
        """
        share = _HYBRID_SHARE if self.fine.setting.ratio else _PLAIN_SHARE
        runs = (self.trials.on_grid(trial, self.points) for trial in (self.fine, self.rough))
        for write, (fine, rough) in enumerate(zip(*runs)):
            yield fine + share * (fine - rough) + (self.changes[write] if self.changes else 0)

    def errors(self, trial: Trial) -> Array:
        """Estimate the RMSE `(output time, member, field)` of a run on a grid that is no finer.

        It combines the run's distance from the reference solution with the spatial and temporal
        errors of that solution.
        """
        if not trial.finished:
            return np.full_like(self.in_space, HUGE)
        pairs = zip(self.trials.on_grid(trial, self.points), self.states())
        distance = np.hypot(self.trials.sizes(a - b for a, b in pairs), self.in_time)
        # Low-order errors on two grids are aligned, and add. Spectral ones lie in different modes.
        total: Array = (np.add if self.trials.is_low_order else np.hypot)(distance, self.in_space)
        return total

    @property
    def worst(self) -> float:
        """The largest estimated error of the reference run itself, divided by the tolerance."""
        return self.trials.worst(self.errors(self.fine))

    @property
    def meets_tolerance(self) -> bool:
        """Whether the convergence study was completed, and its finest run meets the tolerance."""
        return not self.obstacle and self.worst <= 1

    def estimate(self, errors: Array) -> EstimatedErrors:
        """Package a run's RMS `errors` `(output time, member, field)` with any warnings."""
        tolerance, shortfall = self.trials.tolerance, self._shortfall(errors)
        return EstimatedErrors(
            field_errors=errors.tolist(),
            field_sizes=tolerance.variation.tolist(),
            shortfall=shortfall,
            warnings=[*filter(None, [shortfall]), *tolerance.warnings()],
        )

    def _shortfall(self, errors: Array) -> str:
        """The warning that a run with these `errors` may miss the tolerance, or else ""."""
        tolerance = self.trials.tolerance
        shares = tolerance.shares(errors)
        if shares.max() <= 1 and self.obstacle not in ("time", "shock"):
            return ""
        if shares.max() <= 1:
            return f"The tolerance of {tolerance} is not assured: {self._cause(errors)}"
        field = int((errors / tolerance.allowed).max(axis=(0, 1)).argmax())
        best = f"{errors[..., field].max():.1e} in {tolerance.names[field]}"
        best = f"{tolerance.joint(errors).max():.1e}" if tolerance.is_joint else best
        held = int(np.argmax(shares > 1))
        return (
            f"The tolerance of {tolerance} cannot be met: {self._cause(errors)} The best that was "
            f"reached is an RMSE of about {best}, which this run gives."
        ) + f" It holds up to t = {self.trials.time(held):g}." * bool(held)

    def _cause(self, errors: Array) -> str:
        """A message on the likeliest reason why refinement left these `errors`, with a remedy."""
        trials, grid = self.trials, label(self.fine.setting.points)
        obstacles = {
            "shock": "the solution steepens into a shock or a kink, which a series cannot hold. "
            + REMEDY,
            "time": f"the limit of {trials.limits.seconds:g} s ended the search on {grid} points. "
            "Raise time_limit.",
            "memory": f"no finer grid than {grid} fits in memory. Raise memory_limit, or add MPI "
            "ranks.",
        }
        if self.obstacle in obstacles:
            return obstacles[self.obstacle]
        size = trials.tolerance.variation + trials.sizes([trials.initial])[0].max(axis=0)
        if (errors.max(axis=(0, 1)) <= _RUN_ROUND_OFF * size + ROUND_OFF * size.max()).all():
            return "that is below the round-off of float64. Ask for less."
        of_fine = self.errors(self.fine)
        chaotic = np.maximum(LOST * trials.tolerance.variation, AMPLIFIED * of_fine[0].max(axis=0))
        if (of_fine > chaotic).any() and not trials.is_low_order:
            return (
                "small errors grow until runs share nothing but their statistics, as in chaos. "
                "Stop sooner; more points only put that off."
            )
        if trials.worst(self.in_time) > max(1, self.worst) / 2:
            return (
                "shorter steps no longer lower the error. The solution may amplify round-off, or "
                "its equations may switch on the state. Ask for less, or smooth the switch."
            )
        if trials.target.error_ratio == 2:
            return (
                f"a jump or a shore is always spread over a few of the {grid} cells, so half the "
                "RMSE takes up to four times the points along each axis. Add points, or ask for "
                "less."
            )
        return f"the target grid of {grid} points is too coarse. Add points."


def comparison_grid(trials: Trials, fine: Trial) -> Points:
    """The grid on which to compare other runs with the reference run `fine`.

    A spectral solution is interpolated exactly, so its own grid serves. A low-order scheme's
    interpolation is a part of its error, so its runs are compared on the target grid.
    """
    return trials.target.points if trials.is_low_order else fine.setting.points
