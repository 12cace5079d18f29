"""Finds by trial how many substeps an explicit solver needs to be stable."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridflow.errors import InstabilityError
from hybridflow.method.norms import field_rms, field_scales, relative_rms
from hybridflow.parallel.blocks import white_noise
from hybridflow.problem.base import BaseProblem
from hybridflow.support.types import Points
from hybridflow.timestepping.control import Advance, Controller
from hybridflow.timestepping.intervals import Interval
from hybridflow.timestepping.system import System

MAX_SUBSTEPS = 4096  # A problem that needs more in each step is stiff, or ill posed.
_NOISE = 1e-7  # of a field's scale: small enough to evolve linearly, and far above round-off
_TRIAL_SUBSTEPS = 32  # enough for an unstable mode to outgrow the others
_SAME_GROWTH = 1.5  # Growth that changes by less than this factor with the substep is physical.
_MARGIN = 1.05  # At the very limit, a short trial misses slow growth, and stiff modes do not decay.
_RESOLUTION = 16  # The search ends once it knows the number to one part in so many.
# Shares of a step's change by which it may depend on the number of substeps. Below the first that
# is the error in time. Above the second the step is wrong, even if it has settled on a false state
# where noise decays.
_SUSPECT, _WRONG = 0.05, 0.5
_ROUND_OFF = 1000  # machine epsilons, which a step may gather. A smaller change says nothing.


@dataclass(frozen=True)
class SubstepStability:
    """Tests the substeps of `solver`, which steps `problem` on some grid, for stability."""

    problem: BaseProblem
    solver: Advance

    def _with_known_limit(self, t: float, tau: float) -> System | None:
        """Return the discretised equations from `t` to `t + tau` if they know their CFL limit.

        Returns None for a scheme whose stability has to be found by trial.
        """
        return self.solver.with_known_limit(self.problem.timeline.intervals(t, tau))

    def is_stable(self, state: Tensor, t: float, dt: float) -> bool:
        """Test whether the substep `dt` is stable, by following a tiny perturbation of `state`.

        It is stable if the perturbation decays, or if its growth is physical: about the same with
        substeps of `dt/2`. `state` is `(1, channel, *points)` in float64, at the time `t`.
        """
        decomp, fields = self.problem.decomp, self.problem.state_fields

        def advance(state: Tensor, dt: float, substeps: int) -> Tensor:
            return self.solver(state, [Interval(t, dt * substeps)], Controller(dt))

        scales = field_scales(decomp, state, fields, lambda x: advance(x, dt, 1))
        pair = torch.cat([state, state + _NOISE * scales * white_noise(decomp, state)])

        def growth(dt: float, substeps: int) -> float:
            moved = advance(pair, dt, substeps)
            before, after = (relative_rms(decomp, x[1:] - x[:1], scales) for x in (pair, moved))
            return float(after / before)

        coarse = growth(dt, _TRIAL_SUBSTEPS)
        if coarse <= 1 or not math.isfinite(coarse):
            return coarse <= 1
        return 1 / _SAME_GROWTH < growth(dt / 2, 2 * _TRIAL_SUBSTEPS) / coarse < _SAME_GROWTH

    def fewest_substeps(self, points: Points, tau: float, backend: str) -> int:
        """The fewest stable substeps in a step of `tau` from the initial state, by bisection."""
        initial = self.problem.timed_state()
        state, t = self.problem.space.resample(initial.values, points), initial.time
        if (system := self._with_known_limit(t, tau)) and system.longest_step:
            return math.ceil(tau / system.longest_step)
        enough = 1
        while not self.is_stable(state, t, _MARGIN * tau / enough):
            enough *= 2
            if enough > MAX_SUBSTEPS:
                raise InstabilityError(
                    f"The {backend} prior is not stable with {MAX_SUBSTEPS} substeps of tau = "
                    f"{tau:g}. Check the signs of the diffusion terms and that the equations are "
                    "finite on the initial state, or lower tau, or use the spectral backend. If "
                    'the problem is stiff, give it scheme = "implicit".'
                )
        too_few = enough // 2
        while enough - too_few > max(1, enough // _RESOLUTION):
            middle = (enough + too_few) // 2
            if self.is_stable(state, t, _MARGIN * tau / middle):
                enough = middle
            else:
                too_few = middle
        return enough

    def needs_more(
        self,
        state: Tensor,
        results: Sequence[Tensor],
        t: float,
        tau: float,
        substeps: int,
        scales: Tensor,
        heeds_limit: bool,
    ) -> bool:
        """Whether the step of `tau` from `state` at the time `t` is unstable with `substeps`.

        `results` has that step with `substeps` and with twice as many, and `scales` the typical
        size of each channel. With `heeds_limit`, a step past the scheme's CFL limit is unstable.
        """
        decomp, fields, (usual, finer) = self.problem.decomp, self.problem.state_fields, results
        noise = _ROUND_OFF * torch.finfo(state.dtype).eps * (state.abs() + scales)
        change = field_rms(decomp, finer - state, fields) + field_rms(decomp, noise, fields)
        shares = field_rms(decomp, usual - finer, fields) / change
        if not shares.max() < _WRONG:
            return True
        if system := self._with_known_limit(t, tau):  # At a shock, noise grows with any substep.
            fastest = finer if self.problem.is_driven else state
            return heeds_limit and system.outruns(t + tau, fastest, tau / substeps)
        suspects = (shares.amax(1) > _SUSPECT).nonzero().flatten().tolist()
        if suspects and self.problem.inputs.is_batch:  # No member can be stepped by itself.
            return True
        return not all(self.is_stable(state[[k]].double(), t, tau / substeps) for k in suspects)
