"""The work-precision diagram: error against wall time, for several solvers."""

import itertools
from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from hybridflow.analysis.comparison import TimedRun, frontier
from hybridflow.analysis.figures.rivals import tiled


def work_precision(
    panels: Mapping[str, Sequence[TimedRun]], error: str = "mean RMSE after the window"
) -> Figure:
    """Draw each run's error against its wall time, with a line along each solver's best runs.

    `panels` maps the title of each panel to its runs, and `error` labels the vertical axes.
    """
    figure, axes = tiled(len(panels), 3, (5, 4.2), (0, 0))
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
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.tick_params("x", which="minor", labelbottom=False)
        axis.grid(alpha=0.3)
        axis.legend(fontsize="small")
    return figure
