"""Linear operators on Legendre-Fourier coefficients, and the blocks into which they fall.

A *coefficient* has the index `channel*degrees + degree`. A *half* is the even or the odd degrees of
one channel, and has the index `2*channel + degree % 2`. Between walls that mirror each other, most
operators couple only some halves. Most are also real, once some channels are multiplied by i, as
the velocity along the walls is for `div(u) = 0`. Each of the two halves the cost of a product.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from hybridflow.backends.spectral.legendre.basis import LegendreBasis, moved, quadrature
from hybridflow.problem.cell_means import Cells, line_of
from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.equations.pde import Linear, Term
from hybridflow.support.tensors import (
    CachedArray,
    Values,
    as_pairs,
    from_pairs,
    in_torch,
    library,
    matmul,
    multiply_add,
    picked,
)
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained

Link = tuple[int, int]  # two nodes of a graph that are joined
_MOST_JOINED = 2**16  # entries in all modes, up to which one product is quicker than its blocks'
_ROUND_OFF = 1e-14  # of a matrix's largest entry: smaller ones couple no halves


def components(links: Iterable[Link], count: int) -> Array:
    """For each of `count` nodes, the least node to which a chain of `links` joins it.

    Links to further nodes are ignored.
    """
    labels = np.arange(count)
    for link in links:
        if max(link) < count:
            low, high = sorted(labels[list(link)])
            labels[labels == high] = low
    return labels


def real_if_possible(matrices: Array) -> Array:
    """The real part of an array if it has no imaginary one, and else the array itself."""
    return matrices if matrices.imag.any() else matrices.real


class LegendreOperator:
    """A linear operator, as a sum of products of a Fourier symbol and a matrix between the walls.

    `terms` have constant coefficients. `profiles` are linear terms whose coefficient varies between
    the walls. They come from the right side of the equations, and so are subtracted.
    """

    def __init__(
        self, basis: LegendreBasis, terms: Iterable[Linear], profiles: Iterable[Term] = ()
    ) -> None:
        self._degrees, self._modes = n, _ = basis.degrees, len(basis.numbers)
        normal = basis.normal
        self._terms = [
            (row, column, coefficient * basis.symbol(order), basis.derivative(order[normal]))
            for row, column, order, coefficient in terms
        ]
        for row, order, expr in profiles:
            ((symbol, jet),) = jets(expr).items()
            nodes, analysis = quadrature(2 * n)
            cells = Cells((line_of(basis.axes[normal], 2 * n, "gauss"),) * len(basis.axes))
            lines = basis.mesh(nodes, (1,) * len(basis.sizes))
            profile = cells.sampled(expr.diff(symbol), lines).at(0).ravel()
            inner = profile[:, None] * basis.values(nodes, jet.order[normal])
            across = chained(basis.derivative(order[normal], 2 * n)[:n], analysis, inner)
            along = -basis.symbol(order) * basis.symbol(jet.order)
            self._terms.append((row, jet.channel, along, across))

    def links(self) -> list[Link]:
        """The pairs of halves, of a row and of a column, that the operator couples."""
        return [
            (2 * row + a, 2 * column + b)
            for row, column, _, across in self._terms
            for a, b in itertools.product((0, 1), repeat=2)
            if (abs(across[a::2, b::2]) > _ROUND_OFF * abs(across).max()).any()
        ]

    def phases(self, channels: int) -> Array:
        """For each coefficient of so many `channels`, a unit (1 or i) that makes the blocks real.

        They are all 1 among channels for which there are no such units.
        """
        # The node 2*c + k stands for the unit i^k of the channel c. An odd derivative changes k.
        links = (
            (2 * row + k, 2 * column + (k ^ bool(along.imag.any())))
            for row, column, along, _ in self._terms
            for k in (0, 1)
        )
        plain, turned = components(links, 2 * channels).reshape(-1, 2).T
        return np.repeat(np.where(turned < plain, 1j, 1), self._degrees)

    def block(self, rows: Array, columns: Array, phases: Array | None = None) -> Array:
        """The matrices `(mode, row, column)` between some coefficients, real if they can be.

        With `phases`, each coefficient is in the unit that they give it.
        """
        n = self._degrees
        symbols, matrices = [np.zeros(self._modes)], [np.zeros((len(rows), len(columns)))]
        for row, column, along, across in self._terms:
            if (inside := np.outer(rows // n == row, columns // n == column)).any():
                symbols.append(
                    along if phases is None else along * phases[column * n] / phases[row * n]
                )
                matrices.append(inside * across[np.ix_(rows % n, columns % n)])
        product = chained(
            real_if_possible(np.array(symbols).T), np.reshape(matrices, (len(matrices), -1))
        )
        return product.reshape(self._modes, len(rows), len(columns))

    def weakest(self, indices: Array) -> float:
        """The largest entry of the smallest term that acts among the coefficients `indices`."""
        channels = set(indices // self._degrees)
        among = (term[2:] for term in self._terms if channels.issuperset(term[:2]))
        return float(
            min((abs(along).max() * abs(across).max() for along, across in among), default=0)
        )

    def times(self, columns: Array) -> Array:
        """The operator's product with `(mode, coefficient, column)`, among the channels in that."""
        n, result = self._degrees, np.zeros(columns.shape, complex)
        for row, column, along, across in self._terms:
            if max(row, column) * n < columns.shape[1]:
                product = across @ columns[:, column * n : (column + 1) * n]
                result[:, row * n : (row + 1) * n] += along[:, None, None] * product
        return result


