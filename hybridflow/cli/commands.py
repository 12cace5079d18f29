"""What the commands `run`, `rollout`, `check`, `compare` and `baselines` do."""

import dataclasses
import itertools
import json
import platform
import time
from argparse import Namespace
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from hybridflow import cases
from hybridflow.backends.registry import text_problem
from hybridflow.baselines import compare as compare_baselines
from hybridflow.equations.printing import describe_system
from hybridflow.errors import InputError, UnsupportedError, count, suggest, warn
from hybridflow.evaluation.comparison import Comparison, verdict
from hybridflow.evaluation.references import reference
from hybridflow.evaluation.summary import summarise
from hybridflow.model import Hybrid
from hybridflow.settings import BASELINES, Settings
from hybridflow.spaces.grid import label, walls_of
from hybridflow.storage.safe_writes import atomic, locked, refuse_existing
from hybridflow.support import ranks
from hybridflow.support.channels import without_phases
from hybridflow.support.launch import echo, launched_ranks, run_alone
from hybridflow.support.numbers import finite_or_none, spelt
from hybridflow.training.diagnosis import diagnose

REPORT_VERSION = 1
_MODEL, _CHECKPOINT = "model.safetensors", "checkpoint.safetensors"
_RESULTS = (_MODEL, _CHECKPOINT, "hybrid.h5", "prior.h5", "report.json")
_FIGURES = ("fields.png", "error.png", "series.png", "animation.gif")


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def open_case(options: Namespace) -> tuple[cases.Case, Hybrid]:
    case = cases.load(options.case)
    prior = _given(
        backend=options.backend,
        points=options.prior_points,
        substeps=options.substeps,
        correcting=options.correcting,
    )
    return case, case.model(device=options.device, **prior)


def training_plan(case: cases.Case, options: Namespace) -> dict[str, Any]:
    """The arguments of `fit`: the case's, with the command line's on top."""
    names = (field.name for field in dataclasses.fields(Settings))
    settings = case.training | _given(**{name: getattr(options, name, None) for name in names})
    Settings.of(settings)
    window = case.window if options.window is None else options.window
    if not 1 <= window <= case.steps:
        raise InputError(f"--window must be from 1 to the case's {case.steps} steps, not {window}.")
    return {"window": window, "horizon": case.steps, **settings}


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


def run(options: Namespace) -> None:
    case, model = open_case(options)
    plan, folder = training_plan(case, options), options.out or Path("runs") / case.name
    if options.every < 1:
        raise InputError(f"--every must be at least 1, not {options.every}.")

    for name in options.fields or ():  # Now, and not after the training.
        if name not in (
            known := [*without_phases(case.problem.state_fields), *case.problem.outputs]
        ):
            raise InputError(f"There is no field or output {name!r}. {suggest(name, known)}")

    if plan.get("recipe") == "paper":
        model.parts.need_whole_fields()

    def clear() -> None:
        found = [folder / name for name in (*_RESULTS, *_FIGURES) if (folder / name).exists()]
        if found and not (options.resume or options.overwrite):
            raise InputError(
                f"{folder} holds results already. Use --resume to go on with them, --overwrite "
                "to replace them, or another --out."
            )
        if options.resume and found and folder / _CHECKPOINT not in found:
            raise InputError(f"{folder} has results but no checkpoint, so it cannot be resumed.")
        for path in found if options.overwrite else ():
            path.unlink()

    def work() -> None:
        ranks.first(clear)
        echo(f"{case.name}: {label(model.prior.points)} prior, {label(case.problem.points)} target")
        training = model.fit(**plan, checkpoint=folder / _CHECKPOINT, resume=True)
        echo(f"Selected: {training['selected']}")
        model.save(folder / _MODEL, overwrite=True)
        timings, runs = {"training": training["seconds"]}, {}
        for name in ("hybrid", "prior"):
            started = time.perf_counter()
            runs[name] = model.rollout(
                case.steps,
                out=folder / f"{name}.h5",
                every=options.every,
                fields=options.fields,
                estimate=True,
                corrected=name == "hybrid",
                resume=True,
            )
            timings[f"{name} rollout with estimate"] = time.perf_counter() - started
        exact = reference(model, case.steps, every=options.every) if case.problem.exact else None
        hybrid, prior = runs.values()
        assert hybrid.estimated_error is not None and prior.estimated_error is not None
        means = summarise(
            hybrid, prior, exact, window=plan["window"], folder=folder, overwrite=True
        )
        report = {
            "version": REPORT_VERSION,
            "case": case.name,
            "estimated_error": list(map(finite_or_none, hybrid.estimated_error)),
            "prior_estimated_error": list(map(finite_or_none, prior.estimated_error)),
            "fallback_steps": hybrid.fallback_steps,
            "mean_rmse_after_window": {name: finite_or_none(mean) for name, mean in means.items()},
            "settings": {
                **model.parts.identity(),
                **training["settings"],
                "device": str(model.device),
                "ranks": launched_ranks(),
            },
            "training": training,
            "versions": versions(),
            "timings": timings,
        }
        ranks.first(lambda: write_json(folder / "report.json", report))

    def alone() -> None:
        if folder.is_file():
            raise InputError(f"{folder} is a file. Give --out the name of a folder.")
        with locked(folder / "report.json"):
            work()

    model.parts.team.run(alone)


