"""The fields of several runs side by side: at the last step, or as the frames of an animation."""

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hybridflow.analysis.figures.planes import plane_of
from hybridflow.errors import InputError
from hybridflow.io.rollouts.files import as_real
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

SOLID = "0.6"
COLOURS = {"prior": "tab:orange", "hybrid": "tab:blue", "plain solver": "tab:green"}


class ShownFigure(Figure):
    """A figure that a notebook shows, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _Content(NamedTuple):
    """One line or image."""

    axis: Any
    name: str
    label: str
    values: Array
    is_gap: bool
    flow: Array | None = None  # the components of a vector in the plane


def streamlines(axis: Any, x: Array, y: Array, flow: Array) -> None:
    """They need a uniform grid."""
    if all(np.allclose(np.diff(line), line[1] - line[0]) for line in (x, y)):
        u, v = np.ma.masked_invalid(flow.swapaxes(1, 2))
        limits = {"xlim": axis.get_xlim(), "ylim": axis.get_ylim()}
        axis.streamplot(x, y, u, v, density=0.7, color="w", linewidth=0.5, arrowsize=0.6)
        axis.set(**limits)


def main_name(runs: Mapping[str, RolloutReader]) -> str:
    """Of the run that a figure is about."""
    return "hybrid" if "hybrid" in runs else next(iter(runs))


def drawn(runs: Mapping[str, RolloutReader]) -> list[tuple[str, str]]:
    """The name and part of each panel. A complex field has its "real" and "imag" parts too."""
    hybrid, found = runs[main_name(runs)], []
    for name, dims in hybrid.dims.items():
        if set(hybrid.coordinates) <= set(dims) and all(name in run.dims for run in runs.values()):
            parts = ("", "real", "imag") if name in hybrid.complex else ("",)
            found += [(name, part) for part in parts]
    return found


def _field(run: RolloutReader, name: str, part: str, write: int) -> Array:
    """The first member's components as `(component, *space)`, on one plane if it is 3-D."""
    values, dimension = run.part(name, write, *plane_of(run).index), min(len(run.coordinates), 2)
    values = getattr(values, part) if part else as_real(values, dimension)
    return np.asarray(values.astype(float).reshape(run.members, -1, *values.shape[-dimension:])[0])


def _size(components: Array) -> Array:
    size: Array = components[0] if len(components) == 1 else np.linalg.norm(components, axis=0)
    return size


def first_field(run: RolloutReader, write: int) -> tuple[str, Array]:
    """Its title and its values, or their size if it has components."""
    values = _field(run, name := run.fields[0], "", write)
    return name if len(values) == 1 else f"|{name}|", _size(values)


