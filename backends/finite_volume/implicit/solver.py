"""Time stepping for the implicit finite-volume scheme, by adaptive ESDIRK steps."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.finite_volume.implicit.adjoint import Stages, differentiable, needs_adjoint
from hybridflow.backends.finite_volume.implicit.dae import GridDae
from hybridflow.support.types import Array
from hybridflow.timestepping.control import Advance, Controller, StepTolerance
from hybridflow.timestepping.implicit import Esdirk
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.krylov import exponential_step
from hybridflow.timestepping.newton import NotConverged
from hybridflow.timestepping.system import System

# The default tolerance of a step, as a share of each field's variation, and the least that more
# substeps tighten it to.
_RELATIVE, _TIGHTEST = 3e-5, 1e-9
_NO_STEP = "The linear equations of a step are singular, or overflow, after t = {:.6g}"


class ImplicitSolver(Advance):
    """Advances states of the implicit finite-volume scheme by adaptive ESDIRK steps.

    `dae` builds the discrete equations, and is not called before the first step. Each member of a
    batch takes its own steps, and becomes NaN if they fail. If the controller sets no tolerance,
    the default one is divided by the cube of the least number of substeps that the controller asks
    for.
    """

    is_implicit = True

    def __init__(self, dae: Callable[[], GridDae]) -> None:
        self._dae = dae
        self.failure = ""  # why the last steps failed, when and where

    @np.errstate(all="ignore")
    def __call__(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        self.failure = ""
        return torch.cat([self._march(x, intervals, controller) for x in state.split(1)]).to(state)

    def _march(
        self, state: Tensor, intervals: Sequence[Interval], controller: Controller
    ) -> Tensor:
        """Integrate one state `(1, channel, *space)` over all `intervals`, in float64 on the CPU.

        If the integration fails, the result is NaN and `failure` says why.
        """
        dae, t = self._dae(), intervals[0].time(0)
        if not dae.decomp.is_finite(state):
            return state.cpu().double() * np.nan
        relative = max(_RELATIVE / controller.fewest**3, _TIGHTEST)
        tolerance = controller.tolerance or StepTolerance.for_state(dae.decomp, state, relative)
        integrator = Esdirk(dae, tolerance, controller.is_exact)

        def exponential(_: System, interval: Interval, y: Array) -> Step:
            return exponential_step(dae, tolerance, interval, dae.completed(y[: dae.evolving], t))

        def solve(evolving: Array, steps: list[Stages] | None = None) -> tuple[Array, Array]:
            def observe(step: Step) -> None:
                if steps is not None:
                    steps.append((step.interval, integrator.stages))
                if controller.observe:
                    controller.observe(step)

            start = dae.completed(evolving, t)
            adaptive = dataclasses.replace(controller, tolerance=tolerance, observe=observe)
            is_exponential = steps is None and not controller.is_exact and dae.suits_exponentials
            end = adaptive(exponential if is_exponential else integrator, dae, intervals, start)
            if dae.overlap.anywhere(np.isnan(end)):
                self.failure = _NO_STEP.format(t) if is_exponential else integrator.failure
            return start, end

        try:
            if needs_adjoint(dae, state):
                return differentiable(dae, state, t, solve, state.shape[1])
            return dae.decode(solve(dae.gathered(state)[0])[1], t)
        except NotConverged as error:
            self.failure = f"Newton's method fails at t = {t:.6g}, in {dae.locate(error.args[0])}"
            return state.cpu().double() * np.nan
