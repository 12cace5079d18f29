"""What a plan changes in a rollout: its estimate, and what its user must be told."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from hybridflow.backends.registry import plain_solver
from hybridflow.core.prior import BasePrior
from hybridflow.hybrid.records import Plan, Twin
from hybridflow.hybrid.stepper import SpaceTransfer, Stepper
from hybridflow.protocols import Array
from hybridflow.running.estimate import Estimate


class TwinEstimate(Estimate):
    """A planned plain solver's steps are too long for a residual, so a second solver is carried."""

    def __init__(self, target: Stepper, twin: Twin, initial: Tensor, scales: Tensor) -> None:
        super().__init__(target.space, initial, scales)
        settings = dict(twin["prior"])
        points, substeps = tuple(settings.pop("points")), settings.pop("substeps")
        prior = plain_solver(target.prior, points, substeps, **settings)
        space = target.space.coarsened(points)
        self._stepper = Stepper(
            space, prior, target.tau, SpaceTransfer(space, points), space.projections()
        )
        self._factor = twin["factor"]

    def start(self, initial: Tensor) -> Tensor:
        return initial

    def total(self, carried: Tensor, state: Callable[[], Tensor]) -> Tensor:
        return self._factor * (state() - carried)

    def __call__(
        self,
        error: Tensor,
        before: Tensor,
        after: Tensor,
        t: float,
        prior: BasePrior,
        fell_back: bool,
    ) -> Tensor:
        """`error` is what is carried: here the twin's state on the target grid."""
        twin, tau, points = self._stepper.prior, self._stepper.tau, self._stepper.space.points
        if prior.substeps(tau) >= twin.substeps(tau):  # The run has added some.
            refined = twin.configured(points, 2 * prior.substeps(tau))
            self._stepper = dataclasses.replace(self._stepper, prior=refined)
        state = self._stepper(self.target.resample(error, points), t)
        return self.target.resample(state, self.target.points)


def covers(plan: Plan | None, own_state: bool, end: float) -> bool:
    """Whether the plan has already run from this state to this time."""
    return plan is not None and own_state and end <= plan["until"] * (1 + 1e-9)


def doubts(plan: Plan, covered: bool, estimated: Array | None) -> Iterator[str]:
    """`estimated` is the RMSE at the run's writes."""
    if plan["shortfall"]:
        yield plan["shortfall"]
    elif estimated is not None and np.nan_to_num(estimated).max() > 2 * plan["tolerance"]:
        yield (
            f"The estimated error reaches {np.nanmax(estimated):.1e}, above the tolerance of "
            f"{plan['tolerance']:g}. Plan again with this initial state and end time."
        )
    elif estimated is None and not covered:
        yield (
            f"The plan holds for its own initial state up to t = {plan['until']:g}, so this run's "
            "error is unknown. Check it with estimate=True or --estimate."
        )
