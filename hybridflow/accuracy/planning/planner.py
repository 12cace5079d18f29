"""`plan`, the front door: from an end time and a tolerance to a model that is ready to roll out."""

import dataclasses
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from hybridflow.accuracy.limits import Limits
from hybridflow.accuracy.planning import wording
from hybridflow.accuracy.planning.horizon import Horizon, horizon
from hybridflow.accuracy.planning.ranges import plan_for_ranges
from hybridflow.accuracy.planning.search import Outcome, SearchRequest, search
from hybridflow.accuracy.tolerance import Given, Tolerance
from hybridflow.accuracy.trials import Trials
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import make_prior, tuned
from hybridflow.errors import HybridflowWarning, InputError, count, positive, warn
from hybridflow.io.records import Plan
from hybridflow.method.prior import adapted
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo
from hybridflow.parallel.progress import status_line
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.settings import TIME_LIMIT, WRITES, Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.stops import understood_stop
from hybridflow.support.memory import available_bytes
from hybridflow.timestepping.clock import Clock, Writes, end_time, understood_writes, write_times


def _first_prior(problem: BaseProblem, backend: str | Prior | None) -> Prior:
    if backend is None or isinstance(backend, str):
        if not isinstance(problem, Problem):
            raise InputError(
                "plan takes a hybridflow.Problem. For your own Dedalus problem, make a "
                "DedalusPrior and call plan(prior.problem, until, tolerance, backend=prior)."
            )
        return make_prior(problem, {"backend": backend or natural_backend(problem)})
    if isinstance(backend, type) or not all(
        hasattr(backend, a) for a in ("problem", "points", "step")
    ):
        raise InputError(
            "backend must be a backend's name, or a prior: an object with problem, points and step."
        )
    theirs = backend.problem
    if theirs is not problem and not (
        isinstance(problem, Problem)
        and isinstance(theirs, Problem)
        and problem.shares_origin(theirs)
    ):
        raise InputError("The prior was made for another problem. Pass prior.problem.")
    return backend


def _model(prior: Prior, outcome: Outcome, tau: float, device: Any) -> Hybrid:
    if adapted(prior).is_configurable:
        setting = outcome.setting
        prior = tuned(prior, tuple(outcome.prior["points"]), setting.tuning, setting.tolerance)
        prior = prior.with_substeps(tau, outcome.prior["substeps"])
    dtype = torch.float64 if outcome.setting.wide else torch.float32
    model = Hybrid(prior, tau, device=device, dtype=dtype)
    model.parts.group.run(lambda: model.parts.restore(outcome.report, outcome.corrector, None))
    return model


def plan(
    problem: BaseProblem,
    until: float | None,
    tolerance: Given,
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
    """The quickest model that we find whose error stays within a tolerance. It needs no reference.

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
    latest = (
        until if stop and until is None else end_time(until, writes) or positive("until", until)
    )
    time_limit = positive("time_limit", time_limit)
    memory = (
        available_bytes() / 2 if memory_limit is None else positive("memory_limit", memory_limit)
    )
    runs, training = count("runs", runs), Settings.of(settings)
    if training.recipe != "default" or not training.defect:
        raise InputError("A plan takes the default recipe, with the defect. Drop one or the other.")
    prior = _first_prior(problem, backend)
    asked, free = Tolerance(tolerance, problem.state_fields), backend is None
    if ranges:

        def plan_at(own: Problem) -> Hybrid:
            solver = (
                backend
                if backend is None or isinstance(backend, str)
                else adapted(prior).with_parameters_of(own)
            )
            return plan(
                own,
                until,
                tolerance,
                1,
                solver,
                writes=writes,
                stop=stop or None,
                device=device,
                progress=False,
                time_limit=time_limit,
                memory_limit=memory_limit,
            )

        model = plan_for_ranges(problem, ranges, plan_at)
        model.report["plan"]["planning_seconds"] = time.perf_counter() - started
        return _announced(model, progress)
    parts = ModelParts(prior, latest or 1.0, device)

    def work() -> tuple[Outcome, list[float], bool]:
        with (
            status_line("planning", progress) as show,
            warnings.catch_warnings(action="ignore", category=HybridflowWarning),
            np.errstate(all="ignore"),  # Some trials are meant to blow up.
        ):
            limits, unstopped = Limits(time_limit, memory, show), Horizon(latest or 0, False, None)
            end, is_met, other = (
                horizon(parts, latest, stop, asked, limits, free) if stop else unstopped
            )
            times = write_times(writes, end)
            clock = Clock(end / len(times), () if isinstance(writes, int) else tuple(times))
            own = ModelParts(
                other or prior, clock.tau, device, group=None if other else parts.group
            )
            trials = Trials(own, own.read_states(), clock, len(times), asked, limits)
            found = search(trials, SearchRequest(runs, not free, settings, progress))
            return dataclasses.replace(found, other=found.other or other), times, is_met

    outcome, times, is_met = parts.group.run(work)
    until = times[-1]
    model = _model(outcome.other or prior, outcome, until / len(times) / outcome.stride, device)
    seconds, certificate = time.perf_counter() - started, outcome.certificate
    errors = np.array(certificate["field_errors"])[:, 0]
    record = Plan(
        until=until,
        tolerance=asked.given,
        runs=runs,
        stride=outcome.stride,
        steps=outcome.steps,
        times=times,
        errors=asked.joint(errors).tolist(),
        field_errors=dict(zip(asked.names, errors.T.tolist())),
        shortfall=certificate["shortfall"],
        seconds=outcome.seconds,
        planning_seconds=seconds,
        lines=wording.lines(outcome, until, asked, seconds, stop * is_met),
        certificate=certificate,
        free=free,
        time_limit=time_limit,
        memory_limit=memory_limit,
        uneven=not isinstance(writes, int),
        stop=stop,
        latest=latest,
        is_met=is_met,
    )
    selected = "numerical correction" if outcome.corrector else "plain solver"
    model.report = {"selected": selected, **outcome.report, "plan": record}
    return _announced(model, progress)


def _announced(model: Hybrid, progress: bool) -> Hybrid:
    if progress:
        echo(model)
    for message in (
        model.report["plan"]["certificate"]["warnings"] if model.parts.group.leads else ()
    ):
        warn(message)
    return model
