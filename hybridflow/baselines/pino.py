"""PINO (Li et al., 2024): a Fourier neural operator from the initial state to the whole window.

The loss is the RMS of the residual, with central differences in time and spectral derivatives in
space, plus `INITIAL_WEIGHT` times the RMS misfit of the initial state.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask, mean_square
from hybridflow.baselines.gridded import GridBaseline

INITIAL_WEIGHT = 5.0  # of the initial misfit in the loss, relative to the residual
LAYERS = 4  # the number of Fourier layers
FRAMES, PADDING = 20, 5  # the most frames after the first, and the frames of zeros that follow


class SpectralConvolution(nn.Module):
    """A Fourier layer on `(*points, channel)`: a matrix mixes the channels of each low mode.

    Along each axis it keeps the wavenumbers below `modes` in size, and drops the rest.
    """

    def __init__(self, width: int, modes: Sequence[int]) -> None:
        super().__init__()
        self.numbers = [torch.arange(1 - m, m) for m in modes[:-1]] + [torch.arange(modes[-1])]
        shape = (*map(len, self.numbers), width, width, 2)
        self.weight = nn.Parameter(torch.rand(shape) / width**2)

    def forward(self, x: Tensor) -> Tensor:
        # With so few modes, a matrix for each axis is cheaper than an FFT.
        waves = []
        for n, numbers in zip(x.shape, self.numbers):
            angles = 2 * torch.pi * torch.outer(numbers, torch.arange(n) / n).to(x)
            waves.append(torch.polar(torch.ones_like(angles), angles))
        last, doubled = waves.pop(), (1 + (self.numbers[-1] > 0)).to(x)[:, None]
        modes = torch.complex(last.real @ x, -last.imag @ x) / x[..., 0].numel()
        for axis, wave in enumerate(waves):
            modes = torch.tensordot(wave.conj(), modes, ([1], [axis])).movedim(0, axis)
        modes = (modes[..., None, :] @ torch.view_as_complex(self.weight))[..., 0, :] * doubled
        for axis, wave in enumerate(waves):
            modes = torch.tensordot(wave, modes, ([0], [axis])).movedim(0, axis)
        return last.real.T @ modes.real - last.imag.T @ modes.imag


class FourierOperator(nn.Module):
    """A Fourier neural operator over time and space, on arrays `(frame, *points, channel)`."""

    def __init__(self, inputs: int, width: int, modes: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.lift = nn.Linear(inputs, width)
        self.spectral = nn.ModuleList(SpectralConvolution(width, modes) for _ in range(LAYERS))
        self.pointwise = nn.ModuleList(nn.Linear(width, width) for _ in range(LAYERS))
        hidden = 2 * width
        self.head = nn.Sequential(nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, outputs))

    def forward(self, x: Tensor) -> Tensor:
        frames, x = len(x), self.lift(x)
        x = torch.cat([x, x.new_zeros((PADDING, *x.shape[1:]))])  # Time is not periodic.
        for index, (spectral, pointwise) in enumerate(zip(self.spectral, self.pointwise), 1):
            x = spectral(x) + pointwise(x)
            x = nn.functional.gelu(x) if index < LAYERS else x
        output: Tensor = self.head(x[:frames])
        return output


class Pino(GridBaseline):
    """A physics-informed Fourier neural operator, which predicts one window of states at a time.

    An operator does not depend on its grid, so it trains on a coarser one of about `cells` cells.
    """

    title = "PINO"
    rate = 5e-3
    candidates = (
        {"width": 8, "modes": 4, "cells": 256},
        {"width": 12, "modes": 8, "cells": 1024},
        {"width": 12, "modes": 12, "cells": 4096},
    )

    def __init__(self, task: BaselineTask, width: int, modes: int, cells: int) -> None:
        target, side = task.problem.points, max(8, 2 * round(cells ** (1 / task.dimension) / 2))
        super().__init__(task, None, points := tuple(min(n, side) for n in target))
        self.frames = max(2, min(task.window, FRAMES))  # after the first
        along = modes * 2 if task.dimension == 1 else modes
        kept = [min(4, self.frames), *(min(along, n // 2) for n in points)]
        places = sum(1 + axis.periodic for axis in task.problem.axes)
        self.network = FourierOperator(self.channels + 1 + places, width, kept, self.channels)
        self._start = self.scaled(task.problem.space.resample(task.initial, points))

    def window_from(self, start: Tensor) -> Tensor:
        """Predict the scaled states `(frame, channel, *points)` over one training window's length.

        `start` is the scaled state `(1, channel, *points)` at its beginning. The frames are evenly
        spaced in time.
        """
        places = [torch.linspace(0, 1, self.frames + 1)]
        for axis, n in zip(self.task.problem.axes, start.shape[2:]):
            shares = (axis.coordinates(n) - axis.bounds[0]) / axis.length
            places.append(torch.from_numpy(shares).float())
        time, *mesh = (x.to(start) for x in torch.meshgrid(*places, indexing="ij"))
        features = [*start[0, :, None].expand(-1, *time.shape), time]
        for axis, x in zip(self.task.problem.axes, mesh):
            angle = 2 * torch.pi * x
            features += [angle.sin(), angle.cos()] if axis.periodic else [x]
        output: Tensor = self.network(torch.stack(features, -1)).movedim(-1, 1)
        return output

    def loss(self) -> Tensor:
        frames = self.window_from(self._start)
        # Central differences in time. Both rates are per window.
        rate = (frames[2:] - frames[:-2]) * self.frames / 2
        steps = (self.task.window * k / self.frames for k in itertools.count(1))
        residual = rate - self.task.window * self.change(frames[1:-1], steps)
        misfit = frames[:1] - self._start
        return INITIAL_WEIGHT * mean_square(misfit).sqrt() + mean_square(residual).sqrt()

    def states(self) -> Iterator[Tensor]:
        """Yield the scaled state at each step, interpolated linearly between the predicted frames.

        The operator predicts one window at a time, and its last frame starts the next.
        """
        frames = self.window_from(self.scaled(self.task.initial))
        yield frames[:1]
        while True:
            for step in range(1, self.task.window + 1):
                place = step * self.frames / self.task.window
                low = min(int(place), self.frames - 1)
                yield frames[low].lerp(frames[low + 1], place - low)[None]
            frames = self.window_from(frames[-1:])
