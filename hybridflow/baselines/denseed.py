"""AR-DenseED (Geneva and Zabaras, 2020): an autoregressive dense encoder-decoder CNN.

The network predicts the next state v from the last few, the latest of which is u. The loss is
`(beta mean(r^2) - log(beta)) / 2`, with the Crank-Nicolson residual
`r = v - u - tau (G(u) + G(v)) / 2` and a trainable precision beta.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.gridded import GridBaseline, PaddedConvolution
from hybridflow.parallel.padding import Padding, crop

HISTORY = 3  # the number of past states that the network sees
WALKERS = 3  # the number of rollouts in a batch
DENSE_LAYERS, GROWTH = 4, 4  # the layers of the dense block, and the channels that each adds


class DenseEncoderDecoder(nn.Module):
    """A CNN that halves the grid, applies one dense block, and doubles the grid again.

    It maps `(batch, HISTORY*channel, *points)` to `(batch, channel, *points)`.
    """

    def __init__(self, padding: Padding, channels: int, width: int) -> None:
        super().__init__()
        norm = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)[len(padding.edges) - 1]

        def layer(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
            convolution = PaddedConvolution(padding, inputs, outputs, size, stride, bias=False)
            return nn.Sequential(norm(inputs), nn.ReLU(), convolution)

        half, widths = width // 2, [width // 2 + k * GROWTH for k in range(DENSE_LAYERS + 1)]
        first = PaddedConvolution(padding, HISTORY * channels, width, 5, bias=False)
        self.encoder = nn.Sequential(first, layer(width, half, 3, 2))
        self.dense = nn.ModuleList(layer(inputs, GROWTH, 3) for inputs in widths[:-1])
        self.narrow = layer(widths[-1], widths[-1] // 2, 1)
        self.decoder = nn.Sequential(layer(widths[-1] // 2, 16, 3), layer(16, channels, 5))
        self.log_precision = nn.Parameter(torch.zeros(()))

    def forward(self, history: Tensor) -> Tensor:
        x = self.encoder(history)
        for layer in self.dense:
            x = torch.cat([x, layer(x)], 1)
        x = crop(nn.functional.interpolate(self.narrow(x), scale_factor=2.0), history.shape[2:])
        output: Tensor = self.decoder(x)
        return output


class ArDenseEd(GridBaseline):
    """An autoregressive CNN, trained along its own rollout with an update after each step.

    A batch is `WALKERS` rollouts that restart after different numbers of steps, so that its batch
    statistics cover the whole window. As the training goes on, the longest rollout grows to the
    window, and the time step in the loss grows from a tenth of `tau` to all of it.
    """

    title = "AR-DenseED"
    rate = 1e-2
    candidates = ({"width": 16}, {"width": 32})
    network: DenseEncoderDecoder

    def __init__(self, task: BaselineTask, width: int) -> None:
        super().__init__(task, accuracy=2)
        self.network = DenseEncoderDecoder(self.space.padding, self.channels, width)
        self._first = self.scaled(task.initial).repeat(1, HISTORY, *[1] * task.dimension)
        self._histories, self._steps, self.share = [self._first] * WALKERS, [0] * WALKERS, 1.0

    def prepare(self, progress: float, fixed: bool) -> None:
        """Advance the curriculum: lengthen the loss's time step and the batch's rollouts.

        A rollout, or walker, restarts from the initial state once it reaches its end or blows up.
        The first restarts after every step, which ties the prediction to the initial state.
        """
        self.share = 0.1 ** max(0, 1 - progress / 0.25)
        length = math.ceil(self.task.window * min(1, 0.1 + 1.2 * progress))
        for walker, (history, step) in enumerate(zip(self._histories, self._steps)):
            end = max(1, length * (walker / (WALKERS - 1)) ** 2)
            if step >= end or not history.isfinite().all():
                self._histories[walker], self._steps[walker] = self._first, 0

    def _advanced(self, history: Tensor) -> Tensor:
        """Step the network's input of recent states: drop the oldest, and append the prediction."""
        return torch.cat([history[:, self.channels :], self.network(history)], 1)

    def misfit(self, before: Tensor, after: Tensor, steps: Sequence[int], share: float) -> Tensor:
        """The Crank-Nicolson residual between two scaled states, for a step of `share*tau`."""
        rates = self.change(before, steps) + self.change(after, [step + 1 for step in steps])
        return after - before - share * rates / 2

    def loss(self) -> Tensor:
        history = self._advanced(torch.cat(self._histories))
        *_, before, after = history.split(self.channels, 1)
        misfit = self.misfit(before, after, self._steps, self.share)
        self._histories = list(history.detach().split(1))
        self._steps = [step + 1 for step in self._steps]
        precision = self.network.log_precision
        return (precision.exp() * mean_square(misfit) - precision) / 2

    @torch.no_grad()
    def plain_loss(self) -> float:
        steps = zip(range(self.task.window), itertools.pairwise(self.eval().states()))
        total = sum(float(mean_square(self.misfit(a, b, [n], 1.0))) for n, (a, b) in steps)
        return total / self.task.window

    def states(self) -> Iterator[Tensor]:
        history = self._first
        while True:
            yield history[:, -self.channels :]
            history = self._advanced(history)
