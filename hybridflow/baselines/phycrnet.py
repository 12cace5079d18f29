"""PhyCRNet (Ren, Rao, Liu, Wang and Sun, 2022): a convolutional LSTM that steps the state.

The loss is the mean square of `(u[n+1] - u[n-1]) / (2 tau) - G(u[n])` along the network's own
rollout, with finite differences of fourth order in G.
"""

import itertools
import math
from collections.abc import Iterator

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.gridded import GridBaseline, PaddedConvolution
from hybridflow.parallel.padding import Padding, crop
from hybridflow.support.types import Points

SHUFFLE = 8  # The decoder undoes the three halvings of the encoder at once.
STAGES = (0.1, 0.2, 0.5, 1.0)  # the shares of the window that are unrolled, in turn


def pixel_shuffle(x: Tensor) -> Tensor:
    """Upsample `(batch, channel, *points)` by `SHUFFLE` along each of 1 to 3 axes of space.

    Each group of `SHUFFLE**dimension` channels becomes one channel on a block of as many cells.
    """
    cells, places = "xyz"[: x.ndim - 2], "ijk"[: x.ndim - 2]
    spread = " ".join(f"({cell} {place})" for cell, place in zip(cells, places))
    pattern = f"b (c {' '.join(places)}) {' '.join(cells)} -> b c {spread}"
    return rearrange(x, pattern, **dict.fromkeys(places, SHUFFLE))


class RecurrentNetwork(nn.Module):
    """Three strided convolutions, a ConvLSTM cell of `width` channels, and a pixel-shuffle decoder.

    `first_memory` holds the hidden and the cell state at the start, which are zero.
    """

    first_memory: Tensor

    def __init__(self, padding: Padding, points: Points, channels: int, width: int) -> None:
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
        self.widen: nn.Module = nn.Identity()
        if groups * block != width:
            self.widen = PaddedConvolution(padding, width, groups * block, 1)
        self.decoder = PaddedConvolution(padding, groups, channels, 5)
        nn.init.uniform_(self.decoder.layer.get_parameter("weight"), -0.019, 0.019)
        if groups == channels:  # The walls are hard, so a rate is padded as a state's change is.
            self.decoder.padding = padding.for_increments()
        nn.init.zeros_(self.decoder.layer.get_parameter("bias"))
        coarse = [math.ceil(n / SHUFFLE) for n in points]
        self.register_buffer("first_memory", torch.zeros(2, 1, width, *coarse))

    def forward(self, state: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take one ConvLSTM step. Returns the rate of `state`, and the new hidden and cell states.

        The rate is a time derivative, with the training window as the unit of time.
        """
        gates = self.gates(torch.cat([self.encoder(state), hidden], 1))
        enter, keep, new, leave = gates.chunk(4, 1)
        cell = keep.sigmoid() * cell + enter.sigmoid() * new.tanh()
        hidden = leave.sigmoid() * cell.tanh()
        return self.decoder(crop(pixel_shuffle(self.widen(hidden)), state.shape[2:])), hidden, cell


class PhyCrNet(GridBaseline):
    """A recurrent CNN that takes forward Euler steps, trained on ever longer parts of the window.

    The initial state and the boundary conditions are hard, so the residual is its whole loss.
    """

    title = "PhyCRNet"
    candidates = ({"width": 128},)
    network: RecurrentNetwork

    def __init__(self, task: BaselineTask, width: int) -> None:
        super().__init__(task, accuracy=4)
        self.network = RecurrentNetwork(self.space.padding, self.space.points, self.channels, width)
        self._start, self.length = self.scaled(task.initial), 2
        # Stiff diffusion magnifies the seams between the decoder's blocks of cells, which drives
        # the gates shut. So the stiff modes of the residual are weighted down.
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

    @torch.no_grad()
    def plain_loss(self) -> float:
        return float(self.loss(max(2, self.task.window)))

    def loss(self, length: int | None = None) -> Tensor:
        """The mean square of the PDE's central-difference residual along the network's rollout.

        The rollout has `length` steps, by default those of the present stage of training. The unit
        of time is the training window.
        """
        states = torch.cat(list(itertools.islice(self.states(), (length or self.length) + 1)))
        residual = (states[2:] - states[:-2]) / 2 - self.change(states[1:-1], itertools.count(1))
        return mean_square(self.task.window * self._weigh(residual))
