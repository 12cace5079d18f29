"""Vortices are shed from a cylinder in a channel, as in Schäfer and Turek's benchmark 2D-2.

    python examples/cylinder.py [--cells 330] [--budget 60] [--out runs/cylinder]

A plain solver starts the flow. From there a hybrid trains for half a period, and runs for two.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hybridflow as hf
from hybridflow.backends import FiniteDifferencePrior

START, PERIOD = 4.0, 1 / 3  # By the first, the shedding has settled.


def channel(cells=440, peak=1.5, **more):
    """With so many cells along it, and that speed in the middle of its inlet."""
    return hf.Problem(
        equations=[
            "dt(u) + grad(p) - nu*lap(u) = -u@grad(u)",
            "div(u) = 0",
            "u(x=0) = 4*U*y*(0.41 - y)/0.41^2*ex",
            "open(x=2.2)",
            "u(y=0) = 0",
            "u(y=0.41) = 0",
            "u(cylinder) = 0",
        ],
        domain={
            "x": hf.Axis((0, 2.2), cells, periodic=False),
            "y": hf.Axis((0, 0.41), round(cells * 0.41 / 2.2), periodic=False),
        },
        solids={"cylinder": "(x - 0.2)^2 + (y - 0.2)^2 < 0.05^2"},
        fields={"u": "vector", "p": "scalar"},
        parameters={"nu": 1e-3, "U": peak},
        substitutions={"force": "integ(p*normal - nu*dn(u), cylinder)/(0.1*(2*U/3)^2/2)"},
        outputs={"vorticity": "curl(u)", "drag": "ex@force", "lift": "ey@force"},
        initial={"u": [0, 0]},
        **more,
    )


def shedding(problem):
    return FiniteDifferencePrior(problem).step(problem.initial_state(), START)


def hybrid(problem, ratio=2):
    """The untrained model, and its steps in a period. In each the flow crosses half a cell."""
    steps = 20 * round(problem.points[0] / 26)
    prior = FiniteDifferencePrior(problem, [round(n / ratio) for n in problem.points])
    return hf.Hybrid(prior, PERIOD / steps), steps


def picture(runs):
    figure = Figure((12, 5), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
    for axis, (name, run) in zip(left.subplots(len(runs), sharex=True), runs.items()):
        values = run["vorticity"][-1].T
        axis.pcolormesh(*run.coordinates.values(), values, cmap="RdBu_r", vmin=-25, vmax=25)
        axis.set(title=f"vorticity, {name}", aspect=1, facecolor="0.4")
    for axis, force in zip(right.subplots(2, sharex=True), ("drag", "lift")):
        for (name, run), style in zip(runs.items(), ("C1", "C0", "k:")):
            axis.plot(run.times - run.times[0], run[force], style, label=name)
        axis.set(ylabel=f"{force} coefficient")
    axis.set(xlabel="t")
    axis.legend(loc="lower right", fontsize="small")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--cells", type=int, default=330, help="along the channel")
    parser.add_argument("--budget", type=float, default=60, help="seconds of training")
    parser.add_argument("--out", type=Path, default=Path("runs/cylinder"))
    options = parser.parse_args()
    problem = channel(options.cells)
    print("A plain solver starts the flow.")
    start, (model, steps) = shedding(problem), hybrid(problem, 3)
    model.fit(steps // 2, 2 * steps, initial=start, budget=options.budget)
    span = {"steps": 2 * steps, "every": steps // 20, "initial": start}
    plain = hf.Hybrid(FiniteDifferencePrior(problem), model.tau)
    runs = {
        "prior alone": model.rollout(corrected=False, **span),
        "hybrid": model.rollout(**span),
        "plain solver on the target grid": plain.rollout(**span),
    }
    *_, truth = runs.values()
    for name, run in runs.items():
        error = np.mean(run.rmse(truth)[11:])
        print(
            f"{name}: largest drag {run['drag'][1:].max():.3f}, largest lift "
            f"{run['lift'][1:].max():.3f}, RMS distance from the last {error:.2g}"
        )
    options.out.mkdir(parents=True, exist_ok=True)
    picture(runs).savefig(options.out / "street.png", dpi=100)
    print(f"Schäfer and Turek give 3.23 and 1.0. The picture is {options.out / 'street.png'}.")


if __name__ == "__main__":
    main()
