"""One corrector for a range of parameters. It trains on a pool of problems with values from it."""

import copy
import dataclasses
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.corrector import DefaultCorrector
from hybridflow.method.step import Stepper
from hybridflow.timestepping.timed_state import TimedState
from hybridflow.training.default import DefaultLearner
from hybridflow.training.selection import PriorRollout, Validator, Verdict, window_states

_LEAST_SHARE = 0.05  # of the hardest member's residual. A smaller one does not count as smaller.


class Member(NamedTuple):
    """The uncorrected step at one set of values, and its initial states."""

    stepper: Stepper
    draw: Callable[[np.random.Generator], TimedState]

    def started(self, like: Stepper, seed: int) -> tuple[Stepper, Tensor]:
        """With the norm and the rule in time of another."""
        own = dataclasses.replace(
            self.stepper, halvings=like.halvings, field_scales=like.field_scales
        )
        return own.starting(self.draw(np.random.default_rng([seed, 0, 0])))


@dataclasses.dataclass
class Pool:
    """The `judged` members lie at the corners and in the middle, and the hardest leads them."""

    judged: list[Member]
    scores: list[float]  # their priors'
    largest: float  # of those priors' residuals, over the first one's
    others: list[Member]
    seed: int

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        judged: Sequence[Member],
        others: Sequence[Member],
        window: int,
        horizon: int,
        seed: int,
    ) -> "Pool":
        """Each prior gets the substeps that the most demanding one needs."""
        figures, scales, substeps = [], None, 1
        for member in judged:
            stepper, initial = member.started(member.stepper, seed)
            survey = PriorRollout(stepper, initial[:2], window, horizon)
            scales = survey.field_scales if scales is None else scales
            stepper = dataclasses.replace(survey.stepper, field_scales=scales)
            substeps = max(substeps, stepper.prior.substeps(stepper.tau))
            figures.append(Validator(stepper, initial[:2], horizon).prior_figures(survey))
        judged, others = (
            [Member(stepper.with_substeps(substeps), draw) for stepper, draw in members]
            for members in (judged, others)
        )
        order = sorted(range(len(judged)), key=lambda k: -figures[k][0])
        largest = max(most for _, most in figures) / (figures[order[0]][1] or 1)
        return cls(
            [judged[k] for k in order], [figures[k][0] for k in order], largest, list(others), seed
        )


class _Sibling:
    """Gives a member the corrector of the leading one, with the very same network and scales."""

    def __init__(self, member: Member, like: Stepper, seed: int) -> None:
        self.base, self.initial = member.started(like, seed)
        self._made = weakref.WeakKeyDictionary[DefaultCorrector, Stepper]()

    def __call__(self, leader: Stepper) -> Stepper:
        theirs = cast(DefaultCorrector, leader.corrector)
        if theirs not in self._made:
            space = self.base.space.coarsened(theirs.design.points)
            with torch.random.fork_rng([]):
                own = DefaultCorrector(space, theirs.design, self.base.prior, self.base.tau)
            own.network, own._buffers = theirs.network, theirs._buffers
            self._made[theirs] = self.base.on(space).using(own)
        own = cast(DefaultCorrector, self._made[theirs].corrector)
        own.design, own.network_on = theirs.design, theirs.network_on
        return self._made[theirs]


class RangeValidator(Validator):
    """The mean over the judged members. Each counts as if its prior were as wrong as the first."""

    def __init__(self, stepper: Stepper, initial: Tensor, horizon: int, pool: Pool) -> None:
        super().__init__(stepper, initial, horizon)
        self.siblings = [_Sibling(x, stepper, pool.seed) for x in (*pool.judged[1:], *pool.others)]
        self._others = [
            (
                own,
                Validator(own.base, own.initial[:2], horizon),
                1 / max(score / (pool.scores[0] or 1), _LEAST_SHARE),
            )
            for own, score in zip(self.siblings, pool.scores[1:])
        ]

    def __call__(self, stepper: Stepper, bound: float = np.inf) -> Verdict:
        count = 1 + len(self._others)
        left, total, beyond = super().__call__(stepper, count * bound)
        for done, (sibling, judge, weight) in enumerate(self._others, 1):
            if left:
                return Verdict(left + (count - done) * self.horizon, total / count, beyond / count)
            left, own, far = judge(sibling(stepper), (count * bound - total) / weight)
            total, beyond = total + weight * own, beyond + weight * far
        return Verdict(left, total / count, beyond / count)


class RangeLearner(DefaultLearner):
    """Each sample comes from a member that is drawn at random."""

    floor = 0.15

    def __init__(self, stepper: Stepper, judge: RangeValidator, window: int, growth: float) -> None:
        super().__init__(stepper, judge, window, growth)
        self._siblings = judge.siblings
        self._learners = [
            DefaultLearner(own(stepper), judge, window, growth) for own in judge.siblings
        ]

    def use_window(self, states: Tensor, left: list[int]) -> None:
        super().use_window(states, left)
        for sibling, learner in zip(self._siblings, self._learners):
            learner.use_window(*window_states(sibling(self.stepper), sibling.initial, self._window))

    def calibrate(self, random: np.random.Generator) -> None:
        """The scales are the geometric means of the members' own."""
        scales, found = (self.corrector.input_scale, self.corrector.output_scale), []
        for calibrate in (super().calibrate, *(own.calibrate for own in self._learners[:4])):
            calibrate(random)
            found.append(copy.deepcopy(scales))
        for scale, values in zip(scales, zip(*found)):
            scale.copy_(torch.stack(values).log().mean(0).exp())

    def _samples(self, random: np.random.Generator) -> Iterator[tuple[Tensor, ...] | None]:
        for sibling in self._siblings:
            sibling(self.stepper)
        sources = [super()._samples(random), *(own._samples(random) for own in self._learners)]
        while True:
            yield next(sources[int(random.integers(len(sources)))])
