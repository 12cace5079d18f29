"""The CNNs. Each takes its input padded by `halo` cells, and starts with an output of zero."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.nn import functional

from hybridflow.parallel.blocks import part
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.padding import region
from hybridflow.support.types import Points

_CONVOLUTIONS = {1: functional.conv1d, 2: functional.conv2d, 3: functional.conv3d}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """On a GPU, convolutions keep only 10 bits by default. The user's own setting comes back."""
    cudnn: Any = torch.backends.cudnn
    owner, name, off = cudnn, "allow_tf32", False
    if hasattr(cudnn, "conv"):  # From torch 2.9, whose two ways of setting it must not be mixed.
        owner, name, off = cudnn.conv, "fp32_precision", "ieee"  # type: ignore[assignment]
    before = getattr(owner, name)
    setattr(owner, name, off)
    try:
        yield
    finally:
        setattr(owner, name, before)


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
        with without_tf32():
            return _CONVOLUTIONS[len(self.kernel)](x, weight, self.bias, dilation=self.dilation)


def _trim(x: Tensor, cells: int) -> Tensor:
    return x[region([slice(cells, -cells)] * (x.ndim - 2))]


def channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


class Network(nn.Module):
    halo: int
    fold = 1  # the sizes of an input must be multiples of this


def _normalised(norm: nn.GroupNorm, decomp: Decomposition, points: Points, x: Tensor) -> Tensor:
    """With the whole padded grid's statistics. A rank counts its block, and the ghosts by it."""
    counted = []
    for own, total, size in zip(decomp.box(points), points, x.shape[2:]):
        cells = own.stop - own.start
        halo = (size - max(cells, 1)) // 2
        counted.append(
            slice(halo * (own.start > 0), size if cells and own.stop == total else halo + cells)
        )
    groups, ones = x.unflatten(1, (norm.num_groups, -1)), [1] * (x.ndim - 2)

    def mean(values: Tensor) -> Tensor:
        return decomp.mean_from(part(values, counted), 2).view(len(x), -1, 1, *ones)

    centred = groups - mean(groups)
    found: Tensor = (centred * (mean(centred.square()) + norm.eps).rsqrt()).flatten(1, 2)
    return found * norm.weight.view(-1, *ones) + norm.bias.view(-1, *ones)


class ResidualCNN(Network):
    """The paper's network (Eq. 10 and 11). GroupNorm sees the whole field, so it cannot tile."""

    def __init__(
        self,
        dimension: int,
        inputs: int,
        outputs: int,
        width: int,
        blocks: int,
        dilation: int,
        decomp: Decomposition = SERIAL,
        points: Points = (),
    ) -> None:
        """It takes the blocks of a `decomp`, on a grid of `points`."""
        super().__init__()
        self._layout, self._points = decomp, points
        self.dilation, self.halo = dilation, 2 + 2 * blocks * dilation

        def layer() -> list[nn.Module]:
            convolution = Convolution(dimension, width, width, 3, bias=True, dilation=dilation)
            return [nn.GroupNorm(math.gcd(width, 4), width), nn.SiLU(), convolution]

        self.stem = Convolution(dimension, inputs, width, 3, bias=True)
        self.blocks = nn.ModuleList(nn.Sequential(*layer(), *layer()) for _ in range(blocks))
        self.head = Convolution(dimension, width, outputs, 3, bias=True, zero=True)

    def forward(self, x: Tensor) -> Tensor:
        return self._on(self._layout, x)

    def _on(self, decomp: Decomposition, x: Tensor) -> Tensor:
        x = self.stem(channels_last(x))
        for block in self.blocks:
            change = x
            for layer in block.children():
                if isinstance(layer, nn.GroupNorm) and decomp.distributed:
                    change = _normalised(layer, decomp, self._points, change)
                else:
                    change = layer(change)
            x = _trim(x, 2 * self.dilation) + change
        output: Tensor = self.head(x)
        return output


