"""A context manager that sets an object's attributes for the length of a `with` block."""

import contextlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def assigned(owner: Any, **values: Any) -> Iterator[None]:
    """Sets attributes of `owner` to `values`, and restores them on leaving, even after an error."""
    before = {name: getattr(owner, name) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)
