"""Prints the errors of a finished rollout, and saves its figures."""

import itertools
import math
import textwrap
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.errors import warn
from hybridflow.settings import LEAST_GAIN
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.numbers import spelt
from hybridflow.support.types import Array

FIGURES = "fields.png", "error.png", "series.png", "animation.gif"
_EXACT = 1e-5  # A prior with a smaller relative error leaves a hybrid little to gain in float32.


def _error_curves(runs: Mapping[str, Trajectory], field: str | None = None) -> dict[str, Array]:
    """The RMSE of each run at each output time, in one `field` or in all.

    Under a run's name is its error against `runs["reference"]`, if there is one. Under "<name>,
    estimated" is the estimate that the run carries, if any.
    """
    curves = {}
    for name, run in runs.items():
        if name == "reference":
            continue
        if "reference" in runs and run.fields:
            curves[name] = run.rmse(runs["reference"], field)
        estimate = run.estimated_error if field is None else run.field_errors
        if estimate is not None:
            estimate = estimate[..., run.state_fields.index(field)] if field else estimate
            squares = estimate[run.steps].reshape(len(run), -1) ** 2
            curves[f"{name}, estimated"] = squares.mean(axis=1) ** 0.5
    return curves


def _rms(run: Trajectory, field: str, write: int) -> float:
    """The RMS of a stored field at output number `write`, or a time series' largest magnitude."""
    if field in run.series:
        return float(abs(run.field(field, write)).max())
    parts = (abs(run.part(field, write, rows)).astype(float) for rows in run.slabs())
    squares, count = np.sum([((part**2).sum(), part.size) for part in parts], axis=0)
    return math.sqrt(squares / count)


def _print_errors(run: Trajectory, heading: str, errors: Mapping[str, float], width: int) -> None:
    """Print why `run` stopped, if it did, and a table of `errors` with names padded to `width`."""
    if run.stopped:
        print(f"Stopped at t = {run.times[-1]:.7g}: {run.stopped}")
    print(heading)
    for name, error in errors.items():
        print(f"  {name:<{width}} {spelt(error)}")


def summarise(
    hybrid: Trajectory,
    prior: Trajectory,
    reference: Trajectory | None = None,
    *,
    window: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, float]:
    """Print and return the mean RMSE of a hybrid's and its prior's rollouts after the `window`.

        runs = model.rollout(200), model.rollout(200, corrected=False)
        errors = summarise(*runs, reference(model, 200), window=20, folder="figures")

    The errors against `reference` are under "hybrid" and "prior". Estimates that the runs carry are
    under "hybrid, estimated" and "prior, estimated". NaN stands for unknown. Each field's errors
    are printed too, and there is a warning if the hybrid gains little.

    With `folder`, saves fields.png, error.png, animation.gif and any series.png there. If it has
    figures already, they go to a numbered folder beside it, unless `overwrite` is set.
    """
    runs = {"prior": prior, "hybrid": hybrid} | ({"reference": reference} if reference else {})
    first = min(window + 1, hybrid.steps[-1])

    def averaged(curves: Mapping[str, Array]) -> dict[str, float]:
        return {name: float(x[hybrid.steps >= first].mean()) for name, x in curves.items()}

    def work() -> dict[str, float]:
        means = averaged(curves := _error_curves(runs))
        _print_errors(hybrid, f"Mean RMSE over steps {first} to {hybrid.steps[-1]}", means, 18)
        if means.get("hybrid"):
            print(f"  {'gain':<18} {means['prior'] / means['hybrid']:.1f} times")
        poor, has_several = [], len(hybrid.state_fields) > 1
        for field in hybrid.fields:
            errors = averaged(_error_curves(runs, field)) if has_several else means
            size = max(_rms(hybrid, field, write) for write in (0, -1))
            if errors and has_several:
                listed = "; ".join(f"{name} {spelt(mean)}" for name, mean in errors.items())
                print(f"  In {field}, of RMS {size:.2e}: {listed}")
            plain = errors.get("prior", errors.get("prior, estimated", math.nan))
            corrected = errors.get("hybrid", errors.get("hybrid, estimated", math.nan))
            if _EXACT * size < plain < LEAST_GAIN * corrected:
                poor.append(f"{plain / corrected:.2f} times in {field}")
        for name in hybrid.series:
            ends = {k: np.ravel(x.field(name, -1))[0] for k, x in runs.items() if name in x.series}
            print(f"  {name} at the end:", "; ".join(f"{k} {end:.6g}" for k, end in ends.items()))
        if poor:
            warn(f"The hybrid gains little over its prior: {', '.join(poor)}. Refine the prior.")
        if hybrid.about:
            print(textwrap.fill(hybrid.about, 100))
        print(f"The guard fell back to the prior on {hybrid.fallback_steps} steps.")
        if folder is not None:
            from hybridflow.analysis.figures import plots  # matplotlib is slow to import.

            place, numbers = Path(folder), itertools.count(2)
            while not overwrite and any((place / name).exists() for name in FIGURES):
                place = Path(f"{Path(folder)}-{next(numbers)}")
            plots.save_all(place, runs, curves, window)
            print(f"Figures are in {place}", flush=True)
        return means

    return hybrid.group.first(work)


def summarise_plan(
    run: Trajectory, exact: Trajectory | None, kind: str, tolerance: Tolerance, folder: Path
) -> dict[str, float]:
    """Print and return the largest RMSE of a planned run, and save its figures in `folder`.

    The error against `exact` is under the key `kind`, and the estimate under "<kind>, estimated".
    """
    from hybridflow.analysis.figures import plots  # matplotlib is slow to import.

    def work() -> dict[str, float]:
        runs = {kind: run} | ({"reference": exact} if exact else {})
        curves = _error_curves(runs)
        largest = {name: float(curve.max()) for name, curve in curves.items()}
        heading = f"Largest RMSE of the {len(run) - 1} writes, for a tolerance of {tolerance}"
        _print_errors(run, heading, largest, 24)
        for field in run.fields if len(run.state_fields) > 1 else ():
            errors = _error_curves(runs, field).items()
            print(f"  In {field}:", "; ".join(f"{name} {spelt(x.max())}" for name, x in errors))
        for name in run.series:
            print(f"  {name} at the end: {np.ravel(run.field(name, -1))[0]:.6g}")
        allowed = tolerance.allowed[0] if tolerance.is_joint else 0
        plots.save_all(folder, runs, curves, tolerance=allowed)
        print(f"The run is {run.path}, and its figures are beside it.", flush=True)
        return largest

    return run.group.first(work)
