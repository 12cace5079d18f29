"""Trains one corrector for ranges of a PDE's parameters, on problems sampled from those ranges."""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.corrector import DefaultCorrector
from hybridflow.method.step import Stepper
from hybridflow.support.ranges import Ranges
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.default import DefaultLearner
from hybridflow.training.selection import PriorRollout, Validator, Verdict, window_states

Draw = Callable[[np.random.Generator], TimedState]  # gives a batch of initial states
# A member's weight in a score is at most one over this, so that a nearly exact one cannot dominate.
_LEAST_SHARE = 0.05


class Member:
    """The problem at one point of the parameter ranges, with its stepper and initial states."""

    score = largest = 0.0  # the mean and the largest residual of its prior, if `Pool` measures them

    def __init__(self, stepper: Stepper, draw: Draw, seed: int) -> None:
        self.draw = draw
        self.stepper, self.initial = stepper.starting(draw(np.random.default_rng([seed, 0, 0])))
        self._corrected = weakref.WeakKeyDictionary[DefaultCorrector, Stepper]()

    def measured_as(self, leader: Stepper) -> Stepper:
        """Return this problem's uncorrected stepper, set to measure residuals as `leader` does.

        It takes the field scales and the quadrature in time of that stepper, so scores compare.
        """
        scales = leader.field_scales
        return dataclasses.replace(self.stepper, halvings=leader.halvings, field_scales=scales)

    def corrected_as(self, leader: Stepper) -> Stepper:
        """Return this problem's stepper with a corrector that shares the network of `leader`.

        It steps on that corrector's grid, and shares its scales too.
        """
        shared = cast(DefaultCorrector, leader.corrector)
        if shared not in self._corrected:
            base = self.measured_as(leader).on(self.stepper.space.coarsened(shared.design.points))
            with torch.random.fork_rng([]):
                corrector = DefaultCorrector(base.space, shared.design, base.prior, base.tau)
            corrector.network, corrector._buffers = shared.network, shared._buffers
            self._corrected[shared] = base.using(corrector)
        corrector = cast(DefaultCorrector, self._corrected[shared].corrector)
        corrector.design, corrector.network_on = shared.design, shared.network_on
        return self._corrected[shared]


class Pool:
    """The problems, at several parameter values within `ranges`, on which one corrector trains.

    The `outer` members lie at the corners of the ranges, with one in the middle, and also serve for
    validation. The one whose prior (coarse solver) has the largest mean residual is the `leader`.
    The `inner` members cover the ranges evenly. Each prior gets the substeps that the most
    demanding outer one needs over `horizon` steps.
    """

    @torch.no_grad()
    def __init__(
        self, ranges: Ranges, outer: list[Member], inner: list[Member], window: int, horizon: int
    ) -> None:
        scales, substeps = None, 1
        for member in outer:
            rollout = PriorRollout(member.stepper, member.initial[:2], window, horizon)
            scales = rollout.field_scales if scales is None else scales
            stepper = dataclasses.replace(rollout.stepper, field_scales=scales)
            substeps = max(substeps, stepper.prior.substeps(stepper.tau))
            validator = Validator(stepper, member.initial[:2], horizon)
            member.score, member.largest = validator.prior_figures(rollout)
        for member in (*outer, *inner):
            member.stepper = member.stepper.with_substeps(substeps)
        self.ranges = ranges
        self.leader, *self.validated = sorted(outer, key=lambda member: -member.score)
        self.followers = [*self.validated, *inner]
        # The largest residual of any prior, over that of the leader's.
        self.largest = max(member.largest for member in outer) / (self.leader.largest or 1)


class RangeValidator(Validator):
    """Scores a corrector by its mean residual at the corners and the middle of parameter ranges.

    Each problem in the `pool` is weighted as if its uncorrected residual were as large as the worst
    one's.
    """

    def __init__(self, stepper: Stepper, initial: Tensor, horizon: int, pool: Pool) -> None:
        super().__init__(stepper, initial, horizon)
        self.pool = pool
        self._validators = {
            x: Validator(x.measured_as(stepper), x.initial[:2], horizon) for x in pool.validated
        }

    def __call__(self, stepper: Stepper, bound: float = np.inf) -> Verdict:
        count = 1 + len(self._validators)
        left, total, beyond = super().__call__(stepper, count * bound)
        for done, (member, validator) in enumerate(self._validators.items(), 1):
            if left:
                left += (count - done) * self.horizon
                break
            weight = 1 / max(member.score / (self.pool.leader.score or 1), _LEAST_SHARE)
            verdict = validator(member.corrected_as(stepper), (count * bound - total) / weight)
            left = verdict.steps_left
            total, beyond = total + weight * verdict.total, beyond + weight * verdict.beyond
        return Verdict(left, total / count, beyond / count)


class RangeLearner(DefaultLearner):
    """The default training recipe over parameter ranges: each sample is from a random problem.

    The problems are the pool of `validator`, which must be a `RangeValidator`.
    """

    floor = 0.15

    def __init__(self, stepper: Stepper, validator: Validator, window: int, growth: float) -> None:
        super().__init__(stepper, validator, window, growth)
        self._followers = cast(RangeValidator, validator).pool.followers
        steppers = [member.corrected_as(stepper) for member in self._followers]
        self._learners = [DefaultLearner(x, validator, window, growth) for x in steppers]

    def use_window(self, states: Tensor, left: list[int]) -> None:
        super().use_window(states, left)
        for member, learner in zip(self._followers, self._learners):
            stepper = member.corrected_as(self.stepper)
            learner.use_window(*window_states(stepper, member.initial, self._window))

    def calibrate(self, random: np.random.Generator) -> None:
        """Set the network's scales to their geometric means over up to five of the problems."""
        scales, measured = (self.corrector.input_scale, self.corrector.output_scale), []
        for calibrate in (super().calibrate, *(x.calibrate for x in self._learners[:4])):
            calibrate(random)
            measured.append(copy.deepcopy(scales))
        for scale, values in zip(scales, zip(*measured)):
            scale.copy_(torch.stack(values).log().mean(0).exp())

    def _samples(self, random: np.random.Generator) -> Iterator[tuple[Tensor, ...] | None]:
        for member in self._followers:
            member.corrected_as(self.stepper)  # This passes on the leader's latest damping.
        sources = [super()._samples(random), *(x._samples(random) for x in self._learners)]
        while True:
            yield next(sources[int(random.integers(len(sources)))])
