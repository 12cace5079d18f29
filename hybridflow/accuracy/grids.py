"""The ladder of grids that a search climbs, and the coarsest of them that holds the data.

Runs that all lose the same ripple or source agree with each other, and are all wrong. So a grid
must first resolve the initial state and the coefficients.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from hybridflow.accuracy.differences import sizes
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.method.norms import variation
from hybridflow.support.numbers import fast_size
from hybridflow.support.types import Array, Points

OCTAVE = 8  # levels from one grid to the one with twice its points along each axis
ROUND_OFF = 1e-13  # the share of a field's size that a few transforms in float64 may change
# The levels between two grids that are compared. In flux form they nest. For a series in 2-D or 3-D
# the coarser has about half the unknowns.
_FLUX_STRIDE, _SERIES_STRIDE, _SERIES_STRIDE_3D = 8, 4, 3
_MOST_REFINED = 81  # A target grid that is coarser still was not meant for this tolerance.
FEWEST_POINTS = 8  # along an axis. Fewer save no time.
_SLACK = 0.96  # A size that transforms quickly may fall short of the one asked by this factor.
_MOST_LOST = 0.2  # the share of a field's or a coefficient's variation that a grid may lose
_PLATEAU = 0.9  # If a finer grid still loses this share of what the last lost, a ripple lies apart.
# An axis is held back if cutting it to the first share of its points loses under the second share
# of what that loses along another.
_KEPT, _FAR_BETTER = 0.7, 0.3
_MOST_TIMES = 24  # at which data that change in time are looked at


def is_within(points: Points, grid: Points) -> bool:
    """Whether a grid of size `points` is no finer than one of size `grid` along any axis."""
    return all(n <= m for n, m in zip(points, grid))


def octaves(coarse: Points, fine: Points) -> float:
    """How often the points double from the grid `coarse` to `fine`, in the mean over the axes."""
    return float(np.log2(np.divide(fine, coarse)).mean())


def scaled(trials: Trials, points: Points, factors: float | Array, most: float = 1) -> Points:
    """The size of a grid with about `factors` times the `points`: one factor, or one for each axis.

    A spectral basis gets sizes with a fast FFT. No grid is coarser than that of a solver whose grid
    cannot be changed, nor finer than `most` times the target grid.
    """
    target, solver, counts = trials.target.points, trials.solver, []
    lowest = [FEWEST_POINTS] * len(target) if solver.is_configurable else solver.points
    for n, factor, low, high in zip(points, np.broadcast_to(factors, len(points)), lowest, target):
        size = math.ceil(n * factor) if trials.is_low_order else fast_size(_SLACK * n * factor)
        counts.append(n if factor == 1 else min(math.ceil(most * high), max(low, size)))
    return trials.target.suited(tuple(counts), target)


def coefficients(trials: Trials) -> list[Tensor]:
    """The coefficients and sources that vary in space, each less its mean and shaped as a state.

    Time-dependent ones are sampled at several times. For finite volumes, the nearness to a wall
    counts as a coefficient. Only a grid close to the target resolves it, and so no run misses a
    thin boundary layer.
    """
    space, times = trials.target, trials.times_between if trials.target.timeline.driven else []
    moving = [x for t in times[:: len(times) // _MOST_TIMES + 1] for x in space.data_at(t)]
    fields = (x[None, None].to(trials.initial) for x in (*space.geometry()[0], *moving))
    return [variation(trials.decomp, x.expand_as(trials.initial[:1])) for x in fields]


def losses(trials: Trials, field: Tensor, grids: Sequence[Points], increment: bool) -> Array:
    """The RMS `(grid, member, field)` of the part of a target-grid `field` that each grid loses.

    The `grids` go from fine to coarse. Each is restricted from the one before, which is cheap.
    """
    space, finer, squares = trials.target, trials.target.points, []
    for points in grids:
        coarse = space.resample(field, points, increment)
        squares.append(sizes(trials, [field - space.resample(coarse, finer, increment)])[0] ** 2)
        field, finer = coarse, points
    return np.asarray(np.sqrt(np.cumsum(squares, axis=0)))


class Ladder:
    """The grids of the problem of `trials`, by level.

    Level 0 is the target grid, but for any axes that have been held back since they need less.

    Attributes:
        level: That of the present grid.
        made: The grids of the last two runs, if they are to be compared with the present one in
            place of those one and two strides below it.
        stride: The levels from a grid down to the next with which it is compared.
        bottom: The highest level with the coarsest grid.
        nests: Whether each stride past the target is a whole refinement of the grid before. That
            spares a low-order scheme's interpolation, and costs little in 1-D.
    """

    def __init__(self, trials: Trials) -> None:
        self._trials, self._target, self._grids = trials, trials.target.points, dict[int, Points]()
        self.level, self.made = 0, list[Points]()
        self.nests = trials.is_low_order and len(self._target) == 1
        self._lags = np.zeros(len(self._target), int)  # in levels, of each axis
        for_series = _SERIES_STRIDE if len(trials.target.points) < 3 else _SERIES_STRIDE_3D
        self.stride, self.bottom = _FLUX_STRIDE if trials.is_low_order else for_series, 0
        while self.points(self.bottom) != self.points(-20 * OCTAVE):
            self.bottom -= self.stride

    def points(self, level: int) -> Points:
        """The size of the grid of `level`."""
        if level > 0 and self.nests:
            base = self._trials.refinement((self._target[0] + 1,))
            return (self._target[0] * base ** math.ceil(level / self.stride),)
        if level not in self._grids:
            factors = 2 ** ((level - self._lags) / OCTAVE)
            self._grids[level] = scaled(self._trials, self._target, factors, max(1, factors.max()))
        return self._grids[level]

    @property
    def grid(self) -> Points:
        """The size of the present grid."""
        return self.points(self.level)

    def below(self, places: int) -> Points:
        """The grid that lies so many `places` below the present one in a comparison of runs."""
        if places and self.made:
            return self.made[places - 1]
        return self.points(self.level - places * self.stride)

    def holding(self, points: Points, stride: int = 0) -> int:
        """The lowest level that holds `points` or the target grid, of those `stride` apart."""
        levels = range(self.bottom, top := int(self._lags.max()), stride or self.stride)
        return next((level for level in levels if is_within(points, self.points(level))), top)

    def hold_back(self, run: Trial, most: int) -> int:
        """Keep the next grid from refining those axes that resolve a spectral `run` far better.

        They lag by a stride more, or by at `most` so many levels. The levels are then counted anew,
        and it returns the number by which all have fallen.
        """
        trials, points, lost = run.trials, run.setting.points, []
        is_small = trials.work(points, 1) < 2 * trials.work((0,), 1)  # Fewer points save little.
        if trials.is_low_order or len(points) == 1 or is_small or not trials.can_refine:
            return 0
        states = trials.snapshots(run, most=4)[0].double()
        for axis in range(len(points)):
            grid = tuple(max(4, round(_KEPT * n)) if k == axis else n for k, n in enumerate(points))
            back = trials.target.resample(trials.target.resample(states, grid), points)
            lost.append(trials.tolerance.worst(sizes(trials, [states - back])))
        self._lags += min(most, self.stride) * (np.array(lost) < _FAR_BETTER * max(lost))
        self._lags -= (fallen := int(self._lags.min()))
        self._grids.clear()
        return fallen

    def adopt(self, points: Points) -> int:
        """Make the grid of `points` that of the nearest level, and return that level."""
        level = self.holding(points, 1)
        level -= not level and points != self._target
        self._grids[level] = points
        return level

    def obstacle(self, level: int) -> str:
        """Why no run can be made on `level`: "grid" or "memory". It is "" if one can."""
        trials, points = self._trials, self.points(level)
        if level > 0 and not (trials.can_refine and trials.refinement(points) <= _MOST_REFINED):
            return "grid"
        written: float = trials.values(self._target) * trials.refinement(points) ** len(points)
        values, written = (n / trials.decomp.size for n in (trials.values(points), written))
        return (
            "" if trials.limits.has_room(values, written, trials.solver.is_implicit) else "memory"
        )

    def holding_data(self) -> int:
        """The lowest level that resolves the initial state and the coefficients.

        Its grid must keep most of the variation of each. What it loses of the state must also be a
        decaying tail, of which each finer grid loses less, since an isolated ripple may seed an
        instability however small it is. Shallow water with dry land gets the target grid.
        """
        trials, levels = self._trials, range(-self.stride, self.bottom - 1, -self.stride)
        if trials.target.has_shore or not levels:
            return 0
        initial, grids = trials.initial, list(map(self.points, levels))
        whole, size = sizes(trials, [variation(trials.decomp, initial), initial])
        lost, noise = losses(trials, initial, grids, False), ROUND_OFF * size
        holds = (lost <= _MOST_LOST * whole + noise).all(axis=(1, 2))
        holds[:-1] &= ~((lost[:-1] > _PLATEAU * lost[1:]) & (lost[:-1] > noise)).any(axis=(1, 2))
        for field in coefficients(trials):
            most = _MOST_LOST * sizes(trials, [field])
            holds &= (losses(trials, field, grids, True) <= most).any(axis=(1, 2))
        return -self.stride * int(np.cumprod(holds).sum())
