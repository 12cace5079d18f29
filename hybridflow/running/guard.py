"""A rollout's check on itself: fall back to the prior where the correction does harm."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.hybrid.stepper import Stepper
from hybridflow.running.stability import Watch
from hybridflow.support.tensors import is_finite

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
        self._residual = stepper.residual() if self.enabled else None

    @property
    def stepper(self) -> Stepper:
        return self.watch.stepper

    def _error(self, before: Tensor, after: Tensor) -> Tensor:
        assert self._residual is not None
        return self.stepper.norm(self._residual(before, after))

    def harms(self, state: Tensor, predicted: Tensor, corrected: Tensor) -> Tensor:
        """For each member, whether the corrected step is worse than the prior's."""
        stepper, error = self.stepper, self._error(state, corrected)
        error = error - 8 * torch.finfo(state.dtype).eps * stepper.norm(state)
        if stepper.corrector is not None:
            # Damping shows in the residual, but it is meant: it keeps later steps stable.
            error = error - stepper.norm(
                stepper.corrector.damped(predicted, torch.zeros_like(predicted))
            )
        plain = stepper.project(predicted, state)
        limit = self._error(state, plain)
        if (error > self.usual).any():
            # Beside a growing fine-scale mode, which the prior just drops, any step looks good.
            # So also compare with the prior's error on the state that it would have had itself.
            smooth = stepper.transfer.prolong(stepper.transfer.restrict(state))
            limit = torch.minimum(limit, self._error(smooth, plain).clamp(min=self.usual))
        return ~(error <= limit)

    def block(self, state: Tensor, first: int, steps: int) -> Iterator[tuple[Tensor, bool]]:
        """The states after steps `first + 1` on, each with whether it fell back to the prior."""
        states, predictions = [state], []
        for _ in range(steps):
            predicted, known = self.stepper.look_ahead(states[-1])
            predictions.append(predicted)
            states.append(self.stepper.finish(states[-1], predicted, known))
        sizes = torch.stack(
            [self.stepper.norm(a - b).max() for a, b in zip(states[1:], predictions)]
        )
        worst = int(sizes.argmax())
        if self.watch.passes(states, predictions) and not (
            self.enabled and self.harms(states[worst], predictions[worst], states[worst + 1]).any()
        ):
            yield from ((after, False) for after in states[1:])
            return
        for step in range(first + 1, first + steps + 1):
            predicted = self.watch.predict(state, step)
            after, fell_back = self.stepper.finish(state, predicted), False
            if self.enabled:
                harms = self.harms(state, predicted, after)
                fell_back, plain = bool(harms.any()), self.stepper.project(predicted, state)
                after = torch.where(harms.view(-1, *[1] * (state.ndim - 1)), plain, after)
            if not is_finite(after):
                raise InstabilityError(
                    f"The correction is not finite at step {step}. Turn the guard on."
                )
            state = after
            yield state, fell_back
