"""Causal PINN (Wang, Sankaran and Perdikaris, 2024): a time counts once earlier ones are met."""

import torch
from torch import Tensor, nn

from hybridflow.baselines.coordinate import CoordinateMethod, linear
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import BaselineTask

TIMES, STEEPNESS = 32, (1e-2, 1e-1, 1.0, 10.0, 100.0)


class GatedPerceptron(nn.Module):
    """Each layer blends two encodings of the input."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = linear(inputs, width), linear(inputs, width)
        self.layers = nn.ModuleList(linear(n, width) for n in (inputs, *[width] * (depth - 1)))
        self.head = linear(width, outputs)

    def forward(self, x: Tensor) -> Tensor:
        first, second = self.first(x).tanh(), self.second(x).tanh()
        for layer in self.layers:
            x = second + layer(x).tanh() * (first - second)
        output: Tensor = self.head(x)
        return output


def causal_weights(start: Tensor, losses: Tensor, steepness: float) -> Tensor:
    """Each time is weighted by all the loss before it. No gradient passes through."""
    return torch.exp(-steepness * (start + losses.cumsum(0) - losses)).detach()


class CausalPinn(CoordinateMethod):
    title, rate = "Causal PINN", 5e-3
    notice = (
        "Causal PINN's authors state that its algorithm is patented, and not for commercial use."
    )
    candidates = (
        {"width": 32, "depth": 3, "weight": 3.0},
        {"width": 32, "depth": 4, "weight": 1e3, "harmonics": 5},  # as published, but narrower
        {"width": 64, "depth": 3, "weight": 10.0, "harmonics": 8},
    )

    def __init__(
        self, task: BaselineTask, width: int, depth: int, weight: float, harmonics: int = 1
    ) -> None:
        super().__init__(task, harmonics)
        self.initial_weight = weight
        self.network = GatedPerceptron(self.inputs, width, depth, self.outputs)
        self.stage, self._lowest = 0, 0.0

    def draw(self, count: int) -> None:
        super().draw(count)
        times = 2 * (torch.arange(TIMES) + torch.rand(TIMES)) / TIMES - 1
        self.points[:, 0] = times.repeat_interleave(count // TIMES).to(self.points)

    def prepare(self, progress: float, fixed: bool) -> None:
        """A stage ends once every weight is near 1, or after its equal share of the budget."""
        super().prepare(progress, fixed)
        if self._lowest > 0.99 or progress > (self.stage + 1) / len(STEEPNESS):
            self.stage, self._lowest = min(self.stage + 1, len(STEEPNESS) - 1), 0.0

    def loss(self) -> Tensor:
        start = self.initial_weight * mean_square(self.start_misfits())
        losses = self.residuals(self.points).square().reshape(TIMES, -1).mean(1)
        weights = causal_weights(start, losses, STEEPNESS[self.stage])
        self._lowest = float(weights.min())
        return start + (weights * losses).mean() + self.initial_weight * self.wall_loss()
