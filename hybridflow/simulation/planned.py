"""What a plan changes in a rollout: its estimate, and what its user must be told."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from hybridflow.backends.registry import plain_solver
from hybridflow.method.prior import BasePrior
from hybridflow.method.step import SpaceTransfer, Stepper
from hybridflow.simulation.estimate import Estimate
from hybridflow.simulation.records import Certificate, Twin
from hybridflow.support.channels import Fields
from hybridflow.support.types import Array


class TwinEstimate(Estimate):
    """That of a plan of version 2: a second solver is carried."""

    def __init__(self, target: Stepper, twin: Twin, initial: Tensor, scales: Tensor) -> None:
        super().__init__(target.space, initial, scales)
        settings = dict(twin["prior"])
        points, substeps = tuple(settings.pop("points")), settings.pop("substeps")
        prior = plain_solver(target.prior, points, substeps, **settings)
        space = target.space.coarsened(points)
        self._stepper = Stepper(
            space,
            prior,
            target.tau,
            SpaceTransfer(space, points),
            space.projections(),
            start=target.start,
            ends=target.ends,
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


def diagnostics(
    certificate: Certificate, fields: Fields, certified: Sequence[float], times: Sequence[float]
) -> dict[str, Array]:
    """As a rollout's file has them, at the `times` of its steps. Those interpolate `certified`."""
    known = np.pad(certificate["field_errors"], [(1, 0), (0, 0), (0, 0)])
    errors = np.apply_along_axis(lambda own: np.interp(times, [0, *certified], own), 0, known)
    channels = [math.prod(shape) for shape in fields.values()]
    return {
        "estimated_error": np.sqrt(np.average(errors**2, 2, channels)),
        "field_error": errors,
        "field_size": np.broadcast_to(certificate["field_sizes"], errors.shape),
    }
