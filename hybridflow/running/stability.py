"""Notices a prior that has turned unstable, long before its values overflow, and adds substeps."""

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.hybrid.stepper import Stepper
from hybridflow.support.abilities import substepped
from hybridflow.support.channels import channel_slices, relative_rms
from hybridflow.support.tensors import is_finite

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
    fields = channel_slices(stepper.space.state_fields)
    names = [name for name, part in fields.items() if not is_finite(state[:, part])]
    what = "stopped being finite" if names else "went astray"
    return InstabilityError(
        f"The prior is unstable: {', '.join(names or fields)} {what} at step {step} "
        f"(t = {step * stepper.tau:g}). Give the prior more substeps, or lower tau. If that does "
        "not help, its grid is too coarse for this solution, or the PDE itself blows up."
    )


class Watch:
    """Holds the `stepper` of one run. Substeps that it adds leave the model's prior as it was."""

    def __init__(self, stepper: Stepper, scales: Tensor) -> None:
        self.stepper, self.scales, self.substeps = stepper, scales, 0
        self._own = substepped(stepper.prior)
        self._calmest = math.inf

    def use_substeps(self, substeps: int) -> None:
        if self._own is not None and substeps != self.substeps:
            prior = self._own.configured(self.stepper.prior.points, None)
            refined = substepped(prior)
            assert refined is not None
            refined.adopt_substeps(self.stepper.tau, substeps)
            self.stepper, self.substeps = dataclasses.replace(self.stepper, prior=prior), substeps

    def _unstable(self, state: Tensor, predicted: Tensor) -> bool:
        stepper, prior = self.stepper, substepped(self.stepper.prior)
        if not is_finite(predicted):
            return True
        if prior is not None:
            return prior.is_unstable(stepper.transfer.restrict(state), stepper.tau, self.scales)
        # Of a user's prior we only see the steps: they have grown tenfold, and are mostly error.
        start = stepper.transfer.prolong(stepper.transfer.restrict(state))
        change = relative_rms(predicted - start, self.scales)
        noise = 100 * torch.finfo(state.dtype).eps * relative_rms(state, self.scales)
        self._calmest = min(self._calmest, float((change + noise).max()))
        if not change.max() > 10 * self._calmest:
            return False
        residual = stepper.residual()(start, predicted)
        wrong, right = (
            relative_rms(x, self.scales) for x in (residual, predicted - start - residual)
        )
        # The more they have grown, the less error is excused.
        excused = (100 * self._calmest / change).clamp(0.1, 1)
        return bool(((wrong > excused * right) & (change > 10 * self._calmest)).any())

    def passes(self, states: Sequence[Tensor], predictions: Sequence[Tensor]) -> bool:
        """Tests a block's last step, and its largest if that stands out."""
        steps = zip(states[1:], states)
        changes = torch.stack([relative_rms(b - a, self.scales).max() for b, a in steps])
        if not changes.isfinite().all():
            return False
        tested = [len(predictions) - 1]
        if changes.max() > 2 * changes[-1] and changes.argmax() > 0:
            tested.insert(0, int(changes.argmax()))
        if self._own is None:
            tested.insert(0, 0)
        return not any(self._unstable(states[k], predictions[k]) for k in tested)

    def predict(self, state: Tensor, step: int) -> Tensor:
        """The prior's prediction for `step`, with as many substeps as that takes."""
        for _ in range(DOUBLINGS + 1):
            predicted, prior = self.stepper.predict(state), substepped(self.stepper.prior)
            if not self._unstable(state, predicted):
                return predicted
            if prior is None or not prior.can_refine(self.stepper.tau):
                break
            self.use_substeps(2 * prior.substeps(self.stepper.tau))
        raise instability(self.stepper, predicted, step)
