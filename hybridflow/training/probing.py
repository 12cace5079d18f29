"""Chooses the default corrector's working grid, defect, linear path and damping from residuals."""

import dataclasses
import math
from typing import Any, cast

import torch
from torch import Tensor

from hybridflow.io.records import Probe
from hybridflow.method.corrector import DefaultCorrector, Design
from hybridflow.method.norms import medians
from hybridflow.method.space import Modes, Prediction, Space
from hybridflow.method.step import Stepper
from hybridflow.parallel.blocks import white_noise
from hybridflow.problem.grid import refinements
from hybridflow.settings import Settings
from hybridflow.support.numbers import finite_or_none
from hybridflow.support.types import Points
from hybridflow.training.selection import Validator, Verdict

DAMPINGS = (0.0, 0.5, 2.0, 6.0, 20.0, 80.0, 320.0)
# The largest share of a grid-scale error that one pass of the residual may get wrong.
_CONTRACTION = 0.3


def default_design(points: Points, defect: bool = True) -> Design:
    """Beside the defect a narrow network will do. On a small grid a wide one costs little."""
    narrow = defect and math.prod(points) > 2**13
    width = (16 if len(points) < 3 else 24) if narrow else 32
    return Design("default", points, width, 2, quasilinear=True)


def probing_seconds(budget: float) -> float:
    """A short budget gives most of itself: a finer working grid gains more than a few updates."""
    return max(0.3 * budget, min(2 / 3 * budget, 40))


def tune_damping(judge: Validator, stepper: Stepper, bound: float) -> Verdict:
    """Walks the corrector's damping up if its rollout is far worse than `bound`, or else down."""
    corrector = cast(DefaultCorrector, stepper.corrector)
    chosen = DAMPINGS.index(corrector.design.damping)
    best = judge(stepper, 2 * bound)
    for index in range(chosen + 1, len(DAMPINGS)) if best.steps_left else range(chosen - 1, -1, -1):
        corrector.set_damping(DAMPINGS[index])
        found = judge(stepper, min(2 * bound, best.score))
        if found > best._replace(total=0.98 * best.total):
            break
        chosen, best = index, found
    corrector.set_damping(DAMPINGS[chosen])
    return best


def fit_linear_path(stepper: Stepper, corrector: DefaultCorrector, state: Tensor) -> None:
    """One matrix for each mode, by least squares on the residual of tiny perturbations.

    They perturb a uniform state, where the modes do not interact.
    """
    space, t, residual = corrector.space, stepper.start, stepper.residual()
    basis, base = cast(Modes, space.modes()), space.uniform(state)
    noise = torch.randn(2 * state.shape[1] + 2, *state.shape[1:], dtype=base.dtype).to(base.device)
    unit = stepper.sizes(state.double())
    states = torch.cat([base, base + 1e-6 * unit * noise])
    states = stepper.project(states, states, t)
    stepped = stepper(states, t)
    errors = residual(states, stepped, t)
    inputs, outputs = (
        basis.forward((x[1:] - x[:1]) / unit).movedim((0, 1), (-2, -1)).cpu()
        for x in (states, -errors)
    )
    matrices = torch.linalg.pinv(inputs, atol=1e-6 * float(inputs.abs().mean())) @ outputs
    matrices *= (unit.view(1, -1) / unit.view(-1, 1)).cpu()
    corrector.matrices.copy_(torch.view_as_real(matrices.movedim((-2, -1), (0, 1))))
    corrector.offset.copy_(
        -(errors[0] + corrector.numerical(states[:1], Prediction(stepped[:1]), t)[0])
    )


def contraction(stepper: Stepper, state: Tensor, t: float) -> float:
    """How far the residual's derivative is from the identity, for noise on the stepper's grid."""
    stepper, residual = stepper.using(None), stepper.residual()
    state = stepper.space.resample(state[:1].double(), stepper.space.points)
    after = stepper(state, t)
    # Each field counts in units of its own change, whatever units the user chose.
    unit = stepper.sizes(after - state)
    moved = stepper.project(
        after + 1e-4 * unit * white_noise(stepper.decomp, state), state, t + stepper.tau
    )
    change = residual(state, moved, t) - residual(state, after, t)
    return float(
        stepper.decomp.rms((change - (moved - after)) / unit)
        / stepper.decomp.rms((moved - after) / unit)
    )


def _keeps_noise(space: Space, tau: float, like: Tensor) -> bool:
    """Whether the linear part leaves waves undamped."""
    noise = space.resample(white_noise(space.decomp, like[:1]), space.points, increment=True)
    return bool(space.decomp.rms(space.propagator(tau)(noise)) > 0.995 * space.decomp.rms(noise))


