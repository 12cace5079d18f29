"""The correctors of Eq. 9: modules from `(state, predicted)` to a correction that starts at 0."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from hybridflow.errors import UnsupportedError
from hybridflow.io.migrations.phase_inputs import PhaseInputs
from hybridflow.method.networks import (
    BalancedCNN,
    GatedCNN,
    Network,
    QuasilinearCNN,
    ResidualCNN,
    Tiled,
    without_tf32,
)
from hybridflow.method.prior import BasePrior
from hybridflow.method.space import Modes, Needs, Prediction, Space
from hybridflow.parallel.padding import Padding, region
from hybridflow.problem.equations.phases import expanded
from hybridflow.support.channels import Operator, channel_count
from hybridflow.support.ranges import share_of
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points
from hybridflow.timestepping.mode_matrices import apply_columns

# The keys under which files and reports have these. Each is left out unless it is set.
_KEYS = {
    "plain_midpoint": "still",
    "balanced": "anchored",
    "quasilinear": "steered",
    "frequencies": "frequencies",
    "ranges": "ranges",
}


@dataclass(frozen=True)
class Design:
    """All that it takes to build a corrector again, but for its tensors."""

    recipe: str
    points: Points  # the working grid
    width: int
    blocks: int
    dilation: int = 1
    defect: bool = False
    linear: bool = False
    damping: float = 0.0
    plain_midpoint: bool = False  # whether the defect leaves waves unturned
    balanced: bool = False  # whether the paper's corrector is a `BalancedCorrector`
    quasilinear: bool = False  # whether the default's network is a `QuasilinearCNN`
    frequencies: tuple[float, ...] = ()  # of its `PhaseInputs`
    ranges: tuple[tuple[str, float, float], ...] = ()  # of the parameters that it is given

    def as_dict(self) -> dict[str, Any]:
        values = dataclasses.asdict(self).items()
        return {
            _KEYS.get(name, name): value for name, value in values if name not in _KEYS or value
        }

    @classmethod
    def of(cls, values: dict[str, Any]) -> "Design":
        names = {key: name for name, key in _KEYS.items()}
        fields: dict[str, Any] = {
            names.get(key, key): tuple(x) if isinstance(x, list) else x for key, x in values.items()
        }
        return cls(**fields)


class Corrector(nn.Module):
    """What training and rollouts ask of any corrector."""

    design: Design | None = None
    network_on = True

    def working_space(self) -> Space | None:
        """The grid that holds all that it produces, if that may be coarser than the target."""
        return None

    def needs(self, space: Space) -> Needs:
        """What it would use of a `Prediction`, for states of `space`."""
        return Needs()

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """The correction with any deliberate damping."""
        return correction

    def calibrate(self, sizes: Tensor) -> None:
        """Learn the size of each channel of a state."""

    def with_dt(self, prior: BasePrior, size: float) -> "Corrector":
        """Its defect alone, for a step of another length."""
        raise NotImplementedError

    def tiled(self, tile: int) -> "Corrector":
        """The same for states on the host, with the network run in tiles on its device."""
        raise UnsupportedError(
            "Only the default corrector runs in tiles. The paper's GroupNorm takes "
            "statistics over the whole field, so tiles would change its result."
        )


class UserCorrector(Corrector):
    """A user's module. Its weights are stored under their own names."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        vars(self).update(state_dict=module.state_dict, load_state_dict=module.load_state_dict)

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        with without_tf32():
            correction: Tensor = self.module(state, predicted.state)
        return correction


