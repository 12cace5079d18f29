"""Candidate solvers, and timed runs of them to the end time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybridflow.backends.registry import takes_tuning, tuned
from hybridflow.core.prior import BasePrior
from hybridflow.core.space import OfTwoStates, Space
from hybridflow.equations.pde import Linear
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.correctors import DefaultCorrector, Design
from hybridflow.hybrid.stepper import SpaceTransfer, Stepper
from hybridflow.protocols import Array, Points
from hybridflow.spaces.discretisation import UNTUNED, Tuning
from hybridflow.support.channels import medians
from hybridflow.support.stamps import stamp_of
from hybridflow.training.probing import default_design

MOST_JUDGED = 16  # writes


@dataclass(frozen=True)
class Setting:
    """A plain solver, or with a `ratio` a hybrid that has the defect and no network."""

    points: Points  # where the state lives: the solver's grid, or the working grid
    steps: int = 1  # from one write to the next
    wide: bool = False  # float64
    tuning: Tuning = UNTUNED
    ratio: float = 0  # of the working grid to the prior's
    substeps: int = 1  # of a hybrid's prior
    damping: float = 0
    plain_midpoint: bool = False
    tolerance: float | None = (
        None  # for each step of a plain solver, which then takes `steps` or more
    )

    def on(self, points: Points) -> "Setting":
        return dataclasses.replace(self, points=points)

    def taking(self, steps: float) -> "Setting":
        return dataclasses.replace(self, steps=max(1, math.ceil(steps)))


@dataclass(frozen=True, eq=False)
class Trial:
    setting: Setting
    states: list[Tensor]  # at the judged writes, on its own grid; fewer if it blew up
    seconds: float  # for the whole run, without set-up; infinite if it blew up

    @property
    def finished(self) -> bool:
        return self.seconds < math.inf


class TooSlow(Exception):
    """A trial would take longer than the limit."""


class Trials:
    """Runs settings around the prior of `parts`, whose `tau` is the time between two writes."""

    def __init__(self, parts: Assembly, writes: int, tick: Callable[[], object]) -> None:
        self.parts, self.writes, self._tick = parts, writes, tick
        self.target = parts.stepper.space
        self.layout, initial = parts.layout, parts.initial_state()
        self.began = stamp_of(initial) or 0.0
        self.target.timeline.require(self.began, self.time(writes))
        initial = initial.to(parts.device)
        self.initial = parts.stepper.project(initial, initial, self.began)
        self.is_ours = parts.stepper.prior.is_ours  # Only then is its grid ours to choose.
        self.can_tune = takes_tuning(parts.prior)
        self.is_low_order = self.target.error_ratio is not None
        early = np.geomspace(1, writes, MOST_JUDGED // 2)
        self.judged = sorted({*map(round, early), *map(round, np.linspace(1, writes, 10))})
        self.limit = math.inf  # seconds
        self.done: dict[Setting, Trial] = {}
        self._grid = functools.cache(self._new_grid)

    def _new_grid(self, points: Points) -> tuple[Space, Sequence[OfTwoStates]]:
        space = self.target.coarsened(points)
        return (
            space,
            self.parts.stepper.constraints if space is self.target else space.projections(),
        )

    def time(self, write: int) -> float:
        return self.began + write * self.parts.tau

    def split(self, trial: Trial) -> tuple[Linear, ...]:
        """One that is worth a trial, for a solution like that of `trial`."""
        return self.target.split(torch.cat(trial.states), list(map(self.time, self.judged)))

    def tau(self, setting: Setting) -> float:
        return self.parts.tau / self.stride(setting)

    def stride(self, setting: Setting) -> int:
        """A plain solver of ours goes from write to write in one step, with substeps."""
        return 1 if self.is_ours and not setting.ratio else setting.steps

    def prior_points(self, setting: Setting) -> Points:
        if not self.is_ours:
            return self.parts.prior.points
        if setting.ratio <= 1:
            return setting.points
        points = (min(n, max(4, 2 * round(n / setting.ratio / 2))) for n in setting.points)
        return self.target.suited(tuple(points), self.target.points)

    def prior(self, setting: Setting) -> BasePrior:
        if not self.is_ours:
            return self.parts.stepper.prior
        prior = tuned(
            self.parts.stepper.prior, self.prior_points(setting), setting.tuning, setting.tolerance
        )
        substeps = setting.substeps if setting.ratio else setting.steps
        if self.is_low_order and setting.ratio:
            substeps = prior.substeps(self.tau(setting))
        prior.adopt_substeps(self.tau(setting), substeps)
        return prior

    def fewest_steps(self, setting: Setting) -> int:
        """That are stable on the initial state. In flux form that is known, and else it is dear."""
        if not self.is_ours:
            return setting.steps
        own = tuned(self.parts.stepper.prior, setting.points, setting.tuning)
        if self.is_low_order:
            return own.substeps(self.parts.tau)
        return setting.steps * own.substeps(self.parts.tau / setting.steps)

    def step_errors(self, setting: Setting) -> Array:
        """Those that the integrator of a plain solver estimates, in each step of a run."""
        stepper, errors = self.stepper(setting), list[float]()
        prior = stepper.prior.observed(lambda step: errors.append(step.error))
        self.timed(setting, dataclasses.replace(stepper, prior=prior), self.writes)
        return np.array(errors)

    def design(self, setting: Setting) -> Design:
        return dataclasses.replace(
            default_design(setting.points),
            defect=True,
            damping=setting.damping,
            plain_midpoint=setting.plain_midpoint,
        )

    def start(self, setting: Setting) -> Tensor:
        dtype = torch.float64 if setting.wide else torch.float32
        return self.target.resample(self.initial.to(dtype), setting.points)

    def stepper(self, setting: Setting) -> Stepper:
        """On the setting's own grid."""
        (space, projections), prior = self._grid(setting.points), self.prior(setting)
        tau = self.tau(setting)
        stepper = Stepper(
            space, prior, tau, SpaceTransfer(space, prior.points), projections, start=self.began
        )
        if not setting.ratio:
            return stepper
        with torch.random.fork_rng([]):
            corrector = DefaultCorrector(space, self.design(setting), prior, tau)
        corrector.to(self.initial.device).network_on = False
        corrector.level.copy_(medians(self.layout, self.start(setting)))
        return stepper.using(corrector)

    def run(self, setting: Setting) -> Trial:
        if setting not in self.done:
            self.done[setting] = self.timed(setting, self.stepper(setting), self.writes)
            self._tick()
        return self.done[setting]

    @torch.inference_mode()
    def timed(self, setting: Setting, stepper: Stepper, writes: int) -> Trial:
        """The first step holds the set-up, so the others stand for it, unless steps differ."""
        state, states, stride = self.start(setting), list[Tensor](), self.stride(setting)
        first = 0 if setting.tolerance else 1  # A run that chooses its steps may spend most there.
        began, pace = self.layout.clock(), 0.0
        for step in range(1, writes * stride + 1):
            state = stepper(state, stepper.time(step - 1))
            if step == first:
                pace, began = self.layout.clock() - began, self.layout.clock()
            if step % stride and step % 50:
                continue
            if not self.layout.is_finite(state):
                return Trial(setting, states, math.inf)
            if step > first:
                pace = (self.layout.clock() - began) / (step - first)
                if pace * (self.writes * stride if first else step) > self.limit:
                    raise TooSlow
            if step % stride == 0 and step // stride in self.judged:
                states.append(state)
        return Trial(setting, states, pace * self.writes * stride)

    def on_grid(self, trial: Trial, points: Points) -> Iterator[Tensor]:
        return (self.target.resample(state, points) for state in trial.states)

    def size(self, field: Tensor) -> float:
        """The RMS, as `Trajectory.rmse` takes it."""
        return float(np.nan_to_num(float(self.layout.rms(field.double())), nan=1e150, posinf=1e150))

    def gaps(self, first: Trial, second: Trial, points: Points) -> Array:
        """At each judged write, on a grid of `points`."""
        pairs = zip(self.on_grid(first, points), self.on_grid(second, points))
        return np.array([self.size(a - b) for a, b in pairs])
