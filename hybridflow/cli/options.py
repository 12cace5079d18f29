"""The table of commands and their options, and `main`, which turns errors into exit statuses."""

import atexit
import gc
import pkgutil
import signal
import sys
import warnings
from argparse import ArgumentParser, BooleanOptionalAction
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hybridflow import HybridflowWarning, __version__, settings
from hybridflow.parallel.launch import explain, fail, is_first_rank
from hybridflow.support.scoped import collector_paused

_Option = tuple[str, dict[str, Any]]  # a flag, and its keywords for `add_argument`
# The type of an option's value, by the placeholder that `--help` shows for it. Any other is text.
_TYPES = {"N": int, "K": int, "T": float, "SECONDS": float, "BYTES": float, "DIR": Path}


def _value(flag: str, placeholder: str, text: str | None = None, **more: Any) -> _Option:
    """Describe a command-line option or positional argument that takes a value, for argparse."""
    return flag, {"metavar": placeholder, "type": _TYPES.get(placeholder), "help": text} | more


def _switch(flag: str, text: str, **more: Any) -> _Option:
    """Describe a command-line flag that takes no value, for argparse."""
    return flag, {"action": "store_true", "help": text} | more


_BACKENDS = "|".join(settings.BACKENDS)
_METHOD_HELP = "default: " + " ".join(settings.BASELINES)
_LIMITS = f"{settings.DEFAULT_ITERATIONS}, within {settings.DEFAULT_BUDGET:g} seconds"
_DEVICE = _value("--device", "DEVICE", "cpu, cuda, cuda:1, ... (default: a GPU where it pays)")
_SET_HELP = "another value of a parameter, or a sweep: nu=0.01,0.02,0.04"
_SET = _value("--set", "NAME=VALUES", _SET_HELP, action="append", default=[])
_WINDOW = _value("--window", "N", "train on steps 0 to N")
_EVERY = _value("--every", "K", "write every K-th step", default=1)
_OVERWRITE = _switch("--overwrite", "replace earlier results")
_CASE = (
    _DEVICE,
    _SET,
    _value("case", "CASE", "a case file, or the name of a built-in case"),
    _value("--backend", _BACKENDS, "default: the case's"),
    _value("--prior-points", "N", "the prior's grid", nargs="+"),
    _value("--substeps", "N", "of the prior, for each tau"),
    _value("--correcting", "N", "MPI ranks that hold the state"),
)
_PLANNING = (
    _value("--tolerance", "E", "plan for this RMSE: 1e-4, 0.1%% or T=0.01,c=1e-12"),
    _value(
        "--time-limit",
        "SECONDS",
        f"of planning (default: {settings.TIME_LIMIT:g}), and of rivals",
    ),
    _value("--memory-limit", "BYTES", "of planning (default: half of all)"),
    _value("--runs", "N", "that are to come, and could repay a training"),
)
_TIMING = (
    _value("--writes", "WHEN", f"a count (a plan's default: {settings.WRITES}), 0.1,2,5 or log:30"),
    _value("--stop", "WHEN", 'steady, or a condition: "ave(T) < 600"'),
)
_DEFECT_HELP = "never evaluate the equations on the fine grid for a step's result"
_TRAINING = (
    _value("--recipe", "|".join(settings.RECIPES)),
    _switch("--no-defect", _DEFECT_HELP, dest="defect", action="store_false", default=None),
    _switch("--regularisers", "the paper recipe's, of Eq. 17", action=BooleanOptionalAction),
    _value("--loss", "|".join(settings.LOSSES), "the paper recipe's: ours, or Eq. 15 to 17"),
    _value("--learning-rate", "RATE", "at the peak of its schedule", type=float),
    _WINDOW,
    _value("--iterations", "N", f"with no --budget either: {_LIMITS}"),
    _value("--budget", "SECONDS", "of training"),
    _value("--seed", "N"),
)
_OUTPUT = (
    [_switch("--resume", "go on with an interrupted run"), _OVERWRITE],
    _EVERY,
    _value("--fields", "NAME", "the fields and outputs to write (default: all)", nargs="+"),
    _value("--samples", "N", "record series N times in each step", default=0),
)
# Each command's description, then its options. The options in a list exclude each other.
_COMMANDS: dict[str, tuple[Any, ...]] = {
    "run": (
        "Train on a case or plan it for a tolerance, roll it out, estimate the error and plot.",
        *(_CASE + _PLANNING + _TIMING + _TRAINING + _OUTPUT),
        _value("--out", "DIR", "default: runs/<case>"),
    ),
    "rollout": (
        "Roll out a saved model.",
        *(_DEVICE, _SET, *_TIMING, *_OUTPUT),
        _value("model", "MODEL", "a model file, or a run's folder", type=Path),
        [_value("--steps", "N"), _value("--until", "T", "default: the end of its plan")],
        _value("--out", "FILE", type=Path, required=True),
        _value("--initial", "FILE", ".npy, .npz or HDF5; several make a batch", nargs="+"),
        _switch("--estimate", "carry the error estimate"),
        _switch("--no-network", "add only the defect", dest="network", action="store_false"),
        _value("--tile", "N", "run the network in tiles of N cells"),
    ),
    "calibrate": (
        "Fit parameters to measured outputs, with standard errors and a figure.",
        _SET,
        _value("case", "CASE", "a case file with outputs and first values"),
        _value("--data", "CSV", "times, and a column for each output", type=Path, required=True),
        _value("--fit", "NAMES", "such as k,h", nargs="+", required=True),
        _value("--unit", "UNIT", "the case's unit of time, if the data have dates: s, min, h or d"),
        _value("--start", "DATE", "the date or clock time of t = 0 (default: the first row's)"),
        _value("--noise", "NOISE", "of the measurements (default: estimated)", type=float),
        _value("--tolerance", "E", "of the solver (default: 0.1%%)"),
        _value("--backend", _BACKENDS, "default: any"),
        _value("--out", "DIR", "default: runs/<case>-calibration"),
        _OVERWRITE,
    ),
    "check": ("Print a case as it is understood, and the prior's one-step error.", *_CASE),
    "compare": (
        "Draw error against wall time for the hybrid and for each backend alone.",
        *(_CASE + _PLANNING + _TIMING + _TRAINING),
        _value("--out", "DIR", "default: runs/<case>-compare"),
        _OVERWRITE,
        _value("--model", "MODEL", "a trained model of this case, to skip training", type=Path),
        _value("--initial", "FILE", "initial states: several make an ensemble", nargs="+"),
        _value(
            "--rivals",
            _BACKENDS,
            "default: all",
            nargs="+",
            choices=settings.BACKENDS,
            type=str.lower,
        ),
        _value("--threads", "THREADS", "of torch; Dedalus has 1 (default)", type=int, default=1),
    ),
    "baselines": (
        "Train the paper's ten baselines and the hybrid alike, and compare their errors.",
        *_CASE,
        _value("--method", "NAME", _METHOD_HELP, nargs="+", action="extend", dest="methods"),
        _value("--budget", "SECONDS", f"for each (default: {settings.BASELINE_BUDGET:g})"),
        _value("--iterations", "N", "updates for each"),
        _WINDOW,
        _value("--seed", "N", default=0),
        _EVERY,
        _value("--out", "DIR", "default: runs/<case>-baselines"),
        [_switch("--resume", "keep finished methods (the default)"), _OVERWRITE],
    ),
    "doctor": ("Say which backends, MPI and devices work here, and how to get the others.",),
}


