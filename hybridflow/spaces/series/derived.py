"""A series' fields with no dt, and its integrals, from the state."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.system import Stage, System, split_linear
from hybridflow.protocols import Array
from hybridflow.spaces.series.basis import Basis, Parity, mean_weight
from hybridflow.spaces.series.products import Products
from hybridflow.support import ranks
from hybridflow.support.mode_matrices import ModeMatrix, compact, pseudo_inverse
from hybridflow.support.tensors import CachedArray, along


class _Step:
    """A stage whose source has to be evaluated on the grid."""

    def __init__(self, stage: Stage, inverse: Array, basis: Basis, accuracy: int | None) -> None:
        self.basis, self.channels = basis, slice(stage.channels[0], stage.channels[-1] + 1)
        self._source = Products(
            stage.terms, dict(zip(stage.channels, stage.signs)), basis, accuracy
        )
        self._inverse = ModeMatrix(compact(inverse))
        self._parity = Parity([basis.system.signs(stage.channels[0])], len(basis.points))
        self._means = {}
        for index in stage.averaged:
            axis = dataclasses.replace(basis.axes[index], points=basis.points[index])
            weights = mean_weight(axis, stage.signs[0][index], axis.coordinates()) / axis.points
            self._means[index + 2] = CachedArray(weights[None, ranks.box(basis.points)[index]])

    def __call__(self, modes: Tensor) -> Tensor:
        found = self._source(modes)
        if self._means:
            values = mean = self.basis.backward(found)
            for dim, weights in self._means.items():
                mean = ranks.total(along(weights, mean, dim), [dim - 2])
            found = self.basis.forward(mean.expand_as(values), self._parity)
        else:
            found = self._inverse(found)
        return torch.cat(
            [modes[:, : self.channels.start], found, modes[:, self.channels.stop :]], 1
        )


class Derived:
    """From the state's modes to those of all channels. The multipliers are left at zero.

    `response` gives the channels in `linear` as matrices `(*modes, channel, state's channel)`.
    """

    def __init__(self, system: System, basis: Basis, accuracy: int | None) -> None:
        size, total = system.size, len(system.names)
        assemble = functools.partial(basis.assemble, size=total, accuracy=accuracy)
        self.linear, self._steps = set(range(size)), []
        self.response: Array = np.eye(total, size) + np.zeros((*basis.shape, 1, 1), complex)
        for stage in system.stages:
            own = slice(stage.channels[0], stage.channels[-1] + 1)
            inverse = pseudo_inverse(assemble(stage.linear)[..., own, own])
            sources, rest = split_linear(stage.terms, self.linear)
            if stage.terms and (rest or stage.averaged or basis.lift is not None):
                self._steps.append(_Step(stage, inverse, basis, accuracy))
            else:
                self.response[..., own, :] = (
                    -inverse @ assemble(sources)[..., own, :] @ self.response
                )
                self.linear |= set(stage.channels)
        self._direct = ModeMatrix(self.response[..., None, size:, :]) if total > size else None

    def __call__(self, modes: Tensor) -> Tensor:
        if self._direct is not None:
            modes = torch.cat([modes, self._direct(modes)], 1)
        for step in self._steps:
            modes = step(modes)
        return modes
