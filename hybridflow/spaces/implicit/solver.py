"""The implicit scheme as a prior's solver."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from hybridflow.core.control import Controller, StepTolerance
from hybridflow.core.implicit import Esdirk
from hybridflow.core.newton import NotConverged
from hybridflow.equations.timeline import Piece
from hybridflow.spaces.implicit.balance import GridBalance, on_host

_RELATIVE = 3e-5  # the default tolerance of a step, as a share of each field's variation


class ImplicitSolver:
    """An `Advance`. Each member of a batch has steps of its own, and is NaN if they fail."""

    is_implicit = True

    def __init__(self, balance: Callable[[], GridBalance]) -> None:
        """The matrices wait for the first step."""
        self._balance = balance
        self.failure = ""  # why the last steps failed, when and where

    def __call__(self, state: Tensor, pieces: Sequence[Piece], controller: Controller) -> Tensor:
        self.failure = ""
        with np.errstate(all="ignore"):
            found = [self._march(member, pieces, controller) for member in state.split(1)]
        return torch.cat(found).to(state)

    def _march(self, state: Tensor, pieces: Sequence[Piece], controller: Controller) -> Tensor:
        """Without a tolerance, asking for more substeps tightens the default one."""
        balance, t, values = self._balance(), pieces[0].time(0), on_host(state)
        if not np.isfinite(values).all():
            return torch.from_numpy(values * math.nan)
        relative = max(_RELATIVE / controller.fewest**3, 1e-9)
        tolerance = controller.tolerance or StepTolerance.for_state(state, relative)
        try:
            y = balance.completed(balance.gathered(values[0]), t)
        except NotConverged as error:
            self.failure = (
                f"Newton's method fails at t = {t:.6g}, in {balance.where(error.args[0])}"
            )
            return torch.from_numpy(values * math.nan)
        integrator = Esdirk(balance, tolerance)
        y = dataclasses.replace(controller, tolerance=tolerance)(integrator, balance, pieces, y)
        self.failure = integrator.failure if np.isnan(y[0]) else self.failure
        return balance.decode(y, t)
