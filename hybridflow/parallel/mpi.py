"""MPI communicators, and the groups of ranks that share a run. Importing this starts MPI.

In a group, some ranks hold the state and run the user's work. The others wait for requests to a
server, such as Dedalus, which runs on all ranks.
"""

import contextlib
import io
import math
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from mpi4py import MPI
from mpi4py.util import pkl5

from hybridflow.errors import HybridflowError, muted
from hybridflow.parallel.decomposition import SERIAL, Decomposition
from hybridflow.parallel.launch import explain, fail
from hybridflow.support.scoped import assigned
from hybridflow.support.types import Array, Points, T

Messages = Sequence[tuple[int, Array]]  # contiguous buffers, each with the rank at its other end

_SPIN_SECONDS = 2e-4  # A wait this short is over sooner than the system would wake a sleeper.
_NAP_SECONDS = 1e-4  # between polls in a longer wait, which leaves the core to a working rank
_PATIENCE_SECONDS = 8  # for the other ranks to meet an error that one has met


def _finishes(request: Any, seconds: float = math.inf) -> bool:
    """Waits for an MPI request without keeping a core busy. False if `seconds` pass first."""
    since = time.perf_counter()
    while not request.Test():
        if (waited := time.perf_counter() - since) > seconds:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(_NAP_SECONDS)
    return True


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Ends the whole job on any error inside, since other ranks may be stuck in a collective."""
    try:
        yield
    except BaseException as error:
        fail(*explain(error))


class _HostPickler(pickle.Pickler):
    """Pickles every tensor in an object as one on the host, since another rank may have no GPU."""

    def reducer_override(self, value: Any) -> Any:
        # A parameter pickles as a wrapper round a plain tensor.
        if not isinstance(value, torch.Tensor) or isinstance(value, torch.nn.Parameter):
            return NotImplemented
        return _as_tensor, (value.numpy(force=True), value.requires_grad)


def _as_tensor(values: Array, requires_grad: bool) -> torch.Tensor:
    return torch.from_numpy(values).requires_grad_(requires_grad)


class MpiLink:
    """The MPI calls behind a `Decomposition` whose ranks form `mesh` on the communicator `comm`."""

    def __init__(self, comm: Any, mesh: Points = ()) -> None:
        self.comm, self.rank = comm, comm.rank
        # For each axis of the mesh, the ranks that line up with this one along it.
        self._lines = [comm]
        if len(mesh) > 1:
            self._lines = [comm.Split(colour) for colour in divmod(comm.rank, mesh[1])[::-1]]

    def reduce(self, values: Any, largest: bool, along: Sequence[int] | None = None) -> Array:
        """The elementwise sum or maximum over all ranks, or `along` some axes of their mesh."""
        values = values.numpy(force=True) if isinstance(values, torch.Tensor) else values
        result = np.array(values, order="C")
        if along is None or along:
            comm = self._lines[along[0]] if along and len(along) == 1 else self.comm
            comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), MPI.MAX if largest else MPI.SUM)
        return result

    def exchange(self, sends: Messages, receives: Messages) -> None:
        """Sends the buffers of `sends`, fills those of `receives`, and waits for all of them."""
        requests = [self.comm.Irecv(values, peer) for peer, values in receives]
        MPI.Request.Waitall(requests + [self.comm.Isend(values, peer) for peer, values in sends])

    def share(self, value: Any) -> Any:
        """Broadcasts rank 0's value, of any size. Other ranks get its tensors on the host."""
        stream, buffers = io.BytesIO(), list[pickle.PickleBuffer]()
        if self.rank == 0:
            _HostPickler(stream, 5, buffer_callback=buffers.append).dump(value)
        pickled, buffers = pkl5.Intracomm(self.comm).bcast((stream.getvalue(), buffers))
        return value if self.rank == 0 else pickle.loads(pickled, buffers=buffers)


def all_ranks(comm: Any) -> Decomposition:
    """Return a 1-D `Decomposition` of all ranks of `comm`, for messages tied to no grid."""
    return Decomposition(MpiLink(comm), (comm.size,), (0,)) if comm.size > 1 else SERIAL


