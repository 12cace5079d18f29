"""Steps of any length for a linear DAE with constant data, by the shift-and-invert Krylov method.

A step approximates the matrix exponential, so it need not follow fast transients, and one
factorisation serves a wide range of step sizes. Runge-Kutta steps would need one for each size.
"""

import functools
import math

import numpy as np
from scipy.linalg import expm

from hybridflow.support.types import TINY, Array
from hybridflow.timestepping.control import StepTolerance
from hybridflow.timestepping.dae import Dae
from hybridflow.timestepping.integrators import Step
from hybridflow.timestepping.intervals import Interval

# The shift is about this share of the step, and a power of this ratio, so that few shifts occur.
_SHIFT, _RATIO = 0.15, 4.0
_FEWEST_SOLVES, _MOST_SOLVES = 2, 24  # If a step needs more, two of half its size are cheaper.
_SETTLED = 0.08  # the share of the tolerance at which the iteration ends: the step may then double
_SOLVED = 0.03  # the error of an iterative linear solve, as a share of the relative tolerance
_LOOSEST, _TIGHTEST = 1e-4, 1e-9  # the limits of that error
_SOLVED_SHARE = 0.2  # of the tolerance: the error of those solves past which a step is taken again
_EXHAUSTED = 1e-12  # A new direction that is this much shorter than its source is round-off.


def _coordinates(hessenberg: Array, shift: float, size: float) -> Array:
    """The solution u at the time `size` of `H dt(u) = (H - I) u / shift + e_1`, from `u = 0`."""
    count, inverse = len(hessenberg), np.linalg.inv(hessenberg)
    augmented = np.zeros((count + 1, count + 1))
    augmented[:count] = np.c_[(np.eye(count) - inverse) / shift, inverse[:, 0]]
    return np.asarray(expm(size * augmented)[:count, count])


def exponential_step(
    dae: Dae, tolerance: StepTolerance, interval: Interval, y: Array, loosest: float = _LOOSEST
) -> Step:
    """Try one step of `M dt(y) = J y + c` from `y`, whose algebraic equations must hold.

    With `S = (M - shift J)^-1`, the change of y lies in the Krylov space of `S M` and `S F(y)`.
    That grows until its last vector changes the result by much less than the `tolerance`, and this
    change is the step's local error. The error is NaN if that takes too many solves. An iterative
    linear solve has a relative error of at most `loosest`.
    """
    t, size = interval.time(0), interval.size
    shift = _RATIO ** round(math.log(_SHIFT * size, _RATIO))
    accuracy = min(max(_SOLVED * tolerance.relative, _TIGHTEST), loosest)
    matrix = dae.newton_matrix(t, y, shift, accuracy)
    allowed = tolerance.absolute + tolerance.relative * dae.variation(y)
    # The inner product takes each evolving unknown once, in units of its tolerance.
    weights = dae.overlap.is_owned * (dae.spread(allowed.min() / (allowed + TINY), 0)) ** 2
    weights[dae.evolving :] = 0
    basis, hessenberg = np.empty((_MOST_SOLVES, len(y))), np.zeros((_MOST_SOLVES + 1, _MOST_SOLVES))

    def length(vector: Array) -> float:
        return math.sqrt(dae.decomp.total(weights * vector @ vector))

    vector = matrix.solve(dae.forcing(t, y))
    first = remaining = length(vector)
    if first == 0:
        return Step(dae, interval, y, lambda: 0 * y)
    change = 0 * y
    for count in range(1, _MOST_SOLVES + 1):
        basis[count - 1] = vector / remaining
        vector = matrix.solve(dae.times(matrix.jacobians.mass, basis[count - 1]))
        if not 0 < (before := length(vector)) < math.inf:
            break
        for _ in range(2):  # Once more makes it orthogonal to round-off.
            parts = dae.decomp.total(basis[:count] @ (weights * vector))
            vector = vector - parts @ basis[:count]
            hessenberg[:count, count - 1] += parts
        hessenberg[count, count - 1] = remaining = length(vector)
        last, is_exact = change, remaining < _EXHAUSTED * before
        change = first * _coordinates(hessenberg[:count, :count], shift, size) @ basis[:count]
        error = functools.partial(np.subtract, change, change if is_exact else last)
        step = Step(dae, interval, y + change, error)
        allowed = tolerance.absolute + tolerance.relative * dae.variation(step.state)
        if is_exact or (count >= _FEWEST_SOLVES and (step.errors <= _SETTLED * allowed).all()):
            # The solves' errors are a share of the change, which may far exceed the variation.
            moved = np.sqrt(dae.moments(change)[1])
            if accuracy > _TIGHTEST and (accuracy * moved > _SOLVED_SHARE * allowed).any():
                return exponential_step(dae, tolerance, interval, y, _TIGHTEST)
            return step
    return Step(dae, interval, y, lambda: y * np.nan)
