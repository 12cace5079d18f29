"""The interface of a group of processes that share one run, and the group of one process."""

from collections.abc import Callable
from typing import Protocol

from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.support.types import T


class ProcessGroup(Protocol):
    """The processes that share a prior. Some hold the state, and their leader prints."""

    @property
    def leads(self) -> bool: ...

    @property
    def decomp(self) -> Decomposition:
        """How those share out the state."""

    def run(self, work: Callable[[], T]) -> T:
        """Those do `work` while the others serve them. Every process gets the result."""

    def first(self, work: Callable[[], T]) -> T:
        """The leader does `work` alone. Every process gets the result."""


class Alone:
    """The group of one process."""

    leads, decomp = True, SERIAL

    def run(self, work: Callable[[], T]) -> T:
        return work()

    first = run
