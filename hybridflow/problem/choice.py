"""Picks a problem's discretisation. No other module names one."""

import contextlib

from hybridflow.backends.finite_volume.explicit.space import FluxSpace
from hybridflow.backends.finite_volume.godunov.problem import is_called_for, is_nearly_dry
from hybridflow.backends.finite_volume.godunov.space import GodunovSpace
from hybridflow.backends.finite_volume.terms import summands
from hybridflow.backends.spectral.fourier.mirror import CHEBYSHEV, mirror
from hybridflow.backends.spectral.fourier.space import SeriesSpace
from hybridflow.backends.spectral.legendre.space import PolynomialSpace
from hybridflow.errors import InputError, NotDistributedError, UnsupportedError
from hybridflow.problem.discretisation import TWO_WALLED_AXES, Discretisation, Statement
from hybridflow.problem.equations.algebra import TIME, Derivative, has_jump, is_linear, jets
from hybridflow.problem.equations.inputs import MustBeFixed, at_reference, require_fixed
from hybridflow.problem.equations.walls import as_mirror
from hybridflow.problem.equations.waves import is_inviscid
from hybridflow.problem.grid import holds_jump, walls_of

DISCRETISATIONS = ("auto", "series", "flux", "polynomial")
SCHEMES = ("auto", "godunov", "lines", "implicit")  # of the flux form
# What spectral solvers and the first release's models use on uniform axes, and what shocks need.
SMOOTH, FOR_SHOCKS = "series", "flux"


def jumps(statement: Statement) -> str | None:
    """What jumps, if a series would ring at it or lose its derivative."""
    pde, axes = statement.pde, list(statement.domain.values())
    terms = (term for expr in pde.all_nested for term in summands(expr))
    if any(term.has(Derivative) and has_jump(term) for term in terms):
        return "a coefficient jumps"
    if is_inviscid(pde) and any(
        holds_jump(statement.decomp, x, axes) for x in statement.initial[0].numpy()
    ):
        return "waves carry a jump in the initial state"
    return None


def _flux(statement: Statement) -> Discretisation:
    if statement.scheme == "godunov":
        return GodunovSpace(statement)
    if statement.scheme == "auto" and is_called_for(statement):
        with contextlib.suppress(UnsupportedError):
            return GodunovSpace(statement)
    return FluxSpace(statement)


def _series(statement: Statement) -> SeriesSpace:
    pde, domain, bounds = statement.pde, statement.domain, walls_of(statement.domain)
    if len(statement.decomp.cuts) == len(domain):
        raise NotDistributedError("a series needs an axis that is not cut")
    pde.require_fixed_operators()
    require_fixed(*(condition.expr for condition in pde.conditions))
    if pde.conditions and (zero := [n for n, x in pde.inputs.reference.items() if not x.any()]):
        raise MustBeFixed(*zero)  # Their terms may break a wall's symmetry, and do not show it.
    images = {(image[0], *c[:2]) for c in pde.conditions if (image := as_mirror(c))}
    if len(images) < 2 * pde.size * sum(map(bool, bounds)) or len(images) < len(pde.conditions):
        statement.with_settled_conditions()  # It names what is missing or too much.
    mirrored = mirror(pde, list(domain), bounds)
    return SeriesSpace(statement, mirrored)


def _implicit(statement: Statement) -> Discretisation:
    from hybridflow.backends.finite_volume.implicit.space import ImplicitSpace

    return ImplicitSpace(statement)


def _cut(statement: Statement) -> Discretisation:
    from hybridflow.backends.finite_volume.cut.space import CutSpace

    require_fixed(*statement.pde.expressions)
    if statement.pde.terms and is_inviscid(statement.pde) and is_nearly_dry(statement):
        raise UnsupportedError(
            "Water with a shore takes no solids. Raise the bed there, or keep the water deep."
        )
    return CutSpace(statement)


