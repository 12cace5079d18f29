"""The pseudo-spectral evaluation of terms, in any basis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from hybridflow.problem.equations.evaluation import Coefficient, Pointwise
from hybridflow.problem.equations.pde import Term
from hybridflow.support.tensors import CachedArray, Values, picked, stacked, summed_into
from hybridflow.support.types import Array


class Products(ABC):
    """Jets to the grid that `lines` span, pointwise products, and back to modes for each row."""

    def __init__(
        self, terms: Sequence[Term], rows: Sequence[int], lines: Sequence[Array], channels: int
    ) -> None:
        exprs = (term.expr for term in terms)
        self._pointwise = Pointwise(exprs, lambda expr: Coefficient(expr, lines).checked())
        self.jets, self._points = list(self._pointwise.jets.values()), tuple(map(len, lines))
        self._channels = CachedArray([jet.channel for jet in self.jets]) if channels > 1 else None
        places, self._count = [rows.index(term.row) for term in terms], len(rows)
        self._rows = None if places == list(range(len(rows))) else CachedArray(places)

    @abstractmethod
    def _to_grid(self, modes: Values) -> Values:
        """From each jet's channel to its values, as `(batch, jet, *space)`."""

    @abstractmethod
    def _to_modes(self, products: Values) -> Values:
        """From each term's product to the modes of its derivative."""

    def __call__(self, modes: Values, t: float) -> Values:
        like = modes.real
        if self.jets:
            like = self._to_grid(modes if self._channels is None else picked(modes, self._channels))
        found = self._pointwise(like.swapaxes(0, 1) if self.jets else (), like, t)
        terms = self._to_modes(stacked(found, like, (len(modes), *self._points)))
        return terms if self._rows is None else summed_into(terms, self._rows, self._count)
