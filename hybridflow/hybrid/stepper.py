"""The hybrid's one-step operator (Eq. 6)."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridflow.hybrid.correctors import Corrector
from hybridflow.hybrid.records import Report
from hybridflow.protocols import Pair, Points, Prior, Projection, Space, Transfer
from hybridflow.support.abilities import UNKNOWN, Known, fused, substepped
from hybridflow.support.channels import (
    channel_count,
    field_scales,
    field_sizes,
    relative_rms,
    without_phases,
)


@dataclass(frozen=True)
class SpaceTransfer:
    """The space's own resampling, so that walls hold and any ratio of grids works."""

    space: Space
    coarse: Points

    def restrict(self, state: Tensor) -> Tensor:
        return self.space.resample(state, self.coarse)

    def prolong(self, state: Tensor) -> Tensor:
        return self.space.resample(state, self.space.points)


@dataclass(frozen=True)
class _Regridded:
    """A user's transfer or projection, written for the target grid, as seen from another one."""

    space: Space
    target: Points
    transfer: Transfer
    projections: Sequence[Projection]

    def restrict(self, state: Tensor) -> Tensor:
        return self.transfer.restrict(self.space.resample(state, self.target))

    def prolong(self, state: Tensor) -> Tensor:
        return self.space.resample(self.transfer.prolong(state), self.space.points)

    def __call__(self, state: Tensor, previous: Tensor, /) -> Tensor:
        state, previous = (self.space.resample(x, self.target) for x in (state, previous))
        for projection in self.projections:
            state = projection(state, previous)
        return self.space.resample(state, self.space.points)


@dataclass(frozen=True)
class Stepper:
    """With no corrector, this is the projected prior (Eq. 11)."""

    space: Space
    prior: Prior
    tau: float
    transfer: Transfer
    constraints: Sequence[Projection]
    extra: Sequence[Projection] = ()
    corrector: Corrector | None = None
    scale: Tensor | None = None
    halvings: int = 0  # of the residual's rule in time
    field_scales: Tensor | None = None  # what makes fields comparable; None counts them as they are

    def norm(self, states: Tensor) -> Tensor:
        """An RMS for each member in which no field vanishes beside another."""
        own, scales = channel_count(without_phases(self.space.state_fields)), self.field_scales
        return relative_rms(states[:, :own], None if scales is None else scales[:own])

    def sizes(self, states: Tensor) -> Tensor:
        """The RMS of each field, shaped to broadcast against a state."""
        assert self.field_scales is not None
        return field_sizes(states, self.space.state_fields, self.field_scales.to(states.device))

    def scales_for(self, states: Tensor) -> Tensor:
        """Field scales from some states, and from how the prior couples their fields."""
        coarse, fields = self.transfer.restrict(states), self.space.state_fields
        # A prior of the user's own may take the model's type alone.
        dtype = torch.float64 if substepped(self.prior) else states.dtype
        with torch.no_grad():
            return field_scales(coarse, fields, lambda x: self.prior.step(x.to(dtype), self.tau))

    def with_report(self, report: Report, device: torch.device) -> "Stepper":
        """With the rule in time and the field scales that a training chose."""
        scales = None
        if "field_scales" in report:
            scales = torch.tensor(report["field_scales"], dtype=torch.float64).to(device)
            scales = scales.view(-1, *[1] * len(self.space.points))
        return dataclasses.replace(self, halvings=report.get("halvings", 0), field_scales=scales)

    def residual(self) -> Pair:
        return self.space.residual(self.tau, self.halvings)

    def __call__(self, state: Tensor) -> Tensor:
        return self.finish(state, *self.look_ahead(state))

    def predict(self, state: Tensor) -> Tensor:
        return self.using(None).look_ahead(state)[0]

    def look_ahead(self, state: Tensor) -> tuple[Tensor, Known]:
        """The prior's prediction, and what the corrector needs if that comes with it."""
        if isinstance(self.transfer, SpaceTransfer):
            corrector, space = self.corrector, fused(self.space)
            dropped, defect = corrector.needs(self.space) if corrector else (False, False)
            if space and (found := space.predicted(self.prior, state, self.tau, dropped, defect)):
                return found
            if defect and corrector and corrector.fused:
                return corrector.fused.with_prediction(
                    lambda coarse: self.prior.step(coarse, self.tau), state, dropped
                )
        coarse = self.transfer.restrict(state)
        return self.transfer.prolong(self.prior.step(coarse, self.tau)), UNKNOWN  # Eq. 8

    def fuse(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        if self.corrector is None:
            return predicted
        correction: Tensor = self.corrector(state, predicted, known)  # Eq. 9
        return predicted + (correction if self.scale is None else self.scale * correction)  # Eq. 12

    def finish(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        return self.project(self.fuse(state, predicted, known), state)  # Eq. 13

    def project(self, state: Tensor, previous: Tensor) -> Tensor:
        for projection in (*self.constraints, *self.extra):
            state = projection(state, previous)
        return state

    def using(self, corrector: Corrector | None, scale: Tensor | None = None) -> "Stepper":
        return dataclasses.replace(self, corrector=corrector, scale=scale)

    def on(self, space: Space) -> "Stepper":
        """The same operator for states on a coarser grid, which holds all that it produces."""
        if space.points == self.space.points:
            return self
        seen = _Regridded(space, self.space.points, self.transfer, self.extra)
        own = isinstance(self.transfer, SpaceTransfer)
        return dataclasses.replace(
            self,
            space=space,
            transfer=SpaceTransfer(space, self.prior.points) if own else seen,
            constraints=space.projections(),
            extra=[seen] if self.extra else (),
        )

    def on_working_grid(self) -> "Stepper":
        space = None if self.corrector is None else self.corrector.working_space()
        return self if space is None else self.on(space)
