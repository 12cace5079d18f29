"""The rules for when a problem is discretised in Legendre polynomials or in a Fourier series.

Importing this module registers both in the table from which a `Problem` picks its discretisation.
"""

from hybridflow.backends.spectral.fourier.mirror import mirrored, series_obstacle
from hybridflow.backends.spectral.fourier.space import SeriesSpace
from hybridflow.backends.spectral.legendre.space import PolynomialSpace
from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.choice import ASKED, CHEBYSHEV_ONLY, SCHEME_ASKED, Candidate, register
from hybridflow.problem.discretisation import TWO_WALLED_AXES, Statement
from hybridflow.problem.equations.algebra import TIME, Derivative, Expr, has_jump, jets
from hybridflow.problem.equations.waves import is_inviscid

_USE_CHEBYSHEV = 'Give the walled axis spacing = "chebyshev".'
_DROPS_JUMP = (
    "Beside a constraint or a mixed time derivative, the derivative of a coefficient that jumps "
    "would be dropped. Smooth it over a few cells, with tanh."
)


def _derivative_meets_jump(expr: Expr) -> bool:
    """Whether a summand of `expr`, multiplied out, has both a derivative and a discontinuity."""
    parts = [part for part in expr.args if part.has(Derivative) or has_jump(part)]
    if expr.is_Add or (expr.is_Mul and len(parts) == 1):
        return any(map(_derivative_meets_jump, parts))
    return bool(expr.has(Derivative)) and has_jump(expr)


def _jump(statement: Statement) -> str | None:
    """A clause that names a discontinuity that a Fourier series would get wrong, or else None.

    It is either a coefficient that jumps in a term with a derivative, or a jump in the initial
    state that undamped waves carry.
    """
    if any(map(_derivative_meets_jump, statement.pde.all_nested)):
        return "a coefficient jumps"
    if is_inviscid(statement.pde) and statement.starts_rough():
        return "waves carry a jump in the initial state"
    return None


def _polynomial_reason(statement: Statement) -> str | None:
    """A clause that says why a problem calls for Legendre polynomials, or None if it does not."""
    if statement.discretisation == "polynomial" and not statement.has_chebyshev_axis:
        raise InputError(CHEBYSHEV_ONLY)
    return "an axis has chebyshev points" if statement.has_chebyshev_axis else None


def _series_reason(statement: Statement) -> str:
    """A clause for the user that says why a problem is discretised in a Fourier series."""
    if statement.discretisation != "auto":
        return ASKED
    if statement.is_constrained:
        return "there is a constraint or a mixed time derivative"
    return "the problem is smooth, and periodic or symmetric in its walls"


def _series_obstacle(statement: Statement) -> str | None:
    """The reason not to discretise a problem in a Fourier series, or None if there is none.

    Either the series cannot represent the problem, or the discretisation is "auto" and finite
    volumes suit the problem or the user's other settings better.
    """
    is_ours = statement.discretisation == "auto"
    has_rival = is_ours and not statement.is_constrained
    if has_rival and statement.upwinding == "on":
        return "upwinding is on"
    if has_rival and (jump := _jump(statement)):
        return jump
    if has_rival and statement.scheme != "auto":
        return SCHEME_ASKED
    if sentence := series_obstacle(statement):
        return sentence[0].lower() + sentence[1:].rstrip(".")
    if has_rival:
        return next(iter(mirrored(statement).unmirrored), None)
    return _DROPS_JUMP if is_ours and mirrored(statement).lossy else None


def _series(statement: Statement) -> SeriesSpace:
    """Discretises a problem in a Fourier series, or raises an error that names better axes."""
    is_ours = statement.discretisation == "auto"
    # If ranks cut every axis, SeriesSpace raises the error on which they try another layout.
    has_whole_axis = len(statement.decomp.cuts) < len(statement.domain)
    if (is_ours or has_whole_axis) and (sentence := series_obstacle(statement)):
        walled = sum(not axis.periodic for axis in statement.domain.values())
        advice = TWO_WALLED_AXES if is_ours and walled > 1 else _USE_CHEBYSHEV
        raise UnsupportedError(f"{sentence} {advice}")
    if is_ours and statement.is_constrained and mirrored(statement).lossy:
        raise UnsupportedError(_DROPS_JUMP)
    return SeriesSpace(statement)


def _series_flaw(statement: Statement) -> str | None:
    """A clause that says why a Fourier series would solve a problem wrongly, or else None."""
    pde = mirrored(statement)
    expanded = [t.expr for t in statement.pde.terms if any(t.order) and t not in pde.terms]
    varies = any(len(expr.free_symbols - {TIME}) > len(jets(expr)) for expr in expanded)
    if varies and pde.unmirrored:
        return _jump(statement) or "a flux with a varying coefficient is not conserved"
    return _jump(statement)


register(
    # name, build, order, schemes, takes, reason, obstacle, flaw
    Candidate("polynomial", PolynomialSpace, 50, [], ["chebyshev"], _polynomial_reason),
    Candidate("series", _series, 60, [], [], _series_reason, _series_obstacle, _series_flaw),
)
