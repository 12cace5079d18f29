"""Registers the finite-volume solvers, with the rules that choose among them for a problem.

They are cut cells, the Godunov scheme, the method of lines and the implicit scheme. Cut cells and
the implicit scheme are slow to import, so they are imported when they are needed.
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
    """The reason why a problem needs the cut-cell solver, or None if it does not.

    It does if it has solids, or is an incompressible flow that no spectral basis is to solve.
    """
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
    """The reason to use explicit finite volumes instead of a spectral basis, or None if none."""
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
    """The reason to pass over the method of lines for the implicit scheme, or None if none.

    It is None also where the user named a scheme, or where the implicit scheme would not be chosen.
    """
    if statement.scheme != "auto" or not _implicit_reason(statement):
        return None
    if statement.pde.stages and statement.decomp.distributed:
        return "a field with no dt needs a sparse solve"
    return lines_obstacle(statement)


def _implicit_reason(statement: Statement) -> str | None:
    """The reason why a problem needs the implicit finite-volume scheme, or None if it does not."""
    pde = statement.pde
    if pde.needs_newton or statement.scheme == "implicit":
        return pde.needs_newton or SCHEME_ASKED
    if pde.multipliers or (statement.has_chebyshev_axis and statement.discretisation != "auto"):
        return None
    is_nonlinear = not all(is_linear(condition.expr) for condition in pde.conditions)
    return "a wall condition is nonlinear" if is_nonlinear else None


def _implicit(statement: Statement) -> Discretisation:
    from hybridflow.backends.finite_volume.implicit.space import ImplicitSpace

    if statement.pde.is_steady and statement.pde.multipliers:
        raise UnsupportedError(
            "A steady problem takes no constraint but 'div(u) = 0' with 'grad(p)', on two or three "
            "uniform axes. Check that each field stands in an equation of its own."
        )
    return ImplicitSpace(statement)


register(
    # name, build, order, schemes, takes, reason, obstacle
    Candidate("flux", _cut, 10, ["lines", "implicit"], ["solids", "newton"], _cut_reason),
    Candidate("flux", GodunovSpace, 20, ["godunov"], [], _explicit_reason, _godunov_obstacle),
    Candidate("flux", FluxSpace, 30, ["lines"], [], _explicit_reason, _lines_obstacle),
    Candidate("flux", _implicit, 40, ["implicit"], ["newton", "chebyshev"], _implicit_reason),
)
