"""Causal PINN (Wang, Sankaran and Perdikaris, 2024): a time counts once earlier ones are fitted.

The loss is `L_0 + mean_i(w_i L_i)` and that of the walls. `L_0` is the weighted initial misfit,
`L_i` the mean squared residual at the i-th time, and `w_i = exp(-epsilon sum_{k<i} L_k)`.
"""

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.pinn import Pinn, linear

TIMES = 32  # the number of times at which the residual is sampled
EPSILONS = (1e-2, 1e-1, 1.0, 10.0, 100.0)  # the causality parameter in each stage, as published
CONVERGED = 0.99  # The authors end a stage once every weight is above this.


class GatedPerceptron(nn.Module):
    """The modified MLP of Wang et al.: each layer blends two encodings of the network's input."""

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


def causal_weights(start: Tensor, losses: Tensor, epsilon: float) -> Tensor:
    """The causal PINN's weight `exp(-epsilon*(start + sum(losses[:i])))` for each time i.

    `start` is the initial condition's loss, and `losses` `(time,)` the residual's at each time. No
    gradient passes through the weights.
    """
    return torch.exp(-epsilon * (start + losses.cumsum(0) - losses)).detach()


class CausalPinn(Pinn):
    """A PINN whose residual at each time is weighted down by the loss at earlier times.

    `weight` multiplies the losses of the initial and boundary conditions.
    """

    title = "Causal PINN"
    rate = 5e-3
    notice = f"{title}'s authors state that its algorithm is patented, and not for commercial use."
    candidates = (
        {"width": 32, "depth": 3, "weight": 3.0},
        {"width": 32, "depth": 4, "weight": 1e3, "harmonics": 5},  # as published, but narrower
        {"width": 64, "depth": 3, "weight": 10.0, "harmonics": 8},
    )

    def __init__(self, task: BaselineTask, weight: float, **sizes: int) -> None:
        super().__init__(task, adam_share=1.0, architecture=GatedPerceptron, **sizes)
        self.weight = weight
        self.stage, self._lowest_weight = 0, 0.0

    def draw(self, count: int) -> None:
        """Draw collocation points at `TIMES` increasing times, one in each equal interval."""
        super().draw(count)
        times = 2 * (torch.arange(TIMES) + torch.rand(TIMES)) / TIMES - 1
        self.points[:, 0] = times.repeat_interleave(count // TIMES).to(self.points)

    def prepare(self, progress: float, fixed: bool) -> None:
        """Draw new points, and raise the causality parameter epsilon when its stage is over.

        A stage ends once every causal weight is near 1, or its share of the budget is spent.
        """
        super().prepare(progress, fixed)
        if self._lowest_weight > CONVERGED or progress > (self.stage + 1) / len(EPSILONS):
            self.stage, self._lowest_weight = min(self.stage + 1, len(EPSILONS) - 1), 0.0

    def loss(self) -> Tensor:
        start = self.weight * mean_square(self.start_misfits())
        losses = self.residuals(self.points).square().reshape(TIMES, -1).mean(1)
        weights = causal_weights(start, losses, EPSILONS[self.stage])
        self._lowest_weight = float(weights.min())
        return start + (weights * losses).mean() + self.weight * self.wall_loss()
