"""The geometry of Dedalus's bases: what lies at the ends of each axis, and how a state is drawn."""

import itertools
from typing import Any

from dedalus.core import basis as bases

from hybridflow.backends.dedalus.values import FieldChannels, is_complex
from hybridflow.errors import UnsupportedError
from hybridflow.parallel.padding import Edge

_KINDS: dict[Any, list[str]] = {
    bases.FourierBase: ["periodic"],
    bases.Jacobi: ["open"],
    bases.SphereBasis: ["periodic", "pole"],
    bases.DiskBasis: ["periodic", "centre"],
    bases.AnnulusBasis: ["periodic", "open"],
    (bases.ShellBasis, bases.ShellRadialBasis): ["periodic", "pole", "open"],
    (bases.BallBasis, bases.BallRadialBasis): ["periodic", "pole", "centre"],
}


def kinds_of(domain: Any) -> list[Any]:
    """Classify each axis of a Dedalus domain as "periodic", "open", "pole" or "centre".

    These are the kinds of ghost cells in `Edge`. An axis without a basis gives None.
    """
    by_axis: list[Any] = [None] * domain.dist.dim
    for basis in domain.bases:
        kinds = next((kinds for base, kinds in _KINDS.items() if isinstance(basis, base)), None)
        if kinds is None:
            raise UnsupportedError(f"{type(basis).__name__} is not supported.")
        first = domain.dist.first_axis(basis)
        by_axis[first : first + len(kinds)] = kinds
    return by_axis


def edge_of(values: FieldChannels, axis: int) -> Edge:
    """Return the rule that fills a Dedalus state's ghost cells along `axis`.

    Across a pole or the centre, it has the sign that each vector or tensor component takes.
    """
    frame, kinds = values.frame, kinds_of(values.frame.domain)
    kind = kinds[axis]
    if kind in ("periodic", "open"):
        return Edge(kind)
    longitude = axis - 1 - (kinds[axis - 1] == "pole")
    if not set(range(longitude, axis)) <= set(frame.axes):  # The problem is axisymmetric.
        return Edge("open")
    # The unit vectors of the longitude and of this axis turn round, and a ball's third stays.
    turning = [frame.dist.coords[k] for k in (longitude, axis)]
    signs = [
        (-1) ** sum(coordinate is turned for coordinate in component for turned in turning)
        for field in values.fields
        for component in itertools.product(*(system.coords for system in field.tensorsig))
        for _ in range(1 + is_complex(field))
    ]
    return Edge(kind, tuple((sign, sign if kind == "pole" else 1) for sign in signs))


def system_of(values: FieldChannels) -> str:
    """The coordinates to draw a state in: "polar", "sphere", "spherical", or "" for a box."""
    frame = values.frame
    if not frame.has_one_whole_basis:
        return ""
    kinds = [kinds_of(frame.domain)[axis] for axis in frame.axes]
    return {1: "", 2: "sphere" if "pole" in kinds else "polar", 3: "spherical"}[len(kinds)]
