"""The files `sharp-*-3` in `stored/`, whose formulas the grids do not resolve. Commit 43153c8 made
them with this program. Never make them again."""

import sys
import warnings
from pathlib import Path

import hybridflow as hf
from hybridflow import backends
from released.recipes_2 import EVERY, STEPS, TAU, TRAINING, WINDOW, scalar


def layers(**choices):
    """A source, a conductivity and a start that jump within cells, and a coated wall."""
    equations = [
        "dt(u) = div(k*grad(u)) + where(x < 0.33, 1, 0) + where(x > 0.8, -u, 0)",
        "u(x=0) = 1",
        "u(x=1) = 0",
    ]
    k = {"k": "where(x < 0.01, 0.01, where(x < 0.57, 0.05, 0.2))"}
    axis = hf.Axis((0, 1), 24, periodic=False)
    return scalar(equations, axis, "where(x < 0.45, 1, 0.5)", substitutions=k, **choices)


def spot():
    equation = "dt(u) - 0.05*lap(u) = exp(-400*(x - 0.4)^2)"
    return scalar([equation], hf.Axis((0, 1), 48), "sin(2*pi*x)")


PRIORS = {
    "layers": lambda: backends.FiniteDifferencePrior(layers(), 8),
    "implicit": lambda: backends.FiniteDifferencePrior(layers(scheme="implicit"), 8),
    "spot": lambda: backends.SpectralPrior(spot(), 8),
}


def main(folder):
    for name, prior in PRIORS.items():
        model, stem = hf.Hybrid(prior(), TAU), folder / f"sharp-{name}-3"
        if name == "layers":
            model.fit(WINDOW, STEPS, checkpoint=f"{stem}.checkpoint", **TRAINING)
        model.save(f"{stem}.safetensors")
        model.rollout(STEPS, every=EVERY, out=f"{stem}.h5", progress=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
