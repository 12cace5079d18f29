"""The base of the three neural baselines whose network maps whole fields on a grid."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import Baseline, BaselineTask
from hybridflow.method.networks import channels_last
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.padding import Padding
from hybridflow.support.types import Points


class PaddedConvolution(nn.Module):
    """A convolution in 1 to 3 dimensions that wraps round periodic axes and mirrors at walls.

    An axis of n cells gives `ceil(n / stride)` cells. Keywords such as `bias` go to torch.
    """

    def __init__(
        self, padding: Padding, inputs: int, outputs: int, size: int, stride: int = 1, **more: Any
    ) -> None:
        super().__init__()
        self.padding, self.size, self.stride = padding.for_scalars(), size, stride
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(padding.edges) - 1]
        self.layer: nn.Module = convolution(inputs, outputs, size, stride, **more)

    def forward(self, x: Tensor) -> Tensor:
        low = (self.size - 1) // 2
        widths = [(low, self.size - 1 - low - (n - 1) % self.stride) for n in x.shape[2:]]
        result: Tensor = self.layer(channels_last(self.padding(x, widths)))
        return result


class GridBaseline(Baseline):
    """A baseline whose network sees states `(batch, channel, *points)`, scaled to order one.

    Its loss evaluates G of `dt(u) = G(u)` (Eq. 1) on a grid of `points`, by default the problem's.
    If the problem has a spectral basis, G uses finite differences of order `accuracy`, or spectral
    derivatives if that is None.
    """

    def __init__(
        self, task: BaselineTask, accuracy: int | None, points: Points | None = None
    ) -> None:
        super().__init__(task)
        target, self.channels = task.problem.space, task.problem.pde.size
        self.space = target.coarsened(points or target.points)
        self._right_side, shape = self.space.right_side(accuracy), (-1, *[1] * task.dimension)
        self.level, self.scale = (
            x[: self.channels].view(shape).to(task.device) for x in (task.levels, task.scales)
        )

    def scaled(self, state: Tensor) -> Tensor:
        """A state as the network sees it: `(state - level) / scale`, in float32."""
        return ((state.to(self.task.device) - self.level) / self.scale).float()

    def unscaled(self, values: Tensor) -> Tensor:
        """Convert a state from the network's units to the problem's: `level + scale*values`."""
        return (self.level + self.scale * values).to(self.task.problem.precision)

    def change(self, values: Tensor, steps: Iterable[float]) -> Tensor:
        """The scaled change `tau*G(u)/scale` that the equation `dt(u) = G(u)` makes in one step.

        `values` are scaled states `(batch, channel, *points)`, each at its entry of `steps`.
        """
        task, states = self.task, self.unscaled(values)
        batches = states.split(1 if task.problem.is_driven else len(states))
        rates = [self._right_side(x, task.start + n * task.tau) for x, n in zip(batches, steps)]
        return (task.tau * torch.cat(rates) / self.scale).float()

    def states(self) -> Iterator[Tensor]:
        """Yield the network's scaled prediction `(1, channel, *points)` for each step from 0."""
        raise NotImplementedError

    @torch.no_grad()
    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        self.eval()
        for step, values in enumerate(itertools.islice(self.states(), steps[-1] + 1)):
            if step in steps:
                yield self.unscaled(values)

    @torch.no_grad()
    def score(self) -> float:
        """The initial misfit plus the sum of the weak residuals over the window (Eq. 5), as RMS.

        The sum is estimated from the first step and up to three later ones.
        """
        task = self.task
        starts = sorted({0, task.window // 3, 2 * task.window // 3, task.window - 1})
        steps = sorted({*starts, *(step + 1 for step in starts)})
        states = dict(zip(steps, self.forecast(steps)))
        residual = task.problem.space.residual(task.tau)
        misfits = [states[0] - task.initial.to(task.device)]
        misfits += [residual(states[n], states[n + 1], task.start + n * task.tau) for n in starts]
        initial, first, *later = (float(SERIAL.rms(misfit / self.scale)) for misfit in misfits)
        return initial + (first + (task.window - 1) * sum(later) / max(len(later), 1))
