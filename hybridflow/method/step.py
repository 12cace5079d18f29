"""The hybrid's one-step operator (Eq. 6)."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.method.corrector import Corrector
from hybridflow.method.norms import field_scales, field_sizes, own_scales, relative_rms
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Space
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.equations.inputs import NO_INPUTS
from hybridflow.protocols import Projection, Transfer
from hybridflow.simulation.records import Report
from hybridflow.support.types import Points
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.timed_state import stamp_of


class Stages(NamedTuple):
    """The states that one step passes through."""

    predicted: Tensor
    fused: Tensor
    projected: Tensor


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


def _scaled_sum(predicted: Tensor, scale: Tensor | None, correction: Tensor | None) -> Tensor:
    if correction is None:
        return predicted
    return predicted + (correction if scale is None else scale * correction)


@dataclass(frozen=True)
class Stepper:
    """With no corrector, this is the projected prior (Eq. 11)."""

    space: Space
    prior: BasePrior
    tau: float
    transfer: Transfer
    constraints: Sequence[OfTwoStates]
    extra: Sequence[Projection] = ()
    corrector: Corrector | None = None
    scale: Tensor | None = None
    halvings: int = 0  # of the residual's rule in time
    field_scales: Tensor | None = None  # what makes fields comparable; None counts them as they are
    start: float = 0.0  # the time of step 0
    ends: Sequence[float] = ()  # of the first steps, from `start`, if they are uneven

    def stages(self, state: Tensor, t: float) -> Stages:
        if self.ends:
            return self.at(t).stages(state, t)
        predicted = self.predict(state, t)  # Eq. 8
        correction = self.corrector(state, predicted, t) if self.corrector else None  # Eq. 9
        fused = _scaled_sum(predicted.state, self.scale, correction)  # Eq. 12
        projected = self.project(fused, state, t + self.tau)  # Eq. 13
        return Stages(predicted.state, fused, projected)

    def __call__(self, state: Tensor, t: float) -> Tensor:
        return self.stages(state, t).projected

    def predict(self, state: Tensor, t: float) -> Prediction:
        if not isinstance(self.transfer, SpaceTransfer):
            stepped = self.prior.advance(self.transfer.restrict(state), t, self.tau)
            return Prediction(self.transfer.prolong(stepped))
        needs = self.corrector.needs(self.space) if self.corrector else Needs()
        return self.space.predict(self.prior, state, t, self.tau, needs)

    def project(self, state: Tensor, previous: Tensor, t: float) -> Tensor:
        """`t` is the time of `state`."""
        for constraint in self.constraints:
            state = constraint(state, previous, t)
        for projection in self.extra:
            state = projection(state, previous)
        return state

    @property
    def decomp(self) -> Decomposition:
        return self.space.decomp

    @property
    def clock(self) -> Clock:
        return Clock(self.tau, self.ends)

    def time(self, step: int) -> float:
        return self.start + self.clock.time(step)

    def at(self, t: float) -> "Stepper":
        """With the length of the step that starts at `t` as its `tau`."""
        return (
            self.with_dt(self.clock.size(self.clock.nearest(t - self.start))) if self.ends else self
        )

    @property
    def takes_any_step(self) -> bool:
        """A network knows only `tau`, so another length needs the defect."""
        return not self.corrector or bool(self.corrector.design and self.corrector.design.defect)

    def with_dt(self, size: float) -> "Stepper":
        """With even steps of `size`. They have no fewer substeps, and no longer ones."""
        if size == self.tau:
            return dataclasses.replace(self, ends=())
        longer = max(1, size / self.tau * (1 - 1e-9))
        self.prior.adopt_substeps(size, math.ceil(longer * self.prior.substeps(self.tau)))
        corrector = self.corrector and self.corrector.with_dt(self.prior, size)
        return dataclasses.replace(self, tau=size, ends=(), corrector=corrector)

    def starting(self, states: Tensor) -> tuple["Stepper", Tensor]:
        """For a run from some stamped states, and those states made admissible."""
        t = stamp_of(states) or 0.0
        return dataclasses.replace(self, start=t), self.project(states, states, t)

    def norm(self, states: Tensor) -> Tensor:
        """An RMS for each member in which no field vanishes beside another."""
        return relative_rms(self.decomp, states, self.field_scales)

    def sizes(self, states: Tensor) -> Tensor:
        """The RMS of each field, shaped to broadcast against a state."""
        assert self.field_scales is not None
        return field_sizes(
            self.decomp, states, self.space.state_fields, self.field_scales.to(states.device)
        )

    def eventful_steps(self, steps: int) -> list[int]:
        """If the equations hold the time: a few among so many, and that of the briefest data."""
        timeline = self.space.timeline
        if not timeline.driven or steps < 2:
            return []
        size = self.clock.size
        briefest = max(range(steps), key=lambda n: len(timeline.intervals(self.time(n), size(n))))
        return sorted({briefest, *(round(k * (steps - 1) / 6) for k in range(1, 7))})

    @torch.no_grad()
    def scales_for(self, states: Tensor, steps: int = 1) -> Tensor:
        """Field scales from some states, and from how the prior couples their fields.

        A field at rest may be set in motion by the data at any of so many `steps`.
        """
        coarse, fields = self.transfer.restrict(states), self.space.state_fields
        # A prior of the user's own may take the model's type alone.
        dtype = torch.float64 if self.prior.is_ours else states.dtype

        def step(state: Tensor, number: int = 0) -> Tensor:
            size = self.at(t := self.time(number)).tau
            return self.prior.advance(state.to(dtype), t, size)

        with getattr(self.prior.problem, "inputs", NO_INPUTS).having({}):
            if self.space.timeline.driven and not own_scales(self.decomp, coarse, fields).all():
                later = (step(coarse[:1], n) for n in self.eventful_steps(steps))
                coarse = torch.cat([coarse.to(dtype), *(x.nan_to_num(0, 0, 0) for x in later)])
            return field_scales(self.decomp, coarse, fields, step)

    def with_report(self, report: Report, device: torch.device) -> "Stepper":
        """With the rule in time and the field scales that a training chose."""
        scales = None
        if "field_scales" in report:
            scales = torch.tensor(report["field_scales"], dtype=torch.float64).to(device)
            scales = scales.view(-1, *[1] * len(self.space.points))
        return dataclasses.replace(self, halvings=report.get("halvings", 0), field_scales=scales)

    def residual(self) -> OfTwoStates:
        return self.space.residual(self.tau, self.halvings)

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

    def alone(self) -> "Stepper":
        """With no corrector. Where going up and down would change it, it stays on its own grid."""
        own = self.using(None)
        return (
            own.on(self.space.coarsened(self.prior.points))
            if self.space.has_lossy_transfers
            else own
        )

    def on_working_grid(self) -> "Stepper":
        space = None if self.corrector is None else self.corrector.working_space()
        return self if space is None else self.on(space)
