"""Writes a rollout as a NetCDF file that follows the CF conventions, one write at a time."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array

_ANGLES = {"polar": 1, "sphere": 2, "spherical": 2}  # how many of the first axes are angles


def _diagnostics(run: RolloutReader) -> Iterator[tuple[str, list[str], Array]]:
    """Yield the name, the dimensions and the values of all that a run has beside its fields."""
    members = ["member"] * (run.members > 1)
    yield "step", ["t"], run.steps
    if run.estimated_error is not None:
        yield "estimated error", ["t", *members], run.estimated_error[run.steps]
    if run.field_errors is not None:
        for name, errors in zip(run.state_fields, run.field_errors[run.steps].T):
            yield f"estimated error of {name}", ["t", *members], errors.T
    for name, values in run.parameters.items():
        yield name, members, values if members else values[0]
    if run.stop_times is not None and members:
        yield "stop time", members, run.stop_times


def write_netcdf(run: RolloutReader, path: Path) -> None:
    """Write the fields, outputs, estimated errors and parameters of `run` to the file `path`.

    A name is spelt with letters, digits and underscores, and kept whole as the `long_name`. NetCDF
    has no complex numbers, so a complex `psi` becomes `psi_real` and `psi_imag`.
    """
    import netCDF4  # slow to import

    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"Conventions": "CF-1.11", "source": "hybridflow", "tau": run.tau})

        def variable(name: str, dims: list[str], values: Array, is_axis: bool = False) -> Any:
            for dim, size in zip(dims[::-1], np.shape(values)[::-1]):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            spelt = name if is_axis else re.sub(r"\W+", "_", name).strip("_")
            while spelt in file.variables or (spelt in file.dimensions and not is_axis):
                spelt += "_"
            has_gaps = values.dtype.kind == "f" and not is_axis
            made = file.createVariable(spelt, values.dtype, dims, fill_value=has_gaps and np.nan)
            made.long_name = name
            return made

        for name, values in {"t": run.times, **run.coordinates}.items():
            variable(name, [name], values, is_axis=True)[:] = values
        file["t"].axis = "T"
        for name in list(run.coordinates)[: _ANGLES.get(run.coordinate_system, 0)]:
            file[name].units = "radian"
        for name, axis in zip(run.coordinates, "" if run.coordinate_system else "XYZ"):
            file[name].axis = axis
        for name, dims in run.dims.items():
            first = np.asarray(run.field(name, 0))
            parts = {f"{name} real": np.real, f"{name} imag": np.imag}
            parts = parts if name in run.complex else {name: np.real}
            made = [variable(label, dims, first.real) for label in parts]
            for write in range(len(run)):
                values = run.field(name, write)
                for stored, part in zip(made, parts.values()):
                    stored[write] = part(values)
        for name, dims, values in _diagnostics(run):
            variable(name, dims, values)[...] = values
