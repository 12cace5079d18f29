"""Linear operators on Legendre-Fourier coefficients, and the blocks into which they fall.

A *coefficient* has the index `channel*degrees + degree`. A *half* is the even or the odd degrees of
one channel, and has the index `2*channel + degree % 2`. Between walls that mirror each other, most
operators couple only some halves. Most are also real, once some channels are multiplied by i, as
the velocity along the walls is for `div(u) = 0`. Each of the two halves the cost of a product.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch

from hybridflow.backends.spectral.legendre.basis import LegendreBasis, quadrature
from hybridflow.problem.equations.algebra import jets
from hybridflow.problem.equations.evaluation import on_mesh
from hybridflow.problem.equations.pde import Linear, Term
from hybridflow.support.tensors import CachedArray, Values
from hybridflow.support.types import Array
from hybridflow.timestepping.mode_matrices import chained

Link = tuple[int, int]  # two nodes of a graph that are joined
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
    """The block-diagonal matrices `(mode, row, column)` with these `blocks` on their diagonals."""
    result = np.zeros((len(blocks[0]), *np.sum([x.shape[1:] for x in blocks], 0)), np.result_type(*blocks))
    row = column = 0
    for block in blocks:
        result[:, row : (row := row + block.shape[1]), column : (column := column + block.shape[2])] = block
    return result


class BlockMatrix:
    """A map from `(batch, column, mode)` to `(batch, row, mode)`, block-diagonal for each mode.

    `blocks` are the arrays `(mode, row, column)` on the diagonal. One side of the map is Legendre
    coefficients, which the blocks take in the `order` given and in the units `phases`. It is the
    result if the map `synthesises`, and else the argument.
    """

    def __init__(
        self, blocks: Sequence[Array], order: Array, phases: Array, synthesises: bool
    ) -> None:
        self._blocks, self._synthesises = blocks, synthesises
        self._is_real = not any(map(np.iscomplexobj, blocks))
        self._transposes = [CachedArray(x.swapaxes(1, 2) + (0 if self._is_real else 0j)) for x in blocks]
        self._widths = [block.shape[2] for block in blocks]
        self._order = CachedArray(np.argsort(order) if synthesises else order)
        units = (phases if synthesises else phases.conj())[: len(order), None]
        self._units = CachedArray(units) if units.imag.any() else None

    def __call__(self, modes: Values, plus: Values = None) -> Values:
        """Multiply each mode of `modes` by its matrix, and add `plus` if it is given."""
        if type(modes) is np.ndarray:
            ...
        batch, _, count = modes.shape
        if not self._synthesises:
            modes = self._turned(modes).index_select(1, self._order.like(modes))
        # Each mode's vectors become the rows of a matrix, which is the quickest way to multiply.
        vectors = (torch.view_as_real(modes) if self._is_real else modes[..., None]).permute(2, 0, 3, 1)
        vectors = vectors.contiguous().flatten(1, 2).split(self._widths, 2)
        products = [torch.bmm(x, matrix.like(x)) for x, matrix in zip(vectors, self._transposes)]
        result = torch.cat(products, 2).unflatten(1, (batch, -1)).permute(1, 3, 0, 2).contiguous()
        result = torch.view_as_complex(result) if self._is_real else result[..., 0]
        if self._synthesises:
            result = self._turned(result.index_select(1, self._order.like(result)))
        return result if plus is None else result + plus

    def _turned(self, modes: Values) -> Values:
        return modes if self._units is None else modes * self._units.like(modes)

    def times(self, columns: Array) -> Array:
        """The map's product with a few `columns` for each mode, `(mode, row, column)`."""
        return np.asarray(self(torch.from_numpy(columns.T + 0j)).numpy().T)
