"""A corrector of your own: a small Fourier neural operator, trained with the default recipe.

    dt(c) + eps^2 lap(lap(c)) = lap(c^3 - c)

Two droplets merge. The operator follows Li et al., "Fourier Neural Operator for Parametric Partial
Differential Equations" (2021). It adds to the numerical defect, and the errors that are printed
show how much. About a minute:

    python examples/own_corrector.py [seconds of training]
"""

import sys

import torch
from torch import nn

import hybridflow as hf

TAU, WINDOW, STEPS = 2e-4, 20, 100
SIZES = (0.18, 0.32), (0.14, 0.68)  # each droplet's radius, and the x of its centre


class SpectralLayer(nn.Module):
    """Mixes the channels of each of the lowest `modes` along both axes, and drops the others."""

    def __init__(self, width, modes):
        super().__init__()
        self.modes = modes
        shape = width, width, 2 * modes, modes
        self.weights = nn.Parameter(torch.randn(shape, dtype=torch.complex64) / width)

    def forward(self, x):
        spectrum, m = torch.fft.rfft2(x), self.modes
        rows = torch.arange(-m, m, device=x.device)
        mixed = torch.zeros_like(spectrum)
        mixed[:, :, rows, :m] = (spectrum[:, :, None, rows, :m] * self.weights).sum(1)
        return torch.fft.irfft2(mixed, x.shape[2:])


class FourierOperator(nn.Module):
    """Maps a state and its prediction to a correction of order one, which starts at zero."""

    takes_any_grid = True  # So it may run on the working grid, which is coarser than the target.

    def __init__(self, channels=1, width=12, modes=12, layers=2):
        super().__init__()
        self.lift = nn.Conv2d(2 * channels, width, 1, bias=False)
        self.spectral = nn.ModuleList(SpectralLayer(width, modes) for _ in range(layers))
        # Stencils stand in for the operator's pointwise layers, since the error is in short waves.
        stencil = {"padding": 2, "padding_mode": "circular"}
        self.local = nn.ModuleList(nn.Conv2d(width, width, 5, **stencil) for _ in range(layers))
        self.head = nn.Conv2d(width, channels, 1, bias=False)
        nn.init.zeros_(self.head.weight)

    def forward(self, state, predicted):
        x = self.lift(torch.cat([state, 100 * (predicted - state)], 1))
        for spectral, local in zip(self.spectral, self.local):
            x = x + nn.functional.gelu(spectral(x) + local(x))
        return self.head(x)


def droplets(points=128, eps=0.025):
    axis = hf.Axis((0, 1), points)
    edges = [f"tanh(({r} - sqrt((x - {x})^2 + (y - 0.5)^2))/(sqrt(2)*eps))" for r, x in SIZES]
    return hf.Problem(
        ["dt(c) + eps^2*lap(lap(c)) - 2*lap(c) = lap(c^3 - 3*c)"],
        {"x": axis, "y": axis},
        {"c": "scalar"},
        parameters={"eps": eps},
        initial={"c": " + ".join(["1", *edges])},
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    prior = hf.backends.FiniteDifferencePrior(droplets(), points=32)
    model = hf.Hybrid(prior, TAU, corrector=FourierOperator())
    model.fit(WINDOW, STEPS, budget=float(sys.argv[1]) if sys.argv[1:] else 45)
    hybrid, alone = model.rollout(STEPS), model.rollout(STEPS, corrected=False)
    reference = hf.reference(model, STEPS)
    hf.summarise(hybrid, alone, reference, window=WINDOW, folder="runs/own_corrector")
    without = model.rollout(STEPS, network=False).rmse(reference)[WINDOW + 1 :].mean()
    print(f"With the operator switched off, the mean RMSE is {without:.2e}.")
    model.plot_training().savefig("runs/own_corrector/training.png")
