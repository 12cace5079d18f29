"""The ranks that share a prior. The leader runs the user's work; the others serve its requests."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch

from hybridflow.backends.dedalus.imports import MPI, pkl5
from hybridflow.errors import HybridflowError
from hybridflow.protocols import Array, T
from hybridflow.support.launch import explain, fail

Server = Callable[[Sequence[float], Array | None], Array | None]

_HEADER, _DONE = 12, -1
_SPIN_SECONDS, _NAP_SECONDS = 2e-4, 1e-4


class MpiTeam:
    def __init__(self, comm: Any) -> None:
        self.comm, self.leads, self.size = comm, comm.rank == 0, comm.size
        self.running = False
        self._servers: list[Server] = []
        if self.size > 1:
            # A rank that died alone would leave the others waiting in a collective for ever.
            sys.excepthook = lambda _, error, __: fail(*explain(error))
            self._lend_cores()

    def _lend_cores(self) -> None:
        """The leader's torch may use the cores of its neighbours, which nap while it works."""
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        known = hasattr(os, "sched_getaffinity")
        cores = set().union(*node.allgather(os.sched_getaffinity(0) if known else set()))
        node.Free()
        if not self.leads:
            torch.set_num_threads(1)
        elif cores and "OMP_NUM_THREADS" not in os.environ:
            os.sched_setaffinity(0, cores)
            torch.set_num_threads(len(cores))

    def library(self) -> str:
        return str(MPI.Get_library_version()).splitlines()[0].split(",")[0].strip("\0 ")

    def register(self, server: Server) -> int:
        """Every rank registers the same servers in the same order."""
        self._servers.append(server)
        return len(self._servers) - 1

    def request(self, server: int, numbers: Sequence[float], data: Array) -> Array:
        """From the leader, inside `run`: every rank calls the server, and only it has `data`."""
        with self._together():
            self._announce([server, *numbers])
            result = self._servers[server](numbers, data)
        assert result is not None
        return result

    def run(self, work: Callable[[], T]) -> T:
        if self.running or self.size == 1:
            return work()
        outcome: Any = None
        self.running = True
        try:
            if self.leads:
                try:
                    outcome = work()
                except HybridflowError as error:
                    outcome = error
                except BaseException as error:
                    fail(*explain(error))
                self._announce([_DONE])
            else:
                self._serve()
        finally:
            self.running = False
        shared = self._share(outcome)
        if isinstance(shared, HybridflowError):
            raise shared
        return cast(T, outcome if self.leads else shared)

    def _share(self, outcome: Any) -> Any:
        """The leader's result, of any size. A tensor goes to the host: a rank may lack a GPU."""
        is_tensor = isinstance(outcome, torch.Tensor)
        sent = outcome.detach().cpu().numpy() if is_tensor else outcome
        is_tensor, received = pkl5.Intracomm(self.comm).bcast((is_tensor, sent))
        return torch.from_numpy(received) if is_tensor else received

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """The other ranks are in a collective that cannot be called off, so an error ends all."""
        try:
            yield
        except BaseException as error:
            fail(*explain(error))

    def _announce(self, numbers: Sequence[float]) -> None:
        header = np.zeros(_HEADER)
        header[: len(numbers)] = numbers
        self.comm.Ibcast(header).Wait()

    def _serve(self) -> None:
        header = np.zeros(_HEADER)
        with self._together():
            while True:
                waiting, since = self.comm.Ibcast(header), time.perf_counter()
                while not waiting.Test():
                    if time.perf_counter() - since > _SPIN_SECONDS:
                        time.sleep(_NAP_SECONDS)
                if header[0] == _DONE:
                    return
                self._servers[int(header[0])](header[1:].tolist(), None)


_teams: list[MpiTeam] = []


def team_of(comm: Any) -> MpiTeam:
    """One team for each communicator, so that its leader can call on any of its priors."""
    for team in _teams:
        if team.comm == comm:
            return team
    _teams.append(MpiTeam(comm))
    return _teams[-1]


class Blocks:
    """Moves arrays `(..., *space)` between the leader and each rank's block of the grid."""

    def __init__(self, comm: Any, points: Sequence[int], own: Sequence[slice]) -> None:
        self.comm, self.points = comm, tuple(points)
        ends = np.empty((comm.size, len(points), 2), dtype=np.int64)
        mine = np.array([part.indices(n)[:2] for part, n in zip(own, points)], dtype=np.int64)
        comm.Allgather(mine, ends)
        self._places: list[Any] = [(..., *(slice(*pair) for pair in rank)) for rank in ends]
        self._shapes = ends[..., 1] - ends[..., 0]

    def _counts(self, leading: Sequence[int]) -> Array:
        counts: Array = self._shapes.prod(axis=1) * np.prod(leading)
        return counts

    def scatter(self, whole: Array | None, leading: Sequence[int]) -> Array:
        if whole is not None and self.comm.size == 1:
            return whole
        own, packed = np.empty((*leading, *self._shapes[self.comm.rank])), None
        if whole is not None:
            flat = np.concatenate([whole[place].ravel() for place in self._places])
            packed = [flat, self._counts(leading)]
        self.comm.Scatterv(packed, own)
        return own

    def gather(self, own: Array) -> Array | None:
        if self.comm.size == 1:
            return own
        own = np.ascontiguousarray(own)
        if self.comm.rank:
            self.comm.Gatherv(own, None)
            return None
        leading = own.shape[: -len(self.points)]
        counts = self._counts(leading)
        flat, whole = np.empty(counts.sum()), np.empty((*leading, *self.points))
        self.comm.Gatherv(own, [flat, counts])
        for place, part in zip(self._places, np.split(flat, counts.cumsum()[:-1])):
            whole[place] = part.reshape(whole[place].shape)
        return whole
