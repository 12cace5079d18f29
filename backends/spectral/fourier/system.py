"""The `System` in the modes of a series, with its constraints eliminated."""

import copy
import functools
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.derived import FourierDerived
from hybridflow.backends.spectral.fourier.products import SeriesProducts
from hybridflow.backends.spectral.fourier.varying import VaryingLinear, split_deviations
from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.equations.algebra import TIME, Expr, jets
from hybridflow.problem.equations.freezing import sources
from hybridflow.problem.equations.pde import Linear, split_linear
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import ModalLinear
from hybridflow.timestepping.mode_matrices import (
    SMALL_BLOCK,
    ModeMatrix,
    compact,
    largest,
    pseudo_inverse,
)
from hybridflow.timestepping.system import System


def _linear(rate: Array, added: Mapping[Expr, Array], flows: int = 16) -> ModalLinear:
    return VaryingLinear(rate, added, flows) if added else ModalLinear(rate, flows)


class SeriesSystem(System):
    """Derivatives are exact and products dealiased, or both are those of stencils of `accuracy`."""

    linear: ModalLinear

    def __init__(
        self, basis: FourierBasis, accuracy: int | None = None, dealias: bool = True
    ) -> None:
        self.basis, self.accuracy, self._dealias = basis, accuracy, dealias
        self.pde = pde = basis.pde
        self.decomp, size = basis.decomp, pde.size
        whole = basis.assemble(pde.linear, size + len(pde.multipliers), accuracy)
        self._stiff, self._terms = whole[..., :size, :size], pde.terms
        self._constraint = whole[..., size:, :size]
        self.derived = None
        if pde.stages:
            # Linear terms in what follows linearly from the state are integrated exactly too.
            self.derived = FourierDerived(pde, basis, accuracy)
            moved, self._terms = split_linear(pde.terms, self.derived.linear)
            matrices = basis.assemble(moved, len(pde.names), accuracy)[..., :size, :]
            self._stiff = self._stiff + matrices @ self.derived.response
        self._deviations: dict[Expr, Array] = {}  # what each factor of the inputs adds to L
        if pde.inputs.reference:
            added, self._terms = split_deviations(self._terms)
            self._deviations = {f: basis.assemble(own, size, accuracy) for f, own in added.items()}
        self._balance: ModeMatrix | None = None
        self.has_constant_forcing = not any(jets(t.expr) or t.expr.has(TIME) for t in self._terms)
        # Takes a right-hand side to the time derivative that it causes.
        self._response: Array | None = None
        if pde.mass:
            self._response = pseudo_inverse(
                self.decomp, basis.assemble(pde.whole_mass, size, accuracy)
            )
        self.admissible: Array | None = None
        if pde.multipliers:
            inverse = np.eye(size) if self._response is None else self._response
            force = inverse @ whole[..., :size, size:]
            to_multipliers = self._schur_inverse(force) @ self._constraint
            self._to_multipliers = ModeMatrix((to_multipliers @ inverse)[..., None, :, :])
            self.admissible = np.eye(size) - force @ to_multipliers  # Leray's projection
            self._response = self.admissible @ inverse
        self.respond = None if self._response is None else ModeMatrix(compact(self._response))
        self._products = functools.cache(self._new_products)
        self._added = {factor: self._rate(own) for factor, own in self._deviations.items()}
        self.linear = _linear(self._rate(self._stiff), self._added)

    def split(self, added: Sequence[Linear], flows: int = 16) -> "SeriesSystem":
        """The same equations with linear terms added to both sides. L keeps so many `flows`."""
        other = copy.copy(self)
        if added:
            matrices = self.basis.assemble(added, self.pde.size, self.accuracy)
            other._stiff, other._balance = self._stiff + matrices, ModeMatrix(compact(matrices))
            other.has_constant_forcing = False
        rate = self._rate(other._stiff) if added else self.linear.rate
        other.linear = _linear(rate, self._added, flows)
        vars(other).pop("waves", None)
        return other

    @functools.cached_property
    def waves(self) -> ModalLinear | None:  # type: ignore[override]
        rates = [self.linear.rate, *self._added.values()]
        waves = [rate - rate.real * np.eye(rate.shape[-1]) for rate in rates]
        turns = self.decomp.anywhere(
            any(
                (largest(SERIAL, w) > 1e-12 * largest(SERIAL, r)).any()
                for w, r in zip(waves, rates)
            )
        )
        return _linear(waves[0], dict(zip(self._added, waves[1:]))) if turns else None

    def _schur_inverse(self, force: Array) -> Array:
        inverse = pseudo_inverse(self.decomp, self._constraint @ force)
        if not self.decomp.anywhere(inverse.any()):
            raise InputError(
                f"The multiplier {self.pde.multipliers[0]} does not act on the constrained "
                "fields. Add its force to their equation, like grad(p) for 'div(u) = 0'."
            )
        return inverse

    def _rate(self, stiff: Array) -> Array:
        """In block form."""
        if self._response is None:
            return compact(stiff)
        rate = self._response @ stiff
        if self.admissible is not None and self.accuracy is None:
            # Where L keeps the constraints by itself, it stays as sparse as it was written.
            change = (rate - stiff) @ self.admissible
            bound = (abs(self._response) @ abs(stiff) + abs(stiff)) @ abs(self.admissible)
            if (largest(self.decomp, change) <= 1e-13 * largest(self.decomp, bound)).all():
                return compact(stiff)
        return compact(rate)

    def _new_products(self, only_sources: bool) -> SeriesProducts | None:
        terms = sources(self._terms) if only_sources else self._terms
        rows = {row: self.pde.signs(row) for row in range(self.pde.size)}
        return (
            SeriesProducts(terms, rows, self.basis, self.accuracy, self._dealias) if terms else None
        )

    @functools.cached_property
    def _lift_forcing(self) -> CachedArray | None:
        """The stiff terms act on the state less its lift, which leaves this steady forcing."""
        if self.basis.lift is None:
            return None
        field = np.zeros_like(self.basis.lift.array)
        for row, column, order, coefficient in self.pde.stiff:
            field[:, row] -= coefficient * self.basis.lift_derivative(order)[:, column]
        return CachedArray(
            self.basis.forward(torch.from_numpy(field)).numpy() * self.basis.kept.array
        )

    @functools.cached_property
    def excess(self) -> ModeMatrix:
        """What `y` has beyond the modes that meet the walls and the linear constraints."""
        identity = np.eye(self.pde.size)
        admissible = identity if self.admissible is None else self.admissible
        return ModeMatrix(compact(identity - self.basis.kept.array[..., None, None] * admissible))

    def constrained(self, y: Values) -> Values:
        return y - self.excess(y)

    def filtered(self, y: Values) -> Values:
        return y * self.basis.kept.like(y)

    def encode(self, state: Values, t: float) -> Values:
        return self.basis.encode(state)

    def decode(self, y: Values, t: float) -> Values:
        return self.basis.lifted(self.basis.backward(y))

    def encode_change(self, change: Values) -> Values:
        return self.basis.forward(change)

    def decode_change(self, change: Values) -> Values:
        return self.basis.backward(change)

    def updated(self, state: Values, start: Values, y: Values, t: float) -> Values:
        """Only the change makes the round trip, so the transforms' round-off does not build up."""
        return state + self.basis.backward(y - start)

    def completed(self, modes: Tensor, t: float) -> Tensor:
        """The modes of all channels."""
        size, count = self.pde.size, len(self.pde.multipliers)
        parts = [modes]
        if count:
            added = {factor: compact(own) for factor, own in self._deviations.items()}
            stiff = _linear(compact(self._stiff), added)
            parts.append(self._to_multipliers(self._right_side(t, modes) - stiff(modes)))
        if self.derived is not None:
            parts.append(self.derived(modes, t)[:, size + count :])
        return torch.cat(parts, 1)

    def takes_numpy(self, state: Tensor) -> bool:
        if self.derived is not None or self.pde.size > SMALL_BLOCK or self.pde.inputs.reference:
            return False
        return (self._products(False) or self.basis).transform.is_small

    def _right_side(self, t: float, y: Values) -> Values:
        if products := self._products(False):
            result = products(y if self.derived is None else self.derived(y, t), t)
        else:
            result = 0 * y
        if self._lift_forcing is not None:
            result = result + self._lift_forcing.like(y)
        return result if self._balance is None else self._balance(y, result)

    def forcing(self, t: float, y: Values) -> Values:
        result = self._right_side(t, y)
        return result if self.respond is None else self.respond(result)

    def source(self, t: float, like: Values) -> Values:
        result = products(like, t) if (products := self._products(True)) else 0 * like
        return result if self.respond is None else self.respond(result)
