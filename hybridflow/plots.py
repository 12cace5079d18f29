"""Figures of a rollout. Only `Figure` objects are used, so pyplot's state is left alone."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hybridflow.comparison import Run, frontier
from hybridflow.files import atomic
from hybridflow.protocols import Array
from hybridflow.trajectory import Trajectory

COLOURS = {"prior": "tab:orange", "hybrid": "tab:blue"}
FRAMES = 30


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def _field(run: Trajectory, name: str, write: int) -> Array:
    """The first member's components as `(component, *space)`, on one plane if it is 3-D."""
    points = [len(x) for x in run.coordinates.values()]
    values: Array = run._read(lambda file: np.asarray(file["tasks"][name][write], dtype=float))
    values = values.reshape(run.members, -1, *points)[0]
    return np.asarray(values[..., points[2] // 8] if len(points) == 3 else values)


def _size(components: Array) -> Array:
    size: Array = components[0] if len(components) == 1 else np.linalg.norm(components, axis=0)
    return size


class _Panels:
    """A row for each field: the runs, then their differences from the last of `runs`."""

    def __init__(self, runs: Mapping[str, Trajectory], rows: int) -> None:
        self.runs, self.hybrid = runs, runs["hybrid"]
        *self.others, self.truth = runs
        self.names = self.hybrid.fields[:rows]
        self.axes = list(self.hybrid.coordinates.items())
        self.columns = 2 if len(self.axes) == 1 else 1 + len(self.others) + (self.truth == "hybrid")
        width = 5.0 if len(self.axes) == 1 else 4.0
        shape = 0.6 if len(self.axes) == 1 else np.ptp(self.axes[1][1]) / np.ptp(self.axes[0][1])
        height = 0.9 + 0.7 * width * float(np.clip(shape, 0.35, 1.3))
        self.figure = Figure(
            (width * self.columns, 0.3 + height * len(self.names)), layout="constrained"
        )
        self.grid = self.figure.subplots(len(self.names), self.columns, squeeze=False)
        self.canvas = FigureCanvasAgg(self.figure)
        self._meshes: dict[Any, Any] = {}

    def draw(self, write: int) -> None:
        step = self.hybrid.steps[write]
        plane = (
            ""
            if len(self.axes) < 3
            else f", {self.axes[2][0]} = {self.axes[2][1][len(self.axes[2][1]) // 8]:.3g}"
        )
        self.figure.suptitle(f"step {step}, t = {self.hybrid.times[write]:.4g}{plane}")
        for name, row in zip(self.names, self.grid):
            values = {
                label: _field(run, name, int(np.searchsorted(run.steps, step)))
                for label, run in self.runs.items()
            }
            title = name if len(values["hybrid"]) == 1 else f"|{name}|"
            gaps = {
                f"{k} − {self.truth}": _size(values[k] - values[self.truth]) for k in self.others
            }
            fields = {label: _size(value) for label, value in values.items()}
            if len(self.axes) == 1:
                self._lines(row[0], title, fields)
                self._lines(row[1], f"difference in {name}", gaps)
                continue
            shown = ["hybrid", "prior"][: self.columns - len(gaps)]
            panels = [(f"{title}, {label}", fields[label], False) for label in shown]
            panels += [(f"{name}, {label}", gap, True) for label, gap in gaps.items()]
            for axis, panel in zip(row, panels):
                self._image(axis, *panel)

    def _lines(self, axis: Any, title: str, curves: Mapping[str, Array]) -> None:
        axis.clear()
        for label, values in curves.items():
            colour = COLOURS.get(label.split()[0])
            axis.plot(self.axes[0][1], values, "-" if colour else "k:", color=colour, label=label)
        axis.set(title=title, xlabel=self.axes[0][0])
        axis.legend(loc="upper right", fontsize="small")

    def _image(self, axis: Any, title: str, values: Array, is_gap: bool) -> None:
        (x_name, x), (y_name, y) = self.axes[:2]
        if axis not in self._meshes:
            colours = "viridis" if not is_gap else "RdBu_r" if values.min() < 0 else "magma"
            self._meshes[axis] = axis.pcolormesh(x, y, values.T, cmap=colours, shading="nearest")
            bar: Any = self.figure.colorbar(self._meshes[axis], shrink=0.85)
            bar.formatter.set_powerlimits((-2, 3))
            axis.set(title=title, xlabel=x_name, ylabel=y_name)
            axis.set_ylim(sorted(axis.get_ylim(), reverse=bool(y[0] > y[-1])))
        mesh, top = self._meshes[axis], float(abs(values).max()) or 1e-30
        mesh.set_array(values.T)
        low = -top if mesh.cmap.name == "RdBu_r" else 0
        mesh.set_clim((low, top) if is_gap else (values.min(), values.max()))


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
    panels = _Panels(runs, rows=4)
    panels.draw(len(hybrid) - 1)
    save(panels.figure, folder / "fields.png")
    if curves:
        save(_error_figure(hybrid, curves, window), folder / "error.png")
    panels, frames = _Panels(runs, rows=1), []
    panels.figure.set_dpi(70)
    panels.draw(len(hybrid) - 1)
    panels.canvas.draw()
    panels.figure.set_layout_engine("none")
    for write in np.unique(np.linspace(0, len(hybrid) - 1, FRAMES).round().astype(int)):
        panels.draw(write)
        panels.canvas.draw()
        frames.append(Image.fromarray(np.array(panels.canvas.buffer_rgba())).convert("RGB"))
    with atomic(folder / "animation.gif") as scratch:
        frames[0].save(
            scratch, "GIF", save_all=True, append_images=frames[1:], duration=150, loop=0
        )
