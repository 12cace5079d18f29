"""Writes a rollout for ParaView: an XDMF file that describes the arrays in an HDF5 file beside it.

XDMF's arrays run along x first, so each is the transpose of ours. All grids are written in three
dimensions, and curved ones at their Cartesian positions.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from hybridflow.io.rollouts.reader import RolloutReader
from hybridflow.support.types import Array


def _positions(run: RolloutReader) -> list[Array]:
    """Return x, y and z: the lines of a box, or else their values at all points of a curved grid.

    A curved grid repeats its first azimuth at the end, which closes it.
    """
    lines = list(run.coordinates.values())
    if not run.coordinate_system:
        return lines + [np.zeros(1)] * (3 - len(lines))
    azimuth, *others = np.meshgrid(np.append(lines[0], lines[0][0]), *lines[1:], indexing="ij")
    if run.coordinate_system == "polar":
        across, height = others[0], 0 * azimuth
    else:
        radius = others[1] if len(others) > 1 else 1.0
        across, height = radius * np.sin(others[0]), radius * np.cos(others[0])
    return [_turned(x) for x in (across * np.cos(azimuth), across * np.sin(azimuth), height)]


def _turned(values: Array) -> Array:
    """Return `values` `(*space)` as XDMF has them: `(z, y, x)`."""
    return values.T.reshape((1,) * (3 - values.ndim) + values.shape[::-1])


def _attributes(run: RolloutReader, write: int) -> Iterator[tuple[str, Array]]:
    """Yield the name and the values `(z, y, x, [3])` of each scalar and vector at one write.

    Only a vector in a box is kept whole. Other components, members and the parts of a complex
    number are scalars of their own. An output that is uniform along an axis is repeated there.
    """
    points = tuple(map(len, run.coordinates.values()))

    def laid_out(values: Array) -> Array:
        values = np.broadcast_to(values, points)
        return _turned(np.concatenate([values, values[:1]]) if run.coordinate_system else values)

    for name, dims in run.dims.items():
        values = run.part(name, write)
        values = values.reshape(run.members, -1, *values.shape[-len(points) :])
        rank = len(set(dims) - {"t", "member", *run.coordinates})
        is_vector = rank == 1 and values.shape[1] <= 3 and not run.coordinate_system
        parts = {" real": np.real, " imag": np.imag} if name in run.complex else {"": np.real}
        for member, (suffix, part) in ((k, x) for k in range(run.members) for x in parts.items()):
            label = name + suffix + f" member {member}" * (run.members > 1)
            components = list(map(laid_out, part(values[member])))
            if is_vector:
                yield label, np.stack(components + [0 * components[0]] * (3 - len(components)), -1)
            else:
                yield from ((label + f" {k}" * bool(rank), x) for k, x in enumerate(components))


def write_xdmf(run: RolloutReader, path: Path, arrays: Path, called: str) -> None:
    """Describe `run` in the file `path`, and write its values to the HDF5 file `arrays`.

    The description refers to that file as `called`.
    """
    root = Element("Xdmf", Version="2.0")
    series = SubElement(SubElement(root, "Domain"), "Grid", Name="run", GridType="Collection")
    series.set("CollectionType", "Temporal")

    def refer(parent: Element, stored: Any) -> None:
        shape, size = " ".join(map(str, stored.shape)), str(stored.dtype.itemsize)
        item = SubElement(parent, "DataItem", Dimensions=shape, Format="HDF", Precision=size)
        item.text = f"{called}:{stored.name}"

    with h5py.File(arrays, "w") as file:
        places = [file.create_dataset(n, data=x) for n, x in zip("xyz", _positions(run))]
        is_box = not run.coordinate_system
        shape = [len(x) for x in places[::-1]] if is_box else places[0].shape
        for write, time in enumerate(run.times.tolist()):
            grid = SubElement(series, "Grid", Name=f"write {write}", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(time))
            topology = SubElement(grid, "Topology", Dimensions=" ".join(map(str, shape)))
            topology.set("TopologyType", "3DRectMesh" if is_box else "3DSMesh")
            geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ" if is_box else "X_Y_Z")
            for stored in places:
                refer(geometry, stored)
            for number, (name, values) in enumerate(_attributes(run, write)):
                kind = "Vector" if values.ndim > 3 else "Scalar"
                field = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
                refer(field, file.create_dataset(f"{write}/{number}", data=values))
    indent(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)
