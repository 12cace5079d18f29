"""The hybrid's one-step operator (Eq. 6): predict, correct, fuse and project."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hybridflow.io.records import Report
from hybridflow.method.corrector import Corrector
from hybridflow.method.norms import field_scales, field_sizes, relative_rms, variation_scales
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Needs, OfTwoStates, Prediction, Space
from hybridflow.method.transfer import Regridded, SpaceTransfer
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.protocols import Projection, Transfer
from hybridflow.timestepping.clock import Clock
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState

_EVENTFUL_STEPS = 6  # evenly spaced, at which data that change in time are tried


class Stages(NamedTuple):
    """The states `(batch, channel, *space)` within one step: after Eq. 8, 12 and 13."""

    predicted: Tensor
    fused: Tensor
    projected: Tensor


def _fuse(predicted: Tensor, scale: Tensor | None, correction: Tensor | None) -> Tensor:
    """Eq. 12: `predicted + scale * correction`. A missing scale is 1, a missing correction 0."""
    if correction is None:
        return predicted
    return predicted + (correction if scale is None else scale * correction)


@dataclass(frozen=True)
class Stepper:
    """The map from a state `(batch, channel, *space)` to the state one step later.

    With no corrector, it is the projected prior (Eq. 11).

    Attributes:
        space: The discretisation that the states live on.
        tau: The length of a step.
        constraints: The factors of Eq. 13 that follow from the equations.
        extra: The user's own projections, which run after those.
        scale: The factor `s` of Eq. 12 for each channel. None means 1.
        halvings: How often the residual's quadrature halves a step.
        field_scales: The size of each channel, by which norms weigh the fields. None means 1.
        start: The time of step 0.
        ends: If steps are uneven, the times from `start` at which the first ones end.
    """

    space: Space
    prior: BasePrior
    tau: float
    transfer: Transfer
    constraints: Sequence[OfTwoStates]
    extra: Sequence[Projection] = ()
    corrector: Corrector | None = None
    scale: Tensor | None = None
    halvings: int = 0
    field_scales: Tensor | None = None
    start: float = 0.0
    ends: Sequence[float] = ()

    def stages(self, state: Tensor, t: float) -> Stages:
        """One step from `state` at the time `t`, with the states that it passes through."""
        if self.ends:
            return self.at(t).stages(state, t)
        predicted = self.predict(state, t)  # Eq. 8
        correction = self.corrector(state, predicted, t) if self.corrector else None  # Eq. 9
        fused = _fuse(predicted.state, self.scale, correction)  # Eq. 12
        projected = self.project(fused, state, t + self.tau)  # Eq. 13
        return Stages(predicted.state, fused, projected)

    def __call__(self, state: Tensor, t: float) -> Tensor:
        return self.stages(state, t).projected

    def predict(self, state: Tensor, t: float) -> Prediction:
        """Eq. 8: restrict `state`, step it with the prior from the time `t`, and prolong it."""
        if not isinstance(self.transfer, SpaceTransfer):
            stepped = self.prior.advance(self.transfer.restrict(state), t, self.tau)
            return Prediction(self.transfer.prolong(stepped))
        needs = self.corrector.needs(self.space) if self.corrector else Needs()
        return self.space.predict(self.prior, state, t, self.tau, needs)

    def project(self, state: Tensor, previous: Tensor, t: float) -> Tensor:
        """Eq. 13: impose the constraints on `state` at the time `t`, one step after `previous`."""
        for constraint in self.constraints:
            state = constraint(state, previous, t)
        for projection in self.extra:
            state = projection(state, previous)
        return state

    def residual(self) -> OfTwoStates:
        """Eq. 16 for steps of `tau`: a function of a step's two states and its starting time."""
        return self.space.residual(self.tau, self.halvings)

    def to_grid(self, state: Tensor, t: float) -> Tensor:
        """A state at the time `t` from a coarser grid, interpolated to this stepper's grid."""
        fine = self.space.resample(state, self.space.points)
        if fine is state:
            return fine
        # Interpolation need not keep a constraint, such as positivity, between the grid points.
        lost = [c for c in self.constraints if not getattr(c, "survives_resampling", False)]
        return dataclasses.replace(self, constraints=lost).project(fine, fine, t)

    @property
    def decomp(self) -> Decomposition:
        """How the states are split among ranks."""
        return self.space.decomp

    @property
    def clock(self) -> Clock:
        """The times and the lengths of the steps, counted from `start`."""
        return Clock(self.tau, self.ends)

    def time(self, step: int) -> float:
        """The time after `step` steps."""
        return self.start + self.clock.time(step)

    def at(self, t: float) -> "Stepper":
        """A stepper whose `tau` is the length of the step that starts at the time `t`."""
        if not self.ends:
            return self
        return self.with_dt(self.clock.size(self.clock.nearest(t - self.start)))

    @property
    def takes_any_step(self) -> bool:
        """Whether `with_dt` works. A network knows only `tau`, so other steps need the defect."""
        return not self.corrector or bool(self.corrector.design and self.corrector.design.defect)

    def with_dt(self, dt: float) -> "Stepper":
        """A stepper for even steps of `dt`, in which the prior's substeps are no fewer or longer.

        Unless `dt` is `tau`, the network is off, and only the defect corrects the step.
        """
        if dt == self.tau:
            return dataclasses.replace(self, ends=()) if self.ends else self
        longer = max(1, dt / self.tau * (1 - 1e-9))
        prior = self.prior.with_substeps(dt, math.ceil(longer * self.prior.substeps(self.tau)))
        corrector = self.corrector and self.corrector.with_dt(prior, dt)
        return dataclasses.replace(self, prior=prior, tau=dt, ends=(), corrector=corrector)

    def with_substeps(self, substeps: int) -> "Stepper":
        """A stepper whose prior takes `substeps` in each step, unless the user fixed them."""
        return dataclasses.replace(self, prior=self.prior.with_substeps(self.tau, substeps))

    def observed(self, observe: Callable[[Step], None] | None) -> "Stepper":
        """A stepper whose prior calls `observe` after each substep, if its solver shows them."""
        return dataclasses.replace(self, prior=self.prior.observed(observe))

    def projected_prior(self, space: Space, prior: BasePrior) -> "Stepper":
        """Eq. 11 for another prior and space, with these steps in time and nothing of a user's."""
        parts = space, prior, self.tau, SpaceTransfer(space, prior.points), space.projections()
        return Stepper(*parts, start=self.start, ends=self.ends)

    def starting(self, initial: TimedState) -> tuple["Stepper", Tensor]:
        """A stepper whose step 0 is at the time of `initial`, and those states after Eq. 13."""
        states, t = initial.values, initial.time
        return dataclasses.replace(self, start=t), self.project(states, states, t)

    def using(self, corrector: Corrector | None, scale: Tensor | None = None) -> "Stepper":
        """This step with another corrector, or with none, and the factor `s` of Eq. 12."""
        return dataclasses.replace(self, corrector=corrector, scale=scale)

    def with_report(self, report: Report, device: torch.device) -> "Stepper":
        """This step with the residual's quadrature and the field scales that a training chose."""
        scales = None
        if "field_scales" in report:
            scales = torch.tensor(report["field_scales"], dtype=torch.float64).to(device)
            scales = scales.view(-1, *[1] * len(self.space.points))
        return dataclasses.replace(self, halvings=report.get("halvings", 0), field_scales=scales)

    def on(self, space: Space) -> "Stepper":
        """This step for states on the coarser `space`, which must hold all that it produces."""
        if space.points == self.space.points:
            return self
        users = Regridded(space, self.space.points, self.transfer, self.extra)
        is_default = isinstance(self.transfer, SpaceTransfer)
        return dataclasses.replace(
            self,
            space=space,
            transfer=SpaceTransfer(space, self.prior.points) if is_default else users,
            constraints=space.projections(),
            extra=[users] if self.extra else (),
        )

    def on_prior_grid(self) -> "Stepper":
        """This step for states that stay on the prior's grid."""
        return self.on(self.space.coarsened(self.prior.points))

    def on_working_grid(self) -> "Stepper":
        """This step for states on the grid where the corrector works, if it has a coarser one."""
        space = None if self.corrector is None else self.corrector.working_space()
        return self if space is None else self.on(space)

    def alone(self) -> "Stepper":
        """The projected prior. It stays on its own grid if the transfers would alter its states."""
        uncorrected = self.using(None)
        return uncorrected.on_prior_grid() if self.space.has_lossy_transfers else uncorrected

    def norm(self, states: Tensor) -> Tensor:
        """The RMS of each member, `(batch,)`, with each field weighted by its `field_scales`."""
        return relative_rms(self.decomp, states, self.field_scales)

    def sizes(self, states: Tensor) -> Tensor:
        """The RMS of each field over a batch, shaped to broadcast against a state."""
        assert self.field_scales is not None
        scales = self.field_scales.to(states.device)
        return field_sizes(self.decomp, states, self.space.state_fields, scales)

    def eventful_steps(self, steps: int) -> list[int]:
        """A few of the first `steps` steps, among them that in which the data change most briefly.

        The list is empty if the equations do not depend on time.
        """
        timeline, size = self.space.timeline, self.clock.size
        if not timeline.driven or steps < 2:
            return []
        briefest = max(range(steps), key=lambda n: len(timeline.intervals(self.time(n), size(n))))
        even = (round(k * (steps - 1) / _EVENTFUL_STEPS) for k in range(1, _EVENTFUL_STEPS + 1))
        return sorted({briefest, *even})

    @torch.no_grad()
    def scales_for(self, states: Tensor, steps: int = 1) -> Tensor:
        """A typical size of each channel, from `states` and from how the prior couples the fields.

        A field at rest takes its size from what the data do to it within `steps` steps.
        """
        coarse, fields = self.transfer.restrict(states), self.space.state_fields
        dtype = self.prior.widest_dtype or states.dtype

        def step(state: Tensor, number: int = 0) -> Tensor:
            stepper = self.at(t := self.time(number))
            return stepper.prior.advance(state.to(dtype), t, stepper.tau)

        with self.prior.problem.inputs.having({}):
            if (
                self.space.timeline.driven
                and not variation_scales(self.decomp, coarse, fields).all()
            ):
                later = (step(coarse[:1], n) for n in self.eventful_steps(steps))
                coarse = torch.cat([coarse.to(dtype), *(x.nan_to_num(0, 0, 0) for x in later)])
            return field_scales(self.decomp, coarse, fields, step)
