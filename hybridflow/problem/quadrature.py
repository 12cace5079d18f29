"""Finds the cells whose centres misrepresent a formula, and integrates over them adaptively.

Boxes are bisected where interval arithmetic shows that the formula can vary in them. So a feature
is found however thin it is, and the work does not grow with the number of cells that it leaves out.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybridflow.problem.equations.algebra import Expr, coordinate
from hybridflow.problem.equations.enclosures import LARGEST, enclosure
from hybridflow.problem.equations.evaluation import evaluate
from hybridflow.support.types import TINY, Array

# Shares of the range of a formula's cell means:
_SMOOTH = 0.05  # A box in which it varies by less holds no feature that matters.
_ROUGH_ERROR, _FINE_ERROR = 3e-3, 1e-9  # the error of a box in the search, and in the quadrature
_MISREAD = 0.01  # A cell is misread if its mean is further from what the centres suggest.
_ROUND_OFF = 1e-9  # of the formula's size: a smaller range is noise
_INSET = 1e-9  # of a cell. A jump that is so near a face lies on it.
_THINNEST = 1e-10  # of a cell: a box that is not split again
_REACH = 2  # cells from a misread one that are averaged too, since they hold a peak's tails
_FIRST_BOXES = 2**10  # into which a search first cuts the grid, since fewer cost as much
# The quadrature may take so many boxes, and so many more for each cell, but no search more than
# the last number.
_FREE_BOXES, _BOXES_IN_A_CELL, _MOST_BOXES = 2**12, 32, 2**16
_MOST_ROUNDS = 200  # of bisection: enough to reach the thinnest box along three axes in turn
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5  # the nodes of two-point quadrature on [0, 1]


@dataclass(frozen=True, eq=False)
class CellLine:
    """The cells along one axis, with the points `centres` in them, between their `edges`.

    If the first cell straddles the seam of a periodic axis, `edges` has one more entry, and the
    last piece belongs to that cell. Along a line that `is_flat`, formulas are taken at the centres.
    Unless it `averages`, they are so along all the lines of its grid.
    """

    edges: Array
    centres: Array
    is_flat: bool = False
    averages: bool = True

    @property
    def wraps(self) -> bool:
        """Whether the first cell has a second piece, at the far end of the axis."""
        return len(self.edges) > len(self.centres) + 1

    @functools.cached_property
    def widths(self) -> Array:
        """The width of each cell."""
        pieces = np.arange(len(self.edges) - 1) % len(self.centres)
        return np.bincount(pieces, np.diff(self.edges))

    def piece(self, x: Array, side: Any = "right") -> Array:
        """The pieces that hold the coordinates `x`. On an edge it is the one on that `side`."""
        return np.asarray(self.edges.searchsorted(x, side).clip(1, len(self.edges) - 1) - 1)

    def cell(self, x: Array) -> Array:
        """The cells that hold the coordinates `x`."""
        return self.piece(x) % len(self.centres)

    def beside(self, cells: Array, step: Any) -> Array:
        """The cells that lie `step` places on from `cells`, or the last one before a wall."""
        count = len(self.centres)
        return np.asarray(
            (cells + step) % count if self.wraps else (cells + step).clip(0, count - 1)
        )


Lines = tuple[CellLine, ...]
Guides = tuple[Expr, ...]  # functions of position, all of which the boxes are to resolve


def _values(guides: Guides, places: Sequence[Array]) -> Array:
    """The `guides` at scattered `places`, as `(..., guide)`."""
    known = {coordinate(axis): x for axis, x in enumerate(places)}
    return np.stack([evaluate(x, known) + 0 * places[0] for x in guides], -1).clip(max=LARGEST)


class _Boxes(NamedTuple):
    """Boxes that cover some cells. Each is a part of one cell, or a block of whole ones."""

    low: Array  # `(box, axis)`
    high: Array
    is_long: Array  # `(box, axis)`: whether it spans several cells
    cell: Array  # the flat index of its first cell
    share: Array  # of that cell's volume
    spread: Array  # `(box, guide)`: the width of the guide's bounds
    mean: Array  # `(box, guide)`, by Gauss's rule

    def means(self) -> tuple[Array, Array, Array]:
        """The cells, their means `(cell, guide)`, and the place among them of each box's cell."""
        cells, places = np.unique(self.cell, return_inverse=True)
        sums = [np.bincount(places, self.share * x) for x in self.mean.T]
        return cells, np.transpose(sums / np.bincount(places, self.share)), places


