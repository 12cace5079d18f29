"""Case files: a `Problem`, its time stepping, its prior and its training settings in TOML."""

import functools
import math
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from hybridflow.accuracy.horizon import before_stop
from hybridflow.accuracy.stiffness import proves_stiff
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import implicit_solver, make_prior
from hybridflow.errors import InputError, choice, count, positive, suggest
from hybridflow.io.formats import FILE_KEYS, named_format
from hybridflow.io.safe_writes import check_version
from hybridflow.io.sheets import read_text
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import launched_ranks
from hybridflow.problem.data.coefficients import is_data
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.grid import Axis
from hybridflow.problem.parameters import TABLE_KEYS
from hybridflow.problem.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.settings import BACKENDS, Settings
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.schedule import steps_to
from hybridflow.simulation.stops import STEADY, understood_stop
from hybridflow.simulation.variants import understood_ranges
from hybridflow.support.ranges import Ranges
from hybridflow.timestepping.clock import Writes, understood_writes
from hybridflow.training.time_step import FEWEST_STEPS, default_steps

VERSION = 1  # of the format of case files
_FOLDER = Path(__file__).parent
# The keys of a case file. Those of the next two lines go to `Problem` as they are.
_DEFINITIONS = ("equations", "fields", "substitutions", "outputs", "exact")
_NUMERICS = ("positive", "discretisation", "upwinding", "scheme")
_TABLES = ("domain", "parameters", "training", "solids", "ranges")
_REQUIRED = ("equations", "domain", "fields")
_EVOLUTION = ("initial", "time")  # which a steady problem does not need
_OPTIONAL = ("version", "prior", "dtype", *_EVOLUTION, *_DEFINITIONS, *_NUMERICS, *_TABLES)
_TIME = ("until", "tau", "window", "steps", "stop", "writes")
_PRIOR = ("backend", "points", "substeps", "order", "scheme", "mesh", "correcting", "tolerance")
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_WINDOWS = 5  # By default a run lasts this many training windows.

