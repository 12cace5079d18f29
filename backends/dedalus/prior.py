"""`DedalusPrior`, which makes Dedalus the coarse solver of a hybrid model."""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from hybridflow.backends.dedalus.grids import THIN
from hybridflow.backends.dedalus.imports import MPI, numexpr
from hybridflow.backends.dedalus.rewriting import PreparedIvp, prepared_ivp
from hybridflow.backends.dedalus.script import LiveScript
from hybridflow.backends.dedalus.service import Service
from hybridflow.backends.dedalus.translation import build_ivp
from hybridflow.backends.lifted.prior import METHODS, LiftedPrior
from hybridflow.backends.lifted.problem import LiftedProblem
from hybridflow.errors import InputError, choice, count, warn
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import is_first_rank, require_one_job
from hybridflow.parallel.mpi import MpiGroup, job_of, squarest
from hybridflow.problem.discretisation import Blueprint
from hybridflow.problem.grid import grid_points
from hybridflow.problem.problem import Problem
from hybridflow.settings import MULTISTEP, START_UP
from hybridflow.support.channels import Operator
from hybridflow.support.types import Points
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.timed_state import TimedState

_Blueprints = Callable[[Decomposition], Callable[[Points], Blueprint]]

_Builder = Callable[[Points, Any, Any], PreparedIvp]  # from points, a communicator and a mesh

ENGINES = ("dedalus", "torch")
# These read earlier steps, or their pressure. Each has a stand-in of about its order.
_STAND_INS = {
    **dict.fromkeys(("SBDF1", "CNAB1"), "RK111"),
    **dict.fromkeys(("SBDF2", "CNAB2", "MCNAB2", "CNLF2", "RKGFY"), "RK222"),
    **dict.fromkeys(("SBDF3", "SBDF4", "RKSMR"), "RK443"),
}


def _scheme(scheme: Any) -> str:
    """Return the name of the Runge-Kutta scheme to use for a Dedalus timestepper's class or name.

    A scheme that reads earlier steps is replaced, with a warning, by one of about its order.
    """
    name = choice("scheme", str(getattr(scheme, "__name__", scheme)), (*METHODS, *_STAND_INS))
    if name in _STAND_INS and is_first_rank():
        warn(
            f"The prior takes {_STAND_INS[name]} in place of {name}, which remembers earlier "
            "steps. Each correction would make that memory wrong."
        )
    return _STAND_INS.get(name, name)


def _squarest(ranks: int, dimension: int) -> Points:
    """Return the default shape of the mesh of MPI ranks: nearly square in 3-D, and else a line."""
    return squarest(ranks) if dimension == 3 else (ranks,)


def _mesh(mesh: Sequence[int], ranks: int, dimension: int) -> Points:
    """A user's process mesh, checked against the number of ranks and of axes."""
    sizes = tuple(count("A size of the mesh", size) for size in mesh)
    if math.prod(sizes) != ranks or len(sizes) >= max(dimension, 2):
        raise InputError(
            f"The mesh {sizes} does not fit. It needs fewer axes than the problem's {dimension}, "
            f"and its product must be the number of ranks, {ranks}."
        )
    return sizes


def _without_thin(points: Any, target: Sequence[int]) -> Any:
    """`points` without the axes on which the target has only one mode, as in 2.5-D."""
    if isinstance(points, (list, tuple)) and len(points) == len(target):
        return [n for n, full in zip(points, target) if count("target", full) > THIN]
    return points


