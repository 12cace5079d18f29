"""The correctors of Eq. 9: modules from `(state, predicted)` to a correction that starts at 0."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.box.modes import apply_columns
from hybridflow.box.space import BoxSpace
from hybridflow.constants import Constant
from hybridflow.networks import GatedCNN, Network, ResidualCNN
from hybridflow.padding import crop
from hybridflow.protocols import Operator, Points, Prior, Space
from hybridflow.states import channel_count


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

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Design":
        return dataclasses.replace(cls(**values), points=tuple(values["points"]))


class Corrector(nn.Module):
    """A network whose inputs are padded as the boundaries require and scaled to order one."""

    network: Network
    level: Tensor
    input_scale: Tensor

    def __init__(self, space: Space, design: Design, groups: int) -> None:
        super().__init__()
        self.space, self.design = space, design
        self.channels, ones = channel_count(space.state_fields), (1,) * len(space.points)
        self._increments = space.padding.for_increments()
        self.register_buffer("level", torch.zeros(self.channels, *ones))
        self.register_buffer("input_scale", torch.ones(groups * self.channels, *ones))

    def widths(self) -> list[tuple[int, int]]:
        halo, fold = self.network.halo, self.network.fold
        return [(halo, halo + -n % fold) for n in self.space.points]

    def inputs(self, states: Sequence[Tensor], increments: Sequence[Tensor] = ()) -> Tensor:
        padded = [self.space.padding(x, self.widths()) - self.level for x in states]
        padded += [self._increments(x, self.widths()) for x in increments]
        return (torch.cat(padded, 1) / self.input_scale).float()

    def output(self, inputs: Tensor) -> Tensor:
        return crop(self.network(inputs), self.space.points)


class PaperCorrector(Corrector):
    """The residual CNN on `(u, uP)`, on the target grid."""

    def __init__(self, space: Space, design: Design) -> None:
        super().__init__(space, design, groups=2)
        shape = len(space.points), 2 * self.channels, self.channels
        self.network = ResidualCNN(*shape, design.width, design.blocks, design.dilation)

    def forward(self, state: Tensor, predicted: Tensor) -> Tensor:
        return self.output(self.inputs([state, predicted])).to(state.dtype)


class DefaultCorrector(Corrector):
    """The gated CNN on a working grid, added to the defect or the linear path where they help.

    The network sees the state, the prior's increment, the part of the state that the prior's grid
    drops, the defect, and the geometry.
    """

    output_scale: Tensor
    matrices: Tensor
    offset: Tensor

    def __init__(self, space: Space, design: Design, prior: Prior, tau: float) -> None:
        drops = prior.points != space.points
        groups = 2 + drops + design.defect
        super().__init__(space, design, groups)
        self._dropper = space.dropper(prior.points) if drops else None
        self.network_on = True
        self._defect = space.defect(prior, tau) if design.defect else None
        self._dampers: dict[float, Operator] = {}
        geometry = space.geometry()
        shape = len(space.points), groups * self.channels + geometry.shape[1], self.channels
        self.network = GatedCNN(*shape, design.width, design.blocks)
        self._geometry = Constant(space.padding.for_scalars()(geometry, self.widths()).numpy())
        self.register_buffer("output_scale", torch.ones_like(self.level))
        if design.linear:
            assert isinstance(space, BoxSpace)
            self._basis = space.basis(space.points)
            size = (self.channels, self.channels, *self._basis.shape, 2)
            self.register_buffer("matrices", torch.zeros(size))
            self.register_buffer("offset", torch.zeros(self.channels, *space.points))

    def set_damping(self, damping: float) -> None:
        self.design = dataclasses.replace(self.design, damping=damping)

    def numerical(self, state: Tensor, predicted: Tensor) -> Tensor:
        """The part of the correction that needs no network."""
        if self._defect is not None:
            return self._defect(state, predicted)
        if not self.design.linear:
            return torch.zeros_like(state)
        modes = self._basis.forward(state - self.level)
        matrices = torch.view_as_complex(self.matrices.to(state.dtype))
        return self._basis.backward(apply_columns(matrices.unbind(), modes)) + self.offset

    def increments(self, state: Tensor, predicted: Tensor, numerical: Tensor) -> list[Tensor]:
        found = [predicted - state]
        if self._dropper is not None:
            dropped = self._dropper(state)
            found = [found[0] + dropped, dropped]
        return [*found, numerical] if self.design.defect else found

    def features(self, state: Tensor, predicted: Tensor, numerical: Tensor) -> Tensor:
        inputs = self.inputs([state], self.increments(state, predicted, numerical))
        if not self._geometry.array.size:
            return inputs
        geometry = self._geometry.like(inputs)
        return torch.cat([inputs, geometry.expand(len(inputs), *geometry.shape[1:])], 1)

    def learned(self, features: Tensor) -> Tensor:
        return self.output(features) * self.output_scale

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """Damps the top modes, where one sweep or the network could feed an instability."""
        strength = self.design.damping
        if not strength:
            return correction
        if strength not in self._dampers:
            self._dampers[strength] = self.space.damper(strength)
        return correction + self._dampers[strength](predicted + correction)

    def forward(self, state: Tensor, predicted: Tensor) -> Tensor:
        given = tuple(state.shape[2:])
        state, predicted = (self.space.resample(x, self.space.points) for x in (state, predicted))
        correction = self.numerical(state, predicted)
        if self.network_on:
            correction = correction + self.learned(self.features(state, predicted, correction))
        return self.space.resample(self.damped(predicted, correction), given, increment=True)


def build_corrector(target: Space, design: Design, prior: Prior, tau: float) -> Corrector:
    if design.recipe == "paper":
        return PaperCorrector(target, design)
    return DefaultCorrector(target.coarsened(design.points), design, prior, tau)
