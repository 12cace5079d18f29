"""Runs each case file in examples/gallery with a plain solver, and draws them side by side.

python examples/gallery.py [PICTURE]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hybridflow import cases

HERE = Path(__file__).resolve().parent
KINDS = {
    "wall": "Layers, and a Robin wall",
    "traffic": "A shock",
    "convection": "No-slip walls with a pressure",
    "two_layers": "Fields with no dt",
    "breather": "A complex field",
    "drum": "A second time derivative",
    "selection": "An integral in the equation",
    "stripes": "Noise in the initial state",
    "tide": "Periodic forcing",
    "melting": "A latent heat",
    "reactor": "A reactor with a lumped jacket",
    "pins": "Solids in a flow",
}


def draw(name, axis):
    """The first field: against time in 1-D, and at the end in 2-D."""
    case = cases.load(HERE / "gallery" / f"{name}.toml")
    run = case.model(points=case.problem.points).rollout(case.steps, every=2, progress=name)
    values, axes = run[run.fields[0]], run.coordinates
    if values.ndim > len(axes) + 1:
        values = np.linalg.norm(values, axis=1)
    values = abs(values) if np.iscomplexobj(values) else values
    values, axes = (values, {**axes, "t": run.times}) if len(axes) == 1 else (values[-1].T, axes)
    axis.pcolormesh(*axes.values(), values)
    axis.set(facecolor="0.6", xticks=[], yticks=[], **dict(zip(("xlabel", "ylabel"), axes)))
    axis.set_title(f"{KINDS[name]}\n{name}.toml", fontsize="medium")


def main(path):
    figure = Figure((13, 8), layout="constrained")
    for name, axis in zip(KINDS, figure.subplots(3, 4).flat):
        draw(name, axis)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:] or ["runs/gallery.png"])
