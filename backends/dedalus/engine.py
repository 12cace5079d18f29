"""Steps a problem with the right side that Dedalus evaluates, or with Dedalus's own timestepper."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hybridflow.backends.dedalus.internals import SCHEMES
from hybridflow.backends.dedalus.lifting import Lifting
from hybridflow.backends.lifted.prior import METHODS
from hybridflow.backends.lifted.system import LiftedSystem
from hybridflow.parallel.exchange import by_keys
from hybridflow.settings import MULTISTEP
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array
from hybridflow.timestepping.control import Controller, Solver
from hybridflow.timestepping.intervals import Interval

# A multistep scheme begins at first order, so it takes its first step in these growing parts.
_START_UP_PARTS = (1 / 32, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2)


class DedalusEngine(LiftedSystem):
    """The problem of a `lifting`, with F evaluated by Dedalus on the host.

    `boxes` has the part of a state on each rank, as `(rank, axis, 2)`. If the ranks that hold the
    state are not those of the `lifting`, `held` returns the keys of this rank's coefficients.
    """

    def __init__(
        self, lifting: Lifting, boxes: Array, held: Callable[[], Array] | None = None
    ) -> None:
        self._held = held
        self._lifting, self._unknowns = lifting, lifting.unknowns
        transform = lifting.transform(lifting.built.state, lifting.grid.points, boxes)
        super().__init__(lifting.equations(in_torch=False), transform)

    def encode(self, state: Tensor, t: float) -> Tensor:
        """Transform a state at `t` to the modes `y`, `(mode, batch)`.

        Variables that follow from the state by a linear solve, such as a stream function, are
        filled in too.
        """
        y, built = self.encode_change(state), self._lifting.built
        for column in y.numpy().T if built.implicit_solves else ():
            built.update(t)
            self._unknowns.store(column)
            for solve in built.implicit_solves:
                solve()
            column[:] = self._unknowns.read()
        return y

    def step(
        self, state: Tensor, scheme: str, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Advance a state through some `intervals`, in substeps of one of our `METHODS`."""
        stepped: Tensor = Solver(METHODS[scheme], lambda _: self)(state, intervals, controller)
        return stepped

    @functools.cached_property
    def _exchanges(self) -> tuple[Operator, Operator]:
        """The maps from the coefficients that the ranks hold to those that they step, and back."""
        if self._held is None:
            return (lambda x: x), (lambda x: x)
        theirs, ours = self._held(), self.transform.keys
        return by_keys(self.decomp, theirs, ours), by_keys(self.decomp, ours, theirs)

    def step_modes(
        self,
        coefficients: Tensor,
        scheme: str,
        intervals: Sequence[Interval],
        controller: Controller,
    ) -> Tensor:
        """Do as `step` does, with a state's coefficients `(coefficient, batch)`."""
        into, back = self._exchanges
        return back(self.stepped(into(coefficients), METHODS[scheme], intervals, controller))

    def start_march(self, state: Tensor, scheme: str, t: float, size: float, steps: int) -> None:
        """Hands a state at `t` to Dedalus's own timestepper, and takes `steps` steps of `size`."""
        solver = self._lifting.solver
        self._unknowns.store(self.encode(state, t).numpy()[:, 0])
        solver.sim_time = t
        if scheme in MULTISTEP or type(solver.timestepper) is not SCHEMES[scheme]:
            solver.timestepper = SCHEMES[scheme](solver)
        for part in [*_START_UP_PARTS, *[1] * (steps - 1)] if steps else ():
            solver.step(size * part)

    def march(self, size: float, steps: int) -> Tensor:
        """The state after `steps` further steps of `size` by the timestepper of `start_march`."""
        for _ in range(steps):
            self._lifting.solver.step(size)
        return self.decode_change(torch.from_numpy(self._unknowns.read())[:, None])
