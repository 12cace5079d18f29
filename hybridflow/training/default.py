"""The default training recipe, which lowers the PDE residual of steps from perturbed states.

The residual's derivative with respect to the step's result is close to the identity. So with the
PDE's right side held fixed, the network should have given its output less the residual. That
regression target is kept for a few more updates, which cost only the network. No gradient passes
through the prior (the coarse solver).
"""

import collections
import copy
import itertools
import math
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.corrector import NetworkCorrector
from hybridflow.method.step import Stepper
from hybridflow.parallel.padding import region
from hybridflow.training.loop import Learner
from hybridflow.training.perturbations import Perturbations
from hybridflow.training.probing import tune_damping
from hybridflow.training.selection import MEMORY, Validator

POOL = 48  # Batches are drawn from so many of the latest samples.
FIRST_FILL = 12  # how many samples are made before the first update of a stretch
POINTS_PER_BATCH, LARGEST_BATCH = 8192, 8  # A small grid gets a larger batch at the same cost.
CALIBRATIONS = 24  # how many steps are measured to set the network's scales
COSTLY_REUSE = 6  # the updates between new samples, where a residual takes sparse solves
# An increment that is zero at first will come to hold what the network adds in a few steps. So its
# scale is at least so many times that of the output.
_LEAST_INCREMENT = 2.5
_BLOWN_UP = 100  # A sample whose target is so many times the typical one is dropped.
_AVERAGING = 0.05  # the weight of each update in the running average of the weights
_SOAP = {"betas": (0.95, 0.99), "weight_decay": 0, "precondition_frequency": 20, "eps": 1e-12}
# The cells along a side of a patch, by the dimension. A grid that holds so many is trained in them.
_PATCH_SIDES, _LEAST_PATCHES = {1: 8192, 2: 128, 3: 16}, 4
_LONGEST_WHITENED = 1000  # inputs of a layer. Whitening more would cost far more than a patch does.


