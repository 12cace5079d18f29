"""Chooses the numerical part of the default corrector, by trial rollouts with the network off.

It chooses the working grid, on which the correction is computed, and the strength of a filter that
damps high modes. It also chooses between a defect (an exponential midpoint step on that grid, less
the coarse prediction) and a linear path (one fitted matrix for each spectral mode).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from hybridflow.io.records import Probe
from hybridflow.method.corrector import DefaultCorrector, Design, UserCorrector, build_corrector
from hybridflow.method.norms import PERTURBATION, medians
from hybridflow.method.space import Modes, Prediction, Space
from hybridflow.method.step import Stepper
from hybridflow.parallel.blocks import white_noise
from hybridflow.problem.grid import REFINEMENTS, refinements
from hybridflow.settings import Settings
from hybridflow.simulation.loop import frames_from
from hybridflow.support.numbers import finite_or_none
from hybridflow.support.types import Points
from hybridflow.training.selection import Validator, Verdict

DAMPINGS = (0.0, 0.5, 2.0, 6.0, 20.0, 80.0, 320.0)  # the strengths that are tried
# The largest share of a grid-scale error that one pass of the residual may get wrong.
CONTRACTION = 0.3
# A ladder of working grids with smaller gaps, as ratios to the prior's grid.
_CLOSE_RATIOS = (1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8)
# A change must bring the score down to these shares to be worth its cost or its risk.
_OTHER_DAMPING, _FINER_GRID, _OTHER_METHOD = 0.98, 0.9, 0.7
_OTHER_RULES = {"ignores_prior": 0.7, "two_evaluations": 0.5}
# A grid holds enough of an error if no more than this share of it lies beyond the grid.
_BEYOND = 0.3
# Probes get this share of a training's budget. A finer working grid gains more than a few updates,
# so they also get so many seconds, if that is no more than two thirds of it.
_TIME_SHARE, _LEAST_SECONDS = 0.3, 40
_SMALL_GRID = 2**13  # points. On no more, the cost of a network is mostly overhead.
_LINEARISED = 1e-6  # the relative size of a perturbation whose square is near round-off
_UNDAMPED = 0.995  # Waves count as undamped if noise keeps this share of its size in a step.


def default_design(points: Points, defect: bool = True) -> Design:
    """Return the default network's architecture for a grid of `points`, with no numerical part.

    A narrow network will do if a numerical `defect` correction is to be added. On a small grid a
    wide one costs little more, and is always taken.
    """
    is_narrow = defect and math.prod(points) > _SMALL_GRID
    width = (16 if len(points) < 3 else 24) if is_narrow else 32
    return Design("default", points, width, 2, quasilinear=True)


def tune_damping(validator: Validator, stepper: Stepper, bound: float) -> Verdict:
    """Choose from `DAMPINGS` how strongly the corrector of `stepper` filters high modes.

    The damping is raised if the rollout's mean residual is over twice `bound`, and else lowered,
    for as long as that helps. Returns the validator's verdict on the damping that it leaves set.
    """
    corrector = cast(DefaultCorrector, stepper.corrector)
    chosen = DAMPINGS.index(corrector.design.damping)
    best = validator(stepper, 2 * bound)
    for index in range(chosen + 1, len(DAMPINGS)) if best.steps_left else range(chosen - 1, -1, -1):
        corrector.set_damping(DAMPINGS[index])
        verdict = validator(stepper, min(2 * bound, best.score))
        if verdict > best._replace(total=_OTHER_DAMPING * best.total):
            break
        chosen, best = index, verdict
    corrector.set_damping(DAMPINGS[chosen])
    return best


def fit_linear_path(stepper: Stepper, corrector: DefaultCorrector, state: Tensor) -> None:
    """Fit the corrector's linear term, one matrix for each spectral mode, to cancel the residual.

    The residual is that of the uncorrected `stepper`. Each matrix is fitted by least squares to
    tiny random perturbations of a uniform state near `state`, where the modes do not interact.
    """
    space, t = corrector.space, stepper.start
    basis, base = cast(Modes, space.modes()), space.uniform(state)
    noise = torch.randn(2 * state.shape[1] + 2, *state.shape[1:], dtype=base.dtype).to(base.device)
    unit = stepper.sizes(state.double())
    states = torch.cat([base, base + _LINEARISED * unit * noise])
    states = stepper.project(states, states, t)
    stepped = stepper(states, t)
    errors = stepper.residual()(states, stepped, t)

    def by_mode(values: Tensor) -> Tensor:
        """Transform `values[1:] - values[0]` to scaled modes, `(*modes, perturbation, channel)`."""
        return basis.forward((values[1:] - values[:1]) / unit).movedim((0, 1), (-2, -1)).cpu()

    inputs = by_mode(states)
    inverse = torch.linalg.pinv(inputs, atol=_LINEARISED * float(inputs.abs().mean()))
    matrices = inverse @ by_mode(-errors) * (unit.view(1, -1) / unit.view(-1, 1)).cpu()
    corrector.matrices.copy_(torch.view_as_real(matrices.movedim((-2, -1), (0, 1))))
    left_over = errors[:1] + corrector.numerical(states[:1], Prediction(stepped[:1]), t)
    corrector.offset.copy_(-left_over[0])


def contraction(stepper: Stepper, state: Tensor, t: float) -> float:
    """Return `|(J - I) e|/|e|` for white noise `e`, in the prior's step from `state` at `t`.

    J is the residual's derivative with respect to the step's result. Training takes it as the
    identity, which fails when the flow crosses several of the stepper's cells in one step.
    """
    stepper, residual = stepper.using(None), stepper.residual()
    state = stepper.space.resample(state[:1].double(), stepper.space.points)
    after = stepper(state, t)
    # Each field counts in units of its own change, whatever units the user chose.
    unit = stepper.sizes(after - state)
    noise = PERTURBATION * unit * white_noise(stepper.decomp, state)
    moved = stepper.project(after + noise, state, t + stepper.tau)
    misfit = residual(state, moved, t) - residual(state, after, t) - (moved - after)
    return float(stepper.decomp.rms(misfit / unit) / stepper.decomp.rms((moved - after) / unit))


def _has_undamped_waves(space: Space, tau: float, like: Tensor) -> bool:
    """Return whether the linear part of the equations keeps the size of noise over a step."""
    noise = space.resample(white_noise(space.decomp, like[:1]), space.points, increment=True)
    moved = space.propagator(tau)(noise)
    return bool(space.decomp.rms(moved) > _UNDAMPED * space.decomp.rms(noise))


@dataclasses.dataclass
class Prober:
    """Chooses the default corrector's grid, numerical correction and damping by trial rollouts.

    Each trial, or probe, runs with the network off, and the `validator` scores its mean residual.
    """

    validator: Validator
    design: Design  # all that the probes do not vary
    settings: Settings
    score: float  # the best so far, which at first is the prior's
    users: UserCorrector | None = None  # the user's module, if the design has one
    log: list[Probe] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.target = self.validator.stepper
        self.grids = self._ladder(REFINEMENTS)

    def _ladder(self, ratios: Sequence[float]) -> dict[float, Points]:
        """Return the working grid that is each of `ratios` times as fine as the prior's."""
        space, coarse = self.target.space, self.target.prior.points
        grids = refinements(coarse, space.points, ratios).items()
        return {ratio: space.suited(points, coarse) for ratio, points in grids}

    def _build(self, points: Points, **choices: Any) -> Stepper:
        """Return a stepper whose new default corrector works on a grid of `points`, network off.

        `choices` override fields of the corrector's `Design`, such as `defect` or `damping`.
        """
        space, initial = self.target.space.coarsened(points), self.validator.initial
        width = self.settings.width or default_design(points, self.settings.defect).width
        design = dataclasses.replace(self.design, points=points, width=width, **choices)
        if design.linear and _has_undamped_waves(space, self.target.tau, initial):
            # The linear path then has a gain of one. A network that is linear in the same modes
            # adds to that gain, and the growth may show only long after the horizon.
            design = dataclasses.replace(design, quasilinear=False)
        built = build_corrector(
            self.target.space, design, self.target.prior, self.target.tau, self.users
        )
        corrector = cast(DefaultCorrector, built)
        corrector.to(initial.device).network_on = False
        stepper, state = self.target.on(space).using(None), space.resample(initial, points)
        corrector.level.copy_(medians(space.decomp, state))
        if design.linear:
            fit_linear_path(stepper, corrector, state)
        return stepper.using(corrector)

    def _probe(self, points: Points, defect: bool, linear: bool = False) -> tuple[Verdict, Stepper]:
        """Score a trial rollout with a numerical correction on a grid of `points`, and log it.

        `defect` and `linear` switch on those corrections, and with a defect the damping is tuned
        too. Returns the verdict and the stepper.
        """
        stepper = self._build(points, defect=defect, linear=linear)
        if defect:
            verdict = tune_damping(self.validator, stepper, self.score)
        else:
            verdict = self.validator(stepper, self.score * (_OTHER_METHOD if linear else 1))
        self._log(stepper, verdict)
        return verdict, stepper

    def _first_ratio(self) -> float:
        """Return how many times finer than the prior's grid the corrector's first trial grid is.

        It is 2, unless the flow would cross too many of that grid's cells in one step. Then it is 1
        if the prior's grid resolves most of the residual, and else 1.5.
        """
        target, state = self.target, self.validator.initial
        doubled = target.on(target.space.coarsened(self.grids[2]))
        if contraction(doubled, state, target.start) <= CONTRACTION:
            return 2
        first, second = frames_from(target.using(None), state, 2)
        error = target.residual()(first.state, second.state, first.time)
        resolved = target.space.resample(error, self.grids[1], increment=True)
        # On its own grid, a prior can only be helped with the modes that it keeps.
        is_resolved = target.norm(resolved).mean() > (1 - _BEYOND) * target.norm(error).mean()
        return 1 if is_resolved else 1.5

    def _best_defect(
        self, first: float, deadline: float, best: Stepper | None = None
    ) -> Stepper | None:
        """Try the defect correction on ever finer grids, and return the best stepper.

        The first grid is `first` times as fine as the prior's. The search ends when refining no
        longer helps, or past the clock time `deadline` once it has a result. Returns `best` if no
        grid clearly beats the score so far.
        """
        space = self.target.space
        for points in dict.fromkeys(p for ratio, p in self.grids.items() if ratio >= first):
            verdict, stepper = self._probe(points, defect=True)
            damping = cast(DefaultCorrector, stepper.corrector).design.damping
            if points == self.grids[first] and space.has_waves and best is None:
                plain = self._build(points, defect=True, plain_midpoint=True, damping=damping)
                rival = self.validator(plain, _OTHER_METHOD * min(self.score, verdict.score))
                if not rival.steps_left:
                    verdict, stepper = rival, plain
                    self.design = dataclasses.replace(self.design, plain_midpoint=True)
                    self._log(plain, rival)
            if verdict.score < _FINER_GRID * self.score:
                self.score, best = verdict.score, stepper
                # No network can remove what lies beyond its grid. But at a low order, a grid also
                # gets wrong what it holds, and so does one that has to be damped.
                is_exact = space.error_ratio is None and not damping
                enough = is_exact and verdict.beyond < _BEYOND * self.score
                enough |= self.score <= self.validator.round_off
                enough &= points != self.grids[1]  # That grid only mends the prior's time step.
            else:  # Close to the prior's grid, a defect may have nothing to add yet.
                enough = best is not None or points not in (self.grids[1], self.grids[1.5])
            if enough or (best is not None and space.decomp.clock() > deadline):
                break
        return best

    def _best_rule(self, best: Stepper | None, first: float, deadline: float) -> Stepper | None:
        """Try each of the defect's other rules in turn, and return the best stepper.

        They are tried on the grid of `best`, or else on the one that is `first` times as fine as
        the prior's. A rule that helps may let a finer grid help too, so that search then goes on.
        """
        may_refine = False
        for name, share in _OTHER_RULES.items():
            is_late = self.target.decomp.clock() > deadline
            if self.score <= self.validator.round_off or (best is not None and is_late):
                break
            points = best.space.points if best else self.grids[first]
            stepper = self._build(points, defect=True, **{name: True})
            verdict = tune_damping(self.validator, stepper, share * self.score)
            self._log(stepper, verdict)
            if verdict.score < share * self.score:
                self.score, best = verdict.score, stepper
                self.design = dataclasses.replace(self.design, **cast(Any, {name: True}))
                damping = cast(DefaultCorrector, stepper.corrector).design.damping
                may_refine = bool(damping) or verdict.beyond > _BEYOND * self.score
        if best is None or not may_refine:
            return best
        # Stability may allow only a little more, so the grids now lie closer together.
        self.grids, size = self._ladder(_CLOSE_RATIOS), math.prod(best.space.points)
        finer = [ratio for ratio, grid in self.grids.items() if math.prod(grid) > size]
        return self._best_defect(min(finer), deadline, best) if finer else best

    def _log(self, stepper: Stepper, verdict: Verdict) -> None:
        design = cast(DefaultCorrector, stepper.corrector).design
        rule = [name for name, is_set in design.rule._asdict().items() if is_set]
        probe = Probe(
            points=design.points,
            defect=design.defect,
            linear=design.linear,
            score=finite_or_none(verdict.score),
        )
        self.log.append(probe | {"rule": rule} if rule else probe)

    def take(self) -> Stepper:
        """Return a stepper with the corrector of the given `design`, without any search.

        Only the damping of a defect is tuned. The rollout's mean residual is stored in `score`.
        """
        verdict, stepper = self._probe(self.design.points, self.design.defect)
        self.score = verdict.score
        return stepper

    def choose(self, started: float) -> Stepper:
        """Search for the best numerical correction, and return its stepper with the network off.

        It tries the defect, then a fitted linear term, and else leaves both out. The mean residual
        is stored in `score`. The time limit counts from `started`, a value of `decomp.clock()`.
        """
        space, first = self.target.space, self._first_ratio()
        if self.score <= self.validator.round_off:
            return self._build(self.grids[first])
        if self.settings.defect:
            if space.is_costly:  # Its defect keeps the prior's time error, so is 0 on its grid.
                first = max(first, 1.5)
            budget = self.settings.limits()[1]
            deadline = started + max(_TIME_SHARE * budget, min(2 / 3 * budget, _LEAST_SECONDS))
            if best := self._best_rule(self._best_defect(first, deadline), first, deadline):
                return best
        is_one_map = not (space.decomp.distributed or space.timeline.driven or self.design.ranges)
        if space.modes() and is_one_map:
            verdict, stepper = self._probe(self.grids[first], defect=False, linear=True)
            if not verdict.steps_left:
                self.score = verdict.score
                return stepper
        return self._build(self.grids[first])
