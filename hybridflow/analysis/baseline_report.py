"""The table and the figures of a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.numbers import finite_or_none

COLUMNS = ("RMSE inside", "MAE inside", "RMSE after", "MAE after")


def measure(
    folder: Path, results: Mapping[str, dict[str, Any]], window: int, titles: Mapping[str, str]
) -> None:
    """Gives each record its mean "errors", prints them and draws them. None is a blow-up."""
    from hybridflow.analysis.figures import plots, rivals

    truth = Trajectory(folder / "reference.h5")
    runs = {n: Trajectory(folder / f"{n}.h5") for n in results if "refused" not in results[n]}
    with np.errstate(all="ignore"):
        curves = {name: (run.rmse(truth), run.mae(truth)) for name, run in runs.items()}
    print(f"{'Mean error, by the window':<26}", *(f"{column:>12}" for column in COLUMNS))
    for name, record in results.items():
        if name not in runs:
            print(f"{titles[name]:<26} {record['refused']}")
            continue
        parts = (truth.steps <= window, truth.steps > window)
        means = (finite_or_none(float(x[part].mean())) for part in parts for x in curves[name])
        record["errors"] = dict(zip(COLUMNS, means))
        cells = ("blows up" if x is None else f"{x:.1e}" for x in record["errors"].values())
        print(f"{titles[name]:<26}", *(f"{cell:>12}" for cell in cells))
    rmse = {titles[name]: pair[0] for name, pair in curves.items()}
    plots.save(rivals.curves({"": (truth.times, window * truth.tau, rmse)}), folder / "errors.png")
    shown = {titles[name]: run for name, run in runs.items() if name not in ("zero", "held")}
    plots.save(rivals.last_fields({"Reference": truth, **shown}), folder / "fields.png")
    print(f"Figures are in {folder}", flush=True)
