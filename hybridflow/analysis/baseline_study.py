"""Runs baselines beside a hybrid under one protocol, and keeps each result as it is finished."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from hybridflow.analysis import baseline_report
from hybridflow.analysis.references import reference, write_states
from hybridflow.baselines.causal import CausalPinn
from hybridflow.baselines.denseed import ArDenseEd
from hybridflow.baselines.gpinn import GPinn
from hybridflow.baselines.loop import Budget, train
from hybridflow.baselines.method import Method
from hybridflow.baselines.phycrnet import PhyCrNet
from hybridflow.baselines.pinn import Pinn
from hybridflow.baselines.pinnsformer import PinnsFormer
from hybridflow.baselines.pino import Pino
from hybridflow.baselines.ropinn import RoPinn
from hybridflow.baselines.self_adaptive import SelfAdaptivePinn
from hybridflow.baselines.task import BaselineTask
from hybridflow.baselines.vpinn import HpVpinn
from hybridflow.errors import InputError, UnsupportedError, choice, count, positive
from hybridflow.io.safe_writes import atomic, check_version, locked
from hybridflow.io.tensor_files import fingerprint, require_same
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import run_alone
from hybridflow.parallel.progress import progress_bar
from hybridflow.problem.problem import Problem
from hybridflow.settings import BASELINE_BUDGET, BASELINES
from hybridflow.simulation.schedule import Schedule
from hybridflow.support.numbers import finite_or_none

VERSION = 1
_CLASSES = (
    Pinn,
    PinnsFormer,
    RoPinn,
    GPinn,
    CausalPinn,
    HpVpinn,
    SelfAdaptivePinn,
    Pino,
    ArDenseEd,
    PhyCrNet,
)
KINDS: dict[str, type[Method]] = dict(zip(BASELINES, _CLASSES))
TITLES = {name: kind.title for name, kind in KINDS.items()}
TITLES |= {"zero": "Zero", "held": "Initial state held", "prior": "Prior alone", "hybrid": "Hybrid"}


class _Study:
    """The folder of one study. `runs` has a record for each file in it that is finished."""

    def __init__(
        self, model: Hybrid, task: BaselineTask, plan: dict[str, Any], folder: Path, shown: bool
    ) -> None:
        self.model, self.task, self.plan, self.folder, self.shown = model, task, plan, folder, shown
        self.path, self.runs = folder / "baselines.json", dict[str, dict[str, Any]]()
        self.steps, self.every = plan["steps"], plan["every"]

    def resume(self) -> None:
        try:
            saved = json.loads(self.path.read_text())
            version, plan, runs = saved["version"], saved["plan"], saved["runs"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path} is damaged ({error}). Use --overwrite.") from None
        check_version(self.path, version, VERSION)
        require_same(self.path, plan, self.plan, "Use --overwrite, or another --out.")
        self.runs = {n: run for n, run in runs.items() if "refused" in run or self.file(n).exists()}

    def file(self, name: str) -> Path:
        return self.folder / f"{name}.h5"

    def save(self) -> None:
        with atomic(self.path) as scratch:
            content = {"version": VERSION, "plan": self.plan, "runs": self.runs}
            scratch.write_text(json.dumps(content, indent=1) + "\n")

    def once(self, name: str, make: Callable[[str], dict[str, Any] | None]) -> None:
        if name not in self.runs:
            self.runs[name] = make(name) or {}
            self.save()

    def write(self, name: str, forecast: Callable[[Sequence[int]], Iterator[Tensor]]) -> None:
        states = forecast(sorted({*range(0, self.steps, self.every), self.steps}))
        write_states(
            Schedule(self.model.parts, self.steps, self.every),
            self.file(name),
            lambda _: next(states).double(),
        )

    def baseline(self, name: str) -> dict[str, Any]:
        kind, plan = KINDS[name], self.plan
        if kind.notice:
            print(kind.notice, flush=True)
        budget = Budget(plan["budget"] or math.inf, plan["iterations"] or math.inf)
        with progress_bar(kind.title, 100, self.shown, unit="%") as bar:
            try:
                method, record = train(
                    kind,
                    self.task,
                    budget,
                    plan["seed"],
                    lambda x: bar.update(min(int(100 * x), 100) - bar.n),
                )
            except UnsupportedError as error:
                return {"refused": str(error)}
            self.write(name, method.forecast)
            bar.update(100 - bar.n)
        return record | {"residual": finite_or_none(record["residual"])}

    def trivial(self, name: str) -> None:
        state = self.task.initial * (name == "held")
        self.write(name, lambda steps: (state for _ in steps))

    def ours(self, name: str) -> dict[str, Any] | None:
        model, plan = self.model, self.plan
        if name == "hybrid" and not model.report:
            limits = {key: plan[key] for key in ("budget", "iterations", "seed")}
            model.fit(
                self.task.window, self.steps, progress=self.shown, **plan["training"] | limits
            )
        options = {"every": self.every, "out": self.file(name), "overwrite": True}
        model.rollout(self.steps, corrected=name == "hybrid", progress=self.shown, **options)
        keys = ("seconds", "iterations", "selected")
        return {key: model.report.get(key) for key in keys} if name == "hybrid" else None

    def truth(self, name: str) -> None:
        found = reference(self.model, self.steps, every=self.every, progress=self.shown)
        found.save(self.file(name), overwrite=True)


def compare(
    model: Hybrid,
    window: int,
    steps: int,
    out: str | Path,
    *,
    methods: Sequence[str] = BASELINES,
    budget: float | None = None,
    iterations: int | None = None,
    every: int = 1,
    seed: int = 0,
    training: dict[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, dict[str, Any]]:
    """Train each method on the model's problem, run it for `steps` steps, and compare the errors.

        case = cases.load("heat")
        results = compare(case.model(), case.window, case.steps, "study", methods=["pinn"])

    Prints a table, and writes NAME.h5, baselines.json, errors.png and fields.png to the folder
    `out`. What is finished there already is kept, unless `overwrite` is set. Returns a record for
    each method, for "hybrid", "prior", "zero" and "held": its "errors", or why it was "refused".

    Args:
        model: Gives the problem, `tau` and the device. If it is untrained, it is trained as the
            others are, with any further `training` settings.
        window: Each method trains on steps 0 to `window`.
        budget, iterations: Seconds and updates for each. Default: 150 seconds.
        every: Write and compare every `every`-th step.
    """
    problem, folder = model.problem, Path(out)
    if not isinstance(problem, Problem):
        raise UnsupportedError(
            "The baselines are assembled from equations as text. Give a Problem."
        )
    if reason := "there are solids" if problem.solids else problem.pde.needs_newton:
        raise UnsupportedError(f"The baselines cannot take this problem, since {reason}.")
    if not run_alone():
        raise UnsupportedError("The baselines run in one process. Run them without mpiexec.")
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give the name of a folder.")
    chosen = [
        choice("method", n, BASELINES) for n in ([methods] if isinstance(methods, str) else methods)
    ]
    task = BaselineTask(problem, model.tau, count("window", window), model.device)
    if budget is None and iterations is None:
        budget = BASELINE_BUDGET
    plan = {
        "problem": problem.describe(),
        "initial state": fingerprint({"": problem.initial_state()})[:12],
        "prior": [type(model.prior).__name__, *model.prior.points],
        "tau": model.tau,
        "window": task.window,
        "steps": count("steps, which must go past the window,", steps, task.window + 1),
        "every": count("every", every),
        "budget": None if budget is None else positive("budget", budget),
        "iterations": None if iterations is None else count("iterations", iterations),
        "seed": count("seed", seed, 0),
        "training": training or {},
    }
    study = _Study(model, task, plan, folder, progress)
    with locked(study.path):
        if study.path.exists() and not overwrite:
            study.resume()
        elif not overwrite and any(study.file(name).exists() for name in (*TITLES, "reference")):
            raise InputError(f"{folder} holds other results. Use --overwrite, or another --out.")
        study.save()
        for name in chosen:
            study.once(name, study.baseline)
        # The reference comes last, and only the table reads it.
        others = {
            "hybrid": study.ours,
            "prior": study.ours,
            "zero": study.trivial,
            "held": study.trivial,
        }
        for name, make in (others | {"reference": study.truth}).items():
            study.once(name, make)
        results = {name: study.runs[name] for name in TITLES if name in study.runs}
        baseline_report.measure(folder, results, task.window, TITLES)
        study.save()
    return results
