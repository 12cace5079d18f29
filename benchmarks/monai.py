"""The Monai valley tank against its measurements, for docs/coasts.md.

    python benchmarks/monai.py FOLDER

The folder holds benchmark problem 7 of the US National Tsunami Hazard Mitigation Program, by
Matsuyama and Tanaka (2001): depth.nc with depth(y, x) in m, wave.txt with the time and the level
in m, and gauges.csv with a heading, and then the time and the level in cm at gauges 5, 7 and 9.
"""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from common import FIGURES, ROOT, publish
from matplotlib.figure import Figure

import hybridflow as hf

coast = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "coast.py")))
folder, gauges = Path(sys.argv[1]), [(4.521, y) for y in (1.196, 1.696, 2.196)]
bed, wave = coast.read_bed(folder / "depth.nc"), hf.Table(folder / "wave.txt")
run = coast.solve(coast.flood(bed, wave, gauges, points=196, manning=0), until=22.5)
measured = np.loadtxt(folder / "gauges.csv", delimiter=",", skiprows=1)
t, *levels = measured[measured[:, 0] <= 22.5].T

figure, chart = Figure((11, 4.4), layout="constrained"), coast.Chart(run, gauges)
panels = figure.subplot_mosaic([["map", k] for k in "123"], width_ratios=[1.4, 1])
chart.draw_flooding(panels["map"])
chart.draw_gauges([panels[k] for k in "123"])
rows = [["Gauge", "Measured crest (mm)", "Ours", "RMSE (mm)"]]
for number, level in enumerate(levels, 1):
    panels[str(number)].plot(t, level / 100, "k", linewidth=0.7, label="measured")
    panels[str(number)].set_xlim(10, 22.5)
    times, ours = run.history(f"gauge{number}")
    rmse = np.sqrt(np.mean((np.interp(t, times, 1000 * ours) - 10 * level) ** 2))
    rows.append([number, *(f"{x:.1f}" for x in (10 * level.max(), 1000 * ours.max(), rmse))])
panels["1"].legend(loc="upper left")
figure.savefig(FIGURES / "monai.png", dpi=100)
publish("coasts.md", "monai", rows)
