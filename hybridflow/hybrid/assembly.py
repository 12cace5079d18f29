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
from hybridflow.support import blocks, ranks
from hybridflow.support.abilities import (
    exceeds_float32,
    settings_of,
    space_of,
    substepped,
    team_for_blocks,
    team_of,
)
from hybridflow.support.launch import run_alone


def _device(name: str | torch.device | None, place: int = 0) -> torch.device:
    """The ranks of a node take its GPUs in turn, by their `place` on it."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        if ranks.several() and device == torch.device("cuda") and torch.cuda.device_count():
            device = torch.device("cuda", place % torch.cuda.device_count())
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UnsupportedError(
            f"The device {name!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "see what `hybridflow doctor` finds."
        ) from None
    return device


def _all_have(device: str | torch.device | None) -> bool:
    try:
        _device(device)
    except UnsupportedError:
        return ranks.everywhere(False)
    return ranks.everywhere(True)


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
        self.prior, self.problem, self.tau = prior, prior.problem, positive("tau", tau)
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        self.own = None if corrector is None else UserCorrector(corrector)
        self.report: Report = {}
        self.initial: Tensor | None = None  # a loaded model's, in place of the problem's
        self._transfer, self._projections, self._asked = transfer, tuple(projections), device
        # A user's own parts are written for whole fields.
        spread = None if team or self.own or projections or transfer else team_for_blocks(prior)
        fits = spread is not None and spread.run(lambda: _all_have(device))
        self._join(spread if spread and fits else team or _team(prior))
        self.dtype = self.team.run(
            lambda: (
                torch.float64 if exceeds_float32(self.problem) else dtype or self.problem.precision
            )
        )

    def _join(self, team: Team) -> None:
        """Only the ranks that hold the state get a device and a `stepper`."""
        self.team, self.device = team, torch.device("cpu")

        def set_up() -> None:
            self.device = _device(self._asked, ranks.current().place)
            if self.own is not None:
                self.own.to(self.device)
            self.use_prior(self.prior)

        team.run(set_up)

    def need_whole_fields(self) -> None:
        """Leaves the state to one rank, for a corrector that does not work on blocks."""
        if (team := team_of(self.prior)) and team is not self.team:
            self._join(team)

    def use_prior(self, prior: Prior) -> None:
        self.prior, self.problem = prior, prior.problem
        space, coarse = space_of(self.problem), prior_points(prior.points, self.problem.points)
        transfer = self._transfer or SpaceTransfer(space, coarse)
        self.stepper = Stepper(
            space, prior, self.tau, transfer, space.projections(), self._projections, self.own
        )

    def states(self, values: Any = None) -> Tensor:
        """A user's states, or else the initial one, in the model's type and on its device."""
        states = self.initial_state() if values is None else self.problem.state(values)
        return states.to(self.device, self.dtype)

    def initial_state(self) -> Tensor:
        if self.initial is None:
            return self.problem.initial_state()
        return blocks.own(self.initial, len(self.problem.points)).clone()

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