def _builder(build: Callable[..., Any], target: Sequence[int]) -> _Builder:
    """Wrap a user's function `build` as a map from `(points, comm, mesh)` to a prepared IVP.

    The wrapper puts back the single-mode axes of `target`, which `points` omits. It passes `comm`
    and `mesh` only if `build` accepts them.
    """
    parameters = inspect.signature(build).parameters
    any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    accepted = [name for name in ("comm", "mesh") if any_keyword or name in parameters]
    if "comm" not in accepted and MPI.COMM_WORLD.size > 1:
        raise InputError(
            "Under MPI the function must take `**parallel` and pass it on: "
            "`d3.Distributor(coords, dtype=np.float64, **parallel)`."
        )

    def call(points: Points, comm: Any, mesh: Any) -> PreparedIvp:
        given, sizes = {"comm": comm, "mesh": mesh}, iter(points)
        whole = tuple(next(sizes) if n > THIN else n for n in target)
        return prepared_ivp(build(whole, **{name: given[name] for name in accepted}))

    return call


def _translator(blueprints: _Blueprints, everyone: MpiGroup) -> _Builder:
    """Return the map from `(points, comm, mesh)` to a Dedalus IVP, for equations given as text.

    All ranks of the group `everyone` first prepare the equations together, since those can depend
    on the initial state.
    """

    def prepare() -> None:
        blueprints(everyone.decomp)

    everyone.run(prepare)
    return lambda points, comm, mesh: build_ivp(blueprints(everyone.decomp)(points), comm, mesh)


