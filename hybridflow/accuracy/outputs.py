"""The errors that a run's outputs and the time of its stop may have, and those that they have.

An output has other units than the fields. So it gets the same share of its own variation that the
fields get of theirs. It need never be closer than a tenth of the change that the fields' allowed
errors would make in it, so that one which is constant or zero can meet its tolerance.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from hybridflow.accuracy.trials import Trial, Trials
from hybridflow.simulation.dense import interpolated
from hybridflow.support.types import Array

STOP_TIME = "the time of the stop"
_LEAST_RESPONSE = 0.1  # of an output's response to the fields' allowed errors: its least tolerance
_RIPPLE = 0.3  # on those errors, so that derivatives respond to them too
_ALIKE = 2.0  # An output that responds by a field's error, within this factor, has its units.
_MOST_SAMPLES = 10_000  # of a series in a run, before rounding. Those of a jump never suffice.
_FOR_LINES = 0.4  # of a series' allowed error: that of straight lines between its samples
_NOISE = 1e-6  # of a series' size: a change that may be round-off
_GIVEN = 1e-9  # of an output's size: the round-off in one that a wall's condition prescribes
# A series that starts at a peak, so many times its median size, is judged after a share of the run.
_SINGULAR, _START = 5, 0.02


def _judged(times: Array, values: Array) -> tuple[Array, Array]:
    """The samples of a series by which it is judged: all, unless it starts from a sharp peak.

    The flux through a wall that is suddenly heated starts at infinity, which no grid can reach.
    """
    sizes = np.nan_to_num(abs(values)).reshape(len(values), -1).max(axis=1)
    is_singular = sizes.argmax() <= 1 and sizes.max() > _SINGULAR * np.median(sizes)
    first = int(is_singular and math.ceil(_START * (len(times) - 1))) * (len(times) > 4)
    return times[first:], values[first:]


class OutputErrors:
    """Compares the outputs of the runs of `trials`, and the times of their stops.

    Attributes:
        allowed: The RMS error that each may have. It is infinite until `calibrate` sets it.
    """

    def __init__(self, trials: Trials) -> None:
        self._trials, tasks = trials, trials.tasks
        self._names = [n for n in tasks.kinds if n in tasks.series or n not in tasks.fields]
        stop = [STOP_TIME] if trials.goal.condition else []
        self.allowed = dict.fromkeys([*self._names, *stop], math.inf)
        self._at_writes = functools.lru_cache(4)(self._evaluated)

    def _evaluated(self, trial: Trial) -> list[dict[str, Tensor]]:
        """The outputs `(member, ...)` of a run at its start and at each judged write."""
        owner, rows = trial.trials, []
        for frame in (trial.frames[0], *trial.judged) if self._names else ():
            state = owner.on_target.to_grid(frame.state.to(owner.initial), frame.time)
            row = owner.tasks.tensors(state, frame.time, frame.carried.get("peaks"), self._names)
            rows.append({n: owner.limits.kept(x, len(trial.frames)) for n, x in row.items()})
        return rows

    def _moments(self, pieces: Iterable[Tensor]) -> tuple[Array, Array]:
        """The mean and the mean square `(member,)` of all `pieces`, outside any solids."""
        sums = torch.zeros(())
        for piece in pieces:
            rows = (torch.view_as_real(piece) if piece.is_complex() else piece).cpu().double()
            rows = rows.reshape(len(rows), -1)
            these = [(~rows.isnan()).sum(1), rows.nansum(1), rows.square().nansum(1)]
            sums = sums + torch.stack(these)
        count, total, squares = self._trials.decomp.total(np.asarray(sums))
        return total / np.maximum(count, 1), squares / np.maximum(count, 1)

    def _rms(self, values: Tensor) -> Array:
        return np.asarray(np.sqrt(self._moments([values])[1]))

    def _responses(self, trial: Trial) -> dict[str, float]:
        """The RMS change of each output when every field is moved by its allowed error."""
        owner, frame, tolerance = trial.trials, trial.frames[-1], self._trials.tolerance
        state = owner.on_target.to_grid(frame.state.to(owner.initial), frame.time)
        angles = [2 * np.pi * np.arange(n) / n for n in owner.target.points]
        shape = 1 + _RIPPLE * np.cos(1 + sum(np.ix_(*owner.decomp.local_lines(angles))))
        sizes = np.repeat(np.nan_to_num(tolerance.allowed, posinf=0), tolerance.channels)
        moved = state + torch.from_numpy(np.multiply.outer(sizes, shape)).to(state)

        def at(t: float) -> list[float]:
            usual, other = (owner.tasks.tensors(x, t, None, self._names) for x in (state, moved))
            return [float(self._rms(other[name] - usual[name]).min()) for name in self._names]

        # Only at the start does the slope on a wall not take such a move for a jump at the wall.
        pairs = zip(self._names, at(owner.began), at(frame.time))
        return {name: min(first, last) or last for name, first, last in pairs}

    def allowances(self, trial: Trial, share: float | Array) -> dict[str, Array]:
        """The error `(member,)` that each output may have: a `share` of how much it varies."""
        tolerance, rows, allowances = self._trials.tolerance, self._at_writes(trial), {}
        for name, response in self._responses(trial).items() if rows else ():
            pieces = [row[name] for row in rows]
            if name in trial.series:
                pieces = [torch.from_numpy(_judged(*trial.series[name])[1]).transpose(0, 1)]
            mean, square = self._moments(pieces)
            variation = np.sqrt(np.maximum(square - mean**2, 0))
            allowed = np.maximum(share * variation, _LEAST_RESPONSE * response)
            allowed = np.maximum(allowed, _GIVEN * np.sqrt(square))
            like = (x for x in tolerance.absolute if 1 / _ALIKE < response / x < _ALIKE)
            allowances[name] = np.where(allowed, allowed, np.inf).clip(
                max=min(like, default=np.inf)
            )
        return allowances

    def calibrate(self, trial: Trial) -> None:
        """Set the error that each output may have, from how much it varies in the run `trial`."""
        tolerance = self._trials.tolerance
        self.allowed |= {n: x.min() for n, x in self.allowances(trial, tolerance.share).items()}
        if STOP_TIME in self.allowed:
            self.allowed[STOP_TIME] = tolerance.share * (trial.reached - self._trials.began)

    def _over_time(self, first: Trial, second: Trial, name: str) -> Array | float:
        """The RMS difference `(member,)` of a series in two runs, at the sparser's samples."""
        is_steady = self._trials.parts.problem.is_steady  # Its series starts from a mere guess.
        if is_steady or name not in first.series or name not in second.series:
            return 0.0
        series = sorted((first.series[name], second.series[name]), key=lambda x: len(x[0]))
        (times, sparse), (dense_times, dense) = (_judged(*pair) for pair in series)
        shared = (dense_times[0] <= times) & (times <= dense_times[-1])
        gaps = sparse[shared] - interpolated(dense_times, dense, times[shared], 3)
        return self._rms(torch.from_numpy(gaps).transpose(0, 1))

    def distance(self, first: Trial, second: Trial) -> Array:
        """The differences `(write, member, output)` of two runs, divided by those allowed."""
        shape = len(first.judged), len(self._trials.initial), len(self.allowed)
        gaps, pairs = np.zeros(shape), [*zip(self._at_writes(first), self._at_writes(second))][1:]
        for column, name in enumerate(self._names):
            at_writes = [self._rms(a[name] - b[name]) for a, b in pairs]
            gaps[..., column] = np.maximum(at_writes, self._over_time(first, second, name))
        if STOP_TIME in self.allowed:
            gaps[-1, :, -1] = abs(first.reached - second.reached)
        return np.asarray(gaps / np.array([*self.allowed.values()]))

    def samples_for(self, trial: Trial) -> int:
        """The samples between two writes with which straight lines join a run's series closely.

        The error of a line falls with the square of its length, and is measured on lines that skip
        every other sample of the run `trial`.
        """
        trials, excess = self._trials, 0.0
        for name, series in () if trials.goal.samples else trial.series.items():
            times, values = _judged(*series)
            lines = interpolated(times[::2], values[::2], times[1:-1:2], 1)
            gaps = self._rms(torch.from_numpy(lines - values[1:-1:2]).transpose(0, 1)).max()
            allowed = self.allowed[name]
            if allowed == math.inf:  # It has not been calibrated yet.
                allowed = trials.tolerance.share * values.std() + _NOISE * abs(values).max()
            excess = max(excess, gaps / 4 / (_FOR_LINES * allowed or math.inf))
        needed = trial.samples * trials.stride(trial.setting) * math.sqrt(excess)
        needed = min(needed, _MOST_SAMPLES / trials.timetable.writes)
        return trials.samples << math.ceil(math.log2(max(needed / trials.samples, 1)))
