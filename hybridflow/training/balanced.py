"""The `paper` training recipe (Eq. 6 to 18), with our weak residual as the loss.

The correction is a network alone, with no numerical defect added.
"""

import math

import numpy as np
from torch import Tensor

from hybridflow.method.norms import medians
from hybridflow.method.step import Stepper
from hybridflow.training.default import DefaultLearner
from hybridflow.training.paper import regularisers
from hybridflow.training.selection import Validator

# The shares of the sequences that start from a perturbed state, and from one faded towards rest.
PERTURBED, FADED = 0.75, 0.25
# The share of the inputs with noise, and its range in powers of ten of the correction's size.
NOISY, NOISE = 0.5, (-0.5, 1.0)
# The values of s in Eq. 12 that selection tries. At 1, a network may let some modes grow.
STRENGTHS = (1.0, 0.97, 0.9, 0.75, 0.5)


class BalancedLearner(DefaultLearner):
    """Trains the paper's CNN, in a form that leaves a state at rest alone, with the default loss.

    It trains on sequences of `unroll` steps (Eq. 14) in the first four fifths of the first `window`
    steps, and is scored on the last fifth. If it `is_regularised`, the loss has the terms of Eq.
    17.
    """

    rate = 5e-3
    reuse = 3
    floor = 0.02
    retimed = 0.0

    def __init__(
        self, stepper: Stepper, validator: Validator, window: int, unroll: int, is_regularised: bool
    ) -> None:
        self._scale = validator.initial.new_ones(1) if stepper.scale is None else stepper.scale
        super().__init__(stepper.using(stepper.corrector, self._scale), validator, window)
        self.chain, self.held_out = unroll, math.ceil(window / 5)
        self._is_regularised = is_regularised
        scored = range(window - self.held_out, window)[:: -1 - self.held_out // 6]  # up to six
        weights = dict.fromkeys(scored, window / len(scored))
        self._on_held_out = Validator(stepper, validator.initial, window, weights)
        space, coarse = stepper.space, stepper.prior.points
        self._high_pass = None if coarse == space.points else space.high_pass_filter(coarse)

    def use_window(self, states: Tensor, left: list[int]) -> None:
        kept = [k for k, steps in enumerate(left) if steps > self.held_out] or [0]
        super().use_window(states[kept], [left[k] for k in kept])

    def _varied(self, index: int, random: np.random.Generator) -> Tensor:
        vary = self._perturbations if random.random() < PERTURBED else self._perturbations.moved
        state, level = vary(index, random), self.corrector.level
        if random.random() < FADED:
            return level + 10 ** random.uniform(-2, 0) * (state - level)
        return state

    def _seen(self, state: Tensor, random: np.random.Generator) -> Tensor:
        """Return the network's input for a training state: at random, with fine-scale noise.

        The noise lies in the modes that the prior's coarse grid drops, which the network must carry
        from step to step. The residual does not see the noise, so the network learns a gain below
        one for the modes that hold nothing else.
        """
        if self._high_pass is None or random.random() > NOISY:
            return state
        size = 10 ** random.uniform(*NOISE) * self.corrector.output_scale
        return state + size * self._high_pass(self._perturbations.noise(1, random))

    def _penalty(self, correction: Tensor) -> Tensor | float:
        # The network leaves a state at rest alone, so there is no term for an equilibrium.
        if not self._is_regularised:
            return 0.0
        stepper, scale = self.stepper, self.corrector.output_scale
        state = self.validator.initial[:1].double().expand_as(correction)
        uncorrected = stepper.project(state, state, stepper.start)
        corrected = stepper.project(state + correction, state, stepper.start)
        removed = (correction - (corrected - uncorrected)).to(correction.dtype)
        return regularisers(stepper.decomp, correction / scale, removed / scale)

    def calibrate(self, random: np.random.Generator) -> None:
        initial, space = self.validator.initial, self.stepper.space
        at_rest = space.uniform(initial) if space.modes() else initial
        self.corrector.level.copy_(medians(space.decomp, at_rest))
        super().calibrate(random)

    def score(self, bound: float) -> float:
        """Tune the correction's strength (s in Eq. 12), and return the least held-out residual.

        It lowers s through `STRENGTHS` until the residual rises again, after falling below `bound`.
        A `bound` of 0 tries only s = 1.
        """
        scores: dict[float, float] = {}
        for strength in STRENGTHS:
            self._scale.fill_(strength)
            scores[strength] = self._on_held_out(self.stepper).score
            if not bound or min(scores.values()) < min(scores[strength], bound):
                break
        self._scale.fill_(best := min(scores, key=scores.__getitem__))
        return scores[best]
