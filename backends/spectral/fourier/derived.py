"""A series' fields with no dt, and its integrals, from the state."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis, mean_weight
from hybridflow.backends.spectral.fourier.modes import Parity
from hybridflow.backends.spectral.fourier.products import SeriesProducts
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.problem.equations.pde import Pde, Stage, split_linear
from hybridflow.support.tensors import CachedArray, along
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, compact, pseudo_inverse


class _Step:
    """A stage whose source has to be evaluated on the grid."""

    def __init__(
        self, stage: Stage, inverse: Array, basis: FourierBasis, accuracy: int | None
    ) -> None:
        self.basis, self.channels = basis, slice(stage.channels[0], stage.channels[-1] + 1)
        self._source = SeriesProducts(
            stage.terms, dict(zip(stage.channels, stage.signs)), basis, accuracy
        )
        self._inverse = ModeMatrix(compact(inverse))
        parity = Parity([basis.pde.signs(stage.channels[0])], len(basis.points))
        self._transform = Transform(basis, basis, parity)
        self._means = {}
        for index in stage.averaged:
            axis = dataclasses.replace(basis.axes[index], points=basis.points[index])
            weights = mean_weight(axis, stage.signs[0][index], axis.coordinates()) / axis.points
            self._means[index + 2] = CachedArray(
                weights[None, basis.decomp.box(basis.points)[index]]
            )

    def __call__(self, modes: Tensor, t: float) -> Tensor:
        found = self._source(modes, t)
        if self._means:
            values = mean = self.basis.backward(found)
            for dim, weights in self._means.items():
                mean = self.basis.decomp.total(along(weights, mean, dim), [dim - 2])
            found = self._transform.modes(mean.expand_as(values))
        else:
            found = self._inverse(found)
        return torch.cat(
            [modes[:, : self.channels.start], found, modes[:, self.channels.stop :]], 1
        )


class FourierDerived:
    """From the state's modes to those of all channels. The multipliers are left at zero.

    `response` gives the channels in `linear` as matrices `(*modes, channel, state's channel)`.
    """

    def __init__(self, pde: Pde, basis: FourierBasis, accuracy: int | None) -> None:
        size, total = pde.size, len(pde.names)
        assemble = functools.partial(basis.assemble, size=total, accuracy=accuracy)
        self.linear, self._steps = set(range(size)), []
        self.response: Array = np.eye(total, size) + np.zeros((*basis.shape, 1, 1), complex)
        for stage in pde.stages:
            own = slice(stage.channels[0], stage.channels[-1] + 1)
            inverse = pseudo_inverse(basis.decomp, assemble(stage.linear)[..., own, own])
            sources, rest = split_linear(stage.terms, self.linear)
            if stage.terms and (rest or stage.averaged or basis.lift is not None):
                self._steps.append(_Step(stage, inverse, basis, accuracy))
            else:
                self.response[..., own, :] = (
                    -inverse @ assemble(sources)[..., own, :] @ self.response
                )
                self.linear |= set(stage.channels)
        self._direct = ModeMatrix(self.response[..., None, size:, :]) if total > size else None

    def __call__(self, modes: Tensor, t: float) -> Tensor:
        if self._direct is not None:
            modes = torch.cat([modes, self._direct(modes)], 1)
        for step in self._steps:
            modes = step(modes, t)
        return modes
