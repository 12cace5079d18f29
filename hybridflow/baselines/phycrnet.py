"""PhyCRNet (Ren, Rao, Liu, Wang and Sun, 2022): a convolutional LSTM that adds to the state."""

import itertools
import math
from collections.abc import Iterator

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from hybridflow.baselines.gridded import GridMethod, PaddedConvolution
from hybridflow.baselines.method import mean_square
from hybridflow.baselines.task import BaselineTask
from hybridflow.parallel.padding import Padding, crop

SHUFFLE = 8  # three halvings
STAGES = (0.1, 0.2, 0.5, 1.0)  # the shares of the window that are unrolled, in turn


def pixel_shuffle(x: Tensor) -> Tensor:
    """Spreads channels over blocks of cells, in any dimension."""
    cells, places = "xyz"[: x.ndim - 2], "ijk"[: x.ndim - 2]
    spread = " ".join(f"({cell} {place})" for cell, place in zip(cells, places))
    pattern = f"b (c {' '.join(places)}) {' '.join(cells)} -> b c {spread}"
    return rearrange(x, pattern, **dict.fromkeys(places, SHUFFLE))


class RecurrentNetwork(nn.Module):
    first_memory: Tensor

    def __init__(
        self, padding: Padding, points: tuple[int, ...], channels: int, width: int
    ) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for pair in itertools.pairwise([channels, 8, 32, width]):
            layers += [halving := PaddedConvolution(padding, *pair, 4, 2), nn.ReLU()]
            halving.layer = weight_norm(halving.layer)
        self.encoder = nn.Sequential(*layers)
        self.gates = PaddedConvolution(padding, 2 * width, 4 * width, 3)
        nn.init.ones_(self.gates.layer.get_parameter("bias")[3 * width :])
        block = SHUFFLE ** len(points)
        groups = max(channels, width // block)
        self.widen = (
            nn.Identity()
            if groups * block == width
            else PaddedConvolution(padding, width, groups * block, 1)
        )
        self.decoder = PaddedConvolution(padding, groups, channels, 5)
        nn.init.uniform_(self.decoder.layer.get_parameter("weight"), -0.019, 0.019)
        if (
            groups == channels
        ):  # The walls are hard, so a rate is padded as the state's changes are.
            self.decoder.padding = padding.for_increments()
        nn.init.zeros_(self.decoder.layer.get_parameter("bias"))
        coarse = [math.ceil(n / SHUFFLE) for n in points]
        self.register_buffer("first_memory", torch.zeros(2, 1, width, *coarse))

    def forward(self, state: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The state's rate, and the next hidden and cell states."""
        enter, keep, new, leave = self.gates(torch.cat([self.encoder(state), hidden], 1)).chunk(
            4, 1
        )
        cell = keep.sigmoid() * cell + enter.sigmoid() * new.tanh()
        hidden = leave.sigmoid() * cell.tanh()
        return self.decoder(crop(pixel_shuffle(self.widen(hidden)), state.shape[2:])), hidden, cell


class PhyCrNet(GridMethod):
    """The initial state and the padding are hard, so the residual is all of its loss."""

    title, rate = "PhyCRNet", 1e-3
    candidates = ({"width": 128},)
    network: RecurrentNetwork

    def __init__(self, task: BaselineTask, width: int) -> None:
        super().__init__(task, accuracy=4)
        self.network = RecurrentNetwork(self.space.padding, self.space.points, self.channels, width)
        self._start, self.length = self.scaled(task.initial), 2
        # Stiff diffusion magnifies the seams between its blocks of cells, and so shuts its gates.
        self._weigh = self.space.stiffness_weights(task.tau) or (lambda x: x)

    def prepare(self, progress: float, fixed: bool) -> None:
        share = STAGES[min(int(progress * len(STAGES)), len(STAGES) - 1)]
        self.length = max(2, math.ceil(share * self.task.window))

    def states(self) -> Iterator[Tensor]:
        state, (hidden, cell) = self._start, self.network.first_memory
        while True:
            yield state
            rate, hidden, cell = self.network(state, hidden, cell)
            state = state + rate / self.task.window

    def loss(self) -> Tensor:
        return self._unrolled_loss(self.length)

    @torch.no_grad()
    def plain_loss(self) -> float:
        return float(self._unrolled_loss(max(2, self.task.window)))

    def _unrolled_loss(self, length: int) -> Tensor:
        """Central differences in time, per window."""
        states = torch.cat(list(itertools.islice(self.states(), length + 1)))
        residual = (states[2:] - states[:-2]) / 2 - self.change(states[1:-1], itertools.count(1))
        return mean_square(self.task.window * self._weigh(residual))
