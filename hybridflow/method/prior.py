"""The base class of priors (the cheap solvers of Eq. 8), and an adapter for a user's own."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import UnsupportedError
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.groups import ProcessGroup
from hybridflow.protocols import Prior
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Points
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import TimedState


class BasePrior:
    """The interface of a prior: the cheap solver whose time steps a hybrid corrects.

    A prior never changes: a method that adjusts it returns a copy.

    The defaults describe a black box, of which only `step` is known, so a request for other
    substeps or another grid returns the same prior. The backends override them.

    Attributes:
        accuracy: The order of the prior's stencils, or None if it is spectral.
        is_imitated: Whether the defect may assume that the prior's spatial derivatives are those
            of `accuracy`.
        is_configurable: Whether `configured` and `with_substeps` have an effect.
        chooses_steps: Whether the substeps follow a CFL condition, and so are always stable.
        is_implicit: Whether the substeps are stable at any length, and follow their error.
        takes_shocks: Whether `for_shocks` can give a prior in flux form.
        passes_gradients: Whether autograd can follow a step.
        follows_inputs: Whether a step reads the present values of the problem's symbolic
            parameters, so that they can take a batch or a gradient.
        varies_on_blocks: Whether a run with other parameter values can split its grid among ranks.
        widest_dtype: The most precise type that `step` takes, or None for the model's alone.
        group: The processes that run the prior, if there are several.
    """

    problem: Any
    points: Points
    step: Callable[..., Tensor]
    accuracy: int | None = None
    is_imitated = is_configurable = chooses_steps = is_implicit = takes_shocks = False
    passes_gradients = varies_on_blocks = True
    widest_dtype: torch.dtype | None = None
    group: ProcessGroup | None = None

    def advance(self, state: Tensor, t: float, tau: float) -> Tensor:
        """The state `(batch, channel, *points)` one `tau` after the time `t`.

        `step` is given the keywords `t` and `parameters` if it takes them.
        """
        keywords: dict[str, Any] = {"t": t} if "t" in self._keywords else {}
        if "parameters" in self._keywords:
            keywords["parameters"] = {
                name: np.asarray(value) if isinstance(value, LazyArray) else value
                for name, value in getattr(self.problem, "all_parameters", {}).items()
            }
        # A user's step may hand its state on to the public step of one of our priors.
        return self.step(TimedState(state, t).for_user(), tau, **keywords)

    @functools.cached_property
    def _keywords(self) -> list[str]:
        try:
            return list(inspect.signature(self.step).parameters)[2:]
        except ValueError:
            return []

    @property
    def as_given(self) -> Prior:
        """This prior as the user passed it: the object itself, or the one that an adapter wraps."""
        return self

    @property
    def knows_time(self) -> bool:
        """Whether the prior's `step` takes the keyword `t`, and so is told the current time."""
        return "t" in self._keywords

    @property
    def follows_inputs(self) -> bool:
        """Whether a step can keep parameters symbolic, for a batch of values or a gradient."""
        return False

    @property
    def tolerance(self) -> StepTolerance | None:
        """The tolerance on each substep's local error, or None if there is no error control."""
        return None

    @property
    def tuning(self) -> Any:
        """A spectral solver's time-saving choices (operator split, dealiasing), or else None."""
        return None

    @property
    def failure(self) -> str:
        """Why, when and where the last step failed, if it did and the solver knows. Else ""."""
        return ""

    def settings(self, tau: float) -> dict[str, Any]:
        """The backend's name and the arguments that build this prior again, as plain data."""
        raise NotImplementedError

    def substeps(self, tau: float) -> int:
        """Return the solver's number of substeps in a step of `tau`: the least, if it adapts."""
        return 1

    def fewest_stable(self, tau: float) -> int:
        """The fewest equal substeps that are stable in a step of `tau`, or 1 if that is unknown."""
        return 1

    def can_refine(self, tau: float) -> bool:
        """Whether doubling the substeps of a step of `tau` is allowed, and may cure a blow-up."""
        return False

    def is_unstable(self, state: Tensor, t: float, tau: float, scales: Tensor) -> bool | None:
        """Whether a step from `state` needs more substeps, or None if the prior cannot tell.

        `state` is on the prior's grid, and `scales` has the typical size of each channel.
        """
        return None

    def with_substeps(self, tau: float, substeps: int) -> Self:
        """A prior that takes `substeps` in a step of `tau`, unless the user fixed their number."""
        return self

    def configured(self, points: Points, substeps: int | None) -> Self:
        """Return this solver on a grid of `points`, with a fixed number of `substeps` in a step.

        If `substeps` is None, it takes the fewest that are stable.
        """
        return self

    def observed(self, observe: Callable[[Step], None] | None) -> Self:
        """A prior that calls `observe` after each substep, if its solver shows them."""
        return self

    def with_exact_solves(self) -> Self:
        """Return this prior with its iterative solves run to round-off, for accurate gradients."""
        return self

    def on(self, decomp: Decomposition) -> Self:
        """Return this prior for states that are split among MPI ranks as `decomp` says."""
        return self

    def rediscretised(self, problem: Any) -> "BasePrior":
        """Return this solver for `problem`: the same PDE in another discretisation or grid."""
        raise NotImplementedError

    def with_parameters_of(self, problem: Any) -> "BasePrior":
        """Return this solver for `problem`: the same equations with other parameter values."""
        return self.rediscretised(problem)

    def for_shocks(self, decomp: Decomposition) -> "BasePrior | None":
        """Return this prior in conservative flux form, which can capture shocks.

        Returns None if it has no such form for a grid that is split among ranks as `decomp` says.
        """
        return None

    @property
    def steps_modes(self) -> bool:
        """Whether it has `advance_modes`."""
        return False

    def advance_modes(self, coefficients: Tensor, t: float, tau: float) -> Tensor:
        """Do as `advance` does, with a lifted state's spectral coefficients on the prior's grid."""
        raise NotImplementedError

    def group_for_blocks(self) -> ProcessGroup | None:
        """Return the MPI ranks among which the grid can be split, or None if it cannot be."""
        return None

    def group_for_members(self) -> ProcessGroup | None:
        """Return the MPI ranks that can share out the runs of a parameter sweep, or None."""
        return None


