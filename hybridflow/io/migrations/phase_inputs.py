"""The extra inputs of networks in files of version 2: `cos(w t)` and `sin(w t)` of a forcing."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.io.migrations.phases import expanded


class PhaseInputs(nn.Module):
    """Adds `cos(w t)` and `sin(w t)` of a periodic forcing to the inputs of a version 2 network.

    They are uniform in space, and follow each of the network's `groups` of input channels. Later
    networks have no `frequencies`. For them this module changes nothing and stores nothing.
    """

    level: Tensor
    input_scale: Tensor

    def __init__(self, frequencies: Sequence[float], tau: float, groups: int, dtype: torch.dtype):
        super().__init__()
        self.frequencies, self.tau = frequencies, tau
        self.channels = 2 * len(frequencies)
        if frequencies:
            self.register_buffer("level", torch.zeros(self.channels, dtype=dtype))
            self.register_buffer("input_scale", torch.ones(groups, self.channels, dtype=dtype))

    def rewrite(self, first: int, dimension: int) -> Callable[[Any], Any] | None:
        """A function that writes an expression's sinusoids of `t` in `cos(w t)` and `sin(w t)`.

        Those become symbols of the channels numbered from `first`, as `Space.geometry` needs them.
        Returns None if there are no frequencies.
        """
        known = self.frequencies
        return (lambda expr: expanded(expr, known, first, dimension)) if known else None

    def _at(self, t: float) -> Tensor:
        phases = [f(w * t) for w in self.frequencies for f in (math.cos, math.sin)]
        return self.level.new_tensor(phases)

    def inserted(self, inputs: Tensor, t: float, second_is_state: bool) -> Tensor:
        """Insert scaled `cos(w t)` and `sin(w t)` after each group of a network's `inputs`.

        `inputs` is `(batch, feature, *space)`. The first group is the state at `t`. The second is
        the prediction if `second_is_state`, and else the prior's increment. Any later group gets
        zeros.
        """
        if not self.frequencies:
            return inputs
        values = torch.zeros_like(self.input_scale)
        values[0] = self._at(t) - self.level
        values[1] = self._at(t + self.tau) - (self.level if second_is_state else self._at(t))
        uniform = (values / self.input_scale).to(inputs)[(..., *[None] * (inputs.ndim - 2))]
        uniform = uniform.expand(len(inputs), *values.shape, *inputs.shape[2:])
        return torch.cat([inputs.unflatten(1, (len(values), -1)), uniform], 2).flatten(1, 2)
