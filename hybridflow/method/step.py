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
    """The states `(batch, channel, *space)` that one hybrid step passes through.

    They are the prior's prediction (Eq. 8), that plus the correction (Eq. 12), and that with the
    constraints imposed (Eq. 13).
    """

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
    """One hybrid time step (Eq. 6): the prior's prediction, corrected and then constrained.

    It maps a state `(batch, channel, *space)` and its time to the state `tau` later.

    With no corrector, it is the prior's step with the constraints imposed (Eq. 11).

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
        """Return the function `(before, after, t)` that gives a step's weak residual (Eq. 16)."""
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
        """Return the simulated time after `step` steps, which is `start` at step 0."""
        return self.start + self.clock.time(step)

    def at(self, t: float) -> "Stepper":
        """A stepper whose `tau` is the length of the step that starts at the time `t`."""
        if not self.ends:
            return self
        return self.with_dt(self.clock.size(self.clock.nearest(t - self.start)))

    @property
    def takes_any_step(self) -> bool:
        """Whether this stepper can take steps of other lengths than `tau`, by `with_dt`.

        A network knows only `tau`, so with a corrector this needs the numerical defect correction.
        """
        return not self.corrector or bool(self.corrector.design and self.corrector.design.defect)

    def with_dt(self, dt: float) -> "Stepper":
        """Return a stepper for uniform steps of length `dt`.

        The prior's substeps get neither fewer nor longer. Unless `dt` is `tau`, the network is off,
        and only the numerical defect corrects the step.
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
        """Return an uncorrected stepper (Eq. 11) for another `prior` and `space`.

        It has this stepper's step times, but none of the user's own transfers or projections.
        """
        parts = space, prior, self.tau, SpaceTransfer(space, prior.points), space.projections()
        return Stepper(*parts, start=self.start, ends=self.ends)

    def starting(self, initial: TimedState) -> tuple["Stepper", Tensor]:
        """Return this stepper set to start at the time of `initial`, and the states to start from.

        These are the `initial` states with the constraints (Eq. 13) imposed.
        """
        states, t = initial.values, initial.time
        return dataclasses.replace(self, start=t), self.project(states, states, t)

    def using(self, corrector: Corrector | None, scale: Tensor | None = None) -> "Stepper":
        """Return this stepper with another `corrector`, or none, and its `scale` (Eq. 12)."""
        return dataclasses.replace(self, corrector=corrector, scale=scale)

    def with_report(self, report: Report, device: torch.device) -> "Stepper":
        """Return this stepper with its residual and norms set up as in a training's `report`.

        That sets the number of halvings in the residual's quadrature, and the fields' scales.
        """
        scales = None
        if "field_scales" in report:
            scales = torch.tensor(report["field_scales"], dtype=torch.float64).to(device)
            scales = scales.view(-1, *[1] * len(self.space.points))
        return dataclasses.replace(self, halvings=report.get("halvings", 0), field_scales=scales)

    def on(self, space: Space) -> "Stepper":
        """Return this stepper for states on the coarser grid of `space`.

        That grid must resolve all that the step produces.
        """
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
        """Return this stepper for states that stay on the prior's coarse grid between steps."""
        return self.on(self.space.coarsened(self.prior.points))

    def on_working_grid(self) -> "Stepper":
        """Return this stepper for states on the corrector's own grid, if that is a coarser one."""
        space = None if self.corrector is None else self.corrector.working_space()
        return self if space is None else self.on(space)

    def alone(self) -> "Stepper":
        """Return this stepper without its corrector: the prior's step, with constraints imposed.

        The states stay on the prior's grid if prolonging and restricting them would alter them.
        """
        uncorrected = self.using(None)
        return uncorrected.on_prior_grid() if self.space.has_lossy_transfers else uncorrected

    def norm(self, states: Tensor) -> Tensor:
        """Return the RMS of each state in a batch, `(batch,)`, with fields of unlike size balanced.

        Each channel is weighted by the inverse of its `field_scales`, relative to the largest.
        """
        return relative_rms(self.decomp, states, self.field_scales)

    def sizes(self, states: Tensor) -> Tensor:
        """The RMS of each field over a batch, shaped to broadcast against a state."""
        assert self.field_scales is not None
        scales = self.field_scales.to(states.device)
        return field_sizes(self.decomp, states, self.space.state_fields, scales)

    def eventful_steps(self, steps: int) -> list[int]:
        """Return the indices of a few steps, below `steps`, that sample time-dependent forcing.

        They are evenly spaced, plus the step that the data's jumps and kinks cut into most
        intervals. The list is empty if the equations do not depend on time.
        """
        timeline, size = self.space.timeline, self.clock.size
        if not timeline.driven or steps < 2:
            return []
        briefest = max(range(steps), key=lambda n: len(timeline.intervals(self.time(n), size(n))))
        even = (round(k * (steps - 1) / _EVENTFUL_STEPS) for k in range(1, _EVENTFUL_STEPS + 1))
        return sorted({briefest, *even})

    @torch.no_grad()
    def scales_for(self, states: Tensor, steps: int = 1) -> Tensor:
        """Return a typical size of each component of the state, `(channel, 1, ...)`.

        It comes from `states`, and from how the prior's step couples the fields. A field at rest
        takes its size from what time-dependent forcing does to it within `steps` steps.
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
