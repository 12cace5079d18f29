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

from hybridflow.errors import InputError, InstabilityError, count, warn
from hybridflow.hybrid.assembly import Assembly
from hybridflow.hybrid.snapshots import snapshot
from hybridflow.hybrid.stepper import Stepper
from hybridflow.running.estimate import ErrorTransport, Estimate
from hybridflow.running.guard import BLOCK, Guard
from hybridflow.running.planned import TwinEstimate
from hybridflow.running.shocks import ADVICE, ShockWatch
from hybridflow.running.stability import MOST_CELLS, Watch, instability, too_long
from hybridflow.storage.rollout_files import open_output, read_initial
from hybridflow.storage.rollout_layout import Layout, Restart
from hybridflow.storage.rollout_writer import Writer
from hybridflow.storage.safe_writes import StorageError, locked
from hybridflow.storage.tensor_files import fingerprint
from hybridflow.support import blocks, ranks
from hybridflow.support.abilities import (
    advected,
    coordinate_system,
    survives_resampling,
    with_outputs,
)
from hybridflow.support.channels import (
    channel_count,
    field_rms,
    nearly_equal,
    own_scales,
    without_phases,
)
from hybridflow.support.progress import progress_bar
from hybridflow.support.tensors import is_finite, rms


@dataclass(frozen=True)
class Options:
    """Those of `Hybrid.rollout` that decide what is computed and written."""

    every: int = 1
    estimate: bool = False
    guard: bool = True
    corrected: bool = True
    tile: int | None = None
    fields: tuple[str, ...] | None = None
    rehearsed: bool = False  # A plan has taken these very steps, so they need no watching.


class Position(NamedTuple):
    step: int
    state: Tensor  # on the stepper's grid
    error: Tensor | None  # on the target grid
    substeps: int = 0  # of the prior, if the rollout has had to add some
    fell_back: bool = False

    def restart(self) -> Restart:
        return Restart(self.step, self.state, self.error, self.substeps)


@dataclass(frozen=True)
class Rollout:
    """The steps run on the guard's grid, which holds all their modes. Output is on the target."""

    target: Stepper
    guard: Guard
    transport: Estimate | None
    initial: Tensor
    rehearsed: bool = False

    @classmethod
    def of(cls, parts: Assembly, initial: Any, options: Options) -> "Rollout":
        stepper, states = parts.stepper, parts.states(initial)
        if options.tile is not None and stepper.corrector is not None:
            stepper = stepper.using(stepper.corrector.tiled(count("tile", options.tile)))
            states = states.cpu()
        states, working = stepper.project(states, states), stepper.on_working_grid()
        plan = parts.report.get("plan")
        if plan and stepper.corrector is None:
            working = stepper.on(stepper.space.coarsened(stepper.prior.points))
        # Finding the scales takes a few steps, and a plan's are long.
        needs_scales = options.estimate or not options.rehearsed
        scales = (
            stepper.scales_for(states)
            if needs_scales
            else own_scales(states, stepper.space.state_fields)
        )
        transport: Estimate | None = None
        if options.estimate and plan and plan["twin"]:
            transport = TwinEstimate(stepper, plan["twin"], states, scales)
        elif options.estimate:
            transport = ErrorTransport(stepper.space, working, states, scales)
        watch = Watch(working if options.corrected else working.using(None), scales)
        usual = parts.report.get("prior_residual", math.inf)
        return cls(
            stepper,
            Guard(watch, usual, options.guard and not options.rehearsed),
            transport,
            states,
            options.rehearsed,
        )

    def start(self) -> Position:
        state = self.target.space.resample(self.initial, self.guard.stepper.space.points)
        return Position(
            0, state, None if self.transport is None else self.transport.start(self.initial)
        )

    def on_target(self, position: Position) -> Tensor:
        if not position.step:
            return self.initial
        state = self.target.space.resample(position.state, self.target.space.points)
        if state is position.state:
            return state
        # Interpolation need not keep a constraint, such as positivity, between the grid points.
        for projection in (*self.target.constraints, *self.target.extra):
            state = state if survives_resampling(projection) else projection(state, state)
        return state

    def _block(self, now: Position, size: int) -> Iterator[tuple[Tensor, bool]]:
        if not self.rehearsed:
            yield from self.guard.block(now.state, now.step, size)
            return
        state = now.state
        for step in range(now.step + 1, now.step + size + 1):
            state = self.guard.stepper(state)
            if not is_finite(state):
                raise instability(self.guard.stepper, state, step)
            yield state, False

    def positions(self, now: Position, steps: int) -> Iterator[Position]:
        self.guard.watch.use_substeps(now.substeps)
        scales = self.guard.watch.scales
        shocks = None if self.rehearsed else ShockWatch(self.target, self.initial, scales)
        stepper, tau = self.guard.stepper, self.target.tau
        # A plain solver just takes substeps.
        plain = stepper.corrector is None and stepper.prior.points == stepper.space.points
        flow = None if plain or self.rehearsed else advected(stepper.space)
        while now.step < steps:
            if flow and (cells := flow.cells_crossed(now.state, tau)) > MOST_CELLS:
                warn(too_long(now.step, cells, tau))
                flow = None
            size = min(BLOCK - now.step % BLOCK, steps - now.step)
            for state, fell_back in self._block(now, size):
                after = Position(now.step + 1, state, None, self.guard.watch.substeps, fell_back)
                if self.transport is not None and now.error is not None:
                    pair = self.on_target(now), self.on_target(after)
                    error = self.transport(now.error, *pair, self.guard.stepper.prior, fell_back)
                    after = after._replace(error=error)
                now = after
                yield now
            if shocks and shocks.sees(now.state):
                warn(ADVICE.format(step=now.step))
                shocks = None

    def _record(self, writer: Writer, position: Position, commit: bool) -> None:
        step, error = position.step, position.error
        if writer.wants(step):
            writer.write_state(step, self.on_target(position))
        writer.write_diagnostics(step, fallback=position.fell_back)
        if self.transport is not None and error is not None:
            error = self.transport.total(error, lambda: self.on_target(position))
            fields = without_phases(self.target.space.state_fields)
            writer.write_diagnostics(
                step,
                estimated_error=rms(error[:, : channel_count(fields)].double()).cpu().numpy(),
                field_error=field_rms(error, fields).cpu().numpy(),
                field_size=self.transport.sizes(position.state)[:, : len(fields)].cpu().numpy(),
            )
        if commit:
            writer.commit(position.restart())

    @torch.inference_mode()
    def stream(self, path: Path, layout: Layout, steps: int, keep: bool, label: str | None) -> None:
        now = self.start()
        writer = Writer(path, layout, steps, now.restart(), keep)
        with contextlib.closing(writer), progress_bar(label or "", steps, bool(label)) as bar:
            if writer.saved:
                step, state, error, substeps = writer.saved
                error = None if error is None else error.to(now.state)
                now = Position(step, state.to(now.state), error, substeps)
                if step == steps:
                    writer.write_state(step, self.on_target(now))
                writer.commit(now.restart())
            else:
                self._record(writer, now, commit=True)
            bar.update(now.step)
            try:
                for now in self.positions(now, steps):  # noqa: B020
                    self._record(writer, now, commit=now.step % BLOCK == 0 or now.step == steps)
                    bar.update()
            except InstabilityError as failure:
                self._record(writer, now, commit=True)
                # End the file with the last good step, if there is room to.
                with contextlib.suppress(StorageError):
                    writer.close()
                    writer = Writer(path, layout, now.step, now.restart(), keep=True)
                    self._record(writer, now, commit=True)
                    writer.close()
                raise InstabilityError(f"{failure} Steps 0 to {now.step} are in {path}.") from None


