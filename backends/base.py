"""The base class of the built-in priors (coarse solvers), which divide a step into substeps."""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from hybridflow.backends.substeps import MAX_SUBSTEPS, SubstepStability
from hybridflow.errors import NO_SOLUTION, InputError, InstabilityError, count, positive
from hybridflow.method.prior import BasePrior
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.discretisation import UNTUNED, Tuning
from hybridflow.problem.grid import label, prior_points
from hybridflow.support.channels import channel_count
from hybridflow.support.memory import keep_freed_blocks
from hybridflow.support.types import Points
from hybridflow.timestepping.control import Advance, Controller, StepTolerance
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState


@dataclass(frozen=True)
class SolverConfig:
    """The numerical settings of a prior (a coarse solver): its grid and its time stepping.

    Attributes:
        points: The number of grid points along each axis.
        substeps: The user's number of substeps in a step. None means the fewest that are stable.
        tolerance: The local error that a substep may have. None means equal substeps.
        tuning: How a spectral solver departs from the equations as written.
        scheme: The name of Dedalus's timestepper.
        adopted: Pairs of a step length and the substeps that a training or a file set for it.
        observe: Called after each substep.
        exact_solves: Whether implicit stages are solved to round-off.
    """

    points: Points
    substeps: int | None = None
    tolerance: StepTolerance | None = None
    tuning: Tuning = UNTUNED
    scheme: str = ""
    adopted: tuple[tuple[float, int], ...] = ()
    observe: Callable[[Step], None] | None = None
    exact_solves: bool = False


def _step_tolerance(given: Any) -> StepTolerance | None:
    """Parse the local error tolerance of a prior's substeps, or return None if there is none.

    `given` is a user's absolute tolerance, or the mapping that a model file stores.
    """
    if isinstance(given, Mapping) and given.keys() - {"motion"} == {"absolute", "relative"}:
        return StepTolerance(tuple(given["absolute"]), given["relative"], given.get("motion", 0.0))
    return None if given is None else StepTolerance((positive("tolerance", given),))


