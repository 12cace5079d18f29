"""RoPINN (Wu, Luo, Ma, Wang and Long, 2024): the loss over a small region beside each point."""

import collections

import torch
from torch import Tensor

from hybridflow.baselines.coordinate import with_uniform_weights
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.pinn import Pinn
from hybridflow.baselines.task import BaselineTask

FIRST, LARGEST, MEMORY = 2e-4, 2e-2, 10  # The regions are 1e-4 and 1e-2 of each axis.


class RoPinn(Pinn):
    """The region shrinks as the gradients of the last updates disagree."""

    title = "RoPINN"
    fixed_factor = 2
    candidates = (
        {"width": 64, "depth": 3, "adam_share": 0.0},  # as published, but narrower
        {"width": 32, "depth": 4, "adam_share": 0.5},
        {"width": 64, "depth": 3, "harmonics": 8, "adam_share": 0.7},
    )

    def __init__(
        self,
        task: BaselineTask,
        width: int,
        depth: int,
        harmonics: int = 1,
        adam_share: float = 0.5,
    ) -> None:
        super().__init__(task, width, depth, harmonics, adam_share)
        with_uniform_weights(self.network)
        self.history: collections.deque[Tensor] = collections.deque(maxlen=MEMORY)
        self.region, self._gradients = FIRST, list[Tensor]()

    def prepare(self, progress: float, fixed: bool) -> None:
        """The points stay where they are, for Adam too. Only their regions are sampled anew."""
        super().prepare(progress, fixed=True)
        if self._gradients:
            self.history.append(torch.stack(self._gradients).mean(0).float())
            self._gradients.clear()
        if self.history:
            past = torch.stack(list(self.history))
            spread = float((past.std(0, correction=0) / (past.abs().mean(0) + 1e-6)).mean())
            self.region = min(FIRST / spread, LARGEST) if spread > 0 else FIRST

    def observe(self) -> None:
        slopes = [p.grad.flatten() for p in self.network.parameters() if p.grad is not None]
        self._gradients.append(torch.cat(slopes))

    def moved(self) -> Tensor:
        return self.points + self.region * torch.rand(self.points.shape).to(self.points)

    def loss(self) -> Tensor:
        return mean_square(self.residuals(self.moved())) + self.condition_loss()
