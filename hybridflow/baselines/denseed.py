"""AR-DenseED (Geneva and Zabaras, 2020): a CNN whose target is a Crank-Nicolson step of itself."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybridflow.baselines.gridded import Convolution, GridMethod
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import Task
from hybridflow.support.padding import Padding, crop

HISTORY, UNROLL, DENSE_LAYERS, GROWTH = 3, 2, 4, 4


class Normalised(nn.Module):
    """BatchNorm and ReLU. One trajectory gives no batch, so it keeps its first statistics."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, channels: int, dimension: int) -> None:
        super().__init__()
        shape = (channels, *[1] * dimension)
        self.weight, self.bias = nn.Parameter(torch.ones(shape)), nn.Parameter(torch.zeros(shape))
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("deviation", torch.ones(shape))
        self._measured = False

    def forward(self, x: Tensor) -> Tensor:
        if not self._measured:
            variance, mean = torch.var_mean(x.detach(), (0, *range(2, x.ndim)), keepdim=True)
            self.mean = mean[0]
            self.deviation = (variance[0] + 0.01 * variance.mean() + 1e-5).sqrt()
            self._measured = True
        factor = self.weight / self.deviation
        return functional.relu(torch.addcmul(self.bias - factor * self.mean, factor, x))


class DenseEncoderDecoder(nn.Module):
    def __init__(self, padding: Padding, channels: int, width: int) -> None:
        super().__init__()

        def layer(inputs: int, outputs: int, size: int, stride: int = 1) -> nn.Module:
            convolution = Convolution(padding, inputs, outputs, size, stride, bias=False)
            return nn.Sequential(Normalised(inputs, len(padding.edges)), convolution)

        half, widths = width // 2, [width // 2 + k * GROWTH for k in range(DENSE_LAYERS + 1)]
        first = Convolution(padding, HISTORY * channels, width, 5, bias=False)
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
    """It walks along its own rollout, with an update every few steps.

    That rollout grows to the window, and the time step from a tenth of `tau` to all of it.
    """

    title, rate = "AR-DenseED", 3e-3
    candidates = ({"width": 32}, {"width": 96})
    network: DenseEncoderDecoder

    def __init__(self, task: Task, width: int) -> None:
        super().__init__(task, accuracy=2)
        self.network = DenseEncoderDecoder(self.space.padding, self.channels, width)
        self._first = self.scaled(task.initial).repeat(1, HISTORY, *[1] * task.dimension)
        self._history, self._step, self.share = self._first, 0, 1.0

    def prepare(self, progress: float, fixed: bool) -> None:
        self.share = 0.1 ** max(0, 1 - progress / 0.25)
        length = max(UNROLL, math.ceil(self.task.window * min(1, 0.1 + 1.2 * progress)))
        if self._step >= min(length, self.task.window) or not self._history.isfinite().all():
            self._history, self._step = self._first, 0

    def _advanced(self, history: Tensor) -> Tensor:
        return torch.cat([history[:, self.channels :], self.network(history)], 1)

    def misfit(self, before: Tensor, after: Tensor, step: int = 0) -> Tensor:
        """From the Crank-Nicolson target, through which gradients pass too."""
        rates = self.change(torch.cat([before, after]), (step, step + 1))
        return after - before - self.share * rates.mean(0, keepdim=True)

    def loss(self) -> Tensor:
        history, misfits = self._history, list[Tensor]()
        for _ in range(min(UNROLL, self.task.window - self._step)):
            history = self._advanced(history)
            *_, before, after = history.split(self.channels, 1)
            misfits.append(self.misfit(before, after, self._step + len(misfits)))
        self._history, self._step = history.detach(), self._step + len(misfits)
        precision = self.network.log_precision
        return (precision.exp() * mean_square(torch.cat(misfits)) - precision) / 2

    def states(self) -> Iterator[Tensor]:
        history = self._first
        while True:
            yield history[:, -self.channels :]
            history = self._advanced(history)
