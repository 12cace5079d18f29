"""What a user asks of a run's error: one RMSE, a share of each field's variation, or one each."""

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np

from hybridflow.errors import InputError, positive, suggest
from hybridflow.support.channels import Fields
from hybridflow.support.types import Array

Given = float | str | Mapping[str, float | str]
_FORMS = 'Give a number, a share such as "0.1%", or one for each field, as in "T=0.01,c=1%".'


def _amount(what: str, value: object) -> float | str:
    if not isinstance(value, str):
        return positive(what, value)
    text, number = value.strip().replace("−", "-"), None
    with contextlib.suppress(ValueError):
        number = float(text.removesuffix("%"))
    if number is None:
        raise InputError(f"Cannot read {what}, {value!r}. {_FORMS}")
    return f"{positive(what, number):.12g}%" if text.endswith("%") else positive(what, number)


def understood(given: Given, fields: Fields) -> float | str | dict[str, float | str]:
    """Checked, and in one spelling."""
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


class Tolerance:
    """Arrays have a last axis for the fields. `variation` is how much each varies over the run."""

    def __init__(self, given: Given, fields: Fields) -> None:
        self.given, self.names = understood(given, fields), list(fields)
        self.is_joint = isinstance(self.given, float)  # one RMSE over all fields
        sizes = np.array([math.prod(shape) for shape in fields.values()])
        self.channels, self._weights = sizes, sizes / sizes.sum()
        self._each = [
            self.given.get(name, math.inf) if isinstance(self.given, dict) else self.given
            for name in fields
        ]
        self.variation = np.zeros(len(fields))

    def __str__(self) -> str:
        def spelt(amount: float | str) -> str:
            return amount if isinstance(amount, str) else f"{amount:g}"

        if isinstance(self.given, dict):
            return ", ".join(f"{spelt(amount)} in {name}" for name, amount in self.given.items())
        return spelt(self.given)

    @property
    def allowed(self) -> Array:
        """A field that is zero but for round-off has no variation to take a share of."""
        variation = np.where(self.variation > 0, self.variation, np.inf)
        pairs = zip(self._each, variation)
        return np.array([float(x[:-1]) / 100 * v if isinstance(x, str) else x for x, v in pairs])

    def joint(self, errors: Array) -> Array:
        """The RMSE over all fields."""
        return np.asarray(np.sqrt(np.minimum(errors, 1e150) ** 2 @ self._weights))

    def shares(self, errors: Array) -> Array:
        """From errors `(write, member, field)` to the worst at each write, in tolerances."""
        found = np.minimum(errors, 1e150) / self.allowed
        return np.asarray((self.joint(found) if self.is_joint else found.max(axis=2)).max(axis=1))

    def of_change(self, changes: Array, variation: Array) -> float:
        """The RMS `changes` of the fields in tolerances, if the fields vary by `variation`."""
        self.variation = variation
        return float(self.shares(changes[None, None])[0])

    def doubts(self) -> Iterator[str]:
        """A sentence for each field that the tolerance does not see."""
        for name, own, allowed in zip(self.names, self.variation, self.allowed):
            if self.is_joint and 0 < own < min(10 * allowed, 0.01 * self.variation.max()):
                yield (
                    f"A tolerance of {self} cannot see {name}, which varies by only {own:.1e} "
                    f'beside {self.variation.max():.1e}. Give a share such as "0.1%", or one '
                    "tolerance for each field."
                )
            elif isinstance(self.given, dict) and name not in self.given and "(" not in name:
                yield f"The tolerance does not name {name}, so its error is not held to any."
