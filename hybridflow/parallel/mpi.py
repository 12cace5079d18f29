"""The ranks that share a prior. Some hold the state and do the work, and the rest serve them."""

import contextlib
import importlib.util
import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
from mpi4py import MPI
from mpi4py.util import pkl5

from hybridflow.errors import HybridflowError, UnsupportedError, muted
from hybridflow.parallel.decomposition import SERIAL, Decomposition, Messages
from hybridflow.parallel.launch import explain, fail
from hybridflow.support.types import Array, Points, T

_SPIN_SECONDS, _NAP_SECONDS = 2e-4, 1e-4
_PATIENCE_SECONDS = 8  # for the other ranks to meet an error that one has met


def _finishes(request: Any, seconds: float = math.inf) -> bool:
    """Waits without keeping a core busy."""
    since = time.perf_counter()
    while not request.Test():
        if (waited := time.perf_counter() - since) > seconds:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(_NAP_SECONDS)
    return True


@contextlib.contextmanager
def together() -> Iterator[None]:
    """The other ranks are in a collective that cannot be called off, so an error ends all."""
    try:
        yield
    except BaseException as error:
        fail(*explain(error))


class MpiLink:
    def __init__(self, comm: Any, mesh: Points = ()) -> None:
        self.comm, self.rank, self._axes = comm, comm.rank, len(mesh)
        if len(mesh) > 1:
            self._lines = [comm.Split(other) for other in divmod(comm.rank, mesh[1])[::-1]]

    def reduce(self, values: Array, largest: bool, along: Sequence[int] | None = None) -> Array:
        result = np.array(values, order="C")
        if along is None or along:
            comm = self.comm if along is None or len(along) == self._axes else self._lines[along[0]]
            comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), MPI.MAX if largest else MPI.SUM)
        return result

    def exchange(self, sends: Messages, receives: Messages) -> None:
        requests = [self.comm.Irecv(values, peer) for peer, values in receives]
        MPI.Request.Waitall(requests + [self.comm.Isend(values, peer) for peer, values in sends])

    def share(self, value: Any) -> Any:
        """Of any size. A tensor goes to the host, since a rank may lack a GPU."""
        is_tensor = isinstance(value, torch.Tensor)
        sent = value.detach().cpu().numpy() if is_tensor else value
        is_tensor, received = pkl5.Intracomm(self.comm).bcast((is_tensor, sent))
        if self.rank == 0:
            return value
        return torch.from_numpy(received) if is_tensor else received

    def traded(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        arrived = self.comm.alltoall([parcels.get(peer) for peer in range(self.comm.size)])
        return {peer: parcel for peer, parcel in enumerate(arrived) if parcel is not None}

    def require_solver(self) -> None:
        if importlib.util.find_spec("petsc4py") is None:
            raise UnsupportedError(
                "On several MPI ranks, implicit steps and the pressure beside solids need PETSc, "
                "but petsc4py is missing. Run without mpiexec, or add the extra [petsc] as in "
                "docs/install.md."
            )

    def solver(self, rows: Any, accuracy: float | None) -> Callable[[Array], Array]:
        self.require_solver()
        from hybridflow.parallel import petsc

        return petsc.solver(self.comm, rows, accuracy)


class Job:
    """What all groups on one communicator have in common."""

    def __init__(self, comm: Any) -> None:
        self.comm, self.link = comm, MpiLink(comm.Dup() if comm.size > 1 else comm)
        self.running: MpiGroup | None = None
        self.is_alone = False  # whether the others wait for this rank, and so cannot join a sum
        self.servers: list[Callable[..., Any]] = []  # the same on every rank, in the same order
        self._groups: dict[tuple[Points, Points], MpiGroup] = {}
        self.own_cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
        self.neighbours = [(0, self.own_cores)]  # the ranks on this node, with their cores
        if comm.size > 1:
            # A rank that died alone would leave the others waiting in a collective for ever.
            sys.excepthook = lambda _, error, __: fail(*explain(error))
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            self.neighbours = node.allgather((comm.rank, self.own_cores))
            node.Free()

    def group(self, mesh: Points = (), cuts: Points = ()) -> "MpiGroup":
        """With as many ranks to hold the state as `mesh` has."""
        if math.prod(mesh) == 1:
            mesh = cuts = ()
        if (mesh, cuts) not in self._groups:
            self._groups[mesh, cuts] = MpiGroup(self, mesh, cuts)
        return self._groups[mesh, cuts]

    @property
    def shared_run(self) -> "MpiGroup | None":
        """The group whose ranks are all at the same work, if any is."""
        return (
            None
            if self.is_alone or not (self.running and self.running.decomp.distributed)
            else self.running
        )

    def announce(self, request: Any) -> Any:
        """From the first rank to all. The others may have long to wait for it."""
        _finishes(self.comm.Ibcast(np.zeros(1)))
        return self.comm.bcast(request)


class MpiGroup:
    def __init__(self, job: Job, mesh: Points, cuts: Points) -> None:
        comm, count = job.comm, math.prod(mesh)
        self.job, self.comm, self.leads, self.size = job, comm, comm.rank == 0, comm.size
        self.holders = [k * comm.size // count for k in range(count)]  # spread over the nodes
        self.holds, self.served = comm.rank in self.holders, count < comm.size
        self._nearby = [rank for rank, _ in job.neighbours if rank in self.holders]
        self.decomp = Decomposition(mesh=mesh, cuts=cuts) if mesh else SERIAL
        if mesh:
            own = comm.Split(0 if self.holds else MPI.UNDEFINED)
            if self.holds:
                place, self._ending = self._nearby.index(comm.rank), own.Dup()
                self.decomp = Decomposition(MpiLink(own, mesh), mesh, cuts, place)

    def library(self) -> str:
        return str(MPI.Get_library_version()).splitlines()[0].split(",")[0].strip("\0 ")

    def _share_cores(self) -> None:
        """Torch may use the cores of neighbours that hold no state, which nap while it works."""
        cores = set().union(*(own for _, own in self.job.neighbours))
        if cores and "OMP_NUM_THREADS" not in os.environ:
            os.sched_setaffinity(0, cores if self.served and self.holds else self.job.own_cores)
            torch.set_num_threads(max(1, len(cores) // len(self._nearby)) if self.holds else 1)

    def run(self, work: Callable[[], T]) -> T:
        """Within another run, that one's ranks do the work."""
        at_work.append(self.job)
        try:
            return work() if self.job.running or self.size == 1 else self._run(work)
        finally:
            at_work.pop()

    def _run(self, work: Callable[[], T]) -> T:
        job = self.job
        self._share_cores()
        job.running = self
        try:
            outcome = None
            if self.holds:
                outcome = self._work(work)
            else:
                self._serve()
        finally:
            job.running = None
        if self.served:
            outcome = job.link.share(outcome)
        if isinstance(outcome, HybridflowError):
            raise outcome
        return cast(T, outcome)

    def first(self, work: Callable[[], T]) -> T:
        def alone() -> T:
            self.job.is_alone = True
            try:
                return work()
            finally:
                self.job.is_alone = False

        return work() if self.job.is_alone else self.run(lambda: self.decomp.first(alone))

    def _work(self, work: Callable[[], Any]) -> Any:
        with together(), muted(not self.leads):
            try:
                outcome = work()
            except HybridflowError as error:
                outcome = error
        failure = outcome if isinstance(outcome, HybridflowError) else None
        if len(self.holders) > 1:
            # An error reaches the script if every rank comes out. If some wait inside, it ends all.
            if not _finishes(self._ending.Ibarrier(), _PATIENCE_SECONDS if failure else math.inf):
                fail(*explain(outcome))
            outcome = next(filter(None, self._ending.allgather(failure)), outcome)
        if self.served:
            self.job.announce(None)
        return outcome

    def _serve(self) -> None:
        with together():
            while request := self.job.announce(None):
                self.job.servers[request[0]](request[1], None)


def squarest(ranks: int) -> Points:
    """A mesh of two axes, or of one if the number is prime."""
    rows = max(n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0)
    return (ranks // rows, rows) if rows > 1 else (ranks,)


_jobs: list[Job] = []
at_work: list[Job] = []  # A prior that is made within a run belongs to the last.


def job_of(comm: Any) -> Job:
    """One for each communicator, so that a run can call on any of its priors."""
    for job in _jobs:
        if job.comm == comm:
            return job
    _jobs.append(Job(comm))
    return _jobs[-1]
