"""The time and the memory that trials may take."""

import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition

_TRIALS_KEPT = 16  # Some so many are in memory at a time.


class OutOfTime(Exception):
    """The argument says how far the last trial got, and what held it back."""


class TooSlow(Exception):
    """A trial takes longer than another that would do."""


@dataclass
class Limits:
    seconds: float
    memory: float  # in bytes, on each rank
    show: Callable[[str], object]  # what is being tried
    started: float = math.nan

    def start(self, decomp: Decomposition) -> None:
        self.started = decomp.clock() if math.isnan(self.started) else self.started

    def forbids(self, now: float, spent: float, needed: float) -> bool:
        """For a trial that has run for `spent` seconds, and at its present pace `needed` more.

        Steps often lengthen after a start, so the pace is believed only slowly.
        """
        left = self.started + self.seconds - now
        hopeless = (spent > 5 and needed > 1000 * left) or (spent > left / 8 and needed > 5 * left)
        return left < 0 or hopeless

    def kept(self, state: Tensor, count: int) -> Tensor:
        """One of so many states of a trial. If they would crowd the memory, it lies in a file."""
        if _TRIALS_KEPT * count * state.nbytes <= self.memory or not state.numel():
            return state
        with tempfile.TemporaryFile() as file:
            values = state.cpu().numpy()
            mapped = np.memmap(file, values.dtype, "w+", shape=values.shape)
        mapped[:] = values
        return torch.from_numpy(mapped)
