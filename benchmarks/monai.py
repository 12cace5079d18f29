"""The Monai valley tank against its measurements.

    make figures ONLY=monai MONAI=FOLDER

The folder holds benchmark problem 7 of the US National Tsunami Hazard Mitigation Program, by
Matsuyama and Tanaka (2001): depth.nc with depth(y, x) in m, wave.txt with the time and the level
in m, and gauges.csv with a heading, and then the time and the level in cm at gauges 5, 7 and 9.
"""

import os
from pathlib import Path

import numpy as np
from common import FIGURES, example, publish, stored
from matplotlib.figure import Figure

import hybridflow as hf
from hybridflow.analysis.figures import plots

GAUGES = [(4.521, y) for y in (1.196, 1.696, 2.196)]
UNTIL = 22.5


def compared(folder):
    """Draws the picture. For each gauge: the measured crest, ours and the RMSE, in metres."""
    coast = example("coast")
    bed, wave = coast["read_bed"](folder / "depth.nc"), hf.Table(folder / "wave.txt")
    run = coast["solve"](coast["flood"](bed, wave, GAUGES, points=196, manning=0), UNTIL)
    records = np.loadtxt(folder / "gauges.csv", delimiter=",", skiprows=1)
    t, *levels = records[records[:, 0] <= UNTIL].T / [[1], [100], [100], [100]]

    figure, chart = Figure((11, 4.4), layout="constrained"), coast["Chart"](run, GAUGES)
    panels = figure.subplot_mosaic([["map", k] for k in (1, 2, 3)], width_ratios=[1.4, 1])
    chart.draw_flooding(panels["map"])
    chart.draw_gauges([panels[k] for k in (1, 2, 3)])
    found = []
    for number, level in enumerate(levels, 1):
        panels[number].plot(t, level, "k", linewidth=0.7, label="measured")
        panels[number].set_xlim(10, UNTIL)
        times, ours = run.history(f"gauge{number}")
        rmse = np.sqrt(np.mean((np.interp(t, times, ours) - level) ** 2))
        found.append([float(x) for x in (level.max(), ours.max(), rmse)])
    panels[1].legend(loc="upper left")
    plots.save(figure, FIGURES / "monai.png")
    return found


if __name__ == "__main__":
    if folder := os.environ.get("MONAI"):
        gauges = stored("monai/gauges", lambda: compared(Path(folder)))
        rows = [[k, *(f"{1000 * x:.1f}" for x in row)] for k, row in enumerate(gauges, 1)]
        publish("monai", "monai", [["Gauge", "Measured crest (mm)", "Ours", "RMSE (mm)"], *rows])
    else:
        print(f"The Monai tank is left as it is, since MONAI names no folder.\n\n{__doc__}")
