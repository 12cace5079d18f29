"""The command `run`."""

import copy
import math
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow import cases
from hybridflow.accuracy.tolerance import Tolerance, understood
from hybridflow.analysis.figures import plots
from hybridflow.analysis.references import reference
from hybridflow.analysis.summary import summarise, summarise_plan
from hybridflow.backends.registry import text_problem
from hybridflow.cli.shared import (
    MODEL,
    REPORT_VERSION,
    case_model,
    loaded_case,
    planned,
    training_plan,
    versions,
    write_json,
)
from hybridflow.errors import InputError, suggest
from hybridflow.io.safe_writes import locked
from hybridflow.method.norms import nearly_equal
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo, launched_ranks
from hybridflow.problem.grid import label
from hybridflow.simulation.members import Member
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.numbers import finite_or_none

_CHECKPOINT = "checkpoint.safetensors"
_RESULTS = (MODEL, _CHECKPOINT, "hybrid.h5", "prior.h5", "report.json")
_FIGURES = ("fields.png", "error.png", "series.png", "animation.gif", "sweep.png")


class _Run:
    def __init__(self, case: cases.Case, swept: list[Member], options: Namespace) -> None:
        if swept and not case.ranges and options.tolerance is None:
            columns = {name: [member[name] for member in swept] for name in swept[0]}
            ranges = {n: (min(x), max(x)) for n, x in columns.items() if min(x) < max(x)}
            case = copy.copy(case)
            object.__setattr__(case, "ranges", ranges)  # One hybrid is trained for all members.
        self.case, self.swept, self.options = case, swept, options
        self.folder: Path = options.out or Path("runs") / case.name
        self.timings: dict[str, float] = {}
        if options.every < 1:
            raise InputError(f"--every must be at least 1, not {options.every}.")
        known = [*case.problem.state_fields, *case.problem.outputs]
        for name in options.fields or ():  # Now, and not after the training.
            if name not in known:
                raise InputError(f"There is no field or output {name!r}. {suggest(name, known)}")

    def _earlier(self, needed: str) -> list[Path]:
        """The results in the folder, if they may be resumed from the file `needed`, or replaced."""
        folder, options = self.folder, self.options
        if folder.is_file():
            raise InputError(f"{folder} is a file. Give --out the name of a folder.")
        found = [folder / name for name in (*_RESULTS, *_FIGURES) if (folder / name).exists()]
        if found and not (options.resume or options.overwrite):
            raise InputError(
                f"{folder} holds results already. Use --resume to go on with them, --overwrite "
                "to replace them, or another --out."
            )
        if options.resume and found and folder / needed not in found:
            raise InputError(
                f"{folder} has results but no {Path(needed).stem}, so it cannot be resumed."
            )
        return found

    def _in_folder(self, model: Hybrid, needed: str, work: Callable[[], None]) -> None:
        def clear() -> None:
            for path in self._earlier(needed) if not self.options.resume else ():
                path.unlink()

        def alone() -> None:
            model.parts.decomp.first(lambda: self._earlier(needed))
            with locked(self.folder / "report.json", model.parts.decomp):
                model.parts.decomp.first(clear)
                work()

        model.parts.group.run(alone)

    def _rollout(self, model: Hybrid, name: str, **length: Any) -> Trajectory:
        started = time.perf_counter()
        run = model.rollout(
            **length,
            out=self.folder / f"{name}.h5",
            fields=self.options.fields,
            samples=self.options.samples,
            estimate=True,
            corrected=name == "hybrid",
            resume=True,
            parameters=self.swept,
        )
        self.timings[f"{name} rollout with estimate"] = time.perf_counter() - started
        return run

    def _sweep_report(self, model: Hybrid, run: Trajectory) -> None:
        """Each member's estimated error, and its series at the last write."""
        errors = np.zeros(0) if run.estimated_error is None else run.estimated_error.max(axis=0)
        table = {**run.parameters, "estimated RMSE": errors}
        table |= {} if run.stop_times is None else {"stop time": run.stop_times}
        table |= {name: run.field(name, -1) for name in run.series if name not in run.complex}
        table = {name: x for name, x in table.items() if x.shape == (run.members,)}
        for row in (table, *zip(*(map("{:.6g}".format, x) for x in table.values()))):
            echo(*(f"{cell:>15}" for cell in row))
        sweep = {name: list(map(finite_or_none, x)) for name, x in table.items()}
        self._report(
            model, {}, sweep=sweep, failures=run.failures, fallback_steps=run.fallback_steps
        )
        model.parts.group.first(lambda: plots.save(run.plot(), self.folder / "sweep.png"))
        echo(f"The members are in {run.path}, and a figure in {self.folder / 'sweep.png'}")

    def _report(self, model: Hybrid, runs: dict[str, Trajectory], **more: Any) -> None:
        estimates = {
            "estimated_error" if name == "hybrid" else f"{name}_estimated_error": list(
                map(finite_or_none, run.estimated_error)
            )
            for name, run in runs.items()
            if run.estimated_error is not None
        }
        if (run := runs.get("hybrid")) is not None:
            more["fallback_steps"] = run.fallback_steps
            more |= {"stopped": {"by": run.stopped, "time": run.times[-1]}} if run.stopped else {}
            if run.field_errors is not None:
                columns = (list(map(finite_or_none, x)) for x in run.field_errors.T)
                more["field_errors"] = dict(zip(run.state_fields, columns))
        report = {
            "version": REPORT_VERSION,
            "case": self.case.name,
            **estimates,
            **more,
            "settings": {
                **model.parts.identity(),
                **model.report.get("settings", {}),
                "device": str(model.device),
                "ranks": launched_ranks(),
            },
            "training": {key: value for key, value in model.report.items() if key != "plan"},
            "versions": versions(),
            "timings": self.timings,
        }
        model.parts.decomp.first(lambda: write_json(self.folder / "report.json", report))

    def trained(self) -> None:
        case, folder = self.case, self.folder
        model, plan = case_model(case, self.options), training_plan(case, self.options)

        def work() -> None:
            echo(
                f"{case.name}: {label(model.prior.points)} prior, "
                f"{label(case.problem.points)} target"
            )
            training = model.fit(**plan, checkpoint=folder / _CHECKPOINT, resume=True)
            echo(f"Selected: {training['selected']}")
            model.save(folder / MODEL, overwrite=True)
            self.timings["training"] = training["seconds"]
            length: dict[str, Any] = {"steps": case.steps, "every": self.options.every}
            if case.stop:
                length |= {
                    "steps": None,
                    "until": min(case.until or math.inf, 4 * case.steps * case.tau),
                }
            run = self._rollout(model, "hybrid", **length, stop=case.stop, writes=case.writes)
            if self.swept:
                return self._sweep_report(model, run)
            if case.stop or case.writes:  # The prior is compared at the hybrid's times.
                length = {"writes": run.times[1:] - run.times[0]}
            runs = {"hybrid": run, "prior": self._rollout(model, "prior", **length)}
            exact = reference(model, like=run) if case.problem.exact else None
            means = summarise(
                runs["hybrid"],
                runs["prior"],
                exact,
                window=plan["window"],
                folder=folder,
                overwrite=True,
            )
            after = {name: finite_or_none(mean) for name, mean in means.items()}
            self._report(model, runs, mean_rmse_after_window=after)

        self._in_folder(model, _CHECKPOINT, work)

    def _stored_plan(self) -> Hybrid:
        path, problem = self.folder / MODEL, self.case.problem
        model = Hybrid.load(path, device=self.options.device)
        plan, stored = model.report.get("plan"), text_problem(model.prior)
        assert stored is not None

        def fits() -> bool:
            then, now = (p.on(model.parts.decomp) for p in (stored, problem))
            first, second = (
                {**p.describe(), "discretisation": "", "scheme": ""} for p in (then, now)
            )
            start = now.initial_state()
            return first == second and nearly_equal(
                model.parts.decomp, then.initial_state(), start, 1e-3 * start.abs().max()
            )

        case, tolerance = self.case, understood(self.options.tolerance, problem.state_fields)
        if not (
            plan
            and (plan.get("latest", plan["until"]), plan["tolerance"]) == (case.until, tolerance)
            and plan.get("stop", "") == (case.stop or "")
            and model.parts.group.run(fits)
        ):
            raise InputError(
                f"{path} is not a plan for this case and tolerance, so it cannot be resumed. Use "
                "--overwrite, or another --out."
            )
        echo(model)
        return model

    def planned(self) -> None:
        """Earlier results go only once there is a plan."""
        case, options = self.case, self.options
        resumes = self._earlier(MODEL) and options.resume
        model = self._stored_plan() if resumes else planned(case, options)
        plan = model.report["plan"]

        def work() -> None:
            model.save(self.folder / MODEL, overwrite=True)
            self.timings["planning"] = plan["planning_seconds"]
            run = self._rollout(model, "hybrid", until=case.until, every=options.every)
            if self.swept:
                return self._sweep_report(model, run)
            exact = reference(model, like=run) if case.problem.exact else None
            tolerance = Tolerance(plan["tolerance"], case.problem.state_fields)
            largest = summarise_plan(run, exact, model.kind, tolerance, self.folder)
            errors = {name: finite_or_none(error) for name, error in largest.items()}
            self._report(model, {"hybrid": run}, largest_rmse=errors, plan=plan)

        self._in_folder(model, MODEL, work)


def run(options: Namespace) -> None:
    work = _Run(*loaded_case(options), options)
    if options.tolerance is None:
        work.trained()
    else:
        work.planned()
