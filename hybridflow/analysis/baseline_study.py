"""Trains the neural baselines and a hybrid with the same budget, and compares their errors.

Each result is saved as soon as it is finished, so that an interrupted study can go on.
"""

import json
import math
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from hybridflow.analysis.references import reference
from hybridflow.baselines.base import BaselineTask
from hybridflow.baselines.loop import Budget, train
from hybridflow.errors import InputError, UnsupportedError, choice, count, positive
from hybridflow.io.safe_writes import atomic, check_version, locked, replacing
from hybridflow.io.tensor_files import fingerprint, require_same
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import run_alone
from hybridflow.parallel.progress import progress_bar
from hybridflow.problem.problem import Problem
from hybridflow.settings import BASELINE_BUDGET, BASELINES, Settings
from hybridflow.simulation.output import write_states
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.numbers import finite_or_none

VERSION = 1  # of baselines.json
COLUMNS = ("RMSE inside", "MAE inside", "RMSE after", "MAE after")
_FIGURES = "errors.png", "fields.png"
KINDS = {name: pkgutil.resolve_name(f"hybridflow.baselines.{x}") for name, x in BASELINES.items()}
TITLES: dict[str, str] = {name: kind.title for name, kind in KINDS.items()}
TITLES |= {"zero": "Zero", "held": "Initial state held", "prior": "Prior alone", "hybrid": "Hybrid"}


class _BaselineStudy:
    """One comparison of a hybrid with the neural baselines, and the folder that holds its results.

    The folder has a rollout NAME.h5 for each method, and an index in JSON. `plan` holds the
    settings that all results share, and `runs` a record of each finished method.
    """

    def __init__(self, model: Hybrid, task: BaselineTask, plan: dict[str, Any], folder: Path):
        self.model, self.task, self.plan, self.folder = model, task, plan, folder
        self.runs: dict[str, dict[str, Any]] = {}

    @property
    def index(self) -> Path:
        """The path of the file with the study's settings and records."""
        return self.folder / "baselines.json"

    def file(self, name: str) -> Path:
        """The path of one method's rollout."""
        return self.folder / f"{name}.h5"

    def resume(self) -> None:
        """Load the records of the methods that have finished. Raises if their settings differ."""
        advice = "Use --overwrite, or another --out."
        if not self.index.exists():
            paths = [*map(self.file, (*TITLES, "reference")), *(self.folder / x for x in _FIGURES)]
            if any(map(Path.exists, paths)):
                raise InputError(f"{self.folder} holds other results. {advice}")
            return
        try:
            saved = json.loads(self.index.read_text())
            version, plan, runs = saved["version"], saved["plan"], saved["runs"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.index} is damaged ({error}). Use --overwrite.") from None
        check_version(self.index, version, VERSION)
        require_same(self.index, plan, self.plan, advice)
        self.runs = {n: run for n, run in runs.items() if "refused" in run or self.file(n).exists()}

    def save(self) -> None:
        """Write the study's settings and each finished method's record to baselines.json."""
        with atomic(self.index) as scratch:
            content = {"version": VERSION, "plan": self.plan, "runs": self.runs}
            scratch.write_text(json.dumps(content, indent=1) + "\n")

    def make(self, name: str, progress: bool) -> dict[str, Any]:
        """Train the method `name` if it needs that, and write its rollout to NAME.h5.

        `name` is a baseline's, "hybrid", "prior", "reference", or one of the trivial forecasts
        "zero" and "held". Returns the record of its training, which is empty if it has none.
        """
        model, plan, steps = self.model, self.plan, self.plan["steps"]
        options = {"every": plan["every"], "progress": progress}
        if name in KINDS:
            return self._train_baseline(name, progress)
        if name in ("zero", "held"):
            state = self.task.initial * (name == "held")
            self._write(name, lambda written: (state for _ in written))
        elif name == "reference":
            reference(model, steps, **options).save(self.file(name), overwrite=True)
        else:
            if name == "hybrid" and not model.report:
                limits = {key: plan[key] for key in ("budget", "iterations", "seed")}
                model.fit(self.task.window, steps, progress=progress, **plan["training"] | limits)
            options |= {"out": self.file(name), "overwrite": True}
            model.rollout(steps, corrected=name == "hybrid", **options)
        keys = ("seconds", "iterations", "selected") if name == "hybrid" else ()
        return {key: model.report.get(key) for key in keys}

    def _write(self, name: str, forecast: Callable[[Sequence[int]], Iterator[Tensor]]) -> None:
        """Write NAME.h5 from `forecast`, which takes the output steps and yields their states."""
        schedule = Schedule(self.model.parts, self.plan["steps"], self.plan["every"])
        write_states(schedule, self.file(name), map(Tensor.double, forecast(schedule.written)))

    def _train_baseline(self, name: str, progress: bool) -> dict[str, Any]:
        """Train one baseline and write its rollout. Returns its record, or why it was refused."""
        kind, plan = KINDS[name], self.plan
        if kind.notice:
            print(kind.notice, flush=True)
        budget = Budget(plan["budget"] or math.inf, plan["iterations"] or math.inf)
        with progress_bar(kind.title, 100, progress, unit="%") as bar:

            def show(share: float) -> None:
                bar.update(min(int(100 * share), 100) - bar.n)

            try:
                method, record = train(kind, self.task, budget, plan["seed"], show)
            except UnsupportedError as error:
                return {"refused": str(error)}
            self._write(name, method.forecast)
            show(1)
        return record

    def measure(self) -> dict[str, dict[str, Any]]:
        """Measure each method's errors against the reference solution, and print and plot them.

        Returns the methods' records, each with its "errors": the mean RMSE and MAE inside the
        training window and after it. None stands for a blow-up.
        """
        from hybridflow.analysis.figures import plots, rivals  # matplotlib is slow to import.

        results = {name: self.runs[name] for name in TITLES if name in self.runs}
        truth, window = Trajectory(self.file("reference")), self.task.window
        rmse, shown = {}, {"Reference": truth}
        print(f"{'Mean error, by the window':<26}", *(f"{column:>12}" for column in COLUMNS))
        for name, record in results.items():
            title = TITLES[name]
            if "refused" in record:
                print(f"{title:<26} {record['refused']}")
                continue
            run = Trajectory(self.file(name))
            with np.errstate(all="ignore"):
                rmse[title], mae = run.rmse(truth), run.mae(truth)
            parts = (truth.steps <= window, truth.steps > window)
            means = [finite_or_none(x[part].mean()) for part in parts for x in (rmse[title], mae)]
            record["errors"] = dict(zip(COLUMNS, means))
            cells = ("blows up" if mean is None else f"{mean:.1e}" for mean in means)
            print(f"{title:<26}", *(f"{cell:>12}" for cell in cells))
            if name not in ("zero", "held"):
                shown[title] = run
        curves = rivals.curves({"": (truth.times, window * truth.tau, rmse)})
        plots.save(curves, self.folder / "errors.png")
        plots.save(rivals.last_fields(shown), self.folder / "fields.png")
        print(f"Figures are in {self.folder}", flush=True)
        return results


