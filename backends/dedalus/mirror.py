"""Keeps a script's Dedalus fields and their copies in torch the same, between steps."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.expressions import LiftedExpressions
from hybridflow.backends.dedalus.unknowns import Unknowns
from hybridflow.parallel.decomposition import Decomposition


@functools.cache
def _deferring(kind: Any) -> type:
    """A subclass of a kind of field that calls its `_fetch` before its data are read or set."""

    def get(field: Any) -> Any:
        field._fetch()
        return field.data

    def set_(field: Any, values: Any) -> None:
        layout = field.layout  # That of the new data. The fetch sets the one of the old.
        field._fetch()
        field.layout, field.data = layout, values

    return type(kind.__name__, (kind,), {"data": property(get, set_)})


class Mirror:
    """The modes `(mode, 1)` of a solver's variables, in the type and on the device of `like`.

    On the host, Dedalus's fields get each new state at once. From a device they get it only when
    something touches their data, so that a step that nobody looks at copies nothing.
    """

    def __init__(self, unknowns: Unknowns, like: Tensor) -> None:
        self._unknowns, self._like = unknowns, like
        self._unseen: Tensor | None = None  # the state, if the fields do not have it yet

    def read(self) -> Tensor:
        """Return the state, with any change that the script has made to the fields."""
        if self._unseen is not None:
            return self._unseen
        return torch.from_numpy(self._unknowns.read())[:, None].to(self._like)

    def write(self, y: Tensor, dealiased: Sequence[Any]) -> None:
        """Make `y` the state, and give some variables their dealiasing scales, as Dedalus would."""
        for field in dealiased:
            field.preset_scales(field.domain.dealias)
        if y.is_cpu:
            self._unknowns.store(y.numpy()[:, 0])
            return
        if self._unseen is None:
            for field in self._unknowns.variables:
                field.preset_layout("c")
                field._fetch, field.__class__ = self._fetch, _deferring(field.__class__)
        self._unseen = y

    def _fetch(self) -> None:
        y, self._unseen = self._unseen, None
        assert y is not None
        for field in self._unknowns.variables:
            field.__class__ = type(field).__base__
        self._unknowns.store(y.numpy(force=True)[:, 0])


class Watch:
    """The `constants` of a lifted right side on a `device`, which follow the script's fields."""

    def __init__(
        self, lifted: LiftedExpressions, ranks: Decomposition, device: torch.device
    ) -> None:
        self._lifted, self._ranks, self._device = lifted, ranks, device
        self._seen: list[Any] = [None] * len(lifted.fields)
        self.constants: list[Tensor] = [torch.zeros(0)] * len(lifted.fields)

    def changed(self) -> list[int]:
        """Return the indices of the fields that have changed on any rank since they were read."""
        flags = [
            not (seen and seen[:2] == (x.layout, x.scales) and np.array_equal(seen[2], x.data))
            for x, seen in zip(self._lifted.fields, self._seen)
        ]
        indices: list[int] = np.flatnonzero(self._ranks.total(np.array(flags, int))).tolist()
        return indices

    def read(self, indices: Sequence[int]) -> None:
        """Renew the constants at `indices`. Their fields get the scales that Dedalus gives."""
        for k in indices:
            field = self._lifted.fields[k]
            field.change_scales(field.domain.dealias)
            self._seen[k] = field.layout, field.scales, field.data.copy()
            self.constants[k] = torch.from_numpy(self._lifted.constant(k)).to(self._device)
