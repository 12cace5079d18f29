"""The limits on the wall time and the memory of the trial runs that choose a solver."""

import contextlib
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import HybridflowWarning
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.progress import status_line
from hybridflow.support.memory import available_bytes

_TRIALS_KEPT = 16  # about how many trials hold their states at a time
# Steps often lengthen after a start, so a trial's pace is believed only slowly. It is ended after
# some seconds if it needs vastly more than is left, or after a share of that if it needs much more.
_EARLY_SECONDS, _EARLY_OVERRUN = 5, 1000
_LATE_SHARE, _LATE_OVERRUN = 1 / 8, 5


class OutOfTime(Exception):
    """The search for a solver has reached its time limit. The message says how far it got."""


class TooSlow(Exception):
    """A trial run has passed its own time limit, as when a quicker solver is already known."""


@dataclass
class Limits:
    """The limits on wall time and memory that all trial runs of one search for a solver share."""

    seconds: float
    memory: float  # in bytes, on each rank
    show: Callable[[str], object]  # tells the user what is being tried
    started: float = math.nan  # the clock's reading when the first trials were set up

    def start(self, decomp: Decomposition) -> None:
        """Start counting wall time against the limit, unless the count has already begun."""
        self.started = decomp.clock() if math.isnan(self.started) else self.started

    def left(self, now: float) -> float:
        """The seconds of the time limit that remain when the wall clock reads `now`."""
        return self.started + self.seconds - now

    def forbids(self, now: float, spent: float = 0, needed: float = 0) -> bool:
        """Whether to abandon a trial run, since the time limit has passed or is sure to.

        The run has taken `spent` seconds, and at its present pace takes `needed` more.
        """
        left = self.left(now)
        is_hopeless = spent > _EARLY_SECONDS and needed > _EARLY_OVERRUN * left
        is_late = spent > _LATE_SHARE * left and needed > _LATE_OVERRUN * left
        return left < 0 or is_hopeless or is_late

    def kept(self, state: Tensor, count: int) -> Tensor:
        """Return `state` for storage: as it is, or mapped to a scratch file if memory is short.

        `count` is the number of such states that each trial run stores.
        """
        if _TRIALS_KEPT * count * state.nbytes <= self.memory or not state.numel():
            return state
        with tempfile.TemporaryFile() as file:
            values = state.cpu().numpy()
            mapped = np.memmap(file, values.dtype, "w+", shape=values.shape)
        mapped[:] = values
        return torch.from_numpy(mapped)


@contextlib.contextmanager
def searching(name: str, shown: bool, seconds: float, memory: float | None) -> Iterator[Limits]:
    """Open a search for a solver: yield its `Limits`, with a status line `name` if `shown`.

    `memory` is in bytes, and defaults to half of what is available. Warnings are silenced within
    the block, since some trial runs are meant to blow up.
    """
    silenced = warnings.catch_warnings(action="ignore", category=HybridflowWarning)
    with status_line(name, shown) as show, silenced, np.errstate(all="ignore"):
        yield Limits(seconds, memory or available_bytes() / 2, show)
