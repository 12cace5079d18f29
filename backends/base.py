"""What the priors share: checks on a step's arguments, and the choice of substeps."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, UnsupportedError, count, positive
from hybridflow.protocols import Points, Posed
from hybridflow.spaces.grid import label, prior_points
from hybridflow.spaces.problem import Problem
from hybridflow.support import ranks
from hybridflow.support.abilities import Advance, bounded, exceeds_float32
from hybridflow.support.channels import channel_count, field_rms, field_scales, relative_rms
from hybridflow.support.memory import keep_freed_blocks
from hybridflow.support.tensors import white_noise

MAX_SUBSTEPS = 4096


class SteppedPrior:
    """A prior that covers `tau` in equal substeps: as many as given, or the fewest stable."""

    name: ClassVar[str]
    takes_shocks = False

    def __init__(
        self,
        problem: Posed,
        points: int | Sequence[int] | None = None,
        substeps: int | None = None,
    ) -> None:
        keep_freed_blocks()
        self.problem = problem
        self._configure(points, substeps)

    def _configure(self, points: int | Sequence[int] | None, substeps: int | None) -> None:
        self._substeps = None if substeps is None else count("substeps", substeps)
        self._chosen: dict[float, int] = {}
        self.points = prior_points(points, self.problem.points)
        self._advance = self._solver()

    @functools.cached_property
    def _needs_float64(self) -> bool:
        return exceeds_float32(self.problem)

    def _solver(self) -> Advance:
        raise NotImplementedError

    def configured(self, points: Points, substeps: int | None) -> Self:
        """The same solver on another grid, or with other substeps."""
        other = copy.copy(self)
        other._configure(points, substeps)
        return other

    def for_problem(self, problem: Posed) -> Self:
        """The same prior for another discretisation of its problem."""
        other = copy.copy(self)
        other.problem = problem
        return other.configured(self.points, self._substeps)

    def __repr__(self) -> str:
        return f"{type(self).__name__} on {label(self.points)} points"

    def step(self, state: Tensor, tau: float) -> Tensor:
        """The state `(batch, channel, *points)` one `tau` later, in float32 or float64."""
        self._check(state)
        return self._stepped(state, tau, self.substeps(tau))

    def _check(self, state: Tensor) -> None:
        shape = (channel_count(self.problem.state_fields), *ranks.shape(self.points))
        if state.shape[1:] != shape or state.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"This prior steps float32 or float64 states of shape (batch, *{shape}), not "
                f"{state.dtype} of shape {tuple(state.shape)}."
            )

    def _stepped(self, state: Tensor, tau: float, substeps: int) -> Tensor:
        wide = state.double() if self._needs_float64 else state
        return self._advance(wide, tau / substeps, substeps).to(state.dtype)

    def substeps(self, tau: float) -> int:
        """How many substeps a step of `tau` takes."""
        if type(tau) is not float or not 0 < tau < math.inf:
            tau = positive("tau", tau)
        if self._substeps is None and tau not in self._chosen:
            limit = bounded(self._advance)
            self._chosen[tau] = limit.least_substeps(tau) if limit else self._fewest_stable(tau)
        return self._substeps or self._chosen[tau]

    def can_refine(self, tau: float) -> bool:
        """Whether the number of substeps was left to us, and can still be doubled."""
        return self._substeps is None and self.substeps(tau) < MAX_SUBSTEPS

    def is_unstable(self, state: Tensor, tau: float, scales: Tensor) -> bool:
        """Whether a step from `state` depends much on the number of substeps.

        Some dependence is only time error, unless noise grows too. But an explicit scheme can also
        settle on a false state, where noise decays. Then most of the step is in doubt.
        """
        substeps, fields = self.substeps(tau), self.problem.state_fields
        usual, finer = (self._stepped(state, tau, n) for n in (substeps, 2 * substeps))
        floor = field_rms(1000 * torch.finfo(state.dtype).eps * (state.abs() + scales), fields)
        shares = field_rms(usual - finer, fields) / (field_rms(finer - state, fields) + floor)
        if not shares.max() < 0.5:
            return True
        if limit := bounded(self._advance):  # At a shock, noise grows however short the substep.
            return self._substeps is None and limit.outruns(state, tau / substeps)
        doubtful = (shares.amax(1) > 0.05).nonzero().flatten().tolist()
        return any(not self._stable(state[k : k + 1].double(), tau / substeps) for k in doubtful)

    def adopt_substeps(self, tau: float, substeps: int) -> None:
        """Take so many substeps, if their number was left to us."""
        self._chosen[tau] = substeps

    def settings(self, tau: float) -> dict[str, Any]:
        """The backend's name and the arguments that build this prior again."""
        return {"backend": self.name, "points": list(self.points), "substeps": self.substeps(tau)}

    def _stable(self, state: Tensor, size: float) -> bool:
        """Stable means that noise on `state` decays, or grows as it does with half the substep."""
        fields = self.problem.state_fields
        scales = field_scales(state, fields, lambda x: self._advance(x, size, 1))
        pair = torch.cat([state, state + 1e-7 * scales * white_noise(state)])

        def spread(size: float, substeps: int) -> float:
            moved = self._advance(pair, size, substeps)
            before, after = (relative_rms(x[1:] - x[:1], scales) for x in (pair, moved))
            return float(after / before)

        coarse = spread(size, 32)
        if coarse <= 1 or not math.isfinite(coarse):
            return coarse <= 1
        return 2 / 3 < spread(size / 2, 64) / coarse < 3 / 2

    def _fewest_stable(self, tau: float) -> int:
        state = self.problem.space.resample(self.problem.initial_state(), self.points)

        def stable(substeps: int) -> bool:
            # At the very limit, a short trial misses slow growth, and stiff modes do not decay.
            return self._stable(state, 1.05 * tau / substeps)

        enough = 1
        while not stable(enough):
            enough *= 2
            if enough > MAX_SUBSTEPS:
                raise InstabilityError(
                    f"The {self.name} prior is not stable with {MAX_SUBSTEPS} substeps of tau = "
                    f"{tau:g}. Check the signs of the diffusion terms and that the equations are "
                    "finite on the initial state, or lower tau, or use the spectral backend."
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
