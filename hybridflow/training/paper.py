"""The paper's recipe (Eq. 14 to 17): recursive steps, explicit test functions and regularisers.

It trains any corrector module. Gradients pass through a torch prior, and stop at a Dedalus one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.hybrid.stepper import Stepper
from hybridflow.protocols import TestFunctions
from hybridflow.support.abilities import explicit
from hybridflow.training.weak_forms import FourierModes, LocalLegendre

# The lambdas of Eq. 17. Every term is measured in units of the prior's one-step error.
DIVERGENCE, CONSERVATION, EQUILIBRIUM, MAGNITUDE = 1e-2, 1e-1, 1e-1, 1e-4


class PaperLearner:
    rate = 2e-3

    def __init__(
        self, stepper: Stepper, unroll: int, tests: Sequence[TestFunctions] | None
    ) -> None:
        assert stepper.corrector is not None and stepper.scale is not None
        self.stepper, self.trained, self.scale = stepper, stepper.corrector, stepper.scale
        self.unroll, self._residual = unroll, stepper.residual()
        self._explicit = explicit(stepper.space)
        if self._explicit is not None:
            self._weigh = self._explicit.stiffness_weights(stepper.tau)
        band = tuple(min(n, 2 * m) for n, m in zip(stepper.space.points, stepper.prior.points))
        self.tests = tests or [FourierModes(band), LocalLegendre(8, 2)]
        self._independent = [LocalLegendre(6, 2, offset=3)]

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained.parameters())

    def use_window(self, states: Tensor, left: list[int]) -> None:
        """Sequences start at the window's own states. The last fifth of them is held out."""
        self.unroll = min(self.unroll, max(left))
        starts = states[[index for index, steps in enumerate(left) if steps >= self.unroll]]
        split = max(1, math.floor(0.8 * len(starts)))
        self._starts, self._states = starts[:split], states
        if not hasattr(self, "_held_out"):
            self._held_out = starts[min(split, len(starts) - 1) :][-4:]
        self._rest = states[:1].mean(tuple(range(2, states.ndim)), True).expand_as(states[:1])
        self._rest = self.stepper.project(self._rest, self._rest)
        drift = self.stepper.norm(self._residual(self._rest, self._rest))
        self._rests = bool(
            drift <= 1e-5 * self.stepper.norm(self._residual(states[:1], states[:1]))
        )

    @torch.no_grad()
    def calibrate(self, random: np.random.Generator) -> None:
        states = self._states[:: len(self._states) // 8 + 1]
        errors = self._residual(states, self.stepper.using(None)(states))
        self.scale.copy_(self.stepper.sizes(errors))
        self.trained.calibrate(self.stepper.sizes(states))

    def _integrated(self, before: Tensor, after: Tensor) -> Tensor:
        """Eq. 15 integrated over a step of the piecewise linear trajectory, by Gauss's rule."""
        if self._explicit is None:
            return self._residual(before, after)
        nodes = torch.cat([before.lerp(after, 0.5 + side * 12**-0.5) for side in (-1, 1)])
        early, late = self._explicit.tendency(nodes).chunk(2)
        return self._weigh(after - before - self.stepper.tau * (early + late) / 2)

    def _sequence(self, state: Tensor, tests: Sequence[TestFunctions]) -> tuple[Tensor, Tensor]:
        """The weak loss (Eq. 16) and the regularisers of one predicted sequence (Eq. 14)."""
        stepper, residuals, penalty = self.stepper, [], state.new_zeros(())
        space = tuple(range(2, state.ndim))
        for _ in range(self.unroll):
            predicted = stepper.predict(state)
            fused = stepper.fuse(state, predicted)
            after = stepper.project(fused, state)
            removed = (fused - after) / self.scale
            drift = removed.mean(space, keepdim=True)
            penalty = penalty + CONSERVATION * drift.square().mean()
            penalty = penalty + DIVERGENCE * (removed - drift).square().mean()
            penalty = penalty + MAGNITUDE * ((fused - predicted) / self.scale).square().mean()
            residuals.append(self._integrated(state, after) / self.scale)
            state = after
        stacked = torch.stack(residuals, 1)
        weak = torch.stack([test(stacked).square().sum(2).mean() for test in tests]).mean()
        return weak, penalty / self.unroll

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        while True:
            start = self._starts[[int(random.integers(len(self._starts)))]]
            weak, penalty = self._sequence(start, self.tests)
            if self._rests and random.random() < 0.25:
                penalty = (
                    penalty + 4 * EQUILIBRIUM * self.trained(self._rest, self._rest).square().mean()
                )
            yield weak + penalty  # Eq. 17

    @torch.no_grad()
    def score(self, bound: float) -> float:
        """The residual on held-out windows, against test functions that training does not use."""
        return math.sqrt(float(self._sequence(self._held_out, self._independent)[0]))