class SteppedPrior(BasePrior):
    """A prior (a coarse solver) that divides each time step `tau` into substeps.

    It takes the given number of `substeps`, or else the fewest that are stable. It takes more where
    the forcing or the wall values have a jump or a pulse in time, or where the local error exceeds
    a `tolerance`. A subclass defines `name` and `_solver`.
    """

    name: ClassVar[str]
    problem: BaseProblem
    is_configurable = is_imitated = True
    widest_dtype = torch.float64

    def __init__(
        self,
        problem: BaseProblem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        tolerance: float | None = None,
        **options: Any,
    ) -> None:
        keep_freed_blocks()
        substeps = None if substeps is None else count("substeps", substeps)
        grid = prior_points(points, problem.points)
        self._build(problem, SolverConfig(grid, substeps, _step_tolerance(tolerance), **options))

    def _build(self, problem: BaseProblem, config: SolverConfig) -> None:
        """Attach a problem and settings to this prior, and start it with a fresh solver.

        Later shallow copies share that solver, and the cached numbers of stable substeps.
        """
        self.problem, self.config, self.points = problem, config, config.points
        self._built: list[Advance] = []  # the solver, once any of the copies has needed it
        self._fewest_stable: dict[float, int] = {}
        self._prepare()

    @property
    def _advance(self) -> Advance:
        if not self._built:
            self._built.append(self._solver())
        return self._built[0]

    def _solver(self) -> Advance:
        """Build the solver that takes the substeps on this prior's grid."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Build the solver at once, so that a problem which it cannot take is refused early."""
        self._built.append(self._solver())

    def rebuilt(self, problem: BaseProblem | None = None, **changes: Any) -> Self:
        """Copy this prior with a new solver, for another `problem` or `changes` to `config`."""
        prior, config = copy.copy(self), dataclasses.replace(self.config, adopted=(), **changes)
        problem = problem or self.problem
        grid = prior_points(config.points, problem.points)
        prior._build(problem, dataclasses.replace(config, points=grid))
        return prior

    def _adjusted(self, **changes: Any) -> Self:
        """Copy this prior with `changes` to settings, such as substeps, that need no new solver."""
        prior = copy.copy(self)
        prior.config = dataclasses.replace(self.config, **changes)
        return prior

    def configured(self, points: Points, substeps: int | None) -> Self:
        return self.rebuilt(points=points, substeps=substeps and count("substeps", substeps))

    def with_substeps(self, tau: float, substeps: int) -> Self:
        adopted = dict(self.config.adopted)
        default = None if self.tolerance else self._fewest_stable.get(tau)
        if self.config.substeps or adopted.get(tau, default) == substeps:
            return self
        return self._adjusted(adopted=tuple((adopted | {tau: substeps}).items()))

    def observed(self, observe: Callable[[Step], None] | None) -> Self:
        return self._adjusted(observe=observe)

    def with_exact_solves(self) -> Self:
        return self._adjusted(exact_solves=True)

    def rediscretised(self, problem: BaseProblem) -> Self:
        return self.rebuilt(problem)

    def on(self, decomp: Decomposition) -> Self:
        if decomp is self.decomp:
            return self
        prior = self.rebuilt(self.problem.on(decomp))._adjusted(adopted=self.config.adopted)
        prior._fewest_stable = self._fewest_stable
        return prior

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {label(self.points)} points"

    @property
    def decomp(self) -> Decomposition:
        """How the states that this prior steps are split among ranks."""
        return self.problem.decomp

    @property
    def tolerance(self) -> StepTolerance | None:
        return self.config.tolerance

    @property
    def failure(self) -> str:
        return self._advance.failure if self._built else ""

    @property
    def has_own_step(self) -> bool:
        """Whether a user's subclass has replaced `step`."""
        return getattr(self.step, "__func__", None) is not SteppedPrior.step

    @property
    def knows_time(self) -> bool:
        return True

    @property
    def follows_inputs(self) -> bool:
        return self.passes_gradients and not self.has_own_step

    @property
    def _is_always_stable(self) -> bool:
        return self.chooses_steps or self.is_implicit or self._advance.is_stable

    def step(self, state: Tensor, tau: float, *, t: float | None = None) -> Tensor:
        """Advance a state `(batch, channel, *points)`, in float32 or float64, by the time `tau`.

        `t` is the time of `state`. A state that hybridflow has returned carries its own time, which
        is the default.
        """
        shape = (channel_count(self.problem.state_fields), *self.decomp.shape(self.points))
        if state.shape[1:] != shape or state.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"This prior steps float32 or float64 states of shape (batch, *{shape}), not "
                f"{state.dtype} of shape {tuple(state.shape)}."
            )
        t = self.problem.time_of(state, t)
        return TimedState(self._checked_step(state, t, tau, self.substeps(tau)), t + tau).for_user()

    def _checked_step(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        """Advance `state` from the time `t` to `t + tau` in `substeps`, and check the step.

        Raises an error if the problem's time-dependent data do not cover the step, or if the solver
        reports a failure.
        """
        self.problem.timeline.require(t, t + tau)
        stepped = self._stepped(state, t, tau, substeps)
        if self.failure:
            raise InstabilityError(
                f"{self.failure}." + f" {NO_SOLUTION}" * (not self.problem.is_steady)
            )
        return stepped

    def advance(self, state: Tensor, t: float, tau: float) -> Tensor:
        if self.has_own_step:
            return super().advance(state, t, tau)
        return self._stepped(state, t, tau, self.substeps(tau))

    def _stepped(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        values = state.double() if self.problem.exceeds_float32 else state
        intervals = self.problem.timeline.intervals(t, tau)
        return self._advance(values, intervals, self._controller(tau, substeps)).to(state.dtype)

    def _controller(self, tau: float, substeps: int) -> Controller:
        config = self.config
        return Controller(
            tau / substeps, config.tolerance, config.observe, substeps, config.exact_solves
        )

    def substeps(self, tau: float) -> int:
        if type(tau) is not float or not 0 < tau < math.inf:
            tau = positive("tau", tau)
        if settled := self.config.substeps or dict(self.config.adopted).get(tau):
            return settled
        return 1 if self.tolerance else self.fewest_stable(tau)

    def fewest_stable(self, tau: float) -> int:
        if self.config.substeps or self._is_always_stable:
            return 1
        if tau not in self._fewest_stable:
            with self.problem.inputs.having({}):
                stability = SubstepStability(self.problem, self._advance)
                self._fewest_stable[tau] = stability.fewest_substeps(self.points, tau, self.name)
        return self._fewest_stable[tau]

    def can_refine(self, tau: float) -> bool:
        is_free = self.config.substeps is None and self.substeps(tau) < MAX_SUBSTEPS
        return is_free and not self._is_always_stable

    def is_unstable(self, state: Tensor, t: float, tau: float, scales: Tensor) -> bool:
        if self._is_always_stable:
            return False
        substeps = self.substeps(tau)
        results = [self._stepped(state, t, tau, n) for n in (substeps, 2 * substeps)]
        is_our_choice = self.config.substeps is None and not self.tolerance
        stability = SubstepStability(self.problem, self._advance)
        return stability.needs_more(state, results, t, tau, substeps, scales, is_our_choice)

    def settings(self, tau: float) -> dict[str, Any]:
        settings = {
            "backend": self.name,
            "points": list(self.points),
            "substeps": self.substeps(tau),
        }
        if (
            self.tolerance
        ):  # Stored models are matched by these settings, and older ones lack motion.
            entries = dataclasses.asdict(self.tolerance).items()
            return settings | {"tolerance": {k: x for k, x in entries if x or k != "motion"}}
        return settings
