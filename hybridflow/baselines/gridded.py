"""What the three methods with a network on the grid share."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from hybridflow.baselines.method import Method
from hybridflow.baselines.task import BaselineTask
from hybridflow.method.networks import channels_last
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.parallel.padding import Padding
from hybridflow.support.types import Points

_CONVOLUTIONS: dict[int, type[nn.Conv1d | nn.Conv2d | nn.Conv3d]] = {
    1: nn.Conv1d,
    2: nn.Conv2d,
    3: nn.Conv3d,
}


class PaddedConvolution(nn.Module):
    """Padded round a periodic axis, and by its mirror image at a wall. A stride rounds sizes up."""

    def __init__(
        self,
        padding: Padding,
        inputs: int,
        outputs: int,
        size: int,
        stride: int = 1,
        bias: bool = True,
    ) -> None:
        super().__init__()
        self.padding, self.size, self.stride = padding.for_scalars(), size, stride
        self.layer: nn.Module = _CONVOLUTIONS[len(padding.edges)](
            inputs, outputs, size, stride, bias=bias
        )

    def forward(self, x: Tensor) -> Tensor:
        low = (self.size - 1) // 2
        widths = [(low, self.size - 1 - low - (n - 1) % self.stride) for n in x.shape[2:]]
        result: Tensor = self.layer(channels_last(self.padding(x, widths)))
        return result


class GridMethod(Method):
    """Networks see states of order one. `change` is G of Eq. 1 for those, per step.

    G comes from stencils of `accuracy` where the problem is a series, and is spectral without one.
    """

    level: Tensor
    scale: Tensor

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
        self._dtype = task.problem.precision

    def scaled(self, state: Tensor) -> Tensor:
        return ((state.to(self.task.device) - self.level) / self.scale).float()

    def unscaled(self, values: Tensor) -> Tensor:
        return (self.level + self.scale * values).to(self._dtype)

    def change(self, values: Tensor, steps: Iterable[float]) -> Tensor:
        """`tau*G`, for scaled states at those `steps`."""
        task, states = self.task, self.unscaled(values)
        batches = states.split(1 if task.problem.is_driven else len(states))
        rates = [self._right_side(x, task.start + n * task.tau) for x, n in zip(batches, steps)]
        return (task.tau * torch.cat(rates) / self.scale).float()

    def states(self) -> Iterator[Tensor]:
        """The scaled states on the target grid, from step 0 on and without end."""
        raise NotImplementedError

    @torch.no_grad()
    def forecast(self, steps: Sequence[int]) -> Iterator[Tensor]:
        self.eval()
        for step, values in enumerate(itertools.islice(self.states(), steps[-1] + 1)):
            if step in steps:
                yield self.unscaled(values)

    @torch.no_grad()
    def score(self) -> float:
        """Eq. 5 from the weak residual of a few steps of the window, and the misfit at step 0."""
        task = self.task
        starts = sorted({0, task.window // 3, 2 * task.window // 3, task.window - 1})
        steps = sorted({*starts, *(step + 1 for step in starts)})
        states = dict(zip(steps, self.forecast(steps)))
        residual = task.problem.space.residual(task.tau)
        sizes = [
            float(
                SERIAL.rms(
                    residual(states[n], states[n + 1], task.start + n * task.tau) / self.scale
                )
            )
            for n in starts
        ]
        total = float(SERIAL.rms((states[0] - task.initial.to(task.device)) / self.scale))
        total += sizes[0] + (task.window - 1) * sum(sizes[1:]) / max(len(sizes) - 1, 1)
        return total if math.isfinite(total) else math.inf
