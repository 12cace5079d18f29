"""A rollout's check on itself: fall back to the prior where the correction does harm."""

import collections
import math

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.method.step import Stages, Stepper
from hybridflow.simulation.loop import FixedSteps, Frame, march
from hybridflow.simulation.stability import StabilityMonitor, instability

BLOCK = 20  # steps that are tested together, and committed to a file together
_DOUBLINGS = 8  # of the substeps within one step. If more are needed, the PDE is to blame.
_ROUND_OFF = 8  # machine epsilons of the state, which a residual may owe to rounding


class _KeepingPredictions(FixedSteps):
    """Unguarded steps that also keep the prior's prediction (Eq. 8) of each."""

    def __init__(self, stepper: Stepper, target: Stepper) -> None:
        super().__init__(stepper, target)
        self.predictions: list[Tensor] = []

    def _step(self, stepper: Stepper, frame: Frame) -> Tensor:
        stages = stepper.stages(frame.state, frame.time)
        self.predictions.append(stages.predicted)
        return stages.projected


class Guard(FixedSteps):
    """Takes steps a block ahead, and tests the one with the largest correction by its residual.

    If that test or the test of the prior's stability fails, the block is taken again with both
    tests at every step. An unstable prior then gets more substeps, in this run alone.

    Args:
        last: The step at which the run ends.
        scales: The typical size of each channel.
        usual: The prior's largest residual in training. None turns the test of the correction off.
    """

    def __init__(
        self,
        stepper: Stepper,
        last: int,
        scales: Tensor,
        target: Stepper | None = None,
        usual: float | None = None,
    ) -> None:
        super().__init__(stepper, target)
        self._last, self._monitor = last, StabilityMonitor(scales)
        self._tests_correction = usual is not None and stepper.corrector is not None
        self._usual = math.inf if usual is None else usual
        self._ahead = collections.deque[Frame]()
        self._block_end, self._block_passed = 0, False

    def frame_at(self, step: int, state: Tensor, substeps: int = 0) -> Frame:
        self._block_end = step
        if substeps:
            self.stepper = self.stepper.with_substeps(substeps)
        return super().frame_at(step, state, substeps)

    def take(self, frame: Frame, dt: float) -> Frame:
        if frame.step >= self._block_end:
            self._look_ahead(frame)
        if not self._block_passed:
            return self._tested_step(frame, dt)
        if self._ahead and self._ahead[0].step == frame.step + 1:
            return self._ahead.popleft()
        return super().take(frame, dt)  # A stop has shortened a step that passed.

    def _look_ahead(self, start: Frame) -> None:
        """Take the block of steps from `start`, and keep them if they pass the tests."""
        self._block_end = min(start.step - start.step % BLOCK + BLOCK, self._last)
        steps = _KeepingPredictions(self.stepper, self.target)
        frames = [start, *march(steps, start, self._block_end)]
        pairs = zip(frames[1:], steps.predictions)
        corrections = [self.stepper.norm(after.state - x).max() for after, x in pairs]
        worst = int(torch.stack(corrections).argmax())
        before, after = frames[worst : worst + 2]
        suspect = Stages(steps.predictions[worst], after.state, after.state)
        self._block_passed = self._monitor.passes(frames, steps.predictions) and not (
            self._tests_correction and self._harms(after.stepper, before, suspect).any()
        )
        self._ahead = collections.deque(frames[1:] if self._block_passed else ())

    def _harms(self, stepper: Stepper, start: Frame, stages: Stages) -> Tensor:
        """For each member, whether the corrected step from `start` is worse than the prior's."""
        state, t, (predicted, _, corrected) = start.state, start.time, stages

        def error_of(before: Tensor, after: Tensor) -> Tensor:
            return stepper.norm(stepper.residual()(before, after, t))

        noise = _ROUND_OFF * torch.finfo(state.dtype).eps * stepper.norm(state)
        error = error_of(state, corrected) - noise
        if stepper.corrector is not None:
            # Damping shows in the residual, but it is meant: it keeps later steps stable.
            damping = stepper.corrector.damped(predicted, torch.zeros_like(predicted))
            error = error - stepper.norm(damping)
        uncorrected = stepper.project(predicted, state, t + stepper.tau)
        limit = error_of(state, uncorrected)
        if (error > self._usual).any():
            # Beside a growing fine-scale mode, which the prior just drops, any step looks good.
            # So also compare with the prior's error on the state that it would have had itself.
            smooth = stepper.transfer.prolong(stepper.transfer.restrict(state))
            limit = torch.minimum(limit, error_of(smooth, uncorrected).clamp(min=self._usual))
        return ~(error <= limit)

    def _tested_step(self, start: Frame, dt: float) -> Frame:
        """One step with as many substeps as it needs, and the prior's where that is better."""
        substeps, tau = start.substeps, self.stepper.tau
        for doubling in range(_DOUBLINGS + 1):
            stepper = self.stepper.with_dt(dt)
            stages = stepper.stages(start.state, start.time)
            if not self._monitor.is_unstable(stepper, start, stages.predicted):
                break
            if doubling == _DOUBLINGS or not self.stepper.prior.can_refine(tau):
                raise instability(stepper, stages.predicted, start.step + 1, start.time + dt)
            substeps = 2 * self.stepper.prior.substeps(tau)
            self.stepper = self.stepper.with_substeps(substeps)
        frame = self._after(start, stages.projected, stepper)
        frame.substeps = substeps
        if self._tests_correction:
            harms = self._harms(stepper, start, stages)
            uncorrected = stepper.project(stages.predicted, start.state, frame.time)
            by_member = harms.view(-1, *[1] * (frame.state.ndim - 1))
            frame.state = torch.where(by_member, uncorrected, frame.state)
            frame.fell_back = bool(harms.any())
        if not stepper.decomp.is_finite(frame.state):
            raise InstabilityError(
                f"The correction is not finite at step {frame.step}. Turn the guard on."
            )
        return frame
