"""The correctors of Eq. 9: modules that map a state and the prior's prediction to a correction.

Each is called as `corrector(state, predicted, t)`, where `t` is the time of `state`, and returns a
tensor shaped as the state, `(batch, channel, *space)`. An untrained network adds zero (Eq. 11).
"""

import copy
import dataclasses
import functools
from typing import Any, cast

import torch
from torch import Tensor, nn

from hybridflow.errors import UnsupportedError
from hybridflow.io.migrations.phase_inputs import PhaseInputs
from hybridflow.method import networks
from hybridflow.method.defect import DefectRule
from hybridflow.method.prior import BasePrior
from hybridflow.method.scaled_network import ScaledNetwork
from hybridflow.method.space import Modes, Needs, Prediction, Space
from hybridflow.support.ranges import share_of
from hybridflow.support.tensors import CachedArray
from hybridflow.support.types import Points
from hybridflow.timestepping.mode_matrices import apply_columns

# The fields of a `Design` that have other names in files and reports.
_STORED_AS = {"plain_midpoint": "still", "balanced": "anchored", "quasilinear": "steered"}
# The fields that are stored only if they are set, so that older models keep their fingerprints.
_OPTIONAL = (*_STORED_AS, *DefectRule._fields, "own", "frequencies", "ranges")


@dataclasses.dataclass(frozen=True)
class Design:
    """The architecture of a corrector: all that is needed to rebuild it, except its weights."""

    recipe: str  # "default" or "paper"
    points: Points  # the working grid, on which the correction is computed
    width: int  # the network's hidden channels
    blocks: int  # the network's depth
    dilation: int = 1  # of the convolutions in the paper's residual blocks
    defect: bool = False  # whether the numerical defect is added
    linear: bool = False  # whether the linear path is added: one fitted matrix for each mode
    damping: float = 0.0  # the strength of `Space.damper`
    plain_midpoint: bool = False  # This and the next two are the defect's `DefectRule`.
    two_evaluations: bool = False
    ignores_prior: bool = False
    own: bool = False  # whether a user's module takes the place of the default network
    balanced: bool = False  # whether the paper's network is a `BalancedCNN`
    quasilinear: bool = False  # whether the default network is a `QuasilinearCNN`
    frequencies: tuple[float, ...] = ()  # of the `PhaseInputs`, in models of version 2
    ranges: tuple[tuple[str, float, float], ...] = ()  # name, low and high of each parameter input

    @property
    def rule(self) -> DefectRule:
        """How the defect places its midpoint."""
        return DefectRule(self.plain_midpoint, self.two_evaluations, self.ignores_prior)

    def as_dict(self) -> dict[str, Any]:
        """Return the corrector's architecture as a dict, keyed as in model files and reports."""
        items = dataclasses.asdict(self).items()
        return {_STORED_AS.get(name, name): x for name, x in items if x or name not in _OPTIONAL}

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Design":
        """Rebuild a corrector's architecture from the dict of `as_dict`, perhaps read from JSON."""
        names = {key: name for name, key in _STORED_AS.items()}
        values: list[Any] = [tuple(x) if isinstance(x, list) else x for x in stored.values()]
        return cls(**{names.get(key, key): x for key, x in zip(stored, values)})


class Corrector(nn.Module):
    """The base class of modules that compute a correction to the prior's time step (Eq. 9).

    A call `corrector(state, predicted, t)` returns a tensor `(batch, channel, *space)`.
    """

    design: Design | None = None  # None for a user's module
    network_on = True  # If False, only the numerical part of the correction is added.

    def working_space(self) -> Space | None:
        """Return the grid on which the correction is computed, or None for the target grid."""
        return None

    def needs(self, space: Space) -> Needs:
        """Return which by-products of the prior's step, on the grid of `space`, are used here."""
        return Needs()

    def without_network(self) -> "Corrector | None":
        """Return a copy that adds only the numerical correction, or None if there is none."""
        return None

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        """Return `correction` plus any damping of the short waves of `predicted + correction`."""
        return correction

    def calibrate(self, sizes: Tensor) -> None:
        """Set the scaling of the network's inputs from each state component's typical size.

        `sizes` is `(channel, 1, ...)`. The default does nothing.
        """

    def with_dt(self, prior: BasePrior, size: float) -> "Corrector":
        """Return a copy of the corrector for time steps of another length, `size`.

        The network knows only its own step, so the copy adds just the numerical defect correction.
        """
        raise NotImplementedError

    def tiled(self, tile: int) -> "Corrector":
        """Return a copy whose network runs on tiles of `tile` cells a side, to save GPU memory.

        The states stay on the host, and only one tile at a time goes to the network's device.
        """
        raise UnsupportedError(
            "Only the default network runs in tiles. Another may look at the whole field, as the "
            "paper's GroupNorm does, so tiles would change its result."
        )


