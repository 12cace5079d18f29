"""Progress bars that stay short in a batch job's log."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

from hybridflow import errors


def progress_bar(label: str, total: int | None, shown: bool, unit: str = "step") -> Any:
    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not (shown and not errors.quiet),
        mininterval=0.2 if sys.stderr.isatty() else 20,
        maxinterval=60,
        bar_format="{desc}: {elapsed}{postfix}"
        if total is None
        else "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}",
    )


@contextlib.contextmanager
def status_line(label: str, shown: bool) -> Iterator[Callable[[str], None]]:
    """For work of unknown length. It is told what is going on."""
    with progress_bar(label, None, shown) as bar:

        def show(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        bar.miniters, bar.dynamic_miniters = 1, False
        yield show
