"""Dense output: what a quantity does between the substeps at whose ends it is known."""

from collections.abc import Sequence

import numpy as np

from hybridflow.method.step import Stepper
from hybridflow.support.types import Array


def follows_motion(stepper: Stepper) -> bool:
    """Whether each substep changes the state so little that polynomials in time can join them."""
    tolerance = stepper.prior.tolerance
    return bool(tolerance and tolerance.motion and not stepper.corrector)


def interpolated(times: Sequence[float] | Array, values: Array, due: Array, degree: int) -> Array:
    """Interpolate `values` `(time, ...)` to the times `due`, by Lagrange's formula.

    Each takes the polynomial of that `degree` through the nearest of the rising `times`.
    """
    count = min(degree + 1, len(times))
    firsts = np.clip(np.searchsorted(times, due) - count // 2, 0, len(times) - count)
    near = firsts[:, None] + np.arange(count)
    nodes, weights = np.take(times, near), np.ones(near.shape)
    for j in range(count):
        for k in {*range(count)} - {j}:
            weights[:, j] *= (due - nodes[:, k]) / (nodes[:, j] - nodes[:, k])
    return np.asarray(np.einsum("dn,dn...->d...", weights, values[near]))


def crest(times: Sequence[float], values: Sequence[Array]) -> tuple[Array, Array]:
    """The time and the height of the maximum of the parabola through three `values`, pointwise.

    Where it has no maximum between the first and the last of the `times`, the height is -inf.
    """
    (early, middle, late), (first, second, third) = times, values
    with np.errstate(all="ignore"):
        before, after = (second - first) / (middle - early), (third - second) / (late - middle)
        bend = (after - before) / (late - early)  # half the second derivative
        slope = before + bend * (middle - early)  # at the middle time
        shift = -slope / (2 * bend)
        is_inside = (bend < 0) & (early - middle < shift) & (shift < late - middle)
        return middle + shift, np.where(is_inside, second + slope * shift / 2, -np.inf)
