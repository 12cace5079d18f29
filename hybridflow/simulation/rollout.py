"""The recursion of Eq. 18, guarded, with its error estimate, streamed to a file."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InputError, InstabilityError, PastTableError, count, warn
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.contents import Contents, Restart
from hybridflow.io.rollouts.files import open_output, read_initial
from hybridflow.io.rollouts.writer import Writer
from hybridflow.io.safe_writes import StorageError, locked
from hybridflow.io.tensor_files import fingerprint
from hybridflow.method.norms import field_rms, largest_values, nearly_equal
from hybridflow.method.snapshots import snapshot
from hybridflow.method.step import Stepper
from hybridflow.parallel import blocks
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.progress import progress_bar
from hybridflow.simulation.estimate import ErrorTransport, Estimate
from hybridflow.simulation.guard import BLOCK, Guard
from hybridflow.simulation.parts import ModelParts
from hybridflow.simulation.planned import TwinEstimate
from hybridflow.simulation.recording import Recorder
from hybridflow.simulation.schedule import Schedule
from hybridflow.simulation.shocks import ADVICE, ShockWatch
from hybridflow.simulation.stability import MOST_CELLS, Watch, instability, too_long
from hybridflow.support.types import Array
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.timed_state import stamp_of, stamped


@dataclass(frozen=True)
class Options:
    """Those of `Hybrid.rollout` that decide what is computed and written."""

    estimate: bool = False
    guard: bool = True
    corrected: bool = True
    tile: int | None = None
    fields: tuple[str, ...] | None = None
    rehearsed: bool = False  # A trial has taken these very steps, so they need no watching.
    diagnostics: Mapping[str, Array] | None = None  # the errors that it has found in them
    samples: int = 0
    parameters: Mapping[str, Array] | None = None  # to record, for each member


class Position(NamedTuple):
    step: int
    state: Tensor  # on the stepper's grid
    error: Tensor | None  # on the target grid
    substeps: int = 0  # of the prior, if the rollout has had to add some
    fell_back: bool = False
    peaks: Tensor | None = None

    def restart(self) -> Restart:
        return Restart(self.step, self.state, self.error, self.substeps, self.peaks)


def on_target(target: Stepper, state: Tensor, t: float) -> Tensor:
    found = target.space.resample(state, target.space.points)
    if found is state:
        return found
    # Interpolation need not keep a constraint, such as positivity, between the grid points.
    lost = [c for c in target.constraints if not getattr(c, "survives_resampling", False)]
    return dataclasses.replace(target, constraints=lost).project(found, found, t)


def _observed(
    working: Stepper,
    target: Stepper,
    recorder: Recorder,
    check: Callable[[Tensor, float], None] | None,
    is_single: bool,
    steps: int,
    pilot: Callable[[Step], None] | None,
) -> Stepper:
    """A plain solver that shows its substeps to the check of the tables and to the recorder."""
    prior, count = working.prior, itertools.count()
    # Members of a batch that choose their own steps do not meet between the rollout's.
    records = recorder.is_needed and (is_single or not prior.chooses_steps)
    record = recorder.observer(functools.partial(on_target, target))

    def observe(step: Step) -> None:
        if pilot:
            pilot(step)
        if records:
            record(step)
        if check and next(count) % 4 == 0:
            t = step.interval.time(1)
            check(torch.as_tensor(step.system.decode(step.state, t)), t)

    if records and recorder.substeps(steps) > prior.substeps(working.tau):
        prior = prior.configured(prior.points, recorder.substeps(steps))
    return (
        dataclasses.replace(working, prior=prior.observed(observe))
        if records or check or pilot
        else working
    )


@dataclass(frozen=True)
class Rollout:
    """The steps run on the guard's grid, which holds all their modes. Output is on the target."""

    target: Stepper
    guard: Guard
    transport: Estimate | None
    initial: Tensor
    recorder: Recorder
    rehearsed: bool = False
    check: Callable[[Tensor, float], None] | None = None  # the problem's, of its tables

    @property
    def decomp(self) -> Decomposition:
        return self.target.decomp

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        initial: Any,
        options: Options,
        pilot: Callable[[Step], None] | None = None,
    ) -> "Rollout":
        """`pilot` is shown the substeps of a plain solver whose steps are long."""
        parts, steps = schedule.parts, schedule.steps
        stepper, states = parts.stepper, parts.states(initial)
        if options.tile is not None and stepper.corrector is not None:
            stepper = stepper.using(stepper.corrector.tiled(count("tile", options.tile)))
            states = stamped(states.cpu(), stamp_of(states) or 0.0)
        stepper, states = stepper.starting(states)
        stepper.space.timeline.require(stepper.start, stepper.time(steps))
        plan = parts.report.get("plan")
        working = stepper.on_working_grid()
        check = parts.problem.table_check
        if (plan or options.rehearsed) and stepper.corrector is None:
            working = stepper.on(stepper.space.coarsened(stepper.prior.points))
        working = working if working.corrector else working.alone()
        # Finding the scales takes a few steps, and a plan's are long.
        is_rehearsed = options.rehearsed or (stepper.prior.chooses_steps and not stepper.corrector)
        if options.estimate or not is_rehearsed:
            scales = stepper.scales_for(states, steps)
        else:
            scales = 1e-3 * largest_values(parts.decomp, states)
        transport: Estimate | None = None
        if options.estimate and plan and (twin := plan.get("twin")):
            transport = TwinEstimate(stepper, twin, states, scales)
        elif options.estimate:
            transport = ErrorTransport(stepper.space, working, states, scales)
        working = working if options.corrected else working.alone()
        recorder = Recorder(parts.problem, stepper, states, options.samples)
        is_plain = working.corrector is None and working.prior.is_ours
        rehearsed = options.rehearsed or (is_plain and working.prior.chooses_steps)
        if is_plain and rehearsed:  # Its steps are long, and much can happen within one.
            working = _observed(working, stepper, recorder, check, len(states) == 1, steps, pilot)
        usual = parts.report.get("prior_residual", math.inf)
        guard = Guard(Watch(working, scales), usual, options.guard and not rehearsed)
        return cls(stepper, guard, transport, states, recorder, rehearsed, check)

    def start(self) -> Position:
        state = self.target.space.resample(self.initial, self.guard.stepper.space.points)
        error = None if self.transport is None else self.transport.start(self.initial)
        return Position(0, state, error, peaks=self.recorder.peaks)

    def on_target(self, position: Position) -> Tensor:
        if not position.step:
            return self.initial
        return on_target(self.target, position.state, self.target.time(position.step))

    def _block(self, now: Position, size: int) -> Iterator[tuple[Tensor, bool]]:
        if not self.rehearsed:
            yield from self.guard.block(now.state, now.step, size)
            return
        state = now.state
        for step in range(now.step + 1, now.step + size + 1):
            state = self.guard.stepper(state, self.target.time(step - 1))
            if not self.decomp.is_finite(state):
                raise instability(self.guard.stepper, state, step)
            yield state, False

    def positions(self, now: Position, steps: int) -> Iterator[Position]:
        self.guard.watch.use_substeps(now.substeps)
        scales = self.guard.watch.scales
        shocks = None if self.rehearsed else ShockWatch(self.target, self.initial, scales)
        stepper, tau = self.guard.stepper, self.target.tau
        # A plain solver just takes substeps.
        plain = stepper.corrector is None and stepper.prior.points == stepper.space.points
        flow = None if plain or self.rehearsed else stepper.space
        while now.step < steps:
            if flow and (cells := flow.cells_crossed(now.state, tau)) > MOST_CELLS:
                warn(too_long(now.step, cells, tau))
                flow = None
            size = min(BLOCK - now.step % BLOCK, steps - now.step)
            for state, fell_back in self._block(now, size):
                if self.check:
                    self.check(state, stepper.time(now.step + 1))
                after = Position(now.step + 1, state, None, self.guard.watch.substeps, fell_back)
                if self.recorder.is_needed:
                    self.recorder.see(self.on_target(after), stepper.time(after.step))
                    after = after._replace(peaks=self.recorder.peaks)
                if self.transport is not None and now.error is not None:
                    step = self.on_target(now), self.on_target(after), stepper.time(now.step)
                    error = self.transport(now.error, *step, self.guard.stepper.prior, fell_back)
                    after = after._replace(error=error)
                now = after
                yield now
            if shocks and shocks.sees(now.state):
                warn(ADVICE.format(step=now.step))
                shocks = None

    def _record(self, writer: Writer, position: Position, commit: bool) -> None:
        step, error = position.step, position.error
        if writer.wants(step):
            writer.write_state(step, self.on_target(position), position.peaks)
        writer.write_samples(step, self.recorder.drained(writer.contents.sampled))
        writer.write_diagnostics(step, fallback=position.fell_back)
        if self.transport is not None and error is not None:
            error = self.transport.total(error, lambda: self.on_target(position))
            fields, error = (
                self.target.space.state_fields,
                error / self.target.space.fluid_share**0.5,
            )
            writer.write_diagnostics(
                step,
                estimated_error=self.decomp.rms(error.double()).cpu().numpy(),
                field_error=field_rms(self.decomp, error, fields).cpu().numpy(),
                field_size=self.transport.sizes(position.state).cpu().numpy(),
            )
        if commit:
            writer.commit(position.restart())

    @torch.inference_mode()
    def stream(
        self, path: Path, contents: Contents, steps: int, keep: bool, label: str | None
    ) -> None:
        now = self.start()
        writer = Writer(path, contents, steps, now.restart(), keep)
        with contextlib.closing(writer), progress_bar(label or "", steps, bool(label)) as bar:
            if writer.saved:
                step, state, error, substeps, peaks = writer.saved
                error = None if error is None else error.to(now.state)
                now = Position(step, state.to(now.state), error, substeps, peaks=peaks)
                self.recorder.resume(step, self.on_target(now), peaks)
                if step == steps:
                    writer.write_state(step, self.on_target(now), peaks)
                writer.commit(now.restart())
            else:
                self._record(writer, now, commit=True)
            writer.write_diagnostics(0, **(contents.diagnostics or {}))
            bar.update(now.step)
            try:
                for now in self.positions(now, steps):  # noqa: B020
                    self._record(writer, now, commit=now.step % BLOCK == 0 or now.step == steps)
                    bar.update()
            except (InstabilityError, PastTableError) as failure:
                self._record(writer, now, commit=True)
                # End the file with the last good step, if there is room to.
                with contextlib.suppress(StorageError):
                    writer.close()
                    contents = dataclasses.replace(contents, stop="")
                    writer = Writer(path, contents, now.step, now.restart(), keep=True)
                    self._record(writer, now, commit=True)
                    writer.close()
                raise type(failure)(f"{failure} Steps 0 to {now.step} are in {path}.") from None