class DefaultLearner(Learner):
    """The default training recipe: regress the network on the output that cancels a residual.

    The corrector of `stepper` must be a `NetworkCorrector`. Training perturbs the states of the
    first `window` steps, and may scale them up by as much as `growth`. The optimiser moves a copy
    of the network, and the corrector holds a running average of that copy's weights.
    """

    rate = 1e-2
    chain = 6  # the most steps that are taken from one perturbed state
    reuse = 2  # the updates between new samples
    floor = 0.5  # A loss is relative to its target plus this, so that tiny targets do not dominate.
    retimed = 0.5  # the share of the states that meet the forcing of another step
    held_out = 0  # the steps at the end of the window that training leaves to selection

    def __init__(self, stepper: Stepper, validator: Validator, window: int, growth: float = 1.0):
        self.stepper, self.validator = stepper, validator
        self._window, self._growth = window, growth
        self.corrector = cast(NetworkCorrector, stepper.corrector)
        self.corrector.network_on = True
        self.trained = copy.deepcopy(self.corrector.network)
        space = stepper.space
        self._residual = stepper.residual()
        self._metric = space.metric(stepper.tau, MEMORY)
        self._batch = int(np.clip(POINTS_PER_BATCH // np.prod(space.points), 1, LARGEST_BATCH))
        self.reuse = COSTLY_REUSE if space.is_costly else self.reuse
        # How many states take their steps as one batch, and so share their sparse solves.
        self._together = self._batch if space.is_costly and not space.timeline.driven else 1
        self._patch = self._patch_size()
        if self._patch:  # A sample lasts for about as many updates as it has patches.
            self.reuse = max(self.reuse, math.prod(space.points) // math.prod(self._patch))

    def _patch_size(self) -> list[int]:
        """Return the cells along each axis of the patches to train on, or none for whole fields.

        Only the default network is local. Under MPI each rank trains on its block instead.
        """
        points, design = self.stepper.space.points, self.corrector.design
        if design.recipe != "default" or design.own or self.stepper.decomp.distributed:
            return []
        patch = [min(n, _PATCH_SIDES[len(points)]) for n in points]
        return patch if math.prod(points) >= _LEAST_PATCHES * math.prod(patch) else []

    def optimiser(self) -> torch.optim.Optimizer:
        from pytorch_optimizer import SOAP  # a slow import that a rollout has no use for

        options = _SOAP | ({"max_precondition_dim": _LONGEST_WHITENED} if self._patch else {})
        return cast(torch.optim.Optimizer, SOAP(self.trained.parameters(), **options))

    def use_window(self, states: Tensor, left: list[int]) -> None:
        self._perturbations = Perturbations(self.stepper, states, self._growth)
        self._left = left

    def _varied(self, index: int, random: np.random.Generator) -> Tensor:
        """Return a random perturbation of the training state `index`, `(1, channel, *space)`."""
        return self._perturbations(index, random)

    def _seen(self, state: Tensor, random: np.random.Generator) -> Tensor:
        """Return the network's input for a training state. A subclass may add noise to it."""
        return state

    def _penalty(self, correction: Tensor) -> Tensor | float:
        """Return the regularisers (Eq. 17) of a batch of the network's corrections."""
        return 0.0

    def _start(self, random: np.random.Generator) -> tuple[Tensor, int, int]:
        """Draw the start of a short training rollout: a perturbed state that obeys the walls.

        Returns the state, the number of its time step, and how many steps to take from it.
        """
        index = int(random.integers(len(self._left)))
        state = self._varied(index, random)
        if self.retimed and self.stepper.space.timeline.driven and random.random() < self.retimed:
            index = int(random.integers(len(self._left)))
        step = self._window - self._left[index]
        steps = min(self.chain, max(self._left[index] - self.held_out, 1))
        return self.stepper.project(state, state, self.stepper.time(step)), step, steps

    @torch.no_grad()
    def calibrate(self, random: np.random.Generator) -> None:
        """Scale the network's inputs to order one, and its output to the typical residual."""
        stepper, corrector = self.stepper, self.corrector
        sizes = []
        for _ in range(CALIBRATIONS):
            state, step, steps = self._start(random)
            if steps > 1:
                state, step = stepper(state, stepper.time(step)), step + 1
            predicted = stepper.predict(state, t := stepper.time(step))
            numerical = corrector.numerical(state, predicted, t)
            after = stepper.project(predicted.state + numerical, state, t + stepper.tau)
            inputs = [state - corrector.level, *corrector.increments(state, predicted, numerical)]
            fields = [self._residual(state, after, t), *inputs]
            sizes.append(torch.stack([stepper.sizes(x).flatten() for x in fields]))
        # The upper quartile of the finite sizes, as `(residual and inputs, channel)`.
        typical = torch.stack(sizes).nan_to_num(torch.nan, torch.nan).nanquantile(0.75, dim=0)
        fallback = stepper.sizes(self._perturbations.states).flatten()
        typical = torch.where(typical.isnan(), fallback, typical)
        corrector.output_scale.view(-1).copy_(typical[0])
        typical[2:] = torch.maximum(typical[2:], _LEAST_INCREMENT * typical[0])
        corrector.input_scale.view(-1)[: typical[1:].numel()] = 2 * typical[1:].flatten()

    def _size(self, error: Tensor) -> Tensor:
        """Return the RMS of a one-step `error`, `(batch,)`, in units of the network's output.

        Where the discretisation can, it weights the error by how much of it lasts `MEMORY` steps.
        """
        return self.stepper.decomp.rms(self._metric(error) / self.corrector.output_scale)

    @torch.no_grad()
    def _samples(self, random: np.random.Generator) -> Iterator[tuple[Tensor, ...] | None]:
        """Yield training samples `(input, target, size of target)` for the network, without end.

        Each is a batch of one, from a short rollout of a perturbed state. The target is the
        network's output less the step's residual. A step that has blown up yields None, and ends
        its rollout.
        """
        stepper, corrector = self.stepper, self.corrector
        while True:
            starts, steps, lengths = zip(*(self._start(random) for _ in range(self._together)))
            state = torch.cat(starts)
            for t in map(stepper.time, range(steps[0], steps[0] + min(lengths))):
                end = t + stepper.tau
                predicted = stepper.predict(state, t)
                numerical = corrector.numerical(state, predicted, t)
                features = corrector.features(self._seen(state, random), predicted, numerical, t)
                learned = corrector.correction(corrector.network(features))
                after = stepper.project(predicted.state + numerical + learned, state, end)
                residual = self._residual(state, after, t).to(learned.dtype)
                # The weights of `_size` are not local, so a patch's target has them built in.
                target = learned - (self._metric(residual) if self._patch else residual)
                size = self._size(target)
                usable = size < _BLOWN_UP
                members = zip(features.split(1), target.split(1), size.split(1))
                yield from (x if is_usable else None for x, is_usable in zip(members, usable))
                if not usable.any():
                    break
                state = after[usable]
                if corrector.design.damping:
                    state = stepper.project(state + corrector.damped(state, 0 * state), state, end)

    def _loss(self, features: Tensor, target: Tensor, size: Tensor) -> Tensor:
        """Return the loss of a batch of samples: the network's error relative to their `size`."""
        output = self.corrector.correction(self.trained(features))
        return (self._size(output - target) / (size + self.floor)).mean() + self._penalty(output)

    def _patch_loss(self, sample: tuple[Tensor, ...], random: np.random.Generator) -> Tensor:
        """Return the loss on one patch of a `sample`, drawn around a cell by its squared target.

        Calm parts of the grid are thus seen less often than those in which the error is made.
        """
        (features, target, size), network = sample, self.trained
        scale, fold = self.corrector.output_scale, network.fold
        weights = (target / scale).square().sum((0, 1)).flatten().double().cpu().numpy()
        weights = weights + weights.mean() + np.finfo(float).tiny
        cell = random.choice(len(weights), p=weights / weights.sum())
        cells, padded = [], []
        for centre, side, n in zip(
            np.unravel_index(cell, target.shape[2:]), self._patch, target.shape[2:]
        ):
            start = int(np.clip(centre - side // 2, 0, n - side + n % fold)) // fold * fold
            cells.append(slice(start, start + side))
            padded.append(slice(start, start + side + side % fold + 2 * network.halo))
        wanted = target[region(cells)] / scale
        output = network(features[region(padded)])[region([slice(n) for n in wanted.shape[2:]])]
        return cast(
            Tensor, (output - wanted).square().mean().add(1e-30).sqrt() / (size[0] + self.floor)
        )

    def losses(self, random: np.random.Generator) -> Iterator[Tensor]:
        samples = self._samples(random)
        averaged = self.corrector.network
        first = max(FIRST_FILL * 2 // max(self.reuse, 2), 4) if self._patch else FIRST_FILL
        pool = collections.deque(filter(None, itertools.islice(samples, first)), POOL)
        while True:
            for _ in range(self.reuse):
                if not pool:
                    yield torch.tensor(torch.nan)
                    continue
                chosen = [pool[i] for i in random.integers(len(pool), size=self._batch)]
                if self._patch:
                    yield self._patch_loss(chosen[0], random)
                else:
                    yield self._loss(*map(torch.cat, zip(*chosen)))
                for mean, now in zip(averaged.parameters(), self.trained.parameters()):
                    mean.data.lerp_(now.data, _AVERAGING)
            pool.extend(filter(None, itertools.islice(samples, 1 + self._batch // 4)))

    def score(self, bound: float) -> float:
        return tune_damping(self.validator, self.stepper, bound).score


class OwnLearner(DefaultLearner):
    """The default recipe for a user's module, with an optimiser that takes weights of any kind."""

    rate = 3e-3

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.trained.parameters())
