"""The command `compare`."""

import dataclasses
import itertools
from argparse import Namespace
from pathlib import Path

import torch

from hybridflow import cases
from hybridflow.analysis.comparison import Comparison, verdict
from hybridflow.cli.shared import (
    REPORT_VERSION,
    case_model,
    loaded_case,
    planned,
    training_plan,
    write_json,
)
from hybridflow.errors import InputError, UnsupportedError, count
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.model import Hybrid
from hybridflow.parallel.launch import echo, run_alone


def _contender(case: cases.Case, options: Namespace) -> tuple[Hybrid, int, int]:
    """The model, and the steps after which and up to which its error counts."""
    if options.tolerance is not None:
        if options.model:
            raise InputError("Give either --model or --tolerance.")
        model = planned(case, options)
        if model.report["plan"]["uneven"]:
            raise InputError("compare needs evenly spaced writes. Give --writes a count.")
        return model, 0, round(model.report["plan"]["until"] / model.tau)
    model, plan = case_model(case, options), training_plan(case, options)
    if options.model:
        model = Hybrid.load(options.model, model.prior, case.tau, device=options.device)
    else:
        model.fit(**plan)
    return model, plan["window"], case.steps


def compare(options: Namespace) -> None:
    # matplotlib is slow to import.
    from hybridflow.analysis.figures import plots
    from hybridflow.analysis.figures.work_precision import work_precision

    if not run_alone():
        raise UnsupportedError("compare gives every solver one process. Run it without mpiexec.")
    case = loaded_case(options)[0]
    folder = options.out or Path("runs") / f"{case.name}-compare"
    refuse_existing(folder / "compare.json", options.overwrite)
    torch.set_num_threads(count("--threads", options.threads))
    model, window, steps = _contender(case, options)
    plan = model.report.get("plan")
    training = plan["planning_seconds"] if plan else model.report.get("seconds", 0.0)
    name, making = ("plan", "Planning") if plan else ("hybrid", "Training")
    echo("Solving for a reference on the target grid, then timing. Keep the machine idle.")
    comparison = Comparison(model, window, steps)
    hybrid, runs = comparison.hybrid, []
    for run in itertools.chain([hybrid], comparison.rivals()):
        echo(f"  {run.solver:<18} {run.setting:<42} RMSE {run.error:.1e} in {run.seconds:.3g} s")
        runs.append(run)
    runs = comparison.retimed(runs[:1], runs[1:])
    hybrid = runs[0]
    echo(f"Precisions differ: Dedalus works in float64, and the {name} in {model.dtype}.")
    echo(f"{making} took {training:.0f} s. At the {name}'s error of {hybrid.error:.1e}:")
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
                f"  the {name} is {found['ratio']:.2g} times faster than {solver}. {making} pays "
                f"back after {found['rollouts_to_pay_back']} rollouts."
            )
        else:
            echo(f"  {solver} is {1 / found['ratio']:.2g} times faster. {making} never pays back.")
    result = {"version": REPORT_VERSION, "threads": options.threads, "training_seconds": training}
    result |= {"runs": list(map(dataclasses.asdict, runs)), "verdicts": verdicts}
    write_json(folder / "compare.json", result)
    plots.save(work_precision({case.name: runs}), folder / "compare.png")
    echo(f"The figure is {folder / 'compare.png'}")