class Job:
    """The MPI ranks of one communicator, and the bookkeeping that their groups share.

    It records which group is running, the servers (such as Dedalus) that ranks with no state answer
    for, and the cores of each rank on this node.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.ranks = all_ranks(comm.Dup() if comm.size > 1 else comm)
        self.running: MpiGroup | None = None
        self.is_alone = False  # whether the others wait for this rank, and so cannot join a sum
        self.servers: list[Callable[..., Any]] = []  # the same on every rank, in the same order
        self._groups: dict[tuple[Points, Points], MpiGroup] = {}
        self.cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
        self.neighbours = {0: self.cores}  # the cores of each rank on this node
        if comm.size > 1:
            # A rank that died alone would leave the others waiting in a collective for ever.
            sys.excepthook = lambda _, error, __: fail(*explain(error))
            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            self.neighbours = dict(node.allgather((comm.rank, self.cores)))
            node.Free()

    def group(self, mesh: Points = (), cuts: Points = ()) -> "MpiGroup":
        """Return the group whose `mesh` of ranks splits the state along the grid's axes `cuts`.

        By default rank 0 holds the whole state.
        """
        if math.prod(mesh) == 1:
            mesh = cuts = ()
        if (mesh, cuts) not in self._groups:
            self._groups[mesh, cuts] = MpiGroup(self, mesh, cuts)
        return self._groups[mesh, cuts]

    @property
    def shared_run(self) -> "MpiGroup | None":
        """The group of MPI ranks now working together on a distributed state, or None."""
        group = self.running
        return group if group and group.decomp.distributed and not self.is_alone else None

    def announce(self, request: Any) -> Any:
        """Broadcasts rank 0's request. The ranks that wait for it sleep meanwhile."""
        _finishes(self.comm.Ibcast(np.zeros(1)))
        return self.comm.bcast(request)


class MpiGroup:
    """The ranks of an MPI job, divided into those that hold the state and those that only serve.

    Each of the `holders` has a part of the grid, and runs the caller's work. The other ranks wait
    for requests to a server, such as Dedalus. It implements `ProcessGroup`.
    """

    def __init__(self, job: Job, mesh: Points, cuts: Points) -> None:
        comm, count = job.comm, math.prod(mesh)
        self.job = job
        self.size, self.leads = comm.size, comm.rank == 0
        self.holders = [k * comm.size // count for k in range(count)]  # spread over the nodes
        self.holds = comm.rank in self.holders
        self.served = count < comm.size  # whether some ranks hold no state, and only serve
        self._nearby = [rank for rank in job.neighbours if rank in self.holders]
        self.decomp = Decomposition(mesh=mesh, cuts=cuts) if mesh else SERIAL
        if mesh:
            holders = comm.Split(0 if self.holds else MPI.UNDEFINED)
            if self.holds:
                self._ending = holders.Dup()  # Its barrier cannot match a collective of the work.
                place = self._nearby.index(comm.rank)
                self.decomp = Decomposition(MpiLink(holders, mesh), mesh, cuts, place)

    def library(self) -> str:
        """The name and version of the MPI library."""
        return str(MPI.Get_library_version()).splitlines()[0].split(",")[0].strip("\0 ")

    def _share_cores(self) -> None:
        """Give the threads of the ranks that hold the state all cores of their node.

        The other ranks mostly sleep. Nothing changes if the user has set OMP_NUM_THREADS.
        """
        cores = set().union(*self.job.neighbours.values())
        if cores and "OMP_NUM_THREADS" not in os.environ:
            os.sched_setaffinity(0, cores if self.served and self.holds else self.job.cores)
            torch.set_num_threads(max(1, len(cores) // len(self._nearby)) if self.holds else 1)

    def run(self, work: Callable[[], T]) -> T:
        """Call `work` on the ranks that hold the state, and return its result on every rank.

        Inside another run, it is called at once on the ranks that are already at work.
        """
        at_work.append(self.job)
        try:
            return work() if self.job.running or self.size == 1 else self._run(work)
        finally:
            at_work.pop()

    def _run(self, work: Callable[[], T]) -> T:
        """Call `work` on the ranks that hold the state, while the others answer their requests.

        Every rank returns the result, or raises the `HybridflowError` that ended the work.
        """
        self._share_cores()
        with assigned(self.job, running=self):
            outcome = self._work(work) if self.holds else self._serve()
        if self.served:
            outcome = self.job.ranks.shared(outcome)
        if isinstance(outcome, HybridflowError):
            raise outcome
        return cast(T, outcome)

    def first(self, work: Callable[[], T]) -> T:
        """Calls `work` on rank 0 alone, with `job.is_alone` set. Every rank gets the result."""
        alone = assigned(self.job, is_alone=True)(work)
        return work() if self.job.is_alone else self.run(lambda: self.decomp.first(alone))

    def _work(self, work: Callable[[], Any]) -> Any:
        """Call `work` on a rank that holds the state, and then release the ranks that serve it.

        Returns the result, or the `HybridflowError` of the lowest rank that has met one.
        """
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

    def _serve(self) -> Any:
        """On a rank with no state, join in each computation that rank 0 announces, until None."""
        with together():
            while request := self.job.announce(None):
                self.job.servers[request[0]](request[1], None)


def squarest(ranks: int) -> Points:
    """The mesh of so many `ranks` that is nearest to a square. A prime number gives one axis."""
    rows = max(n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0)
    return (ranks // rows, rows) if rows > 1 else (ranks,)


_jobs: list[Job] = []
at_work: list[Job] = []  # the jobs of the nested runs. A prior made in a run belongs to the last.


def job_of(comm: Any) -> Job:
    """Return the one `Job` of an MPI communicator, which all priors on that communicator share."""
    for job in _jobs:
        if job.comm == comm:
            return job
    _jobs.append(Job(comm))
    return _jobs[-1]
