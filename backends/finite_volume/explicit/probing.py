"""Reads the sparse matrix of a local operator off its responses to many cells at once."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from hybridflow.problem.equations.algebra import Expr, jets, written_out
from hybridflow.support.channels import Operator
from hybridflow.support.types import Array


def reach_of(rates: Iterable[Expr]) -> int:
    """How many cells to each side the central stencils of some right-hand sides can reach."""
    return max([2, *(max(jet.order) for rate in rates for jet in jets(written_out(rate)).values())])


def sparse_jacobian(function: Operator, base: Tensor, steps: Tensor, reach: int) -> list[Array]:
    """The rows, the columns and the values of the Jacobian of a stencil `function` at `base`.

    `function` keeps the shape of `base`, which is `(1, channel, *space)`, and reads `reach` cells
    to each side. It is differenced centrally with `steps`, one for each channel. Cells whose
    stencils do not overlap have one colour, and move at once (Curtis, Powell and Reid, 1974).
    """
    size, points, span = base.shape[1], base.shape[2:], 2 * reach + 1
    # Cells of one colour are a span apart, across a periodic seam too.
    colours = [np.arange(n) % span + span * (np.arange(n) >= n - n % span) for n in points]
    colours = [np.unique(colour, return_inverse=True)[1] for colour in colours]
    counts = [colour.max() + 1 for colour in colours]
    colour = np.ravel_multi_index(np.ix_(*colours), counts)
    cell = np.arange(math.prod(points)).reshape(points)
    rows, entries = np.arange(size * cell.size).reshape(size, *points), []
    for channel in range(size):
        responses = []
        for shade in range(math.prod(counts)):
            probe = torch.zeros_like(base)
            probe[0, channel] = steps[channel] * torch.from_numpy(colour == shade)
            up, down = function(torch.cat([base + probe, base - probe]))
            responses.append(((up - down) / (2 * steps[channel])).nan_to_num(0, 0, 0).numpy())
        stacked = np.stack(responses)
        shifts = ({offset % n for offset in range(-reach, reach + 1)} for n in points)
        for shift in itertools.product(*shifts):
            shades, column = (np.roll(x, shift, range(len(points))) for x in (colour, cell))
            (values,) = np.take_along_axis(stacked, np.broadcast_to(shades, (1, *rows.shape)), 0)
            columns = np.broadcast_to(column + channel * cell.size, rows.shape)
            entries.append([x[values != 0] for x in (rows, columns, values)])
    return list(map(np.concatenate, zip(*entries)))
