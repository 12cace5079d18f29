"""A system on one grid as `dt(c) = -rate c + forcing(c)`, with its constraints eliminated."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.system import Linear, System, split_linear
from hybridflow.errors import InputError
from hybridflow.protocols import Array, Values
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.derived import Derived
from hybridflow.spaces.series.products import Products
from hybridflow.spaces.series.small import is_small
from hybridflow.support import ranks
from hybridflow.support.abilities import UNTUNED, Tuning
from hybridflow.support.mode_matrices import (
    SMALL_BLOCK,
    ModeMatrix,
    compact,
    largest,
    pseudo_inverse,
)
from hybridflow.support.tensors import CachedArray


class Dynamics:
    """Derivatives are exact and products dealiased, or both are those of stencils of `accuracy`."""

    def __init__(
        self, system: System, basis: Basis, accuracy: int | None = None, tuning: Tuning = UNTUNED
    ) -> None:
        self.system, self.basis, self.accuracy = system, basis, accuracy
        self._dealias = tuning.dealias
        size = system.size
        whole = basis.assemble(system.linear, size + len(system.multipliers), accuracy)
        self._stiff, self._terms = whole[..., :size, :size], system.terms
        self._constraint = whole[..., size:, :size]
        self.derived = None
        if system.stages or system.frequencies:
            # Linear terms in what follows linearly from the state are integrated exactly too.
            self.derived = Derived(system, basis, accuracy)
            moved, self._terms = split_linear(system.terms, self.derived.linear)
            matrices = basis.assemble(moved, len(system.names), accuracy)[..., :size, :]
            self._stiff = self._stiff + matrices @ self.derived.response
        self._balance = None
        if tuning.split:
            added = basis.assemble(map(Linear._make, tuning.split), size, accuracy)
            self._stiff, self._balance = self._stiff + added, ModeMatrix(compact(added))
        # Takes a right-hand side to the time derivative that it causes.
        self._response: Array | None = None
        if system.mass:
            self._response = pseudo_inverse(basis.assemble(system.whole_mass, size, accuracy))
        self.admissible: Array | None = None
        if system.multipliers:
            inverse = np.eye(size) if self._response is None else self._response
            force = inverse @ whole[..., :size, size:]
            to_multipliers = self._schur_inverse(force) @ self._constraint
            self._to_multipliers = ModeMatrix((to_multipliers @ inverse)[..., None, :, :])
            self.admissible = np.eye(size) - force @ to_multipliers  # Leray's projection
            self._response = self.admissible @ inverse
        self.respond = None if self._response is None else ModeMatrix(compact(self._response))

    def _schur_inverse(self, force: Array) -> Array:
        inverse = pseudo_inverse(self._constraint @ force)
        if not ranks.anywhere(inverse.any()):
            raise InputError(
                f"The multiplier {self.system.multipliers[0]} does not act on the constrained "
                "fields. Add its force to their equation, like grad(p) for 'div(u) = 0'."
            )
        return inverse

    @functools.cached_property
    def rate(self) -> Array:
        """In block form."""
        if self._response is None:
            return compact(self._stiff)
        rate = self._response @ self._stiff
        if self.admissible is not None and self.accuracy is None:
            # Where L keeps the constraints by itself, it stays as sparse as it was written.
            change = (rate - self._stiff) @ self.admissible
            bound = (abs(self._response) @ abs(self._stiff) + abs(self._stiff)) @ abs(
                self.admissible
            )
            if (largest(change) <= 1e-13 * largest(bound)).all():
                return compact(self._stiff)
        return compact(rate)

    @functools.cached_property
    def _products(self) -> Products:
        rows = {row: self.system.signs(row) for row in range(self.system.size)}
        return Products(self._terms, rows, self.basis, self.accuracy, self._dealias)

    @functools.cached_property
    def _lift_forcing(self) -> CachedArray | None:
        """The stiff terms act on the state less its lift, which leaves this steady forcing."""
        if self.basis.lift is None:
            return None
        field = np.zeros_like(self.basis.lift.array)
        for row, column, order, coefficient in self.system.stiff:
            field[:, row] -= coefficient * self.basis.lift_derivative(order)[:, column]
        return CachedArray(
            self.basis.forward(torch.from_numpy(field)).numpy() * self.basis.kept.array
        )

    def completed(self, modes: Tensor, multipliers: bool = False) -> Tensor:
        """The modes of all of the system's channels, with the `multipliers` if they are wanted."""
        size, count = self.system.size, len(self.system.multipliers)
        rest = modes.new_zeros((len(modes), count, *modes.shape[2:]))
        if multipliers and count:
            stiff = ModeMatrix(compact(self._stiff))
            rest = self._to_multipliers(self._right_side(modes) - stiff(modes))
        derived = [] if self.derived is None else [self.derived(modes)[:, size + count :]]
        return torch.cat([modes, rest, *derived], 1)

    @functools.cached_property
    def takes_numpy(self) -> bool:
        """Whether `forcing` also takes a NumPy array, and is quicker with one."""
        if self.derived is not None or self.system.size > SMALL_BLOCK:
            return False
        if not self._terms:
            return is_small(self.basis, self.basis)
        return bool(self._products.pointwise.jets) and is_small(self.basis, self._products.fine)

    def _right_side(self, modes: Values) -> Values:
        if isinstance(modes, np.ndarray):
            result = self._products.in_numpy(modes) if self._terms else np.zeros_like(modes)
        elif self._terms:
            result = self._products(modes if self.derived is None else self.derived(modes))
        else:
            result = torch.zeros_like(modes)
        if self._lift_forcing is not None:
            result = result + self._lift_forcing.beside(modes)
        return result if self._balance is None else self._balance(modes, result)

    def forcing(self, modes: Values) -> Values:
        result = self._right_side(modes)
        return result if self.respond is None else self.respond(result)