class _Parser(ArgumentParser):
    """A parser whose errors end every rank of an MPI job, with one message."""

    def error(self, message: str) -> NoReturn:
        fail(f"{self.format_usage()}error: {message}", 2)


def _parser() -> ArgumentParser:
    """The parser of the whole command line, with a subparser for each entry of `_COMMANDS`."""
    parser = _Parser(prog="hybridflow", description="A hybrid PDE solver that needs no reference.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, (about, *options) in _COMMANDS.items():
        command = subparsers.add_parser(name, help=about, description=about)
        for entry in options:
            group = command.add_mutually_exclusive_group() if isinstance(entry, list) else command
            for flag, keywords in entry if isinstance(entry, list) else [entry]:
                group.add_argument(flag, **keywords)
    return parser


def _terminated(*_: object) -> NoReturn:
    fail("Stopped by SIGTERM. What was saved so far is intact: go on with --resume.", 143)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command in `arguments`, by default those of the process.

    A failure prints one message, and exits with the status that docs/interface.md lists for it.
    """
    options = _parser().parse_args(arguments)
    before = signal.signal(signal.SIGTERM, _terminated)
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, HybridflowWarning):
                usual(message, category, *place, **more)
            elif is_first_rank():
                print(f"warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        try:
            # A command is imported only here, so that --help and --version need no torch.
            module = options.command if options.command in ("run", "compare") else "commands"
            with collector_paused():
                command = pkgutil.resolve_name(f"hybridflow.cli.{module}:{options.command}")
                if arguments is None:  # The process ends with the command.
                    gc.freeze()  # So no collection need scan the libraries' objects,
                    atexit.register(gc.freeze)  # and the exit need not free objects one by one.
            command(options)
        except (Exception, KeyboardInterrupt) as error:
            fail(*explain(error))
        finally:
            signal.signal(signal.SIGTERM, before)
