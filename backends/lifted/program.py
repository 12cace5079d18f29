"""A list of operations that computes a lifted expression, such as a right side, from its inputs."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridflow.backends.lifted.operations import OnHost


class Varies(enum.IntEnum):
    """On what a value depends. Each kind may also depend on those before it."""

    NEVER = 0  # on the fields that are no variables, such as a forcing
    IN_TIME = 1
    WITH_STATE = 2


@dataclass(eq=False)
class Instruction:
    """The value `operation(*sources)`, where a source is the number of an earlier instruction.

    With no operation, the value is an input of the program.
    """

    operation: Callable[..., Tensor] | None
    sources: Sequence[int]
    varies: int


@dataclass(eq=False)
class LiftedProgram:
    """Computes the values of the instructions numbered `outputs`.

    All that does not depend on the state is computed in float64, so that a long run in float32
    keeps the phase of its forcing. All that is constant is computed once.
    """

    instructions: Sequence[Instruction]
    outputs: Sequence[int]

    @property
    def unlifted(self) -> list[str]:
        """The names of the terms that Dedalus evaluates."""
        return [x.operation.name for x in self.instructions if isinstance(x.operation, OnHost)]

    def given(self, constants: Sequence[Tensor], dtype: torch.dtype) -> Callable[..., list[Tensor]]:
        """Return the map from the inputs that vary to the outputs, which are in `dtype`.

        `constants` are the other inputs. Both come in the order of their instructions.
        """
        known: dict[int, Tensor] = {}
        unused, inputs, steps = iter(constants), [], []
        for number, x in enumerate(self.instructions):
            if x.varies and x.operation:
                steps.append((number, x.operation, x.sources, x.varies == Varies.WITH_STATE))
            elif x.varies:
                inputs.append(number)
            else:
                known[number] = (
                    x.operation(*map(known.get, x.sources)) if x.operation else next(unused)
                )
        last_use = {source: number for number, _, sources, _ in steps for source in sources}
        last_use |= dict.fromkeys(self.outputs, -1)
        known = {number: x for number, x in known.items() if number in last_use}
        rounded = {number: x.to(dtype) for number, x in known.items()}

        def run(*given: Tensor) -> list[Tensor]:
            values = known | dict(zip(inputs, given))

            def in_dtype(number: int) -> Tensor:
                return rounded[number] if number in rounded else values[number].to(dtype)

            for number, operation, sources, has_state in steps:
                values[number] = operation(*map(in_dtype if has_state else values.get, sources))
                for source in sources:
                    if last_use[source] == number:  # Its memory is then reused while in the cache.
                        values.pop(source, None)
            return list(map(in_dtype, self.outputs))

        return run
