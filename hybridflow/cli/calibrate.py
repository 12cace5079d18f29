"""The command `calibrate`."""

from argparse import Namespace
from pathlib import Path

from hybridflow.analysis.calibration import calibrating
from hybridflow.analysis.figures.plots import save
from hybridflow.cli.shared import REPORT_VERSION, loaded_case, versions, write_json
from hybridflow.io.safe_writes import refuse_existing
from hybridflow.parallel.launch import echo, is_first_rank
from hybridflow.support.numbers import finite_or_none


def calibrate(options: Namespace) -> None:
    case, _ = loaded_case(options)
    folder = options.out or Path("runs") / f"{case.name}-calibration"
    refuse_existing(folder / "calibration.json", options.overwrite)
    found = calibrating.calibrate(
        case.problem,
        options.data,
        " ".join(options.fit),
        ranges=case.ranges,
        noise=options.noise,
        tolerance=options.tolerance or calibrating.TOLERANCE,
        backend=options.backend,
    )
    parameters = {
        name: {
            "value": value,
            "standard_error": finite_or_none(found.errors[name]),
            "interval_95": list(map(finite_or_none, found.intervals[name])),
        }
        for name, value in found.values.items()
    }
    report = {
        "version": REPORT_VERSION,
        "case": case.name,
        "parameters": parameters,
        "correlation": [list(map(finite_or_none, row)) for row in found.correlation],
        "noise": found.noise,
        "warnings": found.warnings,
        "versions": versions(),
    }
    if is_first_rank():
        write_json(folder / "calibration.json", report)
        save(found.plot(), folder / "fit.png")
    values = " ".join(f"--set {name}={value:.8g}" for name, value in found.values.items())
    echo(f"The report and fit.png are in {folder}. To run with these values, give: {values}")
