"""Streams a rollout to its file, and resumes one from there."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybridflow.errors import InstabilityError, OtherRunError, PastTableError
from hybridflow.io.migrations import upgrade
from hybridflow.io.rollouts.contents import Contents, Restart
from hybridflow.io.rollouts.files import open_output, read_initial
from hybridflow.io.rollouts.writer import Writer, last_commit
from hybridflow.io.safe_writes import StorageError, locked
from hybridflow.io.tensor_files import fingerprint
from hybridflow.method.norms import nearly_equal
from hybridflow.method.snapshots import snapshot
from hybridflow.parallel import blocks
from hybridflow.parallel.progress import progress_bar
from hybridflow.simulation.checks import ProgressCallback
from hybridflow.simulation.contributions import contributions
from hybridflow.simulation.guard import BLOCK
from hybridflow.simulation.loop import Callback, Frame, final_frame
from hybridflow.simulation.precision import OffsetArose, OffsetWatch, in_dtype
from hybridflow.simulation.rollout import Options, Rollout
from hybridflow.simulation.schedule import Schedule

FIRST_BYTES = 2**22  # the first size of a file that grows. A smaller one would save little.
_BYTES_OF_A_STEP = 64  # roughly what one step's time and diagnostics take in the file


class Ending(NamedTuple):
    """How a run ended: the stop condition that was met (or ""), and the time since its start."""

    stop: str
    time: float


class FileOutput(Callback):
    """Writes the frames of a `schedule` to `path`, and commits them every `BLOCK` steps.

    A run of known length reserves its whole file at once. One that `seeks_stop` starts with a small
    file, doubles its room whenever that is used up, and cuts it to size at the end. Each such
    change copies the file and then replaces it atomically, so the last commit is never at risk.
    The copy keeps that commit, since a run from within a block of the guard could take other steps.

    Args:
        describe: Gives the file's contents for a schedule.
        slot: If the run is resumed, the file's restart slot that holds its last commit.
    """

    def __init__(
        self,
        path: Path,
        schedule: Schedule,
        describe: Callable[[Schedule], Contents],
        seeks_stop: bool,
        slot: int | None = None,
    ) -> None:
        self._path, self._schedule, self._describe = path, schedule, describe
        self._seeks_stop, self._slot = seeks_stop, slot
        self._writer: Writer | None = None

    def initialize(self, frame: Frame) -> None:
        self.last = frame
        self._commit = _restart(frame)
        self._lay_out(self._with_room_after(frame), frame, self._slot)

    def begin_step(self, frame: Frame, dt: float) -> None:
        if frame.step == self._room:
            self._lay_out(self._with_room_after(frame), frame)

    def handle(self, frame: Frame, previous: Frame) -> None:
        assert self._writer
        self._writer.write_records(frame.step, frame.records | {"fallback": [frame.fell_back]})
        self.last = frame
        if frame.stop:  # Its time is not the one that the file was laid out for.
            return
        if self._writer.wants(frame.step):
            self._writer.write_state(frame.step, frame.target_state, frame.carried.get("peaks"))
        is_due = frame.step % BLOCK == 0 or frame.step == self._schedule.steps
        if is_due and not frame.is_provisional:
            self._commit = _restart(frame)
            self._writer.commit(self._commit)

    def finalize(self, frame: Frame) -> None:
        self.last = frame
        if frame.stop:
            self._end(self._schedule.ending(frame.step - 1, frame.stepper.tau, frame.stop))

    def end_after_failure(self) -> None:
        """After a run has failed, commit its last good step to the file.

        The file is then cut to end at that step, if the disk has room for the copy.
        """
        assert self._writer
        self._writer.commit(_restart(self.last))
        with contextlib.suppress(StorageError):
            self._end(dataclasses.replace(self._schedule, steps=self.last.step, stop=""))

    def close(self) -> None:
        """Close the rollout's HDF5 file, if it is open."""
        if self._writer:
            self._writer.close()

    def _end(self, schedule: Schedule) -> None:
        self._commit = _restart(self.last)
        self._lay_out(self._describe(schedule), self.last)

    def _with_room_after(self, frame: Frame) -> Contents:
        """Return the layout of an output file that has room for steps beyond `frame`.

        A run of known length gets room for all its steps. For one that seeks a stop condition, the
        room doubles from about `FIRST_BYTES` until it is enough.
        """
        schedule = self._schedule
        if not self._seeks_stop:
            return self._describe(schedule)
        values = frame.state.shape[1] * math.prod(frame.target.space.points)
        of_a_write = values * frame.state.element_size()
        room = max(1, int(FIRST_BYTES / (of_a_write / schedule.every + _BYTES_OF_A_STEP)))
        while room <= frame.step:
            room *= 2
        if room >= schedule.steps:
            return self._describe(schedule)
        contents = self._describe(dataclasses.replace(schedule, steps=room))
        return dataclasses.replace(contents, writes=schedule.written_before(room + 1))

    def _lay_out(self, contents: Contents, frame: Frame, slot: int | None = None) -> None:
        """Open the output file with the layout `contents`, keeping what was written up to `frame`.

        `slot` is the restart slot that holds the last commit of a resumed run.
        """
        has_rows = self._writer is not None or slot is not None
        if self._writer:
            self._writer.show(frame.step - bool(frame.stop))
            self._writer.close()
        self._writer = writer = Writer(self._path, contents, self._commit)
        self._room = contents.steps
        with writer.opening(frame.step if has_rows else None, slot):
            if frame.step in (0, contents.steps):
                writer.write_state(frame.step, frame.target_state, frame.carried.get("peaks"))
            if frame.step == 0:
                writer.write_records(0, frame.records | {"fallback": [False]})
            writer.commit(self._commit)


