"""The choice of steps: they land on each break in the data, and follow the integrator's error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.core.integrators import Integrator, Status, Step
from hybridflow.core.system import System
from hybridflow.equations.timeline import Piece
from hybridflow.support.tensors import Values, on_host

_MOST_HALVINGS = 30
_MOST_TRIES = 100_000  # in one piece, beside those that its longest steps would take


@dataclass(frozen=True)
class Controller:
    """Takes steps of at most `longest`. Without a `tolerance`, they are equal in each piece.

    With one, a step is halved until its error is below that, and doubled again when it can be.
    Few sizes occur so, and each keeps its matrices. If none is short enough, the result is NaN.
    """

    longest: float
    tolerance: float | None = None
    observe: Callable[[Step], None] | None = None  # each step that is taken

    def __call__(
        self, integrator: Integrator, system: System, pieces: Sequence[Piece], y: Values
    ) -> Values:
        for start, length in pieces:
            count = least = math.ceil(length / self.longest * (1 - 1e-9))
            done = tries = 0
            while done < count:
                piece = Piece(start + length * done / count, length / count)
                step, tries = integrator(system, piece, y), tries + 1
                if self.tolerance and (step.status is not Status.OK or step.error > self.tolerance):
                    if count > least << _MOST_HALVINGS or tries > least + _MOST_TRIES:
                        return y * math.nan
                    done, count = 2 * done, 2 * count
                    continue
                y, done = system.limited(step.state), done + 1
                if self.observe:
                    self.observe(step)
                if (
                    self.tolerance
                    and count > least
                    and not done % 2
                    and 12 * step.error < self.tolerance
                ):
                    done, count = done // 2, count // 2
        return y


Advance = Callable[[Tensor, Sequence[Piece], Controller], Tensor]  # a state, through some pieces


@dataclass(frozen=True)
class Solver:
    """The `Advance` of an integrator. `system` gives the equations for some pieces of time."""

    integrator: Integrator
    system: Callable[[Sequence[Piece]], System]

    def __call__(self, state: Values, pieces: Sequence[Piece], controller: Controller) -> Values:
        system = self.system(pieces)
        small = on_host(state) if isinstance(state, Tensor) and system.takes_numpy(state) else None
        values = state if small is None else small
        with np.errstate(all="ignore"):
            start = system.encode(values, pieces[0].time(0))
            y = controller(self.integrator, system, pieces, system.constrained(start))
            values = system.updated(values, start, y, pieces[-1].time(1))
        return values if small is None else torch.from_numpy(values)
