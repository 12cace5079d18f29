"""Figures that compare methods: their errors against time and against cost, and their fields."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hybridflow.analysis.comparison import TimedRun, frontier
from hybridflow.analysis.figures.panels import as_scalar, components
from hybridflow.analysis.figures.planes import plane_of
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

Inches = tuple[float, float]  # a width and a height
_WIDE_AXIS = 300  # A log axis that spans this ratio has room for only one label in each decade.
_STYLES: dict[str, dict[str, Any]] = {
    "Hybrid": {"color": "k", "linewidth": 2.5},
    "Prior alone": {"color": "k", "linestyle": "--"},
    "Zero": {"color": "gray", "linestyle": ":"},
    "Initial state held": {"color": "gray", "linestyle": "-."},
}


def _tiled(count: int, columns: int, size: Inches, margin: Inches) -> tuple[Figure, list[Any]]:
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
    figure, axes = _tiled(len(panels), 3, (4.8, 4.2), (2, 0))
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
    """Draw each run's first field at its last output time, all on the scale of the first run."""
    truth = next(iter(runs.values()))
    field, mesh = truth.fields[0], list(truth.coordinates.values())
    plane = plane_of(truth)
    expected = as_scalar(exact := components(truth, plane, field, -1))
    low, high = expected.min(), expected.max()
    figure, axes = _tiled(len(runs), 5, (2.5, 2.5), (0.8, 0.3))
    for axis, (name, run) in zip(axes, runs.items()):
        values = as_scalar(components(run, plane, field, -1))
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


def work_precision(
    panels: Mapping[str, Sequence[TimedRun]], error: str = "mean RMSE after the window"
) -> Figure:
    """Draw each run's error against its wall time, with a line along each solver's best runs.

    `panels` maps the title of each panel to its runs, and `error` labels the vertical axes.
    """
    figure, axes = _tiled(len(panels), 3, (5, 4.2), (0, 0))
    usual = ("hybrid", "plan", "spectral", "dedalus", "finite-difference")
    colours = {solver: f"C{index}" for index, solver in enumerate(usual)}
    spare = itertools.cycle(("C9", "C5", "C6", "C7", "C8", "k", "navy", "teal"))
    for axis, (title, runs) in zip(axes, panels.items()):
        for solver in dict.fromkeys(run.solver for run in runs):
            tried = [run for run in runs if run.solver == solver]
            colour = colours[solver] = colours.get(solver) or next(spare)
            axis.plot(*zip(*((r.seconds, r.error) for r in tried)), ".", color=colour, alpha=0.3)
            best = zip(*((run.seconds, run.error) for run in frontier(tried)))
            style, size = ("*", 14) if solver.startswith(("hybrid", "plan")) else ("o-", 4)
            axis.plot(*best, style, markersize=size, color=colour, label=solver)
        axis.set(title=title, xscale="log", yscale="log", xlabel="wall time (s)", ylabel=error)
        low, high = axis.get_xlim()
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < _WIDE_AXIS * low else (1,)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params("x", which="minor", labelbottom=False)
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")
    return figure
