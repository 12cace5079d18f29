"""The command `run`: train or plan a model for a case, roll it out, and report on its errors."""

import dataclasses
import math
import time
from argparse import Namespace
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

import hybridflow as hf
from hybridflow.accuracy.tolerance import Tolerance, understood_tolerance
from hybridflow.analysis.figures import plots
from hybridflow.analysis.summary import FIGURES, summarise_plan
from hybridflow.backends.registry import text_problem
from hybridflow.cli import shared
from hybridflow.errors import InputError, suggest
from hybridflow.io.safe_writes import locked, replacing, resumed_folder, way_back
from hybridflow.method.norms import nearly_equal
from hybridflow.parallel.launch import echo, launched_ranks
from hybridflow.problem.grid import label
from hybridflow.settings import TOLERANCE
from hybridflow.simulation.rollout import checked_options
from hybridflow.timestepping.clock import write_times

_CHECKPOINT = "checkpoint.safetensors"
_RESULTS = (shared.MODEL, _CHECKPOINT, "hybrid.h5", "prior.h5", "report.json")
_FIGURES = (*FIGURES, "sweep.png", "training.png")
_REPLACED = (*_RESULTS, *_FIGURES, "hybrid.h5.members")
_SAME_START = 1e-3  # A stored plan serves an initial state that differs by this share of its peak.
_LONGEST = 4  # A hybrid that waits for its stop runs at most this many times the case's steps.


