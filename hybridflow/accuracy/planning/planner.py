"""`solve` and `plan`: from a problem and a tolerance to a run, or to a model that makes one."""

import inspect
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from hybridflow.accuracy.goal import Goal
from hybridflow.accuracy.grids import FEWEST_POINTS
from hybridflow.accuracy.limits import require_room, searching
from hybridflow.accuracy.planning.ranges import plan_for_ranges
from hybridflow.accuracy.planning.search import Outcome, search
from hybridflow.accuracy.tolerance import GivenTolerance, Tolerance
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import backend_class, make_prior, text_problem, tuned
from hybridflow.errors import InputError, count, positive, suggest, warn
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.method.prior import adapted
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.problem import Problem
from hybridflow.problem.surrounded import surrounded
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT, TOLERANCE, WRITES, Settings
from hybridflow.simulation.devices import LEAST_FOR_A_PLAIN_SOLVER, default_device
from hybridflow.simulation.loop import Frame
from hybridflow.simulation.members import members_of
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.rollout import checked_options
from hybridflow.simulation.stops import understood_stop
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.timestepping.clock import Writes, end_time, understood_writes


def _first_prior(problem: BaseProblem, backend: str | Prior | None) -> Prior:
    """The solver that a plan's search starts from: the user's, checked, or a named backend's."""
    if backend is None or isinstance(backend, str):
        if not isinstance(problem, Problem):
            raise InputError(
                "Give a hybridflow.Problem, or a function that builds a Dedalus problem and its "
                "`target` grid. A prior's problem needs backend=prior."
            )
        problem = surrounded(problem)
        # The search sets the grid. A small one costs nothing, but would find every solid too thin.
        points = None if problem.solids else [min(n, FEWEST_POINTS) for n in problem.points]
        return make_prior(
            problem, {"backend": backend or natural_backend(problem), "points": points}
        )
    is_complete = all(hasattr(backend, name) for name in ("problem", "points", "step"))
    if isinstance(backend, type) or not is_complete:
        raise InputError(
            "backend must be a backend's name, or a prior: an object with problem, points and step."
        )
    theirs = text_problem(backend)
    is_variant = isinstance(problem, Problem) and theirs and problem.shares_origin(theirs)
    if backend.problem is not problem and not is_variant:
        raise InputError("The prior was made for another problem. Pass prior.problem.")
    return backend


def _of_script(problem: Any, target: Sequence[int] | None, backend: Any) -> tuple[BaseProblem, Any]:
    """Return `problem` and `backend`, or for a function that builds a Dedalus problem, its own."""
    if not callable(problem):
        if target is not None:
            raise InputError("A problem has its own grid. `target` is for a Dedalus function.")
        return problem, backend
    if not isinstance(target, (list, tuple)) or backend not in (None, "dedalus"):
        raise InputError(
            "With a function that builds a Dedalus problem, give the finest grid that it may take, "
            "as in target=(256, 128), and no backend."
        )
    prior = backend_class("dedalus")(problem, target=target, engine="torch")
    return prior.problem, prior


@dataclass(frozen=True)
class _Search:
    """The checked arguments of `solve` or `plan`. The `goal` holds those that concern the run."""

    goal: Goal
    device: Any
    shown: bool
    time_limit: float
    memory_limit: float | None


def _searched(prior: Prior, request: _Search) -> Hybrid:
    """Find the variant of the solver `prior` that meets the goal, and build it as a model.

    The MPI ranks that hold the state search, and keep its run. Every rank builds the model.
    """
    parts, frames = ModelParts(prior, request.goal.latest or 1.0, request.device), list[Frame]()

    def work() -> Outcome:
        limit = request.time_limit, request.memory_limit
        with searching(parts, "solving", request.shown, *limit) as limits:
            outcome, run = search(parts, request.goal, limits)
        # A run that has looked for its stop in vain must go on to its limit.
        if run.frames[-1].stop or len(run.frames) == run.trials.timetable.writes + 1:
            frames.extend(run.frames)
        return outcome

    setting, settings, other, corrector, report = parts.group.run(work)
    prior, record = other or prior, report["plan"]
    record["time_limit"], record["memory_limit"] = request.time_limit, request.memory_limit
    tau = record["until"] / len(record["times"]) / record["stride"]
    if adapted(prior).is_configurable:
        prior = tuned(prior, tuple(settings["points"]), setting.tuning, setting.tolerance)
        prior = prior.with_substeps(tau, settings["substeps"])
    model = Hybrid(prior, tau, device=request.device, dtype=setting.dtype)
    model.parts.group.run(lambda: model.parts.restore(report, corrector, None))
    model.report, model.parts.rehearsal = report, frames
    return model