class UserCorrector(Corrector):
    """Adapts a user's torch module `(state, predicted) -> correction` to `Corrector`.

    The `state_dict` is the module's own, so that its weights keep their names. Weights in float32
    serve a state in float64 too.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module
        vars(self).update(state_dict=module.state_dict, load_state_dict=module.load_state_dict)

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        return networks.call_own(self.module, state, predicted.state)


class NetworkCorrector(ScaledNetwork, Corrector):
    """The base of the built-in correctors, which add a CNN's output to a numerical correction.

    `design` gives the architecture, and `groups` counts the state-shaped fields that the CNN sees.
    """

    design: Design

    def __init__(self, space: Space, design: Design, groups: int, prior: BasePrior, tau: float):
        dtype = prior.problem.precision
        super().__init__(space, groups, dtype, PhaseInputs(design.frequencies, tau, groups, dtype))
        self.design = design
        # The paper's plain network is scaled by the `s` of Eq. 12 alone, and stores no scale.
        is_stored = design.recipe != "paper" or design.balanced
        self.register_buffer("output_scale", torch.ones_like(self.level), persistent=is_stored)

    def numerical(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        """Return the part of the correction that needs no network."""
        return torch.zeros_like(state)

    def increments(self, state: Tensor, predicted: Prediction, numerical: Tensor) -> list[Tensor]:
        """Return the CNN's inputs other than the state: here, the prior's change over the step.

        Each is shaped as the state. A subclass may add others, such as the `numerical` correction.
        """
        return [predicted.state - state]

    def features(self, state: Tensor, predicted: Prediction, numerical: Tensor, t: float) -> Tensor:
        """Return the network's input for one step, `(batch, feature, *padded space)`."""
        return self.inputs(t, [state], self.increments(state, predicted, numerical))


class PaperCorrector(NetworkCorrector):
    """The paper's corrector (Eq. 9): a residual CNN of the state `u` and the prediction `uP`.

    It works on the target grid. With `design.balanced`, it adds nothing to the uniform state
    `level`, and takes `(u, uP - u)`, each scaled to order one, which only changes the variables of
    its first convolution.
    """

    def __init__(self, space: Space, design: Design, prior: BasePrior, tau: float) -> None:
        super().__init__(space, design, 2, prior, tau)
        kind = networks.BalancedCNN if design.balanced else networks.ResidualCNN
        self.network = kind(space, self.group_size, design.width, design.blocks, design.dilation)

    def calibrate(self, sizes: Tensor) -> None:
        self.input_scale.copy_(torch.cat([sizes, sizes]))

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        if self.design.balanced:
            inputs = self.inputs(t, [state], [predicted.state - state])
        else:
            inputs = self.inputs(t, [state, predicted.state], [])
        return self.correction(self.network(inputs)).to(state.dtype)


