"""Figures of a rollout. Only `Figure` objects are used, so pyplot's state is left alone."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hybridflow.comparison import Run, frontier
from hybridflow.files import atomic
from hybridflow.panels import COLOURS, Panels
from hybridflow.protocols import Array
from hybridflow.trajectory import Trajectory

FRAMES = 30


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _error_figure(hybrid: Trajectory, curves: Mapping[str, Array], window: int) -> Figure:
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
            label=label,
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


def work_precision(panels: Mapping[str, Sequence[Run]]) -> Figure:
    """Every run as a dot, with a line along each solver's best."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((5 * columns, 4.2 * rows), layout="constrained")
    colours = {"hybrid": "C0", "spectral": "C2", "finite-difference": "C4", "dedalus": "C3"}
    for index, (title, runs) in enumerate(panels.items(), 1):
        axis = figure.add_subplot(rows, columns, index)
        spare = itertools.cycle(("C9", "C1"))
        for solver in dict.fromkeys(run.solver for run in runs):
            own = [run for run in runs if run.solver == solver]
            colour = colours.get(solver) or next(spare)
            axis.plot(*zip(*((r.seconds, r.error) for r in own)), ".", color=colour, alpha=0.3)
            best = zip(*((run.seconds, run.error) for run in frontier(own)))
            style, size = ("*", 14) if solver.startswith("hybrid") else ("o-", 4)
            axis.plot(*best, style, markersize=size, color=colour, label=solver)
        axis.set(title=title, xscale="log", yscale="log", xlabel="wall time (s)")
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params("x", which="minor", labelbottom=False)
        axis.set_ylabel("mean RMSE after the window")
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")
    return figure


def save_all(
    folder: Path,
    hybrid: Trajectory,
    prior: Trajectory,
    reference: Trajectory | None,
    curves: Mapping[str, Array],
    window: int,
) -> None:
    runs = {"prior": prior, "hybrid": hybrid} | ({"reference": reference} if reference else {})
    save(Panels(runs, rows=4).last(), folder / "fields.png")
    if curves:
        save(_error_figure(hybrid, curves, window), folder / "error.png")
    first, *rest = Panels(runs, rows=1).frames(FRAMES)
    with atomic(folder / "animation.gif") as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=150, loop=0)
