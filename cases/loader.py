"""Case files: a `Problem`, its time stepping, its prior and its training settings in TOML."""

import functools
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import torch

from hybridflow.accuracy.planning.horizon import before_stop
from hybridflow.accuracy.stiffness import proves_stiff
from hybridflow.backends.ranks import natural_backend
from hybridflow.backends.registry import implicit_solver, make_prior
from hybridflow.cases.text import read_toml
from hybridflow.errors import InputError, choice, count, positive, suggest
from hybridflow.io.safe_writes import check_version
from hybridflow.io.state_files import FILE_KEYS
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import launched_ranks
from hybridflow.problem.data.coefficients import TABLE_KEYS, is_data
from hybridflow.problem.equations.namespace import Namespace
from hybridflow.problem.grid import Axis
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

VERSION = 1
_FOLDER = Path(__file__).parent
_REQUIRED = ("equations", "domain", "fields", "initial", "time")
_OPTIONAL = (
    "version",
    "parameters",
    "substitutions",
    "positive",
    "exact",
    "outputs",
    "prior",
    "training",
    "dtype",
    "discretisation",
    "upwinding",
    "scheme",
    "solids",
    "ranges",
)
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
_PRIOR = ("backend", "points", "substeps", "order", "scheme", "mesh", "correcting", "tolerance")


@dataclass(frozen=True)
class Case:
    """A problem with its time step `tau`, its training `window` and its number of `steps`.

    case = cases.load("heat")
    model = case.model(points=(32, 32))
    """

    name: str
    problem: Problem
    tau: float
    window: int
    steps: int
    prior: dict[str, Any]
    training: dict[str, Any]
    dtype: torch.dtype | None  # None leaves it to the problem
    stop: str | None = None
    writes: Writes | None = None
    ranges: Ranges | None = None
    # The parameters that its domain or its times are written in, so that a sweep cannot vary them.
    sizing: frozenset[str] = frozenset()

    @property
    def until(self) -> float | None:
        """The end time. With a `stop` it is a limit, or None."""
        return float(f"{self.tau * self.steps:.15g}")

    def model(self, *, device: str | None = None, **prior: Any) -> Hybrid:
        """An untrained model. Keywords such as `backend` and `points` replace the case's."""
        return Hybrid(self._prior(prior), self.tau, device=device, dtype=self.dtype)

    def _prior(self, prior: dict[str, Any]) -> Prior:
        settings = dict(self.prior)
        own = settings.get("backend")
        backend = choice(
            "backend", prior.pop("backend", None) or own or natural_backend(self.problem), BACKENDS
        )
        settings["backend"] = backend
        if own not in (None, backend):
            settings = {"backend": backend, "points": settings["points"]}
        # The case's substeps were chosen for its own backend and grid.
        if "points" in prior:
            settings.pop("substeps", None)
        return make_prior(self.problem, settings | prior)


class _OpenCase(Case):
    """A case with an end time alone. Finding its `tau` takes a run, so that waits for a need."""

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    @property
    def until(self) -> float | None:
        return cast(float | None, vars(self)["until"])

    @functools.cached_property
    def _length(self) -> tuple[float, bool]:
        """The time that a run lasts, and whether its prior has to be implicit."""
        prior, is_free = super()._prior({}), vars(self)["is_free"]
        end = before_stop(prior, self.until, self.stop, is_free) if self.stop else self.until or 0.0
        if not is_free:
            return end, False
        parts = ModelParts(prior, 1.0, "cpu")
        return end, parts.group.run(lambda: proves_stiff(parts, end, FEWEST_STEPS))

    def model(self, *, device: str | None = None, **prior: Any) -> Hybrid:
        dtype = self.dtype if vars(self)["has_dtype"] else None  # The prior's scheme decides.
        return Hybrid(self._prior(prior), self.tau, device=device, dtype=dtype)

    def _prior(self, prior: dict[str, Any]) -> Prior:
        own = super()._prior(dict(prior))
        is_free = not prior.keys() & {"backend", "substeps"}
        if not (is_free and self._length[1]):
            return own
        group = ModelParts(own, 1.0, "cpu").group
        find = functools.partial(implicit_solver, own, group.decomp)
        return (group.run(find) if group.decomp.distributed else find()) or own

    def __getattr__(self, name: str) -> Any:
        if name not in ("tau", "window", "steps"):
            raise AttributeError(name)
        steps = default_steps(self._prior({}), end := self._length[0])
        vars(self).update(tau=end / steps, window=_default_window(steps), steps=steps)
        return vars(self)[name]