class Panels:
    """A row for each field: the runs, then their differences from the last of `runs`."""

    def __init__(self, runs: Mapping[str, RolloutReader], rows: int | None = None) -> None:
        self.runs, self.main = runs, main_name(runs)
        self.hybrid = runs[self.main]
        *self.others, self.truth = runs
        self.names = drawn(runs)[:rows]
        if not self.names:
            raise InputError("This rollout holds no field on the grid. Try plot_series().")
        self.axes, self._plane = list(self.hybrid.coordinates.items()), plane_of(self.hybrid)
        self.columns = 1 + bool(self.others)
        if len(self.axes) > 1 and self.others:
            self.columns += len(self.others) - (self.truth != self.main)
        width = 5.0 if len(self.axes) == 1 else 4.0
        shape = 0.6 if len(self.axes) == 1 else np.ptp(self._plane.y) / np.ptp(self._plane.x)
        self._aspect = float(np.clip(shape, 0.15, 1.3))
        height = 0.8 + 0.6 * width * self._aspect
        self.figure = ShownFigure(
            (width * self.columns, 0.3 + height * len(self.names)), layout="compressed"
        )
        self.grid = self.figure.subplots(len(self.names), self.columns, squeeze=False)
        self._title = self.figure.suptitle("")

    def _contents(self, write: int) -> list[_Content]:
        step, found = self.hybrid.steps[write], []
        for (name, part), row in zip(self.names, self.grid):
            values = {
                label: _field(run, name, part, int(np.searchsorted(run.steps, step)))
                for label, run in self.runs.items()
            }
            name = f"{part}({name})" if part else name
            title = name if len(values[self.main]) == 1 else f"|{name}|"
            gaps = {
                f"{k} − {self.truth}": _size(values[k] - values[self.truth]) for k in self.others
            }
            fields = {label: _size(value) for label, value in values.items()}
            if len(self.axes) == 1:
                found += [_Content(row[0], title, k, v, False) for k, v in fields.items()]
                found += [_Content(row[1], name, k, v, True) for k, v in gaps.items()]
                continue
            shown = [self.main, "prior"][: self.columns - len(gaps)]
            panels: list[tuple[Any, ...]] = [
                (title, label, fields[label], False) for label in shown
            ]
            if len(values[self.main]) == len(self.axes) and not self.hybrid.coordinate_system:
                panels = [(*panel, values[panel[1]][:2]) for panel in panels]
            panels += [(name, label, gap, True) for label, gap in gaps.items()]
            found += [_Content(axis, *panel) for axis, panel in zip(row, panels)]
        return found

    def _line(self, series: Sequence[_Content]) -> Any:
        axis, name, label, values, is_gap, _ = series[-1]
        (x_name, x), colour = self.axes[0], COLOURS.get(label.partition(" − ")[0])
        axis.update_datalim(
            [(x[0], f(part.values)) for part in series for f in (np.nanmin, np.nanmax)]
        )
        (line,) = axis.plot(x, values, "-" if colour else ":", color=colour or "k", label=label)
        axis.set(title=f"difference in {name}" if is_gap else name, xlabel=x_name)
        if self.others:
            axis.legend(loc="upper right", fontsize="small")
        return line

    def _image(self, series: Sequence[_Content]) -> Any:
        axis, name, label, values, is_gap, flow = series[-1]
        _, x, y, (x_name, y_name), _ = self._plane
        # A short early peak may saturate, so that the other frames keep their contrast.
        low = np.quantile([np.nanmin(part.values) for part in series], 0.2)
        high = np.quantile([np.nanmax(part.values) for part in series], 0.8)
        is_signed = low < 0 if is_gap else min(high, -low) > 0.05 * max(high, -low)
        colours = "RdBu_r" if is_signed else "magma" if is_gap else "viridis"
        if is_gap or is_signed:
            high = max(high, -low) or 1e-30
            low = -high if is_signed else 0
        mesh = axis.pcolormesh(x, y, values.T, cmap=colours, vmin=low, vmax=high)
        axis.set_facecolor(SOLID)  # It shows where the values are NaN.
        if flow is not None and len(series) == 1:
            streamlines(axis, x, y, flow)
        ends = "both" if len(series) > 1 else "neither"
        bar: Any = self.figure.colorbar(mesh, shrink=0.85, extend=ends)
        bar.formatter.set_powerlimits((-2, 3))
        title = f"{name}, {label}" if self.others else name
        axis.set(title=title, xlabel=x_name, ylabel=y_name, box_aspect=self._aspect)
        if self.hybrid.coordinate_system == "sphere":
            axis.set_axis_off()
        return mesh

    def _heading(self, write: int) -> str:
        words = [f"step {self.hybrid.steps[write]}", f"t = {self.hybrid.times[write]:.4g}"]
        return ", ".join([*words, *self._plane.note])

    def _draw(self, frames: Sequence[list[_Content]]) -> list[Any]:
        """Draws the last frame, on scales that suit them all."""
        add = self._line if len(self.axes) == 1 else self._image
        return [add(series) for series in zip(*frames)]

    def at(self, write: int) -> Figure:
        self._title.set_text(self._heading(write))
        self._draw([self._contents(write)])
        return self.figure

    def frames(self, count: int) -> Iterator[Image.Image]:
        """Axes and scales are drawn once, which is most of a frame's cost."""
        writes = np.unique(np.linspace(0, len(self.hybrid) - 1, count).round().astype(int))
        frames = [self._contents(write) for write in writes]
        self._title.set_text(self._heading(-1))
        artists, canvas = self._draw(frames), FigureCanvasAgg(self.figure)
        self.figure.set_dpi(70)
        for artist in (*artists, self._title):
            artist.set_animated(True)
        canvas.draw()
        background = canvas.copy_from_bbox(self.figure.bbox)
        for write, contents in zip(writes, frames):
            canvas.restore_region(background)
            self._title.set_text(self._heading(write))
            self.figure.draw_artist(self._title)
            for artist, content in zip(artists, contents):
                (artist.set_ydata if len(self.axes) == 1 else artist.set_array)(content.values.T)
                self.figure.draw_artist(artist)
            yield Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
