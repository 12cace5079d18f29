"""Dedalus behind `Prior.step`."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from hybridflow.backends.base import SteppedPrior, require_mirrored
from hybridflow.backends.dedalus.imports import MPI, numexpr
from hybridflow.backends.dedalus.service import Builder, Service
from hybridflow.backends.dedalus.space import DedalusSpace
from hybridflow.backends.dedalus.team import team_of
from hybridflow.backends.dedalus.translation import build_ivp
from hybridflow.errors import InputError, UnsupportedError, choice, count, warn
from hybridflow.grid import grid_points
from hybridflow.padding import crop
from hybridflow.problem import Problem
from hybridflow.protocols import Points, Setup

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

    `problem` is a `Problem`, or a function `build(points, **parallel)` that returns a `d3.IVP`
    with its initial state set. A function also needs the `target` grid. No gradient passes.
    """

    name = "dedalus"
    accuracy = None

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
        self.team = team_of(MPI.COMM_WORLD if comm is None else comm)
        numexpr.set_num_threads(1)
        setup: Setup
        if isinstance(problem, Problem):
            if target is not None:
                raise InputError("A Problem's target grid is its domain. Leave `target` out.")
            require_mirrored(problem, self.name)
            self._service = self._serve(functools.partial(build_ivp, problem), problem.points, mesh)
            setup = problem
        else:
            if not callable(problem) or not isinstance(target, (list, tuple)):
                raise InputError(
                    "Give a Problem, or a function that builds a d3.IVP and the grid to correct "
                    "it to, as in DedalusPrior(build, points=(32, 16), target=(128, 64))."
                )
            fine = grid_points(target, len(target), "target")
            self._service = self._serve(_builder(problem), fine, mesh)
            setup = DedalusSpace(self._service, fine)
        super().__init__(setup, points, substeps)

    def _serve(self, build: Builder, points: Points, mesh: Sequence[int] | None) -> Service:
        if len(points) == 1 and self.team.size > 1 and self.team.leads:
            warn("Dedalus cannot distribute a 1-D problem, so one rank runs it. Drop mpiexec.")
        mesh = _mesh(mesh, self.team.size, len(points))
        return Service(build, self.scheme, self.team, mesh, len(points))

    def use_scheme(self, scheme: Any) -> None:
        self.scheme, old = _scheme(scheme), self._service
        self._service = Service(old.build, self.scheme, self.team, old.mesh, old.dimension)

    def settings(self, tau: float) -> dict[str, Any]:
        return super().settings(tau) | {"scheme": self.scheme}

    def _fewest_stable(self, tau: float) -> int:
        return self.team.run(functools.partial(super()._fewest_stable, tau))

    def _advance(self, state: Tensor, size: float, substeps: int) -> Tensor:
        problem = self.problem
        if not isinstance(problem, Problem):
            return self._service("step", self.points, [state], size, substeps)
        # A real Fourier basis has an even size. The next one up holds an odd grid's modes.
        even = tuple(n + n % 2 * axis.periodic for n, axis in zip(self.points, problem.axes))
        basis = problem.basis(even)
        lift = 0 if basis.lift is None else basis.lift.like(state)
        extended = basis.extend(problem.resample(state, even) - lift)
        stepped = self._service("step", even, [extended], size, substeps)
        return problem.resample(crop(stepped, even) + lift, self.points)