def rehearsed(
    problem: BaseProblem,
    until: float | None,
    tolerance: GivenTolerance,
    runs: int = 1,
    backend: str | Prior | None = None,
    *,
    writes: Writes = WRITES,
    stop: str | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    time_limit: float = TIME_LIMIT,
    memory_limit: float | None = None,
    **run: Any,
) -> Hybrid:
    """Plan as `plan` does, but leave the search's last run in the model's `parts.rehearsal`.

    `run` holds the `initial`, `fields` and `samples` of the rollout that is to write it.
    """
    started = time.perf_counter()
    memory = None if memory_limit is None else positive("memory_limit", memory_limit)
    require_room(problem, memory or math.inf)
    prior, asked = _first_prior(problem, backend), Tolerance(tolerance, problem.state_fields)
    stop, writes = "" if stop is None else understood_stop(stop), understood_writes(writes)
    if problem.is_steady:
        until, stop, writes = until or 1.0, "", 1
    latest = None if stop and until is None else end_time(until, writes) or positive("until", until)
    goal = Goal(asked, latest, writes, stop, backend is None, count("runs", runs), **run)
    device = device or default_device(prior, LEAST_FOR_A_PLAIN_SOLVER)
    request = _Search(goal, device, bool(progress), positive("time_limit", time_limit), memory)

    def plan_corner(corner: Problem) -> Hybrid:
        is_given = not (backend is None or isinstance(backend, str))
        solver = adapted(prior).with_parameters_of(corner) if is_given else backend
        quiet = replace(request, goal=replace(goal, initial=None), shown=False)
        model = _searched(_first_prior(corner, solver), quiet)
        model.parts.rehearsal = ()
        return model

    model = plan_for_ranges(problem, ranges, plan_corner) if ranges else _searched(prior, request)
    record = model.report["plan"]
    record["planning_seconds"] = seconds = time.perf_counter() - started
    if not ranges:
        record["lines"].append(f"It took {seconds:.2g} s, and that run {record['seconds']:.2g} s.")
    if progress:
        echo(model)
    return model