class DedalusPrior(LiftedPrior):
    """A coarse Dedalus solver on a grid of `points`, spread over the MPI ranks of `comm`.

        prior = DedalusPrior(problem, points=(32, 32))
        prior = DedalusPrior(build, points=(32, 16), target=(96, 48))

    Args:
        problem: A `Problem`, or a function `build(points, **parallel)` that returns a `d3.IVP`
            with its initial state set. docs/dedalus.md says what it must do.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: The number of substeps in each step `tau`. Default: the fewest that are stable.
        scheme: "RK443", "RK222" or "RK111". One of these stands in for any other of Dedalus's.
        target: The grid to correct to. Only a function needs it.
        comm: An mpi4py communicator. Default: all ranks.
        mesh: The process mesh. Default: as nearly square as the ranks allow.
        correcting: How many ranks share out the state and the corrector. Default: all. With one
            GPU for the whole job, give 1.
        tolerance: If given, a substep is halved until its estimated RMS error is below this.
        engine: What steps a function's problem: "dedalus", on the host of all ranks, or "torch", on
            the corrector's device. They agree to round-off. All work on finer grids is torch's.

    Gradients pass through `Hybrid.simulate` with either engine, and through `step` with torch.
    """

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
        engine: str = "dedalus",
    ) -> None:
        scheme, self.engine = _scheme(scheme), choice("engine", engine, ENGINES)
        if comm is None:
            require_one_job(MPI.COMM_WORLD.size)
        job = job_of(MPI.COMM_WORLD if comm is None else comm)
        self.group = job.group()
        size = job.comm.size
        holders = size if correcting is None else min(count("correcting", correcting), size)
        numexpr.set_num_threads(1)
        if isinstance(problem, Problem):
            if target is not None:
                raise InputError("A Problem's target grid is its domain. Leave `target` out.")
            if self.engine == "torch":
                raise InputError("For a Problem, the solver in torch is SpectralPrior. Use that.")
            self.passes_gradients = False
            self.problem = spectral = problem.for_spectral_solvers()
            self._blueprints = functools.cache(lambda ranks: spectral.on(ranks).space.blueprints())
            axes = len(problem.points)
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

        def usual_mesh(ranks: int) -> Points:
            # Ranks cannot share out an axis that has one mode.
            return (1, ranks) if target and target[0] <= THIN < axes + 1 else _squarest(ranks, axes)

        mesh = (
            usual_mesh(size)
            if mesh is None
            else _mesh(mesh, size, axes + (target is not None and axes == 2))
        )

        def group(count: int) -> MpiGroup:
            """Return the MPI group in which `count` ranks each hold a part of the state's grid."""
            if axes == 1:
                return self.group
            follows_mesh = count == size and axes == 3
            shape = tuple(n for n in mesh if n > 1) if follows_mesh else _squarest(count, axes)
            # Our transforms want the last axis whole, and Dedalus's the first.
            first = 0 if target is None else 2 if axes == 3 and shape == mesh[1:] else 1
            return job.group(shape, tuple(range(first, first + len(shape))))

        self._spread = group(holders)
        if isinstance(problem, Problem):
            build = _translator(self._blueprints, group(size))
        else:
            build = _builder(problem, target or ())

        def on_ranks(grid: Points, comm: Any) -> PreparedIvp:
            return build(
                grid,
                comm,
                None if comm.size == 1 else mesh if comm.size == size else usual_mesh(comm.size),
            )

        self.service, script = Service(on_ranks, job, axes), None
        if not isinstance(problem, Problem):
            self.problem = LiftedProblem(script := LiveScript(self.service, fine, self._spread))
            self.problem.is_traced = self.engine == "torch"
        super().__init__(self.problem, points, substeps, scheme, tolerance)
        if script and self.points != self.problem.points:
            script.compare_with_grid(self.points)

    def with_parameters_of(self, problem: Any) -> "DedalusPrior":
        if isinstance(problem, LiftedProblem):
            return self.rediscretised(problem)
        # Dedalus has to build the problem anew, and does so on this rank alone.
        config = self.config
        prior = DedalusPrior(problem, self.points, None, config.scheme, comm=MPI.COMM_SELF)
        return prior._adjusted(substeps=config.substeps, tolerance=config.tolerance)

    def march(self, start: TimedState, interval: float, scheme: str) -> Iterator[Tensor]:
        """Iterate over the states, `interval` apart, of a plain run by Dedalus's own `scheme`.

        It is the baseline in comparisons. A multistep scheme's start-up, with its factorisations,
        is done before this returns.
        """
        substeps, first = self.substeps(interval), START_UP * (scheme in MULTISTEP)
        (embed, extract), dt = self._embedding(), interval / substeps
        service = functools.partial(self.service, self.decomp)
        service("start_march", self.points, embed(start.values), scheme, start.time, dt, first)
        counts = itertools.chain([substeps - first], itertools.repeat(substeps))
        return (extract(service("march", self.points, None, dt, n)) for n in counts)

    def _embedding(self) -> tuple[Operator, Operator]:
        """The maps from our state to the grid values of Dedalus's problem, and back."""
        if not isinstance(self.problem, Problem):
            return (lambda state: state), (lambda state: state)
        blueprint = self._blueprints(self.decomp)(self.points)
        return blueprint.embed, blueprint.extract

    @property
    def _is_in_torch(self) -> bool:
        return self.engine == "torch" or getattr(self.problem, "is_traced", False)

    def in_dedalus(
        self, operation: str, values: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Advance grid values or coefficients on all ranks, by a `DedalusEngine`'s `operation`."""
        unobserved = dataclasses.replace(controller, observe=None)  # It would see one rank's modes.
        arguments = values, self.config.scheme, intervals, unobserved
        stepped: Tensor = self.service(self.decomp, operation, self.points, *arguments)
        return stepped

    def _stepped_modes(
        self, coefficients: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        # Ranks that step whole states outside a run have each lifted the whole problem.
        group = self.group.job.running
        is_whole = self.group.size > 1 and (group is None or group.decomp is not self.decomp)
        if self._is_in_torch or is_whole:
            return super()._stepped_modes(coefficients, intervals, controller)
        return self.in_dedalus("step_modes", coefficients, intervals, controller)

    def _solver(self) -> Advance:
        in_torch = super()._solver() if isinstance(self.problem, LiftedProblem) else None
        return in_torch if in_torch and self._is_in_torch else _DedalusSolver(self)


@dataclasses.dataclass
class _DedalusSolver(Advance):
    """Advances a state by one time step of a `DedalusPrior`, in Dedalus on all MPI ranks."""

    prior: DedalusPrior

    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        embed, extract = self.prior._embedding()
        return extract(self.prior.in_dedalus("step", embed(state), intervals, controller))
