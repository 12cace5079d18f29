"""The errors and warnings that hybridflow raises on purpose."""

import contextlib
import difflib
import itertools
import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator

NO_SOLUTION = (
    "The solution may blow up there, or leave the range in which the equations are defined. Check "
    "their signs, or stop sooner."
)


class HybridflowError(Exception):
    """Base of all our errors. The message names the cause and the fix."""


class InputError(HybridflowError, ValueError):
    """A problem, setting or file that cannot be used as given."""


class UnsupportedError(InputError):
    """A valid request that this backend or installation cannot serve."""


class NotDistributedError(UnsupportedError):
    """Raised if a problem cannot be split among MPI ranks. The argument is a clause saying why."""

    def __str__(self) -> str:
        return f"Ranks cannot share out this problem, since {self.args[0]}."


class OtherRunError(InputError):
    """A file cannot be resumed, since another model, initial state or request has made it."""


class PastTableError(InputError):
    """A table of data was asked for a value outside the range that it covers."""


class InstabilityError(HybridflowError, ArithmeticError):
    """A run has blown up: its steps turned unstable, or its values stopped being finite."""


class HybridflowWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


quiet = False  # whether warnings and progress bars are off, as on all ranks but the first


@contextlib.contextmanager
def muted(on: bool, strictly: bool = False) -> Iterator[None]:
    """A context in which our warnings and progress bars are silent if `on` is true.

    Inside another muted context they stay silent, unless `strictly` lets `on` alone decide.
    """
    global quiet
    before, quiet = quiet, (quiet and not strictly) or on
    try:
        yield
    finally:
        quiet = before


def warn(message: str) -> None:
    """Warns at the user's own line, however deep in the library the cause was found."""
    if quiet:
        return
    stack = traceback.walk_stack(sys._getframe())
    packages = (frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in stack)
    inside = itertools.takewhile(lambda name: name in ("hybridflow", "torch"), packages)
    warnings.warn(message, HybridflowWarning, stacklevel=1 + len(list(inside)))


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence for an error message that offers the `known` name nearest to `name`, or all."""
    by_lower = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {', '.join(sorted(by_lower.values()))}."


def choice(what: str, value: object, known: Iterable[str]) -> str:
    """Return the `known` option that `value` spells, ignoring case and the kind of separator.

    Otherwise raises an `InputError` that calls the setting `what`.
    """
    options = list(known)
    spelt = str(value).strip().lower().replace("_", "-").replace(" ", "-")
    for option in options:
        if option.lower() == spelt:
            return option
    raise InputError(f"Unknown {what} {value!r}. {suggest(value, options)}")


def count(what: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`. Otherwise raises an `InputError` that names `what`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(what: str, value: object) -> float:
    """`value` as a finite float above zero. Otherwise raises an `InputError` that names `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a positive number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{what} must be positive and finite, not {value!r}.")
    return float(value)
