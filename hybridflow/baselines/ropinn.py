"""RoPINN (Wu, Luo, Ma, Wang and Long, 2024): the residual over a small region beside each point.

The loss is that of a PINN, with each interior point moved to a random place in its region.
"""

import collections
from typing import Any

import torch
from torch import Tensor

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.pinn import Pinn, initialise_uniformly

FIRST, LARGEST = 2e-4, 2e-2  # the sizes of a region: 1e-4 and 1e-2 of each axis, which is [-1, 1]
MEMORY = 10  # the number of past updates whose gradients set the size


class RoPinn(Pinn):
    """A PINN that moves each collocation point at random within a small region, at each update.

    The regions shrink as recent gradients disagree. Their size is `FIRST / spread`, up to
    `LARGEST`, where `spread` is the mean over the weights of the gradient's standard deviation
    divided by its mean size.
    """

    title = "RoPINN"
    fixed_factor = 2
    candidates = (
        {"width": 64, "depth": 3, "adam_share": 0.0},  # as published, but narrower
        {"width": 32, "depth": 4, "adam_share": 0.5},
        {"width": 64, "depth": 3, "harmonics": 8, "adam_share": 0.7},
    )

    def __init__(self, task: BaselineTask, **settings: Any) -> None:
        super().__init__(task, **settings)
        initialise_uniformly(self.network)
        self.history: collections.deque[Tensor] = collections.deque(maxlen=MEMORY)
        self.region, self._gradients = FIRST, list[Tensor]()

    def prepare(self, progress: float, fixed: bool) -> None:
        """Resize the regions round the collocation points from the spread of recent gradients.

        The points themselves are not drawn anew, even while Adam trains.
        """
        super().prepare(progress, fixed=True)
        if self._gradients:
            self.history.append(torch.stack(self._gradients).mean(0).float())
            self._gradients.clear()
            past = torch.stack(list(self.history))
            spread = float((past.std(0, correction=0) / (past.abs().mean(0) + 1e-6)).mean())
            self.region = min(FIRST / spread, LARGEST) if spread > 0 else FIRST

    def observe(self) -> None:
        slopes = [p.grad.flatten() for p in self.network.parameters() if p.grad is not None]
        self._gradients.append(torch.cat(slopes))

    def moved(self) -> Tensor:
        """The collocation points, each moved to a uniformly random place in its region."""
        return self.points + self.region * torch.rand(self.points.shape).to(self.points)

    def loss(self) -> Tensor:
        return mean_square(self.residuals(self.moved())) + self.condition_loss()
