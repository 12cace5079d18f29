"""The defect: a numerical correction of the prior's step, from the equations on a finer grid.

It is ours, and not the paper's. Let `E(y, m)` be the change of the exponential midpoint rule from
`y` with F taken at `m`, `R` and `P` the transfers, and `d` the prior's change on its own grid. Then

    u + E_fine(u, u + P d/2) + P (d - E_coarse(R u, R u + d/2))

is the corrected step, and the defect is that less the prediction. So the prior's step is kept for
all that the midpoint rule misses. If the prior's derivatives are unknown, there is no `E_coarse`:
the last term is left out, and the prior only supplies the midpoint.
A `DefectRule` varies that midpoint.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybridflow.support.tensors import Values, library
from hybridflow.support.types import Points
from hybridflow.timestepping.intervals import Interval, spanning
from hybridflow.timestepping.system import System


class DefectRule(NamedTuple):
    """How the defect places the midpoint at which it evaluates the equations.

    Attributes:
        plain_midpoint: Linear waves are not turned on the way there. That suits short waves that F
            holds in place, as in a soliton.
        two_evaluations: The step is corrected again, from halfway along the corrected step. That
            also moves the short waves, which the prior does not hold.
        ignores_prior: The prior's change is not used, since it is further from the truth than no
            change at all. That happens where its grid moves a front that should be at rest.
    """

    plain_midpoint: bool = False
    two_evaluations: bool = False
    ignores_prior: bool = False


USUAL_RULE = DefectRule()


class Motion(NamedTuple):
    """A state and the prior's change to it over one step, on both the fine and the coarse grid.

    Each is encoded: held as the unknowns of that grid's `System`, such as spectral coefficients.
    """

    start: Values
    change: Values
    coarse_start: Values
    coarse_change: Values
    drift: Values = None  # the coarse change on the fine grid, if prolonging it will not do


@dataclass
class TwoGrid:
    """The equations on a fine grid and on the prior's coarse one, with the transfers between them.

    The transfers pass through values on the grids. A subclass may have a more direct way.
    """

    fine: System
    coarse: System
    points: tuple[Points, Points]  # of the fine grid, and of the coarse one
    resample: Callable[..., Values]  # `Space.resample`

    def prolong(self, change: Values) -> Values:
        """Interpolate a difference of two states from the coarse grid to the fine one.

        It is given and returned as the unknowns of each grid's `System`, not as grid values.
        """
        values = self.resample(self.coarse.decode_change(change), self.points[0], True)
        return self.fine.encode_change(values)

    def motion(self, state: Values, predicted: Values, t: float, later: float) -> Motion:
        """Express the prior's step from `state` at `t` to `predicted` at `later` on both grids.

        Both are values on the fine grid. The result holds the unknowns of each grid's `System`.
        """
        fine, coarse = self.fine, self.coarse
        both = self.resample(library(state).concatenate([state, predicted]), self.points[1])
        start, end = both[: len(state)], both[len(state) :]
        return Motion(
            fine.encode(state, t),
            fine.encode_change(predicted - state),
            coarse.encode(start, t),
            coarse.encode_change(end - start),
            fine.encode_change(self.drift(state, start, end, (t + later) / 2)),
        )

    def drift(self, state: Values, start: Values, end: Values, t: float) -> Values:
        """Estimate the change of the fine `state` over a step, to place the midpoint rule's middle.

        The coarse state goes from `start` to `end`, and by default that change is interpolated. `t`
        is the time of the midpoint. The states and the result are values on their grids.
        """
        return self.resample(end - start, self.points[0], True)

    def near(self, system: System, t: float, y: Values) -> System:
        """Return the fine or the coarse `system`, with a linear part L that suits the state `y`."""
        return system


@dataclass
class Defect:
    """The numerical correction to the prior's prediction, for one step.

    It is an exponential midpoint step on the fine grid, less the prediction. The midpoint is
    advanced with the exact propagator of the undamped linear terms. The damping is left out of
    that propagator, because F sustains the strongly damped modes.
    """

    grids: TwoGrid
    intervals: Sequence[Interval]  # the parts of the step within which the data are smooth
    driven: bool  # whether sources or wall values depend on time
    imitates: bool  # whether `grids.coarse` has the prior's own derivatives
    rule: DefectRule

    def __post_init__(self) -> None:
        self._step = spanning(self.intervals)

    def __call__(self, state: Values, predicted: Values) -> Values:
        """Return the correction to add to `predicted`, the prior's step from `state`.

        All three are `(batch, channel, *space)` on the fine grid.
        """
        return self.of(self.grids.motion(state, predicted, self._step.time(0), self._step.time(1)))

    def of(self, motion: Motion) -> Values:
        """Return the correction to the prior's step `motion`, as values on the fine grid.

        It is the fine grid's midpoint step less the prior's change. If the coarse system has the
        prior's derivatives, what the midpoint rule misses of the prior's step is added back.
        """
        fine, coarse = self.grids.fine, self.grids.coarse
        rest = -motion.change  # all of the defect but the fine grid's midpoint step
        if self.rule.ignores_prior:
            fine_drift = 0 * rest
        else:
            drift = self._less_waves(coarse, motion.coarse_start, motion.coarse_change)
            fine_drift = self.grids.prolong(drift) if motion.drift is None else motion.drift
            if self.imitates:
                imitation = self._midpoint_rule(coarse, motion.coarse_start, drift)
                rest = rest + self.grids.prolong(motion.coarse_change - imitation)
        defect = rest + self._midpoint_rule(fine, motion.start, fine_drift)
        if self.rule.two_evaluations:
            fine_drift = self._less_waves(fine, motion.start, motion.change + defect)
            defect = rest + self._midpoint_rule(fine, motion.start, fine_drift)
        return fine.decode_change(fine.filtered(defect))

    def _less_waves(self, system: System, start: Values, change: Values) -> Values:
        """Return the `change` over a step from `start`, less what the linear waves alone do."""
        if system.waves is None or self.rule.plain_midpoint:
            return change
        return change - system.waves.change(self._step.size, start)

    def _midpoint_rule(self, system: System, start: Values, drift: Values) -> Values:
        """Return the change over one exponential midpoint step of `dt(y) + L y = F` from `start`.

        It is `exp(-L tau) y - y + tau phi_1(-L tau) F(middle)`. `middle` is `start + drift/2`, plus
        half a step of the undamped linear waves unless the rule has a plain midpoint.
        """
        tau, t = self._step.size, self._step.time(0.5)
        middle = start + drift / 2
        if system.waves is not None and not self.rule.plain_midpoint:
            middle = middle + system.waves.change(tau / 2, start)
        system = self.grids.near(system, t, middle)
        change = system.linear.change(tau, start, [system.forcing(t, middle)])
        return change + self._driven(system, t, start) if self.driven else change

    def _driven(self, system: System, middle: float, like: Values) -> Values:
        """Return what the midpoint rule misses of time-dependent sources and boundary values.

        Their departure from their value at the time `middle` is integrated over the step by an
        exponential Simpson rule. `like` is an example of the system's unknowns.
        """
        level = system.source(middle, like)
        y = None
        for interval in self.intervals:
            times = map(interval.time, (0, 0.5, 1))
            forcing = [0 * level if t == middle else system.source(t, level) - level for t in times]
            change = system.linear.change(interval.size, y, forcing)
            y = change if y is None else y + change
        return y