def _restart(frame: Frame) -> Restart:
    return Restart(frame.step, frame.substeps, {"state": frame.state, **frame.carried})


def _choices(rollout: Rollout) -> list[object]:
    """The options that a resumed run must share with its file. Defaults are left out."""
    schedule, options = rollout.schedule, rollout.options
    choices: list[object] = [schedule.every, options.estimate, options.guard, options.corrected]
    outputs = schedule.parts.problem.outputs or None
    if outputs or options.fields:
        choices += [outputs, options.fields]
    if options.samples:
        choices.append({"samples": options.samples})
    if not options.network:
        choices.append({"network": False})
    if rollout.target.start:
        choices.append(rollout.target.start)
    if schedule.parts.ends:  # The last digits of a stop's time can vary between processes.
        choices.append([f"{schedule.clock.time(step):.6g}" for step in schedule.written])
    return [*choices, {"stop": options.stop}] if options.stop else choices


def _require_same_run(path: Path, file: Any, rollout: Rollout) -> None:
    """Refuse to resume a file that another model, initial state or choice of options has made."""
    parts, initial = rollout.schedule.parts, rollout.initial
    covered = upgrade.fingerprinted(
        file,
        [parts.identity(), snapshot(parts.stepper)],
        _choices(rollout),
        parts.as_stored,
        lambda: blocks.whole(parts.decomp, initial),
    )
    if file.attrs["fingerprint"] == fingerprint({"": covered}):
        # The last bits of an initial state can vary between processes.
        stored = upgrade.restart(file, read_initial(parts.decomp, file), initial.shape[1])
        initial = initial.float() if stored.dtype == np.float32 else initial
        if nearly_equal(parts.decomp, torch.from_numpy(stored), initial, rollout.scales):
            return
    raise OtherRunError(
        f"{path} comes from another model, initial state or options, so it cannot be resumed. "
        "Choose another name, or use --overwrite."
    )


def _resumed_frame(rollout: Rollout, restart: Restart) -> Frame:
    """Rebuild the `Frame` from which a rollout resumes, from the `restart` data in its file."""
    if not restart.step:
        return rollout.steps.first_frame(rollout.initial)
    arrays = {n: x.to(rollout.initial) if x.ndim > 1 else x for n, x in restart.arrays.items()}
    frame = rollout.steps.frame_at(restart.step, arrays.pop("state"), restart.substeps)
    frame.carried = {n: x for n, x in arrays.items() if n != "error" or rollout.options.estimate}
    return frame


def has_known_end(path: Path) -> bool:
    """Whether `path` holds a rollout of fixed length, not one that ran until a stop condition."""
    if not path.exists():
        return False
    with open_output(path) as file:
        return not file.attrs.get("seeks_stop", False)


