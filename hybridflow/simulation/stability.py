"""Notices a prior that has turned unstable, long before its values overflow, and adds substeps."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.errors import NO_SOLUTION, InstabilityError
from hybridflow.method.norms import relative_rms
from hybridflow.method.step import Stages, Stepper
from hybridflow.support.channels import channel_slices

# The most times that one step may double the substeps. Past that, the PDE is to blame.
DOUBLINGS = 8
# The most cells of the working grid that a flow may cross in a step.
MOST_CELLS = 1.0


def too_long(step: int, cells: float, tau: float) -> str:
    return (
        f"tau is too long for the CFL condition: at step {step} the flow crosses {cells:.1f} cells "
        "in a step, and the correction loses accuracy above one. If the estimated error is too "
        f"large, lower tau to {0.8 * tau / cells:.2g}."
    )


def instability(stepper: Stepper, state: Tensor, step: int) -> InstabilityError:
    if stepper.prior.failure:
        return InstabilityError(f"{stepper.prior.failure}. {NO_SOLUTION}")
    fields = channel_slices(stepper.space.state_fields)
    names = [name for name, part in fields.items() if not stepper.decomp.is_finite(state[:, part])]
    what = "stopped being finite" if names else "went astray"
    return InstabilityError(
        f"The prior is unstable: {', '.join(names or fields)} {what} at step {step} "
        f"(t = {stepper.time(step):g}). Give the prior more substeps, or lower tau. If that does "
        "not help, its grid is too coarse for this solution, or the PDE itself blows up. A "
        'stiff problem needs scheme = "implicit".'
    )


class Watch:
    """Holds the `stepper` of one run. Substeps that it adds leave the model's prior as it was."""

    def __init__(self, stepper: Stepper, scales: Tensor) -> None:
        self.stepper, self.scales, self.substeps = stepper, scales, 0
        self.decomp, self._own, self._calmest = stepper.decomp, stepper.prior, math.inf

    def use_substeps(self, substeps: int) -> None:
        if self._own.is_ours and substeps != self.substeps:
            prior = self._own.configured(self._own.points, None)
            prior.adopt_substeps(self.stepper.tau, substeps)
            self.stepper, self.substeps = dataclasses.replace(self.stepper, prior=prior), substeps

    def _unstable(self, state: Tensor, predicted: Tensor, step: int) -> bool:
        stepper = self.stepper.at(t := self.stepper.time(step))
        if not self.decomp.is_finite(predicted):
            return True
        if stepper.prior.is_ours:
            return stepper.prior.is_unstable(
                stepper.transfer.restrict(state), t, stepper.tau, self.scales
            )
        # Of a user's prior we only see the steps: they have grown tenfold, and are mostly error.
        start = stepper.transfer.prolong(stepper.transfer.restrict(state))
        change = relative_rms(self.decomp, predicted - start, self.scales)
        noise = 100 * torch.finfo(state.dtype).eps * relative_rms(self.decomp, state, self.scales)
        self._calmest = min(self._calmest, float((change + noise).max()))
        if not change.max() > 10 * self._calmest:
            return False
        residual = stepper.residual()(start, predicted, t)
        wrong, right = (
            relative_rms(self.decomp, x, self.scales)
            for x in (residual, predicted - start - residual)
        )
        if (
            stepper.space.timeline.driven
        ):  # Data may wake a calm run, and the prior need not see them.
            wrong = wrong - relative_rms(
                self.decomp, stepper.residual()(0 * start, 0 * start, t), self.scales
            ).nan_to_num(0)
        # The more they have grown, the less error is excused.
        excused = (100 * self._calmest / change).clamp(0.1, 1)
        return bool(((wrong > excused * right) & (change > 10 * self._calmest)).any())

    def passes(self, states: Sequence[Tensor], predictions: Sequence[Tensor], first: int) -> bool:
        """Tests a block's last step, and its largest if that stands out."""
        steps = zip(states[1:], states)
        changes = torch.stack(
            [relative_rms(self.decomp, b - a, self.scales).max() for b, a in steps]
        )
        if not changes.isfinite().all():
            return False
        tested = [len(predictions) - 1]
        if changes.max() > 2 * changes[-1] and changes.argmax() > 0:
            tested.insert(0, int(changes.argmax()))
        if not self._own.is_ours:
            tested.insert(0, 0)
        return not any(self._unstable(states[k], predictions[k], first + k) for k in tested)

    def stages(self, state: Tensor, step: int) -> Stages:
        """The step from `step`, with as many substeps of the prior as that takes."""
        for _ in range(DOUBLINGS + 1):
            stepper = self.stepper
            stages = stepper.stages(state, stepper.time(step))
            if not self._unstable(state, stages.predicted, step):
                return stages
            if not stepper.prior.can_refine(stepper.tau):
                break
            self.use_substeps(2 * stepper.prior.substeps(stepper.tau))
        raise instability(self.stepper, stages.predicted, step + 1)
