"""A problem's outputs and stopping conditions: expressions that a rollout evaluates."""

import functools
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError
from hybridflow.problem.cell_means import Cells
from hybridflow.problem.discretisation import Discretisation
from hybridflow.problem.equations import operators as ops
from hybridflow.problem.equations.algebra import Jet, has_jump, jets, normal
from hybridflow.problem.equations.draft import with_jets
from hybridflow.problem.equations.inputs import inputs_of
from hybridflow.problem.equations.lowering import lowered_rate
from hybridflow.problem.equations.namespace import Namespace, source
from hybridflow.problem.equations.reading import Reading
from hybridflow.problem.equations.syntax import is_name
from hybridflow.problem.sampling import Averaging, Entries, Sampler


class Outputs:
    """A problem's parsed output expressions, such as "curl(u)". Calling it evaluates them.

    They may use `t` and all fields, pressures included. With a `stop`, such as "ave(T) < 600", the
    only output is a signed quantity that is positive where that condition holds. Its name is the
    condition's text.
    """

    def __init__(
        self, texts: Mapping[str, object], reading: Reading, namespace: Namespace, stop: str = ""
    ) -> None:
        lower = functools.partial(lowered_rate, reading.rates)
        self._lowered = functools.partial(with_jets, change=lower)
        namespace.channels, namespace.is_for_outputs = len(reading.pde.names), True
        for name, value in reading.values.items():
            if pin := reading.pins.get(name):
                shift = ops.subtract(namespace.constant(pin.value), namespace.at(value, pin.places))
                value = ops.add(value, shift)
            namespace.define(name, "a field", value)
        parsed = {name: source(text, f"the output '{name}'") for name, text in texts.items()}
        for name, text in parsed.items():
            if name in reading.state_fields:
                if text.text.strip() != name:
                    raise InputError(f"The output '{name}' has the name of a field. Rename it.")
            elif not is_name(name):
                raise InputError(f"{name!r} cannot name an output. Use letters, digits and '_'.")
            elif not namespace.is_taken(name):
                namespace.define(name, "an output", text)
        parsed = {name: text for name, text in parsed.items() if name not in reading.state_fields}
        hint = 'A stop is "steady", or a comparison such as "ave(T) < 600".'
        read = functools.partial(namespace.margin, hint=hint) if stop else namespace.evaluate
        values = {}
        for name, text in ({stop: source(stop, "the stop")} if stop else parsed).items():
            values[name] = read(text.sides[0], text)
            if fault := self._fault(values[name], namespace):
                raise text.error(fault)
        self._entries = {name: Entries.of(x, self._lowered) for name, x in values.items()}
        self._reductions = {
            channel: reduction._replace(operand=self._lowered(reduction.operand))
            for channel, reduction in namespace.reductions.items()
        }
        entries = (x for value in values.values() for x in ops.real_entries(value, True))
        operands = [reduction.operand for reduction in self._reductions.values()]
        self.expressions = [scalar.nested for scalar in (*entries, *operands)]
        self._inputs = inputs_of(*self.expressions, *reading.pde.expressions)
        self.peaks = [channel for channel, x in self._reductions.items() if not x.axes]

    def _fault(self, value: ops.Value, namespace: Namespace) -> str | None:
        """The error message if the parsed expression `value` is no valid output, and else None.

        The operands of the means, integrals and extrema in `namespace` are checked too.
        """
        entries, reductions = ops.real_entries(value, True), namespace.reductions.values()
        in_volume = [x.operand for x in reductions if x.solid is None]
        if any(x.nested.has(*map(normal, range(x.dimension))) for x in (*entries, *in_volume)):
            return "dn and normal belong in an integral over a solid."
        for scalar in map(self._lowered, (*entries, *(x.operand for x in reductions))):
            if any(jet.time for jet in jets(scalar.nested).values()):
                return (
                    "An output takes dt only of a field that has a dt(dt(...)). Write the "
                    "equation's right side instead."
                )
            if scalar.lossy or any(any(o) and has_jump(e) for o, e in scalar.parts.items()):
                return "An output cannot hold the derivative of a jump."
        return None

    def _sampler(
        self, space: Discretisation, state: Tensor, t: float, peaks: Tensor | None
    ) -> Sampler:
        follows = bool(self._inputs.reference) or (state.requires_grad and torch.is_grad_enabled())
        state = (state if follows else state.detach()).cpu().double()
        sampler = Sampler(space.decomp, space.axes, t, self._reductions, follows, space, state)
        sampler.averaging = Averaging(Cells.of(space.axes, (), space.statement.balanced))
        sampler.volumes = space.fluid_volumes()
        if peaks is not None:
            sampler.peaks |= zip(
                self.peaks, (x if follows else x.numpy() for x in peaks.cpu().unbind(1))
            )
        return sampler

    def raised(
        self, space: Discretisation, state: Tensor, t: float, peaks: Tensor | None
    ) -> Tensor:
        """Update the running maxima over time `(batch, peak, *points)` of the `peak(...)` calls.

        Each is the pointwise maximum of the earlier `peaks` and of its operand's values in `state`.
        """
        sampler, zero = self._sampler(space, state, t, peaks), (0,) * len(space.axes)
        maxima = (torch.as_tensor(sampler(Jet(channel, zero).symbol)) for channel in self.peaks)
        return torch.stack([x.expand(state[:, 0].shape) for x in maxima], 1)

    def __call__(
        self,
        space: Discretisation,
        state: Tensor,
        time: float,
        peaks: Tensor | None,
        names: Collection[str] | None = None,
    ) -> dict[str, Tensor]:
        """Evaluate the outputs, or those of `names`, in `state`. They are NaN in solids.

        Each is `(batch, *components, *points)`, with size 1 along the axes where it is uniform.
        """
        sampler, dimension = self._sampler(space, state, time, peaks), len(space.axes)
        outputs = {}
        for name, entries in self._entries.items():
            if names is not None and name not in names:
                continue
            array = sampler.tensor(entries)
            if solids := space.statement.solids:
                inside = solids.inside(space.decomp, space.points)
                if space.decomp.everywhere(array.shape[-dimension:] == inside.shape):
                    array = np.where(inside, np.nan, array)
            shape = array.shape[-len(entries.shape) - dimension :]
            outputs[name] = torch.as_tensor(array).expand(len(state), *shape)
        return outputs