def _require_same_run(path: Path, run: Rollout, model: list[object], choices: list[object]) -> None:
    """The initial state is compared within round-off: its last bits can vary between processes."""
    with open_output(path) as file:
        if file.attrs["hybridflow_version"] == 1:  # Its fingerprint covers that state's bits.
            same = file.attrs["fingerprint"] == fingerprint(
                {"": [*model, blocks.whole(run.initial), *choices]}
            )
        else:
            same = file.attrs["fingerprint"] == fingerprint({"": [*model, *choices]})
            if same:
                first = torch.from_numpy(read_initial(file))
                same = nearly_equal(first, run.initial, run.guard.watch.scales)
    if not same:
        raise InputError(
            f"{path} comes from another model, initial state or options, so it cannot be resumed. "
            "Choose another name, or use --overwrite."
        )


def write_rollout(
    parts: Assembly,
    steps: int,
    initial: Any,
    options: Options,
    path: Path,
    resume: bool = False,
    label: str | None = None,
    durable: bool = False,
) -> None:
    """Roll out to the file `path`. A `label` shows a progress bar. `durable` waits for the disk."""
    run, space = Rollout.of(parts, initial, options), parts.stepper.space
    model: list[object] = [parts.identity(), snapshot(parts.stepper)]
    choices: list[object] = [options.every, options.estimate, options.guard, options.corrected]
    derived = with_outputs(parts.problem)
    if derived or options.fields:
        choices += [derived and derived.outputs, options.fields]
    layout = Layout(
        space.state_fields,
        space.coordinates(),
        run.initial,
        np.float32 if parts.dtype == torch.float32 else np.float64,
        parts.stepper.tau,
        options.every,
        fingerprint({"": [*model, *choices]}),
        durable,
        derived.outputs_at if derived else None,
        options.fields,
        coordinate_system(space),
    )
    with locked(path):
        keep = resume and ranks.first(path.exists)
        if keep:
            _require_same_run(path, run, model, choices)
        run.stream(path, layout, steps, keep, label)
