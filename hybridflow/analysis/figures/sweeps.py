"""Figures of a parameter sweep, and of a calibration."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from hybridflow.analysis.figures.panels import ShownFigure
from hybridflow.io.rollouts.files import as_real
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

_LOG_SPAN = 20  # Positive values that span this ratio would crowd one end of a linear axis.


def _numbers(run: RolloutReader, name: str, write: int) -> tuple[str, Array]:
    """An axis label and the values `(member, component)` to plot for one output of a sweep.

    They are a time series' values at output number `write`, or a field's RMS there.
    """
    values = run.field(name, write).reshape(run.members, -1)
    if name in run.series:
        return name, as_real(values, 0).reshape(run.members, -1)
    squares = np.ma.masked_invalid(abs(values) ** 2).mean(1).filled(np.nan)
    return f"RMS of {name}", np.sqrt(squares)[:, None]


def sweep_figure(run: RolloutReader, names: Sequence[str], write: int) -> Figure:
    """Plot the outputs `names` of a parameter sweep against the parameter with the most values.

    They are taken at output number `write`. Each combination of the other parameters has its own
    line, unless most would be single points.
    """
    varying = {name: x for name, x in run.parameters.items() if np.ptp(x)}
    varying = varying or {"member": np.arange(run.members)}
    along = max(varying, key=lambda name: len(set(varying[name])))
    x = varying.pop(along)
    labels = [", ".join(f"{n} = {v[k]:g}" for n, v in varying.items()) for k in range(len(x))]
    labels = labels if len(set(labels)) <= len(x) / 2 else [""] * len(x)
    curves = [_numbers(run, name, write) for name in names]
    if run.stop_times is not None:
        curves.append((f"time of {run.stopped}", run.stop_times[:, None]))
    figure = ShownFigure((7, 0.9 + 2.2 * len(curves)), layout="constrained")
    axes = figure.subplots(len(curves), sharex=True, squeeze=False)
    for (name, values), (axis,) in zip(curves, axes):
        for label in dict.fromkeys(labels):
            members = [k for k in np.argsort(x) if labels[k] == label]
            axis.plot(x[members], values[members], "o-", markersize=3)[0].set_label(label)
        if failed := list(run.failures):
            edge = axis.get_xaxis_transform()
            axis.plot(x[failed], [0.03] * len(failed), "rx", transform=edge, label="failed")
        axis.set(ylabel=name, xscale="log" if x.max() >= _LOG_SPAN * x.min() > 0 else "linear")
        axis.grid(alpha=0.3)
    if labels[0] or run.failures:
        figure.axes[0].legend()
    figure.axes[0].set_title("at each one's stop" if run.stopped else f"t = {run.times[write]:g}")
    figure.axes[-1].set_xlabel(along)
    return figure


def fit_figure(times: Array, measured: Mapping[str, Array], fitted: Mapping[str, Array]) -> Figure:
    """Draw each output's fitted values over its measurements, and their difference beside that."""
    figure = ShownFigure((9, 0.7 + 2.3 * len(measured)), layout="constrained")
    axes = figure.subplots(len(measured), 2, sharex=True, squeeze=False, width_ratios=(3, 2))
    for (name, values), (left, right) in zip(measured.items(), axes):
        left.plot(times, values, "k.", markersize=4, label="measured")
        left.plot(times, fitted[name], "C1-", label="fitted")
        right.plot(times, values - fitted[name], "k.", markersize=4)
        right.axhline(0, color="C1")
        left.set_ylabel(name)
        right.set_ylabel("measured − fitted")
    axes[0, 0].legend()
    for axis in axes[-1]:
        axis.set_xlabel("t")
    return figure
