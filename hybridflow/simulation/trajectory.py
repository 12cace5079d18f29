"""`Trajectory`, the result of a rollout: an HDF5 file to read, compare, plot and save."""

import itertools
import math
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.io.records import Report
from hybridflow.io.rollouts.files import open_output, read_state
from hybridflow.io.rollouts.netcdf import write_netcdf
from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.io.rollouts.xdmf import write_xdmf
from hybridflow.io.safe_writes import atomic, refuse_existing
from hybridflow.parallel.decomposition import Decomposition
from hybridflow.parallel.groups import ProcessGroup
from hybridflow.problem.grid import label
from hybridflow.support.numbers import spelt
from hybridflow.support.types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hybridflow.analysis.figures.plots import Animation

NETCDF, XDMF = (".nc", ".nc4", ".netcdf"), (".xdmf", ".xmf")  # the endings of files
_LARGE = 0.1  # of a field's variation. An estimated error above this gets a warning.
_SAME = 1e-7  # Times that differ by under this share are one write, reached in other steps.


class Trajectory(RolloutReader):
    """A rollout in an HDF5 file, read on demand.

        run = Trajectory("run.h5")
        last = run["h"][-1]  # run["h"] is an array (write, [member,] [component,] *space)

    Attributes:
        times, steps: The time and the step number of each write, which is a stored state.
        step_times: The time of every step, written or not.
        stopped: The stop that ended the run, or "" if none did.
        fields, outputs: The names of the state's fields and of the outputs that were written.
        series: The names of the fields and outputs that are one number at each time.
        coordinates, members, tau: The grid, the batch's size and the step.
        estimated_error: The estimated RMSE `(step, [member])` from step 0, or None. It is NaN
            from where the estimate broke down.
        field_errors, field_sizes: That estimate and what to compare it with, for each of
            `state_fields`, written or not: `(step, [member,] field)`, or None.
        fallbacks: The steps on which the guard fell back to the prior.
        parameters: The value in each member of every parameter that was set to numbers.
        failures: In a sweep, the reason for each failed member. Its values are NaN from there on.
        stop_times: In a sweep with a stop, when each member stopped, which is its last write.
        about: What the defect and the network of the hybrid that made it add, in words.
        report: For a result of `solve`, the report of its model, whose "plan" says what was chosen.
    """

    report: Report | None = None
    _cleanup: "weakref.finalize[..., Any] | None" = None

    def __repr__(self) -> str:
        grid = label([len(x) for x in self.coordinates.values()])
        lines = [f"Trajectory of {', '.join(self.dims)} on {grid} points, in {self.path}"]
        if len(self):
            lines.append(f"{len(self)} writes, to step {self.steps[-1]} (t = {self.times[-1]:g})")
            lines += [f"stopped by: {self.stopped}"] * bool(self.stopped)
            lines.append(f"{self.members} member(s), {self.fallback_steps} fallbacks to the prior")
            if self.estimated_error is not None:
                lines.append(f"estimated RMSE at the end: {spelt(self.estimated_error[-1].max())}")
        return "\n  ".join(lines)

    def plot(self, write: int | str = -1, *names: str, time: float | None = None) -> "Figure":
        """Plot all fields, or those named: `run.plot("w", time=3).savefig("w.png")`.

        They are drawn at the write nearest to `time`, or else at the output index `write`. Outputs
        that are one number are drawn against time, and for a sweep against the parameter.
        """
        from hybridflow.analysis.figures.panels import Panels
        from hybridflow.analysis.figures.sweeps import sweep_figure

        write, names = (-1, (write, *names)) if isinstance(write, str) else (write, names)
        write = write if time is None else self._write_near(time)
        self.require(names)
        are_numbers = bool(names) and set(names) <= set(self.series)
        is_sweep = any(np.ptp(values) for values in self.parameters.values())
        if is_sweep or (are_numbers and self.members > 1):
            return sweep_figure(self, names or self.series or list(self.dims), write)
        if are_numbers:
            return self.plot_series(*names)
        return Panels({"hybrid": self}, names=names).at(range(len(self))[write])

    def _write_near(self, time: float) -> int:
        """The index of the write that is nearest to `time`, which must lie within the run."""
        first, last = self.times[[0, -1]]
        if not first - _SAME * abs(first) <= time <= last + _SAME * abs(last):
            raise InputError(f"This run goes from t = {first:g} to {last:g}, and not to {time:g}.")
        return int(abs(self.times - time).argmin())

    def animate(self, *names: str) -> "Animation":
        """Animate the first field, or those named: `run.animate("w").save("w.gif")`.

        A notebook plays the result.
        """
        from hybridflow.analysis.figures.plots import animation

        self.require(names)
        return animation({"hybrid": self}, names)

    def plot_series(self, *names: str, **others: "Trajectory") -> "Figure":
        """Plot scalar outputs against time, by default all, and return the matplotlib figure.

        Keywords add other runs to compare with: `run.plot_series("energy", prior=prior_run)`.
        """
        from hybridflow.analysis.figures.plots import series_figure

        for name in names:
            if name not in self.series:
                raise InputError(f"There is no series {name!r}. {suggest(name, self.series)}")
        if not self.series:
            raise InputError('This rollout has no series. Add an output such as "integ(u^2)".')
        return series_figure({**others, "hybrid": self}, names or self.series)

    def to_xarray(self) -> Any:
        """The whole rollout in memory, as an `xarray.Dataset` over `t` and the grid.

        Swept parameters are dimensions, or coordinates of "member" if they do not form a grid.
        """
        import xarray  # slow to import

        # A variable cannot have the name of a coordinate.
        taken = {"step", "estimated_error"}.union(self.coordinates, *self.dims.values())
        variables = {
            f"{name} (output)" if name in taken else name: (labels, self[name])
            for name, labels in self.dims.items()
        }
        if self.field_errors is not None:
            labels = ["t", "member"][: self.field_errors.ndim - 1]
            for name, errors in zip(self.state_fields, self.field_errors[self.steps].T):
                variables[f"estimated error of {name}"] = (labels, errors.T)
        if self.estimated_error is not None:
            labels = ["t", "member"][: self.estimated_error.ndim]
            variables["estimated_error"] = (labels, self.estimated_error[self.steps])
        places = {"t": self.times, "step": ("t", self.steps), **self.coordinates}
        swept = {name: x for name, x in self.parameters.items() if np.ptp(x)}
        called = {n: f"{n} (parameter)" if n in variables else n for n in self.parameters}
        for name, values in self.parameters.items():
            places[called[name]] = ("member", values) if name in swept else values[0]
        if self.stop_times is not None and self.members > 1:
            variables["stop time"] = (["member"], self.stop_times)
        dataset = xarray.Dataset(variables, places, {"tau": self.tau})
        names = [called[name] for name in swept]
        grid = math.prod(len(set(x)) for x in swept.values())
        if not swept or not grid == len(set(zip(*swept.values()))) == self.members:
            return dataset
        if len(names) == 1:
            return dataset.swap_dims(member=names[0])
        return dataset.set_index(member=names).unstack("member").transpose("t", *names, ...)

    def state(self, write: int) -> Array:
        """Return the stored fields at the output index `write`, as `(batch, channel, *space)`."""
        return self._read(lambda file: read_state(file, range(len(self))[write]))

    def _mean_errors(self, other: "Trajectory", field: str | None, power: int) -> Array:
        """Return the mean of `|self - other|^power` at each output time, over `field` or all.

        Cells inside solids are left out. The files are read in slabs, to bound the memory.
        """
        rows = {step: row for row, step in enumerate(other.steps)}
        names = [field] if field else self.fields
        elapsed = self.times - self.times[0]
        with open_output(self.path) as mine, open_output(other.path) as theirs:
            self.require(names)
            if (
                not set(names) <= set(other.dims)
                or any(mine["tasks"][n].shape[1:] != theirs["tasks"][n].shape[1:] for n in names)
                or self.tau != other.tau
                or set(self.steps) - set(rows)
                or not np.allclose(elapsed, other.step_times[self.steps] - other.times[0], _SAME, 0)
            ):
                raise InputError(
                    "The reference must have the same grid, fields, tau and steps. Make it with "
                    "reference(model, like=run)."
                )
            sums = np.zeros((len(self), 2))
            for (row, step), slab in itertools.product(enumerate(self.steps), self.slabs()):
                state = read_state(mine, row, names, slab).astype(float)
                truth = read_state(theirs, rows[step], names, slab)
                in_solids = np.isnan(state) & np.isnan(truth)
                error = (state - truth)[~in_solids]
                sums[row] += (abs(error) ** power).sum(), error.size
        return sums[:, 0] / sums[:, 1]

    def rmse(self, reference: "Trajectory", field: str | None = None) -> Array:
        """Return the RMS error against `reference` at each output time, over `field` or all."""
        return self.group.first(lambda: np.sqrt(self._mean_errors(reference, field, 2)))

    def mae(self, reference: "Trajectory", field: str | None = None) -> Array:
        """Return the mean absolute error against `reference` at each output time.

        The mean is over all fields, or over the one named `field`.
        """
        return self.group.first(lambda: self._mean_errors(reference, field, 1))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Save the rollout in the format that the name's ending asks for.

        "a.nc" is CF NetCDF, for xarray. "a.xdmf" is for ParaView, and has its arrays in
        "a.xdmf.h5". Any other name gets our HDF5, which `Trajectory` opens and a run can resume.
        """
        ending = Path(path).suffix.lower()

        def work() -> None:
            try:
                refuse_existing(Path(path), overwrite)
                with atomic(Path(path)) as scratch:
                    if ending in NETCDF:
                        write_netcdf(self, scratch)
                    elif ending in XDMF:
                        refuse_existing(beside := Path(f"{path}.h5"), overwrite)
                        with atomic(beside) as arrays:
                            write_xdmf(self, scratch, arrays, beside.name)
                    else:
                        shutil.copyfile(self.path, scratch)
            except (InputError, OSError) as error:
                if self._cleanup is not None:
                    self._cleanup.detach()
                raise type(error)(f"{error} The rollout is kept in {self.path}.") from None

        self.group.first(work)


def warnings_about(run: Trajectory, name: str) -> Iterator[str]:
    """Yield warnings if a finished `run` dropped corrections, or has a large or unknown error.

    `name` is what the messages call the run.
    """
    if run.fallback_steps:
        yield (
            f"The guard fell back to the prior on {run.fallback_steps} of {run.steps[-1]} steps, "
            f"first at step {run.fallbacks[0]}. Train on states like these."
        )
    if run.estimated_error is None or run.field_errors is None or run.field_sizes is None:
        return
    unknown = np.isnan(run.estimated_error).reshape(len(run.estimated_error), -1).any(axis=1)
    shares = np.nan_to_num(run.field_errors / np.fmax.reduce(run.field_sizes))
    if unknown.any():
        yield (
            f"The error of the {name} is unknown from step {unknown.argmax()} on: its estimate "
            "grew past the solution itself. Lower tau, or refine the prior, and compare the runs."
        )
    elif shares.max() > _LARGE:
        step, *_, field = np.argwhere(shares > _LARGE)[0]
        yield (
            f"The estimated error of the {name} passes {_LARGE:.0%} of "
            f"{run.state_fields[field]} at step {step}, and reaches "
            f"{shares[..., field].max():.0%}. Refine the prior, or stop sooner."
        )


def _scratch(decomp: Decomposition) -> Path:
    """A scratch file's path under TMPDIR, or in the working folder if nodes do not share it."""
    folder = Path(decomp.first(lambda: tempfile.mkdtemp(prefix="hybridflow-")))
    if not decomp.everywhere(folder.exists()):
        decomp.first(folder.rmdir)
        folder = Path(decomp.first(lambda: tempfile.mkdtemp(prefix=".hybridflow-", dir=Path.cwd())))
    return folder / "rollout.h5"


def recorded(
    group: ProcessGroup, write: Callable[[Path], None], out: str | Path | None = None
) -> Trajectory:
    """Call `write(path)` in `group` to produce a rollout's file, and open it as a `Trajectory`.

    The path is `out`, or else a scratch file that is deleted along with the trajectory.
    """
    path = Path(out or group.run(lambda: _scratch(group.decomp)))
    group.run(lambda: write(path))
    trajectory = Trajectory(path, _group=group)
    if out is None and group.leads:
        trajectory._cleanup = weakref.finalize(trajectory, shutil.rmtree, path.parent, True)
    return trajectory
