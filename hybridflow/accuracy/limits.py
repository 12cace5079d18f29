"""The limits on the time and the memory of a search, and a model of what a run needs of each."""

import contextlib
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import HybridflowWarning, InputError
from hybridflow.method.prior import BasePrior
from hybridflow.parallel.launch import launched_ranks
from hybridflow.parallel.progress import status_line
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import BYTES_PER_VALUE, label
from hybridflow.problem.problem import Problem
from hybridflow.simulation.parts import ModelParts
from hybridflow.support.channels import channel_count
from hybridflow.support.memory import available_bytes
from hybridflow.support.numbers import spelt

IMPLICIT_BYTES = 3000  # for each unknown of the implicit scheme, with its share of the matrices
TARGET_BYTES = 80  # for each value on the target grid, in the copies that a write goes through
CHEAP_SECONDS = 0.25  # of work, up to which a run is made on the target grid or repeated freely
DEAR_SECONDS = 2.0  # of work, from which a run is not repeated or refined on a mere chance
_TRIALS_KEPT = 6  # The states of all trials take at most so many times those of the last.
# The seconds of a step on a typical core: a fixed part, and a part for each value of the state.
_IMPLICIT_STEP, _CFL_STEP, _EXPLICIT_STEP = (5e-4, 1e-6), (5e-5, 5e-9), (2e-4, 1e-7)
# Steps often lengthen after a start, so a trial's pace is believed only slowly. It is ended after
# some seconds if it needs vastly more than is left, or after a share of that if it needs much more.
_EARLY_SECONDS, _EARLY_OVERRUN = 5, 1000
_LATE_SHARE, _LATE_OVERRUN = 1 / 8, 5


class OutOfTime(Exception):
    """The search for a solver has reached its time limit. The message says how far it got."""


def work(solver: BasePrior, values: float, steps: float) -> float:
    """The seconds that `steps` steps of a state of so many `values` take on a typical core.

    This count stands in for the clock, so that the same call always makes the same choices.
    """
    explicit = _CFL_STEP if solver.chooses_steps else _EXPLICIT_STEP
    fixed, each = _IMPLICIT_STEP if solver.is_implicit else explicit
    return steps * (fixed + each * values)


@dataclass
class Limits:
    """The limits on wall time and memory that all trial runs of one search for a solver share."""

    seconds: float
    memory: float  # in bytes, on each rank
    show: Callable[[str], object] = str  # tells the user what is being tried
    started: float = 0.0  # the clock's reading at the start of the search

    def forbids(self, now: float, spent: float = 0, needed: float = 0) -> bool:
        """Whether to abandon a trial run, since the time limit has passed or is sure to.

        The run has taken `spent` seconds, and at its present pace takes `needed` more.
        """
        left = self.started + self.seconds - now
        is_hopeless = spent > _EARLY_SECONDS and needed > _EARLY_OVERRUN * left
        is_late = spent > _LATE_SHARE * left and needed > _LATE_OVERRUN * left
        return left < 0 or is_hopeless or is_late

    def has_room(self, values: float, target_values: float, is_implicit: bool) -> bool:
        """Whether a run fits in memory, given a rank's values on its grid and on the target."""
        each = IMPLICIT_BYTES if is_implicit else BYTES_PER_VALUE
        return each * values + TARGET_BYTES * target_values <= self.memory

    def kept(self, state: Tensor, count: int) -> Tensor:
        """Return `state` for storage: as it is, or mapped to a scratch file if memory is short.

        `count` is the number of such states that each trial run stores.
        """
        if _TRIALS_KEPT * count * state.nbytes <= self.memory or not state.numel():
            return state
        with tempfile.NamedTemporaryFile() as file:  # Unlike NumPy's, this map keeps no file open.
            mapped = torch.from_file(file.name, True, state.numel(), dtype=state.dtype)
        return mapped.view(state.shape).copy_(state)


def require_room(problem: BaseProblem, memory: float) -> None:
    """Raise `InputError` if the work on the target grid alone needs over `memory` bytes on a rank.

    That is to write the states, and to impose constraints or evaluate data that vary in space.
    """
    is_plain = isinstance(problem, Problem) and not (
        problem.pde.varies_in_space or problem.pde.multipliers
    )
    values = channel_count(problem.state_fields) * math.prod(problem.points) / launched_ranks()
    if (needed := (TARGET_BYTES if is_plain else BYTES_PER_VALUE) * values) > memory:
        raise InputError(
            f"A target grid of {label(problem.points)} points takes about {spelt(needed)} bytes, "
            f"and the limit is {spelt(memory)}. Raise memory_limit (--memory-limit), lower the "
            "points, or add MPI ranks."
        )


def _default_memory(parts: ModelParts) -> float:
    """The bytes that a search may take on each rank: half of the host's or the GPU's."""
    total = available_bytes()
    if parts.device.type == "cuda":
        total = min(total, torch.cuda.get_device_properties(parts.device).total_memory)
    return float(parts.decomp.least(np.array(total / 2)))


@contextlib.contextmanager
def searching(
    parts: ModelParts, name: str, shown: bool, seconds: float, memory: float | None
) -> Iterator[Limits]:
    """Open a search for a solver: yield its `Limits`, with a status line `name` if `shown`.

    Warnings are silenced within the block, since some trial runs are meant to blow up.
    """
    silenced = warnings.catch_warnings(action="ignore", category=HybridflowWarning)
    with status_line(name, shown) as show, silenced, np.errstate(all="ignore"), torch.no_grad():
        yield Limits(seconds, memory or _default_memory(parts), show, parts.decomp.clock())
