"""Makes priors: from a backend's name, from a model's file, or in place of another prior."""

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
from hybridflow.problem.choice import SMOOTH
from hybridflow.problem.discretisation import Tuning
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import Axis
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.settings import BACKENDS
from hybridflow.support.lazy import Mapped
from hybridflow.support.types import Points
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.timed_state import TimedState

_CLASSES = dict(zip(BACKENDS, ("SpectralPrior", "FiniteDifferencePrior", "DedalusPrior")))


def backend_class(name: str) -> Any:
    """The class of the backend with that name. Only Dedalus's is imported this late."""
    module = importlib.import_module("hybridflow.backends")
    return getattr(module, _CLASSES[choice("backend", name, BACKENDS)])


def make_prior(problem: Problem, settings: Mapping[str, Any]) -> SteppedPrior:
    """A prior from its backend's name and that class's arguments."""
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
    """A solver for the problem of `prior`, by default with the backend that suits it best."""
    problem = prior.problem
    if isinstance(problem, Problem):
        settings = {"backend": backend or natural_backend(problem), "points": points}
        return make_prior(problem, settings | {"substeps": substeps} | scheme)
    if backend not in (None, "dedalus"):
        raise UnsupportedError("Only Dedalus can solve a Dedalus problem.")
    return cast(SteppedPrior, prior).rebuilt(
        points=points, substeps=substeps, tolerance=None, **scheme
    )


def tuned(
    prior: Prior, points: Points, tuning: Tuning, tolerance: StepTolerance | None = None
) -> SteppedPrior:
    """One of our priors with another grid, tuning and tolerance, and the fewest stable substeps."""
    return cast(SteppedPrior, prior).rebuilt(
        points=points, substeps=None, tuning=tuning, tolerance=tolerance
    )


def stored_prior(saved: SavedModel, path: Path) -> SteppedPrior:
    """The prior of the model that was read from `path`, with its problem, if it is one of ours."""
    described, settings = saved["identity"]["problem"], saved["identity"]["prior"]
    if "domain" not in described or "substeps" not in settings:
        raise InputError(
            f"{path} was trained with your own Dedalus problem or prior, and code is never "
            "stored. Load it in Python, with Hybrid.load(path, prior)."
        )
    texts: dict[str, Any] = saved.get("texts", {"initial": None, "parameters": {}})
    domain = {name: Axis(**axis) for name, axis in described["domain"].items()}
    parameters = described["parameters"] | texts["parameters"]
    for name, values in saved.get("arrays", {}).items():
        parameters[name] = Mapped(values.view(values.shape[-len(domain) :]).numpy())
    parameters |= {name: Table(**table) for name, table in saved.get("tables", {}).items()}
    arguments: dict[str, Any] = {"discretisation": SMOOTH, "scheme": "lines", **described} | {
        "domain": domain,
        "parameters": parameters,
        "initial": TimedState(saved["initial"], saved.get("start", 0.0)),
        "outputs": saved.get("outputs"),
        "solids": described.get("solids", {}) | saved.get("masks", {}),
    }
    with warnings.catch_warnings():  # Loading says what is wrong with a model, in its own words.
        warnings.filterwarnings("ignore", "A series is wrong")
        # The model adopts the stored substeps, so a rollout may still add to them.
        prior = make_prior(Problem(**arguments), {**settings, "substeps": None})
    cast(Problem, prior.problem).initial_texts = texts["initial"]
    return prior


def as_stored(prior: Prior, description: Mapping[str, Any]) -> Prior:
    """A prior in the discretisation that a file names, where that was our choice and can be."""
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
    """A plain solver that may succeed where a spectral series has failed.

    A shock needs the flux form. Otherwise stencils are worth a try: unlike a transform, they do not
    spread round-off over a region that is empty and unstable.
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
    """The implicit scheme for the problem and grid of an explicit `prior`, on those blocks.

    Returns None if that scheme cannot take the problem, or the user has chosen the scheme.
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
