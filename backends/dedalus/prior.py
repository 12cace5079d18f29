"""Dedalus behind `Prior.step`."""

import copy
import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from torch import Tensor

from hybridflow.backends.dedalus.imports import MPI, numexpr
from hybridflow.backends.dedalus.operations import Stepping
from hybridflow.backends.dedalus.problem import DedalusProblem
from hybridflow.backends.dedalus.rewriting import Built, understood
from hybridflow.backends.dedalus.service import Builder, Service
from hybridflow.backends.dedalus.translation import build_ivp
from hybridflow.backends.dedalus.values import THIN
from hybridflow.backends.shared import SharedPrior
from hybridflow.errors import InputError, choice, count, warn
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import is_first_rank, require_one_job
from hybridflow.parallel.mpi import MpiGroup, job_of, squarest
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.discretisation import Blueprint
from hybridflow.problem.grid import grid_points
from hybridflow.problem.problem import Problem
from hybridflow.settings import MULTISTEP, START_UP
from hybridflow.support.channels import Operator
from hybridflow.support.types import Points
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.timed_state import stamp_of

SCHEMES = ("RK111", "RK222", "RK443")
# These read earlier steps, or their pressure. Each has a stand-in of about its order.
_STAND_INS = {
    **dict.fromkeys(("SBDF1", "CNAB1"), "RK111"),
    **dict.fromkeys(("SBDF2", "CNAB2", "MCNAB2", "CNLF2", "RKGFY"), "RK222"),
    **dict.fromkeys(("SBDF3", "SBDF4", "RKSMR"), "RK443"),
}


def _scheme(scheme: Any) -> str:
    name = choice("scheme", str(getattr(scheme, "__name__", scheme)), (*SCHEMES, *_STAND_INS))
    if name in _STAND_INS and is_first_rank():
        warn(
            f"The prior takes {_STAND_INS[name]} in place of {name}, which remembers earlier "
            "steps. Each correction would make that memory wrong."
        )
    return _STAND_INS.get(name, name)


def _squarest(ranks: int, dimension: int) -> Points:
    return squarest(ranks) if dimension == 3 else (ranks,)


def _mesh(mesh: Sequence[int], ranks: int, dimension: int) -> Points:
    sizes = tuple(count("A size of the mesh", size) for size in mesh)
    if math.prod(sizes) != ranks or len(sizes) >= max(dimension, 2):
        raise InputError(
            f"The mesh {sizes} does not fit. It needs fewer axes than the problem's {dimension}, "
            f"and its product must be the number of ranks, {ranks}."
        )
    return sizes


def _without_thin(points: Any, target: Sequence[int]) -> Any:
    if isinstance(points, (list, tuple)) and len(points) == len(target):
        return [n for n, full in zip(points, target) if count("target", full) > THIN]
    return points


def _builder(build: Callable[..., Any], target: Sequence[int]) -> Builder:
    """Calls a user's function with the keywords for `d3.Distributor` that it accepts."""
    parameters = inspect.signature(build).parameters
    any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    accepted = [name for name in ("comm", "mesh") if any_keyword or name in parameters]
    if "comm" not in accepted and MPI.COMM_WORLD.size > 1:
        raise InputError(
            "Under MPI the function must take `**parallel` and pass it on: "
            "`d3.Distributor(coords, dtype=np.float64, **parallel)`."
        )

    def call(points: Points, comm: Any, mesh: Any) -> Built:
        given, sizes = {"comm": comm, "mesh": mesh}, iter(points)
        whole = tuple(next(sizes) if n > THIN else n for n in target)
        return understood(build(whole, **{name: given[name] for name in accepted}))

    return call


