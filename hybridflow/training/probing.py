"""Chooses the default corrector's working grid, defect, linear path and damping from residuals."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from hybridflow.box.space import BoxSpace
from hybridflow.constants import rms
from hybridflow.correctors import DefaultCorrector, Design
from hybridflow.protocols import Points
from hybridflow.stepper import Stepper
from hybridflow.training.selection import Judge

DAMPINGS = (0.0, 0.1, 0.5, 1.5, 5.0, 20.0)
_RATIOS = (1, 1.5, 2, 3, 4, 6, 8)
# A dearer or riskier design must bring the residual down to this share.
_WORTH = 0.7
# The largest share of a grid-scale error that one pass of the residual may get wrong.
_CONTRACTION = 0.3


def tune_damping(judge: Judge, stepper: Stepper, bound: float, *, thorough: bool = False) -> float:
    """Leaves the stepper's corrector with its best damping, and returns that score.

    Less damping is only tried if `thorough`. More is tried until the score is below `bound`.
    """
    corrector = stepper.corrector
    assert isinstance(corrector, DefaultCorrector)
    start = DAMPINGS.index(corrector.design.damping)
    scores = {start: judge(stepper, bound)}
    for direction in (1, -1) if thorough else (1,):
        index = start + direction
        while 0 <= index < len(DAMPINGS):
            best = min(scores.values())
            if direction > 0 and best < math.inf and not (thorough and DAMPINGS[index - 1]):
                break
            corrector.set_damping(DAMPINGS[index])
            scores[index] = judge(stepper, min(best, bound))
            if scores[index] >= best and (best < math.inf or direction < 0):
                break
            index += direction
    chosen = min(scores, key=scores.__getitem__)
    corrector.set_damping(DAMPINGS[chosen])
    return scores[chosen]


def fit_linear_path(stepper: Stepper, corrector: DefaultCorrector, state: Tensor) -> None:
    """One matrix for each mode, by least squares on the residual of tiny perturbations.

    They perturb a uniform state, where the modes do not interact.
    """
    space = corrector.space
    assert isinstance(space, BoxSpace)
    basis, residual = space.basis(space.points), space.residual(stepper.tau)
    lift = 0 if basis.lift is None else basis.lift.like(state.double())
    level = (state.double() - lift).transpose(0, 1).flatten(1).median(1).values
    level *= level.new_tensor([min(map(min, space.system.signs(c))) > 0 for c in range(len(level))])
    base = (level.view_as(corrector.level) + lift).expand(1, *state.shape[1:])
    noise = torch.randn(2 * len(level) + 2, *state.shape[1:], dtype=base.dtype).to(base.device)
    states = torch.cat([base, base + 1e-6 * (float(rms(state).max()) or 1.0) * noise])
    states = stepper.project(states, states)
    stepped = stepper(states)
    errors = residual(states, stepped)
    inputs, outputs = (
        basis.forward(x[1:] - x[:1]).movedim((0, 1), (-2, -1)).cpu() for x in (states, -errors)
    )
    matrices = torch.linalg.pinv(inputs, atol=1e-6 * float(inputs.abs().mean())) @ outputs
    corrector.matrices.copy_(torch.view_as_real(matrices.movedim((-2, -1), (0, 1))))
    corrector.offset.copy_(-(errors[0] + corrector.numerical(states[:1], stepped[:1])[0]))


class Prober:
    """Each probe is a rollout to the horizon with the network off."""

    def __init__(self, judge: Judge, design: Design, prior_score: float) -> None:
        self.judge, self.design, self.prior_score = judge, design, prior_score
        self.target = judge.stepper
        coarse, fine = self.target.prior.points, self.target.space.points
        self.grids = {
            ratio: tuple(
                min(limit, n if ratio == 1 else 4 * math.ceil(ratio * n / 4))
                for n, limit in zip(coarse, fine)
            )
            for ratio in _RATIOS
        }
        self.log: list[dict[str, object]] = []

    def _build(self, points: Points, *, defect: bool = False, linear: bool = False) -> Stepper:
        space, initial = self.target.space.coarsened(points), self.judge.initial
        design = dataclasses.replace(self.design, points=points, defect=defect, linear=linear)
        corrector = DefaultCorrector(space, design, self.target.prior, self.target.tau)
        corrector.to(initial.device).network_on = False
        stepper, state = self.target.on(space).using(None), space.resample(initial, points)
        corrector.level.view(-1).copy_(state.transpose(0, 1).flatten(1).median(1).values)
        if linear:
            fit_linear_path(stepper, corrector, state)
        return stepper.using(corrector)

    def _probe(self, points: Points, bound: float, **parts: bool) -> tuple[float, Stepper]:
        stepper = self._build(points, **parts)
        score = (
            tune_damping(self.judge, stepper, bound)
            if parts.get("defect")
            else self.judge(stepper, bound)
        )
        self.log.append({"points": points, **parts, "score": score if score < math.inf else None})
        return score, stepper

    def _contraction(self, points: Points) -> float:
        """How far the residual's derivative is from the identity, for noise on this grid."""
        space = self.target.space.coarsened(points)
        stepper, residual = self.target.on(space).using(None), space.residual(self.target.tau)
        state = space.resample(self.judge.initial[:1].double(), points)
        after = stepper(state)
        noise = 1e-6 * (float(rms(after)) or 1.0) * torch.randn(state.shape).to(state)
        moved = stepper.project(after + noise, state)
        change = residual(state, moved) - residual(state, after)
        return float(rms(change - (moved - after)) / rms(moved - after))

    def _first_ratio(self) -> float:
        """Twice the prior's grid, unless the flow crosses too many of its cells in one step."""
        if self._contraction(self.grids[2]) <= _CONTRACTION:
            return 2
        space, state = self.target.space, self.judge.initial
        for _ in range(2):
            before, state = state, self.target.using(None)(state)
        error = space.residual(self.target.tau)(before, state)
        resolved = space.resample(error, self.grids[1], increment=True)
        # On its own grid, a prior can only be helped with the modes that it keeps.
        return 1 if rms(resolved).mean() > 0.7 * rms(error).mean() else 1.5

    def choose(self, use_defect: bool, in_time: Callable[[], bool]) -> tuple[float, Stepper]:
        """The best design with its network off, on its working grid, and its score."""
        first = self._first_ratio()
        score, best = self.prior_score, None
        if use_defect:
            for points in dict.fromkeys(p for ratio, p in self.grids.items() if ratio >= first):
                bound = (_WORTH if best else 0.9) * score
                found, stepper = self._probe(points, bound, defect=True)
                if found == math.inf:
                    break
                score, best = found, stepper
                if not in_time() or _damping(stepper) or score <= self.judge.round_off:
                    break
        if best is None and isinstance(self.target.space, BoxSpace):
            found, stepper = self._probe(self.grids[first], _WORTH * score, linear=True)
            if found < math.inf:
                score, best = found, stepper
        return score, best or self._build(self.grids[first])


def _damping(stepper: Stepper) -> float:
    assert isinstance(stepper.corrector, DefaultCorrector)
    return stepper.corrector.design.damping