class _UsersPrior(BasePrior):
    """Adapts a user's own solver, which has only `problem`, `points` and `step`, to `BasePrior`."""

    def __init__(self, prior: Prior) -> None:
        self._prior: Any = prior
        self.problem, self.points, self.step = prior.problem, tuple(prior.points), prior.step
        # A wrapper that forwards its attributes to one of our priors has that prior's stencils.
        self.is_imitated = getattr(prior, "is_imitated", hasattr(prior, "accuracy"))
        self.accuracy = getattr(prior, "accuracy", None)

    @property
    def as_given(self) -> Any:
        return self._prior

    def settings(self, tau: float) -> dict[str, Any]:
        if callable(getattr(self._prior, "settings", None)):
            return dict(self._prior.settings(tau))
        return {"backend": type(self._prior).__name__, "points": list(self.points)}

    def rediscretised(self, problem: Any) -> BasePrior:
        prior = copy.copy(self._prior)
        object.__setattr__(prior, "problem", problem)
        return _UsersPrior(prior)

    def with_parameters_of(self, problem: Any) -> BasePrior:
        if problem.describe() != self.problem.describe() and "parameters" not in self._keywords:
            raise UnsupportedError(
                f"{type(self._prior).__name__}.step has no keyword parameters, so it cannot be "
                "told other values. Write step(self, state, tau, parameters)."
            )
        return self.rediscretised(problem)


def adapted(prior: Prior) -> BasePrior:
    """`prior` with the whole interface of `BasePrior`: itself, or a user's object in a wrapper."""
    return prior if isinstance(prior, BasePrior) else _UsersPrior(prior)
