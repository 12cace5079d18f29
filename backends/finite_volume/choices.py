"""The rows of the table of discretisations for the flux form: cut cells and its three schemes.

The implicit scheme and cut cells are slow to import, so they are imported when they are needed.
"""

import contextlib

from hybridflow.backends.finite_volume.explicit.space import FluxSpace, lines_obstacle
from hybridflow.backends.finite_volume.godunov.problem import is_called_for, is_nearly_dry
from hybridflow.backends.finite_volume.godunov.space import GodunovSpace, godunov_obstacle
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.choice import ASKED, SCHEME_ASKED, SMOOTH, Candidate, register, row_named
from hybridflow.problem.discretisation import Discretisation, Statement
from hybridflow.problem.equations.algebra import is_linear
from hybridflow.problem.equations.inputs import at_reference, require_fixed
from hybridflow.problem.equations.waves import is_inviscid


def _has_shore(statement: Statement) -> bool:
    return bool(statement.pde.terms) and is_inviscid(statement.pde) and is_nearly_dry(statement)


def _cut_reason(statement: Statement) -> str | None:
    """Why a problem needs cut cells: it has solids, or is a flow that no series takes."""
    pde = statement.pde
    if statement.solids:
        return "there are solids"
    if not pde.multipliers:
        return None
    from hybridflow.backends.finite_volume.cut.flow import flow_of

    if flow_of(pde.mapped(at_reference)) is None:
        return None
    if statement.discretisation == statement.scheme == "auto" and not pde.needs_newton:
        # An inlet or an outlet has a number of conditions that only cut cells accept.
        with contextlib.suppress(InputError):
            if not row_named(SMOOTH).obstacle(statement):
                return None
    return "the flow is enclosed by walls that are no mirrors"


def _cut(statement: Statement) -> Discretisation:
    from hybridflow.backends.finite_volume.cut.space import CutSpace

    require_fixed(*statement.pde.expressions)
    if _has_shore(statement):
        raise UnsupportedError(
            "Water with a shore takes no solids. Raise the bed there, or keep the water deep."
        )
    return CutSpace(statement)


def _explicit_reason(statement: Statement) -> str | None:
    """Why a problem needs cells and not a series, or None if it does not."""
    if statement.discretisation != "auto":
        return ASKED
    if statement.is_constrained:
        return None
    if _has_shore(statement):
        return "the water has a shore"
    return row_named(SMOOTH).obstacle(statement)


def _godunov_obstacle(statement: Statement) -> str | None:
    if statement.scheme == "godunov":
        return None
    return godunov_obstacle(statement) if is_called_for(statement) else "no shock calls for it"


def _lines_obstacle(statement: Statement) -> str | None:
    """An obstacle to the method of lines counts only where the implicit scheme can step in."""
    if statement.scheme != "auto" or not _implicit_reason(statement):
        return None
    if statement.pde.stages and statement.decomp.distributed:
        return "a field with no dt needs a sparse solve"
    return lines_obstacle(statement)


def _implicit_reason(statement: Statement) -> str | None:
    """Why a problem needs Newton's method in each step, or None if it does not."""
    pde = statement.pde
    if pde.needs_newton or statement.scheme == "implicit":
        return pde.needs_newton or SCHEME_ASKED
    if pde.multipliers or (statement.has_chebyshev_axis and statement.discretisation != "auto"):
        return None
    is_nonlinear = not all(is_linear(condition.expr) for condition in pde.conditions)
    return "a wall condition is nonlinear" if is_nonlinear else None


def _implicit(statement: Statement) -> Discretisation:
    from hybridflow.backends.finite_volume.implicit.space import ImplicitSpace

    return ImplicitSpace(statement)


register(
    # name, build, order, schemes, takes, reason, obstacle
    Candidate("flux", _cut, 10, ["lines", "implicit"], ["solids", "newton"], _cut_reason),
    Candidate("flux", GodunovSpace, 20, ["godunov"], [], _explicit_reason, _godunov_obstacle),
    Candidate("flux", FluxSpace, 30, ["lines"], [], _explicit_reason, _lines_obstacle),
    Candidate("flux", _implicit, 40, ["implicit"], ["newton", "chebyshev"], _implicit_reason),
)
