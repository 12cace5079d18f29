"""The error estimate of a plan of version 2, which runs a second, finer solver beside the first."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hybridflow.io.records import Twin


class TwinEstimate:
    """An `Estimator` that carries the twin solver's state on the target grid.

    The error is a stored factor times the distance to that state. `target` is the model's stepper,
    and `plain_solver` builds a prior as the function of that name in the backends' registry does.
    """

    def __init__(self, twin: Twin, plain_solver: Callable[..., Any], target: Any) -> None:
        settings = dict(twin["prior"])
        points, substeps = tuple(settings.pop("points")), settings.pop("substeps")
        prior = plain_solver(target.prior, points, substeps, **settings)
        self._target, self._factor = target, twin["factor"]
        self._twin = target.projected_prior(target.space.coarsened(points), prior)

    def start(self, initial: Tensor) -> Tensor:
        return initial

    def error(self, carried: Tensor, frame: Any) -> Any:
        return self._factor * (frame.target_state - carried)

    def advance(self, carried: Tensor, previous: Any, frame: Any) -> Any:
        space, prior, dt = self._target.space, self._twin.prior, frame.stepper.tau
        substeps = frame.stepper.prior.substeps(dt)
        if substeps >= prior.substeps(dt):  # The run has added some.
            refined = prior.configured(prior.points, 2 * substeps)
            self._twin = dataclasses.replace(self._twin, prior=refined)
        state = self._twin.with_dt(dt)(space.resample(carried, prior.points), previous.time)
        return space.resample(state, space.points)
