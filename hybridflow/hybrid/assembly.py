"""The parts of one model: what training, rollouts, files and evaluation share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.errors import InputError, UnsupportedError, positive
from hybridflow.hybrid.correctors import UserCorrector
from hybridflow.hybrid.records import Identity, Report
from hybridflow.hybrid.stepper import SpaceTransfer, Stepper
from hybridflow.protocols import Alone, Prior, Projection, Team, Transfer
from hybridflow.spaces.grid import prior_points
from hybridflow.support.abilities import exceeds_float32, settings_of, space_of, substepped, team_of
from hybridflow.support.launch import run_alone


def _device(name: str | torch.device | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UnsupportedError(
            f"The device {name!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "see what `hybridflow doctor` finds."
        ) from None
    return device


def _team(prior: Prior) -> Team:
    team = team_of(prior)
    if team is None and not run_alone():
        raise UnsupportedError(
            f"{type(prior).__name__} runs in one process, but several MPI ranks were "
            "started. Run it without mpiexec, or use the dedalus backend, which is distributed."
        )
    return team or Alone()


class Assembly:
    """The arguments are those of `Hybrid`. A `team` is one that the caller is already in."""

    def __init__(
        self,
        prior: Prior,
        tau: float,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        corrector: nn.Module | None = None,
        projections: Sequence[Projection] = (),
        transfer: Transfer | None = None,
        team: Team | None = None,
    ) -> None:
        self.problem, tau = prior.problem, positive("tau", tau)
        self.dtype = dtype or self.problem.precision
        if self.dtype not in (torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        if exceeds_float32(self.problem):
            self.dtype = torch.float64
        self.team = team or _team(prior)
        self.device = _device(device if self.team.leads else "cpu")
        self.own = None if corrector is None else UserCorrector(corrector).to(self.device)
        self.report: Report = {}
        self.initial: Tensor | None = None  # a loaded model's, in place of the problem's
        self._transfer = transfer
        self.use_prior(prior, tau, projections)

    def use_prior(self, prior: Prior, tau: float, projections: Sequence[Projection]) -> None:
        self.problem = prior.problem
        space, coarse = space_of(self.problem), prior_points(prior.points, self.problem.points)
        self.stepper = Stepper(
            space,
            prior,
            tau,
            self._transfer or SpaceTransfer(space, coarse),
            space.projections() if self.team.leads else (),
            tuple(projections),
            self.own,
        )

    def states(self, values: Any = None) -> Tensor:
        """A user's states, or else the initial one, in the model's type and on its device."""
        states = self.initial_state() if values is None else self.problem.state(values)
        return states.to(self.device, self.dtype)

    def initial_state(self) -> Tensor:
        return self.problem.initial_state() if self.initial is None else self.initial.clone()

    def identity(self) -> Identity:
        stepper = self.stepper
        return {
            "problem": self.problem.describe(),
            "tau": stepper.tau,
            "prior": settings_of(stepper.prior, stepper.tau),
            "own projections": len(stepper.extra),
            "own transfer": self._transfer is not None,
        }

    def identity_beside(self, saved: Identity) -> Identity:
        """The identity once the prior has taken over the substeps that a file names."""
        prior = substepped(self.stepper.prior)
        if prior is not None and "substeps" in saved["prior"]:
            prior.adopt_substeps(self.stepper.tau, saved["prior"]["substeps"])
        return self.identity()
