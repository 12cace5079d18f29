"""Figures of a rollout. Only `Figure` objects are used, so pyplot's state is left alone."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hybridflow.analysis.figures.panels import COLOURS, Panels, ShownFigure, drawn, main_name
from hybridflow.io.rollouts.files import as_real
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.io.safe_writes import atomic
from hybridflow.support.types import Array

FRAMES = 30


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _error_figure(
    hybrid: RolloutReader, curves: Mapping[str, Array], window: int, tolerance: float
) -> Figure:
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
            hybrid.step_times[: window + 1][-1],
            color="gray",
            linestyle=":",
            label="end of training window",
        )
    if tolerance:
        axis.axhline(tolerance, color="gray", linestyle=":", label="tolerance")
    if hybrid.fallback_steps:
        times, edge = hybrid.step_times[hybrid.fallbacks], axis.get_xaxis_transform()
        axis.plot(times, 0 * times + 0.02, "r|", transform=edge, label="fell back to the prior")
    axis.set(xlabel="t", ylabel="RMSE", yscale="log")
    axis.grid(alpha=0.3)
    axis.legend()
    return figure


def series_figure(runs: Mapping[str, RolloutReader], names: Sequence[str]) -> Figure:
    """A panel for each series, with a line for each run's first member and each component."""
    figure = ShownFigure((7, 0.6 + 2.2 * len(names)), layout="constrained")
    for name, (axis,) in zip(names, figure.subplots(len(names), sharex=True, squeeze=False)):
        for label, run in runs.items():
            if name in run.series:
                times, values = run.history(name)
                values = as_real(values.reshape(len(times), run.members, -1)[:, 0], 0)
                style, colour = "-" if label in COLOURS else ":", COLOURS.get(label, "k")
                first, *_ = axis.plot(times, values.reshape(len(times), -1), style, color=colour)
                first.set_label(label)
        axis.set_ylabel(name)
        axis.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.axes[-1].set_xlabel("t")
    return figure


def save_all(
    folder: Path,
    runs: Mapping[str, RolloutReader],
    curves: Mapping[str, Array],
    window: int = 0,
    tolerance: float = 0,
) -> None:
    hybrid = runs[main_name(runs)]
    if hybrid.series:
        save(series_figure(runs, hybrid.series), folder / "series.png")
    if any((curve[1:] > 0).any() for curve in curves.values()):
        save(_error_figure(hybrid, curves, window, tolerance), folder / "error.png")
    if not drawn(runs):
        return
    save(Panels(runs, rows=6).at(len(hybrid) - 1), folder / "fields.png")
    first, *rest = Panels(runs, rows=1).frames(FRAMES)
    with atomic(folder / "animation.gif") as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=150, loop=0)