class _RunCommand:
    """One call of `hybridflow run`, with its case, its model, any sweep, and its output folder.

    Building it checks the options and makes any plan, but leaves earlier results as they are.
    """

    def __init__(self, options: Namespace) -> None:
        case, members = shared.load_case(options)
        if case.problem.is_steady and options.tolerance is None:
            options.tolerance = TOLERANCE
        if members and not case.ranges and options.tolerance is None:
            columns = {name: [member[name] for member in members] for name in members[0]}
            ranges = {n: (min(x), max(x)) for n, x in columns.items() if min(x) < max(x)}
            case = dataclasses.replace(case, ranges=ranges)  # One hybrid serves all members.
        self.case, self.members, self.options = case, members, options
        self.folder: Path = options.out or Path("runs") / case.name
        self._target = self.folder / "results"  # It names the lock, and drafts of a replacement.
        self.timings: dict[str, float] = {}
        if options.every < 1:
            raise InputError(f"--every must be at least 1, not {options.every}.")
        checked_options(options.fields, options.samples)
        known = [*case.problem.state_fields, *case.problem.outputs]
        for name in options.fields or ():  # A mistake must not wait until the training is over.
            if name not in known:
                raise InputError(f"There is no field or output {name!r}. {suggest(name, known)}")
        if options.tolerance is None:
            self.model = shared.untrained_model(case, options)
            self.fit_arguments = shared.fit_arguments(case, options)
        else:
            resumes = self._earlier_results() and options.resume
            self.model = self._stored_plan() if resumes else shared.planned_model(case, options)
            self.model.parts.rehearsal = () if members else self.model.parts.rehearsal

    def _earlier_results(self) -> list[Path]:
        """List the output folder's results. Raises unless they may be resumed or replaced."""
        folder, options = self.folder, self.options
        if folder.is_file():
            raise InputError(f"{folder} is a file. Give --out the name of a folder.")
        folder = resumed_folder(self._target) if options.resume else folder
        results = [folder / name for name in (*_RESULTS, *_FIGURES) if (folder / name).exists()]
        if results and not (options.resume or options.overwrite):
            raise InputError(
                f"{folder} holds results already. Use --resume to go on with them, --overwrite "
                "to replace them, or another --out."
            )
        needed = folder / (_CHECKPOINT if options.tolerance is None else shared.MODEL)
        if options.resume and results and needed not in results:
            raise InputError(
                f"{folder} has results but no {needed.stem}, so it cannot be resumed."
                + way_back(self._target)
            )
        return results

    def execute(self) -> None:
        """Lock the output folder, and run the hybrid or the plan into it."""
        decomp = self.model.parts.decomp
        decomp.first(self._earlier_results)
        with locked(self._target, decomp):
            return self._run_hybrid() if self.options.tolerance is None else self._run_plan()

    def _replacing(self) -> AbstractContextManager[Path]:
        """A context that gives the folder in which to write the model and its rollouts."""
        return replacing(self._target, _REPLACED, self.options.resume, self.model.parts.decomp)

    def _opened(self, name: str) -> hf.Trajectory:
        """Open the finished rollout NAME.h5 in the output folder."""
        return hf.Trajectory(self.folder / f"{name}.h5", _group=self.model.parts.group)

    def _rollout(self, folder: Path, name: str, **length: Any) -> hf.Trajectory:
        """Run the model into NAME.h5 with an error estimate, uncorrected if `name` is "prior"."""
        started = time.perf_counter()
        run = self.model.rollout(
            **length,
            **shared.given(self.options, "fields", "samples"),
            out=folder / f"{name}.h5",
            estimate=True,
            corrected=name == "hybrid",
            resume=True,
            parameters=self.members,
        )
        self.timings[f"{name} rollout with estimate"] = time.perf_counter() - started
        return run

    def _report_sweep(self, run: hf.Trajectory) -> None:
        """Print, save and plot each sweep member's estimated error and final outputs."""
        errors = np.zeros(0) if run.estimated_error is None else run.estimated_error.max(axis=0)
        table = {**run.parameters, "estimated RMSE": errors}
        table |= {} if run.stop_times is None else {"stop time": run.stop_times}
        table |= {name: run.field(name, -1) for name in run.series if name not in run.complex}
        table = {name: x for name, x in table.items() if x.shape == (run.members,)}
        for row in (table, *zip(*(map("{:.6g}".format, x) for x in table.values()))):
            echo(*(f"{cell:>15}" for cell in row))
        self._report(sweep=table, failures=run.failures, fallback_steps=run.fallback_steps)
        self.model.parts.group.first(lambda: plots.save(run.plot(), self.folder / "sweep.png"))
        echo(f"The members are in {run.path}, and a figure in {self.folder / 'sweep.png'}")

    def _report(self, **results: Any) -> None:
        """Write report.json: the `results`, then the model's settings and its training."""
        model = self.model
        machine = {"device": str(model.device), "ranks": launched_ranks()}
        report = {
            "case": self.case.name,
            **results,
            "settings": model.parts.identity() | model.report.get("settings", {}) | machine,
            "training": {key: value for key, value in model.report.items() if key != "plan"},
            "versions": shared.versions(),
            "timings": self.timings,
        }
        model.parts.decomp.first(lambda: shared.write_report(self.folder / "report.json", report))

    def _run_hybrid(self) -> None:
        """Train the case's hybrid, roll it out, and compare it with its uncorrected solver."""
        case, folder, model = self.case, self.folder, self.model
        echo(f"{case.name}: {label(model.prior.points)} prior, {label(case.problem.points)} target")
        length: dict[str, Any] = {"steps": case.steps, "every": self.options.every}
        if case.stop:
            until = min(case.until or math.inf, _LONGEST * case.steps * case.tau)
            length |= {"steps": None, "until": until}
        with self._replacing() as draft:
            training = model.fit(**self.fit_arguments, checkpoint=draft / _CHECKPOINT, resume=True)
            echo(f"Selected: {training['selected']}")
            model.save(draft / shared.MODEL, overwrite=True)
            self.timings["training"] = training["seconds"]
            run = self._rollout(draft, "hybrid", **length, stop=case.stop, writes=case.writes)
            if not self.members:
                if case.stop or case.writes:  # The prior is compared at the hybrid's times.
                    length = {"writes": run.times[1:] - run.times[0]}
                self._rollout(draft, "prior", **length)
        model.parts.group.first(lambda: plots.save(model.plot_training(), folder / "training.png"))
        if self.members:
            return self._report_sweep(self._opened("hybrid"))
        run, prior = self._opened("hybrid"), self._opened("prior")
        exact = hf.reference(model, like=run) if case.problem.exact else None
        window = self.fit_arguments["window"]
        means = hf.summarise(run, prior, exact, window=window, folder=folder, overwrite=True)
        self._report(**_diagnostics(run, prior), mean_rmse_after_window=means)

    def _stored_plan(self) -> hf.Hybrid:
        """Load the folder's planned model. Raises if it was made for another case or tolerance."""
        path, case = resumed_folder(self._target) / shared.MODEL, self.case
        model = hf.Hybrid.load(path, device=self.options.device)
        plan, stored = model.report.get("plan"), text_problem(model.prior)
        assert stored is not None

        def is_same_problem() -> bool:
            decomp, chosen_by_plan = model.parts.decomp, {"discretisation": "", "scheme": ""}
            old, new = stored.as_written.on(decomp), case.problem.on(decomp)
            if old.describe() | chosen_by_plan != new.describe() | chosen_by_plan:
                return False
            start = new.initial_state()
            return nearly_equal(decomp, old.initial_state(), start, _SAME_START * start.abs().max())

        def has_writes(asked: list[float], planned: list[float]) -> bool:
            return case.problem.is_steady or (
                len(asked) == len(planned) and np.allclose(asked, planned, atol=0)
            )

        tolerance = understood_tolerance(self.options.tolerance, case.problem.state_fields)
        if not (
            plan
            and (plan.get("latest", plan["until"]), plan["tolerance"]) == (case.until, tolerance)
            and plan.get("stop", "") == (case.stop or "")
            and (
                not case.writes
                or has_writes(write_times(case.writes, plan["until"]), plan["times"])
            )
            and model.parts.group.run(is_same_problem)
        ):
            raise InputError(
                f"{path} is not a plan for this case and tolerance, so it cannot be resumed. Use "
                f"--overwrite, or another --out.{way_back(self._target)}"
            )
        echo(model)
        return model

    def _run_plan(self) -> None:
        """Roll out the planned model, and compare its errors with the tolerance."""
        case, model, plan = self.case, self.model, self.model.report["plan"]
        self.timings["planning"] = plan["planning_seconds"]
        with self._replacing() as draft:
            model.save(draft / shared.MODEL, overwrite=True)
            self._rollout(draft, "hybrid", until=case.until, every=self.options.every)
        run = self._opened("hybrid")
        if self.members:
            return self._report_sweep(run)
        exact = hf.reference(model, like=run) if case.problem.exact else None
        tolerance = Tolerance(plan["tolerance"], case.problem.state_fields)
        largest = summarise_plan(run, exact, model.kind, tolerance, self.folder)
        self._report(**_diagnostics(run), largest_rmse=largest, plan=plan)


def _diagnostics(run: hf.Trajectory, prior: hf.Trajectory | None = None) -> dict[str, Any]:
    """The entries of report.json on a run's estimated errors, rejected corrections and stop."""
    entries: dict[str, Any] = {}
    for key, source in (("estimated_error", run), ("prior_estimated_error", prior)):
        if source is not None and source.estimated_error is not None:
            entries[key] = source.estimated_error
    entries["fallback_steps"] = run.fallback_steps
    if run.stopped:
        entries["stopped"] = {"by": run.stopped, "time": run.times[-1]}
    if run.field_errors is not None:
        entries["field_errors"] = dict(zip(run.state_fields, run.field_errors.T))
    return entries


def run(options: Namespace) -> None:
    """Solve a case and write the results to a folder: the command `run`.

    With --tolerance it plans a solver for that error, and otherwise it trains the case's hybrid.
    """
    command = _RunCommand(options)
    command.model.parts.group.run(command.execute)
