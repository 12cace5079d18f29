"""The Legendre-Galerkin method, in a basis that meets the wall conditions and the constraints."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import flattened
from hybridflow.backends.spectral.legendre.operators import (
    BlockMatrix,
    LegendreOperator,
    adjoint,
    components,
    for_each_mode,
    joined,
    real_if_possible,
)
from hybridflow.backends.spectral.legendre.terms import LegendreProducts
from hybridflow.backends.spectral.legendre.walls import Admissible, ParityBlock, WallRows
from hybridflow.backends.spectral.terms import OfModes
from hybridflow.errors import UnsupportedError
from hybridflow.problem.equations.algebra import TIME
from hybridflow.problem.equations.freezing import sources
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import Map, ModalLinear
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained
from hybridflow.timestepping.system import System

_MOST_CONDITION = 3000  # of eigenvectors, past which float32 would suffer
_MOST_WIDE_CONDITION = 1e6  # past which float64 would keep fewer than ten digits
_ASYMMETRY = 1e-14  # of an operator's largest entry: a smaller asymmetry is round-off,
_NEGLIGIBLE = 1e-7  # unless it exceeds this share of the weakest term, which it might be
_MOST_WORK = 1e-7  # of a multiplier's force: if more of it acts on admissible states, it does work
_SINGULAR_MASS = 1e-14  # of the largest singular value: smaller ones are of vectors that are zero
_LEAST_NORM = 1e-100  # stands in for the norm of a row of zeros


def _times(matrix: Map, columns: Array) -> Array:
    """A map of `(batch, column, mode)`, applied to the columns of matrices `(mode, column, n)`."""
    return np.asarray(in_torch(matrix, np.ascontiguousarray(columns.T, complex)).T)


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


class _Block(NamedTuple):
    """The Galerkin equations `dt(y) + rate y = tests F` of coefficients that L ties to no others.

    All matrices are `(mode, row, column)`. `vectors` take y to the coefficients `indices`, and
    `down` takes those to y, or is None if it is their adjoint. `rate` is `(mode, vector)` if it is
    diagonal. `condition` is that of the eigenvectors that made it so.
    """

    indices: Array
    vectors: Array
    down: Array | None
    tests: Array
    rate: Array
    condition: float = 1.0


def _diagonalised(
    parts: Sequence[ParityBlock],
    phases: Array,
    linear: LegendreOperator,
    mass: LegendreOperator | None,
    moves: bool,
) -> _Block:
    """The Galerkin equations of some `parts`, in L's eigenvectors if those are well conditioned.

    `phases` are the units of the coefficients, and `moves` says whether the wall values vary.
    """
    indices, vectors = (
        np.concatenate([p.indices for p in parts]),
        joined([p.vectors for p in parts]),
    )
    down = tests = adjoint(vectors)
    if mass:
        weighted = chained(tests, mass.block(indices, indices, phases))
        inverse = in_torch(
            functools.partial(torch.linalg.pinv, rtol=_SINGULAR_MASS), chained(weighted, vectors)
        )
        down, tests = chained(inverse, weighted) if moves else down, chained(inverse, tests)
    operator = linear.block(indices, indices, phases)
    rate = chained(tests, operator, vectors)
    if not rate.size:
        return _Block(indices, vectors, down, tests, rate.sum(2))
    round_off = _ASYMMETRY * abs(operator).max(axis=(1, 2), keepdims=True)
    round_off = round_off.clip(max=_NEGLIGIBLE * linear.weakest(indices))
    if len(parts) == 1 and not mass and (abs(rate - adjoint(rate)) <= round_off).all():
        # Matrices that differ by multiples of the identity, like a Laplacian's, share vectors.
        shifts = (rate[:, :1, :1] - rate[:1, :1, :1]).real
        is_shared = (
            abs(rate - rate[:1] - shifts * np.eye(rate.shape[2])) <= round_off + round_off[0]
        ).all()
        values, eigenvectors = torch.linalg.eigh(torch.from_numpy(rate[:1] if is_shared else rate))
        vectors = chained(vectors, eigenvectors.numpy())
        return _Block(
            indices, vectors, None, adjoint(vectors), values.numpy() + is_shared * shifts[:, 0]
        )
    sizes = [part.vectors.shape[2] for part in parts]
    units = _units(rate, np.unique(np.repeat(np.arange(len(parts)), sizes), return_inverse=True)[1])
    down, tests = down / units[:, None], tests / units[:, None]
    rate, vectors = rate * units / units[:, None], vectors * units
    values, eigenvectors = (
        real_if_possible(x.numpy()) for x in torch.linalg.eig(torch.from_numpy(rate))
    )
    norms = np.linalg.norm(eigenvectors, axis=2, keepdims=True).clip(min=_LEAST_NORM)
    condition = in_torch(torch.linalg.cond, eigenvectors / norms).max()
    if not condition < _MOST_WIDE_CONDITION:
        return _Block(indices, vectors, down, tests, rate)
    inverse = in_torch(torch.linalg.inv, eigenvectors)
    down, tests = chained(inverse, down), chained(inverse, tests)
    return _Block(indices, chained(vectors, eigenvectors), down, tests, values, condition)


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
    `dealias` is as in `Tuning`.
    """

    def __init__(
        self,
        pde: Pde,
        profiles: Sequence[Term],
        admissible: Admissible,
        derived: OfModes,
        dealias: float,
    ) -> None:
        self.basis = basis = admissible.basis
        self.pde, self.decomp = pde, basis.decomp
        self._derived = derived
        walls, phases = admissible.walls, admissible.phases
        self.has_moving_walls = walls.moves
        self.has_constant_forcing = not (pde.terms or walls.moves)
        self._linear = linear = LegendreOperator(basis, pde.linear, profiles)
        self._mass = mass = LegendreOperator(basis, pde.whole_mass)
        self._state, self._bound = np.split(np.arange(len(phases)), [pde.size * basis.degrees])
        self._require_no_work(admissible)
        coupled = [link for link in (*linear.links(), *mass.links()) if max(link) < 2 * pde.size]
        labels = components([*admissible.links, *coupled], len(pde.rates) * 2)
        blocks = []
        for label in np.unique([labels[part.half] for part in admissible.parts]):
            parts = [part for part in admissible.parts if labels[part.half] == label]
            blocks.append(
                _diagonalised(parts, phases, linear, mass if pde.mass else None, walls.moves)
            )
        indices, vectors, down, tests, rates, conditions = zip(*blocks)
        if all(rate.ndim == 2 for rate in rates):
            self.linear = ModalLinear(np.concatenate(rates, axis=1)[..., None, None])
        else:
            full = [x if x.ndim == 3 else x[..., None] * np.eye(x.shape[1]) for x in rates]
            self.linear = ModalLinear(joined(full)[:, None])
        self._needs_float64 = self.decomp.anywhere(max(conditions) > _MOST_CONDITION)
        order = np.concatenate(indices)
        self._up = BlockMatrix(vectors, order, phases)
        self._down = self._test = self._up.adjoint
        if any(block.down is not None for block in blocks):
            duals = [x if dual is None else adjoint(dual) for x, dual in zip(vectors, down)]
            self._down = self._test = BlockMatrix(duals, order, phases).adjoint
        if pde.mass:
            self._test = BlockMatrix(list(map(adjoint, tests)), order, phases).adjoint
        # The lift is `lifting @ values + offset`, and starts as the smooth one.
        along_vectors = 0 * admissible.lifting
        if walls.moves:
            along_vectors = _times(self._up, _times(self._down, admissible.lifting))
        self._lifting = admissible.lifting - along_vectors
        lift = self._lifting, along_vectors @ admissible.first_values
        self._lift = walls.response(*lift)
        self._of_walls = walls.response(*(-_times(self._test, linear.times(x)) for x in lift))
        self._products, self._sources = (
            LegendreProducts(terms, range(pde.size), pde, basis, dealias) if terms else None
            for terms in (pde.terms, sources(pde.terms))
        )

    def _require_no_work(self, admissible: Admissible) -> None:
        """Raise `UnsupportedError` unless the multipliers' force is orthogonal to the basis."""
        for _, indices, vectors in admissible.parts if self.pde.multipliers else ():
            force = self._linear.block(indices, self._bound, admissible.phases)
            work = abs(chained(adjoint(vectors), force)).max(initial=0)
            if work > _MOST_WORK * abs(force).max(initial=0):
                raise UnsupportedError(
                    f"{self.pde.multipliers[0]} does work on the walls. Give the normal velocity "
                    "there, or hand DedalusPrior a problem of your own."
                )

    def takes_numpy(self, state: Tensor) -> bool:
        if len(self.basis.sizes) > 1 or self.pde.inputs.reference or self.decomp.distributed:
            return False
        return self._products is None or self._products.suits_numpy(len(state))

    def _modes(self, values: Values) -> Values:
        """The Legendre-Fourier coefficients `(batch, channel*degree, mode)` of grid values.

        They are in float64 if the eigenvectors would magnify the round-off of float32 too much.
        """
        modes = self.basis.encode(
            in_torch(Tensor.double, values) if self._needs_float64 else values
        )
        return flattened(modes)

    def encode(self, state: Values, t: float) -> Values:
        modes = self._modes(state)
        return self._down(modes - self._lift(t, modes))

    def encode_change(self, change: Values) -> Values:
        return self._down(self._modes(change))

    def _coefficients(self, y: Values, lift: Values) -> Values:
        """The Legendre-Fourier coefficients `(batch, channel, degree, mode)` of the unknowns `y`.

        They are `lift + V y`, with the Galerkin basis V. `lift` takes the wall values, or is None.
        """
        return self._up(y, lift).reshape(len(y), self.pde.size, self.basis.degrees, y.shape[2])

    def moments(self, change: Values) -> Array:
        return self.basis.moments(self._coefficients(change, None))

    def decode(self, y: Tensor, t: float) -> Values:
        return self.basis.backward(self._coefficients(y, self._lift(t, y)))

    def decode_change(self, change: Tensor) -> Values:
        return self.basis.backward(self._coefficients(change, None))

    def _terms(self, t: float, y: Values) -> Values:
        """The explicit terms F at `(t, y)`, before they are projected onto the Galerkin basis.

        They are returned as Legendre-Fourier coefficients `(batch, channel*degree, mode)`.
        """
        assert self._products is not None
        modes = self._coefficients(y, self._lift(t, y))
        terms = self._products(self._derived(modes, t) if self.pde.stages else modes, t)
        return flattened(terms)

    def forcing(self, t: float, y: Tensor) -> Values:
        walls = self._of_walls(t, y)
        return self._test(self._terms(t, y), walls) if self._products else walls + 0 * y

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
        n, state = self.basis.degrees, self._state
        rows, columns = (indices % n < n - 2 for indices in (state, self._bound))
        force = self._linear.block(state, self._bound) * rows[:, None] * columns
        matrices = (operator.block(state, state) for operator in (self._linear, self._mass))
        return list(map(for_each_mode, (self.basis.pseudo_inverse(force), *matrices)))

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
