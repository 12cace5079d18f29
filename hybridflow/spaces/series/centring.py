"""The split of the equations that leaves the least of their Jacobian to the explicit part."""

import collections

import numpy as np
from torch import Tensor

from hybridflow.equations.algebra import Order, coordinate, jets, plus
from hybridflow.equations.evaluation import evaluate
from hybridflow.equations.system import Linear
from hybridflow.protocols import Array
from hybridflow.spaces.series.basis import Basis
from hybridflow.spaces.series.derived import Derived
from hybridflow.support import ranks


def _jacobian(basis: Basis, states: Tensor) -> dict[tuple[int, int, Order], Array]:
    """The factor of each derivative of each field in F, by row, at the points of `states`."""
    system, modes = basis.system, basis.encode(states)
    if system.stages:
        modes = Derived(system, basis, None)(modes)
    mesh = np.meshgrid(*basis.coordinates(), indexing="ij", sparse=True)
    values = {coordinate(axis): points for axis, points in enumerate(mesh)}
    for symbol, jet in {s: j for t in system.terms for s, j in jets(t.expr).items()}.items():
        values[symbol] = basis.jet(modes, jet).numpy()
    found: dict[tuple[int, int, Order], Array] = collections.defaultdict(lambda: np.zeros(1))
    for term in system.terms:
        for symbol, jet in jets(term.expr).items():
            key = term.row, jet.channel, plus(term.order, jet.order)
            found[key] = found[key] + evaluate(term.expr.diff(symbol), values)
    return found


def centred_split(basis: Basis, states: Tensor) -> tuple[Linear, ...]:
    """The middle of each factor's range, where that is far enough from zero to matter."""
    system, split = basis.system, []
    for (row, column, order), factor in _jacobian(basis, states).items():
        if max(row, column) >= system.phases.start:
            continue
        low, high = -float(ranks.largest(-factor)), float(ranks.largest(factor))
        # A term of the wrong parity changes its sign in a wall's mirror, so its middle is zero.
        fits = system.signs(row) == system.signs(column, order)
        if fits and np.isfinite(low + high) and abs(low + high) > 0.3 * (high - low):
            split.append(Linear(row, column, order, -float(f"{(low + high) / 2:.3g}")))
    return tuple(split)