def discretise(statement: Statement, wanted: str) -> tuple[Discretisation, str]:
    """The space, and why it was chosen."""
    pde, is_uniform = statement.pde, all(a.spacing == "uniform" for a in statement.domain.values())
    may_cut = wanted in ("auto", FOR_SHOCKS) and statement.scheme != "godunov" and is_uniform
    if statement.solids and not may_cut:
        raise UnsupportedError(
            "Solids need the flux form, and not its Godunov scheme. Leave those choices to us."
        )
    if statement.solids:
        return _cut(statement), "there are solids"
    if not (may_cut and pde.multipliers and _is_flow(statement)):
        return _in_box(statement, wanted)
    if wanted == "auto" == statement.scheme:
        with contextlib.suppress(InputError):
            return _in_box(statement, wanted)
    return _cut(statement), "the flow is enclosed by walls that are no mirrors"


def _is_flow(statement: Statement) -> bool:
    from hybridflow.backends.finite_volume.cut.flow import flow_of

    return flow_of(statement.pde.mapped(at_reference)) is not None


def _in_box(statement: Statement, wanted: str) -> tuple[Discretisation, str]:
    pde, reason = statement.pde, statement.pde.needs_newton
    is_free = wanted in ("auto", FOR_SHOCKS) and statement.scheme in ("auto", "implicit")
    if reason and not is_free:
        raise UnsupportedError(
            f"Only the implicit scheme takes this problem, since {reason}. Leave the "
            "discretisation and the scheme to us."
        )
    if is_free and (reason or statement.scheme == "implicit"):
        return _implicit(statement), reason or "its scheme was asked for"
    try:
        return _without_newton(statement, wanted)
    except UnsupportedError:
        if not is_free or pde.multipliers or all(is_linear(c.expr) for c in pde.conditions):
            raise
        return _implicit(statement), "a wall condition is nonlinear"


def _without_newton(statement: Statement, wanted: str) -> tuple[Discretisation, str]:
    pde, asked = statement.pde, "it was asked for"
    chebyshev = any(axis.spacing == "chebyshev" for axis in statement.domain.values())
    if wanted != "auto" and chebyshev != (wanted == "polynomial"):
        raise InputError(
            'The polynomial discretisation is that of an axis with spacing = "chebyshev".'
        )
    if chebyshev:
        return PolynomialSpace(statement), "an axis has chebyshev points"
    if wanted != "auto":
        return (_series if wanted == "series" else _flux)(statement), asked
    if pde.multipliers or pde.mass:
        try:
            series = _series(statement)
        except UnsupportedError as error:
            walled = sum(not axis.periodic for axis in statement.domain.values())
            cause = str(error).removesuffix(CHEBYSHEV).strip()
            raise UnsupportedError(
                f"{cause} {TWO_WALLED_AXES if walled > 1 else CHEBYSHEV}"
            ) from None
        if series.pde.lossy:
            raise UnsupportedError(
                "Beside a constraint or a mixed time derivative, the derivative of a coefficient "
                "that jumps would be dropped. Smooth it over a few cells, with tanh."
            )
        return series, "there is a constraint or a mixed time derivative"
    reason = "upwinding is on" if statement.upwinding == "on" else jumps(statement)
    if reason is None and statement.scheme != "auto":
        reason = "its scheme was asked for"
    if pde.terms and is_inviscid(pde) and is_nearly_dry(statement):
        reason = "the water has a shore"
    if reason is None:
        try:
            series = _series(statement)
        except UnsupportedError as error:
            reason = str(error).removesuffix(CHEBYSHEV).strip(" .")
            reason = reason[0].lower() + reason[1:]
        else:
            if not series.pde.unmirrored:
                return series, "the problem is smooth, and periodic or symmetric in its walls"
            reason = series.pde.unmirrored[0]
    return _flux(statement), reason


def flaw_of_series(statement: Statement) -> str | None:
    """Why a series gives this problem a wrong answer, if it does."""
    mirrored = mirror(statement.pde, list(statement.domain), walls_of(statement.domain))
    split = [t for t in statement.pde.terms if any(t.order) and t not in mirrored.terms]
    if (
        any(len(t.expr.free_symbols - {TIME}) > len(jets(t.expr)) for t in split)
        and mirrored.unmirrored
    ):
        return jumps(statement) or "a flux with a varying coefficient is not conserved"
    return jumps(statement)
