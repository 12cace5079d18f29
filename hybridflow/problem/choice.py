"""The table of discretisations, and the choice of one for a problem.

Each row says what a discretisation takes, and which problems call for it. The built-in rows lie
beside their backends. A new discretisation is a subclass of `Discretisation` and one row:

    register(Candidate("wavelets", WaveletSpace))
"""

import functools
import importlib
from collections.abc import Callable, Collection
from typing import NamedTuple

from hybridflow.errors import InputError, UnsupportedError
from hybridflow.problem.discretisation import Discretisation, Statement

# The names of the spectral discretisation on uniform axes, and of the finite-volume one.
SMOOTH, FOR_SHOCKS = "series", "flux"
ASKED, SCHEME_ASKED = "it was asked for", "its scheme was asked for"
CHEBYSHEV_ONLY = 'The polynomial discretisation is that of an axis with spacing = "chebyshev".'
_BUILT_IN = ("hybridflow.backends.finite_volume.choices", "hybridflow.backends.spectral.choices")

Verdict = Callable[[Statement], str | None]  # gives a clause that can follow "because", or None


class Candidate(NamedTuple):
    """A row of the table of discretisations. The defaults suit one that is only chosen by name.

    Attributes:
        name: What `discretisation=` calls it, in lower case and with hyphens. It is also the
            `name` of the space that is built. Several rows may share one.
        build: Makes the space. It raises `UnsupportedError` for a problem that it cannot solve.
        order: Rows are tried from the lowest. The built-in ones have 10 to 60.
        schemes: The values of `scheme=` that it serves. With none, `scheme=` is ignored.
        takes: Which of "solids", "newton" (see `Pde.needs_newton`) and "chebyshev" it handles.
        reason: Why a problem calls for this row, or None if it does not.
        obstacle: Why such a problem should go to a later row after all, or None.
        flaw: Why it gives a wrong answer to a problem on which it was forced, or None.
    """

    name: str
    build: Callable[[Statement], Discretisation]
    order: float = 0
    schemes: Collection[str] = ()
    takes: Collection[str] = ()
    reason: Verdict = lambda statement: None if statement.discretisation == "auto" else ASKED
    obstacle: Verdict = lambda statement: None
    flaw: Verdict = lambda statement: None


_registered: list[Candidate] = []


def register(*rows: Candidate) -> None:
    """Add rows to the table of discretisations, for all problems that are made afterwards."""
    _registered.extend(rows)


def table() -> list[Candidate]:
    """All rows of the table of discretisations, in the order in which they are tried."""
    for module in _BUILT_IN:  # Importing it registers its rows.
        importlib.import_module(module)
    return sorted(_registered, key=lambda row: row.order)


def row_named(name: str) -> Candidate:
    """The first entry in the table of discretisations that is called `name`, such as "flux"."""
    return next(row for row in table() if row.name == name)


def needs_of(statement: Statement) -> dict[str, InputError]:
    """The special features of a problem that its discretisation must support.

    The keys are among "solids", "newton" and "chebyshev". Each value is the error to raise if no
    discretisation that the user allows supports that feature.
    """
    needs: dict[str, InputError] = {}
    if statement.solids:
        needs["solids"] = UnsupportedError(
            "Solids need the flux form, and not its Godunov scheme. Leave those choices to us."
        )
    if reason := statement.pde.needs_newton:
        needs["newton"] = UnsupportedError(
            f"Only the implicit scheme takes this problem, since {reason}. Leave the "
            "discretisation and the scheme to us."
        )
    if statement.has_chebyshev_axis:
        needs["chebyshev"] = InputError(CHEBYSHEV_ONLY)
    return needs


def discretise(statement: Statement) -> tuple[Discretisation, str]:
    """Choose and build a problem's discretisation. Returns it, and the reason for the choice.

    A row of the table of discretisations is eligible if it agrees with the user's choices, supports
    the problem's features and gives a reason. The first eligible row with no obstacle is built.
    Failing that the last is built, so that its error names the cause.
    """
    needs = needs_of(statement)
    ask = functools.cache(lambda verdict: verdict(statement))  # Rows may share a reason.
    rows = [
        row
        for row in table()
        if statement.discretisation in ("auto", row.name)
        and (not row.schemes or statement.scheme in ("auto", *row.schemes))
        and needs.keys() <= set(row.takes)
        and ask(row.reason)
    ]
    if not rows:
        declined = f"The discretisation {statement.discretisation} does not take this problem."
        raise next(iter(needs.values()), UnsupportedError(declined))
    chosen = next((row for row in rows[:-1] if not row.obstacle(statement)), rows[-1])
    return chosen.build(statement), ask(chosen.reason)
