"""A user's error tolerance: an RMSE or a percentage, for all fields or for each separately."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hybridflow.errors import InputError, positive, suggest
from hybridflow.support.channels import Fields
from hybridflow.support.types import Array

GivenTolerance = float | str | Mapping[str, float | str]
HUGE = 1e150  # stands for an error that is not finite, and can still be squared
_FORMS = 'Give a number, a share such as "0.1%", or one for each field, as in "T=0.01,c=1%".'
# One number for all fields is meant for the largest. A field that varies by under the first share
# of that one would vanish in it, so its error is held to the second share of its own variation.
# It takes a grid finer than the user's only to keep within the third.
_SMALL_FIELD, _OF_SMALL_FIELD, _NOT_ERASED = 0.1, 0.05, 0.3
_FADING = 0.8  # An error of first order or more keeps less than this share on the next grid.


def _amount(what: str, value: object) -> float | str:
    """Parse one tolerance into a positive number, or a normalised percentage such as "0.1%".

    Error messages call the value `what`.
    """
    if not isinstance(value, str):
        return positive(what, value)
    text = value.strip().replace("−", "-")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise InputError(f"Cannot read {what}, {value!r}. {_FORMS}") from None
    return f"{positive(what, number):.12g}%" if text.endswith("%") else positive(what, number)


def understood_tolerance(
    given: GivenTolerance, fields: Fields
) -> float | str | dict[str, float | str]:
    """Check and normalise a user's tolerance: a number, a text such as "0.1%", or a dict by field.

    A text such as "T=0.01,c=1%" becomes a dict.
    """
    if isinstance(given, str) and "=" in given:
        pairs = [entry.partition("=") for entry in given.split(",") if entry.strip()]
        given = {name: value for name, _, value in pairs}
        if len(given) < len(pairs) or not all(sign for _, sign, _ in pairs):
            raise InputError(f"The tolerance needs one name=value for each field. {_FORMS}")
    if not isinstance(given, Mapping):
        return _amount("the tolerance", given)
    named = {str(name).replace(" ", ""): value for name, value in given.items()}
    for name in named.keys() - fields.keys():
        raise InputError(f"The tolerance names no evolving field {name!r}. {suggest(name, fields)}")
    if not named:
        raise InputError(f"The tolerance is empty. {_FORMS}")
    return {n: _amount(f"the tolerance of {n}", named[n]) for n in fields if n in named}


def _spelt(amount: float | str) -> str:
    """Format one tolerance, a number or a percentage, for a message."""
    return amount if isinstance(amount, str) else f"{amount:g}"


class Tolerance:
    """The RMSE that a user allows, and the conversion of errors into multiples of it.

    Attributes:
        is_joint: Whether one RMSE is asked of all fields together, and not one of each.
        channels: The number of components of each field.
        variation: Each field's RMS about its mean over the run, of which a percentage is taken.
            It is zero until a caller has measured it.
    """

    def __init__(self, given: GivenTolerance, fields: Fields) -> None:
        self.given, self.names = understood_tolerance(given, fields), list(fields)
        self.is_joint = isinstance(self.given, float)
        self.channels = np.array([math.prod(shape) for shape in fields.values()])
        named = self.given if isinstance(self.given, dict) else dict.fromkeys(fields, self.given)
        self._each = [named.get(name, math.inf) for name in fields]
        self.variation, self._of_small = np.zeros(len(fields)), _OF_SMALL_FIELD

    def __str__(self) -> str:
        if isinstance(self.given, dict):
            return ", ".join(f"{_spelt(amount)} in {name}" for name, amount in self.given.items())
        return _spelt(self.given)

    @property
    def allowed(self) -> Array:
        """The RMSE `(field,)` that each field may have.

        It is infinite for a field with no tolerance, or with a percentage of no variation.
        Under a joint tolerance, a small field gets less than the others.
        """
        pairs = zip(self._each, np.where(self.variation > 0, self.variation, np.inf))
        asked = np.array([float(x[:-1]) / 100 * v if isinstance(x, str) else x for x, v in pairs])
        return np.where(self.is_overlooked, self._of_small * self.variation, asked)

    @property
    def is_overlooked(self) -> Array:
        """A mask `(field,)` of the fields that are too small for a joint tolerance to see."""
        joint = self.absolute[0] if self.is_joint else 0
        limit = min(_SMALL_FIELD * self.variation.max(), joint / self._of_small)
        return np.asarray((self.variation > 0) & (self.variation < limit))

    def excuse_fading(self, coarser: Array) -> None:
        """Stop holding a small field to its own size if it varies more on a `coarser` grid.

        Such a field is only the error of the discretisation, as is the speed of a fluid at rest.
        """
        is_fading = self.is_overlooked & (self.variation < _FADING * coarser)
        self.variation = self.variation * ~is_fading

    def relax_small_fields(self) -> bool:
        """Ask only that small fields are not erased, and return whether more was asked of any."""
        was_stricter = self._of_small < _NOT_ERASED and bool(self.is_overlooked.any())
        self._of_small = _NOT_ERASED if was_stricter else self._of_small
        return was_stricter

    def joint(self, errors: Array) -> Array:
        """Combine each field's RMSE, `(..., field)`, into the RMSE `(...)` over all components."""
        weights = self.channels / self.channels.sum()
        return np.asarray(np.sqrt(np.minimum(errors, HUGE) ** 2 @ weights))

    @property
    def absolute(self) -> list[float]:
        """Those of the fields' tolerances that were given as numbers."""
        return [x for x in self._each if not isinstance(x, str) and x < math.inf]

    @property
    def share(self) -> float:
        """The smallest ratio of a field's allowed error to its variation, and at most 1."""
        return float(np.min(self.allowed / np.maximum(self.variation, 1 / HUGE), initial=1))

    def ratios(self, errors: Array) -> Array:
        """Divide the `errors` `(write, member, quantity)` of the fields by those allowed."""
        others = np.ones(errors.shape[2] - len(self.names))
        return np.asarray(np.minimum(errors, HUGE) / np.concatenate([self.allowed, others]))

    def shares(self, errors: Array) -> Array:
        """The largest of the `errors` at each write, in multiples of the tolerance.

        A joint tolerance takes the RMS over the fields, or a small field if that is worse. Any
        other takes the worst field.
        """
        fields, others = np.split(self.ratios(errors), [len(self.names)], axis=2)
        of_fields = self.joint(fields) if self.is_joint else fields.max(axis=2)
        apart = np.concatenate([fields[..., self.is_overlooked], others], axis=2)
        return np.asarray(np.maximum(of_fields, apart.max(axis=2, initial=0)).max(axis=1))

    def worst(self, errors: Array) -> float:
        """The largest of all the `errors`, in multiples of the tolerance."""
        return float(self.shares(errors).max())

    def of_change(self, changes: Array, variation: Array) -> float:
        """The fields' RMS `changes` `(field,)` in multiples of the tolerance, to detect steadiness.

        The given `variation` `(field,)` first replaces the attribute of that name.
        """
        self.variation = variation
        return self.worst(changes[None, None])

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each field whose error this tolerance does not limit."""
        for name in self.names:
            if isinstance(self.given, dict) and name not in self.given and "(" not in name:
                yield f"The tolerance does not name {name}, so its error is not held to any."