# No TOML parser takes a Greek name as a bare key, a Unicode minus or a no-break space. Strings and
# comments are matched first, so that they stay as they are.
_STRING = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*\''''
_NOT_ASCII = re.compile(rf"{_STRING}|#.*|(\w*[^\W\0-\x7f]\w*)(?=[ \t\xa0]*=)|[−\xa0]")

_Steps = tuple[float, int, int]  # tau, the steps in the window, and all steps


@dataclass(frozen=True)
class Case:
    """A problem with its time step `tau`, its training `window` and its number of `steps`.

        case = cases.load("heat")
        model = case.model(points=(32, 32))

    If the file gives only an end time or a stop, trial runs choose those three on first use.

    Attributes:
        prior, training: The settings of the prior and of the training.
        dtype: The model's precision. None leaves it to the problem and the prior.
        until: The end time. With a `stop` it is a limit, or None.
        stop, writes: The arguments of `rollout` that end a run, and that say when it is written.
        ranges: The lowest and highest value of each parameter that a model must serve.
        sizing: The parameters that set the domain or the times, which a sweep cannot vary.
    """

    name: str
    problem: Problem
    prior: dict[str, Any]
    training: dict[str, Any]
    dtype: torch.dtype | None
    until: float | None
    stop: str | None
    writes: Writes | None
    ranges: Ranges | None
    sizing: frozenset[str]
    _given_steps: _Steps | None
    _may_be_implicit: bool  # whether the file leaves it open how the prior steps in time

    @property
    def tau(self) -> float:
        """The time step of the hybrid solver, which may span several substeps of its prior."""
        return self._steps[0]

    @property
    def window(self) -> int:
        """The number of time steps, from the start of a run, on which the hybrid solver trains."""
        return self._steps[1]

    @property
    def steps(self) -> int:
        """The number of time steps of a whole run, which include those of the training window."""
        return self._steps[2]

    def model(self, *, device: str | None = None, **prior: Any) -> Hybrid:
        """Build the case's hybrid solver, untrained.

        Keywords such as `backend` and `points` replace the case's settings of the prior, which is
        the coarse solver that the network corrects.
        """
        return Hybrid(self._prior(prior), self.tau, device=device, dtype=self.dtype)

    @functools.cached_property
    def _steps(self) -> _Steps:
        if self._given_steps:
            return self._given_steps
        duration, _ = self._trial
        steps = default_steps(self._prior({}), duration)
        return duration / steps, math.ceil(steps / _WINDOWS), steps

    @functools.cached_property
    def _trial(self) -> tuple[float, bool]:
        """The duration of a run, and whether stiffness calls for an implicit coarse solver.

        What the case file leaves open of these is found by trial runs.
        """
        prior, is_free = self._configured_prior({}), self._may_be_implicit
        end = before_stop(prior, self.until, self.stop, is_free) if self.stop else self.until or 0.0
        if not is_free:
            return end, False
        parts = ModelParts(prior, 1.0, "cpu")
        return end, parts.group.run(lambda: proves_stiff(parts, end, FEWEST_STEPS))

    def _configured_prior(self, changes: dict[str, Any]) -> Prior:
        """Build the coarse solver that the file's [prior] table describes, with some `changes`."""
        settings, written = dict(self.prior), self.prior.get("backend")
        backend = changes.get("backend") or written or natural_backend(self.problem)
        backend = choice("backend", backend, BACKENDS)
        # The file's other settings were chosen for its backend, and its substeps for its grid too.
        if written not in (None, backend):
            settings = {"points": settings["points"]}
        if "points" in changes:
            settings.pop("substeps", None)
        return make_prior(self.problem, settings | changes | {"backend": backend})

    def _prior(self, changes: dict[str, Any]) -> Prior:
        """Build the case's coarse solver, with `changes` to its settings.

        An implicit solver takes its place if the settings allow that and the problem proves stiff.
        """
        prior = self._configured_prior(changes)
        is_free = self._may_be_implicit and not changes.keys() & {"backend", "substeps"}
        if not (is_free and self._trial[1]):
            return prior
        group = ModelParts(prior, 1.0, "cpu").group
        find = functools.partial(implicit_solver, prior, group.decomp)
        return (group.run(find) if group.decomp.distributed else find()) or prior


def names() -> list[str]:
    """The names of the built-in cases, which `load` takes."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load(
    case: str | Path,
    *,
    stop: str | None = None,
    writes: Writes | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Case:
    """Read a case from the path of a file, or from the name of a built-in one: `load("heat")`.

    `stop` and `writes` replace the entries of its `[time]`, and `parameters` some of its values.
    """
    path = Path(case)
    if not path.is_file():
        if str(case).lower() not in names():
            hint = suggest(path.stem, names())
            raise InputError(f"'{case}' is neither a file nor a built-in case. {hint}")
        path = _FOLDER / f"{str(case).lower()}.toml"
    tables, lines = _read_toml(path)
    check_version(path, tables.get("version", VERSION), VERSION)
    if isinstance(tables.setdefault("time", {}), dict):
        given = {"stop": stop, "writes": writes}
        tables["time"] |= {key: value for key, value in given.items() if value is not None}
    for name, value in (parameters or {}).items():
        if name not in (known := tables.get("parameters", {})):
            hint = suggest(name, known) if known else "It has none."
            raise InputError(f"{path} has no parameter {name!r}. {hint}")
        known[name] = value
    try:
        return _build_case(path.parent, path.stem, tables, lines)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the tables of a TOML file, and its lines of text for use in error messages."""
    lines = (text := read_text(path)).split("\n")
    signs = {"−": "-", "\xa0": " "}
    text = _NOT_ASCII.sub(lambda x: f'"{x[1]}"' if x[1] else signs.get(x[0], x[0]), text)
    try:
        return tomllib.loads(text), lines
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        shown = f"\n    {lines[int(place[1]) - 1][:200]}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{shown}\n"
            'Text and expressions need straight quotes, as in tau = "1/50", and numbers look '
            "like 0.5 or 5e-1."
        ) from None


def _locate_files(table: Any, folder: Path) -> None:
    """Resolve each "file" or "table" path in a nested TOML `table` against `folder`, in place."""
    for entry in table.values() if isinstance(table, dict) else ():
        for key in ("file", "table") if isinstance(entry, dict) else ():
            if isinstance(entry.get(key), str):
                entry[key] = folder / entry[key]
        _locate_files(dict(enumerate(entry)) if isinstance(entry, list) else entry, folder)


def _checked_table(
    lines: list[str], table: Any, where: str, optional: Collection[str], *required: str
) -> dict[str, Any]:
    """Return a TOML `table` if it has the `required` keys, and otherwise only `optional` ones.

    The message for an unknown key says `where` it is, and on which of the file's `lines`.
    """
    known = [*required, *optional]
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table with {', '.join(known)}.")
    for key in table:
        if key not in known:
            pattern = re.compile(rf"(?<!\w){re.escape(key)}\s*[=\]]")
            numbers = [n for n, line in enumerate(lines, 1) if pattern.search(line)]
            place = f" (line {numbers[0]})" if numbers else ""
            raise InputError(f"Unknown key '{key}' in {where}{place}. {suggest(key, known)}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{where} lacks {', '.join(missing)}.")
    return table


def _length(time: dict[str, Any], constants: Namespace) -> tuple[float | None, _Steps | None]:
    """Read a case file's [time] table as `(end time, (tau, training steps, all steps))`.

    If the table has only `until`, the second entry is None, and trial runs choose it later.
    """
    until, tau = (
        positive(key, constants.number(time[key], key)) if key in time else None
        for key in ("until", "tau")
    )
    if until and len(time) == 1:
        return until, None
    if len({"until", "tau", "steps"} & set(time)) < 2:
        missing = "until, or tau" if "tau" not in time else "until, or steps"
        fix = "tau or steps beside window" if until else missing
        raise InputError(f"[time] lacks {fix}. Give until alone, or two of until, tau and steps.")
    window = count("window", time["window"]) if "window" in time else None
    steps = time["steps"] if "steps" in time else steps_to(until or 0, tau or 1)
    steps = count("steps, which include the window,", steps, window or 1)
    if until and tau and steps != steps_to(until, tau):
        raise InputError(f"{steps} steps of {tau:g} do not end at until = {until:g}. Drop one.")
    tau = until / steps if until else tau or 0.0
    # 15 digits drop the round-off of the product, so that 3 steps of 0.1 end at 0.3.
    return float(f"{tau * steps:.15g}"), (tau, window or math.ceil(steps / _WINDOWS), steps)


def _build_case(folder: Path, stem: str, tables: dict[str, Any], lines: list[str]) -> Case:
    """Validate the parsed TOML `tables` of a case file, and build its `Case`.

    `stem` names the case, paths are relative to `folder`, and the file's `lines` serve for errors.
    """
    checked = functools.partial(_checked_table, lines)
    checked(tables, "the case", _OPTIONAL, *_REQUIRED)
    for name in _TABLES:
        if not isinstance(tables.setdefault(name, {}), dict):
            raise InputError(f"{name} must be a table, headed [{name}].")

    parameters, constants = tables["parameters"], Namespace()
    constants.define_all("parameter", {n: v for n, v in parameters.items() if not is_data(v)})
    for name, value in parameters.items():
        if isinstance(value, dict):
            checked(value, f"the parameter {name}", (*FILE_KEYS, *TABLE_KEYS))
    solids = {n: {"file": x} if named_format(x) else x for n, x in tables["solids"].items()}
    initial = tables.get("initial")
    for table in (parameters, initial, solids):
        _locate_files(table, folder)
    if isinstance(initial, str):
        initial = folder / initial
    domain = {}
    for name, axis in tables["domain"].items():
        checked(axis, f"the axis {name}", ("periodic", "spacing"), "bounds", "points")
        if isinstance(axis["bounds"], list):
            axis["bounds"] = [constants.number(b, f"a bound of {name}") for b in axis["bounds"]]
        domain[name] = Axis(**axis)

    time = checked(tables["time"], "[time]", _TIME)
    stop = understood_stop(time.pop("stop")) if "stop" in time else None
    writes = understood_writes(time.pop("writes")) if "writes" in time else None
    if isinstance(writes, list) and not time.keys() & {"until", "steps"} and not stop:
        time["until"] = writes[-1]
    until, steps = _length(time, constants) if time else (None, None)
    sizing = frozenset(name for name in parameters if constants.was_read(name))
    prior = checked(tables.get("prior", {}), "[prior]", _PRIOR)
    Settings.of(training := tables["training"])

    given = {key: tables[key] for key in (*_DEFINITIONS, *_NUMERICS) if key in tables}
    problem = Problem(domain=domain, parameters=parameters, initial=initial, solids=solids, **given)
    if problem.is_steady:  # One step of any length gives the solution.
        until = until or 1.0
        steps = steps or (until, 1, 1)
    elif not (until or stop):
        raise InputError("The case lacks an end. Give time.until, or a time.stop.")
    if stop not in (None, STEADY):
        problem.margin(stop)  # It refuses a condition that it cannot read.

    alone = launched_ranks() == 1  # Under MPI, the problem is not yet on its grid.
    is_free = alone and not steps and not prior.keys() & {"backend", "substeps", "order"}
    if alone:
        prior.setdefault("backend", problem.space.backend)
    if "backend" in prior:
        prior["backend"] = choice("backend", prior["backend"], BACKENDS)
    prior.setdefault("points", [max(n // 4, min(n, 8)) for n in problem.points])
    dtype = _DTYPES[choice("dtype", tables["dtype"], _DTYPES)] if "dtype" in tables else None
    ranges = understood_ranges(problem, tables["ranges"]) if tables["ranges"] else None
    for name in sizing.intersection(ranges or ()):
        raise InputError(f"{name} sets the domain or the time, so it cannot have a range.")
    return Case(
        stem, problem, prior, training, dtype, until, stop, writes, ranges, sizing, steps, is_free
    )
