"""Runs each case file in examples/gallery, and makes the manual's gallery from them.

    python examples/gallery.py [NAME ...]

Each hybrid trains for 15 seconds. The whole takes about 5 minutes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hybridflow import cases

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent / "docs"
KINDS = {
    "wall": "Layers, and a Robin wall",
    "traffic": "A shock",
    "convection": "No-slip walls with a pressure",
    "two_layers": "Fields with no `dt`",
    "breather": "A complex field",
    "drum": "A second time derivative",
    "selection": "An integral in the equation",
    "stripes": "Noise in the initial state",
    "tide": "Periodic forcing",
    "melting": "A latent heat",
    "reactor": "A reactor with a lumped jacket",
    "pins": "Solids in a flow",
}


def picture(name):
    """The first field, against time in 1-D and at the end in 2-D, and the first series."""
    case = cases.load(HERE / "gallery" / f"{name}.toml")
    model = case.model()
    model.fit(case.window, case.steps, budget=15)
    hybrid, prior = (model.rollout(case.steps, every=2, corrected=c) for c in (True, False))
    figure = Figure((4.4 * (1 + bool(hybrid.series)), 2.9), layout="constrained")
    panels = figure.subplots(1, 1 + bool(hybrid.series), squeeze=False)[0]
    title, values, axes = hybrid.fields[0], hybrid[hybrid.fields[0]], hybrid.coordinates
    if values.ndim > len(axes) + 1:
        title, values = f"|{title}|", np.linalg.norm(values, axis=1)
    if np.iscomplexobj(values):
        title, values = f"|{title}|", abs(values)
    values, axes = (values, {**axes, "t": hybrid.times}) if len(axes) == 1 else (values[-1].T, axes)
    figure.colorbar(panels[0].pcolormesh(*axes.values(), values))
    panels[0].set(facecolor="0.6", title=title, **dict(zip(("xlabel", "ylabel"), axes)))
    for series in hybrid.series[:1]:
        panels[1].plot(prior.times, prior[series], "tab:orange", label="prior alone")
        panels[1].plot(hybrid.times, hybrid[series], "tab:blue", label="hybrid")
        panels[1].set(title=series, xlabel="t")
        panels[1].legend()
    figure.savefig(DOCS / "figures" / f"gallery_{name}.png", dpi=80)


def page():
    lines = [
        "# Gallery\n",
        "One case file for each kind of problem. Run one with `hybridflow run FILE`.",
        "`python examples/gallery.py` makes this page and its pictures.",
    ]
    for name, kind in KINDS.items():
        path = f"examples/gallery/{name}.toml"
        lines += [f"\n## {kind}\n", f"![{kind}](figures/gallery_{name}.png)\n"]
        lines += [f"[{path}](../{path})\n", f"```toml\n{(HERE.parent / path).read_text()}```"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    for chosen in sys.argv[1:] or KINDS:
        picture(chosen)
    (DOCS / "gallery.md").write_text(page())
