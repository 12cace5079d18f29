"""The one place where the core looks a backend up by name."""

import contextlib
import copy
import importlib
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, cast

from torch import Tensor

from hybridflow.backends.base import SteppedPrior
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.spectral.prior import SpectralPrior
from hybridflow.errors import InputError, UnsupportedError, choice, suggest
from hybridflow.method.prior import adapted
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.choice import SMOOTH
from hybridflow.problem.discretisation import Tuning
from hybridflow.problem.equations.tables import Table
from hybridflow.problem.grid import Axis
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.settings import BACKENDS
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Points
from hybridflow.timestepping.control import StepTolerance

_CLASSES = dict(zip(BACKENDS, ("SpectralPrior", "FiniteDifferencePrior", "DedalusPrior")))


def backend_class(name: str) -> Any:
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
    own: Any = copy.copy(prior)
    own.tolerance = None
    return (own.with_scheme(**scheme) if scheme else own).configured(points, substeps)


def takes_tuning(prior: Prior) -> bool:
    return isinstance(prior, SpectralPrior)


def tuned(
    prior: Prior, points: Points, tuning: Tuning, tolerance: StepTolerance | None = None
) -> SteppedPrior:
    """One of our priors on another grid, with its substeps left to it."""
    other = cast(SteppedPrior, copy.copy(prior))
    other.tolerance = tolerance
    if isinstance(other, SpectralPrior):
        other.tuning = tuning
    return other.configured(points, None)


def for_problem(prior: Prior, problem: Problem) -> Prior:
    if problem is prior.problem:
        return prior
    if isinstance(prior, SteppedPrior):
        return prior.for_problem(problem)
    other = copy.copy(prior)
    object.__setattr__(other, "problem", problem)
    return other


def with_problem(prior: Any, problem: Problem) -> Prior:
    """The prior for other values of the parameters."""
    if isinstance(prior, SteppedPrior):
        return prior.with_problem(problem)
    if (
        problem.describe() != prior.problem.describe()
        and "parameters" not in adapted(prior).keywords
    ):
        raise UnsupportedError(
            f"{type(prior).__name__}.step has no keyword parameters, so it cannot be told other "
            "values. Write step(self, state, tau, parameters)."
        )
    return for_problem(prior, problem)


def stored_prior(
    description: Mapping[str, Any],
    settings: Mapping[str, Any],
    initial: Tensor,
    data: Mapping[str, LazyArray | Table],
) -> Prior:
    """One of our priors again, from its problem's `describe` and its own `settings`."""
    arguments = {"discretisation": SMOOTH, "scheme": "lines", **description}
    arguments["domain"] = {name: Axis(**axis) for name, axis in description["domain"].items()}
    arguments["parameters"] = {**description["parameters"], **data}
    with warnings.catch_warnings():  # Loading says what is wrong with a model, in its own words.
        warnings.filterwarnings("ignore", "A series is wrong")
        # The model adopts the stored substeps, so a rollout may still add to them.
        return make_prior(Problem(**arguments, initial=initial), {**settings, "substeps": None})


def as_stored(prior: Prior, description: Mapping[str, Any]) -> Prior:
    """A prior in the discretisation that a file names, where that was our choice and can be."""
    problem = prior.problem
    if isinstance(problem, Problem) and problem.scheme == "auto":
        name = description.get("discretisation", SMOOTH)
        if problem.discretisation in ("auto", name):
            with contextlib.suppress(InputError):
                spread = (
                    adapted(prior).group_for_blocks() if adapted(prior).passes_gradients else None
                )
                own = problem.on(spread.decomp) if spread else problem
                other = own.discretised(name, description.get("scheme", "lines"))
                return prior if other is own else for_problem(prior, other.on(problem.decomp))
    return prior


def for_shocks(prior: Prior, decomp: Decomposition) -> Prior | None:
    """The prior in flux form, if it can be on those blocks, and the choice is ours."""
    problem = text_problem(prior)
    if problem is not None and adapted(prior).takes_shocks:
        with contextlib.suppress(InputError):
            other = problem.on(decomp).for_shocks()
            return for_problem(prior, other.on(problem.decomp)) if other else None
    return None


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
    """For the same problem and grid, if it can be had on those blocks, and the choice is ours."""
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
    return prior.problem if isinstance(prior.problem, Problem) else None
