"""The implicit scheme as a prior's solver."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.adjoint import Stages, differentiable, needs_adjoint
from hybridflow.backends.finite_volume.implicit.dae import GridDae, on_host
from hybridflow.support.types import Array
from hybridflow.timestepping.control import Controller, StepTolerance
from hybridflow.timestepping.implicit import Esdirk
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.newton import NotConverged

_RELATIVE = 3e-5  # the default tolerance of a step, as a share of each field's variation


class ImplicitSolver:
    """An `Advance`. Each member of a batch has steps of its own, and is NaN if they fail."""

    is_implicit = True

    def __init__(self, balance: Callable[[], GridDae]) -> None:
        """The matrices wait for the first step."""
        self._balance = balance
        self.failure = ""  # why the last steps failed, when and where

    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        self.failure = ""
        with np.errstate(all="ignore"):
            found = [self._march(member, intervals, controller) for member in state.split(1)]
        return torch.cat(found).to(state)

    def _march(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Without a tolerance, asking for more substeps tightens the default one."""
        balance, t = self._balance(), intervals[0].time(0)
        if not balance.decomp.is_finite(state):
            return state.cpu().double() * math.nan
        relative = max(_RELATIVE / controller.fewest**3, 1e-9)
        tolerance = controller.tolerance or StepTolerance.for_state(balance.decomp, state, relative)
        integrator = Esdirk(balance, tolerance, controller.is_exact)

        def solve(evolving: Array, steps: list[Stages] | None = None) -> tuple[Array, Array]:
            def observe(step: Step) -> None:
                if steps is not None:
                    steps.append((step.interval, integrator.stages))
                if controller.observe:
                    controller.observe(step)

            start = balance.completed(evolving, t)
            own = dataclasses.replace(controller, tolerance=tolerance, observe=observe)
            end = own(integrator, balance, intervals, start)
            if balance.overlap.anywhere(np.isnan(end)):
                self.failure = integrator.failure
            return start, end

        try:
            if needs_adjoint(balance, state):
                return differentiable(balance, state, t, solve, state.shape[1])
            return balance.decode(solve(balance.gathered(on_host(state)[0]))[1], t)
        except NotConverged as error:
            self.failure = (
                f"Newton's method fails at t = {t:.6g}, in {balance.where(error.args[0])}"
            )
            return state.cpu().double() * math.nan
