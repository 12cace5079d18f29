"""The one place where the core looks a backend up by name."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from hybridflow.errors import InputError, UnsupportedError, choice, suggest
from hybridflow.protocols import Points, Prior
from hybridflow.settings import BACKENDS
from hybridflow.spaces.grid import Axis
from hybridflow.spaces.problem import Problem

_CLASSES = dict(zip(BACKENDS, ("SpectralPrior", "FiniteDifferencePrior", "DedalusPrior")))


def backend_class(name: str) -> Any:
    module = importlib.import_module("hybridflow.backends")
    return getattr(module, _CLASSES[choice("backend", name, BACKENDS)])


def make_prior(problem: Problem, settings: Mapping[str, Any]) -> Prior:
    """A prior from its backend's name and that class's arguments."""
    options = dict(settings)
    kind = backend_class(options.pop("backend", "spectral"))
    known = set(inspect.signature(kind).parameters) - {"problem", "target", "comm"}
    for name in options:
        if name not in known:
            raise InputError(f"The {kind.name} prior has no '{name}'. {suggest(name, known)}")
    prior: Prior = kind(problem, **options)
    return prior


def plain_solver(
    prior: Prior, points: Points, substeps: int | None, backend: str | None = None, **scheme: Any
) -> Any:
    """A solver for the problem of `prior`, by default with the backend that suits it best."""
    problem = prior.problem
    if isinstance(problem, Problem):
        settings = {"backend": backend or problem.space.backend, "points": points}
        return make_prior(problem, settings | {"substeps": substeps} | scheme)
    if backend not in (None, "dedalus"):
        raise UnsupportedError("Only Dedalus can solve a Dedalus problem.")
    own: Any = prior
    return (own.with_scheme(**scheme) if scheme else own).configured(points, substeps)


def stored_prior(
    description: Mapping[str, Any], settings: Mapping[str, Any], initial: Tensor
) -> Prior:
    """One of our priors again, from its problem's `describe` and its own `settings`."""
    domain = {name: Axis(**axis) for name, axis in description["domain"].items()}
    problem = Problem(**{**description, "domain": domain}, initial=initial)
    # The model adopts the stored substeps, so a rollout may still add to them.
    return make_prior(problem, {**settings, "substeps": None})