def joined(blocks: Sequence[Array]) -> Array:
    """The block-diagonal matrices `(mode, row, column)` with these `blocks` on their diagonals.

    A block with one mode serves all.
    """
    modes, heights, widths = zip(*(block.shape for block in blocks))
    result = np.zeros((max(modes), sum(heights), sum(widths)), np.result_type(*blocks))
    for block, bottom, right in zip(blocks, np.cumsum(heights), np.cumsum(widths)):
        result[:, bottom - block.shape[1] : bottom, right - block.shape[2] : right] = block
    return result


def for_each_mode(matrices: Array) -> ModeMatrix:
    """The map that multiplies each Fourier mode by its own matrix in `(mode, row, column)`.

    It takes `(batch, column, mode)` to `(batch, row, mode)`.
    """
    return ModeMatrix(matrices[:, None])


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each mode's matrix in `(mode, row, column)`."""
    return matrices.conj().swapaxes(1, 2)


def _product(transposes: CachedArray, pairs: Values, is_adjoint: bool) -> Values:
    """Multiply each mode's vector by its matrix or by that one's adjoint. One matrix may serve all.

    `pairs` is `(batch, entry, 2*mode)`, with real and imaginary parts. The matrices are given by
    their `transposes`, since a batched product is many times quicker with the vectors as rows.
    """
    is_complex = transposes.array.dtype.kind == "c"
    if len(transposes.array) == 1 and not is_complex:
        return matmul(
            transposes.like(pairs)[0] if is_adjoint else transposes.like(pairs)[0].T, pairs
        )

    def product(rows: Values) -> Values:
        if type(rows) is np.ndarray:  # NumPy's matrix-vector products are twice as quick.
            matrices, rows = transposes.like(rows)[:, None], np.ascontiguousarray(rows)
            if is_adjoint:
                return (matrices @ rows[..., None])[..., 0]
            return (rows[:, :, None] @ matrices)[:, :, 0]
        return rows.contiguous() @ (
            transposes.like(rows).mH if is_adjoint else transposes.like(rows)
        )

    if is_complex:
        return as_pairs(moved(in_torch(product, moved(from_pairs(pairs), 2, 0)), 0, 2))
    batch, width, count = pairs.shape
    rows = product(moved(pairs, 2, 0).reshape(count // 2, 2 * batch, width))
    return moved(rows.reshape(count, batch, rows.shape[2]), 0, 2)


class BlockMatrix:
    """A map from `(batch, vector, mode)` to Legendre coefficients `(batch, coefficient, mode)`.

    It is block-diagonal for each mode, with the `blocks` `(mode, coefficient, vector)`. They hold
    the coefficients in the `order` given, and in the units `phases`. The map and its adjoint read
    the same arrays, which then stay in the cache.
    """

    def __init__(self, blocks: Sequence[Array], order: Array, phases: Array) -> None:
        modes, heights, widths = zip(*(block.shape for block in blocks))
        units, places = phases[: len(order), None], np.argsort(order)
        self._joined: list[ModeMatrix] = []
        if max(modes) * len(order) ** 2 <= _MOST_JOINED:
            whole = joined(blocks)[:, places] * units
            self._joined = [for_each_mode(whole), for_each_mode(adjoint(whole))]
        self._blocks = [CachedArray(block.swapaxes(1, 2)) for block in blocks]
        self._order, self._places = CachedArray(order), CachedArray(places)
        self._rows, self._columns = (np.cumsum([0, *x]).tolist() for x in (heights, widths))
        # A product is not vectorised if it broadcasts along its last dimension.
        self._units, self._inverses = (
            CachedArray(x.repeat(max(modes), 1)) for x in (units, 1 / units)
        )

    def _by_blocks(self, modes: Values, is_adjoint: bool) -> Values:
        pairs, spans = (
            as_pairs(modes),
            itertools.pairwise(self._rows if is_adjoint else self._columns),
        )
        parts = [_product(x, pairs[:, a:b], is_adjoint) for x, (a, b) in zip(self._blocks, spans)]
        return from_pairs(library(modes).concatenate(parts, 1))

    def __call__(self, y: Values, plus: Values = None) -> Values:
        """The sum of the vectors with the weights `y`, as coefficients, and `plus` if given."""
        if self._joined:
            return self._joined[0](y, plus)
        modes = picked(self._by_blocks(y, False), self._places)
        return multiply_add(plus, modes, self._units.like(modes))

    def adjoint(self, modes: Values, plus: Values = None) -> Values:
        """The inner products of the vectors with the coefficients `modes`, and `plus` if given."""
        if self._joined:
            return self._joined[1](modes, plus)
        y = self._by_blocks(picked(modes * self._inverses.like(modes), self._order), True)
        return y if plus is None else y + plus
