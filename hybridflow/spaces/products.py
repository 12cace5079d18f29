"""The pointwise part of a pseudo-spectral right-hand side."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.equations.algebra import jets
from hybridflow.equations.evaluation import Program, hoist_static, on_mesh
from hybridflow.equations.system import Term
from hybridflow.errors import InputError
from hybridflow.protocols import Array
from hybridflow.support import ranks
from hybridflow.support.tensors import CachedArray


def fast_size(least: float) -> int:
    """The smallest even size from `least` on with no prime factor above 5."""
    size = 2 * math.ceil(least / 2)
    while (2 * 3 * 5) ** 32 % size:
        size += 2
    return size


class Pointwise:
    """The expressions under the outer derivatives of some terms, as a function of their jets."""

    def __init__(self, terms: Iterable[Term], mesh: Sequence[Array]) -> None:
        exprs, statics = hoist_static([term.expr for term in terms])
        self.jets = {symbol: jet for expr in exprs for symbol, jet in jets(expr).items()}
        self.statics = {s: CachedArray(on_mesh(e, mesh)) for s, e in statics.items()}
        if not all(np.isfinite(static.array).all() for static in self.statics.values()):
            raise InputError("A coefficient or forcing in the equations is not finite on the grid.")
        self._program, self._in_numpy = Program(exprs, torch), Program(exprs, np)
        self._points = tuple(map(len, mesh))

    def __call__(self, jet_values: Iterable[Tensor], like: Tensor) -> list[Tensor]:
        values = dict(zip(self.jets, jet_values))
        values |= {symbol: static.like(like) for symbol, static in self.statics.items()}
        return [value.expand(len(like), *self._points) for value in self._program(values)]

    def stacked(self, fields: Array) -> Array:
        """The same in NumPy, from the jets `(batch, jet, *points)` to `(batch, term, *points)`."""
        values = dict(zip(self.jets, fields.swapaxes(0, 1)))
        for symbol, static in self.statics.items():
            values[symbol] = static.beside(fields)
        found = self._in_numpy(values)
        result = np.empty((len(fields), len(found), *self._points), fields.dtype)
        for place, value in enumerate(found):
            result[:, place] = value
        return result


def varying(fields: Iterable[Array], points: Sequence[int]) -> Tensor:
    """Those coefficients that vary with position, at order one, as `(1, n, *points)`."""
    scaled = [field / ranks.largest(abs(field)) for field in fields if ranks.extent(field) > 0]
    return torch.from_numpy(np.reshape(scaled, (1, len(scaled), *ranks.shape(points))))
