"""The paper's recipe (Eq. 14 to 17): recursive steps, explicit test functions and regularisers.

It trains any corrector module. Gradients pass through a prior in torch, and not through Dedalus.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.corrector import Corrector
from hybridflow.method.space import Prediction
from hybridflow.method.step import Stepper
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.protocols import TestFunctions
from hybridflow.training.loop import Learner
from hybridflow.training.weak_forms import FourierModes, LocalLegendre

# The lambdas of Eq. 17. Every term is measured in units of the prior's one-step error.
DIVERGENCE, CONSERVATION, EQUILIBRIUM, MAGNITUDE = 1e-2, 1e-1, 1e-1, 1e-4
# A uniform state is an equilibrium if it drifts by under this share of the initial state's change.
_AT_REST = 1e-5
# Selection tests on elements that straddle those of training.
_INDEPENDENT_TESTS = (LocalLegendre(6, 2, offset=3),)


def regularisers(decomp: Decomposition, correction: Tensor, removed: Tensor) -> Tensor:
    """Return the penalties of Eq. 17 on conservation, divergence and the correction's magnitude.

    `removed` is the part of the `correction` that the projection takes off. Its mean breaks a
    conservation law, and the remainder breaks a constraint. Both are scaled, and shaped as states.
    """
    drift = decomp.grid_mean(removed)
    weights = CONSERVATION, DIVERGENCE, MAGNITUDE
    terms = drift.expand_as(removed), removed - drift, correction
    return torch.stack([w * decomp.mean_from(x.square(), 0) for w, x in zip(weights, terms)]).sum()


class PaperLearner(Learner):
    """The paper's training as written: Adam on the weak loss of sequences of `unroll` steps.

    Sequences start at the states of the first `window` steps, whose last fifth is held out. Without
    `tests`, the test functions are Fourier modes and local Legendre polynomials.
    """

    rate = 2e-3
    trained: Corrector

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
        self._window, self.unroll, self._is_regularised = window, unroll, is_regularised
        self._residual = stepper.residual()
        self._weigh = stepper.space.stiffness_weights(stepper.tau)
        band = tuple(min(n, 2 * m) for n, m in zip(stepper.space.points, stepper.prior.points))
        self.tests = tests or [FourierModes(band), LocalLegendre(8, 2)]
        self._held_out: list[tuple[Tensor, float]] = []

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained.parameters())

    def use_window(self, states: Tensor, left: list[int]) -> None:
        stepper, t = self.stepper, self.stepper.start
        self.unroll = min(self.unroll, max(left))
        self._states, self._times = states, [stepper.time(self._window - n) for n in left]
        starts = [index for index, steps in enumerate(left) if steps >= self.unroll]
        self._starts = starts[: max(1, 4 * len(starts) // 5)]
        if not self._held_out:  # They stay those of the first window, so that scores compare.
            self._held_out = self._batches((starts[len(self._starts) :] or starts)[-4:])
        first = states[:1]
        uniform = first.mean(tuple(range(2, first.ndim)), True).expand_as(first)
        uniform = stepper.project(uniform, uniform, t)
        drift, change = (stepper.norm(self._residual(x, x, t)) for x in (uniform, first))
        is_at_rest = drift <= _AT_REST * change and not stepper.space.timeline.driven
        self._equilibrium = uniform if is_at_rest else None

    def _batches(self, indices: Sequence[int]) -> list[tuple[Tensor, float]]:
        """Return the training states `indices` as a list of pairs `(batch, time)`.

        They form one batch, unless the equations depend on time. Then each state is its own.
        """
        groups = [[k] for k in indices] if self.stepper.space.timeline.driven else [list(indices)]
        return [(self._states[group], self._times[group[0]]) for group in groups]

    @torch.no_grad()
    def calibrate(self, random: np.random.Generator) -> None:
        """Scale the network's output (s in Eq. 12) to the prior's one-step error.

        The network's inputs are scaled to order one.
        """
        batches = self._batches(range(0, len(self._states), len(self._states) // 8 + 1))
        errors = [self._residual(x, self.stepper.using(None)(x, t), t) for x, t in batches]
        self.scale.copy_(self.stepper.sizes(torch.cat(errors)))
        self.trained.calibrate(self.stepper.sizes(torch.cat([x for x, _ in batches])))

    def _integrated(self, before: Tensor, after: Tensor, t: float) -> Tensor:
        """Return the PDE residual (Eq. 15) integrated over the step from `before` to `after`.

        It is `after - before - integral(du/dt)`, by two-point Gauss quadrature on the straight line
        between the states, with stiff modes weighted down. Where they cannot be, or the forcing is
        not smooth within the step, the stepper's weak residual is returned instead.
        """
        space, tau = self.stepper.space, self.stepper.tau
        if self._weigh is None or len(space.timeline.intervals(t, tau)) > 1:
            return self._residual(before, after, t)
        nodes = (0.5 + side * 12**-0.5 for side in (-1, 1))
        early, late = (space.tendency(before.lerp(after, s), t + s * tau) for s in nodes)
        return self._weigh(after - before - tau * (early + late) / 2)

    def _sequence(
        self, state: Tensor, start: float, tests: Sequence[TestFunctions]
    ) -> tuple[Tensor, Tensor]:
        """Return the weak loss (Eq. 16) and the regularisers of a predicted sequence (Eq. 14)."""
        stepper = self.stepper
        residuals, penalty = [], state.new_zeros(())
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
            # The equilibrium costs a call of the network, so one update in four has it, times 4.
            if self._equilibrium is not None and random.random() < 1 / 4:
                correction = self.trained(self._equilibrium, Prediction(self._equilibrium), 0.0)
                penalty = penalty + 4 * EQUILIBRIUM * correction.square().mean()
            yield weak + penalty if self._is_regularised else weak  # Eq. 17

    @torch.no_grad()
    def score(self, bound: float) -> float:
        """Return the RMS weak residual of held-out sequences, against other test functions."""
        losses = [float(self._sequence(*batch, _INDEPENDENT_TESTS)[0]) for batch in self._held_out]
        return math.sqrt(sum(losses) / len(losses))
