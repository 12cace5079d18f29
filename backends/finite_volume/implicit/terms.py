"""A system as pointwise terms on cells, faces and walls. They are the same on every grid."""

from collections.abc import Container
from typing import Literal, NamedTuple

import sympy

from hybridflow.problem.equations.algebra import TIME, Expr, Jet, coordinate, jets, switches, where


class Site(NamedTuple):
    """The centres of the cells, the faces across an `axis`, or its wall on one `side`."""

    axis: int | None = None
    side: int | None = None
    stagger: int | None = None  # the axis along which those cells are centred on the grid's faces
    solid: int | None = None  # With one, the site is on its surface,
    owner: int | None = None  # at the points that this channel has there.


CENTRES = Site()


def is_face(site: Site) -> bool:
    return site.axis is not None and site.side is None and site.solid is None


class Slot(NamedTuple):
    """Some unknowns, and their rows: a channel's cells, or one level of its values on a wall."""

    channel: int
    site: Site = CENTRES
    level: int = 0


class SiteTerm(NamedTuple):
    """`coefficient * body` on a site. On faces, `factor` times its divergence goes to the row.

    A row takes the mean along the axes on which its channel is uniform, or the value at `place`.
    """

    row: Slot
    site: Site
    coefficient: Expr  # a function of position, like the factor
    body: Expr
    factor: Expr = sympy.S.One
    place: tuple[int, float] | None = None
    needs: Expr | None = None  # A grid on which this is nowhere positive drops the term.
    role: Literal["", "upwinding", "stored"] = ""


def spacing(axis: int) -> Expr:
    return sympy.Symbol(f"spacing_{axis}")


def beside(jet: Jet, cells: int) -> Expr:
    """On faces: a channel so many cells after each, or before it. No jet here has a `time` else."""
    return jet._replace(time=cells).symbol


def split(expr: Expr) -> tuple[Expr, Expr]:
    """A product's coefficient and its body."""
    if not (varying := [*jets(expr), *expr.free_symbols & {TIME}]):
        return expr, sympy.S.One
    coefficient, body = expr.as_independent(*varying, as_Add=False)
    return coefficient, body


def has_slope(expr: Expr, axis: int) -> bool:
    return any(jet.order[axis] for jet in jets(expr).values())


def across_face(body: Expr, axis: int, uniform: Container[int]) -> Expr:
    """A conducted flux, with its conductivity averaged between the cells on both sides.

    Simpson's rule over their values comes close to Kirchhoff's integral, which carries a front
    into a medium that hardly conducts. Layers conduct in series.
    """
    values = {s: j for s, j in jets(body).items() if not (any(j.order) or j.channel in uniform)}
    if not (values and has_slope(body, axis)):
        return body
    x = coordinate(axis)
    if any(s.args[0].has(x) and not jets(s.args[0]) for s in switches(body)):
        before, after = (body.xreplace({x: x + k * spacing(axis) / 4}) for k in (-1, 1))
        slopes = [s for s, jet in jets(body).items() if jet.order[axis]]
        if len(slopes) == 1 and not body.diff(slopes[0]).has(*slopes):
            body = 2 * slopes[0] / (1 / before.diff(slopes[0]) + 1 / after.diff(slopes[0]))
    ends = [{s: beside(jet, k) for s, jet in values.items()} for k in (-1, 1)]
    middle = body.xreplace({s: (ends[0][s] + ends[1][s]) / 2 for s in values})
    if not any(body.diff(s).has(*values) for s in values):
        return middle
    return (body.xreplace(ends[0]) + 4 * middle + body.xreplace(ends[1])) / 6


def upwinding(jet: Jet, speed: Expr, diffusivity: Expr, axis: int) -> tuple[Expr, Expr]:
    """What an upwind flux adds to the central one, and the speed past a Peclet number of 2.

    Only that speed is upwinded, with van Leer's limiter.
    """
    held, flux = 2 * abs_of(diffusivity) / spacing(axis), sympy.S.Zero
    for sign in (1, -1):
        far, near, other = (beside(jet, sign * k) for k in (-2, -1, 1))
        back, ahead, excess = near - far, other - near, sign * speed - held
        upwind = near + where(back * ahead, back * ahead / (back + ahead), 0)
        flux += sign * where(excess, excess, 0) * (upwind - jet.symbol)
    return flux, abs_of(speed) - held


def jump(jet: Jet, is_limited: bool) -> Expr:
    """Across a face, between the lines through the cells on both sides."""
    total = sympy.S.Zero
    for sign in (1, -1):
        far, near, other = (beside(jet, sign * k) for k in (2, 1, -1))
        back, ahead = near - far, other - near
        limited = where(back * ahead, back * ahead / (back + ahead), 0)
        total += sign * (near + (limited if is_limited else (back + ahead) / 4))
    return total


def abs_of(expr: Expr) -> Expr:
    return where(expr, expr, -expr)
