"""The figure of a training: its losses, and the scores by which the model was selected."""

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

from hybridflow.analysis.figures.panels import COLOURS, ShownFigure
from hybridflow.io.records import Report

_SMOOTHED = 25  # The running median spans the updates divided by this.


def training_figure(report: Report) -> Figure:
    """Draw the loss of each update, and beside it the mean residual of each candidate's rollout."""
    figure = ShownFigure((10, 4), layout="tight")
    left, right = figure.subplots(1, 2, sharex=True)
    if losses := report.get("losses"):
        values = np.array(losses, float)
        updates = np.arange(report["iterations"] - len(values), report["iterations"]) + 1
        left.plot(updates, values, color="0.8", label="each update")
        smooth = median_filter(np.nan_to_num(values, nan=np.inf), 1 + len(values) // _SMOOTHED)
        left.plot(updates, smooth, color=COLOURS["hybrid"], label="running median")
        left.legend()
    else:
        left.text(0.5, 0.5, "No losses were recorded.", ha="center", transform=left.transAxes)
    right.axhline(report["prior_score"], color=COLOURS["prior"], label="prior alone")
    if (numerical := report.get("numerical_score")) and numerical != report["prior_score"]:
        right.axhline(numerical, color="gray", linestyle="--", label="network off")
    if marks := [(x["iteration"], x["score"]) for x in report["checkpoints"] if x["score"]]:
        right.plot(*zip(*marks), "o-", color=COLOURS["hybrid"], label="network on")
    right.legend()
    for axis, name in ((left, "loss"), (right, "mean residual of a rollout")):
        axis.set(xlabel="update", ylabel=name, yscale="log")
        axis.grid(alpha=0.3)
    return figure
