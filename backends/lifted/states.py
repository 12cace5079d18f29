"""The transforms between some fields' spectral coefficients and their values as a state."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.lifted.program import LiftedProgram
from hybridflow.backends.lifted.sparse import Sparse, selection
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.exchange import by_keys
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array, Points


@dataclass(eq=False)
class Sharing:
    """How `ranks` share out a grid of `points` in Dedalus's way, and the exchanges with ours.

    `box` is this rank's part in Dedalus's way. `into` leads there from our blocks, and `back` back.
    """

    ranks: Decomposition
    points: Points
    box: tuple[slice, ...]
    into: Operator
    back: Operator

    def mean(self, values: Tensor, axes: Sequence[int]) -> Tensor:
        """This rank's part of the mean of `(batch, channel, *box)` over some `axes`."""
        counted = torch.cat([values, values.new_ones(len(values), 1, *values.shape[2:])], 1)
        sizes = (1 if axis in axes else n for axis, n in enumerate(self.points))
        own: Any = ..., *(slice(None) if axis in axes else x for axis, x in enumerate(self.box))
        sums = counted.new_zeros(*counted.shape[:2], *sizes)
        sums[own] = counted.sum([axis + 2 for axis in axes], keepdim=True)
        sums = self.ranks.total(sums)[own]
        return sums[:, :-1] / sums[:, -1:]


@dataclass(eq=False)
class StateLayout:
    """Where some fields lie in a state `(batch, channel, *block)`.

    A field that lacks an axis is uniform along it.

    Attributes:
        has_axis: Whether the state has each of Dedalus's axes. It leaves out those with one mode.
        block: The shape of this rank's part of the grid, in Dedalus's way of sharing it.
        channels, lacked: The number of each field's channels, and the state's axes that it lacks.
        sharing: None in one process.
    """

    has_axis: Sequence[bool]
    block: Points
    channels: Sequence[int]
    lacked: Sequence[Sequence[int]]
    sharing: Sharing | None

    def split(self, state: Tensor) -> list[Tensor]:
        """Return each field's grid values as a program takes them."""
        state, fields = self.sharing.into(state) if self.sharing else state, []
        every_axis = ..., *(slice(None) if has else None for has in self.has_axis)
        for values, axes in zip(state.split(list(self.channels), 1), self.lacked):
            if axes and self.sharing:
                values = self.sharing.mean(values, axes)
            elif axes:
                values = values.mean([axis + 2 for axis in axes], keepdim=True)
            fields.append(values[every_axis].permute(0, 1, *range(len(self.has_axis) + 1, 1, -1)))
        return fields

    def joined(self, fields: Sequence[Tensor]) -> Tensor:
        """Return the state that a program's grid values of each field make."""
        own_axes, batch = (
            (..., *(slice(None) if x else 0 for x in self.has_axis)),
            max(map(len, fields)),
        )
        turned = (x.permute(0, 1, *range(x.ndim - 1, 1, -1))[own_axes] for x in fields)
        state = torch.cat([x.expand(batch, -1, *self.block) for x in turned], 1).contiguous()
        return self.sharing.back(state) if self.sharing else state


@dataclass(eq=False)
class StateTransform:
    """Takes some fields between a state and their coefficients `(coefficient, batch)`.

    Attributes:
        keys: For each coefficient, a number that is the same at every resolution, or -1.
        shortness: For each, the sum over the axes of `(|k|/k_max)**12`, the exponent of a filter.
    """

    layout: StateLayout
    to_modes: LiftedProgram
    to_grid: LiftedProgram
    keys: Array
    shortness: Array

    @functools.cached_property
    def _run(self) -> Callable[[LiftedProgram, torch.dtype], Callable[..., list[Tensor]]]:
        return functools.cache(lambda program, dtype: program.given([], dtype))

    def encode(self, state: Tensor) -> Tensor:
        """Return the coefficients of states `(batch, channel, *block)`."""
        return self._run(self.to_modes, state.dtype)(*self.layout.split(state))[0]

    def decode(self, coefficients: Tensor) -> Tensor:
        """Return the states `(batch, channel, *block)` that have some coefficients."""
        return self.layout.joined(self._run(self.to_grid, coefficients.dtype)(coefficients))

    @functools.cached_property
    def transfer_to(self) -> Callable[["StateTransform"], Operator]:
        """Gives the map to the coefficients of the same fields at another resolution.

        It copies the modes that both have, and sets the others to zero.
        """

        def transfer(other: StateTransform) -> Operator:
            if sharing := self.layout.sharing:
                return by_keys(sharing.ranks, self.keys, other.keys)
            places = by_keys(SERIAL, self.keys, other.keys)(np.arange(len(self.keys)) + 1) - 1
            return Sparse(selection(places, len(self.keys)))

        return functools.cache(lambda other: (lambda x: x) if other is self else transfer(other))
