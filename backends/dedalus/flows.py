"""Steps in time on Dedalus's matrices. One factorisation serves all modes and a whole batch."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.dedalus.matrices import Matrices
from hybridflow.protocols import Array

_ROOT6 = 6**0.5
_RADAU_NODES = np.array([(4 - _ROOT6) / 10, (4 + _ROOT6) / 10, 1])


class RungeKutta:
    """One of Dedalus's implicit-explicit schemes, from its tableaus `A` for F and `H` for L.

    Its first stage must not read L, so that no pressure of an earlier step is needed.
    """

    def __init__(self, matrices: Matrices, scheme: Any, size: float) -> None:
        self.matrices, self._explicit, self._implicit = matrices, size * scheme.A, size * scheme.H
        factorise = functools.cache(matrices.factorise)
        self._solves = [factorise(weight) for weight in np.diag(self._implicit)[1:]]

    def __call__(self, modes: Array) -> Array:
        matrices = self.matrices
        rights = [matrices.mass(modes)] * len(self._solves)
        for stage, solve in enumerate(self._solves):
            forcing = matrices.forcing(modes)
            linear = matrices.linear(modes) if stage else 0
            for later in range(stage, len(rights)):
                a, h = self._explicit[later + 1, stage], self._implicit[later + 1, stage]
                rights[later] = rights[later] + (a * forcing - h * linear)
            modes = solve(rights[stage])
        return modes


class Projector:
    """A backward Euler step of nearly no length, which only imposes walls and constraints."""

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self._size = matrices, 1e-14 * matrices.time
        self._solve = matrices.factorise(self._size)

    def __call__(self, modes: Array, forcing: Array) -> Array:
        miss = self.matrices.algebraic * (forcing - self.matrices.linear(modes))
        return np.asarray(modes + self._solve(self._size * miss))

    def with_pressures(self, modes: Array) -> Array:
        """The variables outside the state take the values that keep it admissible."""
        miss = ~self.matrices.algebraic * (
            self.matrices.forcing(modes) - self.matrices.linear(modes)
        )
        return np.asarray(modes + self._solve(self._size * miss))


class RadauStep:
    """One step of three-stage Radau IIA for the forced linear problem, factorised once."""

    def __init__(self, matrices: Matrices, size: float) -> None:
        self.linear, self._real = matrices.linear, matrices.dtype.kind == "f"
        powers = np.vander(_RADAU_NODES, 4, increasing=True)
        tableau = (powers[:, 1:] / [1, 2, 3]) @ np.linalg.inv(powers[:, :3])
        values, vectors = np.linalg.eig(tableau)
        # In the tableau's eigenbasis the stages decouple: a real solve and a conjugate pair.
        lower, real, upper = np.argsort(values.imag)
        mixes = (size * values * vectors[-1])[:, None] * np.linalg.inv(vectors)
        self._solves = [(mixes[real].real, matrices.factorise(size * values[real].real))]
        for k in [upper] if self._real else [lower, upper]:
            self._solves.append(((1 + self._real) * mixes[k], matrices.factorise(size * values[k])))

    def change(self, start: Array, forcing: Array) -> Array:
        """`forcing` is as `start`, or has one such array for each of the three stages."""
        rates, staged = forcing - self.linear(start), forcing.ndim > start.ndim
        found = sum(
            solve(np.tensordot(mix, rates, 1) if staged else mix.sum() * rates)
            for mix, solve in self._solves
        )
        return np.asarray(found.real if self._real else found)


class RadauFlow:
    """The `LinearFlow` of the weak residual, in two half steps."""

    def __init__(self, matrices: Matrices, tau: float) -> None:
        self.matrices, self._half = matrices, RadauStep(matrices, tau / 2)

    def forcing(self, modes: Tensor) -> Tensor:
        return torch.from_numpy(self.matrices.forcing(modes.numpy()))

    def change(self, start: Tensor, forcing: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        values = np.stack([value.numpy() for value in forcing])
        fit = np.linalg.inv(np.vander(np.linspace(0, 1, len(values))))
        early, late = (np.vander((k + _RADAU_NODES) / 2, len(values)) @ fit for k in (0, 1))
        halfway = self._half.change(start.numpy(), np.tensordot(early, values, 1))
        whole = halfway + self._half.change(start.numpy() + halfway, np.tensordot(late, values, 1))
        return torch.from_numpy(halfway), torch.from_numpy(whole)
