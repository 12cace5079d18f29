"""The parts of one model: what training, rollouts, files and evaluation share."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridflow.errors import InputError, UnsupportedError, positive
from hybridflow.method.corrector import UserCorrector
from hybridflow.method.prior import adapted
from hybridflow.method.snapshots import Snapshot
from hybridflow.method.step import SpaceTransfer, Stepper
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.parallel.launch import local_rank, run_alone
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import prior_points
from hybridflow.protocols import Prior, Projection, Transfer
from hybridflow.simulation.records import Identity, Report
from hybridflow.timestepping.timed_state import stamp_of, stamped


def _device(name: str | torch.device | None, decomp: Decomposition) -> torch.device:
    """The ranks of a node take its GPUs in turn, by their place on it."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        place = decomp.place if decomp.distributed else local_rank()
        if place is not None and device == torch.device("cuda") and torch.cuda.device_count():
            device = torch.device("cuda", place % torch.cuda.device_count())
            torch.cuda.set_device(device)  # Or each would also make a context on the first.
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise UnsupportedError(
            f"The device {name!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "see what `hybridflow doctor` finds."
        ) from None
    return device


def _all_have(device: str | torch.device | None, decomp: Decomposition) -> bool:
    try:
        _device(device, decomp)
    except UnsupportedError:
        return decomp.everywhere(False)
    return decomp.everywhere(True)


def _group(prior: Prior) -> ProcessGroup:
    group = adapted(prior).group
    if group is None and not run_alone():
        raise UnsupportedError(
            f"{type(prior).__name__} runs in one process, but several MPI ranks were "
            "started. Run it without mpiexec, or use one of our backends, which are distributed."
        )
    return group or Alone()


class ModelParts:
    """The arguments are those of `Hybrid`. A `group` is one that the caller is already in.

    `prior` is as it was given. The `problem` and the `stepper` take this rank's blocks.
    """

    def __init__(
        self,
        prior: Prior,
        tau: float,
        device: str | torch.device | None = None,
        dtype: torch.dtype | None = None,
        corrector: nn.Module | None = None,
        projections: Sequence[Projection] = (),
        transfer: Transfer | None = None,
        group: ProcessGroup | None = None,
    ) -> None:
        if not isinstance(prior.problem, BaseProblem):
            raise InputError(f"A prior's problem is a hybridflow.Problem, not {prior.problem!r}.")
        self.prior, self.problem, self.tau = prior, prior.problem, positive("tau", tau)
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        self.own = None if corrector is None else UserCorrector(corrector)
        self.report: Report = {}
        self.varied: frozenset[str] = frozenset()  # the parameters that are not as in its report
        self.ends: Sequence[float] = ()  # those of the stepper, on every rank
        self.initial: Tensor | None = None  # a loaded model's, in place of the problem's
        self.as_stored: Snapshot | None = None  # a loaded corrector, before it was upgraded
        self._transfer, self._projections, self._asked = transfer, tuple(projections), device
        # A user's own parts are written for whole fields.
        whole = group or self.own or projections or transfer
        spread = None if whole else adapted(prior).group_for_blocks()
        fits = spread is not None and spread.run(lambda: _all_have(device, spread.decomp))
        self._join(spread if spread and fits else group or _group(prior))
        self.dtype = self.group.run(
            lambda: (
                torch.float64 if self.problem.exceeds_float32 else dtype or self.problem.precision
            )
        )

    @property
    def decomp(self) -> Decomposition:
        return self.group.decomp

    def _join(self, group: ProcessGroup) -> None:
        """Only the ranks that hold the state get a device and a `stepper`."""
        self.group, self.device = group, torch.device("cpu")

        def set_up() -> None:
            self.device = _device(self._asked, self.decomp)
            if self.own is not None:
                self.own.to(self.device)
            self.use_prior(self.prior)

        group.run(set_up)

    def need_whole_fields(self) -> None:
        """Leaves the state to one rank, for a corrector that does not work on blocks."""
        if (group := adapted(self.prior).group) and group is not self.group:
            self._join(group)

    def use_prior(self, prior: Prior) -> None:
        own = adapted(prior).on(self.decomp)
        self.prior, self.problem = prior, own.problem
        space, coarse = self.problem.space, prior_points(prior.points, self.problem.points)
        transfer = self._transfer or SpaceTransfer(space, coarse)
        self.stepper = Stepper(
            space,
            own,
            self.tau,
            transfer,
            space.projections(),
            self._projections,
            self.own,
            ends=self.ends,
        )

    def around(self, prior: Prior, dtype: torch.dtype | None, group: ProcessGroup) -> "ModelParts":
        """The same step and report, but no corrector, with another prior."""
        own = self._projections, self._transfer
        other = ModelParts(prior, self.tau, self.device, dtype or self.dtype, None, *own, group)
        other.report, other.own, other.varied = self.report, self.own, self.varied
        return other.with_ends(self.ends)

    def with_ends(self, ends: Sequence[float]) -> "ModelParts":
        """For a run whose steps end at those times from its start."""
        other = copy.copy(self)
        other.ends = ends
        if hasattr(self, "stepper"):
            other.stepper = dataclasses.replace(self.stepper, ends=ends)
        return other

    def states(self, values: Any = None) -> Tensor:
        """A user's states or the initial one, with their time, in the model's type and device."""
        states = self.initial_state() if values is None else self.problem.state(values)
        return stamped(states.to(self.device, self.dtype), stamp_of(states) or 0.0)

    def initial_state(self) -> Tensor:
        if self.initial is None:
            return self.problem.initial_state()
        own = blocks.own(self.decomp, self.initial, len(self.problem.points))
        return stamped(own.clone(), stamp_of(self.initial) or 0.0)

    def identity(self) -> Identity:
        stepper = self.stepper
        return {
            "problem": self.problem.describe(),
            "tau": stepper.tau,
            "prior": stepper.prior.settings(stepper.tau),
            "own projections": len(stepper.extra),
            "own transfer": self._transfer is not None,
        }

    def identity_beside(self, saved: Identity) -> Identity:
        """The identity once the prior has taken over the substeps that a file names."""
        if "substeps" in saved["prior"]:
            self.stepper.prior.adopt_substeps(self.stepper.tau, saved["prior"]["substeps"])
        return self.identity()