class NetworkCorrector(Corrector):
    """A network whose inputs are padded as the boundaries require and scaled to order one."""

    design: Design
    network: Network
    level: Tensor
    input_scale: Tensor

    def __init__(
        self, space: Space, design: Design, groups: int, prior: BasePrior, tau: float
    ) -> None:
        super().__init__()
        self.space, self.design, dtype = space, design, prior.problem.precision
        self.channels, ones = channel_count(space.state_fields), (1,) * len(space.points)
        self._increments = space.padding.for_increments()
        self.group_size = self.channels + 2 * len(design.frequencies)  # of each group of inputs
        self.phases = (
            PhaseInputs(design.frequencies, tau, groups, dtype) if design.frequencies else None
        )
        self.register_buffer("level", torch.zeros(self.channels, *ones, dtype=dtype))
        self.register_buffer("input_scale", torch.ones(groups * self.channels, *ones, dtype=dtype))

    def padded(self, padding: Padding, field: Tensor) -> Tensor:
        widths = [(self.network.halo,) * 2] * len(self.space.points)
        return padding(field, widths, self.network.fold)

    def cropped(self, output: Tensor) -> Tensor:
        """A network's output, without the cells that filled up its patches."""
        box = [
            (part.start % self.network.fold, part.stop - part.start)
            for part in self.space.decomp.box(self.space.points)
        ]
        return output[region(slice(start, start + size) for start, size in box)][:, : self.channels]

    def inputs(
        self, t: float, states: Sequence[Tensor], increments: Sequence[Tensor] = ()
    ) -> Tensor:
        padded = [self.padded(self.space.padding, x) - self.level for x in states]
        padded += [self.padded(self._increments, x) for x in increments]
        inputs = (torch.cat(padded, 1) / self.input_scale).to(next(self.network.parameters()).dtype)
        return inputs if self.phases is None else self.phases(inputs, t, len(states) > 1)

    def output(self, inputs: Tensor) -> Tensor:
        return self.cropped(self.network(inputs))


class PaperCorrector(NetworkCorrector):
    """The residual CNN on `(u, uP)`, on the target grid."""

    def __init__(self, space: Space, design: Design, prior: BasePrior, tau: float) -> None:
        super().__init__(space, design, 2, prior, tau)
        shape = len(space.points), 2 * self.group_size, self.group_size
        self.network = ResidualCNN(
            *shape, design.width, design.blocks, design.dilation, space.decomp, space.points
        )

    def calibrate(self, sizes: Tensor) -> None:
        self.input_scale.copy_(torch.cat([sizes, sizes]))

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        return self.output(self.inputs(t, [state, predicted.state])).to(state.dtype)


