"""The CNNs: the paper's (Eq. 10 and 11), and ours, which are gated.

Each maps `(batch, input, *space)`, padded by `halo` cells at each end of each axis, to
`(batch, output, *space)`. Its last layer starts at zero.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, cast

import torch
from einops import rearrange
from torch import Tensor, nn
from torch.func import functional_call

from hybridflow.method.space import Space
from hybridflow.parallel.blocks import part
from hybridflow.parallel.padding import region
from hybridflow.support.types import Points

_CONVOLUTIONS = {1: torch.conv1d, 2: torch.conv2d, 3: torch.conv3d}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Run GPU convolutions in full float32 within the block. By default they keep only 10 bits."""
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
    """An unpadded convolution with a stencil of shape `kernel`, in one to three dimensions.

    Its weight is a matrix `(output, offset * input)`, so that the optimiser SOAP can whiten
    offsets and channels jointly. It starts with a variance of one over the fan-in.
    """

    def __init__(
        self, kernel: Points, inputs: int, outputs: int, bias: bool = False, dilation: int = 1
    ) -> None:
        super().__init__()
        self.kernel, self.dilation = kernel, dilation
        fan_in = inputs * math.prod(kernel)
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * fan_in**-0.5)
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.unflatten(1, (*self.kernel, -1)).movedim(-1, 1)
        with without_tf32():
            return _CONVOLUTIONS[len(self.kernel)](x, weight, self.bias, dilation=self.dilation)


def _trim(x: Tensor, cells: int) -> Tensor:
    """Crop `cells` cells from both ends of each spatial axis of `x` `(batch, channel, *space)`."""
    return x[region([slice(cells, -cells)] * (x.ndim - 2))]


def channels_last(x: Tensor) -> Tensor:
    """Return `x` with its channels adjacent in memory, where convolutions are fastest."""
    return x.contiguous(memory_format=_CHANNELS_LAST.get(x.ndim, torch.contiguous_format))


class Network(nn.Module):
    """The base class of CNNs that do not pad, so that the caller must add `halo` ghost cells."""

    halo: int  # how many cells it consumes at each end of each axis
    fold = 1  # The sizes of an input must be multiples of this.


def call_own(module: nn.Module, state: Tensor, predicted: Tensor) -> Tensor:
    """Call a user's corrector module. Its weights in float32 serve a state in float64 too."""
    inputs, tensors = (state, predicted), (*module.named_parameters(), *module.named_buffers())
    widened = {
        name: x.to(torch.complex128 if x.is_complex() else state.dtype)
        for name, x in tensors
        if state.dtype == torch.float64 and x.dtype in (torch.float32, torch.complex64)
    }
    with without_tf32():
        output = functional_call(module, widened, inputs) if widened else module(*inputs)
    return cast(Tensor, output)


class OwnNetwork(Network):
    """A user's corrector `module`, whose two states come as the halves of one input."""

    halo = 0

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return call_own(self.module, *(half.contiguous() for half in x.chunk(2, 1)))


def _distributed_group_norm(norm: nn.GroupNorm, space: Space, x: Tensor) -> Tensor:
    """Apply GroupNorm to this MPI rank's padded part `x` of a field, with global statistics.

    The mean and variance are those of the whole padded grid. So each rank counts its own cells, and
    those of its ghost cells that lie outside the domain.
    """
    counted = []
    for span, total, size in zip(space.decomp.box(space.points), space.points, x.shape[2:]):
        cells = span.stop - span.start
        halo = (size - max(cells, 1)) // 2
        stop = size if cells and span.stop == total else halo + cells
        counted.append(slice(halo if span.start else 0, stop))
    groups = x.unflatten(1, (norm.num_groups, -1))
    ones = [1] * (x.ndim - 2)

    def mean(values: Tensor) -> Tensor:
        return space.decomp.mean_from(part(values, counted), 2).view(len(x), -1, 1, *ones)

    centred = groups - mean(groups)
    normalised: Tensor = (centred * (mean(centred.square()) + norm.eps).rsqrt()).flatten(1, 2)
    return normalised * norm.weight.view(-1, *ones) + norm.bias.view(-1, *ones)


