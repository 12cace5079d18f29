"""The pseudo-spectral evaluation of terms and of derived fields, in any spectral basis.

A *jet* is one derivative of one channel. A *derived* channel has no time derivative: a `Stage`
computes it from earlier channels, by a linear solve or as a mean.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch

from hybridflow.problem.equations.evaluation import Coefficient, Pointwise
from hybridflow.problem.equations.pde import Pde, Term
from hybridflow.support.tensors import CachedArray, Values, picked, stacked, summed_into
from hybridflow.support.types import Array

OfModes = Callable[[Values, float], Values]  # coefficients, from coefficients and the time


def on_lines(terms: Sequence[Term], lines: Sequence[Array]) -> Pointwise:
    """The function that evaluates `expr` pointwise for each of the terms `D^order(expr)`.

    It takes the values of the fields' partial derivatives, on the tensor-product grid whose
    coordinates along each axis are `lines`.
    """
    return Pointwise((term.expr for term in terms), lambda expr: Coefficient(expr, lines).checked())


class Products(ABC):
    """Evaluates terms `D^order(expr)` of the equations `pde` pseudo-spectrally, in any basis.

    It transforms the fields' partial derivatives to the grid with the coordinates `lines`, and
    evaluates each `expr` there. It transforms the results back, applies `D^order`, and sums the
    terms of each of the equations `rows`.
    """

    def __init__(
        self, pde: Pde, terms: Sequence[Term], rows: Sequence[int], lines: Sequence[Array]
    ) -> None:
        self._pointwise, self._points = on_lines(terms, lines), tuple(map(len, lines))
        self.jets = list(self._pointwise.jets.values())
        self._channels = CachedArray([j.channel for j in self.jets]) if len(pde.names) > 1 else None
        places, self._count = [rows.index(term.row) for term in terms], len(rows)
        self._rows = None if places == list(range(len(rows))) else CachedArray(places)

    @abstractmethod
    def _to_grid(self, modes: Values) -> Values:
        """Differentiate and transform to the grid each partial derivative that the terms hold.

        `modes` has the coefficients of the field of each derivative, or of the only field. The
        result is `(batch, derivative, *space)`.
        """

    @abstractmethod
    def _to_modes(self, products: Values) -> Values:
        """The spectral coefficients of each term `D^order(expr)`, from the grid values of `expr`.

        `products` is `(batch, term, *space)`.
        """

    def __call__(self, modes: Values, t: float) -> Values:
        """The spectral coefficients `(batch, row, *modes)` of each equation's sum of terms at `t`.

        `modes` are the coefficients of the fields, `(batch, channel, *modes)`.
        """
        like = modes.real
        if self.jets:
            like = self._to_grid(modes if self._channels is None else picked(modes, self._channels))
        products = self._pointwise(like.swapaxes(0, 1) if self.jets else (), like, t)
        terms = self._to_modes(stacked(products, like, (len(modes), *self._points)))
        return terms if self._rows is None else summed_into(terms, self._rows, self._count)


def with_derived(pde: Pde, stages: Sequence[OfModes], modes: Values, t: float) -> Values:
    """Append the fields with no time derivative to a state's spectral coefficients `modes`.

    The result is `(batch, channel, *modes)`. Lagrange multipliers, such as the pressure, follow the
    state and are left at zero. Each of `stages` then solves for its fields from the earlier ones.
    """
    if pde.multipliers:
        zeros = modes.new_zeros((len(modes), len(pde.multipliers), *modes.shape[2:]))
        modes = torch.cat([modes, zeros], 1)
    for stage in stages:
        modes = torch.cat([modes, stage(modes, t)], 1)
    return modes
