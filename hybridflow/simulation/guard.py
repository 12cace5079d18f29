"""A rollout's check on itself: fall back to the prior where the correction does harm."""

import collections
import itertools
import math

import torch
from torch import Tensor

from hybridflow.errors import NO_SOLUTION, InstabilityError
from hybridflow.method.step import Stages, Stepper
from hybridflow.simulation.loop import FixedSteps, Frame, march
from hybridflow.simulation.stability import JUMPED_POLE, PoleTest, StabilityMonitor, instability

BLOCK = 20  # steps that are tested together, and committed to a file together
_DOUBLINGS = 8  # the most times that a step's substeps are doubled. Past that, the PDE is to blame.
_ROUND_OFF = 8  # machine epsilons of the state, which a residual may owe to rounding


class _KeepingPredictions(FixedSteps):
    """Takes unchecked steps, and keeps each one's state before correction (Eq. 8) in a list."""

    def __init__(self, stepper: Stepper, target: Stepper) -> None:
        super().__init__(stepper, target)
        self.predictions: list[Tensor] = []

    def _step(self, stepper: Stepper, frame: Frame) -> Tensor:
        stages = stepper.stages(frame.state, frame.time)
        self.predictions.append(stages.predicted)
        return stages.projected


class Guard(FixedSteps):
    """Takes a rollout's steps, checking that the prior is stable and that the correction helps.

    It takes `BLOCK` steps ahead, and compares the residual of the one with the largest correction
    to that of the prior alone. If that test or the test of the prior's stability fails, these steps
    are taken again with both tests at every step. A harmful correction is then dropped, and an
    unstable prior gets more substeps, in this run alone. So does one that jumps a pole.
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
        self._jumps = PoleTest(stepper)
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
        """Take up to `BLOCK` steps from `start`, and queue them if they pass the guard's tests."""
        self._block_end = min(start.step - start.step % BLOCK + BLOCK, self._last)
        steps = _KeepingPredictions(self.stepper, self.target)
        frames = [start, *march(steps, start, self._block_end)]
        pairs = zip(frames[1:], steps.predictions)
        corrections = [self.stepper.norm(after.state - x).max() for after, x in pairs]
        worst = int(torch.stack(corrections).argmax())
        before, after = frames[worst : worst + 2]
        suspect = Stages(steps.predictions[worst], after.state, after.state)
        jumps = (self._jumps(b.stepper, a, b.state).any() for a, b in itertools.pairwise(frames))
        self._block_passed = self._monitor.passes(frames, steps.predictions) and not (
            (self._jumps.check and any(jumps))
            or (self._tests_correction and self._harms(after.stepper, before, suspect).any())
        )
        self._ahead = collections.deque(frames[1:] if self._block_passed else ())

    def _harms(self, stepper: Stepper, start: Frame, stages: Stages) -> Tensor:
        """Return a mask `(batch,)` of the members whose correction raises the step's residual.

        The step begins at `start`, and `stages` has its states before and after the correction.
        """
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
        return ~(error <= limit) | self._jumps(stepper, start, corrected)

    def _tested_step(self, start: Frame, dt: float) -> Frame:
        """Take one step of `dt` from `start` with both of the guard's tests.

        The prior's substeps are doubled until it is stable. Members whose correction does harm get
        the uncorrected step.
        """
        substeps, tau = start.substeps, self.stepper.tau
        for doubling in range(_DOUBLINGS + 1):
            stepper = self.stepper.with_dt(dt)
            stages = stepper.stages(start.state, start.time)
            has_jumped = self._jumps(stepper, start, stages.predicted).any()
            if not (has_jumped or self._monitor.is_unstable(stepper, start, stages.predicted)):
                break
            is_last = doubling == _DOUBLINGS or not self.stepper.prior.can_refine(tau)
            if is_last and has_jumped and stepper.decomp.is_finite(stages.predicted):
                raise InstabilityError(
                    f"{JUMPED_POLE}, at step {start.step + 1} (t = {start.time + dt:g}). Lower "
                    f'tau, or give the problem scheme = "implicit". {NO_SOLUTION}'
                )
            if is_last:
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
