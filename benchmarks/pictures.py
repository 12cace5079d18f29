"""The README's picture, and the gallery."""

import numpy as np
from accuracy import reference, trained
from common import FIGURES, example, on_one_thread
from matplotlib.figure import Figure

import hybridflow as hf
from hybridflow import cases
from hybridflow.analysis.figures import plots


def coast(axis):
    script = example("coast")
    bed, wave = script["made_coast"]()
    run = script["solve"](script["flood"](bed, wave, [], 300, 0.02), wave.ends[1])
    script["Chart"](run, []).draw_flooding(axis)
    axis.set(title="A tsunami floods a coast", xlabel="", ylabel="", xticks=[], yticks=[])


def street(axis):
    script = example("cylinder")
    problem = script["channel"](264)
    model = hf.Hybrid(hf.backends.FiniteDifferencePrior(problem), 0.01)
    run = model.rollout(0, initial=script["shedding"](problem), progress=False)
    axis.pcolormesh(
        *run.coordinates.values(), run["vorticity"][0].T, cmap="RdBu_r", vmin=-25, vmax=25
    )
    axis.set(title="Vortices behind a cylinder", aspect=1, facecolor="0.4", xticks=[], yticks=[])


def shear_layer(axes):
    model, steps = trained(name := "double_shear_layer"), cases.load(name).steps
    runs = {
        title: model.rollout(steps, every=steps, corrected=is_corrected, progress=False)
        for title, is_corrected in {"A coarse solver": False, "Its hybrid": True}.items()
    }
    top = 0
    for axis, (title, run) in reversed(
        list(zip(axes, (runs | {"The reference": reference(name)}).items()))
    ):
        (u, v), k = np.fft.fft2(run.state(-1)[0]), 1j * np.fft.fftfreq(len(run.coordinates["x"]))
        curl = np.fft.ifft2(k[:, None] * v - k * u).real
        top = top or abs(curl).max()
        axis.imshow(curl.T, origin="lower", cmap="RdBu_r", vmin=-top, vmax=top)
        axis.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    on_one_thread()
    figure = Figure((13, 4.3), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 1.05))
    panels = right.subplot_mosaic("SSS;abc", height_ratios=(0.62, 1))
    coast(left.subplots())
    street(panels["S"])
    shear_layer([panels[key] for key in "abc"])
    plots.save(figure, FIGURES / "opening.png")
    example("gallery")["main"](FIGURES / "gallery.png")
