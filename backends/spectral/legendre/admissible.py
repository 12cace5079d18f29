"""The polynomials that meet the wall conditions and the constraints."""

import functools
from collections.abc import Callable
from typing import cast

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis
from hybridflow.backends.spectral.legendre.terms import WallValues, assemble, wall_rows
from hybridflow.errors import InputError
from hybridflow.problem.equations.pde import Pde
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix


def in_torch_linalg(function: Callable[..., Tensor], matrices: Array, **options: float) -> Array:
    return function(torch.from_numpy(matrices), **options).resolve_conj().numpy()


def for_each_mode(matrices: Array) -> ModeMatrix:
    return ModeMatrix(matrices[:, None])


class Admissible:
    """For each Fourier mode, the states `lifting @ wall values + vectors @ y`."""

    def __init__(self, pde: Pde, basis: LegendreBasis, start: float) -> None:
        self.basis, n, count = basis, basis.degrees, len(pde.conditions)
        size, modes = pde.size * n, len(basis.numbers)
        walls = wall_rows(basis, pde.size, pde.conditions)
        self.values = WallValues(basis, pde.conditions)
        constraints = assemble(basis, len(pde.rates), pde.linear)[:, size:, :size]
        rows = np.concatenate([walls, constraints], axis=1)
        # Channels that nothing ties together stay apart, since their units may differ.
        used = abs(rows).reshape(modes, rows.shape[1], pde.size, n).max(axis=(0, 3)) > 0
        smooth = np.tile((1.0 + np.arange(n)) ** -2, pde.size)
        self.lifting, blocks, self._misfits = np.zeros((modes, size, count), complex), [], []
        for group in sympy.Matrix(used.T.astype(int) @ used).connected_components():
            columns = (np.array(sorted(group))[:, None] * n + np.arange(n)).ravel()
            own = used[:, group].any(axis=1)
            matrix = rows[:, own][:, :, columns]
            norms = np.linalg.norm(matrix, axis=2, keepdims=True)
            norms[norms == 0] = 1
            matrix, wanted = matrix / norms, np.eye(len(own), count)[own] / norms
            _, singular, vectors = (
                x.resolve_conj().numpy() for x in torch.linalg.svd(torch.from_numpy(matrix))
            )
            ranks = (singular > 1e-9).sum(axis=1)
            free = np.arange(len(columns)) >= ranks[:, None]
            block = np.zeros((modes, size, len(columns) - ranks.min()), complex)
            block[:, columns] = (vectors.conj().swapaxes(1, 2) * free[:, None])[..., ranks.min() :]
            blocks.append(block)
            if own[:count].any() and (
                self.values.moves or basis.decomp.anywhere(self.values(start).any())
            ):
                inverse = in_torch_linalg(torch.linalg.pinv, matrix * smooth[columns], rtol=1e-13)
                self.lifting[:, columns] = lift = smooth[columns, None] * (inverse @ wanted)
                self._misfits.append((matrix @ lift - wanted, wanted))
        self.vectors = np.concatenate(blocks, axis=2)  # Some modes have fewer: those columns are 0.
        self.tests = self.vectors.conj().swapaxes(1, 2)
        self.groups = np.repeat(np.arange(len(blocks)), [block.shape[2] for block in blocks])
        self._down, self._up = for_each_mode(self.tests), for_each_mode(self.vectors)
        self._lift = functools.lru_cache(3)(
            lambda t: CachedArray((self.lifting @ self.met(t))[..., 0].T)
        )
        self._walls, self.start = walls, start
        self._lift(start)

    def met(self, t: float) -> Array:
        """The wall values `(mode, condition, 1)`, if a state can meet them."""
        values = self.values(t)[..., None]
        for misfit, wanted in self._misfits:
            size = self.basis.decomp.largest(abs(wanted @ values))
            if self.basis.decomp.largest(abs(misfit @ values)) > 1e-6 * size + 1e-300:
                raise InputError(
                    "No state meets the wall conditions and the constraints together at t = "
                    f"{t:g}. With div(u) = 0, as much must flow out through the walls as flows in."
                )
        return values

    @functools.cached_property
    def _reading(self) -> tuple[ModeMatrix, ModeMatrix]:
        return for_each_mode(self._walls), for_each_mode(self.lifting)

    def values_of(self, state: Tensor) -> Tensor:
        """The wall values that a state has."""
        return cast(Tensor, self._reading[0](self.basis.forward(state).flatten(1, 2)))

    def nearest(self, state: Tensor, values: Tensor | None, t: float = 0.0) -> Tensor:
        """With those wall `values`, or else the time's. Only the excess is transformed back."""
        modes = self.basis.forward(state)
        t = t if self.values.moves else self.start
        free = modes.flatten(1, 2) - (
            self.values.followed(self._lift(t).like(modes), self.lifting, t)
            if values is None
            else self._reading[1](values)
        )
        return state - self.basis.backward((free - self._up(self._down(free))).reshape(modes.shape))

    def __call__(self, state: Tensor, previous: Tensor, t: float | None = None, /) -> Tensor:
        """Where the time is not known, walls that move keep their values."""
        return self.nearest(
            state, self.values_of(state) if t is None and self.values.moves else None, t or 0.0
        )
