"""The differences between trial runs, and the errors in space and in time that follow from them."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from hybridflow.accuracy.outputs import OutputErrors
from hybridflow.accuracy.tolerance import HUGE
from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.method.norms import field_rms
from hybridflow.problem.grid import nested_points
from hybridflow.support.types import Array, Points

_LEAST_VARIATION = 1e-6  # of a field's RMS, so that a percentage of a uniform field can be met
# Bounds on the ratio of successive changes between grids, against luck and against divergence.
_LEAST_RATIO, _LEAST_AVERAGED_RATIO, _MOST_RATIO = 0.25, 0.1, 0.75


def sizes(trials: Trials, states: Iterable[Tensor]) -> Array:
    """The RMS `(state, member, field)` of each field of the `states`, outside any solids."""
    states = map(trials.target.counted, states)
    rms = [field_rms(trials.decomp, x, trials.target.state_fields).cpu().numpy() for x in states]
    finite = np.nan_to_num(rms, nan=HUGE).clip(max=HUGE)
    return np.asarray(finite / trials.target.fluid_share**0.5)


def variations(trials: Trials, trial: Trial | None = None) -> Array:
    """Each field's RMS deviation `(member, field)` from its mean over space and a run's writes.

    If no trial is given, only the initial state counts.
    """
    states = [frame.state for frame in (trial.frames[0], *trial.judged)] if trial else []
    is_steady = trials.parts.problem.is_steady
    states = states[is_steady:] or [trials.initial]  # A guess does not count.
    mean = sum(trials.decomp.grid_mean(x.to(trials.initial)) for x in states) / len(states)
    squares = sizes(trials, (x.to(trials.initial) - mean for x in states)) ** 2
    least = _LEAST_VARIATION * sizes(trials, states).max(axis=0)
    rms = np.sqrt(squares.mean(axis=0))
    # A uniform field of a steady problem has only its size to take a share of.
    return np.asarray(np.where(rms > least, rms, least / (_LEAST_VARIATION if is_steady else 1)))


def variation(trials: Trials, trial: Trial | None = None) -> Array:
    """The smallest nonzero `variations` among the members of a batch, `(field,)`."""
    rms = variations(trials, trial)
    return np.asarray(rms.min(axis=0, where=rms > 0, initial=HUGE) * rms.any(axis=0))


def _even_ratio(ratio: Array, cosine: Array, uneven: float) -> Array:
    """The factor q^u by which errors fall in a refinement that is u = `uneven` times the last.

    The errors of three grids are e, e q and e q^(1 + u), and `ratio` is that of the two changes
    between them. The m-th powers of errors subtract, where m runs from 1 for changes that line up
    to 2 for orthogonal ones, by their `cosine`. With Q = q^m, `ratio^m = Q (1 - Q^u)/(1 - Q)`.
    """
    power, factors = 2 - cosine, np.linspace(1e-4, 1 - 1e-4, 4096)
    found = np.interp(ratio**power, factors * (1 - factors**uneven) / (1 - factors), factors)
    return np.asarray(found ** (uneven / power))


class RunDifferences:
    """Measures how the runs of `trials` differ, in their fields and their `outputs`."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self.outputs = trials, OutputErrors(trials)

    def grid(self, fine: Trial) -> Points:
        """The grid on which coarser runs are compared with the run `fine`.

        A spectral solution is interpolated exactly, so its own grid serves. A low-order scheme's
        interpolation is a part of its error, so its runs are compared on the target grid.
        """
        is_exact = fine.trials.target is self._trials.target and not self._trials.is_low_order
        return fine.setting.points if is_exact else self._trials.target.points

    def _states(self, trial: Trial, points: Points) -> Iterator[Tensor]:
        """Yield a run's state at each judged write, in float64 on the grid of `points`."""
        trials, owner = self._trials, trial.trials
        factor = owner.target.points[0] // trials.target.points[0]
        for frame in trial.judged:
            state = frame.state.to(trials.initial)
            if factor > 1:
                state = owner.target.resample(state, owner.target.points)
                state = nested_points(state, owner.parts.prior.problem.axes, factor, trials.decomp)
            yield trials.target.resample(state, points)

    def of_fields(self, fine: Trial, other: Trial, points: Points | None = None) -> Array:
        """The RMS difference `(write, member, field)` of two runs, by default on `grid(fine)`."""
        runs = (self._states(run, points or self.grid(fine)) for run in (fine, other))
        return sizes(self._trials, (a - b for a, b in zip(*runs)))

    def between(self, fine: Trial, other: Trial, points: Points | None = None) -> Array:
        """The difference `(write, member, quantity)` of two runs, in fields and outputs."""
        gaps = self.of_fields(fine, other, points), self.outputs.distance(fine, other)
        return np.concatenate(gaps, axis=2)

    def padded(self, errors: Array) -> Array:
        """The `errors` of the fields, with no error for each of the other quantities."""
        return np.pad(errors, [(0, 0), (0, 0), (0, len(self.outputs.allowed))])

    def remainder(
        self, coarse: Trial, middle: Trial, fine: Trial, uneven: float = 1
    ) -> tuple[Array, float]:
        """Estimate the spatial error of the last of three runs on successively finer grids.

        Let d1 and d2 be the changes between them, r = |d2|/|d1|, and c the cosine of their angle.
        If all further changes fall and line up alike, their sum has the norm
        `|d2| r sqrt((1 + r c)/((1 - r c)(1 - r^2)))`. Returns that, and r where it matters most.
        The second refinement may be `uneven` times the first, by logarithm. Then r is that for
        refinements like the second.
        """
        trials, space, points = self._trials, self._trials.target, self.grid(fine)
        # In flux form, only a run on another grid than the target has an error of interpolation.
        averaged = trials.is_low_order and fine.setting.points == space.points
        runs, rows = (coarse, middle, fine), []
        for states in zip(
            *(self._states(x, x.setting.points if averaged else points) for x in runs)
        ):
            changes = []
            for run, early, late in zip(runs, states, states[1:]):
                grid = run.setting.points if averaged else points
                changes.append(space.resample(space.resample(late, grid) - early, points, True))
            rows.append(sizes(trials, [*changes, changes[0] + changes[1]]))
        pairs = (coarse, middle), (middle, fine), (coarse, fine)
        outputs = [self.outputs.distance(*pair) for pair in pairs]
        first, last, both = np.concatenate([np.swapaxes(rows, 0, 1), outputs], axis=3) + 1 / HUGE
        cosine = (both**2 - first**2 - last**2) / (2 * first * last)
        second_order = (middle.setting.points[0] / fine.setting.points[0]) ** 2
        least = np.full(first.shape[2], min(_LEAST_RATIO**uneven, second_order))
        if averaged:
            least[: len(trials.tolerance.names)] = _LEAST_AVERAGED_RATIO
        cosine, ratio = np.clip(cosine, 0, 1), last / first
        if uneven != 1:
            ratio = _even_ratio(ratio, cosine, uneven)
        ratio = np.clip(ratio, least, _MOST_RATIO**uneven)
        alike = ratio * cosine
        errors = last * ratio * np.sqrt((1 + alike) / (1 - alike) / (1 - ratio**2))
        return errors, float(ratio.flat[trials.tolerance.ratios(errors).argmax()])
