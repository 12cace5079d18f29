"""The pseudo-spectral evaluation of terms and of derived fields, in any spectral basis.

A *jet* is one derivative of one channel. A *derived* channel has no time derivative: a `Stage`
computes it from earlier channels, by a linear solve or as a mean.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import sympy

from hybridflow.problem.cell_means import Cells
from hybridflow.problem.equations.algebra import Expr, jets
from hybridflow.problem.equations.evaluation import Pointwise
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.tensors import CachedArray, Values, library, picked, stacked, zeros
from hybridflow.support.types import Array

OfModes = Callable[[Values, float], Values]  # coefficients, from coefficients and the time
# On a grid of more points, a CPU transforms one field at a time, which then stays in its cache.
_MOST_TOGETHER = 2**15
# Up to so many points in a batch, NumPy's cheaper calls gain more than torch's threads would.
_MOST_FOR_NUMPY = 2**18


def factored(expr: Expr) -> tuple[float, Expr]:
    """Split `expr` into the number that all its summands share and the rest: 3 and `u + v`.

    The number is 1 if they share none, or if `expr` holds no field.
    """
    numbers = {term.as_coeff_Mul()[0] for term in sympy.Add.make_args(expr)}
    if len(numbers) > 1 or not jets(expr):
        return 1.0, expr
    bodies = (term.as_coeff_Mul()[1] for term in sympy.Add.make_args(expr))
    return float(numbers.pop()), sympy.Add(*bodies)


def padding_ratio(pde: Pde, dealias: float) -> float:
    """The points of the grid on which products are taken, over the modes, along each axis.

    Products of degree d have no aliasing at a ratio of `(d + 1)/2`, which `dealias = 1` gives. With
    a smaller share of that padding, only the products of the shortest waves are aliased.
    """
    return 1 + dealias * max(pde.degree - 1, 0) / 2


def on_lines(terms: Iterable[Term], lines: Sequence[Array], cells: Cells) -> Pointwise:
    """The function that evaluates `expr` pointwise for each of the terms `D^order(expr)`.

    It takes the values of the fields' partial derivatives, on the tensor-product grid whose
    coordinates along each axis are `lines`. They are this rank's part of the grid of `cells`.
    """
    sampled = functools.partial(cells.sampled, lines=lines, weight=sympy.S.One)
    return Pointwise((term.expr for term in terms), lambda expr: sampled(expr).checked())


class Products(ABC):
    """Evaluates terms `D^order(expr)` of the equations pseudo-spectrally, in any basis.

    It transforms the fields' partial derivatives to a grid, evaluates the `products` there, and
    transforms them back. A subclass then applies each `D^order`, and sums each equation's terms.
    The grid has the `cells`, and this rank's part of it the coordinates `lines`.
    """

    def __init__(self, products: Sequence[Expr], lines: Sequence[Array], cells: Cells) -> None:
        self._pointwise = on_lines((Term(0, (), expr) for expr in products), lines, cells)
        self.jets, self._block = list(self._pointwise.jets.values()), tuple(map(len, lines))
        self._channels = CachedArray([jet.channel for jet in self.jets])
        self._points = math.prod(len(line.centres) for line in cells.lines)

    def suits_numpy(self, batch: int) -> bool:
        """Whether a `batch` of so many states is evaluated more quickly as NumPy arrays."""
        return batch * self._points <= _MOST_FOR_NUMPY

    @abstractmethod
    def _to_grid(self, modes: Values, part: slice) -> Values:
        """The grid values `(batch, derivative, *space)` of a `part` of the derivatives `jets`.

        `modes` has the coefficients of the field of each of those, or of the only field.
        """

    @abstractmethod
    def _to_modes(self, values: Values, part: slice) -> Values:
        """Transform the grid values `(batch, product, *space)` of a `part` of the products."""

    @abstractmethod
    def _rows(self, products: Sequence[Values]) -> list[Values]:
        """Each equation's sum of terms `(batch, *modes)` or None, from the products' modes."""

    def __call__(self, modes: Values, t: float) -> Values:
        """The spectral coefficients `(batch, row, *modes)` of each equation's sum of terms at `t`.

        `modes` are the coefficients of the fields, `(batch, channel, *modes)`.
        """
        one_by_one = self._points > _MOST_TOGETHER and (type(modes) is np.ndarray or modes.is_cpu)
        fields, whole, shape = [], slice(None), (len(modes), *self._block)
        if one_by_one:
            for k, jet in enumerate(self.jets):
                fields.append(self._to_grid(modes[:, jet.channel, None], slice(k, k + 1))[:, 0])
        elif self.jets:
            each = modes if modes.shape[1] == 1 else picked(modes, self._channels)
            fields = self._to_grid(each, whole).swapaxes(0, 1)
        like = fields[0] if self.jets else modes.real
        products = self._pointwise(fields, like, t)
        if one_by_one:
            del fields
            for k, product in enumerate(products):
                products[k] = self._to_modes(stacked([product], like, shape), slice(k, k + 1))[:, 0]
        else:
            products = self._to_modes(stacked(products, like, shape), whole).swapaxes(0, 1)
        rows = self._rows(products)
        if len(rows) == 1:
            return rows[0][:, None]
        like = next(row for row in rows if row is not None)
        return stacked([like * 0 if row is None else row for row in rows], like, like.shape)


def with_derived(pde: Pde, stages: Sequence[OfModes], modes: Values, t: float) -> Values:
    """Append the fields with no time derivative to a state's spectral coefficients `modes`.

    The result is `(batch, channel, *modes)`. Lagrange multipliers, such as the pressure, follow the
    state and are left at zero. Each of `stages` then solves for its fields from the earlier ones.
    """
    arrays = library(modes)
    if pde.multipliers:
        shape = len(modes), len(pde.multipliers), *modes.shape[2:]
        modes = arrays.concatenate([modes, zeros(modes, shape)], 1)
    for stage in stages:
        modes = arrays.concatenate([modes, stage(modes, t)], 1)
    return modes
