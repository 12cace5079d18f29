"""What the commands share: a case and a model from the options, and the writing of reports."""

import contextlib
import dataclasses
import itertools
import json
import platform
from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import Any

from hybridflow import Hybrid, InputError, cases
from hybridflow.accuracy.planning.planner import rehearsed
from hybridflow.io.safe_writes import atomic
from hybridflow.problem.equations import namespace
from hybridflow.settings import Settings
from hybridflow.simulation.members import Member
from hybridflow.simulation.rollout import checked_options

REPORT_VERSION = 1
MODEL = "model.safetensors"
_PLAN_OPTIONS = "runs", "time_limit", "memory_limit"


def given(source: object, *names: str) -> dict[str, Any]:
    """A dict of the attributes `names` of the parsed options or of a case, less unset ones."""
    return {name: value for name in names if (value := getattr(source, name, None)) is not None}


def set_values(options: Namespace) -> tuple[dict[str, Any], list[Member]]:
    """Parse --set into the parameters with one value, and the members of a sweep over the others.

    There is a member for each combination of values, and none if no parameter has several.
    """
    values: dict[str, list[Any]] = {}
    for entry in options.set:
        name = ""
        for word in entry.split(","):  # "a=1,2,b=3" sets two.
            if "=" in word:
                name, word = (part.strip() for part in word.split("=", 1))
                if name in values:
                    raise InputError(f"--set names {name} twice. For a sweep, write {name}=1,2,3.")
            if not name or not word.strip():
                raise InputError(f"Cannot read --set {entry!r}. Write nu=0.02 or nu=0.01,0.02.")
            number = namespace.Namespace().number(word, f"A value of {name}")
            values.setdefault(name, []).append(number)
    swept = {name: x for name, x in values.items() if len(x) > 1}
    members = [dict(zip(swept, x)) for x in itertools.product(*swept.values()) if swept]
    return {name: x[0] for name, x in values.items() if name not in swept}, members


def load_case(options: Namespace) -> tuple[cases.Case, list[Member]]:
    """Load the case that the command line names, with --set, --stop and --writes applied.

    Also returns the parameter values of each member of a sweep, if --set asks for one.
    """
    single, members = set_values(options)
    case = cases.load(options.case, parameters=single, **given(options, "stop", "writes"))
    if members and options.command != "run":
        raise InputError(f"{options.command} takes one value of each parameter. Only run sweeps.")
    case.problem.named.require_known(swept := members[0] if members else {})
    for name in case.sizing.intersection(swept):
        raise InputError(
            f"{name} sets the domain or the time, so its members would share no grid. Give it one "
            "value in each run."
        )
    return case, members


def untrained_model(case: cases.Case, options: Namespace) -> Hybrid:
    """Build a case's untrained hybrid, with the command line's changes to its coarse solver.

    Raises if an option is given that only a plan takes.
    """
    for name in given(options, *_PLAN_OPTIONS):
        raise InputError(f"--{name.replace('_', '-')} is for a plan. Add --tolerance.")
    grid = {"points": options.prior_points} if options.prior_points else {}
    return case.model(**grid, **given(options, "device", "backend", "substeps", "correcting"))


def _training_settings(case: cases.Case, options: Namespace) -> dict[str, Any]:
    """Merge and check a case's training settings and the command line's, which take precedence.

    The result also holds the case's ranges of parameters, if it has any.
    """
    settings = case.training | given(options, *(f.name for f in dataclasses.fields(Settings)))
    Settings.of(settings)
    return settings | given(case, "ranges")


def planned_model(case: cases.Case, options: Namespace) -> Hybrid:
    """Find a case's model for --tolerance, ignoring its own solver and step.

    The model still holds its run, which its next rollout writes.
    """
    for name in given(options, "prior_points", "substeps", "window", "correcting"):
        flag = f"--{name.replace('_', '-')}"
        raise InputError(f"A plan chooses that itself. Drop {flag} or --tolerance.")
    if given(options, "defect") or options.recipe not in (None, "default"):
        raise InputError("A plan takes the default recipe, with the defect. Drop one or the other.")
    settings = given(case, "ranges", "stop", "writes")
    settings |= checked_options(getattr(options, "fields", None), getattr(options, "samples", 0))
    settings |= given(options, "backend", "device", *_PLAN_OPTIONS)
    return rehearsed(case.problem, case.until, options.tolerance, **settings)


def fit_arguments(case: cases.Case, options: Namespace) -> dict[str, Any]:
    """The keyword arguments of `Hybrid.fit`, from the case and the options."""
    settings = _training_settings(case, options)
    window = case.window if options.window is None else options.window
    if not 1 <= window <= case.steps:
        raise InputError(f"--window must be from 1 to the case's {case.steps} steps, not {window}.")
    return {"window": window, "horizon": case.steps, **settings}


def versions() -> dict[str, str]:
    """The versions of Python and of those main packages that are installed."""
    installed = {"python": platform.python_version()}
    for package in ("hybridflow", "torch", "numpy", "h5py", "dedalus", "mpi4py"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed


def write_report(path: Path, content: dict[str, Any]) -> None:
    """Write `content` as JSON, headed by the format's version. The file appears only when whole.

    Arrays become lists. NaN and infinities, which JSON does not have, become null.
    """
    text = json.dumps({"version": REPORT_VERSION} | content, default=lambda array: array.tolist())
    finite = json.loads(text, parse_constant=lambda _: None)
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(finite, indent=1) + "\n")
