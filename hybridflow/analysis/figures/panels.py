"""Figures of several runs' fields side by side, at one output time or as an animation."""

import io
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage
from PIL import Image

from hybridflow.analysis.figures.planes import Plane, plane_of
from hybridflow.errors import InputError
from hybridflow.io.rollouts.files import as_real
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.parallel import blocks
from hybridflow.support.types import Array

COLOURS = {"prior": "tab:orange", "hybrid": "tab:blue", "plain solver": "tab:green"}
_SIGNED = 0.05  # Colours centre on 0 once the extreme of one sign is this share of the other's.
_FRAME_DPI = 70
_FRAME_POINTS = 200  # along an axis: about as many as a panel of an animation has pixels


class ShownFigure(Figure):
    """A figure that a notebook displays, although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _PanelData(NamedTuple):
    """The values that one curve (in 1-D) or one image of a figure shows at one output time."""

    axis: Any
    name: str  # the name of the field
    label: str  # the name of the run, or of a difference between two runs
    values: Array
    is_difference: bool = False
    flow: Array | None = None  # the components of a vector in the plane, for streamlines


def streamlines(axis: Any, x: Array, y: Array, flow: Array) -> None:
    """Draw the streamlines of `flow`, as `(2, x, y)`. On a grid that is not uniform, draw none."""
    if all(np.allclose(np.diff(line), line[1] - line[0]) for line in (x, y)):
        u, v = np.ma.masked_invalid(flow.swapaxes(1, 2))
        limits = {"xlim": axis.get_xlim(), "ylim": axis.get_ylim()}
        axis.streamplot(x, y, u, v, density=0.7, color="w", linewidth=0.5, arrowsize=0.6)
        axis.set(**limits)


def main_name(runs: Mapping[str, RolloutReader]) -> str:
    """The name of the run that a figure is about: "hybrid" if there is one, or else the first."""
    return "hybrid" if "hybrid" in runs else next(iter(runs))


def drawable(runs: Mapping[str, RolloutReader]) -> list[tuple[str, str]]:
    """List the fields that can be plotted: those that all `runs` hold on the whole grid.

    Each entry is `(name, part)`, where the part is "" for the field itself. A complex field is also
    listed with the parts "real" and "imag".
    """
    main, fields = runs[main_name(runs)], []
    for name, dims in main.dims.items():
        if set(main.coordinates) <= set(dims) and all(name in run.dims for run in runs.values()):
            parts = ("", "real", "imag") if name in main.complex else ("",)
            fields += [(name, part) for part in parts]
    return fields


def components(run: RolloutReader, plane: Plane, name: str, write: int, part: str = "") -> Array:
    """Read a field at output number `write` as `(component, *space)`, for a batch's first member.

    The field is cut to the `plane` that is drawn. `part` may be "real" or "imag".
    """
    values = blocks.part(run.part(name, write, *plane.selection), plane.thinning)
    dimension = min(len(run.coordinates), 2)
    values = getattr(values, part) if part else as_real(values, dimension)
    return np.asarray(values.astype(float).reshape(run.members, -1, *values.shape[-dimension:])[0])


def as_scalar(field: Array) -> Array:
    """Reduce a field `(component, *space)` to its only component, or else to its magnitude."""
    return np.asarray(field[0] if len(field) == 1 else np.linalg.norm(field, axis=0))


class Panels:
    """A figure with a row for each field: the runs, then their differences from the last run.

    In 1-D all runs share one panel, and all differences another. It has the fields of
    `names`, or else the first so many `rows`.
    """

    def __init__(
        self, runs: Mapping[str, RolloutReader], rows: int | None = None, names: Sequence[str] = ()
    ) -> None:
        self.runs, self.main = runs, main_name(runs)
        self.run = runs[self.main]
        *self.compared, self.truth = runs
        known = drawable(runs)
        self.fields = [x for name in names for x in known if x[0] == name] or known[:rows]
        for name in set(names) - {name for name, _ in known}:
            raise InputError(f"{name} does not cover the grid. Plot run[{name!r}], or it alone.")
        if not self.fields:
            raise InputError("This rollout holds no field on the grid. Try plot_series().")
        self._plane = plane_of(self.run)
        self._is_line = len(self.run.coordinates) == 1
        if self._is_line:
            self._shown, self._aspect = list(runs), 0.6
            columns, width = 1 + bool(self.compared), 5.0
        else:
            self._shown = [self.main, *self.compared] if self.truth == self.main else [self.main]
            self._aspect = float(np.clip(np.ptp(self._plane.y) / np.ptp(self._plane.x), 0.15, 1.3))
            columns, width = len(self._shown) + len(self.compared), 4.0
        height = 0.3 + (0.8 + 0.6 * width * self._aspect) * len(self.fields)
        self._draw = self._line if self._is_line else self._image
        self.figure = ShownFigure((width * columns, height), layout="compressed")
        self.grid = self.figure.subplots(len(self.fields), columns, squeeze=False)
        self._title = self.figure.suptitle("")

    def _contents(self, write: int) -> Iterator[_PanelData]:
        """Yield the values of the figure's curves or images at the main run's output `write`."""
        step = self.run.steps[write]
        for (name, part), row in zip(self.fields, self.grid):
            values = {
                label: components(
                    run, self._plane, name, int(np.searchsorted(run.steps, step)), part
                )
                for label, run in self.runs.items()
            }
            name, count = f"{part}({name})" if part else name, len(values[self.main])
            title = name if count == 1 else f"|{name}|"
            is_flow = count == len(self.run.coordinates) and not self.run.coordinate_system
            for column, label in enumerate(self._shown):
                axis = row[0 if self._is_line else column]
                flow = values[label][:2] if is_flow else None
                yield _PanelData(axis, title, label, as_scalar(values[label]), flow=flow)
            for column, label in enumerate(self.compared, len(self._shown)):
                axis = row[1 if self._is_line else column]
                difference = as_scalar(values[label] - values[self.truth])
                yield _PanelData(axis, name, f"{label} − {self.truth}", difference, True)

    def _line(self, frames: Sequence[_PanelData]) -> Any:
        """Plot a 1-D field at the last of its `frames` in time, within limits that suit all."""
        axis, name, label, values, is_difference, _ = frames[-1]
        x, colour = self._plane.x, COLOURS.get(label.partition(" − ")[0])
        axis.update_datalim([(x[0], f(y.values)) for y in frames for f in (np.nanmin, np.nanmax)])
        (line,) = axis.plot(x, values, "-" if colour else ":", color=colour or "k", label=label)
        title = f"difference in {name}" if is_difference else name
        axis.set(title=title, xlabel=self._plane.labels[0])
        if self.compared:
            axis.legend(loc="upper right", fontsize="small")
        return line

    def _image(self, frames: Sequence[_PanelData]) -> Any:
        """Draw a 2-D field at the last of its `frames` in time, in colours that suit all."""
        axis, name, label, values, is_difference, flow = frames[-1]
        x, y, (x_name, y_name) = self._plane.x, self._plane.y, self._plane.labels
        # A short early peak may saturate, so that the other frames keep their contrast.
        low = np.quantile([np.nanmin(frame.values) for frame in frames], 0.2)
        high = np.quantile([np.nanmax(frame.values) for frame in frames], 0.8)
        is_signed = low < 0 if is_difference else min(high, -low) > _SIGNED * max(high, -low)
        colours = "RdBu_r" if is_signed else "magma" if is_difference else "viridis"
        if is_difference or is_signed:
            high = max(high, -low) or 1e-30
            low = -high if is_signed else 0
        mesh = axis.pcolorfast(x, y, values.T, cmap=colours, vmin=low, vmax=high)
        axis.set_facecolor("0.6")  # This grey shows in solids, where the values are NaN.
        if flow is not None and len(frames) == 1:
            streamlines(axis, (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, flow)
        ends = "both" if len(frames) > 1 else "neither"
        bar: Any = self.figure.colorbar(mesh, shrink=0.85, extend=ends)
        bar.formatter.set_powerlimits((-2, 3))
        title = f"{name}, {label}" if self.compared else name
        axis.set(title=title, xlabel=x_name, ylabel=y_name, box_aspect=self._aspect)
        if self.run.coordinate_system == "sphere":
            axis.set_axis_off()
        return mesh

    def _set_title(self, write: int) -> None:
        words = [f"step {self.run.steps[write]}", f"t = {self.run.times[write]:.4g}"]
        self._title.set_text(", ".join([*words, *self._plane.note]))

    def at(self, write: int) -> Figure:
        """Draw the fields at output number `write`, and return the figure."""
        self._set_title(write)
        for data in self._contents(write):
            self._draw([data])
        return self.figure

    def frames(self, count: int) -> Iterator[Image.Image]:
        """Yield the pictures of an animation: up to `count` output times, all on the same scales.

        The axes and colour bars, which are most of a picture's cost, are drawn only once.
        """
        writes = np.unique(np.linspace(0, len(self.run) - 1, count).round().astype(int))
        self._plane = plane_of(self.run, _FRAME_POINTS)
        frames = [list(self._contents(write)) for write in writes]
        self._set_title(-1)
        artists = [self._draw(history) for history in zip(*frames)]
        canvas = FigureCanvasAgg(self.figure)
        self.figure.set_dpi(_FRAME_DPI)
        for artist in (*artists, self._title):
            artist.set_animated(True)
        canvas.draw()
        background = canvas.copy_from_bbox(self.figure.bbox)
        for write, contents in zip(writes, frames):
            canvas.restore_region(background)
            self._set_title(write)
            self.figure.draw_artist(self._title)
            for artist, data in zip(artists, contents):
                if isinstance(artist, PcolorImage):
                    artist.set_data(self._plane.x, self._plane.y, data.values.T)
                else:
                    (artist.set_ydata if self._is_line else artist.set_array)(data.values.T)
                self.figure.draw_artist(artist)
            yield Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
