"""Context managers that change a setting for the length of a `with` block."""

import contextlib
import gc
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


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Suspends the cyclic garbage collector, as for a large import.

    Such an import makes many objects that all stay alive, and the collector would scan them often.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