def _range(means: Array) -> Array:
    """The range `(guide,)` of the finite ones among `means`, `(cell, guide)`."""
    finite = np.isfinite(means)
    low, high = (
        means.min(0, where=finite, initial=np.inf),
        means.max(0, where=finite, initial=-np.inf),
    )
    return np.asarray(np.fmax(high - low, _ROUND_OFF * abs(high)).clip(TINY, LARGEST))


class _Bisection:
    """Refines boxes on the grid of `lines` until the `guides` hardly vary in any."""

    def __init__(self, guides: Guides, lines: Lines) -> None:
        self._guides, self._lines = guides, lines
        self.shape = tuple(len(line.centres) for line in lines)

    def _ends(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The corners of boxes as formulas see them: off the faces, or on a flat line's centres."""
        ends = []
        for line, a, b in zip(self._lines, low.T, high.T):
            first, last = line.piece(a), line.piece(b, "left")
            inset = _INSET * line.widths[first % len(line.centres)]
            limits = line.edges[first] + inset, line.edges[last + 1] - inset
            flat = (line.centres[x % len(line.centres)] for x in (first, last))
            ends.append(list(flat) if line.is_flat else [a.clip(*limits), b.clip(*limits)])
        corners = np.transpose(ends, (1, 2, 0))
        return corners[0], corners[1]

    def _spread(self, low: Array, high: Array) -> Array:
        boxes = {coordinate(axis): ends for axis, ends in enumerate(zip(low.T, high.T))}
        bounds = (enclosure(guide, boxes) for guide in self._guides)
        spread = np.stack([most - least + 0 * low[:, 0] for least, most in bounds], -1)
        return np.asarray(np.where(np.isnan(spread), np.inf, spread))

    def nodes(self, low: Array, high: Array) -> Array:
        """The nodes `(axis, box, node)` of Gauss's rule in boxes. They have equal weights."""
        low, high = self._ends(low, high)
        shares = itertools.product(*([0.5] if x.is_flat else _GAUSS for x in self._lines))
        return np.asarray(
            low.T[..., None] + (high - low).T[..., None] * np.transpose([*shares])[:, None]
        )

    def boxes(self, low: Array, high: Array) -> _Boxes:
        """Bound and integrate the guides in the boxes with the corners `low` and `high`."""
        axes = list(zip(self._lines, low.T, high.T))
        is_long = np.transpose([x.piece(b, "left") > x.piece(a) for x, a, b in axes])
        cells = [line.cell(a) for line, a, _ in axes]
        shares = [((b - a) / x.widths[i]).clip(max=1) for (x, a, b), i in zip(axes, cells)]
        mean = _values(self._guides, list(self.nodes(low, high))).mean(1)
        place = np.ravel_multi_index(cells, self.shape), np.prod(shares, 0)
        return _Boxes(low, high, is_long, *place, self._spread(*self._ends(low, high)), mean)

    def _halves(self, parents: _Boxes, scales: Array) -> _Boxes:
        """Bisect boxes along the axes on which the guides vary most, or along all if none shows.

        A block is cut at faces, and only along the axes where it has several cells.
        """
        low, high, is_long = parents[:3]
        is_open: Any = np.where(
            is_long.any(1, keepdims=True), is_long, [not x.is_flat for x in self._lines]
        )
        if is_open.sum(1).max() > 1:
            ends, is_axis = self._ends(low, high), np.eye(len(self._lines), dtype=bool)[:, None]
            midlines = (np.concatenate(np.where(is_axis, x, np.mean(ends, 0))) for x in ends)
            spread = (self._spread(*midlines) / scales).max(1).reshape(len(self._lines), -1).T
            spread = np.where(is_open, spread, 0)
            is_open &= 2 * spread >= spread.max(1)[:, None]
        for axis, line in enumerate(self._lines):
            (rows,) = np.nonzero(is_open[:, axis])
            a, b = low[rows, axis], high[rows, axis]
            first, last = line.piece(a), line.piece(b, "left")
            middle = np.where(last > first, line.edges[(first + last + 1) // 2], (a + b) / 2)
            low, high, is_open = (np.concatenate([x, x[rows]]) for x in (low, high, is_open))
            high[rows, axis] = low[len(low) - len(rows) :, axis] = middle
        return self.boxes(low, high)

    def refined(self, boxes: _Boxes, error: float, most: int, smooth: float = 0) -> _Boxes:
        """Bisect the boxes that can err most, down to `error` or up to about `most` boxes.

        A box in which the guides vary by less than `smooth` stays whole, and so does a cell in
        which one is unbounded.
        """
        for _ in range(_MOST_ROUNDS):
            is_block, is_bounded = boxes.is_long.any(1), np.isfinite(boxes.spread)
            errors = (
                np.where(is_bounded, boxes.spread, 0) * np.where(is_block, 1, boxes.share)[:, None]
            )
            errors[((boxes.high - boxes.low) < self._thinnest).any(1)] = 0
            scales = np.maximum(_range(boxes.means()[1]), errors.max(0))
            errors = np.where(is_bounded.all(1), (errors / scales).max(1), is_block)
            errors *= (errors > error) & (boxes.spread > smooth * scales).any(1)
            if len(errors) >= most or not errors.any():
                break
            is_split = errors > errors.max() / 8
            halves = self._halves(_Boxes(*(x[is_split] for x in boxes)), scales)
            boxes = _Boxes(*(np.concatenate([x[~is_split], y]) for x, y in zip(boxes, halves)))
        return boxes

    @functools.cached_property
    def _thinnest(self) -> Array:
        return np.array([_THINNEST * line.widths.max() for line in self._lines])

    def is_regular(self, cells: Array) -> Array:
        """Whether the guides are bounded in each of `cells`, up to its faces, unlike 1/r at 0."""
        ends = []
        for line, i in zip(self._lines, np.unravel_index(cells, self.shape)):
            outset = _INSET * line.widths[i]
            faces = line.edges[i] - outset, line.edges[i + 1] + outset
            ends.append((line.centres[i],) * 2 if line.is_flat else faces)
        return np.asarray(np.isfinite(self._spread(*np.transpose(ends, (1, 2, 0)))).all(1))

    def around(self, cells: Array, step: int, axis: int) -> Array:
        """The flat indices of the cells that lie `step` places on from `cells` along `axis`."""
        indices = list(np.unravel_index(cells, self.shape))
        indices[axis] = self._lines[axis].beside(indices[axis], step)
        return np.ravel_multi_index(indices, self.shape)

    def at_centres(self, cells: Array) -> Array:
        """The guides `(cell, guide)` at the centres of some cells."""
        indices = np.unravel_index(cells, self.shape)
        return _values(self._guides, [line.centres[i] for line, i in zip(self._lines, indices)])


class Misreading(NamedTuple):
    """The cells whose means of some formulas are not what their values at the centres suggest."""

    cells: Array  # flat indices
    # By how much each mean lies above (positive) or below the values at all centres nearby, as a
    # share of the formula's range. Where it is not 0, the centres miss a feature altogether.
    hidden: Array


@functools.lru_cache(256)
@np.errstate(all="ignore")
def misreading(guides: Guides, lines: Lines) -> Misreading:
    """Search a whole grid for jumps within cells, and for features too narrow for them."""
    search = _Bisection(guides, lines)
    count = round(_FIRST_BOXES ** (1 / max(1, sum(n > 1 for n in search.shape))))
    cuts = [
        x.edges[np.unique(np.linspace(0, len(x.edges) - 1, count + 1).astype(int))] for x in lines
    ]
    meshes = (np.meshgrid(*(x[part] for x in cuts)) for part in (slice(-1), slice(1, None)))
    low, high = (np.reshape(mesh, (len(lines), -1)).T for mesh in meshes)
    boxes = search.refined(search.boxes(low, high), _ROUGH_ERROR, _MOST_BOXES, _SMOOTH)
    cells, means, places = boxes.means()
    is_block, is_regular = np.bincount(places, boxes.is_long.any(1)) > 0, search.is_regular(cells)
    scales, is_known = _range(means[is_regular]), is_regular & ~is_block
    cells, means = cells[is_known], means[is_known]
    centre = search.at_centres(cells)
    near, curvature = [centre], 0 * centre
    for axis in (k for k, line in enumerate(lines) if not line.is_flat):
        sides = [search.around(cells, step, axis) for step in (-1, 1)]
        near += map(search.at_centres, sides)
        is_inner = ((sides[0] != cells) & (sides[1] != cells))[:, None]
        curvature += is_inner * (near[-2] - 2 * centre + near[-1])
    misses = np.minimum(abs(means - centre), abs(means - centre - curvature / 24)) / scales
    excess = np.nan_to_num(means - means.clip(np.min(near, 0), np.max(near, 0))) / scales
    excess = np.take_along_axis(excess, abs(excess).argmax(1)[:, None], 1)[:, 0]
    is_misread = (misses > _MISREAD).any(1)
    return Misreading(cells[is_misread], (excess * (abs(excess) > _MISREAD))[is_misread])


class Rule(NamedTuple):
    """A quadrature for the means over some cells: `matrix @ f(*places)` is that in each."""

    cells: Array  # sorted flat indices
    places: Array  # `(axis, node)`
    owners: Array  # the flat index of each node's cell
    matrix: Any


@np.errstate(all="ignore")
def rule(
    guides: Guides, lines: Lines, cells: Array, reach: bool, weight: Expr | None
) -> Rule | None:
    """A quadrature that resolves the `guides` in `cells`, and with `reach` in those around them.

    With a `weight`, a function of position, it gives weighted means for a source. A feature that is
    thinner than its cell is then shared with the neighbours that it lies towards, so that it keeps
    its centroid as well as its integral. A cell with a singularity is left out, and the result is
    None if all are.
    """
    from scipy import sparse  # slow to import

    search, wide = _Bisection(guides, lines), [k for k, x in enumerate(lines) if not x.is_flat]
    for axis in wide if reach else ():
        cells = np.unique([search.around(cells, n, axis) for n in range(-_REACH, _REACH + 1)])
    if not len(cells := cells[search.is_regular(cells)]):
        return None
    pieces = np.array(np.unravel_index(cells, search.shape))
    for axis in (k for k in wide if lines[k].wraps):
        twins = pieces[:, pieces[axis] == 0]
        twins[axis] = search.shape[axis]
        pieces = np.concatenate([pieces, twins], 1)
    low, high = (np.transpose([x.edges[i + n] for x, i in zip(lines, pieces)]) for n in (0, 1))
    most = min(_FREE_BOXES + _BOXES_IN_A_CELL * len(cells), _MOST_BOXES + len(cells))
    boxes = search.refined(search.boxes(low, high), _FINE_ERROR, most)
    is_singular = ~np.isfinite(boxes.spread + boxes.mean).all(1)
    boxes = _Boxes(*(x[~np.isin(boxes.cell, boxes.cell[is_singular])] for x in boxes))
    nodes = search.nodes(boxes.low, boxes.high)
    places, owners = nodes.reshape(len(lines), -1), boxes.cell.repeat(nodes.shape[2])
    cells, rows = np.unique(owners, return_inverse=True)
    weights = boxes.share.repeat(nodes.shape[2])
    if weight is not None:
        weights = weights * np.nan_to_num(abs(_values((weight,), list(places))[:, 0])).clip(TINY)
    totals, columns = np.bincount(rows, weights), np.arange(len(rows))
    shape = len(cells), len(rows)
    matrix = sparse.csr_array((weights, (rows, columns)), shape)
    if weight is not None and len(cells):
        moves = _moves(search, lines, Rule(cells, places, rows, matrix / totals[:, None]), guides)
        for targets, shares in moves:
            there, here = ((weights * shares, (x, columns)) for x in (targets[rows], rows))
            matrix = matrix + sparse.csr_array(there, shape) - sparse.csr_array(here, shape)
    matrix = (sparse.diags_array(1 / totals) @ matrix).tocsr()
    matrix.eliminate_zeros()
    return Rule(cells, places, owners, matrix)


def _moves(
    search: _Bisection, lines: Lines, plain: Rule, guides: Guides
) -> list[tuple[Array, Array]]:
    """For each axis, the row that each cell shares a thin feature with, and each node's share.

    `plain` gives the cells' means, and has rows in place of flat indices as its `owners`. The
    shares are linear in position, with a mean of 0 in each cell, so that a constant does not move.
    """
    cells, rows, values = plain.cells, plain.owners, _values(guides, list(plain.places))
    means, moves, total = plain.matrix @ values, [], np.zeros(len(cells))
    for axis, line in ((k, x) for k, x in enumerate(lines) if not x.is_flat):
        before, after = (search.around(cells, step, axis) for step in (-1, 1))
        low, high = search.at_centres(before), search.at_centres(after)
        index = np.unravel_index(cells, search.shape)[axis][rows]
        offsets = (plain.places[axis] - line.centres[index]) / line.widths[index]
        offsets -= len(line.centres) * (line.wraps & (offsets > 1))
        offsets -= (plain.matrix @ offsets)[rows]
        excess = means - (low + high) / 2
        is_thin = abs(excess) > abs(high - low) + _MISREAD * _range(means)
        centroids = np.where(is_thin, plain.matrix @ (offsets[:, None] * values) / excess, 0)
        centroid = centroids[np.arange(len(cells)), abs(centroids).argmax(1)]
        wanted = np.where(centroid > 0, after, before)
        targets = cells.searchsorted(wanted).clip(max=len(cells) - 1)
        centroid *= (cells[targets] == wanted) & (wanted != cells)
        moves.append((targets, np.sign(centroid)[rows] * offsets))
        total += abs(centroid)
    return [(targets, shares / total.clip(1)[rows]) for targets, shares in moves]


def flattened(line: CellLine) -> CellLine:
    """`line` with formulas taken at its centres, and not averaged along it."""
    edges = line.edges[: len(line.centres) + 1]
    return dataclasses.replace(line, edges=edges, is_flat=True)