def compare(
    model: Hybrid,
    window: int,
    steps: int,
    out: str | Path,
    *,
    methods: Sequence[str] = tuple(BASELINES),
    budget: float | None = None,
    iterations: int | None = None,
    every: int = 1,
    seed: int = 0,
    training: dict[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, dict[str, Any]]:
    """Train the neural baselines and a hybrid, run each for `steps` steps, and compare errors.

        case = cases.load("heat")
        results = compare(case.model(), case.window, case.steps, "study", methods=["pinn"])

    Prints a table, and writes NAME.h5, baselines.json, errors.png and fields.png to the folder
    `out`. What is finished there already is kept, unless `overwrite` is set. Returns a record for
    each method, for "hybrid", "prior", "zero" and "held": its "errors", or why it was "refused".

    Args:
        model: Gives the problem, `tau` and the device. If it is untrained, it is trained as the
            others are, with any further `training` settings.
        window: Each method trains on steps 0 to `window`.
        budget, iterations: The seconds and the updates for each method. Default: 150 seconds.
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
    methods = [methods] if isinstance(methods, str) else methods
    chosen = [choice("method", name, BASELINES) for name in methods]
    task = BaselineTask(problem, model.tau, count("window", window), model.device)
    if budget is None and iterations is None:
        budget = BASELINE_BUDGET
    for_fit = ("initial", "checkpoint", "resume", "overwrite", "test_functions", "ranges")
    Settings.of({name: x for name, x in (training or {}).items() if name not in for_fit})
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
    study = _BaselineStudy(model, task, plan, folder)
    # The reference comes last, so that no training can have seen it.
    names = (*chosen, "hybrid", "prior", "zero", "held", "reference")
    with locked(study.index):
        files = [study.index.name, *_FIGURES, *(study.file(name).name for name in names)]
        with replacing(study.index, files, not overwrite) as study.folder:
            if not overwrite:
                study.resume()
            study.save()
            for name in names:
                if name not in study.runs:
                    study.runs[name] = study.make(name, progress)
                    study.save()
        study.folder = folder
        results = study.measure()
        study.save()
    return results
