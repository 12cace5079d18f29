"""Pseudo-spectral evaluation in a Fourier series: right sides, and fields with no `dt`."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.mirror import mean_weight
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.backends.spectral.terms import OfModes, Products, factored, padding_ratio
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.equations.algebra import Expr, Order
from hybridflow.problem.equations.pde import Signs, Stage, Term, split_linear
from hybridflow.support.numbers import fast_size
from hybridflow.support.tensors import CachedArray, Values, along, multiply_add
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, compact, pseudo_inverse


class FourierProducts(Products):
    """Evaluates terms `D^order(expr)` pseudo-spectrally, from Fourier coefficients to coefficients.

    `rows` maps each equation of the result, in order, to its parity about the walls. Products
    are taken on a finer grid, by `padding_ratio` with the share `dealias`. With an `accuracy`, the
    derivatives are central differences of that order, and nothing is dealiased.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        rows: Mapping[int, Signs],
        basis: FourierBasis,
        accuracy: int | None,
        dealias: float = 1.0,
    ) -> None:
        pde, fine = basis.pde, basis
        if dealias and accuracy is None and pde.degree > 1:
            ratio = padding_ratio(pde, dealias)
            fine = basis.on(tuple(fast_size(n * ratio) for n in basis.points))

        def symbol(order: Order) -> Values:
            return basis.symbol(order, accuracy) * basis.kept.array

        # All terms in one expression, as in lap(c**3) or div(u*u), share its transform. A number in
        # front goes with their derivatives, which saves a pass over the grid.
        products: dict[tuple[Expr, Signs], int] = {}
        outer: dict[tuple[int, int], Array] = {}
        for row, order, expr in terms:
            flips = [1 if axis.periodic else (-1) ** n for axis, n in zip(basis.axes, order)]
            signs = tuple((flip * low, flip * high) for flip, (low, high) in zip(flips, rows[row]))
            number, body = factored(expr)
            key = list(rows).index(row), products.setdefault((body, signs), len(products))
            outer[key] = outer.get(key, 0) + number * symbol(order)
        super().__init__(
            [body for body, _ in products], fine.lines, Cells.of(basis.axes, fine.points)
        )
        self.transform = Transform(basis, fine, [signs for _, signs in products])
        self._inner = CachedArray([symbol(jet.order) for jet in self.jets])
        self._outer, self._count = {k: CachedArray(x) for k, x in outer.items()}, len(rows)
        lifts = (fine.lift_derivative(jet.channel, jet.order) for jet in self.jets)
        self._lifts = None if basis.lift is None else CachedArray(list(lifts))

    def _to_grid(self, modes: Values, part: slice) -> Values:
        fields = self.transform.values(modes * self._inner.like(modes)[part])
        return fields if self._lifts is None else fields + self._lifts.like(fields)[part]

    def _to_modes(self, values: Values, part: slice) -> Values:
        return self.transform.modes(values, part)

    def _rows(self, products: Sequence[Values]) -> list[Values]:
        rows: list[Values] = [None] * self._count
        for (row, place), symbol in self._outer.items():
            rows[row] = multiply_add(rows[row], modes := products[place], symbol.like(modes))
        return rows


def _through_grid(stage: Stage, inverse: Array, basis: FourierBasis, order: int | None) -> OfModes:
    """The solver for fields with no time derivative whose source must be evaluated on the grid.

    It takes the Fourier coefficients of the earlier fields, and the time, to those of `stage`. It
    averages the source if the stage is a mean, and else multiplies each mode by `inverse`. `order`
    is that of central differences, or None for exact derivatives.
    """
    source = FourierProducts(stage.terms, dict(zip(stage.channels, stage.signs)), basis, order)
    if not stage.averaged:
        solve = ModeMatrix(compact(inverse))
        return lambda modes, t: solve(source(modes, t))
    transform = Transform(basis, basis, [basis.pde.signs(stage.channels[0])])
    weights = {}
    for index in stage.averaged:
        axis = dataclasses.replace(basis.axes[index], points=basis.points[index])
        line = mean_weight(axis, stage.signs[0][index], basis.lines[index])
        weights[index] = CachedArray(line[None] / axis.points)

    def averaged(modes: Tensor, t: float) -> Values:
        values = mean = basis.backward(source(modes, t))
        for index, weight in weights.items():
            mean = basis.decomp.total(along(weight, mean, index + 2), [index])
        return transform.modes(mean.expand_as(values))

    return averaged


def _of_state(matrix: ModeMatrix, size: int) -> OfModes:
    """The solver for fields with no time derivative that are linear in the state, mode by mode.

    It applies `matrix` to the Fourier coefficients of the state, the first `size` channels.
    """
    return lambda modes, t: matrix(modes[:, :size])


class FourierStages:
    """The Fourier solvers for the fields with no time derivative, such as a stream function.

    Each `Stage` of the equations is one linear solve or one mean. A channel is a scalar field.

    Attributes:
        solvers: For each stage, its coefficients as a function of those of the earlier channels.
        linear: The channels that are linear in the state, mode by mode.
        response: The matrices `(*modes, channel, channel of the state)` from the state to those.
    """

    def __init__(self, basis: FourierBasis, accuracy: int | None) -> None:
        size, identity = basis.pde.size, np.eye(len(basis.pde.names))
        assemble = functools.partial(basis.assemble, size=len(identity), accuracy=accuracy)
        self.solvers: list[OfModes] = []
        self.linear, self.response = set(range(size)), identity[:, :size]
        for stage in basis.pde.stages:
            rows = slice(stage.channels[0], stage.channels[-1] + 1)
            inverse = pseudo_inverse(basis.decomp, assemble(stage.linear)[..., rows, rows])
            sources, nonlinear = split_linear(stage.terms, self.linear)
            if stage.terms and (nonlinear or stage.averaged or basis.lift is not None):
                self.solvers.append(_through_grid(stage, inverse, basis, accuracy))
            else:
                response = -inverse @ assemble(sources)[..., rows, :] @ self.response
                self.solvers.append(_of_state(ModeMatrix(response[..., None, :, :]), size))
                self.response = self.response + identity[:, rows] @ response
                self.linear |= set(stage.channels)
