"""Dedalus behind `Prior.step`."""

import copy
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from torch import Tensor

from hybridflow.backends.base import SteppedPrior
from hybridflow.backends.dedalus.imports import MPI, numexpr
from hybridflow.backends.dedalus.problem import DedalusProblem
from hybridflow.backends.dedalus.service import Builder, Service
from hybridflow.backends.dedalus.team import team_of
from hybridflow.backends.dedalus.translation import build_ivp
from hybridflow.errors import InputError, UnsupportedError, choice, count, warn
from hybridflow.protocols import Points, Posed
from hybridflow.settings import START_UP
from hybridflow.spaces.discretisation import Blueprint
from hybridflow.spaces.grid import grid_points
from hybridflow.spaces.problem import Problem
from hybridflow.support.abilities import Advance
from hybridflow.support.launch import require_one_job

SCHEMES = ("RK111", "RK222", "RK443")
_WITH_MEMORY = ("CNAB", "MCNAB", "CNLF", "SBDF", "RKSMR", "RKGFY")


def _scheme(scheme: Any) -> str:
    name = str(getattr(scheme, "__name__", scheme))
    if name.upper().startswith(_WITH_MEMORY):
        raise UnsupportedError(
            f"{name} is a multistep scheme or reads the last step's pressure, but a prior's step "
            f"must depend on the state alone. Use one of {', '.join(SCHEMES)}."
        )
    return choice("scheme", name, SCHEMES)


def _mesh(mesh: Sequence[int] | None, ranks: int, dimension: int) -> Points | None:
    """The process mesh: in 3-D as nearly square as the ranks allow."""
    if mesh is None:
        rows = max(n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0)
        return (ranks // rows, rows) if dimension == 3 and rows > 1 else None
    sizes = tuple(count("A size of the mesh", size) for size in mesh)
    if math.prod(sizes) != ranks or len(sizes) >= max(dimension, 2):
        raise InputError(
            f"The mesh {sizes} does not fit. It needs fewer axes than the problem's {dimension}, "
            f"and its product must be the number of ranks, {ranks}."
        )
    return sizes


def _builder(build: Callable[..., Any]) -> Builder:
    """Calls a user's function with the keywords for `d3.Distributor` that it accepts."""
    parameters = inspect.signature(build).parameters
    any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    accepted = [name for name in ("comm", "mesh") if any_keyword or name in parameters]
    if "comm" not in accepted and MPI.COMM_WORLD.size > 1:
        raise InputError(
            "Under MPI the function must take `**parallel` and pass it on: "
            "`d3.Distributor(coords, dtype=np.float64, **parallel)`."
        )

    def call(points: Points, comm: Any, mesh: Any) -> Any:
        given = {"comm": comm, "mesh": mesh}
        return build(points, **{name: given[name] for name in accepted})

    return call


class DedalusPrior(SteppedPrior):
    """Dedalus on a grid of `points`, spread over the ranks of `comm` (default: all of them).

        prior = DedalusPrior(problem, points=(32, 32))
        prior = DedalusPrior(build, points=(32, 16), target=(96, 48))

    Args:
        problem: A `Problem`, or a function `build(points, **parallel)` that returns a `d3.IVP`
            with its initial state set. docs/dedalus.md says what it must do.
        points: The prior's grid: a count for each axis, or one for all. Default: the target's.
        substeps: For each `tau`. Default: the fewest that are stable.
        scheme: "RK443", "RK222" or "RK111".
        target: The grid to correct to. Only a function needs it.
        comm: An mpi4py communicator.
        mesh: The process mesh. Default: as nearly square as the ranks allow.

    No gradient passes through its `step`.
    """

    name = "dedalus"
    _marchers: dict[str, Service]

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
    ) -> None:
        self.scheme = _scheme(scheme)
        if comm is None:
            require_one_job(MPI.COMM_WORLD.size)
        self.team = team_of(MPI.COMM_WORLD if comm is None else comm)
        numexpr.set_num_threads(1)
        setup: Posed
        self._blueprints: Callable[[Points], Blueprint] | None = None
        if isinstance(problem, Problem):
            if target is not None:
                raise InputError("A Problem's target grid is its domain. Leave `target` out.")
            problem = problem.for_spectral_solvers()
            self._blueprints = plans = problem.space.blueprints()
            self.service = self._serve(
                lambda grid, *parallel: build_ivp(plans(grid), *parallel), problem.points, mesh
            )
            setup = problem
            # On a coarse chebyshev axis, tau terms err in another way than our own polynomials.
            if all(axis.spacing == "uniform" for axis in problem.axes):
                self.accuracy = None
        else:
            if not callable(problem) or not isinstance(target, (list, tuple)):
                raise InputError(
                    "Give a Problem, or a function that builds a d3.IVP and the grid to correct "
                    "it to, as in DedalusPrior(build, points=(32, 16), target=(128, 64))."
                )
            fine = grid_points(target, len(target), "target")
            self.service = self._serve(_builder(problem), fine, mesh)
            setup = DedalusProblem(self.service, fine)
        super().__init__(setup, points, substeps)
        if isinstance(setup, DedalusProblem) and self.points != setup.points:
            self.team.run(functools.partial(setup.compare_with_grid, self.points))

    def _serve(self, build: Builder, points: Points, mesh: Sequence[int] | None) -> Service:
        if len(points) == 1 and self.team.size > 1 and self.team.leads:
            warn("Dedalus cannot distribute a 1-D problem, so one rank runs it. Drop mpiexec.")
        mesh = _mesh(mesh, self.team.size, len(points))
        return Service(build, self.scheme, self.team, mesh, len(points))

    def with_scheme(self, scheme: Any) -> Self:
        """The same prior with another of Dedalus's timesteppers."""
        other, old = copy.copy(self), self.service
        other.scheme = _scheme(scheme)
        other.service = Service(old.build, other.scheme, self.team, old.mesh, old.dimension)
        return other.configured(self.points, self._substeps)

    def march(self, state: Tensor, interval: float, scheme: str) -> Iterator[Tensor]:
        """The states after each `interval` by a multistep scheme, as a rival in comparisons.

        The start-up, with its factorisations, is done before this returns.
        """
        old, substeps = self.service, self.substeps(interval)
        service = Service(old.build, scheme, self.team, old.mesh, old.dimension)
        self._marchers = {scheme: self._marchers.get(scheme, service)}
        start_up, go_on = (
            self._operation(self._marchers[scheme], o) for o in ("start_up", "go_on")
        )
        start_up(state, interval / substeps, START_UP)
        counts = itertools.chain([substeps - START_UP], itertools.repeat(substeps))
        return (go_on(state, interval / substeps, steps) for steps in counts)

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"scheme": self.scheme}

    def _fewest_stable(self, tau: float) -> int:
        return self.team.run(functools.partial(super()._fewest_stable, tau))

    def _solver(self) -> Advance:
        self._marchers = {}
        return self._operation(self.service, "step")

    def _operation(self, service: Service, name: str) -> Advance:
        points = self.points
        if self._blueprints is None:
            return lambda state, size, substeps: service(name, points, [state], size, substeps)
        plan = self._blueprints(points)
        return lambda state, size, substeps: plan.extract(
            service(name, points, [plan.embed(state)], size, substeps)
        )
