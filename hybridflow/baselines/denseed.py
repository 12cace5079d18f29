"""AR-DenseED (Geneva and Zabaras, 2020): a CNN whose target is a Crank-Nicolson step of itself."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybridflow.baselines.gridded import GridMethod, PaddedConvolution
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import BaselineTask
from hybridflow.parallel.padding import Padding, crop

HISTORY, WALKERS, DENSE_LAYERS, GROWTH = 3, 3, 4, 4


_BATCH_NORMS = {1: nn.BatchNorm1d, 2: nn.BatchNorm2d, 3: nn.BatchNorm3d}


class DenseEncoderDecoder(nn.Module):
    def __init__(self, padding: Padding, channels: int, width: int) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
            convolution = PaddedConvolution(padding, inputs, outputs, size, stride, bias=False)
            return nn.Sequential(_BATCH_NORMS[len(padding.edges)](inputs), nn.ReLU(), convolution)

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
        x = crop(functional.interpolate(self.narrow(x), scale_factor=2.0), history.shape[2:])
        output: Tensor = self.decoder(x)
        return output


class ArDenseEd(GridMethod):
    """A batch of walkers goes along its own rollout, with an update after each step.

    They start at different steps, so their statistics are those of the whole rollout. That rollout
    grows to the window, and the time step from a tenth of `tau` to all of it.
    """

    title, rate = "AR-DenseED", 1e-2
    candidates = ({"width": 16}, {"width": 32})
    network: DenseEncoderDecoder

    def __init__(self, task: BaselineTask, width: int) -> None:
        super().__init__(task, accuracy=2)
        self.network = DenseEncoderDecoder(self.space.padding, self.channels, width)
        self._first = self.scaled(task.initial).repeat(1, HISTORY, *[1] * task.dimension)
        self._histories, self._steps, self.share = [self._first] * WALKERS, [0] * WALKERS, 1.0

    def prepare(self, progress: float, fixed: bool) -> None:
        """The first walker stays at the start, which is all that ties the rollout to the data."""
        self.share = 0.1 ** max(0, 1 - progress / 0.25)
        length = math.ceil(self.task.window * min(1, 0.1 + 1.2 * progress))
        for walker, (history, step) in enumerate(zip(self._histories, self._steps)):
            if (
                step >= max(1, length * (walker / (WALKERS - 1)) ** 2)
                or not history.isfinite().all()
            ):
                self._histories[walker], self._steps[walker] = self._first, 0

    def _advanced(self, history: Tensor) -> Tensor:
        return torch.cat([history[:, self.channels :], self.network(history)], 1)

    def misfit(self, before: Tensor, after: Tensor, steps: Sequence[int], share: float) -> Tensor:
        """From the Crank-Nicolson target, through which gradients pass too."""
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
