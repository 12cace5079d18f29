"""The recursion of Eq. 18, guarded, with its error estimate, streamed to a file."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InstabilityError, count
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.snapshots import snapshot
from hybridflow.hybrid.stepper import Stepper
from hybridflow.running.estimate import ErrorTransport
from hybridflow.running.guard import BLOCK, Guard
from hybridflow.storage.rollout_files import Layout, Writer
from hybridflow.storage.safe_writes import StorageError
from hybridflow.storage.tensor_files import fingerprint
from hybridflow.support.progress import progress_bar
from hybridflow.support.tensors import rms


@dataclass(frozen=True)
class Options:
    """Those of `Hybrid.rollout` that decide what is computed and written."""

    every: int = 1
    estimate: bool = False
    guard: bool = True
    corrected: bool = True
    tile: int | None = None


class Position(NamedTuple):
    step: int
    state: Tensor  # on the stepper's grid
    error: Tensor | None  # on the target grid
    fell_back: bool = False


@dataclass(frozen=True)
class Rollout:
    """The steps run on the guard's grid, which holds all their modes. Output is on the target."""

    target: Stepper
    guard: Guard
    transport: ErrorTransport | None
    initial: Tensor

    @classmethod
    def of(cls, parts: Assembly, initial: Any, options: Options) -> "Rollout":
        stepper, states = parts.stepper, parts.states(initial)
        if options.tile is not None and stepper.corrector is not None:
            stepper = stepper.using(stepper.corrector.tiled(count("tile", options.tile)))
            states = states.cpu()
        states, working = stepper.project(states, states), stepper.on_working_grid()
        usual = parts.report.get("prior_residual", math.inf)
        return cls(
            stepper,
            Guard(working if options.corrected else working.using(None), usual, options.guard),
            ErrorTransport(stepper.space, working) if options.estimate else None,
            states,
        )

    def start(self) -> Position:
        state = self.target.space.resample(self.initial, self.guard.stepper.space.points)
        return Position(
            0, state, None if self.transport is None else torch.zeros_like(self.initial)
        )

    def on_target(self, position: Position) -> Tensor:
        if not position.step:
            return self.initial
        state = self.target.space.resample(position.state, self.target.space.points)
        # Interpolation need not keep a constraint, such as positivity, between the grid points.
        return state if state is position.state else self.target.project(state, state)

    def positions(self, now: Position, steps: int) -> Iterator[Position]:
        while now.step < steps:
            size = min(BLOCK - now.step % BLOCK, steps - now.step)
            for state, fell_back in self.guard.block(now.state, now.step, size):
                after = Position(now.step + 1, state, None, fell_back)
                if self.transport is not None and now.error is not None:
                    pair = self.on_target(now), self.on_target(after)
                    after = after._replace(error=self.transport(now.error, *pair, fell_back))
                now = after
                yield now

    @torch.inference_mode()
    def stream(
        self, path: Path, layout: Layout, steps: int, resume: bool, label: str | None
    ) -> None:
        now = self.start()
        writer = Writer(path, layout, steps, now.state, keep=resume and path.exists())

        def record(position: Position, last: bool = False) -> None:
            step, state, error, fell_back = position
            if writer.wants(step):
                writer.write_state(step, self.on_target(position))
            writer.write_diagnostics(step, fell_back, None if error is None else rms(error))
            if last or step % BLOCK == 0 or step == steps:
                writer.commit(step, state, error)

        with contextlib.closing(writer), progress_bar(label or "", steps, bool(label)) as bar:
            if saved := writer.restart():
                step, state, error = saved
                now = Position(
                    step, state.to(now.state), None if error is None else error.to(now.state)
                )
            else:
                record(now)
            bar.update(now.step)
            try:
                for now in self.positions(now, steps):  # noqa: B020
                    record(now)
                    bar.update()
            except InstabilityError as failure:
                record(now, last=True)
                # Cut the file down to the steps that were taken, if there is room to.
                with contextlib.suppress(StorageError):
                    writer.close()
                    writer = Writer(path, layout, now.step, now.state, keep=True)
                    record(now)
                    writer.close()
                raise InstabilityError(f"{failure} Steps 0 to {now.step} are in {path}.") from None


def write_rollout(
    parts: Assembly,
    steps: int,
    initial: Any,
    options: Options,
    path: Path,
    resume: bool = False,
    label: str | None = None,
) -> None:
    """Roll out to the file `path`. A `label` shows a progress bar."""
    run, space = Rollout.of(parts, initial, options), parts.stepper.space
    inputs: list[object] = [parts.identity(), snapshot(parts.stepper), run.initial]
    inputs += [options.every, options.estimate, options.guard, options.corrected]
    layout = Layout(
        space.state_fields,
        space.coordinates(),
        len(run.initial),
        np.float32 if parts.dtype == torch.float32 else np.float64,
        parts.stepper.tau,
        options.every,
        options.estimate,
        fingerprint({"": inputs}),
    )
    run.stream(path, layout, steps, resume, label)
