"""Prints a rollout's errors beside the prior's, and saves its figures."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hybridflow.accuracy.tolerance import Tolerance
from hybridflow.errors import warn
from hybridflow.settings import LEAST_GAIN
from hybridflow.simulation.trajectory import Trajectory
from hybridflow.support.numbers import spelt
from hybridflow.support.types import Array


def _curves(
    runs: Mapping[str, Trajectory], reference: Trajectory | None, field: str | None
) -> dict[str, Array]:
    """Each run's measured and estimated RMSE at each write, of one field or of all."""
    curves = {}
    for name, run in runs.items():
        if reference is not None and run.fields:
            curves[name] = run.rmse(reference, field)
        estimate = run.estimated_error
        if field is not None:
            errors = run.field_errors
            estimate = None if errors is None else errors[..., run.state_fields.index(field)]
        if estimate is not None:
            squares = estimate[run.steps].reshape(len(run), -1) ** 2
            curves[f"{name}, estimated"] = squares.mean(axis=1) ** 0.5
    return curves


def _size(run: Trajectory, field: str, write: int) -> float:
    if field in run.series:
        return float(abs(run.field(field, write)).max())
    parts = (abs(run.part(field, write, rows)).astype(float) for rows in run.slabs())
    squares, count = np.sum([((part**2).sum(), part.size) for part in parts], axis=0)
    return math.sqrt(squares / count)


def _say_stop(run: Trajectory) -> None:
    if run.stopped:
        print(f"Stopped at t = {run.times[-1]:.7g}: {run.stopped}")


def summarise(
    hybrid: Trajectory,
    prior: Trajectory,
    reference: Trajectory | None = None,
    *,
    window: int = 0,
    folder: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, float]:
    """Mean errors after the `window`: measured against `reference`, and estimated if carried.

        runs = model.rollout(200), model.rollout(200, corrected=False)
        errors = summarise(*runs, reference(model, 200), window=20, folder="figures")

    Prints them, also for each field, and warns if the hybrid gains little. Returns them under
    "hybrid", "prior", "hybrid, estimated" and "prior, estimated"; NaN stands for unknown. With
    `folder`, saves fields.png, error.png, animation.gif and any series.png there. If it has
    figures already, they go to a numbered folder beside it, unless `overwrite` is set.
    """

    def work() -> dict[str, float]:
        runs, last = {"prior": prior, "hybrid": hybrid}, int(hybrid.steps[-1])
        first = min(window + 1, last)

        def averaged(curves: Mapping[str, Array]) -> dict[str, float]:
            return {
                name: float(curve[hybrid.steps >= first].mean()) for name, curve in curves.items()
            }

        curves = _curves(runs, reference, None)
        means = averaged(curves)
        _say_stop(hybrid)
        print(f"Mean RMSE over steps {first} to {last}")
        for name, mean in means.items():
            print(f"  {name:<18} {spelt(mean)}")
        if means.get("hybrid"):
            print(f"  {'gain':<18} {means['prior'] / means['hybrid']:.1f} times")
        poor = []
        for field in hybrid.fields:
            own = (
                means
                if len(hybrid.state_fields) == 1
                else averaged(_curves(runs, reference, field))
            )
            size = max(_size(hybrid, field, write) for write in (0, -1))
            if own and len(hybrid.state_fields) > 1:
                errors = "; ".join(f"{name} {spelt(mean)}" for name, mean in own.items())
                print(f"  In {field}, of RMS {size:.2e}: {errors}")
            plain, corrected = (own.get(n, own.get(f"{n}, estimated", math.nan)) for n in runs)
            if 1e-5 * size < plain < LEAST_GAIN * corrected:
                poor.append(f"{plain / corrected:.2f} times in {field}")
        for name in hybrid.series:
            shown = {
                **runs,
                **({"reference": reference} if reference and name in reference.series else {}),
            }
            ends = (f"{k} {np.ravel(run.field(name, -1))[0]:.6g}" for k, run in shown.items())
            print(f"  {name} at the end: {'; '.join(ends)}")
        if poor:
            warn(f"The hybrid gains little over its prior: {', '.join(poor)}. Refine the prior.")
        print(f"The guard fell back to the prior on {hybrid.fallback_steps} steps.")
        if folder is not None:
            from hybridflow.analysis.figures import plots

            names = (Path(f"{Path(folder)}-{n}" if n > 1 else folder) for n in itertools.count(1))
            place = next(
                name
                for name in names
                if overwrite or not any((name / f).exists() for f in ("fields.png", "series.png"))
            )
            plots.save_all(
                place, runs | ({"reference": reference} if reference else {}), curves, window
            )
            print(f"Figures are in {place}", flush=True)
        return means

    return hybrid.group.first(work)


def summarise_plan(
    run: Trajectory, exact: Trajectory | None, kind: str, tolerance: Tolerance, folder: Path
) -> dict[str, float]:
    """Prints and returns a planned run's largest errors, and saves its figures."""

    def work() -> dict[str, float]:
        from hybridflow.analysis.figures import plots

        curves = _curves({kind: run}, exact, None)
        largest = {name: float(curve.max()) for name, curve in curves.items()}
        _say_stop(run)
        print(f"Largest RMSE of the {len(run) - 1} writes, for a tolerance of {tolerance}")
        for name, error in largest.items():
            print(f"  {name:<24} {spelt(error)}")
        for field in run.fields if len(run.state_fields) > 1 else ():
            own = _curves({kind: run}, exact, field).items()
            print(f"  In {field}:", "; ".join(f"{name} {spelt(x.max())}" for name, x in own))
        for name in run.series:
            print(f"  {name} at the end: {np.ravel(run.field(name, -1))[0]:.6g}")
        runs = {kind: run} | ({"reference": exact} if exact else {})
        plots.save_all(
            folder, runs, curves, tolerance=tolerance.allowed[0] if tolerance.is_joint else 0
        )
        print(f"The run is {run.path}, and its figures are beside it.", flush=True)
        return largest

    return run.group.first(work)
