"""The command `compare`: time a case's model and the plain solvers at equal error."""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

import hybridflow as hf
from hybridflow.analysis.comparison import SCHEMES, Comparison, TimedRun, verdict
from hybridflow.analysis.figures import plots, rivals
from hybridflow.cases import Case
from hybridflow.cli import shared
from hybridflow.errors import count, positive
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.parallel.launch import echo, run_alone


def _contender(case: Case, options: Namespace) -> tuple[hf.Hybrid, int, int]:
    """Plan, load or train the model that the command `compare` times.

    Returns it, the step after which its error counts, and the last step.
    """
    if options.tolerance is not None:
        if options.model or options.initial:
            raise hf.InputError("A plan is for the case's own start. Drop --model and --initial.")
        model = shared.planned_model(case, options)
        model.parts.rehearsal = ()
        if model.report["plan"]["uneven"]:
            raise hf.InputError("compare needs evenly spaced writes. Give --writes a count.")
        return model, 0, round(model.report["plan"]["until"] / model.tau)
    unplanned = Namespace(**vars(options) | {"time_limit": None})
    model, training = shared.untrained_model(case, unplanned), shared.fit_arguments(case, options)
    if options.model:
        model = hf.Hybrid.load(options.model, model.prior, case.tau, device=options.device)
    else:
        model.fit(**training, initial=options.initial)
    return model, training["window"], case.steps


def _verdicts(runs: Sequence[TimedRun], cost: float) -> dict[str, dict[str, Any]]:
    """Return each rival's `verdict` on the first of `runs`, whose making took `cost` seconds."""
    solvers = dict.fromkeys(run.solver for run in runs[1:])
    return {x: verdict(runs[0], [run for run in runs if run.solver == x], cost) for x in solvers}


def _print_verdicts(runs: Sequence[TimedRun], making: str, cost: float) -> None:
    """Say how each rival fares against the first of `runs`, whose `making` took `cost` seconds."""
    name = runs[0].solver
    echo(f"{making} took {cost:.0f} s. At the {name}'s error of {runs[0].error:.1e}:")
    for solver, result in _verdicts(runs, cost).items():
        if (ratio := result["ratio"]) is None:
            best = f"{result['best_error']:.1e} in {result['best_seconds']:.3g} s"
            echo(f"  {solver} did not get there. Its ladder ended at {best}.")
        elif ratio > 1:
            payback = f"{making} pays back after {result['rollouts_to_pay_back']} rollouts."
            echo(f"  the {name} is {ratio:.2g} times faster than {solver}. {payback}")
        else:
            echo(f"  {solver} is {1 / ratio:.2g} times faster. {making} never pays back.")


def compare(options: Namespace) -> None:
    """Time a case's model and each plain solver at equal error, and write compare.json and .png.

    The report is saved after every run, and the figure is drawn even if the command is stopped.
    """
    if not run_alone():
        raise hf.UnsupportedError("compare gives every solver one process. Run it without mpiexec.")
    case, _ = shared.load_case(options)
    folder = options.out or Path("runs") / f"{case.name}-compare"
    for name in ("compare.json", "compare.png"):
        refuse_existing(folder / name, options.overwrite)
    limit = math.inf if options.time_limit is None else positive("--time-limit", options.time_limit)
    torch.set_num_threads(count("--threads", options.threads))
    model, window, steps = _contender(case, options)
    plan = model.report.get("plan")
    cost = plan["planning_seconds"] if plan else model.report.get("seconds", 0.0)
    echo("Solving for a reference on the target grid, then timing. Keep the machine idle.")
    comparison = Comparison(model, window, steps, initial=options.initial)
    runs: list[TimedRun] = []

    def save(is_complete: bool) -> None:
        report = {"threads": options.threads, "training_seconds": cost, "complete": is_complete}
        report |= {"runs": list(map(dataclasses.asdict, runs)), "verdicts": _verdicts(runs, cost)}
        shared.write_report(folder / "compare.json", report)

    def add(run: TimedRun) -> None:
        runs.append(run)
        save(False)
        echo(f"  {run.solver:<18} {run.setting:<42} RMSE {run.error:.1e} in {run.seconds:.3g} s")

    add(comparison.hybrid)
    try:
        for run in comparison.rivals(
            {x: SCHEMES[x] for x in options.rivals or SCHEMES}, None, limit
        ):
            add(run)
        if comparison.cut_short:
            echo(f"With more time, these may do better: {', '.join(comparison.cut_short)}.")
        else:
            runs[:] = comparison.retimed(runs[:1], runs[1:])
        save(not comparison.cut_short)
    finally:
        plots.save(rivals.work_precision({case.name: runs}), folder / "compare.png")
    if any(run.solver == "dedalus" for run in runs):
        echo(f"Dedalus works in float64, and the {runs[0].solver} in {model.dtype}.")
    _print_verdicts(runs, "Planning" if plan else "Training", cost)
    echo(f"The figure is {folder / 'compare.png'}")
