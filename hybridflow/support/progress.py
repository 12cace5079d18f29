"""Progress bars that stay short in a batch job's log."""

import sys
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
        bar_format="{desc}: {n} {unit}, {elapsed}"
        if total is None
        else "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}{postfix}",
    )
