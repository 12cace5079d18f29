"""What the priors share: checks on a step's arguments, and the choice of substeps."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from hybridflow.errors import (
    NO_SOLUTION,
    InputError,
    InstabilityError,
    UnsupportedError,
    count,
    positive,
)
from hybridflow.method.norms import field_rms, field_scales, relative_rms
from hybridflow.method.prior import BasePrior
from hybridflow.parallel.blocks import white_noise
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.problem.base import BaseProblem
from hybridflow.problem.grid import label, prior_points
from hybridflow.problem.problem import Problem
from hybridflow.support.channels import channel_count
from hybridflow.support.memory import keep_freed_blocks
from hybridflow.support.types import Points
from hybridflow.timestepping.control import Advance, Controller, Solver, StepTolerance
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System
from hybridflow.timestepping.timed_state import stamp_of, stamped, time_of

MAX_SUBSTEPS = 4096


def step_tolerance(given: Any) -> StepTolerance | None:
    """From a user's number, or from what `settings` has stored."""
    if isinstance(given, Mapping) and given.keys() == {"absolute", "relative"}:
        return StepTolerance(tuple(given["absolute"]), given["relative"])
    return None if given is None else StepTolerance((positive("tolerance", given),))


class SteppedPrior(BasePrior):
    """A prior that covers `tau` in substeps: as many as given, or the fewest that are stable.

    It takes more where the data have a break or a pulse, or their error passes a `tolerance`.
    """

    name: ClassVar[str]
    problem: BaseProblem
    is_ours = is_imitated = True
    _observe: Callable[[Step], None] | None = None
    _is_exact = False

    def __init__(
        self,
        problem: BaseProblem,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        keep_freed_blocks()
        self.problem = problem
        self.tolerance = step_tolerance(tolerance)
        self._configure(points, substeps)

    @property
    def decomp(self) -> Decomposition:
        return self.problem.decomp

    def _configure(self, points: int | Sequence[int] | None, substeps: int | None) -> None:
        self._substeps = None if substeps is None else count("substeps", substeps)
        self._chosen: dict[float, int] = {}
        self.points = prior_points(points, self.problem.points)
        vars(self).pop("_advance", None)
        self._set_up()

    @functools.cached_property
    def _advance(self) -> Advance:
        return self._solver()

    def _set_up(self) -> None:
        self.chooses_steps = getattr(self._advance, "chooses_steps", False)
        self.is_implicit = getattr(self._advance, "is_implicit", False)

    @property
    def failure(self) -> str:
        return str(getattr(vars(self).get("_advance"), "failure", ""))

    @property
    def _is_stable(self) -> bool:
        """Whatever the number of substeps that it is asked for."""
        return self.chooses_steps or self.is_implicit or getattr(self._advance, "is_stable", False)

    @functools.cached_property
    def _needs_float64(self) -> bool:
        return self.problem.exceeds_float32

    def _solver(self) -> Advance:
        raise NotImplementedError

    def configured(self, points: Points, substeps: int | None) -> Self:
        """The same solver on another grid, or with other substeps."""
        other = copy.copy(self)
        other._configure(points, substeps)
        return other

    def observed(self, observe: Callable[[Step], None]) -> Self:
        other = copy.copy(self)
        other._observe = observe
        return other

    def smooth(self) -> Self:
        other = copy.copy(self)
        other._is_exact = True
        return other

    def on(self, decomp: Decomposition) -> Self:
        if decomp is self.decomp:
            return self
        other = self.for_problem(self.problem.on(decomp))
        other._chosen = self._chosen
        return other

    def for_problem(self, problem: BaseProblem) -> Self:
        """The same prior for another discretisation of its problem."""
        other = copy.copy(self)
        other.problem = problem
        return other.configured(self.points, self._substeps)

    def with_problem(self, problem: BaseProblem) -> "SteppedPrior":
        """The same prior for other values of the parameters."""
        return self.for_problem(problem)

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {label(self.points)} points"

    def step(self, state: Tensor, tau: float, *, t: float | None = None) -> Tensor:
        """The state `(batch, channel, *points)` one `tau` later, in float32 or float64.

        `t` is the time of `state`. By default it is the one that a state from us remembers.
        """
        self._check(state)
        t, substeps = time_of(state, t, self.problem.is_driven), self.substeps(tau)
        return stamped(self._checked_step(state, t, tau, substeps), t + tau)

    def _checked_step(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        self.problem.timeline.require(t, t + tau)
        found = self._stepped(state, t, tau, substeps)
        if self.failure:
            raise InstabilityError(f"{self.failure}. {NO_SOLUTION}")
        return found

    @property
    def has_own_step(self) -> bool:
        """Whether a subclass has replaced it."""
        return getattr(self.step, "__func__", None) is not SteppedPrior.step

    def advance(self, state: Tensor, t: float, tau: float) -> Tensor:
        if self.has_own_step:
            return super().advance(state, t, tau)
        return self._stepped(state, t, tau, self.substeps(tau))

    def _check(self, state: Tensor) -> None:
        shape = (channel_count(self.problem.state_fields), *self.decomp.shape(self.points))
        if state.shape[1:] != shape or state.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"This prior steps float32 or float64 states of shape (batch, *{shape}), not "
                f"{state.dtype} of shape {tuple(state.shape)}."
            )

    def _stepped(self, state: Tensor, t: float, tau: float, substeps: int) -> Tensor:
        wide = state.double() if self._needs_float64 else state
        intervals = self.problem.timeline.intervals(t, tau)
        return self._advance(wide, intervals, self._controller(tau, substeps)).to(state.dtype)

    def _controller(self, tau: float, substeps: int) -> Controller:
        return Controller(tau / substeps, self.tolerance, self._observe, substeps, self._is_exact)

    def substeps(self, tau: float) -> int:
        """How many substeps a step of `tau` takes."""
        if type(tau) is not float or not 0 < tau < math.inf:
            tau = positive("tau", tau)
        if self._substeps is None and tau not in self._chosen:
            with self.problem.inputs.having({}):
                is_free = self.tolerance or self._is_stable
                self._chosen[tau] = 1 if is_free else self._fewest_stable(tau)
        return self._substeps or self._chosen[tau]

    def can_refine(self, tau: float) -> bool:
        """Whether the number of substeps was left to us, and can still be doubled."""
        return self._substeps is None and self.substeps(tau) < MAX_SUBSTEPS and not self._is_stable

    def _with_known_limit(self, t: float, tau: float) -> System | None:
        """The system of a step, if it knows how long a stable substep may be."""
        if not isinstance(self._advance, Solver):
            return None
        system = self._advance.system(self.problem.timeline.intervals(t, tau))
        return system if system.longest_step else None

    def is_unstable(self, state: Tensor, t: float, tau: float, scales: Tensor) -> bool:
        """Whether a step from `state` depends much on the number of substeps.

        Some dependence is only time error, unless noise grows too. But an explicit scheme can also
        settle on a false state, where noise decays. Then most of the step is in doubt.
        """
        if self._is_stable:
            return False
        substeps, fields = self.substeps(tau), self.problem.state_fields
        usual, finer = (self._stepped(state, t, tau, n) for n in (substeps, 2 * substeps))
        floor = field_rms(
            self.decomp, 1000 * torch.finfo(state.dtype).eps * (state.abs() + scales), fields
        )
        shares = field_rms(self.decomp, usual - finer, fields) / (
            field_rms(self.decomp, finer - state, fields) + floor
        )
        if not shares.max() < 0.5:
            return True
        # At a shock, noise grows however short the substep.
        if system := self._with_known_limit(t, tau):
            chosen = self._substeps is None and not self.tolerance
            return chosen and system.outruns(
                t + tau, finer if self.problem.is_driven else state, tau / substeps
            )
        doubtful = (shares.amax(1) > 0.05).nonzero().flatten().tolist()
        if doubtful and self.problem.inputs.is_batch:  # No member can be stepped by itself.
            return True
        return any(not self._stable(state[k : k + 1].double(), t, tau / substeps) for k in doubtful)

    def adopt_substeps(self, tau: float, substeps: int) -> None:
        """Take so many substeps, if their number was left to us."""
        self._chosen[tau] = substeps

    def settings(self, tau: float) -> dict[str, Any]:
        """The backend's name and the arguments that build this prior again."""
        settings = {
            "backend": self.name,
            "points": list(self.points),
            "substeps": self.substeps(tau),
        }
        if self.tolerance:
            return settings | {"tolerance": dataclasses.asdict(self.tolerance)}
        return settings

    def _stable(self, state: Tensor, t: float, size: float) -> bool:
        """Stable means that noise on `state` decays, or grows as it does with half the substep."""

        def advance(state: Tensor, size: float, substeps: int) -> Tensor:
            return self._advance(state, [Interval(t, size * substeps)], Controller(size))

        fields = self.problem.state_fields
        scales = field_scales(self.decomp, state, fields, lambda x: advance(x, size, 1))
        pair = torch.cat([state, state + 1e-7 * scales * white_noise(self.decomp, state)])

        def spread(size: float, substeps: int) -> float:
            moved = advance(pair, size, substeps)
            before, after = (
                relative_rms(self.decomp, x[1:] - x[:1], scales) for x in (pair, moved)
            )
            return float(after / before)

        coarse = spread(size, 32)
        if coarse <= 1 or not math.isfinite(coarse):
            return coarse <= 1
        return 2 / 3 < spread(size / 2, 64) / coarse < 3 / 2

    def _fewest_stable(self, tau: float) -> int:
        initial = self.problem.initial_state()
        state, t = self.problem.space.resample(initial, self.points), stamp_of(initial) or 0.0
        if (system := self._with_known_limit(t, tau)) and system.longest_step:
            return math.ceil(tau / system.longest_step)

        def stable(substeps: int) -> bool:
            # At the very limit, a short trial misses slow growth, and stiff modes do not decay.
            return self._stable(state, t, 1.05 * tau / substeps)

        enough = 1
        while not stable(enough):
            enough *= 2
            if enough > MAX_SUBSTEPS:
                raise InstabilityError(
                    f"The {self.name} prior is not stable with {MAX_SUBSTEPS} substeps of tau = "
                    f"{tau:g}. Check the signs of the diffusion terms and that the equations are "
                    "finite on the initial state, or lower tau, or use the spectral backend. If "
                    'the problem is stiff, give it scheme = "implicit".'
                )
        too_few = enough // 2
        while enough - too_few > max(1, enough // 16):
            middle = (enough + too_few) // 2
            too_few, enough = (too_few, middle) if stable(middle) else (middle, enough)
        return enough


def torch_problem(problem: object, backend: str) -> Problem:
    """`problem`, if a torch backend can take it."""
    if not isinstance(problem, Problem):
        raise UnsupportedError(
            f"The {backend} backend needs a hybridflow.Problem. Only the dedalus backend takes a "
            "function that builds a Dedalus problem."
        )
    return problem
