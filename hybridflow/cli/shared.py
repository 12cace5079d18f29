"""What the commands share: a case with its options, and reports."""

import dataclasses
import itertools
import json
import platform
from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import Any

from hybridflow import cases
from hybridflow.accuracy.planning.planner import plan
from hybridflow.errors import InputError
from hybridflow.io.safe_writes import atomic
from hybridflow.model import Hybrid
from hybridflow.problem.equations import namespace
from hybridflow.settings import Settings
from hybridflow.simulation.members import Member

REPORT_VERSION = 1
MODEL = "model.safetensors"
_OF_PLANS = "runs", "time_limit", "memory_limit"


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def set_values(options: Namespace) -> tuple[dict[str, Any], list[Member]]:
    """The single values of --set, and a member for each combination of those that have several."""
    given: dict[str, list[Any]] = {}
    for entry in options.set:
        name = ""
        for word in entry.split(","):  # "a=1,2,b=3" sets two.
            if "=" in word:
                name, word = (part.strip() for part in word.split("=", 1))
                if name in given:
                    raise InputError(f"--set names {name} twice. For a sweep, write {name}=1,2,3.")
            if not name or not word.strip():
                raise InputError(f"Cannot read --set {entry!r}. Write nu=0.02 or nu=0.01,0.02.")
            given.setdefault(name, []).append(
                namespace.Namespace().number(word, f"A value of {name}")
            )
    lists = {name: values for name, values in given.items() if len(values) > 1}
    members = [dict(zip(lists, values)) for values in itertools.product(*lists.values()) if lists]
    return {name: values[0] for name, values in given.items() if name not in lists}, members


def loaded_case(options: Namespace) -> tuple[cases.Case, list[Member]]:
    """With the values of --set, and the members of its sweep. Those of `run` alone may be any."""
    single, swept = set_values(options)
    timing = {name: getattr(options, name, None) for name in ("stop", "writes")}
    case = cases.load(options.case, parameters=single, **timing)
    if swept and options.command != "run":
        raise InputError(f"{options.command} takes one value of each parameter. Only run sweeps.")
    case.problem.named.require_known(swept[0] if swept else ())
    for name in case.sizing.intersection(swept[0] if swept else ()):
        raise InputError(
            f"{name} sets the domain or the time, so its members would share no grid. Give it one "
            "value in each run."
        )
    return case, swept


def case_model(case: cases.Case, options: Namespace) -> Hybrid:
    for name in _OF_PLANS:
        if getattr(options, name, None) is not None:
            raise InputError(f"--{name.replace('_', '-')} is for a plan. Add --tolerance.")
    prior = _given(
        backend=options.backend,
        points=options.prior_points,
        substeps=options.substeps,
        correcting=options.correcting,
    )
    return case.model(device=options.device, **prior)


def _settings(case: cases.Case, options: Namespace) -> dict[str, Any]:
    """The case's, with the command line's on top."""
    names = (field.name for field in dataclasses.fields(Settings))
    settings = case.training | _given(**{name: getattr(options, name, None) for name in names})
    Settings.of(settings)
    return settings


def planned(case: cases.Case, options: Namespace) -> Hybrid:
    """The case's own prior and time step play no part."""
    for name in ("prior_points", "substeps", "window", "correcting"):
        if getattr(options, name) is not None:
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"A plan chooses that itself. Drop {flag} or --tolerance.")
    given = _given(**{name: getattr(options, name) for name in (*_OF_PLANS, "device")})
    settings = (
        _settings(case, options)
        | given
        | _given(stop=case.stop, writes=case.writes, ranges=case.ranges)
    )
    return plan(case.problem, case.until, options.tolerance, backend=options.backend, **settings)


def training_plan(case: cases.Case, options: Namespace) -> dict[str, Any]:
    """The arguments of `fit`."""
    settings = _settings(case, options)
    window = case.window if options.window is None else options.window
    if not 1 <= window <= case.steps:
        raise InputError(f"--window must be from 1 to the case's {case.steps} steps, not {window}.")
    return {"window": window, "horizon": case.steps, **settings, **_given(ranges=case.ranges)}


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("hybridflow", "torch", "numpy", "h5py", "dedalus", "mpi4py"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def write_json(path: Path, content: Any) -> None:
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1) + "\n")