class Prober:
    """Each probe is a rollout to the horizon with the network off."""

    def __init__(
        self, judge: Validator, design: Design, prior_score: float, settings: Settings
    ) -> None:
        self.judge, self.design, self.prior_score = judge, design, prior_score
        self._settings = settings
        self.target, self.decomp = judge.stepper, judge.stepper.decomp
        space, coarse = self.target.space, self.target.prior.points
        self.grids = {
            r: space.suited(p, coarse) for r, p in refinements(coarse, space.points).items()
        }
        self.log: list[Probe] = []

    def _build(self, points: Points, **choices: Any) -> Stepper:
        space, initial = self.target.space.coarsened(points), self.judge.initial
        width = self._settings.width or default_design(points, self._settings.defect).width
        design = dataclasses.replace(self.design, points=points, width=width, **choices)
        if design.linear and _keeps_noise(space, self.target.tau, initial):
            # The linear path then has a gain of one. A network that is linear in the same modes
            # adds to that gain, and the growth may show only long after the horizon.
            design = dataclasses.replace(design, quasilinear=False)
        corrector = DefaultCorrector(space, design, self.target.prior, self.target.tau)
        corrector.to(initial.device).network_on = False
        stepper, state = self.target.on(space).using(None), space.resample(initial, points)
        corrector.level.copy_(medians(self.decomp, state))
        if design.linear:
            fit_linear_path(stepper, corrector, state)
        return stepper.using(corrector)

    def _probe(
        self, points: Points, bound: float, defect: bool = False, linear: bool = False
    ) -> tuple[Verdict, Stepper]:
        stepper = self._build(points, defect=defect, linear=linear)
        verdict = tune_damping(self.judge, stepper, bound) if defect else self.judge(stepper, bound)
        score = finite_or_none(verdict.score)
        self.log.append(Probe(points=points, defect=defect, linear=linear, score=score))
        return verdict, stepper

    def _or_plain_midpoint(
        self, points: Points, bound: float, found: Verdict, stepper: Stepper
    ) -> tuple[Verdict, Stepper]:
        """Tries the defect with its waves unturned, and keeps that if it is clearly better."""
        other = self._build(points, defect=True, plain_midpoint=True)
        damping = cast(DefaultCorrector, stepper.corrector).design.damping
        cast(DefaultCorrector, other.corrector).set_damping(damping)
        verdict = self.judge(other, 0.7 * bound)
        if verdict.steps_left:
            return found, stepper
        self.design = dataclasses.replace(self.design, plain_midpoint=True)
        self.log.append(Probe(points=points, defect=True, linear=False, score=verdict.score))
        return verdict, other

    def _first_ratio(self) -> float:
        """Twice the prior's grid, unless the flow crosses too many of its cells in one step."""
        doubled = self.target.on(self.target.space.coarsened(self.grids[2]))
        if contraction(doubled, self.judge.initial, self.target.start) <= _CONTRACTION:
            return 2
        space, state = self.target.space, self.judge.initial
        for t in map(self.target.time, range(2)):
            before, state = state, self.target.using(None)(state, t)
        error = self.target.residual()(before, state, t)
        resolved = space.resample(error, self.grids[1], increment=True)
        # On its own grid, a prior can only be helped with the modes that it keeps.
        norm = self.target.norm
        return 1 if norm(resolved).mean() > 0.7 * norm(error).mean() else 1.5

    def take(self) -> tuple[float, Stepper]:
        """The design as it was given, and its score."""
        verdict, stepper = self._probe(self.design.points, self.prior_score, self.design.defect)
        return verdict.score, stepper

    def choose(self, use_defect: bool, deadline: float) -> tuple[float, Stepper]:
        """The best design with its network off, on its working grid, and its score."""
        first = self._first_ratio()
        score, best = self.prior_score, None
        if score <= self.judge.round_off:
            return score, self._build(self.grids[first])
        space = self.target.space
        spectral = space.error_ratio is None
        if use_defect:
            if space.is_costly:  # Its defect keeps the prior's time error, so is 0 there.
                first = max(first, 1.5)
            for points in dict.fromkeys(p for ratio, p in self.grids.items() if ratio >= first):
                found, stepper = self._probe(points, score, defect=True)
                if points == self.grids[first] and space.has_waves:
                    found, stepper = self._or_plain_midpoint(
                        points, min(score, found.score), found, stepper
                    )
                improves = found.score < 0.9 * score
                if improves:
                    score, best = found.score, stepper
                    # No network can remove what lies beyond its grid. But at a low order, a grid
                    # also gets wrong what it holds, and so does one that has to be damped.
                    damped = cast(DefaultCorrector, stepper.corrector).design.damping > 0
                    enough = score <= self.judge.round_off or (
                        spectral and not damped and found.beyond < 0.3 * score
                    )
                    enough &= points != self.grids[1]  # That one only mends the prior's time step.
                else:  # So close to the prior's grid, a defect may have nothing to add yet.
                    enough = best is not None or points not in (self.grids[1], self.grids[1.5])
                if enough or (best is not None and self.decomp.clock() > deadline):
                    break
        is_one_map = not (self.decomp.distributed or space.timeline.driven or self.design.ranges)
        if best is None and space.modes() and is_one_map:
            found, stepper = self._probe(self.grids[first], 0.7 * score, linear=True)
            if not found.steps_left:
                score, best = found.score, stepper
        return score, best or self._build(self.grids[first])
