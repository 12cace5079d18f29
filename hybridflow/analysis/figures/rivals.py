"""Many methods on one problem: their errors against time, and their fields side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hybridflow.analysis.figures.panels import as_scalar, components
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

Inches = tuple[float, float]  # a width and a height
_STYLES: dict[str, dict[str, Any]] = {
    "Hybrid": {"color": "k", "linewidth": 2.5},
    "Prior alone": {"color": "k", "linestyle": "--"},
    "Zero": {"color": "gray", "linestyle": ":"},
    "Initial state held": {"color": "gray", "linestyle": "-."},
}


def tiled(count: int, columns: int, size: Inches, margin: Inches) -> tuple[Figure, list[Any]]:
    """An empty figure and its `count` axes, in rows of up to `columns`.

    Each panel has the given `size`, and `margin` is added to the size of the figure.
    """
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    inches = margin[0] + size[0] * columns, margin[1] + size[1] * rows
    figure = Figure(inches, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def curves(panels: Mapping[str, tuple[Array, float, Mapping[str, Array]]]) -> Figure:
    """Draw the RMSE of several methods against time, in a panel for each problem.

    `panels` maps a title to the times, the end of the training window, and each method's RMSE.
    """
    figure, axes = tiled(len(panels), 3, (4.8, 4.2), (2, 0))
    lines = {}
    for axis, (title, (times, window, errors)) in zip(axes, panels.items()):
        trivial = [errors[name].max() for name in ("Zero", "Initial state held") if name in errors]
        ceiling = 100 * max(trivial, default=0) or np.inf  # A blow-up must not squash the rest.
        for name, error in errors.items():
            shown = np.where((error > 0) & (error < ceiling), error, np.nan)
            style = _STYLES.get(name, {"linewidth": 1.2})
            (lines[name],) = axis.plot(times[1:], shown[1:], **style)
        axis.axvspan(0, window, color="0.92")
        xlabel = "t (the training window is shaded)"
        axis.set(title=title, xlabel=xlabel, ylabel="RMSE", yscale="log")
        axis.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right center")
    return figure


def last_fields(runs: Mapping[str, RolloutReader]) -> Figure:
    """Draw the first field of each run at its last write, all on the scale of the first run."""
    truth = next(iter(runs.values()))
    field, mesh = truth.fields[0], list(truth.coordinates.values())
    expected = as_scalar(exact := components(truth, field, -1))
    low, high = expected.min(), expected.max()
    figure, axes = tiled(len(runs), 5, (2.5, 2.5), (0.8, 0.3))
    for axis, (name, run) in zip(axes, runs.items()):
        values = as_scalar(components(run, field, -1))
        axis.set_title(name + ", blown up" * (not np.isfinite(values).all()), fontsize="medium")
        if len(mesh) == 1:
            axis.plot(mesh[0], expected, ":", color="gray")
            axis.plot(mesh[0], values)
            margin = (high - low) / 2 or 1
            axis.set_ylim(low - margin, high + margin)
        else:
            image = axis.pcolormesh(*mesh[:2], values.T, shading="nearest", vmin=low, vmax=high)
            axis.set(xticks=[], yticks=[], box_aspect=1)
    if len(mesh) > 1:
        figure.colorbar(image, ax=figure.axes, shrink=0.6, extend="both")
    title = field if len(exact) == 1 else f"|{field}|"
    figure.suptitle(f"{title} at t = {truth.times[-1]:.4g}")
    return figure
