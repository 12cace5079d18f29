"""The pointwise terms, on cells, faces and walls, in which the implicit scheme states a PDE."""

from typing import Literal, NamedTuple

import sympy

from hybridflow.problem.equations.algebra import TIME, Expr, jets


class Site(NamedTuple):
    """A set of grid points on which a term of the implicit scheme is evaluated.

    By default it is the cell centres. With an `axis` it is the faces normal to that axis, and with
    a `side` too it is the low (0) or the high (1) wall.
    """

    axis: int | None = None
    side: int | None = None
    stagger: int | None = None  # the axis along which the cells are centred on the grid's faces
    solid: int | None = None  # If given, the site is on the surface of this solid,
    owner: int | None = None  # at the points that this channel has there.

    @property
    def is_face(self) -> bool:
        """Whether these points are all the faces normal to an axis, and not a wall or a solid."""
        return self.axis is not None and self.side is None and self.solid is None


CENTRES = Site()


class Slot(NamedTuple):
    """A group of unknowns and their equations: one scalar field in the cells, or on one wall.

    On a wall, `level` k stands for the field's normal derivative of order 2k.
    """

    channel: int
    site: Site = CENTRES
    level: int = 0


class SiteTerm(NamedTuple):
    """One summand `coefficient * body` of the implicit scheme's equations, in symbolic form.

    It is evaluated on the cells, faces or wall of `site`, and added to the equations of `row`. On
    faces it is a flux, and `factor` times its divergence is added. If the row's field is constant
    along an axis, the term is averaged along it, or interpolated at `place`, a pair of that axis
    and a coordinate.
    """

    row: Slot
    site: Site
    coefficient: Expr  # a function of position, like the factor
    body: Expr
    factor: Expr = sympy.S.One
    place: tuple[int, float] | None = None
    needs: Expr | None = None  # A grid on which this is nowhere positive drops the term.
    role: Literal["", "upwinding", "conserved"] = ""


def spacing(axis: int) -> Expr:
    """The symbol for the width of a cell along an axis, which each grid replaces by a number."""
    return sympy.Symbol(f"spacing_{axis}")


def split(expr: Expr) -> tuple[Expr, Expr]:
    """Split a product into its coefficient, a function of position alone, and the other factors."""
    if not (varying := [*jets(expr), *expr.free_symbols & {TIME}]):
        return expr, sympy.S.One
    return tuple(expr.as_independent(*varying, as_Add=False))
