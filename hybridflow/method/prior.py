"""What the rest of the package asks of a prior, and a user's prior in that form."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from torch import Tensor

from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.groups import ProcessGroup
from hybridflow.protocols import Prior
from hybridflow.support.lazy import LazyArray
from hybridflow.support.types import Points
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import stamped


class BasePrior:
    """The defaults are those of a prior of which we see nothing but its steps."""

    problem: Any
    points: Points
    step: Callable[..., Tensor]
    is_ours = False  # Then its grid and its substeps can be chosen.
    is_imitated = False  # whether a defect may take its derivatives as those of `accuracy`
    accuracy: int | None = None  # the order of its stencils, or None if it is spectral
    takes_shocks = False
    chooses_steps = False  # Its substeps follow its waves, so are stable, and fall with its cells.
    is_implicit = False  # Its substeps are stable at any length, and follow their error.
    passes_gradients = True  # as far as we know
    group: ProcessGroup | None = None  # if it runs on several processes

    def advance(self, state: Tensor, t: float, tau: float) -> Tensor:
        """`step` from the time `t`, with the keywords that it takes."""
        own = getattr(self.problem, "all_parameters", {}) if "parameters" in self.keywords else {}
        parameters = {n: np.asarray(x) if isinstance(x, LazyArray) else x for n, x in own.items()}
        given = {"t": t, "parameters": parameters}
        # A step that hands its state on to one of ours passes the time on with it.
        return self.step(stamped(state, t), tau, **{name: given[name] for name in self.keywords})

    @functools.cached_property
    def keywords(self) -> list[str]:
        try:
            parameters = inspect.signature(self.step).parameters
        except ValueError:
            return []
        return [name for name in ("t", "parameters") if name in list(parameters)[2:]]

    @property
    def failure(self) -> str:
        """If its last step was not finite, and it knows: why, when and where."""
        return ""

    def observed(self, observe: Callable[[Step], None]) -> Self:
        """The same prior, which shows each of its substeps to `observe` if it can."""
        return self

    def smooth(self) -> Self:
        """The same prior, with no iteration that stops short enough to show in a gradient."""
        return self

    def on(self, decomp: Decomposition) -> Self:
        """The same prior for states that lie in the blocks of `decomp`."""
        return self

    def group_for_blocks(self) -> ProcessGroup | None:
        """The ranks that can share out the state."""
        return None

    def group_for_members(self) -> ProcessGroup | None:
        """The ranks that can share out the members of a sweep."""
        return None

    def settings(self, tau: float) -> dict[str, Any]:
        """The backend's name and the arguments that build this prior again."""
        raise NotImplementedError

    def substeps(self, tau: float) -> int:
        """How many a step of `tau` takes at least."""
        return 1

    def can_refine(self, tau: float) -> bool:
        """Whether the number of substeps was left to the prior, and can still be doubled."""
        return False

    def adopt_substeps(self, tau: float, substeps: int) -> None:
        """Take so many substeps, if their number was left to the prior."""

    def configured(self, points: Points, substeps: int | None) -> Self:
        """If it is ours: the same solver on another grid, or with other substeps."""
        return self

    def is_unstable(self, state: Tensor, t: float, tau: float, scales: Tensor) -> bool:
        """If it is ours: whether a step from `state`, on its own grid, needs more substeps."""
        return False


class _UsersPrior(BasePrior):
    """One that passes its attributes on to a prior of ours is still known as that."""

    def __init__(self, prior: Prior) -> None:
        self._prior: Any = prior
        self.problem, self.points, self.step = prior.problem, tuple(prior.points), prior.step
        self.group = getattr(prior, "group", None)
        self.is_imitated = getattr(prior, "is_imitated", hasattr(prior, "accuracy"))
        self.accuracy = getattr(prior, "accuracy", None)

    def settings(self, tau: float) -> dict[str, Any]:
        if callable(getattr(self._prior, "settings", None)):
            return dict(self._prior.settings(tau))
        return {"backend": type(self._prior).__name__, "points": list(self.points)}


def adapted(prior: Prior | BasePrior) -> BasePrior:
    return prior if isinstance(prior, BasePrior) else _UsersPrior(prior)
