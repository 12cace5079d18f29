"""Prepares a CNN's inputs from states, by padding and scaling, and scales its output back."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hybridflow.io.migrations.phase_inputs import PhaseInputs
from hybridflow.method.networks import Network
from hybridflow.method.space import Space
from hybridflow.parallel.blocks import part
from hybridflow.parallel.padding import Padding
from hybridflow.support.channels import channel_count


class ScaledNetwork(nn.Module):
    """A CNN on a grid, whose inputs are padded as the walls require and scaled to order one.

    The inputs are `groups` fields, each with the channels of a state. A subclass builds the
    `network`, and training sets the three buffers, whose names are those in model files.
    """

    network: Network
    level: Tensor  # `(channel, 1, ...)`: a uniform state that is subtracted from input states
    input_scale: Tensor  # `(groups * channel, 1, ...)`: what the inputs are divided by
    output_scale: Tensor  # `(channel, 1, ...)`: what the network's output is multiplied by

    def __init__(self, space: Space, groups: int, dtype: torch.dtype, phases: PhaseInputs) -> None:
        super().__init__()
        self.space, self.phases = space, phases
        self.channels = channel_count(space.state_fields)
        self.group_size = self.channels + phases.channels
        self._increment_padding = space.padding.for_increments()
        ones = (1,) * len(space.points)
        self.register_buffer("level", torch.zeros(self.channels, *ones, dtype=dtype))
        self.register_buffer("input_scale", torch.ones(groups * self.channels, *ones, dtype=dtype))

    def padded(self, padding: Padding, field: Tensor) -> Tensor:
        """Return a field `(batch, n, *space)` with the ghost cells that the network consumes."""
        widths = [(self.network.halo,) * 2] * len(self.space.points)
        return padding(field, widths, self.network.fold)

    def inputs(self, t: float, states: Sequence[Tensor], increments: Sequence[Tensor]) -> Tensor:
        """Return the network's input: the states, then the increments, padded and scaled.

        An increment is a difference of two states, so it is zero at a fixed wall.
        """
        padded = [self.padded(self.space.padding, x) - self.level for x in states]
        padded += [self.padded(self._increment_padding, x) for x in increments]
        inputs = (torch.cat(padded, 1) / self.input_scale).to(next(self.network.parameters()).dtype)
        return self.phases.inserted(inputs, t, second_is_state=len(states) > 1)

    def correction(self, output: Tensor) -> Tensor:
        """Return a network's raw `output` in the units and the shape of a state.

        The cells that only filled up the network's patches are cropped.
        """
        fold, box = self.network.fold, self.space.decomp.box(self.space.points)
        cells = [slice(x.start % fold, x.start % fold + x.stop - x.start) for x in box]
        correction: Tensor = part(output, cells)[:, : self.channels] * self.output_scale
        return correction