class DefaultCorrector(NetworkCorrector):
    """The default corrector: a numerical correction plus a gated CNN, on a working grid.

    The numerical part is the defect (an exponential midpoint step less the prior's prediction), or
    the linear path (a fitted matrix for each mode). The working grid may be coarser than the
    target.

    The network sees the state, the prior's increment, the part of the state that the prior's grid
    drops, the defect, the geometry, and any parameters that have a range. It never sees the time,
    only the effect of any forcing on those inputs.
    """

    # The linear path is `matrices` times each mode of `state - level`, plus `offset`.
    matrices: Tensor  # `(input channel, output channel, *modes, 2)`: real and imaginary parts
    offset: Tensor  # `(channel, *space)`

    def __init__(self, space: Space, design: Design, prior: BasePrior, tau: float) -> None:
        drops_modes = prior.points != space.points
        groups = 2 + drops_modes + design.defect
        super().__init__(space, design, groups, prior, tau)
        self._high_pass = space.high_pass_filter(prior.points) if drops_modes else None
        self._defect = space.defect(prior, tau, design.rule) if design.defect else None
        self._damper = functools.cache(space.damper)
        self._values = [prior.problem.present_value(name) for name, *_ in design.ranges]
        geometry = space.geometry(self.phases.rewrite(self.channels, len(space.points)))
        fixed_inputs = geometry.shape[1] + len(design.ranges)
        shape = len(space.points), groups * self.group_size + fixed_inputs, self.group_size
        if design.quasilinear:
            gated = fixed_inputs + 2 * self.group_size  # with the state and the prior's increment
            self.network = networks.QuasilinearCNN(*shape, design.width, design.blocks, gated)
        else:
            self.network = networks.GatedCNN(*shape, design.width, design.blocks)
        self._geometry = CachedArray(self.padded(space.padding.for_scalars(), geometry).numpy())
        if design.linear:
            self._basis = cast(Modes, space.modes())
            size = (self.channels, self.channels, *self._basis.shape, 2)
            self.register_buffer("matrices", self.level.new_zeros(size))
            self.register_buffer("offset", self.level.new_zeros(self.channels, *space.points))

    def forward(self, state: Tensor, predicted: Prediction, t: float) -> Tensor:
        given, working = self.space.decomp.points(state), self.space.points
        if given != working:
            resampled = Prediction(self.space.resample(predicted.state, working))
            correction = self.forward(self.space.resample(state, working), resampled, t)
            return self.space.resample(correction, given, increment=True)
        correction = self.numerical(state, predicted, t)
        if self.network_on:
            features = self.features(state, predicted, correction, t)
            correction = correction + self.correction(self.network(features))
        return self.damped(predicted.state, correction)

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
        increments = [predicted.state - state]
        if self._high_pass is not None:
            dropped = self._high_pass(state) if predicted.dropped is None else predicted.dropped
            increments = [increments[0] + dropped, dropped]
        return [*increments, numerical] if self.design.defect else increments

    def features(self, state: Tensor, predicted: Prediction, numerical: Tensor, t: float) -> Tensor:
        inputs = super().features(state, predicted, numerical, t)
        fixed = [self._geometry.like(inputs)] if self._geometry.array.shape[1] else []
        for value, (_, low, high) in zip(self._values, self.design.ranges):
            place = 2 * share_of(value(), low, high).clamp(0, 1) - 1
            fixed.append(place.to(inputs).view(-1, *[1] * (inputs.ndim - 1)))
        if not fixed:
            return inputs
        fixed = [x.expand(len(inputs), -1, *inputs.shape[2:]) for x in fixed]
        return torch.cat([*fixed, inputs] if self.design.quasilinear else [inputs, *fixed], 1)

    def damped(self, predicted: Tensor, correction: Tensor) -> Tensor:
        if not self.design.damping:
            return correction
        return correction + self._damper(self.design.damping)(predicted + correction)

    def set_damping(self, damping: float) -> None:
        """Set the strength with which short waves are damped after each corrected step.

        The damping keeps the correction from feeding an instability in those waves.
        """
        self.design = dataclasses.replace(self.design, damping=damping)

    def working_space(self) -> Space:
        return self.space

    def needs(self, space: Space) -> Needs:
        if space.points != self.space.points:
            return Needs()
        dropped = self.network_on and self._high_pass is not None
        return Needs(dropped, self.design.rule if self.design.defect else None)

    def tiled(self, tile: int) -> Corrector:
        tiled = copy.copy(self)
        tiled._buffers = {name: buffer.cpu() for name, buffer in self.named_buffers(recurse=False)}
        tiled._modules = self._modules | {"network": networks.Tiled(self.network, tile)}
        return tiled

    def without_network(self) -> "DefaultCorrector":
        numerical = copy.copy(self)
        numerical.network_on = False
        return numerical

    def with_dt(self, prior: BasePrior, size: float) -> Corrector:
        resized = self.without_network()
        resized._defect = self.space.defect(prior, size, self.design.rule)
        return resized


class OwnNetworkCorrector(DefaultCorrector):
    """The default corrector, with a user's `module` in the place of its network.

    The module maps the state and the prediction, which has the numerical correction, to a further
    correction of order one. It is called on the `target` grid, unless it has a true attribute
    `takes_any_grid`. Then it is called on the working grid.
    """

    def __init__(
        self, target: Space, design: Design, prior: BasePrior, tau: float, module: nn.Module
    ) -> None:
        super().__init__(target.coarsened(design.points), design, prior, tau)
        self.network, self._high_pass = networks.OwnNetwork(module), None
        self._called_on = (
            self.space if getattr(module, "takes_any_grid", False) else target
        ).points

    def features(self, state: Tensor, predicted: Prediction, numerical: Tensor, t: float) -> Tensor:
        both = state, predicted.state + numerical
        return torch.cat([self.space.resample(x, self._called_on) for x in both], 1)

    def correction(self, output: Tensor) -> Tensor:
        return self.space.resample(output, self.space.points, increment=True) * self.output_scale

    def increments(self, state: Tensor, predicted: Prediction, numerical: Tensor) -> list[Tensor]:
        return []

    def tiled(self, tile: int) -> Corrector:
        return Corrector.tiled(self, tile)


def build_corrector(
    target: Space, design: Design, prior: BasePrior, tau: float, users: UserCorrector | None = None
) -> NetworkCorrector:
    """Return an untrained corrector for steps of `tau`, whose states lie on the `target` grid.

    If the design has a user's module, that of `users` is taken as it is.
    """
    if design.recipe == "paper":
        return PaperCorrector(target, design, prior, tau)
    if design.own and users:
        return OwnNetworkCorrector(target, design, prior, tau, users.module)
    return DefaultCorrector(target.coarsened(design.points), design, prior, tau)
