"""SA-PINN (McClenny and Braga-Neto, 2023): each collocation point has a trainable weight.

The loss is that of a PINN, with each residual and initial misfit multiplied by its point's weight
before it is squared. The network minimises it while the weights maximise it.
"""

from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.pinn import Pinn


class SelfAdaptivePinn(Pinn):
    """A PINN with a loss weight for each collocation point, which is trained by gradient ascent.

    The weights start uniformly random: in [0, 1] inside, and in [0, `start`] on the initial state.
    They are frozen once L-BFGS takes over from Adam.
    """

    title = "SA-PINN"
    rate, betas = 5e-3, (0.99, 0.999)
    count = 2048
    candidates = (
        {"width": 32, "depth": 4, "start": 3.0},
        {"width": 32, "depth": 4, "start": 100.0},  # the published start
        {"width": 64, "depth": 3, "start": 10.0, "harmonics": 8},
    )

    def __init__(self, task: BaselineTask, start: float, **sizes: Any) -> None:
        super().__init__(task, **sizes)
        self.inside = nn.Parameter(torch.rand(len(self.points), 1))
        self.at_start = nn.Parameter(start * torch.rand(len(self.start_indices), 1))

    def prepare(self, progress: float, fixed: bool) -> None:
        """Keep the collocation points, since each weight belongs to its point."""

    def ascending(self) -> list[nn.Parameter]:
        return [self.inside, self.at_start]

    def loss(self) -> Tensor:
        inside = mean_square(self.inside * self.residuals(self.points))
        return inside + mean_square(self.at_start * self.start_misfits()) + self.wall_loss()