def plan(
    problem: BaseProblem | Callable[..., Any],
    until: float | None,
    tolerance: GivenTolerance,
    runs: int = 1,
    backend: str | Prior | None = None,
    *,
    writes: Writes = WRITES,
    stop: str | None = None,
    ranges: Mapping[str, Sequence[float]] | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    time_limit: float = TIME_LIMIT,
    memory_limit: float | None = None,
    target: Sequence[int] | None = None,
    **settings: Any,
) -> Hybrid:
    """Find a model that meets a tolerance, to use again and again. For one run, `solve` is quicker.

        model = plan(problem, until=0.8, tolerance=1e-5, runs=100)
        run = model.rollout(until=0.8, parameters={"nu": [0.01, 0.02]})

    Often that is a plain solver. `model.report["plan"]` says what was chosen, and is saved with
    the model. If the tolerance cannot be met, it warns and gives the best that can.

    Args:
        until: The end time, and that of the last write. With a `stop` it is a limit, or None.
        tolerance: The RMSE that no write may pass: one number over all fields, a share of each
            field's variation such as "0.1%", or either for each field, as in `{"T": 0.01}`. It
            covers the outputs and the time of a stop too.
        runs: How many rollouts are to come. From 10 on, they repay a search for a cheaper solver.
        backend: The solver to build around: a backend's name, or a prior. One of your own keeps
            its grid. Default: any.
        writes: When a rollout writes: a count, a list of times, or "log:30" for 30 by logarithm.
        stop: A condition that ends a rollout, such as "ave(T) < 600", or "steady".
        ranges: Of parameters, as `{"nu": (0.01, 0.05)}`. The tolerance then holds for all of them.
        device: Default: a GPU if there is one, and the problem is large.
        progress: Whether to show progress, and to print the plan.
        time_limit: The seconds that the search may take.
        memory_limit: The bytes that it may take on each rank, or on its GPU. Default: half of all.
        target: As for `solve`.
        settings: Those of `Hybrid.fit`. They are checked, but a plan trains no network.
    """
    training = Settings.of(settings)
    if training.recipe != "default" or not training.defect:
        raise InputError("A plan takes the default recipe, with the defect. Drop one or the other.")
    problem, backend = _of_script(problem, target, backend)
    model = rehearsed(
        *(problem, until, tolerance, runs, backend),
        writes=writes,
        stop=stop,
        ranges=ranges,
        device=device,
        progress=progress,
        time_limit=time_limit,
        memory_limit=memory_limit,
    )
    model.parts.rehearsal = ()
    for message in model.report["plan"]["certificate"]["warnings"] * model.parts.group.leads:
        warn(message)
    return model


def solve(
    problem: BaseProblem | Callable[..., Any],
    until: float | None = None,
    tolerance: GivenTolerance = TOLERANCE,
    *,
    target: Sequence[int] | None = None,
    **options: Any,
) -> Trajectory:
    """Solve a problem to a tolerance, and return the run with its estimated errors.

        run = solve(problem, until=0.8, tolerance="0.1%", out="run.h5")
        run["u"][-1], run.history("gauge"), run.field_errors

    It runs finer and finer grids until one meets the tolerance, and that run is the result. It is
    written on the problem's grid, even if it took a finer one. The same call gives the same bits.
    If a limit keeps it from the tolerance, it warns and gives the best that it has.

    Args:
        problem: A `Problem`, or a function that builds a Dedalus problem, as `DedalusPrior` takes.
        target: For such a function, the grid on which to write. It is also the finest to be tried.
        until: The end time. With a `stop` it is a limit, or None. A steady problem needs none.
        tolerance: As for `plan`. It covers the fields, the outputs and the time of a stop.
        options: The keywords of `plan`, such as `writes`, `stop` and `time_limit`, and those of
            `Hybrid.rollout`, such as `out`, `initial`, `parameters` and `fields`.
    """
    planning = inspect.signature(rehearsed).parameters.keys() - {"run"}
    rolling = inspect.signature(Hybrid.rollout).parameters.keys() - {"self", "steps", "corrected"}
    for name in options.keys() - planning - rolling:
        raise InputError(f"solve has no keyword {name!r}. {suggest(name, planning | rolling)}")
    given = {name: options.pop(name) for name in planning & options.keys()}
    problem, given["backend"] = _of_script(problem, target, given.get("backend"))
    members, is_sweep = members_of(problem, options.get("parameters"))
    if members[0] and isinstance(problem, Problem) and "ranges" not in given:
        problem = problem.with_parameters(members[0], alike=False)
        if not isinstance(given.get("backend") or "", str):
            given["backend"] = adapted(given["backend"]).with_parameters_of(problem)
    if options.get("out") and not (options.get("overwrite") or options.get("resume")):
        refuse_existing(Path(options["out"]), False)
    run = checked_options(options.get("fields"), options.get("samples", 0))
    run |= {} if is_sweep else {"initial": options.get("initial")}
    model = rehearsed(problem, until, tolerance, **given, **run)
    model.parts.rehearsal = () if is_sweep else model.parts.rehearsal
    latest, shown = model.report["plan"]["latest"], given.get("progress", True)
    result = model.rollout(until=latest, progress=shown, **options)
    result.report = model.report
    return result
