"""The interface of a group of processes that share one run, and the group of one process."""

from collections.abc import Callable
from typing import Protocol

from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.support.types import T


class ProcessGroup(Protocol):
    """The processes that share one run of a solver.

    Some hold the state and run the caller's work. The others only help in Dedalus's computations.
    """

    leads: bool  # whether this process is the first, which prints
    decomp: Decomposition  # of the state, among the processes that hold it

    def run(self, work: Callable[[], T]) -> T:
        """Calls `work` on the processes that hold the state. Every process gets the result."""

    def first(self, work: Callable[[], T]) -> T:
        """Calls `work` on the first process alone. Every process gets the result."""


class Alone:
    """The `ProcessGroup` of one process, which does all work itself."""

    leads, decomp = True, SERIAL

    def run(self, work: Callable[[], T]) -> T:
        return work()

    first = run
