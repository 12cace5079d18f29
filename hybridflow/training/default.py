"""The default recipe: the network descends on the residual of single steps from perturbed states.

The residual's derivative with respect to the step's result is close to the identity. So with F
detached, a step's loss is `|output - (output at the time - residual)|`, and can be kept for a few
more updates at the cost of the network alone. No gradient passes through the prior.
"""

import collections
import copy
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.corrector import ScaledCorrector
from hybridflow.method.step import Stepper
from hybridflow.training.perturbations import Perturbations
from hybridflow.training.probing import tune_damping
from hybridflow.training.selection import MEMORY, Validator

POOL, FIRST_FILL, REUSE, CHAIN = 48, 12, 2, 6
POINTS_PER_BATCH, CALIBRATIONS = 8192, 24
COSTLY_REUSE = 6  # where a residual takes sparse solves


class DefaultLearner:
    rate, chain, reuse, floor = 1e-2, CHAIN, REUSE, 0.5

    def __init__(
        self, stepper: Stepper, judge: Validator, window: int, growth: float = 1.0
    ) -> None:
        self.stepper, self.judge, self.decomp = stepper, judge, stepper.decomp
        self._window, self._growth = window, growth
        self.corrector = cast(ScaledCorrector, stepper.corrector)
        self.corrector.network_on = True
        space = stepper.space
        # The corrector holds a running average of the weights that the optimiser moves.
        self.trained = copy.deepcopy(self.corrector.network)
        self._residual = stepper.residual()
        self._metric = space.metric(stepper.tau, MEMORY)
        self._batch = int(np.clip(POINTS_PER_BATCH // np.prod(space.points), 1, 8))
        self._together = 1  # how many states take their steps as one batch
        if space.is_costly:
            self._together, self.reuse = 1 if space.timeline.driven else self._batch, COSTLY_REUSE

    def optimiser(self) -> torch.optim.Optimizer:
        from pytorch_optimizer import SOAP  # a slow import that a rollout has no use for

        optimiser: torch.optim.Optimizer = SOAP(
            self.trained.parameters(),
            betas=(0.95, 0.99),
            weight_decay=0,
            precondition_frequency=20,
            eps=1e-12,
        )
        return optimiser

    def use_window(self, states: Tensor, left: list[int]) -> None:
        self._vary, self._left = Perturbations(self.stepper, states, self._growth), left

    def _start(self, random: np.random.Generator) -> tuple[Tensor, int, int]:
        """A perturbed state, its step, and how many more to take. None leaves the window."""
        index = int(random.integers(len(self._left)))
        state, left = self._vary(index, random), self._left[index]
        if self.stepper.space.timeline.driven and random.random() < 0.5:
            left = self._left[int(random.integers(len(self._left)))]  # Another time's forcing.
        return (
            self._admissible(state, self._window - left),
            self._window - left,
            min(self.chain, left),
        )

    def _admissible(self, state: Tensor, step: int) -> Tensor:
        return self.stepper.project(state, state, self.stepper.time(step))

    @torch.no_grad()
    def calibrate(self, random: np.random.Generator) -> None:
        """Scales the inputs to order one, and the output to the error that is left to correct."""
        stepper, corrector, sizes = self.stepper, self.corrector, []
        for _ in range(CALIBRATIONS):
            state, step, steps = self._start(random)
            if steps > 1:
                state, step = stepper(state, stepper.time(step)), step + 1
            predicted = stepper.predict(state, t := stepper.time(step))
            numerical = corrector.numerical(state, predicted, t)
            after = stepper.project(predicted.state + numerical, state, t + stepper.tau)
            groups = [
                self._residual(state, after, t),
                state - corrector.level,
                *corrector.increments(state, predicted, numerical),
            ]
            sizes.append(torch.stack([stepper.sizes(x).flatten() for x in groups]))
        typical = torch.stack(sizes).nan_to_num(torch.nan, torch.nan).nanquantile(0.75, dim=0)
        typical = torch.where(typical.isnan(), stepper.sizes(self._vary.states).flatten(), typical)
        corrector.output_scale.view(-1).copy_(typical[0])
        # An input that is empty now will hold what the network has added, a few steps on.
        typical[2:] = torch.maximum(typical[2:], 2.5 * typical[0])
        corrector.input_scale.view(-1).copy_(2 * typical[1:].flatten())

    def _size(self, error: Tensor) -> Tensor:
        return self.decomp.rms(self._metric(error) / self.corrector.output_scale)

    def _penalty(self, correction: Tensor) -> Tensor | float:
        return 0.0

    def _seen(self, state: Tensor, random: np.random.Generator) -> Tensor:
        """What the network is shown of a state."""
        return state

    def _samples(self, random: np.random.Generator) -> Iterator[tuple[Tensor, ...] | None]:
        """Inputs, the output that would cancel the residual, and its size. None if unusable."""
        stepper, corrector = self.stepper, self.corrector
        while True:
            starts, (first, *_), lengths = zip(
                *(self._start(random) for _ in range(self._together))
            )
            state = torch.cat(starts)
            for t in map(stepper.time, range(first, first + min(lengths))):
                predicted = stepper.predict(state, t)
                numerical = corrector.numerical(state, predicted, t)
                features = corrector.features(self._seen(state, random), predicted, numerical, t)
                learned = corrector.learned(features)
                after = stepper.project(
                    predicted.state + numerical + learned, state, t + stepper.tau
                )
                wanted = (learned - self._residual(state, after, t)).to(learned.dtype)
                size = self._size(wanted)
                usable = size < 100
                for sample, good in zip(
                    zip(*(x.split(1) for x in (features, wanted, size))), usable
                ):
                    yield sample if good else None
                if not usable.any():
                    break
                state = after = after[usable]
                if corrector.design.damping:
                    state = stepper.project(
                        after + corrector.damped(after, 0 * after), after, t + stepper.tau
                    )

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        pool: collections.deque[tuple[Tensor, ...]] = collections.deque(maxlen=POOL)
        samples, fresh = self._samples(random), FIRST_FILL
        while True:
            with torch.no_grad():
                pool.extend(filter(None, (next(samples) for _ in range(fresh))))
            fresh = 1 + self._batch // 4
            for _ in range(self.reuse):
                if not pool:
                    yield torch.tensor(torch.nan)
                    continue
                chosen = [pool[i] for i in random.integers(len(pool), size=self._batch)]
                features, wanted, size = map(torch.cat, zip(*chosen))
                output = (
                    self.corrector.cropped(self.trained(features)) * self.corrector.output_scale
                )
                # Relative, so that no one state dominates, but for states with nothing to correct.
                yield (self._size(output - wanted) / (size + self.floor)).mean() + self._penalty(
                    output
                )
                with torch.no_grad():
                    for mean, now in zip(
                        self.corrector.network.parameters(), self.trained.parameters()
                    ):
                        mean.lerp_(now, 0.05)

    def score(self, bound: float) -> float:
        return tune_damping(self.judge, self.stepper, bound).score
