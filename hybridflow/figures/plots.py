"""Figures of a rollout. Only `Figure` objects are used, so pyplot's state is left alone."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from hybridflow.figures.panels import COLOURS, Panels
from hybridflow.protocols import Array
from hybridflow.storage.safe_writes import atomic

if TYPE_CHECKING:
    from hybridflow.trajectory import Trajectory

FRAMES = 30


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _error_figure(hybrid: "Trajectory", curves: Mapping[str, Array], window: int) -> Figure:
    figure = Figure((7, 4.2), layout="constrained")
    axis = figure.subplots()
    for label, curve in curves.items():
        name, _, estimated = label.partition(",")
        style = "--" if estimated else "-"
        axis.plot(
            hybrid.times[1:],
            np.where(curve > 0, curve, np.nan)[1:],
            style,
            color=COLOURS[name],
            label=label + ", until unknown" * bool(np.isnan(curve[-1])),
        )
    if window:
        axis.axvline(
            window * hybrid.tau, color="gray", linestyle=":", label="end of training window"
        )
    if hybrid.fallback_steps:
        times, edge = hybrid.fallbacks * hybrid.tau, axis.get_xaxis_transform()
        axis.plot(times, 0 * times + 0.02, "r|", transform=edge, label="fell back to the prior")
    axis.set(xlabel="t", ylabel="RMSE", yscale="log")
    axis.grid(alpha=0.3)
    axis.legend()
    return figure


def save_all(
    folder: Path,
    hybrid: "Trajectory",
    prior: "Trajectory",
    reference: "Trajectory | None",
    curves: Mapping[str, Array],
    window: int,
) -> None:
    runs = {"prior": prior, "hybrid": hybrid} | ({"reference": reference} if reference else {})
    save(Panels(runs, rows=4).at(len(hybrid) - 1), folder / "fields.png")
    if any((curve[1:] > 0).any() for curve in curves.values()):
        save(_error_figure(hybrid, curves, window), folder / "error.png")
    first, *rest = Panels(runs, rows=1).frames(FRAMES)
    with atomic(folder / "animation.gif") as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=150, loop=0)
