"""The error estimate of planned models of file version 2, by comparison with a finer solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hybridflow.io.records import Twin


class TwinEstimate:
    """An `Estimator` of a run's error that steps a finer solver, the twin, beside the run.

    The estimate is a stored factor times the difference of the two states on the target grid.
    `target` is the model's stepper, and `plain_solver` builds the twin, as the function of that
    name in the backends' registry does.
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
        if substeps >= prior.substeps(dt):  # The run has raised its count of substeps.
            refined = prior.configured(prior.points, 2 * substeps)
            self._twin = dataclasses.replace(self._twin, prior=refined)
        state = self._twin.with_dt(dt)(space.resample(carried, prior.points), previous.time)
        return space.resample(state, space.points)
