"""The one place where the core looks a backend up by name."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from hybridflow.errors import InputError, choice, suggest
from hybridflow.problem import Problem
from hybridflow.protocols import Prior

BACKENDS = {
    "spectral": "SpectralPrior",
    "finite-difference": "FiniteDifferencePrior",
    "dedalus": "DedalusPrior",
}


def backend_class(name: str) -> Any:
    module = importlib.import_module("hybridflow.backends")
    return getattr(module, BACKENDS[choice("backend", name, BACKENDS)])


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
