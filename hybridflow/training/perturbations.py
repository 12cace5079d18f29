"""Data augmentation: random symmetries, shifts, warps and noise applied to training states.

The loss is the PDE residual and needs no reference solution, so any state can be trained on.
"""

import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from hybridflow.method.norms import medians
from hybridflow.method.space import Space
from hybridflow.method.step import Stepper
from hybridflow.parallel import blocks
from hybridflow.support.channels import Operator, channel_slices

# The share of the states that undergo each kind of variation.
_CHANCE = {"warp": 0.6, "mix": 0.2, "scale": 0.3, "grow": 0.6, "noise": 0.5}
# A symmetry changes the residual by under this share, which allows for round-off and no more.
_SYMMETRIC = 1e-4
_NODES = range(-3, 5)  # of the Lagrange interpolation in a warp, in cells


def _vector_starts(space: Space) -> list[int]:
    """Return the index along a state's channel axis of each vector field's first component."""
    slices, vector = channel_slices(space.state_fields), (len(space.points),)
    return [slices[name].start for name, shape in space.state_fields.items() if shape == vector]


def _reflected(space: Space, axis: int, state: Tensor) -> Tensor:
    """Return a state mirrored along `axis`, with that component of its vectors negated."""
    state = blocks.flipped(space.decomp, state, axis, space.points[axis])
    state[:, [start + axis for start in _vector_starts(space)]] *= -1
    return state


def _transposed(space: Space, first: int, second: int, state: Tensor) -> Tensor:
    """Return a state with two axes swapped, and those components of its vectors too."""
    axes = [{first: second, second: first}.get(axis, axis) for axis in range(len(space.points))]
    channels = list(range(state.shape[1]))
    for start in _vector_starts(space):
        channels[start : start + len(axes)] = [start + axis for axis in axes]
    return blocks.permuted(space.decomp, state[:, channels], axes)


def _log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


