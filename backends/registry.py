"""Builds priors (coarse solvers) from a backend's name, a model file or another prior."""

import contextlib
import importlib
import inspect
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from hybridflow.backends.base import SteppedPrior
from hybridflow.backends.ranks import natural_backend
from hybridflow.errors import InputError, UnsupportedError, choice, suggest
from hybridflow.io.records import SavedModel
from hybridflow.method.prior import adapted
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.launch import run_alone
from hybridflow.problem.choice import SMOOTH
from hybridflow.problem.discretisation import Tuning
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import Axis, nested_points
from hybridflow.problem.problem import Problem
from hybridflow.problem.surrounded import Surrounded
from hybridflow.protocols import Prior
from hybridflow.settings import BACKENDS
from hybridflow.support.lazy import Mapped
from hybridflow.support.types import Points
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.timed_state import TimedState

_CLASSES = dict(zip(BACKENDS, ("SpectralPrior", "FiniteDifferencePrior", "DedalusPrior")))


def backend_class(name: str) -> Any:
    """Return the prior class of a backend's name, such as `SpectralPrior` for "spectral"."""
    module = importlib.import_module("hybridflow.backends")
    return getattr(module, _CLASSES[choice("backend", name, BACKENDS)])


def make_prior(problem: Problem, settings: Mapping[str, Any]) -> SteppedPrior:
    """Build a prior for `problem`. `settings` holds "backend" and that backend's arguments."""
    options = dict(settings)
    kind = backend_class(options.pop("backend", "spectral"))
    known = set(inspect.signature(kind).parameters) - {"problem", "target", "comm"}
    for name in options:
        if name not in known:
            raise InputError(f"The {kind.name} prior has no '{name}'. {suggest(name, known)}")
    prior: SteppedPrior = kind(problem, **options)
    return prior


def plain_solver(
    prior: Prior, points: Points, substeps: int | None, backend: str | None = None, **scheme: Any
) -> Any:
    """Build an uncorrected solver for the problem of `prior`, on a grid of `points`.

    By default it uses the backend that suits the problem best. `scheme` holds further arguments for
    that backend.
    """
    problem = prior.problem
    if isinstance(problem, Problem):
        settings = {"backend": backend or natural_backend(problem), "points": points}
        return make_prior(problem, settings | {"substeps": substeps} | scheme)
    if backend not in (None, "dedalus"):
        raise UnsupportedError("Only Dedalus can solve a Dedalus problem.")
    if not hasattr(prior, "rebuilt"):
        raise UnsupportedError("Around a prior of your own, a Dedalus problem has no other solver.")
    return cast(SteppedPrior, prior).rebuilt(
        points=points, substeps=substeps, tolerance=None, **scheme
    )


def tuned(
    prior: Prior, points: Points, tuning: Tuning, tolerance: StepTolerance | None = None
) -> SteppedPrior:
    """Copy a built-in prior with a new grid, spectral `tuning` and local error tolerance.

    Any fixed number of substeps is dropped, so that the copy chooses its own.
    """
    return cast(SteppedPrior, prior).rebuilt(
        points=points, substeps=None, tuning=tuning, tolerance=tolerance
    )


def _lifted_prior(records: list[Any], settings: Mapping[str, Any], path: Path) -> SteppedPrior:
    """Rebuild a lifted Dedalus problem from the `records` in a model's file, and its prior."""
    from hybridflow.backends.lifted.prior import LiftedPrior
    from hybridflow.backends.lifted.problem import LiftedProblem
    from hybridflow.backends.lifted.storage import restored

    if not run_alone():
        raise UnsupportedError(
            f"The Dedalus problem in {path} runs in one process. Drop mpiexec, or load it with "
            "your function: Hybrid.load(path, DedalusPrior(...))."
        )
    try:
        problem = LiftedProblem(restored(records)).traced({})
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"The Dedalus problem in {path} is damaged ({error!r}). Copy it again."
        ) from None
    return LiftedPrior(
        problem, settings["points"], None, settings["scheme"], settings.get("tolerance")
    )


