"""The two CNNs. Each takes its input padded by `halo` cells, and starts with an output of zero."""

import itertools
import math
from collections.abc import Sequence

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from hybridflow.support.padding import region

_CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class Convolution(nn.Module):
    """Unpadded. Its weight is a matrix, so an optimiser can whiten offsets and channels jointly."""

    def __init__(
        self,
        dimension: int,
        inputs: int,
        outputs: int,
        size: int,
        *,
        bias: bool = False,
        zero: bool = False,
        dilation: int = 1,
    ) -> None:
        super().__init__()
        self.kernel, self.dilation = (size,) * dimension, dilation
        fan_in = inputs * size**dimension
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * (0 if zero else fan_in**-0.5))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.unflatten(1, (*self.kernel, -1)).movedim(-1, 1)
        return _CONVOLUTIONS[len(self.kernel)](x, weight, self.bias, dilation=self.dilation)


def _trim(x: Tensor, cells: int) -> Tensor:
    return x[region([slice(cells, -cells)] * (x.ndim - 2))]


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


class Network(nn.Module):
    halo: int
    fold = 1  # the sizes of an input must be multiples of this


class ResidualCNN(Network):
    """The paper's network (Eq. 10 and 11). GroupNorm sees the whole field, so it cannot tile."""

    def __init__(
        self, dimension: int, inputs: int, outputs: int, width: int, blocks: int, dilation: int
    ) -> None:
        super().__init__()
        self.dilation, self.halo = dilation, 2 + 2 * blocks * dilation

        def layer() -> list[nn.Module]:
            convolution = Convolution(dimension, width, width, 3, bias=True, dilation=dilation)
            return [nn.GroupNorm(math.gcd(width, 4), width), nn.SiLU(), convolution]

        self.stem = Convolution(dimension, inputs, width, 3, bias=True)
        self.blocks = nn.ModuleList(nn.Sequential(*layer(), *layer()) for _ in range(blocks))
        self.head = Convolution(dimension, width, outputs, 3, bias=True, zero=True)

    def forward(self, x: Tensor) -> Tensor:
        x = self.stem(_channels_last(x))
        for block in self.blocks:
            x = _trim(x, 2 * self.dilation) + block(x)
        output: Tensor = self.head(x)
        return output


class AnchoredCNN(ResidualCNN):
    """The same, less its output for an input of zero. Each block starts as the identity."""

    def __init__(self, *shape: int) -> None:
        super().__init__(*shape)
        for block in self.blocks:
            nn.init.zeros_(list(block.children())[-1].get_parameter("weight"))

    def forward(self, x: Tensor) -> Tensor:
        zero = x.new_zeros((1, x.shape[1], *[2 * self.halo + 1] * (x.ndim - 2)))
        return super().forward(x) - super().forward(zero)


class GatedCNN(Network):
    """The default: patches folded into channels, then blocks that multiply two filtered fields.

    Truncation errors are sums of such products. With no normalisation and no bias but the gates',
    the output keeps the amplitude of the input, and grows no faster than it.
    """

    fold = 2

    def __init__(self, dimension: int, inputs: int, outputs: int, width: int, blocks: int) -> None:
        super().__init__()
        self.halo, patch = self.fold * (blocks + 1), self.fold**dimension
        self.stem = Convolution(dimension, inputs * patch, 2 * width, 3)
        self.filters = nn.ModuleList(
            Convolution(dimension, width, 2 * width, 3) for _ in range(blocks)
        )
        self.gate_bias = nn.Parameter(0.5 * torch.randn(blocks + 1, width, *[1] * dimension))
        self.head = Convolution(dimension, width * (blocks + 1), outputs * patch, 1, zero=True)
        cells, places = "xyz"[:dimension], "ijk"[:dimension]
        spread = "b c " + " ".join(f"({x} {i})" for x, i in zip(cells, places))
        folded = f"b (c {' '.join(places)}) {' '.join(cells)}"
        self._folding, self._unfolding = f"{spread} -> {folded}", f"{folded} -> {spread}"
        self._sizes = dict.fromkeys(places, self.fold)

    def forward(self, x: Tensor) -> Tensor:
        # These two copies are 7 times faster than one straight to channels-last.
        x = _channels_last(rearrange(x, self._folding, **self._sizes))
        layers: list[Tensor] = []
        for convolution, bias in zip([self.stem, *self.filters], self.gate_bias):
            value, gate = convolution(x).chunk(2, 1)
            layers = [_trim(layer, 1) for layer in layers]
            x = value * torch.tanh(torch.add(bias, gate, alpha=0.5))
            layers.append(x)
        output: Tensor = self.head(torch.cat(layers, 1))
        return rearrange(output, self._unfolding, **self._sizes)


class Tiled(Network):
    """Runs a network on its own device in overlapping tiles, for a field that stays on the host."""

    def __init__(self, network: Network, tile: int) -> None:
        super().__init__()
        self.network, self.halo, self.fold = network, network.halo, network.fold
        self.tile = tile + -tile % self.fold

    def forward(self, padded: Tensor) -> Tensor:
        device = next(self.network.parameters()).device
        sizes = [n - 2 * self.halo for n in padded.shape[2:]]
        output = None
        for corner in itertools.product(*(range(0, n, self.tile) for n in sizes)):
            part = self.network(padded[_window(corner, self.tile + 2 * self.halo)].to(device))
            if output is None:
                output = padded.new_empty((*part.shape[:2], *sizes))
            output[_window(corner, self.tile)] = part
        assert output is not None
        return output


def _window(corner: Sequence[int], size: int) -> tuple[slice, ...]:
    return region(slice(start, start + size) for start in corner)
