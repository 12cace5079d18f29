"""A model's prior, stepper, device and report, shared by training, rollouts and model files."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybridflow.errors import InputError, UnsupportedError, positive
from hybridflow.io.records import Identity, Report
from hybridflow.io.rollouts.contents import Tasks
from hybridflow.method.corrector import UserCorrector
from hybridflow.method.prior import adapted
from hybridflow.method.snapshots import Snapshot, revive
from hybridflow.method.step import Stepper
from hybridflow.method.transfer import SpaceTransfer
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.devices import all_have, chosen_device
from hybridflow.parallel.groups import Alone, ProcessGroup
from hybridflow.parallel.launch import run_alone
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import prior_points
from hybridflow.protocols import Prior, Projection, Transfer
from hybridflow.simulation.devices import LEAST_FOR_A_HYBRID, default_device
from hybridflow.simulation.loop import Frame
from hybridflow.timestepping.timed_state import TimedState


def _group(prior: Prior) -> ProcessGroup:
    """Return the process group that runs `prior` when the state is not split among MPI ranks."""
    group = adapted(prior).group
    if group is None and not run_alone():
        raise UnsupportedError(
            f"{type(prior).__name__} runs in one process, but several MPI ranks were "
            "started. Run it without mpiexec, or use one of our backends, which are distributed."
        )
    return group or Alone()


class ModelParts:
    """The internals of a `Hybrid`: its prior, problem, stepper, device and training report.

    The arguments are those of `Hybrid`. `group` is a process group that the caller is already in.

    Attributes:
        prior: The prior as the user passed it, which takes states on the whole grid.
        problem, stepper: These work on this MPI rank's part of the grid. A rank that takes no part
            in holding the state has no stepper.
        may_raise_precision: Whether the user left `dtype` open, so that a run may take float64.
        varied: The parameters whose values are not those that the report was made for.
        ends: The end times of uneven steps, as in `Stepper.ends`, but known to every rank.
        initial: A loaded model's initial state, if it takes the place of the problem's.
        as_stored: A loaded corrector as its file had it, before any migration.
        rehearsal: The frames at the writes of the run that is about to be asked for, if the search
            for this model has made that very run.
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
        self.prior, self.problem = adapted(prior).as_given, prior.problem
        self.tau = positive("tau", tau)
        if dtype not in (None, torch.float32, torch.float64):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
        self.users_corrector = None if corrector is None else UserCorrector(corrector)
        self.report: Report = {}
        self.varied: frozenset[str] = frozenset()
        self.ends: Sequence[float] = ()
        self.initial: TimedState | None = None
        self.as_stored: Snapshot | None = None
        self.rehearsal: Sequence[Frame] = ()
        self._transfer, self._projections = transfer, tuple(projections)
        self._asked = device or default_device(prior, LEAST_FOR_A_HYBRID)
        # A user's own parts are written for whole fields.
        whole = group or self.users_corrector or projections or transfer
        spread = None if whole else adapted(prior).group_for_blocks()
        fits = spread is not None and spread.run(lambda: all_have(self._asked, spread.decomp))
        self._join(spread if spread and fits else group or _group(prior))
        needs_float64 = self.group.run(lambda: self.problem.exceeds_float32)
        asked = dtype or self.group.run(lambda: self.problem.precision)
        self.dtype = torch.float64 if needs_float64 else asked
        self.may_raise_precision = dtype is None

    @property
    def decomp(self) -> Decomposition:
        """How the model's states are split among ranks."""
        return self.group.decomp

    def _join(self, group: ProcessGroup) -> None:
        """Run the model in `group`. Only ranks that hold the state get a device and a stepper."""
        self.group, self.device = group, torch.device("cpu")

        def set_up() -> None:
            self.device = chosen_device(self._asked, self.decomp)
            if self.users_corrector is not None:
                self.users_corrector.to(self.device)
            self.use_prior(self.prior)

        group.run(set_up)

    def need_whole_fields(self) -> None:
        """Keep the whole state on one MPI rank, for a corrector that cannot work on subdomains."""
        if (group := adapted(self.prior).group) and group is not self.group:
            self._join(group)

    def use_prior(self, prior: Prior) -> None:
        """Make `prior` the model's solver, and build a new, untrained stepper around it."""
        on_blocks = adapted(prior).on(self.decomp)
        self.prior, self.problem = adapted(prior).as_given, on_blocks.problem
        space, coarse = self.problem.space, prior_points(prior.points, self.problem.points)
        transfer = self._transfer or SpaceTransfer(space, coarse)
        self.stepper = Stepper(
            space,
            on_blocks,
            self.tau,
            transfer,
            space.projections(),
            self._projections,
            self.users_corrector,
            ends=self.ends,
        )

    def use_stepper(self, stepper: Stepper) -> None:
        """Install a trained or loaded `stepper`, and give the model's `prior` its substep count."""
        substeps = stepper.prior.substeps(stepper.tau)
        self.prior = adapted(self.prior).with_substeps(stepper.tau, substeps).as_given
        self.stepper = stepper

    def restore(self, report: Report, corrector: Snapshot | None, substeps: int | None) -> None:
        """Install a stored `corrector`, with the scales and quadrature of its training's `report`.

        `substeps`, if given, is how many the prior takes in each step.
        """
        stepper = self.stepper.with_report(report, self.device)
        stepper = stepper.with_substeps(substeps) if substeps else stepper
        like = torch.zeros(0, dtype=self.dtype, device=self.device)
        self.use_stepper(revive(stepper, corrector, self.users_corrector, like))

    def around(self, prior: Prior, dtype: torch.dtype | None, group: ProcessGroup) -> "ModelParts":
        """A copy of the model with another prior. It has no trained corrector until `restore`."""
        users = self._projections, self._transfer
        other = ModelParts(prior, self.tau, self.device, dtype or self.dtype, None, *users, group)
        other.report, other.varied, other.rehearsal = self.report, self.varied, self.rehearsal
        other.may_raise_precision = self.may_raise_precision and dtype is None
        other.users_corrector = copy.deepcopy(self.users_corrector)
        return other.with_ends(self.ends)

    def with_ends(self, ends: Sequence[float]) -> "ModelParts":
        """A copy of the model for a run whose steps end at the times `ends` from its start."""
        other = copy.copy(self)
        other.ends = ends
        if hasattr(self, "stepper"):
            other.stepper = dataclasses.replace(self.stepper, ends=ends)
        return other

    def read_states(self, values: Any = None) -> TimedState:
        """Read a user's states `values`, by default the initial state, in float64 on the host.

        The result has their time, and this rank's part of the grid, `(batch, channel, *space)`.
        """
        if values is not None or self.initial is None:
            return self.problem.timed_state(values)
        block = blocks.local_block(self.decomp, self.initial.values, len(self.problem.points))
        return TimedState(block.clone(), self.initial.time)

    def timed_states(self, values: Any = None) -> TimedState:
        """Return a user's states, by default the initial one, on the device and with their time.

        They are `(batch, channel, *space)` in the model's dtype, on this rank's part of the grid.
        """
        return self.read_states(values).to(self.device, self.dtype)

    def states(self, values: Any = None) -> Tensor:
        """Return a user's states, by default the initial one, as a tensor on the model's device.

        It is `(batch, channel, *space)` in the model's dtype, on this rank's part of the grid.
        """
        return self.timed_states(values).values

    def tasks(self, initial: Tensor, start: float, chosen: Sequence[str] | None = None) -> Tasks:
        """Describe the fields and derived outputs that a run stores at each output time.

        The run begins with the `initial` states at the time `start`. `chosen` names a subset to
        store. They are stored in the model's dtype.
        """
        problem, space = self.problem, self.stepper.space
        thinned = problem.at_written_points if problem.points != problem.as_written.points else None
        places = problem.as_written.coordinates()
        grid = self.decomp, space.state_fields, places, space.coordinate_system
        outputs = problem.followed_outputs if problem.outputs else None
        dtype = np.float32 if self.dtype == torch.float32 else np.float64
        return Tasks(*grid, initial, start, dtype, outputs, chosen, problem.in_solids, thinned)

    def identity(self, substeps: int | None = None) -> Identity:
        """Describe the model's problem, step and prior as plain data, to check files against.

        If `substeps` is given, the prior is described as if it took so many in each step.
        """
        stepper = self.stepper.with_substeps(substeps) if substeps else self.stepper
        return {
            "problem": self.problem.describe(),
            "tau": stepper.tau,
            "prior": stepper.prior.settings(stepper.tau),
            "own projections": len(stepper.extra),
            "own transfer": self._transfer is not None,
        }