def stored_prior(saved: SavedModel, path: Path) -> SteppedPrior:
    """Rebuild the problem and the prior (coarse solver) of the model file read from `path`.

    Raises `InputError` if either needs the user's own code, which a file does not store.
    """
    described, settings = saved["identity"]["problem"], saved["identity"]["prior"]
    if "lifted" in saved and "substeps" in settings:
        return _lifted_prior(saved["lifted"], settings, path)
    if "domain" not in described or "substeps" not in settings:
        raise InputError(
            f"{path} was trained with your own Dedalus problem or prior, and needs its code, which "
            "is never stored. Load it in Python, with Hybrid.load(path, prior)."
        )
    texts: dict[str, Any] = saved.get("texts", {"initial": None, "parameters": {}})
    domain = {name: Axis(**axis) for name, axis in described["domain"].items()}
    parameters = described["parameters"] | texts["parameters"]
    for name, values in saved.get("arrays", {}).items():
        parameters[name] = Mapped(values.view(values.shape[-len(domain) :]).numpy())
    parameters |= {name: Table(**table) for name, table in saved.get("tables", {}).items()}
    arguments: dict[str, Any] = {"discretisation": SMOOTH, "scheme": "lines", **described}
    factor, initial = arguments.pop("refinement", 1), saved["initial"]
    start, margins = saved.get("start", 0.0), tuple(map(tuple, arguments.pop("margins", ())))
    box: Any = ..., *(slice(low, -high or None) for low, high in margins)
    whole, initial = initial, initial[box]
    arguments |= {
        "domain": domain,
        "parameters": parameters,
        "initial": TimedState(nested_points(initial, list(domain.values()), factor), start),
        "outputs": saved.get("outputs"),
        "sampling": saved["report"].get("sampling", "means"),
        "solids": described.get("solids", {}) | saved.get("masks", {}),
    }
    with warnings.catch_warnings():  # Loading says what is wrong with a model, in its own words.
        warnings.filterwarnings("ignore", "A series is wrong")
        problem = Problem(**arguments)
        problem.initial_texts = texts["initial"]
        if factor > 1:
            problem = problem.refined(factor, TimedState(initial, start))
        if margins:
            problem = Surrounded(problem, margins, TimedState(whole, start))
        # The model adopts the stored substeps, so a rollout may still add to them.
        return make_prior(problem, {**settings, "substeps": None})


def at_points(prior: Prior) -> Prior:
    """Return `prior` for its problem with formulas taken at the points, as in formats 1 to 3."""
    problem = text_problem(prior)
    if problem is None or (sampled := problem.at_points()) is problem:
        return prior
    return adapted(prior).rediscretised(sampled).as_given


def as_stored(prior: Prior, description: Mapping[str, Any]) -> Prior:
    """Return `prior` with the discretisation and scheme in a model file's problem `description`.

    The prior is unchanged if the user chose a scheme or another discretisation, or if the stored
    one cannot take the problem.
    """
    problem, solver = prior.problem, adapted(prior)
    if isinstance(problem, Problem) and problem.scheme == "auto":
        name = description.get("discretisation", SMOOTH)
        if problem.discretisation in ("auto", name):
            with contextlib.suppress(InputError):
                spread = solver.group_for_blocks() if solver.varies_on_blocks else None
                ours = problem.on(spread.decomp) if spread else problem
                stored = ours.discretised(name, description.get("scheme", "lines"))
                if stored is not ours:
                    return solver.rediscretised(stored.on(problem.decomp))
    return prior


def other_solver(prior: Prior, shock: bool, decomp: Decomposition) -> Prior | None:
    """Return a solver to fall back on after a spectral `prior` has failed, or None if none fits.

    After a `shock` it is the scheme in flux form. Otherwise it is fourth-order finite differences:
    unlike a transform, stencils do not spread round-off over a region that is empty and unstable.
    """
    problem = text_problem(prior)
    if problem is None or problem.on(decomp).space.name != SMOOTH:
        return None
    with contextlib.suppress(InputError):
        if not shock:
            return make_prior(problem, {"backend": "finite-difference", "order": 4})
        if other := problem.on(decomp).for_shocks():
            return make_prior(other.on(problem.decomp), {"backend": other.space.backend})
    return None


def implicit_solver(prior: Prior, decomp: Decomposition) -> SteppedPrior | None:
    """Return an implicit solver for the problem and grid of an explicit `prior`, for stiff runs.

    `decomp` is the run's split of the grid among ranks. Returns None if the implicit scheme cannot
    take the problem, or the user has chosen the scheme.
    """
    problem = text_problem(prior)
    if problem is None or not isinstance(prior, SteppedPrior) or prior.has_own_step:
        return None
    if prior.chooses_steps or prior.is_implicit:
        return None
    with contextlib.suppress(InputError):
        if other := problem.on(decomp).for_stiffness():
            settings = {"backend": other.space.backend, "points": prior.points}
            return make_prior(other.on(problem.decomp), settings)
    return None


def text_problem(prior: Prior) -> Problem | None:
    """The prior's problem if it was written as text, and None if it is a Dedalus script's."""
    return prior.problem if isinstance(prior.problem, Problem) else None