@torch.inference_mode()
def write_rollout(
    schedule: Schedule,
    initial: Any,
    options: Options,
    path: Path,
    resume: bool = False,
    label: str | None = None,
    durable: bool = False,
) -> Ending:
    """Run a rollout into the HDF5 file `path`, and return how it ended.

    With `resume`, it continues from the last step that the file has committed. A `label` shows a
    progress bar. With `durable`, each commit waits for the disk.
    """
    parts = schedule.parts
    if resume := resume and parts.decomp.first(path.exists):
        with open_output(path) as file:  # A resumed run may gain precision, but loses none.
            if file["restart/state"].dtype == np.float64:
                schedule = dataclasses.replace(schedule, parts=in_dtype(parts, torch.float64))
    rollout = Rollout(schedule, initial, options)
    watch = OffsetWatch(schedule.parts, rollout.initial, schedule.steps)
    try:
        return _write(rollout, watch, path, resume, label, durable)
    except OffsetArose as error:
        schedule = dataclasses.replace(schedule, parts=error.args[0])
    return write_rollout(schedule, initial, options, path, resume, label, durable)


def _write(
    rollout: Rollout, watch: Callback, path: Path, resume: bool, label: str | None, durable: bool
) -> Ending:
    schedule, parts, options = rollout.schedule, rollout.schedule.parts, rollout.options
    mark = fingerprint({"": [parts.identity(), snapshot(parts.stepper), *_choices(rollout)]})
    about = contributions(parts.report, parts.problem.points, options.network)

    def describe(steps: Schedule) -> Contents:
        known = options.known_errors and options.known_errors(steps.clock.times(steps.steps))
        return dataclasses.replace(
            steps.contents(rollout.tasks),
            fingerprint=mark,
            about=" ".join(about) if options.corrected else "",
            durable=durable,
            known_errors=known,
            samples=options.samples,
            seeks_stop=bool(options.stop),
            parameters=options.parameters,
        )

    with locked(path, parts.decomp):
        start, slot = None, None
        if resume:
            with open_output(path) as file:
                _require_same_run(path, file, rollout)
                channels = rollout.initial.shape[1]
                if commit := last_commit(parts.decomp, file, path, channels, schedule.steps):
                    start, slot = _resumed_frame(rollout, commit[0]), commit[1]
                    if options.stop and file.attrs["stop"]:
                        times = file["step_times"]
                        return Ending(options.stop, float(times[-1] - times[0]))
        output = FileOutput(path, schedule, describe, bool(options.stop), slot)
        with (
            contextlib.closing(output),
            progress_bar(label or "", schedule.steps, bool(label)) as bar,
        ):
            frames = rollout.frames(
                start, [watch, output, ProgressCallback(bar), *options.callbacks]
            )
            try:
                final_frame(frames)
            except (InstabilityError, PastTableError) as error:
                output.end_after_failure()
                where = f"Steps 0 to {output.last.step} are in {path}."
                raise type(error)(f"{error} {where}") from None
    return Ending(output.last.stop, output.last.time - rollout.target.start)


def write_states(
    schedule: Schedule, path: Path, states: Iterable[Tensor], start: float = 0.0
) -> None:
    """Write a file like a rollout's, in float64, from states that were computed elsewhere.

    `states` has one for each of `schedule.written`, and the first is at the time `start`.
    """
    problem, steps = schedule.parts.problem, zip(schedule.written, states, strict=True)
    _, state = next(steps)
    tasks = dataclasses.replace(schedule.parts.tasks(state, start), dtype=np.float64)
    contents = schedule.contents(tasks)
    writer, peaks = Writer(path, contents, Restart(0, 0, {"state": state})), None
    with contextlib.closing(writer), writer.opening():
        for step, state in itertools.chain([(0, state)], steps):  # noqa: B020
            peaks = problem.peaks_at(state, contents.time(step), peaks)
            writer.write_state(step, state, peaks)
        writer.write_records(schedule.steps, {"fallback": np.zeros(schedule.steps + 1)})
        writer.commit(Restart(schedule.steps, 0, {"state": state}))
