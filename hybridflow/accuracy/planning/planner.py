"""`plan`: from an end time and a tolerance to a model that is ready to roll out."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from hybridflow.accuracy.limits import searching
from hybridflow.accuracy.planning.ranges import plan_for_ranges
from hybridflow.accuracy.planning.search import Outcome, PlanRequest, search
from hybridflow.accuracy.tolerance import GivenTolerance, Tolerance
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import make_prior, text_problem, tuned
from hybridflow.errors import InputError, count, positive, warn
from hybridflow.method.prior import adapted
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT, WRITES, Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.stops import understood_stop
from hybridflow.timestepping.clock import Writes, end_time, understood_writes


def _first_prior(problem: BaseProblem, backend: str | Prior | None) -> Prior:
    """The solver that a plan's search starts from: the user's, checked, or a named backend's."""
    if backend is None or isinstance(backend, str):
        if not isinstance(problem, Problem):
            raise InputError(
                "plan takes a hybridflow.Problem. For your own Dedalus problem, make a "
                "DedalusPrior and call plan(prior.problem, until, tolerance, backend=prior)."
            )
        return make_prior(problem, {"backend": backend or natural_backend(problem)})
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


def _planned_model(prior: Prior, request: PlanRequest, device: Any) -> Hybrid:
    """Search for the cheapest accurate variant of the solver `prior`, and build it as a model.

    The MPI ranks that hold the state search, and every rank builds the model.
    """
    parts = ModelParts(prior, request.latest or 1.0, device)

    def work() -> Outcome:
        with searching(
            "planning", request.shown, request.time_limit, request.memory_limit
        ) as limits:
            return search(parts, request, limits)

    setting, settings, other, corrector, report = parts.group.run(work)
    prior, record = other or prior, report["plan"]
    tau = record["until"] / len(record["times"]) / record["stride"]
    if adapted(prior).is_configurable:
        prior = tuned(prior, tuple(settings["points"]), setting.tuning, setting.tolerance)
        prior = prior.with_substeps(tau, settings["substeps"])
    model = Hybrid(prior, tau, device=device, dtype=setting.dtype)
    model.parts.group.run(lambda: model.parts.restore(report, corrector, None))
    model.report = report
    return model


def plan(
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
    **settings: Any,
) -> Hybrid:
    """Find the quickest model whose error stays within a tolerance, with no known solution.

        model = plan(problem, until=0.8, tolerance=1e-5)
        run = model.rollout(until=0.8)

    Often that is a plain solver. `model.report["plan"]` says what was chosen, and is saved with
    the model. If the tolerance cannot be met, it warns and gives the best that can.

    Args:
        until: The end time, and that of the last write. With a `stop` it is a limit, or None.
        tolerance: The RMSE that no write may pass: one number over all fields, a share of each
            field's variation such as "0.1%", or either for each field, as in `{"T": 0.01}`.
        runs: How many rollouts are to come. A network is trained only if they repay it.
        backend: The solver to build around: a backend's name, or a prior. One of your own keeps
            its grid. Default: any.
        writes: When a rollout writes: a count, a list of times, or "log:30" for 30 by logarithm.
        stop: A condition that ends a rollout, such as "ave(T) < 600", or "steady".
        ranges: Of parameters, as `{"nu": (0.01, 0.05)}`. The tolerance then holds for all of them.
        device: Default: a GPU if there is one.
        progress: Whether to show progress, and to print the plan.
        time_limit: The seconds that the search may take.
        memory_limit: The bytes that it may take on each rank. Default: half of all.
        settings: Those of `Hybrid.fit`, for a network if one is trained.
    """
    started = time.perf_counter()
    stop, writes = "" if stop is None else understood_stop(stop), understood_writes(writes)
    latest = None if stop and until is None else end_time(until, writes) or positive("until", until)
    time_limit = positive("time_limit", time_limit)
    memory = None if memory_limit is None else positive("memory_limit", memory_limit)
    runs, training = count("runs", runs), Settings.of(settings)
    if training.recipe != "default" or not training.defect:
        raise InputError("A plan takes the default recipe, with the defect. Drop one or the other.")
    prior, asked = _first_prior(problem, backend), Tolerance(tolerance, problem.state_fields)
    request = PlanRequest(
        latest, writes, stop, asked, runs, backend is None, training, progress, time_limit, memory
    )

    def plan_corner(corner: Problem) -> Hybrid:
        is_given = not (backend is None or isinstance(backend, str))
        solver = adapted(prior).with_parameters_of(corner) if is_given else backend
        quiet = replace(request, runs=1, shown=False, training=Settings.of({}))
        return _planned_model(_first_prior(corner, solver), quiet, device)

    if ranges:
        model = plan_for_ranges(problem, ranges, plan_corner)
    else:
        model = _planned_model(prior, request, device)
    record = model.report["plan"]
    record["planning_seconds"] = seconds = time.perf_counter() - started
    if not ranges:
        run = f"The steps of a run take about {record['seconds']:.2g} s."
        record["lines"].append(f"{run} Planning took {seconds:.1f} s.")
    if progress:
        echo(model)
    for message in record["certificate"]["warnings"] if model.parts.group.leads else ():
        warn(message)
    return model
