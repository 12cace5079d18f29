"""Wall conditions as linear equations on Legendre coefficients, and the states that meet them."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import sympy
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis
from hybridflow.errors import InputError
from hybridflow.problem.equations.algebra import TIME, jets
from hybridflow.problem.equations.evaluation import Coefficient, on_mesh
from hybridflow.problem.equations.inputs import has_inputs
from hybridflow.problem.equations.pde import Condition, Pde
from hybridflow.support.tensors import CachedArray, Values, in_torch
from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.mode_matrices import ModeMatrix

_DEPENDENT = 1e-9  # A smaller singular value of unit rows shows that they depend on each other.
_MOST_MISFIT = 1e-6  # of the wall values: a state that misses them by more does not meet them


def for_each_mode(matrices: Array) -> ModeMatrix:
    """The map that multiplies each Fourier mode by its own matrix in `(mode, row, column)`.

    It takes `(batch, column, mode)` to `(batch, row, mode)`.
    """
    return ModeMatrix(matrices[:, None])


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
        self._decomp = basis.decomp
        self._has_inputs = any(has_inputs(c.expr) for c in conditions)
        self.moves = self._has_inputs or any(c.expr.has(TIME) for c in conditions)
        self.misfits: list[tuple[Array, Array]] = []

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


class Admissible:
    """The states that meet the wall conditions and the constraints, and the projection onto them.

    For each Fourier mode their Legendre coefficients are `lifting @ walls.values(t) + vectors @ y`,
    for any `y`. `start` is the time at which the wall values are first checked.

    Attributes:
        lifting: Smooth states with unit wall values, `(mode, channel*degree, condition)`.
        vectors: An orthonormal basis of the states with wall values of zero, as the columns of
            `(mode, channel*degree, vector)`. A mode that has fewer is filled up with zeros.
        tests: The conjugate transposes of `vectors`.
        groups: For each vector, the number of the set of coupled channels that it belongs to.
    """

    def __init__(self, pde: Pde, basis: LegendreBasis, start: float) -> None:
        self.basis = basis
        self.walls = walls = WallRows(basis, pde.conditions, pde.size)
        n, count = basis.degrees, len(pde.conditions)
        size, modes = pde.size * n, len(basis.numbers)
        constraints = basis.assemble(pde.linear, len(pde.rates))[:, size:, :size]
        rows = np.concatenate([walls.rows, constraints], axis=1)
        # Channels that nothing ties together stay apart, since their units may differ. All ranks
        # must find the same groups, even one that holds only the mean mode.
        used = basis.decomp.largest(abs(rows).reshape(*rows.shape[:2], pde.size, n), (0, 3)) > 0
        has_values = walls.moves or basis.decomp.anywhere(walls.values(start).any())
        self.lifting, blocks = np.zeros((modes, size, count), complex), []
        for group in sympy.Matrix(used.T.astype(int) @ used).connected_components():
            columns = (np.array(sorted(group))[:, None] * n + np.arange(n)).ravel()
            in_group = used[:, group].any(axis=1)
            matrix = rows[:, in_group][:, :, columns]
            norms = np.linalg.norm(matrix, axis=2, keepdims=True)
            norms[norms == 0] = 1
            matrix, wanted = matrix / norms, np.eye(len(in_group), count)[in_group] / norms
            _, singular, vectors = torch.linalg.svd(torch.from_numpy(matrix))
            ranks = (singular.numpy() > _DEPENDENT).sum(axis=1)
            is_free = np.arange(len(columns)) >= ranks[:, None]
            null = vectors.mH.resolve_conj().numpy() * is_free[:, None]
            blocks.append(np.zeros((modes, size, len(columns) - ranks.min()), complex))
            blocks[-1][:, columns] = null[..., ranks.min() :]
            if has_values and in_group[:count].any():
                lift = basis.pseudo_inverse(matrix, scale_rows=False) @ wanted
                self.lifting[:, columns] = lift
                walls.misfits.append((matrix @ lift - wanted, wanted))
        self.first_values = walls.values(start)
        self.vectors = np.concatenate(blocks, axis=2)
        self.tests = self.vectors.conj().swapaxes(1, 2)
        self.groups = np.repeat(np.arange(len(blocks)), [block.shape[2] for block in blocks])
        self._down, self._up = for_each_mode(self.tests), for_each_mode(self.vectors)
        self._read, self._lifted = for_each_mode(walls.rows), for_each_mode(self.lifting)
        self._lift = walls.response(self.lifting)

    def values_of(self, state: Tensor) -> Values:
        """The left side of each wall condition for a state, as `(batch, condition, mode)`."""
        return self._read(self.basis.encode(state).flatten(1, 2))

    def nearest(self, state: Tensor, values: Tensor | None, t: float = 0.0) -> Values:
        """Project a state orthogonally onto those that meet the constraints and wall conditions.

        The conditions have the right sides `values`, or if that is None, those of time `t`.
        """
        modes = self.basis.encode(state)
        lift = self._lift(t, modes) if values is None else self._lifted(values)
        free = modes.flatten(1, 2) - lift
        # Only the small excess makes the round trip, so round-off does not build up.
        return state - self.basis.backward((free - self._up(self._down(free))).reshape(modes.shape))

    def __call__(self, state: Tensor, previous: Tensor, t: float | None = None, /) -> Values:
        """Project a state onto those that meet the constraints and the wall conditions at `t`.

        If `t` is None, wall values that can vary stay as they are in `state`.
        """
        values = self.values_of(state) if t is None and self.walls.moves else None
        return self.nearest(state, values, t or 0.0)
