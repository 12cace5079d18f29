"""Progress bars that stay short in a batch job's log."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

from hybridflow import errors

# Seconds between updates. In a log each update is a line of its own, so they are rare there.
_TERMINAL_INTERVAL, _LOG_INTERVAL, _LONGEST_INTERVAL = 0.2, 20, 60


def progress_bar(label: str, total: int | None, shown: bool, unit: str = "step") -> Any:
    """A tqdm bar, which only the first rank shows. Without a `total` it shows the elapsed time."""
    bar = "" if total is None else "{percentage:3.0f}%|{bar:20}| "
    remaining = "" if total is None else "<{remaining}"
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=errors.quiet or not shown,
        mininterval=_TERMINAL_INTERVAL if sys.stderr.isatty() else _LOG_INTERVAL,
        maxinterval=_LONGEST_INTERVAL,
        bar_format="{desc}: " + bar + "{elapsed}" + remaining + "{postfix}",
    )


@contextlib.contextmanager
def status_line(label: str, shown: bool) -> Iterator[Callable[[str], None]]:
    """Shows the elapsed time of work of unknown length, and yields a function to set its text."""
    with progress_bar(label, None, shown) as bar:

        def show(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        bar.miniters, bar.dynamic_miniters = 1, False
        yield show
