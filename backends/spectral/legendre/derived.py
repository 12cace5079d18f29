"""The fields with no dt, and the integrals, on polynomials."""

import functools
from typing import cast

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis
from hybridflow.backends.spectral.legendre.terms import (
    PolynomialProducts,
    WallValues,
    assemble,
    split_profiles,
    wall_rows,
)
from hybridflow.problem.equations.algebra import unknowns
from hybridflow.problem.equations.pde import Pde, Stage
from hybridflow.problem.equations.stages import gauges
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained


def balanced_inverse(matrices: Array, degrees: int) -> Array:
    """A pseudo-inverse, which drops the modes of a pressure that exert no force."""
    columns = np.tile((1.0 + np.arange(degrees)) ** -2, matrices.shape[2] // degrees)
    rows = np.linalg.norm(matrices * columns, axis=2, keepdims=True)
    rows[rows == 0] = 1
    inverse = torch.linalg.pinv(torch.from_numpy(matrices * columns / rows), rtol=1e-13)
    return np.asarray(columns[:, None] * inverse.resolve_conj().numpy() / rows.swapaxes(1, 2))


class _Solve:
    """Lanczos's tau method: each wall condition takes the place of its owner's highest degree."""

    def __init__(self, pde: Pde, stage: Stage, basis: LegendreBasis) -> None:
        n, first, count = basis.degrees, stage.channels[0], len(stage.channels)
        own, self.count = slice(first * n, (first + count) * n), count
        profiles, sources = split_profiles(stage.terms, basis.normal, stage.channels)
        self._source = PolynomialProducts(sources, stage.channels, pde, basis) if sources else None
        matrices = assemble(basis, first + count, stage.linear, profiles)[:, own, own]
        rows = wall_rows(basis, first + count, stage.conditions)
        owners = [condition.owner - first for condition in stage.conditions]
        places = [(c + 1) * n - 1 - owners[:k].count(c) for k, c in enumerate(owners)]
        matrices[:, places] = rows[..., own]
        # In the mean mode a gauge takes up what the source has too much, and is removed again.
        constants = gauges(stage.channels, stage.linear, stage.terms, stage.conditions)
        unseen, unmade = (np.kron(x, np.eye(n, 1)) for x in constants)
        matrices[0] += unmade @ unseen.T * (abs(matrices[0, ::n]).max() or 1)
        inverse = balanced_inverse(matrices, n)
        inverse[0] -= unseen @ unseen.T @ inverse[0]
        at_walls = inverse[..., places]
        self._values = values = WallValues(basis, stage.conditions)
        self._of_values = functools.lru_cache(3)(
            lambda t: CachedArray((at_walls @ values(t)[..., None])[..., 0].T)
        )
        self._from_walls = None
        if rows[..., : own.start].any():
            self._from_walls = ModeMatrix(-chained(at_walls, rows[..., : own.start])[:, None])
        inverse[..., places] = 0
        self._inverse = ModeMatrix(inverse[:, None])

    def __call__(self, modes: Tensor, t: float) -> Tensor:
        found = self._of_values(t * self._values.moves).like(modes).expand(len(modes), -1, -1)
        if self._source is not None:
            found = self._inverse(self._source(modes, t).flatten(1, 2), found)
        if self._from_walls is not None:
            found = self._from_walls(modes.flatten(1, 2), found)
        return torch.unflatten(found, 1, (self.count, -1))


class _Mean:
    def __init__(self, pde: Pde, stage: Stage, basis: LegendreBasis) -> None:
        self._source = PolynomialProducts(stage.terms, stage.channels, pde, basis)
        averaged = [axis in stage.averaged for axis in range(len(basis.axes))]
        kept = np.outer(
            np.arange(basis.degrees) * averaged[basis.normal] == 0,
            ~(basis.numbers * basis.along_walls(averaged)).any(axis=1),
        )
        self._kept = CachedArray(kept.astype(float))

    def __call__(self, modes: Tensor, t: float) -> Tensor:
        return cast(Tensor, self._source(modes, t) * self._kept.like(modes))


def fits(stage: Stage, normal: int) -> bool:
    """Whether the factors of its unknowns vary between the walls at most."""
    _, sources = split_profiles(stage.terms, normal, stage.channels)
    return not any(unknowns(term.expr) for term in sources)


class LegendreDerived:
    """From the state's coefficients to those of all channels. The multipliers are left at zero."""

    def __init__(self, pde: Pde, basis: LegendreBasis) -> None:
        self._multipliers = len(pde.multipliers)
        self._steps = [(_Mean if s.averaged else _Solve)(pde, s, basis) for s in pde.stages]

    def __call__(self, modes: Tensor, t: float) -> Tensor:
        zeros = modes.new_zeros((len(modes), self._multipliers, *modes.shape[2:]))
        modes = torch.cat([modes, zeros], 1)
        for step in self._steps:
            modes = torch.cat([modes, step(modes, t)], 1)
        return modes
