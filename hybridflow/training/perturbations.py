"""More training states from the window's own. With no labels, any state can be trained on."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.norms import medians
from hybridflow.method.space import Space
from hybridflow.method.step import Stepper
from hybridflow.parallel import blocks
from hybridflow.support.channels import channel_slices

Symmetry = Callable[[Tensor], Tensor]


def _candidates(space: Space) -> list[Symmetry]:
    """Flips of an axis, swaps of two, and a change of sign, with vectors turned to match."""
    dimension = len(space.points)
    slices = channel_slices(space.state_fields)
    vectors = [slices[n].start for n, shape in space.state_fields.items() if shape == (dimension,)]

    def flip(axis: int) -> Symmetry:
        def apply(state: Tensor) -> Tensor:
            state = blocks.flipped(space.decomp, state, axis, space.points[axis])
            state[:, [start + axis for start in vectors]] *= -1
            return state

        return apply

    def swap(first: int, second: int) -> Symmetry:
        def apply(state: Tensor) -> Tensor:
            order = list(range(state.shape[1]))
            for start in vectors:
                order[start + first], order[start + second] = start + second, start + first
            axes = [{first: second, second: first}.get(axis, axis) for axis in range(dimension)]
            return blocks.permuted(space.decomp, state[:, order], axes)

        return apply

    pairs = itertools.combinations(range(dimension), 2)
    swaps = [swap(i, j) for i, j in pairs if space.points[i] == space.points[j]]
    return [*map(flip, range(dimension)), *swaps, torch.neg]


class Perturbations:
    """Random variations of `states`, which are on the grid of `stepper`, and may yet grow."""

    def __init__(self, stepper: Stepper, states: Tensor, growth: float = 1) -> None:
        space = self.space = stepper.space
        self.states, self.growth, self.decomp = states, growth, stepper.decomp
        self.dims = tuple(range(2, states.ndim))
        self.level = medians(self.decomp, states)
        self.sizes = stepper.sizes(states - self.level)
        self.periodic = [a for a, edge in enumerate(space.padding.edges) if edge.kind == "periodic"]
        self.taper = states.new_ones(states.shape[2:])
        for axis, edge in enumerate(space.padding.edges):
            if edge.kind in ("open", "pole", "centre"):
                self.taper = self.taper * torch.sin(math.pi * self._position(axis)) ** 2
        self.random, self._padding = np.random.default_rng(0), space.padding.without_turns()
        self.symmetries = self._true_symmetries(stepper)

    def _position(self, axis: int) -> Tensor:
        n = self.space.points[axis]
        cells = torch.arange(n, dtype=self.states.dtype, device=self.states.device)
        shares = ((cells + 0.5) / n).view(-1, *[1] * (len(self.dims) - 1 - axis))
        return shares[self.decomp.box(self.space.points)[axis]]

    def _true_symmetries(self, stepper: Stepper) -> list[Symmetry]:
        """The candidates that commute with the residual. Forcing and walls break some."""
        weak, norm = self.space.residual(stepper.tau), stepper.norm

        def residual(before: Tensor, after: Tensor) -> Tensor:
            return weak(before, after, stepper.start)

        state = (self.states[-1:] + 0.1 * self.sizes * self.noise(0.25)).double()
        rate = residual(state, state)
        return [
            symmetry
            for symmetry in _candidates(self.space)
            if norm(residual(symmetry(state), symmetry(state)) - symmetry(rate)) < 1e-4 * norm(rate)
        ]

    def noise(self, fraction: float) -> Tensor:
        """Unit noise in the lowest `fraction` of the modes along each axis."""
        points = tuple(min(n, max(4, 2 * round(n * fraction / 2))) for n in self.space.points)
        white = torch.from_numpy(
            blocks.normal(self.decomp, self.random, (1, self.states.shape[1]), points)
        )
        noise = self.space.resample(white.to(self.states), self.space.points, increment=True)
        return noise * self.taper / self.decomp.rms(noise)

    def _between(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def _moved(self, state: Tensor) -> Tensor:
        for symmetry in self.symmetries:
            if self.random.random() < 0.5:
                state = symmetry(state)
        for axis in self.periodic:
            size = self.space.points[axis]
            state = blocks.rolled(self.decomp, state, axis, size, int(self.random.integers(size)))
        return state

    def _warped(self, state: Tensor, axis: int) -> Tensor:
        """Displaced along `axis` by a smooth field, through 8-point Lagrange interpolation."""
        n, strength = self.space.points[axis], self._between(0.1, 1)
        shift = torch.zeros_like(self.taper)
        for _ in range(3):
            waves = self.random.integers(-3, 4, len(self.dims))
            wave = torch.ones_like(shift)
            for other, k in enumerate(waves):
                phase = self.random.uniform(0, 2 * math.pi) if other in self.periodic else 0
                angle = 2 * math.pi * k * self._position(other) + phase
                wave = wave * (angle.sin() if other == axis else angle.cos())
            shift += wave * strength * n / (4 * math.pi * max(1, abs(waves).max()))
        shift = (shift * self.taper).clamp(-n / 2, n / 2)
        cells = (self._position(axis) * n).floor() + shift.floor()
        state, cells, fraction = (
            blocks.lines(self.decomp, x, axis)
            for x in (state, cells[None, None], (shift - shift.floor())[None, None])
        )
        reach, result = n // 2 + 5, torch.zeros_like(state)
        widths = [(reach, reach) if other == axis else (0, 0) for other in range(len(self.dims))]
        padded = self._padding(state, widths)
        for node in range(-3, 5):
            weight = math.prod((fraction - j) / (node - j) for j in range(-3, 5) if j != node)
            rows = (cells + reach + node).long().expand_as(state)
            result += weight * padded.gather(axis + 2, rows)
        return blocks.recut(
            self.decomp,
            result,
            self.space.points,
            blocks.keeping(self.decomp, axis, len(self.dims)),
            self.decomp.cuts,
        )

    def moved(self, index: int, random: np.random.Generator) -> Tensor:
        """`states[index]` under a symmetry of the equations."""
        self.random = random
        return self._moved(self.states[index : index + 1])

    def __call__(self, index: int, random: np.random.Generator) -> Tensor:
        """A variation of `states[index]`: moved, and at times warped, mixed, scaled or noisy."""
        state, chance = self.moved(index, random), random.random
        if chance() < 0.6:
            for axis in self.random.permutation(len(self.dims)):
                state = self._warped(state, int(axis))
        if chance() < 0.2:
            other = self._moved(self.states[[int(self.random.integers(len(self.states)))]])
            state = state + self._between(0.1, 1) * self.taper * (
                other - self.decomp.grid_mean(other)
            )
        if chance() < 0.3:
            state = state + (self._between(0.2, 1.5) - 1) * self.taper * (state - self.level)
        if self.growth > 1 and chance() < 0.6:
            state = state + (self._between(1, self.growth) - 1) * self.taper * (state - self.level)
        for _ in range(2):
            if chance() < 0.5:
                octave = int(self.random.integers(0, 6))
                amplitude = self._between(0.01, 1) * 0.02 * 2**octave
                state = state + amplitude * self.sizes * self.noise(2**-octave)
        return state
