"""Pseudo-spectral evaluation in a Fourier series: right sides, and fields with no `dt`."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

import numpy as np
import sympy
from torch import Tensor

from hybridflow.backends.spectral.fourier.basis import FourierBasis
from hybridflow.backends.spectral.fourier.mirror import mean_weight
from hybridflow.backends.spectral.fourier.transforms import Transform
from hybridflow.backends.spectral.terms import OfModes, Products
from hybridflow.problem.equations.algebra import Expr, Order, jets
from hybridflow.problem.equations.pde import Signs, Stage, Term, split_linear
from hybridflow.support.numbers import fast_size
from hybridflow.support.tensors import CachedArray, Values, along
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, compact, pseudo_inverse


def _leading_number(expr: Expr) -> Expr:
    """The numerical factor that all summands of `expr` share, as 3 in `3*u + 3*v`, or else 1.

    It is also 1 for an expression that holds no field.
    """
    numbers = {term.as_coeff_Mul()[0] for term in sympy.Add.make_args(expr)}
    return numbers.pop() if len(numbers) == 1 and jets(expr) else sympy.S.One


class FourierProducts(Products):
    """Evaluates terms `D^order(expr)` pseudo-spectrally, from Fourier coefficients to coefficients.

    `rows` maps each equation of the result, in order, to its parity about the walls. To `dealias`
    products of degree d, they are taken on a grid that is `(d + 1)/2` times finer. With an
    `accuracy`, the derivatives are central differences of that order, and nothing is dealiased.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        rows: Mapping[int, Signs],
        basis: FourierBasis,
        accuracy: int | None,
        dealias: bool = True,
    ) -> None:
        pde, fine = basis.pde, basis
        if dealias and accuracy is None and pde.degree > 1:
            fine = basis.on(tuple(fast_size(n * (pde.degree + 1) / 2) for n in basis.points))

        def symbol(order: Order) -> Values:
            return basis.symbol(order, accuracy) * basis.kept.array

        # The derivatives of one expression, as in lap(c**3), share its transform. A number in front
        # goes with them, which saves a pass over the grid.
        outer: dict[tuple[Term, Signs], Array] = {}
        for row, order, expr in terms:
            flips = [1 if axis.periodic else (-1) ** n for axis, n in zip(basis.axes, order)]
            signs = tuple((flip * low, flip * high) for flip, (low, high) in zip(flips, rows[row]))
            key = Term(row, (), expr / (number := _leading_number(expr))), signs
            outer[key] = outer.get(key, 0) + float(number) * symbol(order)
        super().__init__(pde, [term for term, _ in outer], list(rows), fine.lines)
        self.transform = Transform(basis, fine, [signs for _, signs in outer])
        self._inner = CachedArray([[symbol(jet.order) for jet in self.jets]])
        self._outer = CachedArray([list(outer.values())])
        lifts = (fine.lift_derivative(jet.channel, jet.order) for jet in self.jets)
        self._lifts = None if basis.lift is None else CachedArray(list(lifts))

    def _to_grid(self, modes: Values) -> Values:
        fields = self.transform.values(modes * self._inner.like(modes))
        return fields if self._lifts is None else fields + self._lifts.like(fields)

    def _to_modes(self, products: Values) -> Values:
        return self.transform.modes(products) * self._outer.like(products)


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
