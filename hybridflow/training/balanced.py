"""The `paper` recipe with our own test functions: Eq. 6 to 18, and no numerical correction."""

import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.norms import medians
from hybridflow.method.step import Stepper
from hybridflow.training.default import DefaultLearner
from hybridflow.training.paper import regularisers
from hybridflow.training.selection import Validator, trajectory

# The shares of the sequences that start from a perturbed state, and from a faded one.
PERTURBED, FADED = 0.75, 0.25
# The share of the inputs with noise, and its range in powers of ten of the correction's size.
NOISY, NOISE = 0.5, (-0.5, 1.0)
# The values of s in Eq. 12. At full strength, a network may let some modes grow.
SHARES = (1.0, 0.97, 0.9, 0.75, 0.5)


class BalancedLearner(DefaultLearner):
    """Sequences of `unroll` steps (Eq. 14) from the first four fifths of the window."""

    rate, reuse, floor = 5e-3, 3, 0.02

    def __init__(
        self, stepper: Stepper, judge: Validator, window: int, unroll: int, is_regularised: bool
    ) -> None:
        self._scale = judge.initial.new_ones(1) if stepper.scale is None else stepper.scale
        super().__init__(stepper.using(stepper.corrector, self._scale), judge, window)
        self.chain, self._held_out = unroll, math.ceil(window / 5)
        self._is_regularised = is_regularised
        space, coarse = stepper.space, stepper.prior.points
        self._dropper = None if coarse == space.points else space.high_pass_filter(coarse)

    def use_window(self, states: Tensor, left: list[int]) -> None:
        kept = [k for k, steps in enumerate(left) if steps > self._held_out] or [0]
        super().use_window(states[kept], [left[k] for k in kept])

    def _start(self, random: np.random.Generator) -> tuple[Tensor, int, int]:
        index = int(random.integers(len(self._left)))
        state, level = self._vary.states[index : index + 1], self.corrector.level
        if random.random() < PERTURBED:
            state = self._vary(index, random)
        else:
            state = self._vary.moved(index, random)
        if random.random() < FADED:
            state = level + 10 ** random.uniform(-2, 0) * (state - level)
        step, left = self._window - self._left[index], max(self._left[index] - self._held_out, 1)
        return self._admissible(state, step), step, min(self.chain, left)

    def _seen(self, state: Tensor, random: np.random.Generator) -> Tensor:
        """At times with noise in the modes that the prior drops, which the residual does not see.

        The network must carry those modes. So it learns a gain below one where they hold nothing.
        """
        if self._dropper is None or random.random() > NOISY:
            return state
        size = 10 ** random.uniform(*NOISE) * self.corrector.output_scale
        return state + size * self._dropper(self._vary.noise(1))

    def _penalty(self, correction: Tensor) -> Tensor | float:
        """The network leaves a state at rest alone, so that needs no term."""
        if not self._is_regularised:
            return 0.0
        stepper, scale = self.stepper, self.corrector.output_scale
        state = self.judge.initial[:1].double().expand_as(correction)
        without, fused = (
            stepper.project(x, state, stepper.start) for x in (state, state + correction)
        )
        removed = (correction - (fused - without)).to(correction.dtype)
        return regularisers(self.decomp, correction / scale, removed / scale)

    def calibrate(self, random: np.random.Generator) -> None:
        initial, space = self.judge.initial, self.stepper.space
        self.corrector.level.copy_(
            medians(self.decomp, space.uniform(initial) if space.modes() else initial)
        )
        super().calibrate(random)

    def score(self, bound: float) -> float:
        """Lowers the s of Eq. 12 for as long as that lowers the residual."""
        found: dict[float, float] = {}
        for share in SHARES:
            self._scale.fill_(share)
            found[share] = self._held_out_residual()
            if not bound or min(found.values()) < min(found[share], bound):
                break
        self._scale.fill_(best := min(found, key=found.__getitem__))
        return found[best]

    @torch.no_grad()
    def _held_out_residual(self) -> float:
        """The mean residual on the held-out steps of the model's own rollout."""
        before, sizes = self.judge.initial, []
        for step, after in enumerate(trajectory(self.stepper, before, self._window)):
            if self._window - 1 - step in range(0, self._held_out, 1 + self._held_out // 6):
                residual = self._residual(before, after, self.stepper.time(step))
                sizes.append(self.stepper.norm(self._metric(residual)).mean())
            before = after
        return float(torch.stack(sizes).mean().nan_to_num(math.inf))
