"""The figures that are saved beside a rollout: its fields, its error and its time series."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from PIL import Image

from hybridflow.analysis.figures.panels import COLOURS, Panels, ShownFigure, drawable, main_name
from hybridflow.errors import InputError
from hybridflow.io.rollouts.files import as_real
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.io.safe_writes import atomic
from hybridflow.support.types import Array

FRAMES = 30  # in an animation


def save(figure: Figure, path: Path) -> None:
    """Write a figure to a PNG file, which appears only once it is complete."""
    figure.set_dpi(100)
    with atomic(path) as scratch:
        FigureCanvasAgg(figure).print_png(scratch)  # `savefig` would draw it twice.


@dataclass(frozen=True)
class Animation:
    """An animated GIF, which a notebook plays."""

    gif: bytes = field(repr=False)

    def save(self, path: str | Path) -> None:
        """Write it to a GIF file, which appears only once it is complete."""
        if Path(path).suffix.lower() != ".gif":
            raise InputError(f"An animation is a GIF. Save it as {Path(path).with_suffix('.gif')}.")
        with atomic(Path(path)) as scratch:
            scratch.write_bytes(self.gif)

    def _repr_html_(self) -> str:
        return f'<img src="data:image/gif;base64,{base64.b64encode(self.gif).decode()}">'


def animation(runs: Mapping[str, RolloutReader], names: Sequence[str] = ()) -> Animation:
    """Animate the fields `names` of the `runs` side by side, or else their first field."""
    frames, file = list(Panels(runs, 1, names).frames(FRAMES)), io.BytesIO()
    palette = frames[-1].quantize(method=Image.Quantize.MAXCOVERAGE)  # Its colour bars span all.
    first, *later = (x.quantize(palette=palette, dither=Image.Dither.NONE) for x in frames)
    first.save(file, "GIF", save_all=True, append_images=later, duration=150, loop=0)
    return Animation(file.getvalue())


def _error_figure(
    run: RolloutReader, curves: Mapping[str, Array], window: int, tolerance: float
) -> Figure:
    """Plot each RMSE in `curves` against time, on a logarithmic axis.

    It marks the end of the training `window`, the `tolerance`, and the steps at which the hybrid
    fell back to its uncorrected solver.
    """
    figure = Figure((7, 4.2), layout="tight")
    axis = figure.subplots()
    for label, curve in curves.items():
        name, _, estimated = label.partition(",")
        style = "--" if estimated else "-"
        label += ", until unknown" if np.isnan(curve[-1]) else ""
        shown = np.where(curve > 0, curve, np.nan)
        axis.plot(run.times[1:], shown[1:], style, color=COLOURS[name], label=label)
    if window:
        end = run.step_times[: window + 1][-1]
        axis.axvline(end, color="gray", linestyle=":", label="end of training window")
    if tolerance:
        axis.axhline(tolerance, color="gray", linestyle=":", label="tolerance")
    if run.fallback_steps:
        times, edge = run.step_times[run.fallbacks], axis.get_xaxis_transform()
        axis.plot(times, 0 * times + 0.02, "r|", transform=edge, label="fell back to the prior")
    axis.set(xlabel="t", ylabel="RMSE", yscale="log")
    axis.yaxis.set_major_formatter(LogFormatter())  # The default's typesetting is slow to start.
    axis.yaxis.set_minor_formatter(LogFormatter())
    axis.grid(alpha=0.3)
    axis.legend()
    return figure


def series_figure(runs: Mapping[str, RolloutReader], names: Sequence[str]) -> Figure:
    """Draw the time series `names`, a panel each, with lines for the first member of each run."""
    figure = ShownFigure((7, 0.6 + 2.2 * len(names)), layout="tight")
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
    """Save series.png, error.png, fields.png and animation.gif, each if there are data for it.

    `curves` has the RMSE at each write, under a run's name or "<name>, estimated". The end of the
    training `window` and the `tolerance` are marked in error.png, unless they are 0.
    """
    main = runs[main_name(runs)]
    if main.series:
        save(series_figure(runs, main.series), folder / "series.png")
    if any((curve[1:] > 0).any() for curve in curves.values()):
        save(_error_figure(main, curves, window, tolerance), folder / "error.png")
    if not drawable(runs):
        return
    save(Panels(runs, rows=6).at(len(main) - 1), folder / "fields.png")
    animation(runs).save(folder / "animation.gif")
