"""The paper's recipe (Eq. 14 to 17): recursive steps, explicit test functions and regularisers.

It trains any corrector module. Gradients pass through a torch prior, and stop at a Dedalus one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.space import Prediction
from hybridflow.method.step import Stepper
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.protocols import TestFunctions
from hybridflow.training.weak_forms import FourierModes, LocalLegendre

# The lambdas of Eq. 17. Every term is measured in units of the prior's one-step error.
DIVERGENCE, CONSERVATION, EQUILIBRIUM, MAGNITUDE = 1e-2, 1e-1, 1e-1, 1e-4


def regularisers(decomp: Decomposition, correction: Tensor, removed: Tensor) -> Tensor:
    """Those of Eq. 17, from a scaled correction and the part that the projection takes off it."""
    drift = decomp.grid_mean(removed)
    parts = (
        (CONSERVATION, drift.expand_as(removed)),
        (DIVERGENCE, removed - drift),
        (MAGNITUDE, correction),
    )
    return torch.stack([weight * decomp.mean_from(x.square(), 0) for weight, x in parts]).sum()


class PaperLearner:
    rate = 2e-3

    def __init__(
        self,
        stepper: Stepper,
        window: int,
        unroll: int,
        tests: Sequence[TestFunctions] | None,
        is_regularised: bool = True,
    ) -> None:
        assert stepper.corrector is not None and stepper.scale is not None
        self.stepper, self.trained, self.scale = stepper, stepper.corrector, stepper.scale
        self.unroll, self._residual, self._is_regularised = (
            unroll,
            stepper.residual(),
            is_regularised,
        )
        self._window, self._weigh = window, stepper.space.stiffness_weights(stepper.tau)
        band = tuple(min(n, 2 * m) for n, m in zip(stepper.space.points, stepper.prior.points))
        self.tests = tests or [FourierModes(band), LocalLegendre(8, 2)]
        self._independent = [LocalLegendre(6, 2, offset=3)]

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained.parameters())

    def use_window(self, states: Tensor, left: list[int]) -> None:
        """Sequences start at the window's own states. The last fifth of them is held out."""
        self.unroll = min(self.unroll, max(left))
        self._states, self._times = states, [self.stepper.time(self._window - n) for n in left]
        starts = [index for index, steps in enumerate(left) if steps >= self.unroll]
        split = max(1, math.floor(0.8 * len(starts)))
        self._starts, t = starts[:split], self.stepper.start
        if not hasattr(self, "_held_out"):
            self._held_out = self._batches(starts[min(split, len(starts) - 1) :][-4:])
        self._rest = states[:1].mean(tuple(range(2, states.ndim)), True).expand_as(states[:1])
        self._rest = self.stepper.project(self._rest, self._rest, t)
        drift, usual = (
            self.stepper.norm(self._residual(x, x, t)) for x in (self._rest, states[:1])
        )
        self._rests = bool(drift <= 1e-5 * usual) and not self.stepper.space.timeline.driven

    def _batches(self, indices: Sequence[int]) -> list[tuple[Tensor, float]]:
        """Those of the window's states, in one batch unless their times matter."""
        groups = [[k] for k in indices] if self.stepper.space.timeline.driven else [list(indices)]
        return [(self._states[group], self._times[group[0]]) for group in groups]

    @torch.no_grad()
    def calibrate(self, random: np.random.Generator) -> None:
        batches = self._batches(range(0, len(self._states), len(self._states) // 8 + 1))
        errors = [self._residual(x, self.stepper.using(None)(x, t), t) for x, t in batches]
        self.scale.copy_(self.stepper.sizes(torch.cat(errors)))
        self.trained.calibrate(self.stepper.sizes(torch.cat([x for x, _ in batches])))

    def _integrated(self, before: Tensor, after: Tensor, t: float) -> Tensor:
        """Eq. 15 integrated over a step of the piecewise linear trajectory, by Gauss's rule."""
        space, tau = self.stepper.space, self.stepper.tau
        if self._weigh is None or len(space.timeline.intervals(t, tau)) > 1:
            return self._residual(before, after, t)
        shares = (0.5 + side * 12**-0.5 for side in (-1, 1))
        early, late = (space.tendency(before.lerp(after, s), t + s * tau) for s in shares)
        return self._weigh(after - before - tau * (early + late) / 2)

    def _sequence(
        self, state: Tensor, start: float, tests: Sequence[TestFunctions]
    ) -> tuple[Tensor, Tensor]:
        """The weak loss (Eq. 16) and the regularisers of one predicted sequence (Eq. 14)."""
        stepper, residuals, penalty = self.stepper, [], state.new_zeros(())
        for step in range(self.unroll):
            predicted, fused, after = stepper.stages(state, t := start + step * stepper.tau)
            added, removed = (fused - predicted) / self.scale, (fused - after) / self.scale
            penalty = penalty + regularisers(stepper.decomp, added, removed)
            residuals.append(self._integrated(state, after, t) / self.scale)
            state = after
        stacked = torch.stack(residuals, 1)
        weak = torch.stack([test(stacked).square().sum(2).mean() for test in tests]).mean()
        return weak, penalty / self.unroll

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        while True:
            (start,) = self._batches([self._starts[int(random.integers(len(self._starts)))]])
            weak, penalty = self._sequence(*start, self.tests)
            if self._rests and random.random() < 0.25:
                correction = self.trained(self._rest, Prediction(self._rest), 0.0)
                penalty = penalty + 4 * EQUILIBRIUM * correction.square().mean()
            yield weak + penalty if self._is_regularised else weak  # Eq. 17

    @torch.no_grad()
    def score(self, bound: float) -> float:
        """The residual on held-out windows, against test functions that training does not use."""
        losses = [float(self._sequence(*batch, self._independent)[0]) for batch in self._held_out]
        return math.sqrt(sum(losses) / len(losses))