class BalancedCNN(ResidualCNN):
    """The same, less its output for an input of zero. Each block starts as the identity."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for block in self.blocks:
            nn.init.zeros_(list(block.children())[-1].get_parameter("weight"))

    def forward(self, x: Tensor) -> Tensor:
        zero = x.new_zeros((1, x.shape[1], *[2 * self.halo + 1] * (x.ndim - 2)))
        return super().forward(x) - self._on(SERIAL, zero)


class _FoldedCNN(Network):
    """Patches folded into channels, then layers that multiply a filtered field by a gate.

    Truncation errors are sums of such products. With no normalisation and no bias but the gates',
    the output keeps the amplitude of the input, and grows no faster than it.
    """

    fold = 2
    head: Convolution

    def __init__(self, dimension: int, blocks: int) -> None:
        super().__init__()
        self.halo, self.patch = self.fold * (blocks + 1), self.fold**dimension
        cells, places = "xyz"[:dimension], "ijk"[:dimension]
        spread = "b c " + " ".join(f"({x} {i})" for x, i in zip(cells, places))
        folded = f"b (c {' '.join(places)}) {' '.join(cells)}"
        self._folding, self._unfolding = f"{spread} -> {folded}", f"{folded} -> {spread}"
        self._sizes = dict.fromkeys(places, self.fold)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        """Each is one cell smaller all round than the one before."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        # These two copies are 7 times faster than one straight to channels-last.
        layers: list[Tensor] = []
        for layer in self.layers(channels_last(rearrange(x, self._folding, **self._sizes))):
            layers = [*(_trim(earlier, 1) for earlier in layers), layer]
        output: Tensor = self.head(torch.cat(layers, 1))
        return rearrange(output, self._unfolding, **self._sizes)


class QuasilinearCNN(_FoldedCNN):
    """The default. Its gates see only the first `gated` inputs, so it is linear in the rest.

    Those are the fine scales and the defect, which may grow far beyond their size in the window.
    """

    def __init__(
        self, dimension: int, inputs: int, outputs: int, width: int, blocks: int, gated: int
    ) -> None:
        super().__init__(dimension, blocks)
        self._gated = gated * self.patch
        values = [inputs * self.patch, *[width] * blocks]
        self.filters = nn.ModuleList(Convolution(dimension, n, width, 3) for n in values)
        self.gates = nn.ModuleList(
            Convolution(dimension, width, width, 1, bias=True) for _ in range(blocks)
        )
        self.gates.insert(0, Convolution(dimension, self._gated, width, 3, bias=True))
        with torch.no_grad():
            self.gates[0].get_parameter("weight").mul_(0.5)
            for gate in self.gates:
                gate.get_parameter("bias").normal_(std=0.5)
        self.head = Convolution(dimension, width * (blocks + 1), outputs * self.patch, 1, zero=True)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        gate = channels_last(x[:, : self._gated])
        for values, gates in zip(self.filters, self.gates):
            gate = 2 * torch.sigmoid(2 * gates(gate)) - 1  # tanh, which is slower on some CPUs
            yield (x := values(x) * gate)
            gate = _trim(gate, 1)


class GatedCNN(_FoldedCNN):
    """That of the first release's models. Its gates see all that its values see."""

    def __init__(self, dimension: int, inputs: int, outputs: int, width: int, blocks: int) -> None:
        super().__init__(dimension, blocks)
        self.stem = Convolution(dimension, inputs * self.patch, 2 * width, 3)
        self.filters = nn.ModuleList(
            Convolution(dimension, width, 2 * width, 3) for _ in range(blocks)
        )
        self.gate_bias = nn.Parameter(0.5 * torch.randn(blocks + 1, width, *[1] * dimension))
        self.head = Convolution(dimension, width * (blocks + 1), outputs * self.patch, 1, zero=True)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        for convolution, bias in zip([self.stem, *self.filters], self.gate_bias):
            value, gate = convolution(x).chunk(2, 1)
            yield (x := value * torch.tanh(torch.add(bias, gate, alpha=0.5)))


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
