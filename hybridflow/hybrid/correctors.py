"""The correctors of Eq. 9: modules from `(state, predicted)` to a correction that starts at 0."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.errors import UnsupportedError
from hybridflow.hybrid.networks import (
    AnchoredCNN,
    GatedCNN,
    Network,
    ResidualCNN,
    SteeredCNN,
    Tiled,
)
from hybridflow.protocols import Operator, Points, Prior, Space
from hybridflow.support import ranks
from hybridflow.support.abilities import UNKNOWN, FusedDefect, Known, fused_defect, modal, turning
from hybridflow.support.channels import channel_count, own_channels
from hybridflow.support.mode_matrices import apply_columns
from hybridflow.support.padding import Padding, region
from hybridflow.support.tensors import CachedArray

_LATER = ("still", "anchored", "steered")


@dataclass(frozen=True)
class Design:
    """All that it takes to build a corrector again, but for its tensors."""

    recipe: str
    points: Points  # the working grid
    width: int
    blocks: int
    dilation: int = 1
    defect: bool = False
    linear: bool = False
    damping: float = 0.0
    still: bool = False  # whether the defect leaves waves unturned
    anchored: bool = False  # whether the paper's corrector is an `AnchoredCorrector`
    steered: bool = False  # whether the default's network is a `SteeredCNN`

    def as_dict(self) -> dict[str, Any]:
        """What the first release lacked is left out unless set, so that its files still fit."""
        return {k: v for k, v in dataclasses.asdict(self).items() if k not in _LATER or v}

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Design":
        return dataclasses.replace(cls(**values), points=tuple(values["points"]))


class Corrector(nn.Module):
    """What training and rollouts ask of any corrector."""

    design: Design | None = None
    network_on = True
    fused: FusedDefect | None = None

    def working_space(self) -> Space | None:
        """The grid that holds all that it produces, if that may be coarser than the target."""
        return None

    def needs(self, space: Space) -> tuple[bool, bool]:
        """Which parts of a `Known` it would use, for states of `space`."""
        return False, False

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """The correction with any deliberate damping."""
        return correction

    def calibrate(self, sizes: Tensor) -> None:
        """Learn the size of each channel of a state."""

    def tiled(self, tile: int) -> "Corrector":
        """The same for states on the host, with the network run in tiles on its device."""
        raise UnsupportedError(
            "Only the default corrector runs in tiles. The paper's GroupNorm takes "
            "statistics over the whole field, so tiles would change its result."
        )


class UserCorrector(Corrector):
    """A user's module. Its weights are stored under their own names."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        vars(self).update(state_dict=module.state_dict, load_state_dict=module.load_state_dict)

    def forward(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        correction: Tensor = self.module(state, predicted)
        return correction


class NetworkCorrector(Corrector):
    """A network whose inputs are padded as the boundaries require and scaled to order one."""

    design: Design
    network: Network
    level: Tensor
    input_scale: Tensor

    def __init__(self, space: Space, design: Design, groups: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.space, self.design = space, design
        self.channels, ones = channel_count(space.state_fields), (1,) * len(space.points)
        self._increments = space.padding.for_increments()
        self.learnable = own_channels(space.state_fields, len(ones))  # A phase is left alone.
        self.register_buffer("level", torch.zeros(self.channels, *ones, dtype=dtype))
        self.register_buffer("input_scale", torch.ones(groups * self.channels, *ones, dtype=dtype))

    def padded(self, padding: Padding, field: Tensor) -> Tensor:
        widths = [(self.network.halo,) * 2] * len(self.space.points)
        return padding(field, widths, self.network.fold)

    def cropped(self, output: Tensor) -> Tensor:
        """A network's output, without the cells that filled up its patches."""
        box = [
            (part.start % self.network.fold, part.stop - part.start)
            for part in ranks.box(self.space.points)
        ]
        return output[region(slice(start, start + size) for start, size in box)]

    def inputs(self, states: Sequence[Tensor], increments: Sequence[Tensor] = ()) -> Tensor:
        padded = [self.padded(self.space.padding, x) - self.level for x in states]
        padded += [self.padded(self._increments, x) for x in increments]
        return (torch.cat(padded, 1) / self.input_scale).float()

    def output(self, inputs: Tensor) -> Tensor:
        return self.cropped(self.network(inputs)) * self.learnable.like(inputs)


class PaperCorrector(NetworkCorrector):
    """The residual CNN on `(u, uP)`, on the target grid."""

    def __init__(self, space: Space, design: Design, prior: Prior) -> None:
        super().__init__(space, design, 2, prior.problem.precision)
        shape = len(space.points), 2 * self.channels, self.channels
        self.network = ResidualCNN(*shape, design.width, design.blocks, design.dilation)

    def calibrate(self, sizes: Tensor) -> None:
        self.input_scale.copy_(torch.cat([sizes, sizes]))

    def forward(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        return self.output(self.inputs([state, predicted])).to(state.dtype)


class ScaledCorrector(NetworkCorrector):
    """A numerical part, plus `output_scale` times the network's output for some features."""

    output_scale: Tensor

    def __init__(self, space: Space, design: Design, groups: int, dtype: torch.dtype) -> None:
        super().__init__(space, design, groups, dtype)
        self.register_buffer("output_scale", torch.ones_like(self.level))

    def numerical(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        """The part of the correction that needs no network."""
        return torch.zeros_like(state)

    def increments(
        self, state: Tensor, predicted: Tensor, numerical: Tensor, known: Known = UNKNOWN
    ) -> list[Tensor]:
        return [predicted - state]

    def features(
        self, state: Tensor, predicted: Tensor, numerical: Tensor, known: Known = UNKNOWN
    ) -> Tensor:
        return self.inputs([state], self.increments(state, predicted, numerical, known))

    def learned(self, features: Tensor) -> Tensor:
        return self.output(features) * self.output_scale


class AnchoredCorrector(ScaledCorrector):
    """The paper's residual CNN, which gives no correction to the uniform state `level`.

    It takes `(u, uP)` as `(u, uP - u)`, each at order one. That only changes the variables of its
    first convolution.
    """

    def __init__(self, space: Space, design: Design, prior: Prior) -> None:
        super().__init__(space, design, 2, prior.problem.precision)
        shape = len(space.points), 2 * self.channels, self.channels
        self.network = AnchoredCNN(*shape, design.width, design.blocks, design.dilation)

    def forward(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        return self.learned(self.features(state, predicted, state)).to(state.dtype)


class DefaultCorrector(ScaledCorrector):
    """The gated CNN on a working grid, added to the defect or the linear path where they help.

    The network sees the state, the prior's increment, the part of the state that the prior's grid
    drops, the defect, and the geometry.
    """

    matrices: Tensor
    offset: Tensor

    def __init__(self, space: Space, design: Design, prior: Prior, tau: float) -> None:
        drops = prior.points != space.points
        groups = 2 + drops + design.defect
        super().__init__(space, design, groups, prior.problem.precision)
        self._dropper = space.dropper(prior.points) if drops else None
        waves = turning(space) if design.still else None
        defect = waves.still_defect if waves else space.defect
        self._defect = defect(prior, tau) if design.defect else None
        self.fused = fused_defect(self._defect)
        self._dampers: dict[float, Operator] = {}
        geometry = space.geometry()
        shape = len(space.points), groups * self.channels + geometry.shape[1], self.channels
        if design.steered:
            steering = geometry.shape[1] + 2 * self.channels
            self.network = SteeredCNN(*shape, design.width, design.blocks, steering)
        else:
            self.network = GatedCNN(*shape, design.width, design.blocks)
        self._geometry = CachedArray(self.padded(space.padding.for_scalars(), geometry).numpy())
        if design.linear:
            linearised = modal(space)
            assert linearised is not None
            self._basis = linearised.modes()
            size = (self.channels, self.channels, *self._basis.shape, 2)
            self.register_buffer("matrices", self.level.new_zeros(size))
            self.register_buffer("offset", self.level.new_zeros(self.channels, *space.points))

    def working_space(self) -> Space:
        return self.space

    def needs(self, space: Space) -> tuple[bool, bool]:
        here = space.points == self.space.points
        return here and self.network_on and self._dropper is not None, here and self.design.defect

    def tiled(self, tile: int) -> Corrector:
        other = copy.copy(self)
        other._buffers = {name: buffer.cpu() for name, buffer in self.named_buffers()}
        other._modules = {"network": Tiled(self.network, tile)}
        return other

    def set_damping(self, damping: float) -> None:
        self.design = dataclasses.replace(self.design, damping=damping)

    def numerical(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        if self._defect is not None:
            return self._defect(state, predicted) if known.defect is None else known.defect
        if not self.design.linear:
            return torch.zeros_like(state)
        modes = self._basis.forward(state - self.level)
        matrices = torch.view_as_complex(self.matrices.to(state.dtype))
        return self._basis.backward(apply_columns(matrices.unbind(), modes)) + self.offset

    def increments(
        self, state: Tensor, predicted: Tensor, numerical: Tensor, known: Known = UNKNOWN
    ) -> list[Tensor]:
        found = [predicted - state]
        if self._dropper is not None:
            dropped = self._dropper(state) if known.dropped is None else known.dropped
            found = [found[0] + dropped, dropped]
        return [*found, numerical] if self.design.defect else found

    def features(
        self, state: Tensor, predicted: Tensor, numerical: Tensor, known: Known = UNKNOWN
    ) -> Tensor:
        inputs = super().features(state, predicted, numerical, known)
        if not self._geometry.array.shape[1]:
            return inputs
        geometry = self._geometry.like(inputs)
        geometry = geometry.expand(len(inputs), *geometry.shape[1:])
        return torch.cat([geometry, inputs] if self.design.steered else [inputs, geometry], 1)

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """Damps the top modes, where one sweep or the network could feed an instability."""
        strength = self.design.damping
        if not strength:
            return correction
        if strength not in self._dampers:
            self._dampers[strength] = self.space.damper(strength)
        return correction + self._dampers[strength](predicted + correction)

    def forward(self, state: Tensor, predicted: Tensor, known: Known = UNKNOWN) -> Tensor:
        given = ranks.points(state)
        if given != self.space.points:
            state, predicted = (
                self.space.resample(x, self.space.points) for x in (state, predicted)
            )
        correction = self.numerical(state, predicted, known)
        if self.network_on:
            correction = correction + self.learned(
                self.features(state, predicted, correction, known)
            )
        correction = self.damped(predicted, correction)
        if given == self.space.points:
            return correction
        return self.space.resample(correction, given, increment=True)


def build_corrector(target: Space, design: Design, prior: Prior, tau: float) -> Corrector:
    if design.recipe == "paper":
        return (AnchoredCorrector if design.anchored else PaperCorrector)(target, design, prior)
    return DefaultCorrector(target.coarsened(design.points), design, prior, tau)
