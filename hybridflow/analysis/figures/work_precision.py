"""The figure of error against wall time."""

import itertools
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hybridflow.analysis.comparison import TimedRun, frontier


def work_precision(
    panels: Mapping[str, Sequence[TimedRun]], error: str = "mean RMSE after the window"
) -> Figure:
    """Every run as a dot, with a line along each solver's best."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((5 * columns, 4.2 * rows), layout="constrained")
    colours = {
        "hybrid": "C0",
        "plan": "C1",
        "spectral": "C2",
        "finite-difference": "C4",
        "dedalus": "C3",
    }
    spare = itertools.cycle(("C9", "C5", "C6", "C7", "C8", "k", "navy", "teal"))
    for index, (title, runs) in enumerate(panels.items(), 1):
        axis = figure.add_subplot(rows, columns, index)
        for solver in dict.fromkeys(run.solver for run in runs):
            own = [run for run in runs if run.solver == solver]
            colour = colours[solver] = colours.get(solver) or next(spare)
            axis.plot(*zip(*((r.seconds, r.error) for r in own)), ".", color=colour, alpha=0.3)
            best = zip(*((run.seconds, run.error) for run in frontier(own)))
            style, size = ("*", 14) if solver.startswith(("hybrid", "plan")) else ("o-", 4)
            axis.plot(*best, style, markersize=size, color=colour, label=solver)
        axis.set(title=title, xscale="log", yscale="log", xlabel="wall time (s)")
        low, high = axis.get_xlim()
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params("x", which="minor", labelbottom=False)
        axis.set_ylabel(error)
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")
    return figure