class ResidualCNN(Network):
    """The paper's network, from two states of so many `channels` to a correction.

    A convolution leads to `width` hidden channels. Each of the `blocks` then adds two layers of
    GroupNorm, SiLU and a convolution to them (Eq. 10), and the last convolution starts at zero
    (Eq. 11). GroupNorm sees the whole grid of `space`, so the network cannot run in tiles.
    """

    def __init__(self, space: Space, channels: int, width: int, blocks: int, dilation: int) -> None:
        super().__init__()
        self._space, self.dilation = space, dilation
        self.halo = 2 + 2 * blocks * dilation
        stencil = (3,) * len(space.points)

        def layer() -> list[nn.Module]:
            convolution = Convolution(stencil, width, width, bias=True, dilation=dilation)
            return [nn.GroupNorm(math.gcd(width, 4), width), nn.SiLU(), convolution]

        self.stem = Convolution(stencil, 2 * channels, width, bias=True)
        self.blocks = nn.ModuleList(nn.Sequential(*layer(), *layer()) for _ in range(blocks))
        self.head = Convolution(stencil, width, channels, bias=True)
        nn.init.zeros_(self.head.weight)

    def forward(self, x: Tensor, is_whole: bool = False) -> Tensor:
        """Apply the CNN to a padded input `x` `(batch, input, *space)`.

        Under MPI, `x` is this rank's part of the grid, unless `is_whole` says that it is all of it.
        """
        is_block = self._space.decomp.distributed and not is_whole
        x = self.stem(channels_last(x))
        for block in self.blocks:
            change = x
            for layer in block.children():
                if is_block and isinstance(layer, nn.GroupNorm):
                    change = _distributed_group_norm(layer, self._space, change)
                else:
                    change = layer(change)
            x = _trim(x, 2 * self.dilation) + change
        return cast(Tensor, self.head(x))


