"""Notices a prior that has turned unstable or jumped a pole, long before its values overflow."""

import contextlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.errors import NO_SOLUTION, InstabilityError, UnsupportedError
from hybridflow.method.norms import relative_rms
from hybridflow.method.step import Stepper
from hybridflow.problem.problem import Problem
from hybridflow.problem.switches import has_moving_jump
from hybridflow.simulation.loop import Frame
from hybridflow.support.channels import channel_slices

_OUTSTANDING = 2  # A step that changes the state so much more than its block's last is tested too.
_GROWTH = 10  # Steps that have grown so much over the calmest so far may be an instability.
_ROUND_OFF = 100  # machine epsilons of the state. A step cannot count as calmer than that.
# A prior whose substeps are not ours to choose is taken to resolve a dip as so many would.
_MANY_SUBSTEPS = 16
_CHATTER = 0.005  # of the state's scale: how far it may swing about a switch that holds it
JUMPED_POLE = "A step jumps a pole of the equations, or a dip that is too narrow for it"


def instability(stepper: Stepper, state: Tensor, step: int, t: float) -> InstabilityError:
    """The error for a run whose `state` has blown up at `step`, at the time `t`."""
    if stepper.prior.failure:
        return InstabilityError(f"{stepper.prior.failure}. {NO_SOLUTION}")
    fields = channel_slices(stepper.space.state_fields)
    names = [name for name, part in fields.items() if not stepper.decomp.is_finite(state[:, part])]
    what = "stopped being finite" if names else "went astray"
    return InstabilityError(
        f"The prior is unstable: {', '.join(names or fields)} {what} at step {step} "
        f"(t = {t:g}). Give the prior more substeps, or lower tau. If that does "
        "not help, its grid is too coarse for this solution, or the PDE itself blows up or leaves "
        'the range in which it is defined. A stiff problem needs scheme = "implicit", and a root '
        "of a field that reaches 0 needs sqrt(max(u, 0))."
    )


class PoleTest:
    """Tests whether steps have jumped a pole of the equations that `stepper` solves."""

    def __init__(self, stepper: Stepper) -> None:
        self.check = stepper.prior.problem.pole_check

    def __call__(self, stepper: Stepper, start: Frame, end: Tensor) -> Tensor:
        """Mark the members `(batch,)` that a step of `stepper` from `start` to `end` takes over."""
        if not self.check:
            return end.new_zeros(len(end), dtype=torch.bool)
        coarse, tau = map(stepper.transfer.restrict, (start.state, end)), stepper.tau
        substeps = stepper.prior.substeps(tau) if stepper.prior.can_refine(tau) else _MANY_SUBSTEPS
        return torch.as_tensor(self.check(*coarse, start.time + tau, substeps))


class StabilityMonitor:
    """Detects numerical instability in the steps that the prior, the cheap solver, takes in a run.

    A prior that can repeat a step with more substeps tests itself. Any other counts as unstable
    once its change per step has grown tenfold and is mostly error. `scales` has the typical size of
    each channel (scalar component) of the state.
    """

    def __init__(self, scales: Tensor) -> None:
        self._scales, self._calmest = scales, math.inf

    def passes(self, frames: Sequence[Frame], predictions: Sequence[Tensor]) -> bool:
        """Whether the prior was stable in the steps between consecutive `frames`.

        Only the last step is tested, and the one that changes the state most if it stands out.
        `predictions` has the prior's result (Eq. 8) for each step.
        """
        steps = list(zip(frames, frames[1:], predictions))
        changes = torch.stack([self._size(b, b.state - a.state).max() for a, b, _ in steps])
        if not changes.isfinite().all():
            return False
        largest = int(changes.argmax())
        stands_out = largest > 0 and changes[largest] > _OUTSTANDING * changes[-1]
        tested = [steps[largest], steps[-1]] if stands_out else [steps[-1]]
        return not any(self.is_unstable(b.stepper, a, x, steps[0]) for a, b, x in tested)

    def is_unstable(
        self,
        stepper: Stepper,
        start: Frame,
        predicted: Tensor,
        earlier: tuple[Frame, Frame, Tensor] | None = None,
    ) -> bool:
        """Whether the prior's step from `start` to `predicted` is unstable.

        `earlier` has the two frames and the prediction of an earlier step, to compare with.
        """
        if not stepper.decomp.is_finite(predicted):
            return True
        coarse = stepper.transfer.restrict(start.state)
        verdict = stepper.prior.is_unstable(coarse, start.time, stepper.tau, self._scales)
        if verdict is not None:
            return verdict and not self._only_chatters(stepper, start, predicted)
        if earlier and self._has_blown_up(earlier[1].stepper, earlier[0], earlier[2]):
            return True
        return self._has_blown_up(stepper, start, predicted)

    def _only_chatters(self, stepper: Stepper, start: Frame, predicted: Tensor) -> bool:
        """Whether a step depends on its substeps only slightly, in equations that have a jump.

        A state that a switch holds, as in `dt(u) = -sign(u)`, swings about it by one substep's
        change. More substeps shrink that swing, but it always looks like an instability.
        """
        prior, tau, has_jump = stepper.prior, stepper.tau, True
        with contextlib.suppress(UnsupportedError):  # raised for the jumps of a table that repeats
            has_jump = isinstance(prior.problem, Problem) and has_moving_jump(
                prior.problem, (), None
            )
        if not (has_jump and prior.can_refine(tau)):
            return False
        finer = stepper.with_substeps(2 * prior.substeps(tau)).stages(start.state, start.time)
        return bool(self._size(start, finer.predicted - predicted).max() < _CHATTER)

    def _size(self, frame: Frame, change: Tensor) -> Tensor:
        return relative_rms(frame.stepper.decomp, change, self._scales)

    def _has_blown_up(self, stepper: Stepper, frame: Frame, predicted: Tensor) -> bool:
        """Whether the prior's step from `frame` to `predicted` looks like an instability.

        It does if it changes the state ten times more than the calmest step so far, and much of
        that change is error, as measured by the step's residual.
        """
        start = stepper.transfer.prolong(stepper.transfer.restrict(frame.state))
        change = self._size(frame, predicted - start)
        noise = _ROUND_OFF * torch.finfo(start.dtype).eps * self._size(frame, frame.state)
        self._calmest = min(self._calmest, float((change + noise).max()))
        has_grown = change > _GROWTH * self._calmest
        if not has_grown.any():
            return False
        residual = stepper.residual()(start, predicted, frame.time)
        wrong, right = self._size(frame, residual), self._size(frame, predicted - start - residual)
        if stepper.space.timeline.driven:  # Data may wake a calm run, unseen by the prior.
            of_data = stepper.residual()(0 * start, 0 * start, frame.time)
            wrong = wrong - self._size(frame, of_data).nan_to_num(0)
        # The more the steps have grown, the less error is excused.
        excused = (_GROWTH**2 * self._calmest / change).clamp(1 / _GROWTH, 1)
        return bool((has_grown & (wrong > excused * right)).any())
