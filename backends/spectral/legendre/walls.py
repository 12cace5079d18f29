"""Wall conditions as linear equations on Legendre coefficients, and the states that meet them."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis
from hybridflow.backends.spectral.legendre.operators import (
    BlockMatrix,
    LegendreOperator,
    Link,
    components,
    for_each_mode,
)
from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import TIME, jets
from hybridflow.problem.equations.evaluation import Coefficient, on_mesh
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import TINY, Array

_DEPENDENT = 1e-9  # A smaller singular value of unit rows shows that they depend on each other.
_INDEPENDENT = 1e-5  # If all their pivots are larger, they are taken to be independent.
_MOST_MISFIT = 1e-6  # of the wall values: a state that misses them by more does not meet them


class WallRows:
    """Linear wall conditions as equations on Legendre coefficients, for each Fourier mode.

    They read `rows @ coefficients = values(t)`, for the coefficients of `size` scalar fields.

    Attributes:
        rows: The matrices `(mode, condition, channel*degree)`.
        moves: Whether the values depend on the time or on symbolic parameters.
        misfits: Pairs of matrices that test whether the values can be met. The first gives the
            least-squares residual of the conditions, and the second a scale for it.
    """

    def __init__(self, basis: LegendreBasis, conditions: Sequence[Condition], size: int) -> None:
        def along_wall(values: Tensor) -> Values:
            return basis.fourier.all_modes(values.movedim(basis.normal, 0))[0, basis.fourier.places]

        rows = np.zeros((len(basis.numbers), len(conditions), size, basis.degrees), complex)
        self._values = []
        for index, (_, side, expr, _) in enumerate(conditions):
            end = np.array([2.0 * side - 1])
            wall = basis.mesh(end, basis.sizes)
            for symbol, jet in jets(expr).items():
                along = on_mesh(expr.diff(symbol), wall).flat[0] * basis.symbol(jet.order)[:, None]
                rows[:, index, jet.channel] += along * basis.values(end, jet.order[basis.normal])
            value = -expr.xreplace(dict.fromkeys(jets(expr), sympy.S.Zero))
            self._values.append(Coefficient(value, wall, functools.partial(in_torch, along_wall)))
        self.rows = rows.reshape(*rows.shape[:2], size * basis.degrees)
        self._decomp, self._degrees, self._conditions = basis.decomp, basis.degrees, conditions
        self._has_inputs = any(has_inputs(c.expr) for c in conditions)
        self.moves = self._has_inputs or any(c.expr.has(TIME) for c in conditions)
        self.misfits: list[tuple[Array, Array]] = []

    def links(self) -> Iterator[Link]:
        """Yield the pairs of halves (even or odd degrees of a field) that the conditions couple.

        A condition whose mirror image holds at the other wall binds each parity by itself.
        """
        rows = self.rows.swapaxes(0, 1)
        images = rows * (-1) ** (np.arange(rows.shape[2]) % self._degrees)
        for condition, image in zip(self._conditions, images):
            channels = [jet.channel for jet in jets(condition.expr).values()]
            is_paired = any(np.array_equal(image, sign * row) for row in rows for sign in (1, -1))
            for channel, a, b in itertools.product(channels, (0, 1), (0, 1)):
                if a == b or not is_paired:
                    yield 2 * channels[0] + a, 2 * channel + b

    def values(self, t: float) -> Array:
        """The right sides `(mode, condition, 1)` of the wall conditions at `t`, by Fourier mode.

        Symbolic parameters have their reference values. Raises `InputError` if no state can meet
        the conditions and the constraints together.
        """
        values = np.array([value.at(t) for value in self._values], complex)
        values = values.reshape(len(values), len(self.rows)).T[..., None]
        for misfit, scale in self.misfits:
            size = self._decomp.largest(abs(scale @ values))
            if self._decomp.largest(abs(misfit @ values)) > _MOST_MISFIT * size + TINY:
                raise InputError(
                    "No state meets the wall conditions and the constraints together at t = "
                    f"{t:g}. With div(u) = 0, as much must flow out through the walls as flows in."
                )
        return values

    def response(self, matrices: Array, offset: Values = 0) -> Callable[[float, Tensor], Values]:
        """An affine function of the wall values: `(t, like)` to `offset + matrices @ values(t)`.

        `matrices` is `(mode, row, condition)`. The result is `(row, mode)`, with the type and
        device of the tensor `like`. It follows the current values of symbolic parameters, with
        their gradients.
        """

        @functools.lru_cache(4)
        def at_reference(t: float) -> CachedArray:
            return CachedArray((offset + matrices @ self.values(t))[..., 0].T)

        def at(t: float, like: Tensor) -> Values:
            known = at_reference(t * self.moves).like(like)
            if not self._has_inputs:
                return known
            moved = torch.stack([x.now(t) - torch.tensor(x.at(t)) for x in self._values], 1)
            return known + (torch.from_numpy(matrices) @ moved[..., None])[..., 0].T.to(known)

        return at


class ParityBlock(NamedTuple):
    """Some Legendre coefficients that no condition or constraint ties to the others."""

    half: int  # the first of the halves that it holds, as in `operators`
    indices: Array  # of the coefficients, as `channel*degrees + degree`
    # An orthonormal basis `(mode, coefficient, vector)` of those that meet the constraints and have
    # wall values of zero. A mode that has fewer vectors is filled up with zeros.
    vectors: Array


def _unit_rows(matrices: Array) -> tuple[Array, Array]:
    """Matrices `(mode, row, column)` with their rows scaled to unit length, and the scales."""
    norms = np.linalg.norm(matrices, axis=2, keepdims=True)
    norms[norms == 0] = 1
    return matrices / norms, norms


def _null_space(matrices: Array) -> Array:
    """An orthonormal basis `(mode, column, vector)` of each matrix's null space, filled with zeros.

    It is real if each row is either real or imaginary, and has one mode if all are the same.
    """
    if not (matrices.real.any(axis=2) & matrices.imag.any(axis=2)).any():
        matrices = matrices.real + matrices.imag
    # On one parity, a condition and its mirror image are the same row, up to its sign.
    sums = matrices[-1].real.sum(axis=1)
    rows = (matrices * np.where(sums < 0, -1, 1)[:, None] + 0.0).swapaxes(0, 1)
    distinct = {row.tobytes(): index for index, row in enumerate(rows) if row.any()}
    matrices = matrices[:1] if (matrices == matrices[:1]).all() else matrices
    columns = torch.from_numpy(_unit_rows(matrices[:, list(distinct.values())])[0]).mH
    # A QR factorisation serves the modes whose rows are independent, and a slower SVD the others.
    vectors, triangles = torch.linalg.qr(columns, "complete")
    pivots = triangles.diagonal(0, 1, 2).abs()
    ranks, doubtful = (pivots > _INDEPENDENT).sum(1), (pivots <= _INDEPENDENT).any(1)
    vectors[doubtful], singular, _ = torch.linalg.svd(columns[doubtful])
    ranks[doubtful] = (singular > _DEPENDENT).sum(1)
    is_free = torch.arange(columns.shape[1]) >= ranks[:, None]
    return np.asarray((vectors * is_free[:, None]).numpy())[..., int(ranks.min()) :]


class Admissible:
    """The states that meet the wall conditions and the constraints, and the projection onto them.

    For each Fourier mode their Legendre coefficients are `lifting @ walls.values(t) + V y`, for any
    `y`. V is block-diagonal. `start` is the time at which the wall values are first checked.

    Attributes:
        lifting: Smooth states with unit wall values, `(mode, channel*degree, condition)`. Those for
            values that are always zero may be left at zero.
        parts: The blocks of V. Channels that nothing ties together stay apart, since their units
            may differ.
        phases: The unit, 1 or i, in which V gives each coefficient.
        links: The pairs of halves that the conditions and constraints couple.
    """

    def __init__(self, pde: Pde, basis: LegendreBasis, start: float) -> None:
        self.basis = basis
        self.walls = walls = WallRows(basis, pde.conditions, pde.size)
        n, count, channels = basis.degrees, len(pde.conditions), len(pde.rates)
        state, bound = np.split(np.arange(channels * n), [pde.size * n])
        constraints = LegendreOperator(basis, [t for t in pde.linear if t.row >= pde.size])
        self.phases = phases = LegendreOperator(basis, pde.linear).phases(channels)
        self.links = [*walls.links(), *constraints.links()]
        labels = components(self.links, 2 * channels)
        halves, self.parts = labels[2 * (state // n) + state % n % 2], []
        for half in np.unique(halves):
            indices = state[halves == half]
            rows = (
                (walls.rows * phases[state])[..., indices],
                constraints.block(bound, indices, phases),
            )
            self.parts.append(ParityBlock(half, indices, _null_space(np.concatenate(rows, axis=1))))
        self.lifting = np.zeros((len(basis.numbers), len(state), count), complex)
        groups = labels.reshape(-1, 2).min(axis=1) // 2  # the first channel that each is tied to
        owners = groups[[min(jets(c.expr).values()).channel for c in pde.conditions]]
        has_values = basis.decomp.largest(abs(walls.values(start)), (0, 2)) > 0
        for group in np.unique(owners[has_values | walls.moves]):
            indices, tied = (x[groups[x // n] == group] for x in (state, bound))
            rows = walls.rows[:, owners == group][..., indices], constraints.block(tied, indices)
            matrix, norms = _unit_rows(np.concatenate(rows, axis=1))
            wanted = (
                np.concatenate([np.eye(count)[owners == group], np.zeros((len(tied), count))])
                / norms
            )
            self.lifting[:, indices] = lift = (
                basis.pseudo_inverse(matrix, scale_rows=False) @ wanted
            )
            walls.misfits.append((matrix @ lift - wanted, wanted))
        self.first_values = walls.values(start)
        self._read, self._lifted = for_each_mode(walls.rows), for_each_mode(self.lifting)
        self._lift = walls.response(self.lifting)

    @functools.cached_property
    def _vectors(self) -> BlockMatrix:
        _, indices, vectors = zip(*self.parts)
        return BlockMatrix(vectors, np.concatenate(indices), self.phases)

    def values_of(self, state: Tensor) -> Values:
        """The left side of each wall condition for a state, as `(batch, condition, mode)`."""
        return self._read(self.basis.encode(state).flatten(1, 2))

    def nearest(self, state: Tensor, values: Tensor | None, t: float = 0.0) -> Values:
        """Project a state orthogonally onto those that meet the constraints and wall conditions.

        The conditions have the right sides `values`, or if that is None, those of time `t`.
        """
        modes = self.basis.encode(state)
        lift = self._lift(t, modes) if values is None else self._lifted(values)
        free, vectors = modes.flatten(1, 2) - lift, self._vectors
        # Only the small excess makes the round trip, so round-off does not build up.
        return state - self.basis.backward(
            (free - vectors(vectors.adjoint(free))).reshape(modes.shape)
        )

    def __call__(self, state: Tensor, previous: Tensor, t: float | None = None, /) -> Values:
        """Project a state onto those that meet the constraints and the wall conditions at `t`.

        If `t` is None, wall values that can vary stay as they are in `state`.
        """
        values = self.values_of(state) if t is None and self.walls.moves else None
        return self.nearest(state, values, t or 0.0)
