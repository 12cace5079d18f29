"""The rows of the table of discretisations for Legendre polynomials and Fourier series."""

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
    """Whether a term of `expr`, once multiplied out, holds both a derivative and a jump."""
    parts = [part for part in expr.args if part.has(Derivative) or has_jump(part)]
    if expr.is_Add or (expr.is_Mul and len(parts) == 1):
        return any(map(_derivative_meets_jump, parts))
    return bool(expr.has(Derivative)) and has_jump(expr)


def _jump(statement: Statement) -> str | None:
    """What jumps in a problem, if a series would ring at it or lose its derivative."""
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
    """A clause that says why a problem gets a Fourier series."""
    if statement.discretisation != "auto":
        return ASKED
    if statement.is_constrained:
        return "there is a constraint or a mixed time derivative"
    return "the problem is smooth, and periodic or symmetric in its walls"


def _series_obstacle(statement: Statement) -> str | None:
    """Why a series cannot take a problem or, if the choice is ours, why cells would do better."""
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
    """Why a series gives a problem a wrong answer, or None if it does not."""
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
