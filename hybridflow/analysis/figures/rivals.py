"""Many methods on one problem: their errors against time, and their fields side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hybridflow.analysis.figures.panels import first_field
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

_STYLES: dict[str, dict[str, Any]] = {
    "Hybrid": {"color": "k", "linewidth": 2.5},
    "Prior alone": {"color": "k", "linestyle": "--"},
    "Zero": {"color": "gray", "linestyle": ":"},
    "Initial state held": {"color": "gray", "linestyle": "-."},
}


def curves(panels: Mapping[str, tuple[Array, float, Mapping[str, Array]]]) -> Figure:
    """Each panel has its times, the end of its window, and each method's RMSE."""
    columns = min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure, lines = Figure((2 + 4.8 * columns, 4.2 * rows), layout="constrained"), {}
    for index, (title, (times, window, errors)) in enumerate(panels.items(), 1):
        axis = figure.add_subplot(rows, columns, index)
        trivial = [errors[name].max() for name in ("Zero", "Initial state held") if name in errors]
        ceiling = 100 * max(trivial, default=0) or np.inf  # A blow-up must not squash the rest.
        for name, error in errors.items():
            shown = np.where((error > 0) & (error < ceiling), error, np.nan)
            (lines[name],) = axis.plot(
                times[1:], shown[1:], **_STYLES.get(name, {"linewidth": 1.2})
            )
        axis.axvspan(0, window, color="0.92")
        axis.set(
            title=title, xlabel="t (the training window is shaded)", ylabel="RMSE", yscale="log"
        )
        axis.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right center")
    return figure


def last_fields(runs: Mapping[str, RolloutReader], write: int = -1) -> Figure:
    """The first field of each run, on the scale of the first run."""
    truth, columns = next(iter(runs.values())), min(len(runs), 5)
    (title, expected), mesh = first_field(truth, write), list(truth.coordinates.values())
    rows = math.ceil(len(runs) / columns)
    figure = Figure((2.5 * columns + 0.8, 2.5 * rows + 0.3), layout="constrained")
    low, high = expected.min(), expected.max()
    for index, (name, run) in enumerate(runs.items(), 1):
        axis, values = figure.add_subplot(rows, columns, index), first_field(run, write)[1]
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
    figure.suptitle(f"{title} at t = {truth.times[write]:.4g}")
    return figure
