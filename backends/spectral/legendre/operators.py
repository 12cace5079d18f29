"""Linear operators on Legendre-Fourier coefficients, and the blocks into which they fall.

A *coefficient* has the index `channel*degrees + degree`. A *half* is the even or the odd degrees of
one channel, and has the index `2*channel + degree % 2`. Between walls that mirror each other, most
operators couple only some halves. Most are also real, once some channels are multiplied by i, as
the velocity along the walls is for `div(u) = 0`. Each of the two halves the cost of a product.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.spectral.legendre.basis import LegendreBasis, quadrature
from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.equations.evaluation import on_mesh
from hybridflow.problem.equations.pde import Linear, Term
from hybridflow.support.tensors import CachedArray, Values, multiply_add, picked
from hybridflow.support.types import Array
from hybridflow.timestepping.linear import Map
from hybridflow.timestepping.mode_matrices import ModeMatrix, chained

Link = tuple[int, int]  # two nodes of a graph that are joined
MOST_JOINED = 2**16  # entries in all modes, up to which one product is quicker than its blocks'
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
            profile = on_mesh(expr.diff(symbol), basis.mesh(nodes, (1,) * len(basis.sizes))).ravel()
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
        """For each coefficient of so many `channels`, a unit, 1 or i, in which the operator is real.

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
                symbols.append(along if phases is None else along * phases[column * n] / phases[row * n])
                matrices.append(inside * across[np.ix_(rows % n, columns % n)])
        product = chained(real_if_possible(np.array(symbols).T), np.reshape(matrices, (len(matrices), -1)))
        return product.reshape(self._modes, len(rows), len(columns))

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


def _product(block: Array) -> Map:
    """The map that multiplies by matrices `(mode, row, column)`, or by one for all modes.

    It takes `(batch, column, mode, 2)` to `(batch, row, mode, 2)`: real and imaginary parts.
    """
    if np.iscomplexobj(block):
        matrices = for_each_mode(block)
        return lambda pairs: torch.view_as_real(matrices(torch.view_as_complex(pairs)))
    if len(block) == 1:
        matrix = CachedArray(block[0])
        return lambda pairs: (matrix.like(pairs) @ pairs.flatten(2)).unflatten(2, (-1, 2))
    transposes = CachedArray(block.swapaxes(1, 2))

    def product(pairs: Tensor) -> Tensor:
        # With each mode's vectors as rows, not columns, a batched product is many times quicker.
        rows = torch.bmm(pairs.permute(2, 0, 3, 1).flatten(1, 2), transposes.like(pairs))
        return rows.unflatten(1, (-1, 2)).permute(1, 3, 0, 2)

    return product


def block_matrix(
    blocks: Sequence[Array], order: Array, phases: Array, synthesises: bool
) -> Callable[..., Values]:
    """A map from `(batch, column, mode)` to `(batch, row, mode)`, block-diagonal for each mode.

    `blocks` are the arrays `(mode, row, column)` on the diagonal. One side of the map is Legendre
    coefficients, which the blocks hold in the `order` given and in the units `phases`. That side
    is the result if the map `synthesises`, and else the argument. A second argument is added.
    """
    units, places = phases[: len(order), None], np.argsort(order)
    if max(map(len, blocks)) * len(order) ** 2 <= MOST_JOINED:
        whole = joined(blocks)
        return for_each_mode(whole[:, places] * units if synthesises else whole[..., places] / units.T)
    products, widths = list(map(_product, blocks)), [block.shape[2] for block in blocks]
    index = CachedArray(places if synthesises else order)
    factors = CachedArray(units if synthesises else 1 / units)

    def apply(modes: Tensor, plus: Values = None) -> Values:
        if not synthesises:
            modes = picked(modes * factors.like(modes), index)
        parts = torch.view_as_real(modes).split(widths, 1)
        result = torch.view_as_complex(torch.cat([f(x) for f, x in zip(products, parts)], 1).contiguous())
        if synthesises:
            return multiply_add(plus, picked(result, index), factors.like(result))
        return result if plus is None else result + plus

    return apply