class BalancedCNN(ResidualCNN):
    """The paper's residual CNN `f`, shifted to `f(x) - f(0)` so that zero maps to zero.

    The biases then cannot swamp a decaying solution. Each residual block starts as the identity.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for block in self.blocks:
            nn.init.zeros_(list(block.children())[-1].get_parameter("weight"))

    def forward(self, x: Tensor, is_whole: bool = False) -> Tensor:
        zero = x.new_zeros((1, x.shape[1], *[2 * self.halo + 1] * (x.ndim - 2)))
        return super().forward(x, is_whole) - super().forward(zero, is_whole=True)


class _FoldedCNN(Network):
    """A CNN that folds patches of two cells a side into channels, and then has gated layers.

    Each layer multiplies a filtered field by a gate, since truncation errors are sums of such
    products. The `head` combines all layers. With no normalisation and no bias but the gates', the
    output keeps the amplitude of the input, and grows no faster than it.
    """

    fold = 2
    head: Convolution

    def __init__(self, dimension: int, blocks: int) -> None:
        super().__init__()
        self.halo = self.fold * (blocks + 1)
        self.patch = self.fold**dimension  # how many cells are folded into one
        cells, places = "xyz"[:dimension], "ijk"[:dimension]
        spread = "b c " + " ".join(f"({x} {i})" for x, i in zip(cells, places))
        folded = f"b (c {' '.join(places)}) {' '.join(cells)}"
        self._folding, self._unfolding = f"{spread} -> {folded}", f"{folded} -> {spread}"
        self._sizes = dict.fromkeys(places, self.fold)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        """Yield the activations of each hidden layer, each a cell smaller all round than the last.

        `x` is the input with its patches of two cells a side already folded into channels.
        """
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        # These two copies are 7 times faster than one straight to channels-last.
        layers: list[Tensor] = []
        for layer in self.layers(channels_last(rearrange(x, self._folding, **self._sizes))):
            layers = [*(_trim(earlier, 1) for earlier in layers), layer]
        output: Tensor = self.head(torch.cat(layers, 1))
        return rearrange(output, self._unfolding, **self._sizes)


class QuasilinearCNN(_FoldedCNN):
    """The default network, whose gates see only the first `gated` input channels.

    It is linear in the other inputs. These are the fine scales and the defect, which may grow far
    beyond their size in training, and would saturate a gate.
    """

    def __init__(
        self, dimension: int, inputs: int, outputs: int, width: int, blocks: int, gated: int
    ) -> None:
        super().__init__(dimension, blocks)
        stencil, point = (3,) * dimension, (1,) * dimension
        self._gated = gated * self.patch
        channels = [inputs * self.patch, *[width] * blocks]
        self.filters = nn.ModuleList(Convolution(stencil, n, width) for n in channels)
        later_gates = [Convolution(point, width, width, bias=True) for _ in range(blocks)]
        first_gate = Convolution(stencil, self._gated, width, bias=True)
        first_gate.weight.data.mul_(0.5)
        self.gates = nn.ModuleList([first_gate, *later_gates])
        for gate in self.gates:
            nn.init.normal_(gate.get_parameter("bias"), std=0.5)
        self.head = Convolution(point, width * (blocks + 1), outputs * self.patch)
        nn.init.zeros_(self.head.weight)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        gate = channels_last(x[:, : self._gated])
        for values, gates in zip(self.filters, self.gates):
            gate = 2 * torch.sigmoid(2 * gates(gate)) - 1  # tanh, which is slower on some CPUs
            yield (x := values(x) * gate)
            gate = _trim(gate, 1)


class GatedCNN(_FoldedCNN):
    """A gated network whose gates see all inputs. Each layer is `value * tanh(bias + gate/2)`.

    It serves beside a linear path with undamped waves, and in the models of version 1.
    """

    def __init__(self, dimension: int, inputs: int, outputs: int, width: int, blocks: int) -> None:
        super().__init__(dimension, blocks)
        stencil, point = (3,) * dimension, (1,) * dimension
        self.stem = Convolution(stencil, inputs * self.patch, 2 * width)
        self.filters = nn.ModuleList(Convolution(stencil, width, 2 * width) for _ in range(blocks))
        self.gate_bias = nn.Parameter(0.5 * torch.randn(blocks + 1, width, *point))
        self.head = Convolution(point, width * (blocks + 1), outputs * self.patch)
        nn.init.zeros_(self.head.weight)

    def layers(self, x: Tensor) -> Iterator[Tensor]:
        for convolution, bias in zip([self.stem, *self.filters], self.gate_bias):
            value, gate = convolution(x).chunk(2, 1)
            yield (x := value * torch.tanh(torch.add(bias, gate, alpha=0.5)))


class Tiled(Network):
    """A network that runs on its device in overlapping tiles, for a field that stays on the host.

    A tile yields `tile` cells a side, rounded up to whole patches.
    """

    def __init__(self, network: Network, tile: int) -> None:
        super().__init__()
        self.network = network
        self.halo, self.fold = network.halo, network.fold
        self.tile = tile + -tile % self.fold

    def forward(self, x: Tensor, dim: int = 2) -> Tensor:
        """Apply the network to the padded field `x` tile by tile, and join the outputs.

        The field is cut along the axis `dim`, and recursively along each later one.
        """
        if dim == x.ndim:
            return cast(Tensor, self.network(x.to(next(self.parameters()).device)).to(x.device))
        size = self.tile + 2 * self.halo
        starts = range(0, x.shape[dim] - 2 * self.halo, self.tile)
        slabs = (x.narrow(dim, start, min(size, x.shape[dim] - start)) for start in starts)
        return torch.cat([self.forward(slab, dim + 1) for slab in slabs], dim)