def rollout(options: Namespace) -> None:
    path = options.model / _MODEL if options.model.is_dir() else options.model
    names = ("initial", "out", "every", "fields", "estimate", "tile", "resume", "overwrite")
    model = Hybrid.load(path, device=options.device)
    result = model.rollout(options.steps, **{name: getattr(options, name) for name in names})
    if model.report.get("selected", "prior") == "prior":
        echo("This model is its prior: training found nothing better.")
    echo(f"Wrote {len(result)} states to {options.out}, with {result.fallback_steps} fallbacks.")
    if result.estimated_error is not None:
        echo(f"Estimated RMSE at the last step: {spelt(result.estimated_error[-1].max())}")


def check(options: Namespace) -> None:
    case, model = open_case(options)
    problem = text_problem(model.prior) or case.problem

    def work() -> None:
        for name, axis in problem.domain.items():
            echo(f"{name}: {axis}")
        echo(
            "\n".join(
                describe_system(problem.system, list(problem.domain), walls_of(problem.domain))
            )
        )
        echo(f"Discretisation: {problem.space.name}, because {problem.reason}")
        echo(f"Conserved means: {', '.join(problem.space.conserved_quantities()) or 'none'}")
        echo("Prior:", ", ".join(f"{k} {v}" for k, v in model.parts.identity()["prior"].items()))
        echo(f"Time: tau {case.tau:g}, window {case.window}, steps {case.steps}")
        stepper, state = model.parts.stepper, model.parts.states()
        stepper = dataclasses.replace(stepper, field_scales=stepper.scales_for(state))
        diagnosis = diagnose(stepper, state)
        error, floor = diagnosis.error, diagnosis.time_floor
        echo(f"The prior's one-step error (RMS of the residual): {error:.2e}")
        echo(f"The residual's own floor, with {diagnosis.time_points} points in time: {floor:.2e}")
        for message in diagnosis.warnings(case.steps):
            warn(message)

    model.parts.team.run(work)


def compare(options: Namespace) -> None:
    # matplotlib is slow to import.
    from hybridflow.evaluation.work_precision import work_precision
    from hybridflow.figures import plots

    if not run_alone():
        raise UnsupportedError("compare gives every solver one process. Run it without mpiexec.")
    case, model = open_case(options)
    plan, folder = (
        training_plan(case, options),
        options.out or Path("runs") / f"{case.name}-compare",
    )
    refuse_existing(folder / "compare.json", options.overwrite)
    torch.set_num_threads(count("--threads", options.threads))
    if options.model:
        model = Hybrid.load(options.model, model.prior, case.tau, device=options.device)
    else:
        model.fit(**plan)
    training = model.report.get("seconds", 0.0)
    echo("Solving for a reference on the target grid, then timing. Keep the machine idle.")
    comparison = Comparison(model, plan["window"], case.steps)
    hybrid, runs = comparison.hybrid, []
    for run in itertools.chain([hybrid], comparison.rivals()):
        echo(f"  {run.solver:<18} {run.setting:<42} RMSE {run.error:.1e} in {run.seconds:.3g} s")
        runs.append(run)
    runs = comparison.retimed(runs[:1], runs[1:])
    hybrid = runs[0]
    echo(f"Precisions differ: Dedalus works in float64, and the hybrid in {model.dtype}.")
    echo(f"Training took {training:.0f} s. At the hybrid's error of {hybrid.error:.1e}:")
    verdicts = {}
    for solver in dict.fromkeys(run.solver for run in runs[1:]):
        found = verdicts[solver] = verdict(
            hybrid, [r for r in runs if r.solver == solver], training
        )
        if found["ratio"] is None:
            best = f"{found['best_error']:.1e} in {found['best_seconds']:.3g} s"
            echo(f"  {solver} did not get there. Its ladder ended at {best}.")
        elif found["ratio"] > 1:
            echo(
                f"  the hybrid is {found['ratio']:.2g} times faster than {solver}. Training pays "
                f"back after {found['rollouts_to_pay_back']} rollouts."
            )
        else:
            echo(f"  {solver} is {1 / found['ratio']:.2g} times faster. Training never pays back.")
    result = {"version": REPORT_VERSION, "threads": options.threads, "training_seconds": training}
    result |= {"runs": list(map(dataclasses.asdict, runs)), "verdicts": verdicts}
    write_json(folder / "compare.json", result)
    plots.save(work_precision({case.name: runs}), folder / "compare.png")
    echo(f"The figure is {folder / 'compare.png'}")


def baselines(options: Namespace) -> None:
    case, model = open_case(options)
    shared = ("budget", "iterations", "seed")
    compare_baselines(
        model,
        training_plan(case, options)["window"],
        case.steps,
        options.out or Path("runs") / f"{case.name}-baselines",
        methods=options.method or BASELINES,
        training={name: value for name, value in case.training.items() if name not in shared},
        **{name: getattr(options, name) for name in (*shared, "every", "overwrite")},
    )
