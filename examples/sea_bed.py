"""Finds the shape of a sea bed from the records of six gauges, by gradients through the solver.

    python examples/sea_bed.py [--iterations 60] [--out runs/sea_bed]

A wave runs both ways round a periodic channel. The records are made on three times the points, with
noise of 1% of the wave's height. The search starts from a flat bed.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import minimize

import hybridflow as hf
from hybridflow.backends import SpectralPrior

LENGTH, DEEP, HEIGHT, UNTIL, WRITES = 4000, 40, 0.5, 240, 60  # metres and seconds
GAUGES = {f"gauge{k}": f"h(x={x})" for k, x in enumerate(range(300, LENGTH, 680), 1)}
MODES, NOISE = 12, 0.01 * HEIGHT
WORST = 300.0  # a misfit above that of any bed near the true one


def true_depth(x):
    return DEEP - 18 * np.exp(-(((x - 1700) / 260) ** 2)) + 9 * np.exp(-(((x - 2800) / 350) ** 2))


def channel(points, depth):
    problem = hf.Problem(
        equations=["dt(h) + dx((depth + h)*u) = 0", "dt(u) + g*dx(h) = -u*dx(u)"],
        domain={"x": hf.Axis((0, LENGTH), points)},
        fields={"h": "scalar", "u": "scalar"},
        parameters={"g": 9.81, "depth": depth},
        initial={"h": f"{2 * HEIGHT}*exp(-((x - 700)/150)^2)", "u": 0},
        outputs=GAUGES,
    )
    return hf.Hybrid(SpectralPrior(problem, substeps=points // 16), UNTIL / WRITES)


def records(model, **parameters):
    run = model.simulate(WRITES, parameters=parameters, fields=list(GAUGES))
    return torch.stack([run[name] for name in GAUGES])


def recover(measured, iterations, points=96):
    """The depth is a Fourier series. A prior that its short waves are small keeps the noise out."""
    model = channel(points, lambda x: DEEP + 0 * x)
    x, k = model.problem.coordinates()["x"], np.arange(-MODES, MODES + 1)
    phases = 2 * np.pi * np.outer(x, k) / LENGTH + np.pi / 4
    waves = torch.tensor(np.sin(phases) * 0.1 / (1 + (k / 4) ** 2))

    def misfit(amounts, writes):
        amounts = torch.tensor(amounts, requires_grad=True)
        try:
            gaps = (records(model, depth=DEEP * torch.exp(waves @ amounts)) - measured) / NOISE
        except hf.InstabilityError:  # The waves break over this bed, so the search steps back.
            return WORST, np.zeros(len(k))
        loss = (gaps[:, :writes].square().sum() + amounts.square().sum()) / gaps[:, :writes].numel()
        loss.backward()
        return loss.item(), amounts.grad.numpy()

    # Early records come first. Later ones would match the wrong crest while the bed is far off.
    amounts = np.zeros(len(k))
    for writes in (WRITES // 3, 2 * WRITES // 3, WRITES + 1):
        options = {
            "jac": True,
            "bounds": [(-3, 3)] * len(k),
            "options": {"maxiter": iterations // 3},
        }
        found = minimize(misfit, amounts, writes, "L-BFGS-B", **options)
        amounts = found.x
        print(f"With {writes} records of each gauge, the misfit is {found.fun**0.5:.2f} noises.")
    depth = DEEP * torch.exp(waves @ torch.tensor(amounts))
    return x, depth.numpy(), records(model, depth=depth)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--iterations", type=int, default=60)
    parser.add_argument("--out", type=Path, default=Path("runs/sea_bed"))
    options = parser.parse_args()
    measured = records(channel(288, true_depth))
    measured += NOISE * torch.tensor(np.random.default_rng(0).normal(size=measured.shape))
    x, depth, fitted = recover(measured, options.iterations)
    found, flat = (np.sqrt(np.mean((d - true_depth(x)) ** 2)) for d in (depth, DEEP))
    print(f"The depth is off by {found:.2g} m (RMS). The flat bed was off by {flat:.2g} m.")

    figure = Figure((10, 3.6), layout="constrained")
    bed, gauges = figure.subplots(1, 2)
    bed.plot(x, -true_depth(x), "k:", x, -depth)
    bed.legend(["true", "recovered"])
    bed.set(xlabel="x (m)", ylabel="bed (m)")
    times, shifts = np.linspace(0, UNTIL, WRITES + 1), HEIGHT * np.arange(len(GAUGES))
    gauges.plot(times, measured.numpy().T + shifts, "k.", times, fitted.numpy().T + shifts, ms=2)
    gauges.set(xlabel="t (s)", ylabel="levels, shifted (m)")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "bed.png")


if __name__ == "__main__":
    main()