def _default_window(steps: int) -> int:
    return math.ceil(steps / 5)


def names() -> list[str]:
    """The names of the built-in cases."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def load(
    case: str | Path,
    *,
    stop: str | None = None,
    writes: Writes | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Case:
    """A case from the path of a file, or from the name of a built-in one: `load("heat")`.

    `stop` and `writes` replace those of its `[time]`, and `parameters` some of its own.
    """
    path = Path(case)
    if not path.is_file():
        if str(case).lower() not in names():
            hint = suggest(path.stem, names())
            raise InputError(f"'{case}' is neither a file nor a built-in case. {hint}")
        path = _FOLDER / f"{str(case).lower()}.toml"
    tables, lines = read_toml(path)
    check_version(path, tables.get("version", VERSION), VERSION)
    if isinstance(tables.get("time"), dict):
        given = {"stop": stop, "writes": writes}
        tables["time"] |= {key: value for key, value in given.items() if value is not None}
    for name, value in (parameters or {}).items():
        if name not in (known := tables.get("parameters", {})):
            hint = suggest(name, known) if known else "It has none."
            raise InputError(f"{path} has no parameter {name!r}. {hint}")
        known[name] = value
    try:
        return _Reader(lines).case(path, tables)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _locate_files(node: Any, folder: Path) -> None:
    """The paths in a case file start from its folder."""
    entries = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    for entry in entries:
        for key in ("file", "table") if isinstance(entry, dict) and isinstance(node, dict) else ():
            if isinstance(entry.get(key), str):
                entry[key] = folder / entry[key]
        _locate_files(dict(enumerate(entry)) if isinstance(entry, list) else entry, folder)


class _Reader:
    def __init__(self, lines: list[str]) -> None:
        self.lines = lines

    def table(
        self, value: Any, where: str, required: Collection[str], optional: Collection[str] = ()
    ) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError(f"{where} must be a table with {', '.join([*required, *optional])}.")
        for key in value:
            if key not in required and key not in optional:
                pattern = re.compile(rf"(?<!\w){re.escape(key)}\s*[=\]]")
                found = [n for n, line in enumerate(self.lines, 1) if pattern.search(line)]
                place = f" (line {found[0]})" if found else ""
                hint = suggest(key, [*required, *optional])
                raise InputError(f"Unknown key '{key}' in {where}{place}. {hint}")
        if missing := [key for key in required if key not in value]:
            raise InputError(f"{where} lacks {', '.join(missing)}.")
        return value

    def time(self, table: Any, constants: Namespace) -> dict[str, Any]:
        given = dict(
            self.table(table, "[time]", (), ("until", "tau", "window", "steps", "stop", "writes"))
        )
        stop = understood_stop(given.pop("stop")) if "stop" in given else None
        writes = understood_writes(given.pop("writes")) if "writes" in given else None
        if isinstance(writes, list) and not given.keys() & {"until", "steps"} and not stop:
            given["until"] = writes[-1]
        length = {"until": None} if stop and not given else self.length(given, constants)
        return length | {"stop": stop, "writes": writes}

    def length(self, given: dict[str, Any], constants: Namespace) -> dict[str, Any]:
        """An end time alone, or else `tau`, `window` and `steps`."""
        until, tau = (
            positive(key, constants.number(given[key], key)) if key in given else None
            for key in ("until", "tau")
        )
        if until and len(given) == 1:
            return {"until": until}
        if len({"until", "tau", "steps"} & set(given)) < 2:
            missing = "until, or tau" if "tau" not in given else "until, or steps"
            fix = "tau or steps beside window" if until else missing
            raise InputError(
                f"[time] lacks {fix}. Give until alone, or two of until, tau and steps."
            )
        window = count("window", given["window"]) if "window" in given else None
        steps = given["steps"] if "steps" in given else steps_to(until or 0, tau or 1)
        steps = count("steps, which include the window,", steps, window or 1)
        if until and tau and steps != steps_to(until, tau):
            raise InputError(f"{steps} steps of {tau:g} do not end at until = {until:g}. Drop one.")
        tau = until / steps if until else tau
        return {"tau": tau, "window": window or _default_window(steps), "steps": steps}

    def case(self, path: Path, tables: dict[str, Any]) -> Case:
        self.table(tables, "the case", _REQUIRED, _OPTIONAL)
        for name in ("domain", "parameters", "training", "solids", "ranges"):
            if not isinstance(tables.get(name, {}), dict):
                raise InputError(f"{name} must be a table, headed [{name}].")
        constants = Namespace()
        parameters = dict(tables.get("parameters", {}))
        constants.define_all("parameter", {n: v for n, v in parameters.items() if not is_data(v)})
        for name, value in parameters.items():
            if isinstance(value, dict):
                self.table(value, f"the parameter {name}", (), (*FILE_KEYS, *TABLE_KEYS))
        solids = {
            name: {"file": shape} if str(shape).lower().endswith(".png") else shape
            for name, shape in tables.get("solids", {}).items()
        }
        _locate_files([parameters, tables["initial"], solids], path.parent)
        domain = {}
        for name, axis in tables["domain"].items():
            self.table(axis, f"the axis {name}", ("bounds", "points"), ("periodic", "spacing"))
            if isinstance(axis["bounds"], list):
                axis["bounds"] = [constants.number(b, f"a bound of {name}") for b in axis["bounds"]]
            domain[name] = Axis(**axis)
        time = self.time(tables["time"], constants)
        sizing = frozenset(name for name in parameters if constants.was_read(name))
        prior = self.table(tables.get("prior", {}), "[prior]", (), _PRIOR)
        Settings.of(tables.get("training", {}))
        initial = tables["initial"]
        problem = Problem(
            tables["equations"],
            domain,
            tables["fields"],
            parameters,
            path.parent / initial if isinstance(initial, str) else initial,
            substitutions=tables.get("substitutions"),
            outputs=tables.get("outputs"),
            exact=tables.get("exact"),
            positive=tables.get("positive", ()),
            discretisation=tables.get("discretisation", "auto"),
            upwinding=tables.get("upwinding", "auto"),
            scheme=tables.get("scheme", "auto"),
            solids=solids,
        )
        alone = launched_ranks() == 1  # Under MPI, the problem is not yet on its grid.
        if "until" in time:
            time["is_free"] = alone and not prior.keys() & {"backend", "substeps", "order"}
            time["has_dtype"] = "dtype" in tables
        if time["stop"] not in (None, STEADY):
            problem.margin(time["stop"])  # It refuses what it cannot read.
        if alone:
            prior.setdefault("backend", problem.space.backend)
        if "backend" in prior:
            prior["backend"] = choice("backend", prior["backend"], BACKENDS)
        prior.setdefault("points", [max(n // 4, min(n, 8)) for n in problem.points])
        dtype = problem.precision if alone else None
        if "dtype" in tables:
            dtype = _DTYPES[choice("dtype", tables["dtype"], _DTYPES)]
        rest = {"prior": prior, "training": tables.get("training", {}), "dtype": dtype}
        ranges = understood_ranges(problem, tables["ranges"]) if tables.get("ranges") else None
        for name in sizing.intersection(ranges or ()):
            raise InputError(f"{name} sets the domain or the time, so it cannot have a range.")
        rest |= {"ranges": ranges, "sizing": sizing}
        kind: Callable[..., Case] = _OpenCase if "until" in time else Case
        return kind(name=path.stem, problem=problem, **time, **rest)
