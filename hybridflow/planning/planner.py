"""`plan`, the front door: from an end time and a tolerance to a model that is ready to roll out."""

import contextlib
import time
import warnings
from typing import Any

import numpy as np
import torch

from hybridflow.backends.registry import make_prior, text_problem, tuned
from hybridflow.core.prior import adapted
from hybridflow.errors import HybridflowWarning, InputError, count, positive, warn
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.records import Plan
from hybridflow.hybrid.snapshots import revive
from hybridflow.model import Hybrid
from hybridflow.planning import wording
from hybridflow.planning.search import Outcome, Request, search
from hybridflow.planning.trials import Trials
from hybridflow.protocols import Posed, Prior
from hybridflow.running.shocks import REMEDY
from hybridflow.settings import WRITES, Settings
from hybridflow.spaces.problem import Problem
from hybridflow.support.launch import echo, launched_ranks
from hybridflow.support.progress import progress_bar


def _first_prior(problem: Posed, backend: str | Prior | None) -> Prior:
    if backend is None or isinstance(backend, str):
        if not isinstance(problem, Problem):
            raise InputError(
                "plan takes a hybridflow.Problem. For your own Dedalus problem, make a "
                "DedalusPrior and call plan(prior.problem, until, tolerance, backend=prior)."
            )
        name = backend or (problem.space.backend if launched_ranks() == 1 else "dedalus")
        return make_prior(problem, {"backend": name})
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


def _around(prior: Prior, until: float, writes: int, device: Any, request: Request) -> Outcome:
    parts = Assembly(prior, until / writes, device)

    def work() -> Outcome:
        with (
            progress_bar("planning", None, request.shown, unit="trials") as bar,
            warnings.catch_warnings(action="ignore", category=HybridflowWarning),
            np.errstate(all="ignore"),  # Some trials are meant to blow up.
        ):
            return search(Trials(parts, writes, bar.update), request)

    return parts.group.run(work)


def _in_flux_form(prior: Prior, backend: str | Prior | None) -> Prior | None:
    problem = text_problem(prior)
    if problem is not None and (backend is None or adapted(prior).takes_shocks):
        with contextlib.suppress(InputError):
            if other := problem.for_shocks():
                return make_prior(other, {"backend": other.space.backend})
    return None


def _model(prior: Prior, outcome: Outcome, tau: float, device: Any) -> Hybrid:
    if adapted(prior).is_ours:
        setting = outcome.setting
        prior = tuned(prior, tuple(outcome.prior["points"]), setting.tuning, setting.tolerance)
        prior.adopt_substeps(tau, outcome.prior["substeps"])
    dtype = torch.float64 if outcome.setting.wide else torch.float32
    model = Hybrid(prior, tau, device=device, dtype=dtype)
    parts = model.parts

    def restore() -> None:
        like = torch.zeros(0, dtype=parts.dtype, device=parts.device)
        base = parts.stepper.with_report(outcome.report, parts.device)
        parts.stepper = revive(base, outcome.corrector, None, like)

    parts.group.run(restore)
    return model


def plan(
    problem: Posed,
    until: float,
    tolerance: float,
    runs: int = 1,
    backend: str | Prior | None = None,
    *,
    writes: int = WRITES,
    device: str | torch.device | None = None,
    progress: bool = True,
    **settings: Any,
) -> Hybrid:
    """The quickest model that we find whose error stays within a tolerance. It needs no reference.

        model = plan(problem, until=0.8, tolerance=1e-5)
        run = model.rollout(until=0.8)

    Often that is a plain solver. `model.report["plan"]` says what was chosen, and is saved with
    the model. If the tolerance cannot be met, it warns and gives the best that can.

    Args:
        until: The end time, and that of the last write.
        tolerance: The RMSE, over all fields and the target grid, that no write may pass.
        runs: How many rollouts are to come. A network is trained only if they repay it.
        backend: The solver to build around: a backend's name, or a prior. One of your own keeps
            its grid. Default: any.
        writes: How many evenly spaced states a rollout writes after the initial one.
        device: Default: a GPU if there is one.
        progress: Whether to show progress, and to print the plan.
        settings: Those of `Hybrid.fit`, for a network if one is trained.
    """
    started = time.perf_counter()
    until, tolerance = positive("until", until), positive("tolerance", tolerance)
    runs, writes, training = count("runs", runs), count("writes", writes), Settings.of(settings)
    if training.recipe != "default" or not training.defect:
        raise InputError("A plan takes the default recipe, with the defect. Drop one or the other.")
    prior = _first_prior(problem, backend)
    request = Request(tolerance, runs, backend is not None, settings, progress, started)
    outcome = _around(prior, until, writes, device, request)
    if outcome.shock and (other := _in_flux_form(prior, backend)):
        found = _around(other, until, writes, device, request)
        if outcome.limit or (not found.limit and found.seconds < outcome.seconds):
            prior, outcome = other, found
    model = _model(prior, outcome, until / writes / outcome.stride, device)
    seconds = time.perf_counter() - started
    shortfall = wording.shortfall(outcome, until, tolerance, problem.points)
    if outcome.shock and shortfall:
        shortfall += f" The solution may steepen into a shock. {REMEDY}"
    record = Plan(
        until=until,
        tolerance=tolerance,
        runs=runs,
        stride=outcome.stride,
        times=[until * write / writes for write in outcome.writes],
        errors=outcome.errors,
        shortfall=shortfall,
        seconds=outcome.seconds,
        planning_seconds=seconds,
        lines=wording.lines(outcome, until, tolerance, seconds),
        twin=outcome.twin,
    )
    selected = "numerical correction" if outcome.corrector else "plain solver"
    model.report = {"selected": selected, **outcome.report, "plan": record}
    if progress:
        echo("\n  ".join(record["lines"]))
    if shortfall and model.parts.group.leads:
        warn(shortfall)
    return model
