"""The defect beside solids, where restricting a prediction does not give the prior's step back."""

from dataclasses import dataclass

from torch import Tensor

from hybridflow.backends.finite_volume.implicit.space import Linearised
from hybridflow.method.defect import Motion
from hybridflow.method.prior import BasePrior


@dataclass
class CutGrids(Linearised):
    """So it takes that step again, unless it is given it."""

    prior: BasePrior
    tau: float

    def motion(self, state: Tensor, predicted: Tensor, t: float, later: float) -> Motion:
        start = self.resample(state, self.points[1])
        return self.known(state, predicted, start, self.prior.advance(start, t, self.tau), t)

    def known(
        self, state: Tensor, predicted: Tensor, start: Tensor, end: Tensor, t: float
    ) -> Motion:
        fine, coarse = self.fine, self.coarse
        return Motion(
            fine.encode(state, t),
            fine.encode_change(predicted - state),
            coarse.encode(start, t),
            coarse.encode_change(end - start),
        )
