"""The grids that a plan tries, and the coarsest on which a trial can be believed."""

import dataclasses
import math
from collections.abc import Sequence

from torch import Tensor

from hybridflow.planning.trials import Trials
from hybridflow.protocols import Points
from hybridflow.spaces.products import fast_size
from hybridflow.support.channels import field_rms, variation

FEWEST_POINTS = 8
MOST_LOST = 0.2  # of a field's variation, or a coefficient's


def scaled(trials: Trials, points: Points, factors: float | Sequence[float]) -> Points:
    """The nearest sizes that transform quickly, within the target and around a given prior."""
    target = trials.target.points
    lowest = [FEWEST_POINTS] * len(target) if trials.is_ours else trials.parts.prior.points
    sizes = []
    for axis, (n, low, high) in enumerate(zip(points, lowest, target)):
        factor = factors[axis] if isinstance(factors, Sequence) else factors
        size = math.ceil(n * factor) if trials.is_low_order else fast_size(0.96 * n * factor)
        sizes.append(n if factor == 1 else min(high, max(low, size)))
    return trials.target.suited(tuple(sizes), target)


def ladder(trials: Trials) -> list[Points]:
    """From the coarsest grid to the target. In flux form each nests in the next."""
    target = trials.target.points
    ratio = 0.5 if trials.is_low_order else 0.7 if len(target) < 3 else 0.78
    grids = dict.fromkeys(scaled(trials, target, ratio**k) for k in range(40))
    return list(grids)[::-1]


def first_believed(trials: Trials, grids: Sequence[Points], tolerance: float) -> int:
    """Grids that all miss a fine ripple or a narrow source agree, and are all wrong.

    So one must hold the initial state, and each coefficient that varies with position.
    """
    space, initial = trials.target, trials.initial
    sizes = field_rms(trials.layout, variation(trials.layout, initial), space.state_fields)
    noise = 1e-12 * field_rms(trials.layout, initial, space.state_fields)

    def lost(field: Tensor, points: Points, increment: bool) -> Tensor:
        kept = space.resample(field, points, increment)
        return field - space.resample(kept, space.points, increment)

    def holds_state(points: Points) -> bool:
        missed = lost(initial, points, False)
        small = field_rms(trials.layout, missed, space.state_fields) <= MOST_LOST * sizes + noise
        return bool(small.all()) and trials.size(missed) <= tolerance

    def holds(coefficient: Tensor, points: Points) -> bool:
        field = variation(trials.layout, coefficient.expand_as(initial))
        missed, whole = (
            field_rms(trials.layout, x, space.state_fields)
            for x in (lost(field, points, True), field)
        )
        return bool((missed <= MOST_LOST * whole).any())

    stepper = dataclasses.replace(trials.parts.stepper, start=trials.began)
    spans = (
        space.timeline.pieces(trials.time(n), stepper.tau)
        for n in stepper.eventful_steps(trials.writes)
    )
    moving = [
        x for pieces in spans for x in space.data_at(min(pieces, key=lambda p: p.size).time(0.618))
    ]
    moving = [x / (trials.layout.largest(x.abs()) or 1) for x in moving]
    coefficients = [x[None, None].to(initial) for x in (*space.geometry()[0], *moving)]
    for level, points in enumerate(grids[:-1]):
        if holds_state(points) and all(holds(field, points) for field in coefficients):
            return level
    return len(grids) - 1
