"""Inputs for a network of version 2, which saw the phases of a periodic forcing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class PhaseInputs(nn.Module):
    """They followed the fields in each of some `groups` of inputs. No later network has them."""

    level: Tensor
    input_scale: Tensor

    def __init__(
        self, frequencies: Sequence[float], tau: float, groups: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.frequencies, self.tau = frequencies, tau
        self.register_buffer("level", torch.zeros(2 * len(frequencies), dtype=dtype))
        self.register_buffer("input_scale", torch.ones(groups, 2 * len(frequencies), dtype=dtype))

    def _at(self, t: float) -> Tensor:
        return self.level.new_tensor(
            [f(w * t) for w in self.frequencies for f in (math.cos, math.sin)]
        )

    def forward(self, inputs: Tensor, t: float, second_is_state: bool) -> Tensor:
        """The first group is the state, and the second the prediction or the prior's change."""
        values = torch.zeros_like(self.input_scale)
        values[0] = self._at(t) - self.level
        values[1] = self._at(t + self.tau) - (self.level if second_is_state else self._at(t))
        groups = inputs.unflatten(1, (len(values), -1))
        uniform = (
            (values / self.input_scale).to(inputs).view(1, *values.shape, *[1] * (inputs.ndim - 2))
        )
        uniform = uniform.expand(len(inputs), *values.shape, *inputs.shape[2:])
        return torch.cat([groups, uniform], 2).flatten(1, 2)
