"""What lies at the ends of each axis of Dedalus's bases."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from hybridflow.backends.dedalus.imports import bases
from hybridflow.backends.dedalus.values import Values
from hybridflow.errors import UnsupportedError
from hybridflow.parallel.padding import Edge, Padding

_KINDS: dict[Any, Sequence[Any]] = {
    bases.FourierBase: ["periodic"],
    bases.Jacobi: ["open"],
    bases.SphereBasis: ["periodic", "pole"],
    bases.DiskBasis: ["periodic", "centre"],
    bases.AnnulusBasis: ["periodic", "open"],
    bases.ShellBasis: ["periodic", "pole", "open"],
    bases.BallBasis: ["periodic", "pole", "centre"],
    bases.ShellRadialBasis: ["periodic", "pole", "open"],
    bases.BallRadialBasis: ["periodic", "pole", "centre"],
}


def kinds_of(domain: Any) -> list[Any]:
    """The kind of `Edge` for each of Dedalus's axes, or None where there is no basis."""
    found: list[Any] = [None] * domain.dist.dim
    for basis in domain.bases:
        kinds = next((own for kind, own in _KINDS.items() if isinstance(basis, kind)), None)
        if kinds is None:
            raise UnsupportedError(f"{type(basis).__name__} is not supported.")
        first = domain.dist.first_axis(basis)
        found[first : first + len(kinds)] = kinds
    return found


def padding_of(values: Values) -> Padding:
    frame, edges = values.frame, []
    kinds = kinds_of(frame.domain)
    for axis in frame.axes:
        kind = kinds[axis]
        if kind in ("periodic", "open"):
            edges.append(Edge(kind))
            continue
        # The unit vectors of the longitude and of this axis turn round, and a ball's third stays.
        longitude = axis - 1 - (kinds[axis - 1] == "pole")
        turning = [frame.dist.coords[k] for k in (longitude, axis)]
        signs = [
            math.prod(-1 if any(c is other for other in turning) else 1 for c in component)
            for field, is_complex in zip(values.fields, values.complex)
            for component in itertools.product(*(system.coords for system in field.tensorsig))
            for _ in range(1 + is_complex)
        ]
        if not set(range(longitude, axis)) <= set(frame.axes):  # symmetric about its axis
            edges.append(Edge("open"))
        else:
            edges.append(Edge(kind, tuple((sign, sign if kind == "pole" else 1) for sign in signs)))
    return Padding(edges)


def system_of(values: Values) -> str:
    """How a state is drawn."""
    frame = values.frame
    if len(frame.domain.bases) > 1 or len(frame.axes) < frame.domain.bases[0].dim:
        return ""
    kinds = [kinds_of(frame.domain)[axis] for axis in frame.axes]
    return {1: "", 2: "sphere" if "pole" in kinds else "polar", 3: "spherical"}[len(kinds)]
