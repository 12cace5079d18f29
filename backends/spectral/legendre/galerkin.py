"""The `System` in the polynomials that meet its wall conditions and constraints.

For each Fourier mode those are the columns of a matrix V. Testing with the same V removes the
pressure and needs no tau terms. In the eigenvectors of `V* L V` the linear part is diagonal.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.admissible import (
    Admissible,
    for_each_mode,
    in_torch_linalg,
)
from hybridflow.backends.spectral.legendre.derived import LegendreDerived, balanced_inverse
from hybridflow.backends.spectral.legendre.terms import PolynomialProducts, WallValues, assemble
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME
from hybridflow.problem.equations.freezing import sources
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import ModalLinear
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained
from hybridflow.timestepping.system import System

_CONDITION = 3000  # of eigenvectors, past which float32 would suffer


def _units(rate: Array, groups: Array) -> Array:
    """A size for each group of columns at which no coupling dwarfs the rest, in any units."""
    count, largest = groups.max() + 1, abs(rate).max(axis=0)
    design, sizes = [np.zeros(count + 1)], [0.0]
    for row, column in itertools.product(range(count), repeat=2):
        block = largest[groups == row][:, groups == column]
        size = np.median(block.max(axis=1)) / 100 if row == column else block.max()
        if size:
            design.append(
                np.eye(count + 1)[column] - np.eye(count + 1)[row] - np.eye(count + 1)[-1]
            )
            sizes.append(-np.log(size))
    units: Array = np.exp(np.linalg.lstsq(np.array(design), np.array(sizes), rcond=None)[0])[groups]
    return units


class Galerkin(System):
    """`y` has the shape `(batch, vector, mode)`.

    Wall values that move are lifted orthogonally to V, so their rate of change is never needed.
    """

    def __init__(self, pde: Pde, profiles: Sequence[Term], admissible: Admissible) -> None:
        self.basis = basis = admissible.basis
        self.pde, self.decomp, self._admissible = pde, basis.decomp, admissible
        vectors, size, tests = admissible.vectors, pde.size * basis.degrees, admissible.tests
        self.has_moving_walls = admissible.values.moves
        self.has_constant_forcing = not (pde.terms or self.has_moving_walls)
        whole = assemble(basis, len(pde.rates), pde.linear, profiles)
        force = whole[:, :size, size:]
        if abs(chained(tests, force)).max(initial=0) > 1e-7 * abs(force).max(initial=0):
            raise UnsupportedError(
                f"{pde.multipliers[0]} does work on the walls. Give the normal velocity there, "
                "or hand DedalusPrior a problem of your own."
            )
        linear = self._linear = whole[:, :size, :size]
        self._force, down = force, tests
        self._mass = functools.cache(lambda: assemble(basis, pde.size, pde.whole_mass))
        if pde.mass:
            mass = chained(tests, self._mass(), vectors)
            tests = chained(in_torch_linalg(torch.linalg.pinv, mass, rtol=1e-14), tests)
            down = chained(tests, self._mass()) if self.has_moving_walls else down
        self._first = admissible.met(admissible.start)
        lift = admissible.lifting @ self._first
        self._moving = admissible.lifting - chained(vectors, chained(down, admissible.lifting))
        rate = chained(tests, linear, vectors)
        units = _units(rate, admissible.groups)
        down, tests = down / units[:, None], tests / units[:, None]
        rate, vectors = rate * units / units[:, None], vectors * units
        values, own = (x.numpy() for x in torch.linalg.eig(torch.from_numpy(rate)))
        balanced = own / np.linalg.norm(own, axis=2, keepdims=True).clip(min=1e-100)
        if in_torch_linalg(torch.linalg.cond, balanced).max() < _CONDITION:
            inverse = in_torch_linalg(torch.linalg.inv, own)
            self.linear = ModalLinear(values[..., None, None])
            vectors = chained(vectors, own)
            tests = chained(inverse, tests)
            down = chained(inverse, down)
        else:
            self.linear = ModalLinear(rate[:, None])
        self._up, self._down, self._test = map(for_each_mode, (vectors, down, tests))
        self._lift = self._of_walls(lift, self._moving)
        self._wall_forcing = self._of_walls(
            *(-chained(tests, chained(linear, x)) for x in (lift, self._moving))
        )
        self._derived = LegendreDerived(pde, basis) if pde.stages else None
        self._products, self._sources = (
            PolynomialProducts(terms, range(pde.size), pde, basis) if terms else None
            for terms in (pde.terms, sources(pde.terms))
        )

    def _of_walls(self, first: Array, response: Array) -> Callable[[float, Tensor], Tensor]:
        """What is `first` at the start, and has that `response` to the wall values."""

        @functools.lru_cache(4)
        def at(t: float) -> CachedArray:
            moved = (
                response @ (self._admissible.met(t) - self._first) if self.has_moving_walls else 0
            )
            return CachedArray((first + moved)[..., 0].T)

        followed = self._admissible.values.followed
        return lambda t, like: followed(at(t * self.has_moving_walls).like(like), response, t)

    def encode(self, state: Tensor, t: float) -> Values:
        modes = self.basis.forward(state).flatten(1, 2)
        return self._down(modes - self._lift(t, modes))

    def encode_change(self, change: Tensor) -> Values:
        return self._down(self.basis.forward(change).flatten(1, 2))

    def _coefficients(self, y: Tensor, lift: Tensor | None) -> Tensor:
        return torch.unflatten(self._up(y, lift), 1, (-1, self.basis.degrees))

    def decode(self, y: Tensor, t: float) -> Tensor:
        return self.basis.backward(self._coefficients(y, self._lift(t, y)))

    def decode_change(self, change: Tensor) -> Tensor:
        return self.basis.backward(self._coefficients(change, None))

    def _terms(self, t: float, y: Tensor) -> Values:
        assert self._products is not None
        modes = self._coefficients(y, self._lift(t, y))
        return self._products(
            modes if self._derived is None else self._derived(modes, t), t
        ).flatten(1, 2)

    def forcing(self, t: float, y: Tensor) -> Values:
        walls = self._wall_forcing(t, y)
        return self._test(self._terms(t, y), walls) if self._products else walls.expand_as(y)

    def source(self, t: float, like: Tensor) -> Values:
        walls = self._wall_forcing(t, like)
        return (
            self._test(self._sources(like, t).flatten(1, 2), walls)
            if self._sources
            else walls.expand_as(like)
        )

    @functools.cached_property
    def _for_multipliers(self) -> list[ModeMatrix]:
        """The top two degrees are left out, since the walls take their place."""
        n = self.basis.degrees
        rows, columns = (np.arange(size) % n < n - 2 for size in self._force.shape[1:])
        inverse = balanced_inverse(self._force * rows[:, None] * columns, n)
        return list(map(for_each_mode, (inverse, self._linear, self._mass())))

    def multipliers(self, state: Tensor, t: float) -> Tensor:
        """Their coefficients: the force that the state's rate needs beside all the others."""
        (inverse, linear, mass), y = self._for_multipliers, self.encode(state, t)
        speeds = WallValues(
            self.basis, [c._replace(expr=c.expr.diff(TIME)) for c in self.pde.conditions]
        )
        moved = CachedArray((self._moving @ speeds(t)[..., None])[..., 0].T).like(y)
        missing = -mass(self._up(self.rate(t, y), moved)) - linear(self._up(y, self._lift(t, y)))
        if self._products is not None:
            missing = missing + self._terms(t, y)
        return torch.unflatten(inverse(missing), 1, (-1, self.basis.degrees))
