"""The semi-discrete equations in a Fourier series, with their constraints eliminated."""

import copy
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.terms import FourierProducts, FourierStages
from hybridflow.backends.spectral.fourier.varying import linear_part, split_deviations
from hybridflow.backends.spectral.terms import with_derived
from hybridflow.errors import InputError
from hybridflow.parallel.decomposition import SERIAL
from hybridflow.problem.equations.algebra import TIME, Expr, jets
from hybridflow.problem.equations.freezing import sources
from hybridflow.problem.equations.pde import Linear, Term, split_linear
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import ModalLinear
from hybridflow.timestepping.mode_matrices import (
    ModeMatrix,
    compact,
    largest,
    pseudo_inverse,
)
from hybridflow.timestepping.system import System

_LEAST_WAVE = 1e-12  # of an entry of L: a smaller part that does not damp is round-off
_LEAST_CHANGE = 1e-13  # of the summands in a product of matrices: a smaller result is round-off


class FourierSystem(System):
    """The semi-discrete equations for the Fourier coefficients `y`, `(batch, channel, *modes)`.

    Derivatives are exact, or those of central differences of order `accuracy`. The mass matrix and
    the constraints are eliminated mode by mode: `dt(y) = P M^-1 (F - L y)`, with the projection P
    onto the constraints, which for `div(u) = 0` is Leray's.

    Attributes:
        derived: The function from `y` and the time to the coefficients of all fields, including
            those with no time derivative.
        respond: Applies `P M^-1`. It is None where that is the identity.
    """

    linear: ModalLinear

    def __init__(
        self, basis: FourierBasis, accuracy: int | None = None, dealias: float = 1.0
    ) -> None:
        self.basis, self.decomp = basis, basis.decomp
        self.accuracy, self._dealias = accuracy, dealias
        self.pde = pde = basis.pde
        size, assemble = pde.size, functools.partial(basis.assemble, accuracy=accuracy)
        whole = assemble(pde.linear, size + len(pde.multipliers))
        self._stiff, self._terms = whole[..., :size, :size], pde.terms
        stages = FourierStages(basis, accuracy)
        self.derived = functools.partial(with_derived, pde, stages.solvers)
        if pde.stages:  # Linear terms in channels that are linear in the state join L.
            moved, self._terms = split_linear(pde.terms, stages.linear)
            matrices = assemble(moved, len(pde.names))[..., :size, :]
            self._stiff = self._stiff + matrices @ stages.response
        self._deviations: dict[Expr, Array] = {}  # what each symbolic factor adds to L
        if pde.inputs.reference:
            added, self._terms = split_deviations(self._terms)
            self._deviations = {factor: assemble(terms, size) for factor, terms in added.items()}
        self._compensation: ModeMatrix | None = None  # what `split` adds to F
        self.has_constant_forcing = not any(jets(t.expr) or t.expr.has(TIME) for t in self._terms)
        self._response = self._projection = np.eye(size)
        if pde.mass:
            self._response = pseudo_inverse(self.decomp, assemble(pde.whole_mass, size))
        if pde.multipliers:
            force = whole[..., :size, size:]
            self._eliminate(whole[..., size:, :size], self._response @ force if pde.mass else force)
        self.respond = ModeMatrix(compact(self._response)) if pde.mass or pde.multipliers else None
        self._products = functools.cache(self._new_products)
        self._added = {factor: self._rate(part) for factor, part in self._deviations.items()}
        self.linear = linear_part(self._rate(self._stiff), self._added)

    def _eliminate(self, constraint: Array, force: Array) -> None:
        """Eliminate the Lagrange multipliers of `C y = 0` mode by mode, by the Schur complement.

        C is `constraint`, and `force` is G, the multipliers' effect on `dt(y)`. This sets the
        projection `P = I - G (C G)^-1 C`, and the map that recovers the multipliers.
        """
        inverse = pseudo_inverse(self.decomp, constraint @ force)
        if not self.decomp.anywhere(inverse.any()):
            raise InputError(
                f"The multiplier {self.pde.multipliers[0]} does not act on the constrained "
                "fields. Add its force to their equation, like grad(p) for 'div(u) = 0'."
            )
        to_multipliers = inverse @ constraint
        self._projection = self._projection - force @ to_multipliers
        if self.pde.mass:
            to_multipliers = to_multipliers @ self._response
        self._to_multipliers = functools.cache(lambda: ModeMatrix(to_multipliers[..., None, :, :]))
        self._response = self._projection @ self._response if self.pde.mass else self._projection

    def split(self, added: Sequence[Linear], flows: int = 16) -> "FourierSystem":
        """An equivalent system, with the terms `added` to both sides of `dt(y) + L y = F`.

        An exponential method then integrates them exactly. The matrix exponentials of at least
        `flows` steps are cached.
        """
        system, rate = copy.copy(self), self.linear.rate
        if added:
            matrices = self.basis.assemble(added, self.pde.size, self.accuracy)
            system._stiff = self._stiff + matrices
            system._compensation = ModeMatrix(compact(matrices))
            system.has_constant_forcing = False
            rate = self._rate(system._stiff)
        system.linear = linear_part(rate, self._added, flows)
        vars(system).pop("waves", None)
        return system

    def with_terms(self, change: Callable[[tuple[Term, ...]], tuple[Term, ...]]) -> "FourierSystem":
        """A copy of this system, with `change` applied to the terms of its right side F."""
        system = copy.copy(self)
        if (terms := change(self._terms)) != self._terms:
            system._terms, system._products = terms, functools.cache(system._new_products)
        return system

    @functools.cached_property
    def waves(self) -> ModalLinear | None:  # type: ignore[override]
        """The undamped part of the linear operator L: all but the real parts of its diagonal.

        It is None if only round-off remains.
        """
        rates = [self.linear.rate, *self._added.values()]
        waves = [rate - rate.real * np.eye(rate.shape[-1]) for rate in rates]
        sizes = ((largest(SERIAL, wave), largest(SERIAL, rate)) for wave, rate in zip(waves, rates))
        turns = self.decomp.anywhere(any((wave > _LEAST_WAVE * rate).any() for wave, rate in sizes))
        return linear_part(waves[0], dict(zip(self._added, waves[1:]))) if turns else None

    def _rate(self, stiff: Array) -> Array:
        """A linear operator with the mass matrix M and the constraints eliminated: `P M^-1 stiff`.

        P is the projection onto the constraints. `stiff` is `(*modes, n, n)`, and the result is
        `(*modes, blocks, n, n)`, as from `compact`.
        """
        diagonal = compact(stiff)
        # One rate for all channels, as of a viscosity, commutes with the projection.
        is_uniform = diagonal.shape[-1] == 1 and (diagonal == diagonal[..., :1, :, :]).all()
        if self.respond is None or (
            self.accuracy is None and not self.pde.mass and self.decomp.everywhere(is_uniform)
        ):
            return diagonal
        rate = self._response @ stiff
        if self.pde.multipliers and self.accuracy is None:
            # Where L keeps the constraints by itself, it stays as sparse as it was written.
            change = (rate - stiff) @ self._projection
            bound = (abs(self._response) @ abs(stiff) + abs(stiff)) @ abs(self._projection)
            if (largest(self.decomp, change) <= _LEAST_CHANGE * largest(self.decomp, bound)).all():
                return diagonal
        return compact(rate)

    def _new_products(self, only_sources: bool) -> FourierProducts | None:
        """The pseudo-spectral evaluator of the right side F, or None if F has no terms.

        With `only_sources`, it evaluates just the sources that depend on time.
        """
        if not (terms := sources(self._terms) if only_sources else self._terms):
            return None
        rows = {row: self.pde.signs(row) for row in range(self.pde.size)}
        return FourierProducts(terms, rows, self.basis, self.accuracy, self._dealias)

    @functools.cached_property
    def _lift_forcing(self) -> CachedArray | None:
        """The Fourier coefficients of the steady forcing by nonzero Dirichlet values, or None.

        The unknowns are the state less a `lift` that takes those values, so `-L lift` joins F.
        """
        if self.basis.lift is None:
            return None
        field = np.zeros_like(self.basis.lift.array)
        for row, column, order, coefficient in self.pde.stiff:
            field[:, row] -= coefficient * self.basis.lift_derivative(column, order)
        return CachedArray(self.filtered(self.basis.forward(torch.from_numpy(field))).numpy())

    @functools.cached_property
    def excess(self) -> ModeMatrix:
        """The map from Fourier coefficients to the part of them that a projection must remove.

        That part is the Nyquist modes, and whatever breaks constraints such as `div(u) = 0`.
        """
        admissible = self.basis.kept.array[..., None, None] * self._projection
        return ModeMatrix(compact(np.eye(self.pde.size) - admissible))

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
        # Only the change makes the round trip, so the transforms' round-off does not build up.
        return state + self.basis.backward(y - start)

    def moments(self, change: Values) -> Array:
        return self.basis.parseval(change)

    def multipliers(self, y: Tensor, t: float) -> Values:
        """The Lagrange multipliers, such as the pressure, that keep `y` on its constraints at `t`.

        They are returned as Fourier coefficients `(batch, multiplier, *modes)`.
        """
        added = {factor: compact(part) for factor, part in self._deviations.items()}
        stiff = linear_part(compact(self._stiff), added)
        return self._to_multipliers()(self._right_side(t, y) - stiff(y))

    def takes_numpy(self, state: Tensor) -> bool:
        pde, products = self.pde, self._products(False)
        if pde.inputs.reference or self.decomp.distributed or any(s.averaged for s in pde.stages):
            return False
        return products is None or products.suits_numpy(len(state))

    def _right_side(self, t: float, y: Values) -> Values:
        """The Fourier coefficients of the right side F of `M dt(y) + L y = F`.

        Neither the inverse of M nor the projection onto the constraints is applied.
        """
        products = self._products(False)
        result = products(self.derived(y, t) if self.pde.stages else y, t) if products else 0 * y
        if self._lift_forcing is not None:
            result = result + self._lift_forcing.like(y)
        return result if self._compensation is None else self._compensation(y, result)

    def forcing(self, t: float, y: Values) -> Values:
        result = self._right_side(t, y)
        return result if self.respond is None else self.respond(result)

    def source(self, t: float, like: Values) -> Values:
        result = products(like, t) if (products := self._products(True)) else 0 * like
        return result if self.respond is None else self.respond(result)