def _require_same_run(path: Path, run: Rollout, parts: ModelParts, choices: list[object]) -> None:
    """The initial state is compared within round-off: its last bits can vary between processes."""
    decomp, corrector = run.decomp, snapshot(parts.stepper)
    with open_output(path) as file:
        stamped_parts = upgrade.fingerprinted(
            file,
            [parts.identity(), corrector],
            choices,
            parts.as_stored,
            lambda: blocks.whole(decomp, run.initial),
        )
        same = file.attrs["fingerprint"] == fingerprint({"": stamped_parts})
        if same:
            first = torch.from_numpy(
                upgrade.restart(file, read_initial(decomp, file), run.initial.shape[1])
            )
            same = nearly_equal(decomp, first, run.initial, run.guard.watch.scales)
    if not same:
        raise InputError(
            f"{path} comes from another model, initial state or options, so it cannot be resumed. "
            "Choose another name, or use --overwrite."
        )


def write_rollout(
    schedule: Schedule,
    initial: Any,
    options: Options,
    path: Path,
    resume: bool = False,
    label: str | None = None,
    durable: bool = False,
) -> None:
    """Roll out to the file `path`. A `label` shows a progress bar. `durable` waits for the disk."""
    parts, steps = schedule.parts, schedule.steps
    run, space = Rollout.of(schedule, initial, options), parts.stepper.space
    model: list[object] = [parts.identity(), snapshot(parts.stepper)]
    choices: list[object] = [schedule.every, options.estimate, options.guard, options.corrected]
    outputs = parts.problem.outputs or None
    if outputs or options.fields:
        choices += [outputs, options.fields]
    if options.samples:
        choices.append({"samples": options.samples})
    if run.target.start:
        choices.append(run.target.start)
    if parts.ends:  # The last digits of a stop's time can vary between processes.
        choices.append([f"{schedule.clock.time(step):.6g}" for step in schedule.written])
    contents = Contents(
        parts.decomp,
        space.state_fields,
        space.coordinates(),
        run.initial,
        np.float32 if parts.dtype == torch.float32 else np.float64,
        parts.stepper.tau,
        schedule.written,
        fingerprint({"": [*model, *choices]}),
        durable,
        parts.problem.outputs_at if outputs else None,
        options.fields,
        space.coordinate_system,
        run.target.start,
        options.diagnostics,
        options.samples,
        parts.ends,
        schedule.stop,
        parts.problem.in_solids,
        options.parameters,
    )
    with locked(path, parts.decomp):
        keep = resume and parts.decomp.first(path.exists)
        if keep:
            _require_same_run(path, run, parts, choices)
        run.stream(path, contents, steps, keep, label)
