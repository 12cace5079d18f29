"""The command `compare`: error against wall time, for a model and for each plain solver."""

import dataclasses
import itertools
from argparse import Namespace
from pathlib import Path

import torch

import hybridflow as hf
from hybridflow.analysis.comparison import Comparison, verdict
from hybridflow.analysis.figures import plots, work_precision
from hybridflow.cases import Case
from hybridflow.cli import shared
from hybridflow.errors import InputError, UnsupportedError, count
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.parallel.launch import echo, run_alone


def _contender(case: Case, options: Namespace) -> tuple[hf.Hybrid, int, int]:
    """The planned, loaded or trained model, and the steps between which its error counts."""
    if options.tolerance is not None:
        if options.model:
            raise InputError("Give either --model or --tolerance.")
        model = shared.planned_model(case, options)
        if model.report["plan"]["uneven"]:
            raise InputError("compare needs evenly spaced writes. Give --writes a count.")
        return model, 0, round(model.report["plan"]["until"] / model.tau)
    model, training = shared.untrained_model(case, options), shared.fit_arguments(case, options)
    if options.model:
        model = hf.Hybrid.load(options.model, model.prior, case.tau, device=options.device)
    else:
        model.fit(**training)
    return model, training["window"], case.steps


def compare(options: Namespace) -> None:
    """Time a case's model and each plain solver at equal error, and write compare.json and .png."""
    if not run_alone():
        raise UnsupportedError("compare gives every solver one process. Run it without mpiexec.")
    case, _ = shared.load_case(options)
    folder = options.out or Path("runs") / f"{case.name}-compare"
    refuse_existing(folder / "compare.json", options.overwrite)
    torch.set_num_threads(count("--threads", options.threads))
    model, window, steps = _contender(case, options)
    plan = model.report.get("plan")
    cost = plan["planning_seconds"] if plan else model.report.get("seconds", 0.0)
    name, making = ("plan", "Planning") if plan else ("hybrid", "Training")
    echo("Solving for a reference on the target grid, then timing. Keep the machine idle.")
    comparison = Comparison(model, window, steps)
    runs = []
    for run in itertools.chain([comparison.hybrid], comparison.rivals()):
        echo(f"  {run.solver:<18} {run.setting:<42} RMSE {run.error:.1e} in {run.seconds:.3g} s")
        runs.append(run)
    hybrid, *rivals = runs = comparison.retimed(runs[:1], runs[1:])
    echo(f"Precisions differ: Dedalus works in float64, and the {name} in {model.dtype}.")
    echo(f"{making} took {cost:.0f} s. At the {name}'s error of {hybrid.error:.1e}:")
    verdicts = {}
    for solver in dict.fromkeys(run.solver for run in rivals):
        result = verdicts[solver] = verdict(hybrid, [r for r in runs if r.solver == solver], cost)
        if (ratio := result["ratio"]) is None:
            best = f"{result['best_error']:.1e} in {result['best_seconds']:.3g} s"
            echo(f"  {solver} did not get there. Its ladder ended at {best}.")
        elif ratio > 1:
            payback = f"{making} pays back after {result['rollouts_to_pay_back']} rollouts."
            echo(f"  the {name} is {ratio:.2g} times faster than {solver}. {payback}")
        else:
            echo(f"  {solver} is {1 / ratio:.2g} times faster. {making} never pays back.")
    report = {"threads": options.threads, "training_seconds": cost}
    report |= {"runs": list(map(dataclasses.asdict, runs)), "verdicts": verdicts}
    shared.write_report(folder / "compare.json", report)
    plots.save(work_precision.work_precision({case.name: runs}), folder / "compare.png")
    echo(f"The figure is {folder / 'compare.png'}")
