"""A system on one grid as `dt(c) = -rate c + forcing(c)`, with its constraints eliminated."""

import functools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import Expr, Order
from hybridflow.equations.system import Linear, Signs, System, Term
from hybridflow.errors import InputError
from hybridflow.protocols import Array
from hybridflow.spaces.products import Pointwise, fast_size
from hybridflow.spaces.series.basis import Basis, Parity
from hybridflow.spaces.series.regrid import Regrid
from hybridflow.support.mode_matrices import ModeMatrix, compact, largest
from hybridflow.support.tensors import CachedArray


class Dynamics:
    """Derivatives are exact and products dealiased, or both are those of stencils of `accuracy`."""

    def __init__(self, system: System, basis: Basis, accuracy: int | None = None) -> None:
        self.system, self.basis, self.accuracy = system, basis, accuracy
        size = system.size
        whole = self._assemble(system.linear)
        self._stiff = whole[..., :size, :size]
        self._constraint = whole[..., size:, :size]
        # Takes a right-hand side to the time derivative that it causes.
        self._response: Array | None = None
        if system.mass:
            self._response = np.linalg.inv(np.eye(size) + self._assemble(system.mass, size))
        self.admissible: Array | None = None
        if system.multipliers:
            inverse = np.eye(size) if self._response is None else self._response
            self.admissible = self._leray(inverse @ whole[..., :size, size:])
            self._response = self.admissible @ inverse
        self.respond = None if self._response is None else ModeMatrix(compact(self._response))

    def _assemble(self, terms: Iterable[Linear], size: int | None = None) -> Array:
        size = size or self.system.size + len(self.system.multipliers)
        matrices = np.zeros((*self.basis.shape, size, size), dtype=complex)
        for row, column, order, coefficient in terms:
            matrices[..., row, column] += coefficient * self.basis.symbol(order, self.accuracy)
        return matrices

    def _leray(self, force: Array) -> Array:
        """Projects along the multipliers' force onto the states that meet the constraints."""
        schur = self._constraint @ force
        # A stencil's symbol vanishes only to round-off at the Nyquist modes.
        schur[abs(schur) < 1e-24 * largest(schur)] = 0
        if not schur.any():
            raise InputError(
                f"The multiplier {self.system.multipliers[0]} does not act on the constrained "
                "fields. Add its force to their equation, like grad(p) for 'div(u) = 0'."
            )
        if schur.shape[-1] == 1:
            inverse = np.divide(1, schur, out=np.zeros_like(schur), where=schur != 0)
        else:
            rows = largest(schur).max(axis=1, keepdims=True).clip(min=1e-300)
            columns = largest(schur / rows).max(axis=0).clip(min=1e-300)
            inverse = np.linalg.pinv(schur / rows / columns) / columns[:, None] / rows.T
        projector: Array = np.eye(self.system.size) - force @ inverse @ self._constraint
        return projector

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
    def _products(self) -> "_Products":
        return _Products(self.system, self.basis, self.accuracy)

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

    def forcing(self, modes: Tensor) -> Tensor:
        result = self._products(modes) if self.system.terms else torch.zeros_like(modes)
        if self._lift_forcing is not None:
            result = result + self._lift_forcing.like(modes)
        return result if self.respond is None else self.respond(result)


class _Products:
    """The right-hand side's terms: jets to the grid, pointwise products, and back to modes."""

    def __init__(self, system: System, basis: Basis, accuracy: int | None) -> None:
        self.basis = self.fine = basis
        if accuracy is None and system.degree > 1:
            points = tuple(fast_size(n * (system.degree + 1) / 2) for n in basis.points)
            self.fine = Basis(system, basis.axes, points)

        self.regrid = Regrid(basis, self.fine)

        def symbol(order: Order) -> Array:
            result: Array = basis.symbol(order, accuracy) * basis.kept.array
            return result

        # The derivatives of one expression, as in lap(c**3), share its transform.
        groups: dict[tuple[int, Expr, Signs], list[Term]] = {}
        for term in system.terms:
            key = term.row, term.expr, system.signs(term.row, term.order)
            groups.setdefault(key, []).append(term)
        self.pointwise = Pointwise([terms[0] for terms in groups.values()], self.fine.coordinates())
        wanted = list(self.pointwise.jets.values())
        channels = [jet.channel for jet in wanted]
        self.channels = CachedArray(channels) if system.size > 1 else None
        self.inner = CachedArray([symbol(jet.order) for jet in wanted])
        self.outer = CachedArray([sum(symbol(t.order) for t in terms) for terms in groups.values()])
        rows = [row for row, _, _ in groups]
        self.rows = None if rows == list(range(system.size)) else CachedArray(rows)
        self.parity = Parity([signs for _, _, signs in groups], len(basis.points))
        self.lifts = None
        if basis.lift is not None and wanted:
            lifts = [self.fine.lift_derivative(jet.order)[0, jet.channel] for jet in wanted]
            self.lifts = CachedArray(lifts)

    def __call__(self, modes: Tensor) -> Tensor:
        values: Iterable[Tensor] = ()
        if self.pointwise.jets:
            inner = (
                modes if self.channels is None else modes.index_select(1, self.channels.like(modes))
            )
            fields = self.regrid.values(inner * self.inner.like(modes))
            values = (fields if self.lifts is None else fields + self.lifts.like(fields)).unbind(1)
        products = torch.stack(self.pointwise(values, modes.real), 1)
        terms = self.regrid.modes(products, self.parity) * self.outer.like(modes)
        if self.rows is None:
            return terms
        return torch.zeros_like(modes).index_add_(1, self.rows.like(modes), terms)
