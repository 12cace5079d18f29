"""Prints a rollout's errors beside the prior's, and saves its figures."""

import itertools
from pathlib import Path

from hybridflow.trajectory import Trajectory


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

    Prints them, and returns them under "hybrid", "prior", "hybrid, estimated" and
    "prior, estimated". With `folder`, saves fields.png, error.png and animation.gif there. If it
    has figures already, they go to a numbered folder beside it, unless `overwrite` is set.
    """

    def work() -> dict[str, float]:
        curves, runs = {}, {"prior": prior, "hybrid": hybrid}
        for name, run in runs.items():
            if reference is not None:
                curves[name] = run.rmse(reference)
            if run.estimated_error is not None:
                squares = run.estimated_error[run.steps].reshape(len(run), -1) ** 2
                curves[f"{name}, estimated"] = squares.mean(axis=1) ** 0.5
        first = min(window + 1, int(hybrid.steps[-1]))
        means = {name: float(curve[hybrid.steps >= first].mean()) for name, curve in curves.items()}
        print(f"Mean RMSE over steps {first} to {hybrid.steps[-1]}")
        for name, mean in means.items():
            print(f"  {name:<18} {mean:.2e}")
        if means.get("hybrid"):
            print(f"  {'gain':<18} {means['prior'] / means['hybrid']:.1f} times")
        print(f"The guard fell back to the prior on {hybrid.fallback_steps} steps.")
        if folder is not None:
            from hybridflow.figures import plots  # matplotlib is slow to import

            names = (Path(f"{Path(folder)}-{n}" if n > 1 else folder) for n in itertools.count(1))
            place = next(name for name in names if overwrite or not (name / "fields.png").exists())
            plots.save_all(place, hybrid, prior, reference, curves, window)
            print(f"Figures are in {place}", flush=True)
        return means

    return hybrid.team.run(work)