class DedalusPrior(SharedPrior):
    """Dedalus on a grid of `points`, spread over the ranks of `comm` (default: all of them).

        prior = DedalusPrior(problem, points=(32, 32))
        prior = DedalusPrior(build, points=(32, 16), target=(96, 48))

    Args:
        problem: A `Problem`, or a function `build(points, **parallel)` that returns a `d3.IVP`
            with its initial state set. docs/dedalus.md says what it must do.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: For each `tau`. Default: the fewest that are stable.
        scheme: "RK443", "RK222" or "RK111". One of these stands in for any other of Dedalus's.
        target: The grid to correct to. Only a function needs it.
        comm: An mpi4py communicator.
        mesh: The process mesh. Default: as nearly square as the ranks allow.
        correcting: How many ranks share out the state and the corrector. Default: all. With one
            GPU for the whole job, give 1.
        tolerance: With one, a substep is halved until its estimated RMS error is below that.

    No gradient passes through its `step`.
    """

    name, passes_gradients = "dedalus", False
    group: MpiGroup

    def __init__(
        self,
        problem: Problem | Callable[..., Any],
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        scheme: Any = "RK443",
        *,
        target: Sequence[int] | None = None,
        comm: Any = None,
        mesh: Sequence[int] | None = None,
        correcting: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.scheme = _scheme(scheme)
        if comm is None:
            require_one_job(MPI.COMM_WORLD.size)
        job = job_of(MPI.COMM_WORLD if comm is None else comm)
        self.group = job.group()
        size = job.comm.size
        holders = size if correcting is None else min(count("correcting", correcting), size)
        numexpr.set_num_threads(1)
        self._plans: dict[Decomposition, Callable[[Points], Blueprint]] = {}
        if isinstance(problem, Problem):
            if target is not None:
                raise InputError("A Problem's target grid is its domain. Leave `target` out.")
            self.problem, axes = problem.for_spectral_solvers(), len(problem.points)
            # On a coarse chebyshev axis, tau terms err in another way than our own polynomials.
            self.is_imitated = all(axis.spacing == "uniform" for axis in problem.axes)
        elif not callable(problem) or not isinstance(target, (list, tuple)):
            raise InputError(
                "Give a Problem, or a function that builds a d3.IVP and the grid to correct "
                "it to, as in DedalusPrior(build, points=(32, 16), target=(128, 64))."
            )
        else:
            points, fine = _without_thin(points, target), _without_thin(target, target)
            fine, axes = grid_points(fine, len(fine), "target"), len(fine)
        if axes == 1 and size > 1 and self.group.leads:
            warn("Dedalus cannot distribute a 1-D problem, so one rank runs it. Drop mpiexec.")
        if mesh is None:  # Ranks cannot share out an axis that has one mode.
            mesh = (1, size) if target and target[0] <= THIN < axes + 1 else _squarest(size, axes)
        else:
            mesh = _mesh(mesh, size, axes + (target is not None and axes == 2))

        def group(count: int) -> MpiGroup:
            """Our transforms want the last axis whole, and Dedalus's the first."""
            own = (
                tuple(n for n in mesh if n > 1)
                if count == size and axes == 3
                else _squarest(count, axes)
            )
            first = 0 if target is None else 2 if axes == 3 and own == mesh[1:] else 1
            return job.group(own, tuple(range(first, first + len(own)))) if axes > 1 else self.group

        self._spread = group(holders)
        if isinstance(problem, Problem):
            self.service = Service(self._translator(group(size)), job, mesh, axes)
        else:
            assert target is not None
            self.service = Service(_builder(problem, target), job, mesh, axes)
            self.problem = DedalusProblem(self.service, fine)
        super().__init__(self.problem, points, substeps, tolerance)
        if isinstance(self.problem, DedalusProblem) and self.points != self.problem.points:
            self.problem.compare_with_grid(self.points)

    def _translator(self, everyone: MpiGroup) -> Builder:
        """Every rank needs the equations, and those can depend on the initial state."""

        def prepare() -> None:
            self._blueprints(everyone.decomp)

        def build(points: Points, comm: Any, mesh: Any) -> Built:
            return build_ivp(self._blueprints(everyone.decomp)(points), comm, mesh)

        everyone.run(prepare)
        return build

    def _blueprints(self, decomp: Decomposition) -> Callable[[Points], Blueprint]:
        assert isinstance(self.problem, Problem)
        if decomp not in self._plans:
            self._plans[decomp] = self.problem.on(decomp).space.blueprints()
        return self._plans[decomp]

    def with_problem(self, problem: BaseProblem) -> "DedalusPrior":
        """Dedalus has to build it anew, and does so on this rank alone."""
        assert isinstance(problem, Problem)
        other = DedalusPrior(problem, self.points, self._substeps, self.scheme, comm=MPI.COMM_SELF)
        other.tolerance = self.tolerance
        return other

    def with_scheme(self, scheme: Any) -> Self:
        """The same prior with another of Dedalus's timesteppers."""
        other = copy.copy(self)
        other.scheme = _scheme(scheme)
        return other.configured(self.points, self._substeps)

    def stepping(self, service: Service, t: float, tau: float) -> Stepping | None:
        """How `service` can take this prior's step by itself, if it is ours."""
        if service is not self.service or self.has_own_step:
            return None
        controller = dataclasses.replace(self._controller(tau, self.substeps(tau)), observe=None)
        return Stepping(
            self.points, self.scheme, self.problem.timeline.intervals(t, tau), controller
        )

    def march(self, state: Tensor, interval: float, scheme: str) -> Iterator[Tensor]:
        """The states after each `interval` by Dedalus's own timestepper, as a rival in comparisons.

        A multistep scheme's start-up, with its factorisations, is done before this returns.
        """
        substeps, first = self.substeps(interval), START_UP * (scheme in MULTISTEP)
        embed, extract = self._embedding()
        service, t = functools.partial(self.service, self.decomp), stamp_of(state) or 0.0
        service("start_march", self.points, [embed(state)], scheme, t, interval / substeps, first)
        counts = itertools.chain([substeps - first], itertools.repeat(substeps))
        return (
            extract(service("march", self.points, [], interval / substeps, n)[0]) for n in counts
        )

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"scheme": self.scheme}

    def _embedding(self) -> tuple[Operator, Operator]:
        """To the grid values of Dedalus's problem, and back."""
        if not isinstance(self.problem, Problem):
            return (lambda state: state), (lambda state: state)
        plan = self._blueprints(self.decomp)(self.points)
        return plan.embed, plan.extract

    def _solver(self) -> Advance:
        self.service.grids.add(self.points)

        def advance(state: Tensor, intervals: Sequence[Interval], controller: Controller) -> Tensor:
            embed, extract = self._embedding()
            # An observer would see only this rank's modes.
            stepping = Stepping(
                self.points, self.scheme, intervals, dataclasses.replace(controller, observe=None)
            )
            return extract(
                self.service(self.decomp, "step", self.points, [embed(state)], stepping)[0]
            )

        return advance
