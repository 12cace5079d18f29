"""SA-PINN (McClenny and Braga-Neto, 2023): each point has a weight that climbs the loss."""

import torch
from torch import Tensor, nn

from hybridflow.baselines.coordinate import CoordinateMethod, perceptron
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import BaselineTask


class SelfAdaptivePinn(CoordinateMethod):
    """The points stay fixed. The weights are frozen once L-BFGS takes over."""

    title, rate, betas, adam_share, count = "SA-PINN", 5e-3, (0.99, 0.999), 0.5, 2048
    candidates = (
        {"width": 32, "depth": 4, "start": 3.0},
        {"width": 32, "depth": 4, "start": 100.0},  # the published start
        {"width": 64, "depth": 3, "start": 10.0, "harmonics": 8},
    )

    def __init__(
        self, task: BaselineTask, width: int, depth: int, start: float, harmonics: int = 1
    ) -> None:
        super().__init__(task, harmonics)
        self.network = perceptron(self.inputs, width, depth, self.outputs)
        self.inside = nn.Parameter(torch.rand(len(self.points), 1))
        self.at_start = nn.Parameter(start * torch.rand(len(self.start_indices), 1))

    def prepare(self, progress: float, fixed: bool) -> None:
        """A weight belongs to its point, so none is drawn anew."""

    def ascending(self) -> list[nn.Parameter]:
        return [self.inside, self.at_start]

    def loss(self) -> Tensor:
        inside = mean_square(self.inside * self.residuals(self.points))
        return inside + mean_square(self.at_start * self.start_misfits()) + self.wall_loss()