class ScaledCorrector(NetworkCorrector):
    """A numerical part, plus `output_scale` times the network's output for some features."""

    output_scale: Tensor

    def __init__(
        self, space: Space, design: Design, groups: int, prior: BasePrior, tau: float
    ) -> None:
        super().__init__(space, design, groups, prior, tau)
        self.register_buffer("output_scale", torch.ones_like(self.level))

    def numerical(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        """The part of the correction that needs no network."""
        return torch.zeros_like(state)

    def increments(self, state: Tensor, predicted: Prediction, numerical: Tensor) -> list[Tensor]:
        return [predicted.state - state]

    def features(self, state: Tensor, predicted: Prediction, numerical: Tensor, t: float) -> Tensor:
        return self.inputs(t, [state], self.increments(state, predicted, numerical))

    def learned(self, features: Tensor) -> Tensor:
        return self.output(features) * self.output_scale


class BalancedCorrector(ScaledCorrector):
    """The paper's residual CNN, well-balanced: it gives no correction to the uniform state `level`.

    It takes `(u, uP)` as `(u, uP - u)`, each at order one. That only changes the variables of its
    first convolution.
    """

    def __init__(self, space: Space, design: Design, prior: BasePrior, tau: float) -> None:
        super().__init__(space, design, 2, prior, tau)
        shape = len(space.points), 2 * self.group_size, self.group_size
        self.network = BalancedCNN(
            *shape, design.width, design.blocks, design.dilation, space.decomp, space.points
        )

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        return self.learned(self.features(state, predicted, state, t)).to(state.dtype)


class DefaultCorrector(ScaledCorrector):
    """The gated CNN on a working grid, added to the defect or the linear path where they help.

    The network sees the state, the prior's increment, the part of the state that the prior's grid
    drops, the defect, the geometry, and any parameters that have a range. Those hold the effect of
    any forcing, and never the time.
    """

    matrices: Tensor
    offset: Tensor

    def __init__(self, space: Space, design: Design, prior: BasePrior, tau: float) -> None:
        drops = prior.points != space.points
        groups = 2 + drops + design.defect
        super().__init__(space, design, groups, prior, tau)
        self._dropper = space.high_pass_filter(prior.points) if drops else None
        self._defect = space.defect(prior, tau, design.plain_midpoint) if design.defect else None
        self._dampers: dict[float, Operator] = {}
        by_phases = functools.partial(
            expanded, known=design.frequencies, first=self.channels, dimension=len(space.points)
        )
        geometry = space.geometry(by_phases if self.phases else None)
        self._values = [prior.problem.present_value(name) for name, *_ in design.ranges]
        known = geometry.shape[1] + len(design.ranges)
        shape = len(space.points), groups * self.group_size + known, self.group_size
        if design.quasilinear:
            gated = known + 2 * self.group_size
            self.network = QuasilinearCNN(*shape, design.width, design.blocks, gated)
        else:
            self.network = GatedCNN(*shape, design.width, design.blocks)
        self._geometry = CachedArray(self.padded(space.padding.for_scalars(), geometry).numpy())
        if design.linear:
            self._basis = cast(Modes, space.modes())
            size = (self.channels, self.channels, *self._basis.shape, 2)
            self.register_buffer("matrices", self.level.new_zeros(size))
            self.register_buffer("offset", self.level.new_zeros(self.channels, *space.points))

    def working_space(self) -> Space:
        return self.space

    def needs(self, space: Space) -> Needs:
        if space.points != self.space.points:
            return Needs()
        dropped = self.network_on and self._dropper is not None
        return Needs(dropped, self.design.defect, self.design.plain_midpoint)

    def tiled(self, tile: int) -> Corrector:
        other = copy.copy(self)
        other._buffers = {name: buffer.cpu() for name, buffer in self.named_buffers(recurse=False)}
        other._modules = self._modules | {"network": Tiled(self.network, tile)}
        return other

    def with_dt(self, prior: BasePrior, size: float) -> Corrector:
        other = copy.copy(self)
        other._defect = self.space.defect(prior, size, self.design.plain_midpoint)
        other.network_on = False
        return other

    def set_damping(self, damping: float) -> None:
        self.design = dataclasses.replace(self.design, damping=damping)

    def numerical(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        if self._defect is not None:
            known = predicted.defect
            return self._defect(state, predicted.state, t) if known is None else known
        if not self.design.linear:
            return torch.zeros_like(state)
        modes = self._basis.forward(state - self.level)
        matrices = torch.view_as_complex(self.matrices.to(state.dtype))
        return self._basis.backward(apply_columns(matrices.unbind(), modes)) + self.offset

    def increments(self, state: Tensor, predicted: Prediction, numerical: Tensor) -> list[Tensor]:
        found = [predicted.state - state]
        if self._dropper is not None:
            dropped = self._dropper(state) if predicted.dropped is None else predicted.dropped
            found = [found[0] + dropped, dropped]
        return [*found, numerical] if self.design.defect else found

    def features(self, state: Tensor, predicted: Prediction, numerical: Tensor, t: float) -> Tensor:
        inputs = super().features(state, predicted, numerical, t)
        known = [self._geometry.like(inputs)] * bool(self._geometry.array.shape[1])
        for value, (_, low, high) in zip(self._values, self.design.ranges):
            place = 2 * share_of(value(), low, high).clamp(0, 1) - 1
            known.append(place.to(inputs).view(-1, *[1] * (inputs.ndim - 1)))
        if not known:
            return inputs
        known = [x.expand(len(inputs), -1, *inputs.shape[2:]) for x in known]
        return torch.cat([*known, inputs] if self.design.quasilinear else [inputs, *known], 1)

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """Damps the top modes, where one sweep or the network could feed an instability."""
        strength = self.design.damping
        if not strength:
            return correction
        if strength not in self._dampers:
            self._dampers[strength] = self.space.damper(strength)
        return correction + self._dampers[strength](predicted + correction)

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        given, points = self.space.decomp.points(state), self.space.points
        if given != points:
            state = self.space.resample(state, points)
            predicted = Prediction(self.space.resample(predicted.state, points))
        correction = self.numerical(state, predicted, t)
        if self.network_on:
            correction = correction + self.learned(self.features(state, predicted, correction, t))
        correction = self.damped(predicted.state, correction)
        if given == self.space.points:
            return correction
        return self.space.resample(correction, given, increment=True)


def build_corrector(target: Space, design: Design, prior: BasePrior, tau: float) -> Corrector:
    if design.recipe == "paper":
        return (BalancedCorrector if design.balanced else PaperCorrector)(
            target, design, prior, tau
        )
    return DefaultCorrector(target.coarsened(design.points), design, prior, tau)