class Perturbations:
    """Draws random perturbations of the training `states`, `(state, channel, *space)`.

    The states lie on the grid of `stepper`. `growth` is the factor by which the solution's
    amplitude may later exceed theirs.
    """

    def __init__(self, stepper: Stepper, states: Tensor, growth: float = 1) -> None:
        self.space, self.decomp = stepper.space, stepper.decomp
        self.states, self.growth = states, growth
        self.level = medians(self.decomp, states)
        self.sizes = stepper.sizes(states - self.level)
        self.axes = range(len(self.space.points))
        kinds = [edge.kind for edge in self.space.padding.edges]
        self.periodic = [axis for axis in self.axes if kinds[axis] == "periodic"]
        # Variations fade out towards any edge beyond which the padding cannot continue them.
        self.taper = states.new_ones(states.shape[2:])
        for axis in self.axes:
            if kinds[axis] in ("open", "pole", "centre"):
                self.taper = self.taper * torch.sin(math.pi * self._position(axis)) ** 2
        self._padding = self.space.padding.without_turns()
        self.symmetries = self._symmetries(stepper)

    def _position(self, axis: int) -> Tensor:
        """Return the centres of this rank's cells along `axis`, in (0, 1), shaped to broadcast."""
        n = self.space.points[axis]
        cells = torch.arange(n).to(self.states)[self.decomp.box(self.space.points)[axis]]
        return ((cells + 0.5) / n).view(-1, *[1] * (len(self.axes) - 1 - axis))

    def _symmetries(self, stepper: Stepper) -> list[Operator]:
        """Return the reflections, transpositions and sign change that commute with the residual.

        They are tried on a noisy state. Forcing and walls break some of them.
        """
        space, residual = self.space, self.space.residual(stepper.tau)
        candidates: list[Operator] = [functools.partial(_reflected, space, a) for a in self.axes]
        for first, second in itertools.combinations(self.axes, 2):
            if space.points[first] == space.points[second]:
                candidates.append(functools.partial(_transposed, space, first, second))
        noise = self.noise(0.25, np.random.default_rng(0))
        state = (self.states[-1:] + 0.1 * self.sizes * noise).double()
        rate = residual(state, state, stepper.start)

        def commutes(symmetry: Operator) -> bool:
            misfit = residual(symmetry(state), symmetry(state), stepper.start) - symmetry(rate)
            return bool(stepper.norm(misfit) < _SYMMETRIC * stepper.norm(rate))

        return list(filter(commutes, [*candidates, torch.neg]))

    def noise(self, fraction: float, random: np.random.Generator) -> Tensor:
        """Return noise `(1, channel, *space)` in the lowest `fraction` of each axis's modes.

        It has unit RMS, and is then tapered to zero towards open ends, poles and centres.
        """
        points = tuple(min(n, max(4, 2 * round(n * fraction / 2))) for n in self.space.points)
        white = torch.from_numpy(blocks.normal(self.decomp, random, (1, len(self.level)), points))
        noise = self.space.resample(white.to(self.states), self.space.points, increment=True)
        return noise * self.taper / self.decomp.rms(noise)

    def moved(self, index: int, random: np.random.Generator) -> Tensor:
        """Return `states[index]` under random symmetries and periodic shifts, as a batch of one."""
        state = self.states[index : index + 1]
        for symmetry in self.symmetries:
            if random.random() < 0.5:
                state = symmetry(state)
        for axis in self.periodic:
            size = self.space.points[axis]
            state = blocks.rolled(self.decomp, state, axis, size, int(random.integers(size)))
        return state

    def _warped(self, state: Tensor, axis: int, random: np.random.Generator) -> Tensor:
        """Return a state displaced along `axis` by three long waves, by Lagrange interpolation."""
        n, strength = self.space.points[axis], _log_uniform(random, 0.1, 1)
        shift = torch.zeros_like(self.taper)  # in cells
        for _ in range(3):
            wavenumbers = random.integers(-3, 4, len(self.axes))
            wave = torch.ones_like(shift)
            for along, k in enumerate(wavenumbers):
                phase = random.uniform(0, 2 * math.pi) if along in self.periodic else 0
                angle = 2 * math.pi * k * self._position(along) + phase
                wave = wave * (angle.sin() if along == axis else angle.cos())
            shift += wave * strength * n / (4 * math.pi * max(1, abs(wavenumbers).max()))
        shift = (shift * self.taper).clamp(-n / 2, n / 2)[None, None]
        cells = blocks.lines(self.decomp, (self._position(axis) * n).floor() + shift.floor(), axis)
        fraction = blocks.lines(self.decomp, shift - shift.floor(), axis)
        reach = n // 2 + _NODES.stop

        def interpolated(lines: Tensor) -> Tensor:
            padded = self._padding(lines, [(reach * (a == axis),) * 2 for a in self.axes])
            result = torch.zeros_like(lines)
            for node in _NODES:
                weight = math.prod((fraction - j) / (node - j) for j in _NODES if j != node)
                rows = (cells + reach + node).long().expand_as(lines)
                result += weight * padded.gather(axis + 2, rows)
            return result

        warped: Tensor = blocks.by_lines(self.decomp, interpolated, state, self.space.points, axis)
        return warped

    def __call__(self, index: int, random: np.random.Generator) -> Tensor:
        """Return a random perturbation of the training state `index`, as a batch of one.

        Symmetries and periodic shifts are drawn first. By chance the state is then warped, mixed
        with another, scaled or given noise.
        """
        state = self.moved(index, random)
        draw = functools.partial(_log_uniform, random)
        if random.random() < _CHANCE["warp"]:
            for axis in random.permutation(len(self.axes)):
                state = self._warped(state, int(axis), random)
        if random.random() < _CHANCE["mix"]:
            mixed = self.moved(int(random.integers(len(self.states))), random)
            state = state + draw(0.1, 1) * self.taper * (mixed - self.decomp.grid_mean(mixed))
        if random.random() < _CHANCE["scale"]:
            state = state + (draw(0.2, 1.5) - 1) * self.taper * (state - self.level)
        if self.growth > 1 and random.random() < _CHANCE["grow"]:
            state = state + (draw(1, self.growth) - 1) * self.taper * (state - self.level)
        for _ in range(2):
            if random.random() < _CHANCE["noise"]:
                octave = int(random.integers(0, 6))  # Smoother noise is larger.
                amplitude = draw(0.01, 1) * 0.02 * 2**octave
                state = state + amplitude * self.sizes * self.noise(2**-octave, random)
        return state
