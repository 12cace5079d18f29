"""What a plan changes in a rollout: its estimate, and what its user must be told."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from hybridflow.backends.registry import plain_solver
from hybridflow.core.prior import BasePrior
from hybridflow.hybrid.records import Certificate, Plan, Twin
from hybridflow.hybrid.stepper import SpaceTransfer, Stepper
from hybridflow.protocols import Array, Fields
from hybridflow.running.estimate import Estimate


class TwinEstimate(Estimate):
    """That of a plan of version 2: a second solver is carried."""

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


def diagnostics(
    certificate: Certificate, fields: Fields, stride: int, steps: int
) -> dict[str, Array]:
    """As a rollout's file has them, for each step. Between two writes they are interpolated."""
    known = np.pad(certificate["field_errors"], [(1, 1), (0, 0), (0, 0)])
    write, rest = np.divmod(np.arange(steps + 1), stride)
    errors = known[write] + (rest / stride)[:, None, None] * (known[write + 1] - known[write])
    channels = [math.prod(shape) for shape in fields.values()]
    return {
        "estimated_error": np.sqrt(np.average(errors**2, 2, channels)),
        "field_error": errors,
        "field_size": np.broadcast_to(certificate["field_sizes"], errors.shape),
    }
