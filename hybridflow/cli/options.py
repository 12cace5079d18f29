"""The command line: its options, and how errors and signals end it."""

import argparse
import importlib
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hybridflow import __version__
from hybridflow.errors import HybridflowWarning
from hybridflow.parallel.launch import explain, fail, is_first_rank
from hybridflow.settings import (
    BACKENDS,
    BASELINE_BUDGET,
    BASELINES,
    DEFAULT_BUDGET,
    DEFAULT_ITERATIONS,
    RECIPES,
    TIME_LIMIT,
    WRITES,
)

_ABOUT = {
    "run": "Train on a case or plan it for a tolerance, roll it out, estimate the error and plot.",
    "rollout": "Roll out a saved model.",
    "check": "Print a case as it is understood, and the prior's one-step error.",
    "calibrate": "Fit parameters to measured outputs, with standard errors and a figure.",
    "compare": "Draw error against wall time for the hybrid and for each backend alone.",
    "baselines": "Train the paper's ten baselines and the hybrid alike, and compare their errors.",
    "doctor": "Say which backends, MPI and devices work here, and how to get the others.",
}
_OWN_MODULES = ("run", "calibrate", "compare", "doctor")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        fail(f"{self.format_usage()}error: {message}", 2)


def _parser() -> argparse.ArgumentParser:
    device = _Parser(add_help=False)
    device.add_argument("--device", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    values = _Parser(add_help=False)
    values.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="another value of a parameter, or a sweep: nu=0.01,0.02,0.04",
    )
    case = _Parser(add_help=False, parents=[device, values])
    case.add_argument("case", metavar="CASE", help="a case file, or the name of a built-in case")
    case.add_argument("--backend", metavar="|".join(BACKENDS), help="default: the case's")
    case.add_argument("--prior-points", type=int, nargs="+", metavar="N", help="the prior's grid")
    case.add_argument("--substeps", type=int, metavar="N", help="of the prior, for each tau")
    case.add_argument("--correcting", type=int, metavar="N", help="MPI ranks that hold the state")
    training = _Parser(add_help=False)
    training.add_argument("--recipe", metavar="|".join(RECIPES))
    training.add_argument(
        "--no-defect",
        dest="defect",
        action="store_const",
        const=False,
        help="never evaluate the equations on the fine grid for a step's result",
    )
    training.add_argument(
        "--regularisers",
        action=argparse.BooleanOptionalAction,
        help="the paper recipe's, of Eq. 17",
    )
    training.add_argument("--window", type=int, metavar="N", help="train on steps 0 to N")
    training.add_argument(
        "--iterations",
        type=int,
        metavar="N",
        help=f"with no --budget either: {DEFAULT_ITERATIONS}, within {DEFAULT_BUDGET:g} seconds",
    )
    training.add_argument("--budget", type=float, metavar="SECONDS", help="of training")
    training.add_argument("--seed", type=int, metavar="N")
    planning = _Parser(add_help=False)
    planning.add_argument(
        "--tolerance", metavar="E", help="plan for this RMSE: 1e-4, 0.1%% or T=0.01,c=1e-12"
    )
    planning.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help=f"of planning (default: {TIME_LIMIT:g})"
    )
    planning.add_argument(
        "--memory-limit", type=float, metavar="BYTES", help="of planning (default: half of all)"
    )
    planning.add_argument(
        "--runs", type=int, metavar="N", help="that are to come, and could repay a training"
    )
    timing = _Parser(add_help=False)
    timing.add_argument(
        "--writes", metavar="WHEN", help=f"a count (a plan's default: {WRITES}), 0.1,2,5 or log:30"
    )
    timing.add_argument("--stop", metavar="WHEN", help='steady, or a condition: "ave(T) < 600"')
    output = _Parser(add_help=False)
    either = output.add_mutually_exclusive_group()
    either.add_argument("--resume", action="store_true", help="go on with an interrupted run")
    either.add_argument("--overwrite", action="store_true", help="replace earlier results")
    output.add_argument("--every", type=int, default=1, metavar="K", help="write every K-th step")
    output.add_argument(
        "--fields", nargs="+", metavar="NAME", help="the fields and outputs to write (default: all)"
    )

    output.add_argument(
        "--samples", type=int, default=0, metavar="N", help="record series N times in each step"
    )

    parser = _Parser(prog="hybridflow", description="A hybrid PDE solver that needs no reference.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)

    def add(name: str, *parents: _Parser) -> argparse.ArgumentParser:
        return subparsers.add_parser(
            name, parents=parents, help=_ABOUT[name], description=_ABOUT[name]
        )

    run = add("run", case, planning, timing, training, output)
    run.add_argument("--out", type=Path, metavar="DIR", help="default: runs/<case>")
    rollout = add("rollout", device, values, timing, output)
    rollout.add_argument(
        "model", type=Path, metavar="MODEL", help="a model file, or a run's folder"
    )
    length = rollout.add_mutually_exclusive_group()
    length.add_argument("--steps", type=int, metavar="N")
    length.add_argument("--until", type=float, metavar="T", help="default: the end of its plan")
    rollout.add_argument("--out", type=Path, required=True, metavar="FILE")
    rollout.add_argument(
        "--initial", nargs="+", metavar="FILE", help=".npy, .npz or HDF5; several make a batch"
    )
    rollout.add_argument("--estimate", action="store_true", help="carry the error estimate")
    rollout.add_argument(
        "--tile", type=int, metavar="N", help="run the network in tiles of N cells"
    )
    calibrate = add("calibrate", values)
    calibrate.add_argument("case", metavar="CASE", help="a case file with outputs and first values")
    calibrate.add_argument(
        "--data",
        type=Path,
        required=True,
        metavar="CSV",
        help="times, and a column for each output",
    )
    calibrate.add_argument("--fit", nargs="+", required=True, metavar="NAMES", help="such as k,h")
    calibrate.add_argument("--noise", type=float, help="of the measurements (default: estimated)")
    calibrate.add_argument("--tolerance", metavar="E", help="of the solver (default: 0.1%%)")
    calibrate.add_argument("--backend", metavar="|".join(BACKENDS), help="default: any")
    calibrate.add_argument(
        "--out", type=Path, metavar="DIR", help="default: runs/<case>-calibration"
    )
    calibrate.add_argument("--overwrite", action="store_true", help="replace earlier results")

    add("check", case)
    compare = add("compare", case, planning, timing, training)
    compare.add_argument("--out", type=Path, metavar="DIR", help="default: runs/<case>-compare")
    compare.add_argument("--overwrite", action="store_true", help="replace earlier results")
    compare.add_argument(
        "--model", type=Path, help="a trained model of this case, to skip training"
    )
    compare.add_argument("--threads", type=int, default=1, help="of torch; Dedalus has 1 (default)")

    baselines = add("baselines", case)
    baselines.add_argument(
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"default: {' '.join(BASELINES)}",
    )
    baselines.add_argument(
        "--budget", type=float, metavar="SECONDS", help=f"for each (default: {BASELINE_BUDGET:g})"
    )
    baselines.add_argument("--iterations", type=int, metavar="N", help="updates for each")
    baselines.add_argument("--window", type=int, metavar="N", help="train on steps 0 to N")
    baselines.add_argument("--seed", type=int, default=0, metavar="N")
    baselines.add_argument(
        "--every", type=int, default=1, metavar="K", help="write every K-th step"
    )
    baselines.add_argument("--out", type=Path, metavar="DIR", help="default: runs/<case>-baselines")
    either = baselines.add_mutually_exclusive_group()
    either.add_argument("--resume", action="store_true", help="keep finished methods (the default)")
    either.add_argument("--overwrite", action="store_true", help="replace earlier results")
    add("doctor")
    return parser


def _terminated(*_: object) -> NoReturn:
    fail("Stopped by SIGTERM. What was saved so far is intact: go on with --resume.", 143)


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    before = signal.signal(signal.SIGTERM, _terminated)
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not issubclass(category, HybridflowWarning):
                usual(message, category, *rest, **more)
            elif is_first_rank():
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        try:
            # Only now, so that --help and --version need not wait for torch.
            module = options.command if options.command in _OWN_MODULES else "commands"
            getattr(importlib.import_module(f"hybridflow.cli.{module}"), options.command)(options)
        except (Exception, KeyboardInterrupt) as error:
            fail(*explain(error))
        finally:
            signal.signal(signal.SIGTERM, before)
