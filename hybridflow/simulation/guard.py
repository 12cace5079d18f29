"""A rollout's check on itself: fall back to the prior where the correction does harm."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.method.step import Stages, Stepper
from hybridflow.simulation.stability import Watch

# Steps are checked, and written, in blocks of this many.
BLOCK = 20


class Guard:
    """Takes a block of steps, then tests the one with the largest correction by its residual.

    If that fails, the block is taken again with a test at every step. `usual` is the prior's
    largest residual in training. With `enabled` off, only the prior's own instability is caught.
    """

    def __init__(self, watch: Watch, usual: float = math.inf, enabled: bool = False) -> None:
        self.watch, self.usual, stepper = watch, usual, watch.stepper
        self.enabled = enabled and stepper.corrector is not None

    @property
    def stepper(self) -> Stepper:
        return self.watch.stepper

    def harms(self, state: Tensor, t: float, stages: Stages) -> Tensor:
        """For each member, whether the corrected step is worse than the prior's."""
        stepper, (predicted, _, corrected) = self.stepper.at(t), stages

        def error_of(before: Tensor, after: Tensor) -> Tensor:
            return stepper.norm(stepper.residual()(before, after, t))

        error = error_of(state, corrected) - 8 * torch.finfo(state.dtype).eps * stepper.norm(state)
        if stepper.corrector is not None:
            # Damping shows in the residual, but it is meant: it keeps later steps stable.
            error = error - stepper.norm(
                stepper.corrector.damped(predicted, torch.zeros_like(predicted))
            )
        plain = stepper.project(predicted, state, t + stepper.tau)
        limit = error_of(state, plain)
        if (error > self.usual).any():
            # Beside a growing fine-scale mode, which the prior just drops, any step looks good.
            # So also compare with the prior's error on the state that it would have had itself.
            smooth = stepper.transfer.prolong(stepper.transfer.restrict(state))
            limit = torch.minimum(limit, error_of(smooth, plain).clamp(min=self.usual))
        return ~(error <= limit)

    def block(self, state: Tensor, first: int, steps: int) -> Iterator[tuple[Tensor, bool]]:
        """The states after steps `first + 1` on, each with whether it fell back to the prior."""
        stepper, states, predictions = self.stepper, [state], []
        for step in range(first, first + steps):
            predicted, _, after = stepper.stages(states[-1], stepper.time(step))
            predictions.append(predicted)
            states.append(after)
        sizes = [stepper.norm(after - x).max() for after, x in zip(states[1:], predictions)]
        worst = int(torch.stack(sizes).argmax())
        suspect = Stages(predictions[worst], states[worst + 1], states[worst + 1])
        if self.watch.passes(states, predictions, first) and not (
            self.enabled and self.harms(states[worst], stepper.time(first + worst), suspect).any()
        ):
            yield from ((after, False) for after in states[1:])
            return
        for step in range(first, first + steps):
            stages = self.watch.stages(state, step)
            after, fell_back = stages.projected, False
            if self.enabled:
                harms = self.harms(state, stepper.time(step), stages)
                plain = stepper.project(stages.predicted, state, stepper.time(step + 1))
                after = torch.where(harms.view(-1, *[1] * (state.ndim - 1)), plain, after)
                fell_back = bool(harms.any())
            if not stepper.decomp.is_finite(after):
                raise InstabilityError(
                    f"The correction is not finite at step {step + 1}. Turn the guard on."
                )
            state = after
            yield state, fell_back
