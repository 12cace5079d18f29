"""The Legendre-Galerkin method, in a basis that meets the wall conditions and the constraints."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.terms import LegendreProducts
from hybridflow.backends.spectral.legendre.walls import Admissible, WallRows, for_each_mode
from hybridflow.backends.spectral.terms import OfModes
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME
from hybridflow.problem.equations.freezing import sources
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import ModalLinear
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained
from hybridflow.timestepping.system import System

_MOST_CONDITION = 3000  # of eigenvectors, past which float32 would suffer
_MOST_WORK = 1e-7  # of a multiplier's force: if more of it acts on admissible states, it does work
_SINGULAR_MASS = 1e-14  # of the largest singular value: smaller ones are of vectors that are zero
_LEAST_NORM = 1e-100  # stands in for the norm of a row of zeros


def _units(rate: Array, groups: Array) -> Array:
    """Diagonal scales `(n,)` that balance the matrices `rate`, `(mode, n, n)`, for an eigensolver.

    `groups` assigns each unknown to a set of fields, and the unknowns of one set share a scale. The
    logarithms are fitted by least squares so that each block that couples two sets is a hundredth
    of a typical diagonal block, whatever the units of the fields.
    """
    count, largest = groups.max() + 1, abs(rate).max(axis=0)
    identity = np.eye(count + 1)
    design, sizes = [np.zeros(count + 1)], [0.0]
    for row, column in itertools.product(range(count), repeat=2):
        block = largest[groups == row][:, groups == column]
        if size := np.median(block.max(axis=1)) / 100 if row == column else block.max():
            design.append(identity[column] - identity[row] - identity[-1])
            sizes.append(-np.log(size))
    logarithms = np.linalg.lstsq(np.array(design), np.array(sizes), rcond=None)[0]
    return np.asarray(np.exp(logarithms)[groups])


class Galerkin(System):
    """The Legendre-Galerkin equations, for unknowns `y` of shape `(batch, vector, mode)`.

    For each Fourier mode the Legendre coefficients of a state are a lift of its wall values plus
    `V y`. The columns of V, from `admissible`, meet the constraints and the homogeneous wall
    conditions. Testing with the same V removes the pressure and needs no tau terms. V is changed to
    the eigenvectors of `V* L V` if they are well conditioned, so that the linear part is diagonal.
    Wall values that depend on time are lifted orthogonally to V, so that their rate of change is
    never needed.

    `profiles` are linear terms whose coefficient varies only between the walls, and they join L.
    `derived` appends the coefficients of the fields with no time derivative to the state's.
    """

    def __init__(
        self, pde: Pde, profiles: Sequence[Term], admissible: Admissible, derived: OfModes
    ) -> None:
        self.basis = basis = admissible.basis
        self.pde, self.decomp = pde, basis.decomp
        self._derived = derived
        walls, size = admissible.walls, pde.size * basis.degrees
        self.has_moving_walls = walls.moves
        self.has_constant_forcing = not (pde.terms or walls.moves)
        whole = basis.assemble(pde.linear, len(pde.rates), profiles)
        self._linear, self._force = whole[:, :size, :size], whole[:, :size, size:]
        # `vectors` take y to coefficients, `down` takes those to y, and `tests` a forcing to dt(y).
        vectors = admissible.vectors
        down = tests = admissible.tests
        work = abs(chained(tests, self._force)).max(initial=0)
        if work > _MOST_WORK * abs(self._force).max(initial=0):
            raise UnsupportedError(
                f"{pde.multipliers[0]} does work on the walls. Give the normal velocity there, "
                "or hand DedalusPrior a problem of your own."
            )
        self._mass = functools.cache(lambda: basis.assemble(pde.whole_mass, pde.size))
        if pde.mass:
            inverted = functools.partial(torch.linalg.pinv, rtol=_SINGULAR_MASS)
            tests = chained(in_torch(inverted, chained(tests, self._mass(), vectors)), tests)
            down = chained(tests, self._mass()) if walls.moves else down
        # The lift is `lifting @ values + offset`, and starts as the smooth one.
        along_vectors = chained(vectors, chained(down, admissible.lifting)) * walls.moves
        self._lifting = admissible.lifting - along_vectors
        lift = self._lifting, along_vectors @ admissible.first_values
        rate = chained(tests, self._linear, vectors)
        units = _units(rate, admissible.groups)
        down, tests = down / units[:, None], tests / units[:, None]
        rate, vectors = rate * units / units[:, None], vectors * units
        values, eigenvectors = (x.numpy() for x in torch.linalg.eig(torch.from_numpy(rate)))
        norms = np.linalg.norm(eigenvectors, axis=2, keepdims=True).clip(min=_LEAST_NORM)
        if in_torch(torch.linalg.cond, eigenvectors / norms).max() < _MOST_CONDITION:
            self.linear = ModalLinear(values[..., None, None])
            inverse = in_torch(torch.linalg.inv, eigenvectors)
            vectors = chained(vectors, eigenvectors)
            tests, down = chained(inverse, tests), chained(inverse, down)
        else:
            self.linear = ModalLinear(rate[:, None])
        self._up, self._down, self._test = map(for_each_mode, (vectors, down, tests))
        self._lift = walls.response(*lift)
        self._of_walls = walls.response(*(-chained(tests, chained(self._linear, x)) for x in lift))
        self._products, self._sources = (
            LegendreProducts(terms, range(pde.size), pde, basis) if terms else None
            for terms in (pde.terms, sources(pde.terms))
        )

    def encode(self, state: Tensor, t: float) -> Values:
        modes = self.basis.encode(state).flatten(1, 2)
        return self._down(modes - self._lift(t, modes))

    def encode_change(self, change: Tensor) -> Values:
        return self._down(self.basis.encode(change).flatten(1, 2))

    def _coefficients(self, y: Tensor, lift: Tensor | None) -> Tensor:
        """The Legendre-Fourier coefficients `(batch, channel, degree, mode)` of the unknowns `y`.

        They are `lift + V y`, with the Galerkin basis V. `lift` takes the wall values, or is None.
        """
        return torch.unflatten(self._up(y, lift), 1, (-1, self.basis.degrees))

    def decode(self, y: Tensor, t: float) -> Values:
        return self.basis.backward(self._coefficients(y, self._lift(t, y)))

    def decode_change(self, change: Tensor) -> Values:
        return self.basis.backward(self._coefficients(change, None))

    def _terms(self, t: float, y: Tensor) -> Values:
        """The explicit terms F at `(t, y)`, before they are projected onto the Galerkin basis.

        They are returned as Legendre-Fourier coefficients `(batch, channel*degree, mode)`.
        """
        assert self._products is not None
        modes = self._coefficients(y, self._lift(t, y))
        terms = self._products(self._derived(modes, t) if self.pde.stages else modes, t)
        return terms.flatten(1, 2)

    def forcing(self, t: float, y: Tensor) -> Values:
        walls = self._of_walls(t, y)
        return self._test(self._terms(t, y), walls) if self._products else walls.expand_as(y)

    def source(self, t: float, like: Tensor) -> Values:
        if self._sources is None:
            return self._of_walls(t, like).expand_as(like)
        return self._test(self._sources(like, t).flatten(1, 2), self._of_walls(t, like))

    @functools.cached_property
    def _for_multipliers(self) -> list[ModeMatrix]:
        """Three maps that recover the pressure or other Lagrange multipliers, mode by mode.

        They are the pseudo-inverse of the multipliers' force, such as `grad(p)`, then L, and then
        the mass matrix M. The inverse leaves out the two highest Legendre degrees, whose place the
        wall conditions take.
        """
        n = self.basis.degrees
        rows, columns = (np.arange(size) % n < n - 2 for size in self._force.shape[1:])
        inverse = self.basis.pseudo_inverse(self._force * rows[:, None] * columns)
        return list(map(for_each_mode, (inverse, self._linear, self._mass())))

    def multipliers(self, state: Tensor, t: float) -> Tensor:
        """The Lagrange multipliers, such as the pressure, of a state at time `t`.

        Their force equals the residual `F - L y - M dt(y)` before the Galerkin projection. They are
        returned as Legendre-Fourier coefficients `(batch, multiplier, degree, mode)`.
        """
        inverse, linear, mass = self._for_multipliers
        y = self.encode(state, t)
        rates = [c._replace(expr=c.expr.diff(TIME)) for c in self.pde.conditions]
        speeds = WallRows(self.basis, rates, self.pde.size).values(t)
        moved = CachedArray((self._lifting @ speeds)[..., 0].T).like(y)
        missing = -mass(self._up(self.rate(t, y), moved)) - linear(self._up(y, self._lift(t, y)))
        if self._products is not None:
            missing = missing + self._terms(t, y)
        return torch.unflatten(inverse(missing), 1, (-1, self.basis.degrees))
