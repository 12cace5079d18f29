"""Moves a trained model to a domain of another size, whose points have the same spacing.

The step and the network are local, so they do not depend on how far the domain reaches.
"""

import contextlib
import re
from pathlib import Path
from typing import Any, cast

import numpy as np

from hybridflow.errors import InputError, UnsupportedError, warn
from hybridflow.io import tensor_files
from hybridflow.io.records import Identity, SavedModel
from hybridflow.method.snapshots import has_own_module
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.equations.namespace import WALL_TOLERANCE, Namespace

_REMEDY = (
    "On another domain, a model needs the same equations, step and spacing, for the target's "
    "points and for the prior's. Train a model for this set-up."
)
_PLACE = re.compile(r"\(\s*(\w+)\s*=(?!=)((?:[^(),]|\([^()]*\))*)\)")  # as in "u(x=2*pi)"
Spacings = dict[str, list[float]]


def spacings(problem: BaseProblem) -> Spacings:
    """Return the least and the largest distance between neighbouring points along each axis."""
    gaps = {name: abs(np.diff(x)) for name, x in problem.coordinates().items() if len(x) > 1}
    return {name: [float(f"{f(x):.9g}") for f in (np.min, np.max)] for name, x in gaps.items()}


def _points(identity: Identity) -> Any:
    problem = identity["problem"]
    return np.array(
        problem.get("points") or [x["points"] for x in problem.get("domain", {}).values()]
    )


def is_elsewhere(saved: SavedModel, here: Identity) -> bool:
    """Whether the set-up `here` has more or fewer points than a trained model that was `saved`."""
    old, new = _points(saved["identity"]), _points(here)
    return "plan" not in saved["report"] and len(old) == len(new) and bool((old != new).any())


def _with_named_walls(equation: str, problem: dict[str, Any]) -> str:
    """Return an `equation` of a described `problem` with "low" or "high" for each wall's place."""
    namespace = Namespace()
    numbers = problem.get("parameters", {}).items()
    namespace.define_all("parameter", {n: x for n, x in numbers if isinstance(x, float | int)})

    def named(call: re.Match[str]) -> str:
        with contextlib.suppress(InputError, KeyError):
            low, high = problem["domain"][call[1]]["bounds"]
            share = (namespace.number(call[2].strip(), "A place") - low) / (high - low)
            if abs(share - round(share)) <= WALL_TOLERANCE:
                return f"({call[1]}={'high' if round(share) else 'low'})"
        return call[0]

    return _PLACE.sub(named, equation)


def _local(identity: Identity, gaps: Spacings) -> dict[str, Any]:
    """Return what a set-up has in common with the same one on a domain of another size."""
    problem, prior = dict(identity["problem"]), dict(identity["prior"])
    for key in ("points", "grid", "solids"):
        problem.pop(key, None)
    problem["equations"] = [_with_named_walls(x, problem) for x in problem["equations"]]
    # A parameter may set only the size. One that is an array is an input of the network.
    words = set(re.findall(r"\w+", f"{problem['equations']} {problem.get('substitutions')}"))
    given = problem.pop("parameters", {}).items()
    problem["parameters"] = {n: "array" if _is_array(x) else x for n, x in given if n in words}
    problem["periodic"] = {name: x["periodic"] for name, x in problem.pop("domain", {}).items()}
    prior["coarsening"] = (_points(identity) / prior.pop("points")).tolist()
    return {**identity, "problem": problem, "prior": prior, "spacing": gaps}


def _is_array(described: Any) -> bool:
    return isinstance(described, str) and described.startswith("array ")


def moved(saved: SavedModel, here: Identity, problem: BaseProblem, path: Path) -> SavedModel:
    """Return the contents of the model file `path` for the set-up `here`, on another domain.

    Raises `InputError` if the two differ in more than the size of the domain.
    """
    old = saved["identity"]
    stored = saved.get("spacings") or {  # Files up to version 3 have only the bounds.
        name: [float(f"{np.ptp(axis['bounds']) / axis['points']:.9g}")] * 2
        for name, axis in old["problem"].get("domain", {}).items()
    }
    tensor_files.require_same(path, _local(old, stored), _local(here, spacings(problem)), _REMEDY)
    design = saved["corrector"] and saved["corrector"]["design"]
    if has_own_module(saved["corrector"]) or (design and design["recipe"] == "paper"):
        warn(
            f"The network in {path} may look at the whole field, as GroupNorm and a Fourier layer "
            "do, and then gains less on another domain. Check a rollout with estimate=True."
        )
    if not design:
        return saved
    if design["linear"]:
        raise UnsupportedError(
            f"{path} has a fitted matrix for each mode of its own domain, so it cannot move to "
            "another. Train it here, or train it again with the defect."
        )
    points = np.rint(design["points"] * _points(here) / _points(old)).astype(int)
    design = design | {"points": tuple(points.tolist())}
    changed = {"corrector": saved["corrector"] | {"design": design}}
    return cast(SavedModel, saved | changed | {"report": saved["report"] | {"design": design}})
