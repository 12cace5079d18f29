"""Reads measured outputs: a column of times, and one for each output, with gaps."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest, warn
from hybridflow.io.csv_files import read_columns
from hybridflow.support.types import Array

_TIMES = ("t", "time", "times", "seconds")


def _name(heading: str, known: Collection[str]) -> str:
    """Without a unit, and in the letter case of the output that it means."""
    word = re.split(r"[\s(\[/]", heading.strip())[0]
    alike = [name for name in known if name.lower() == word.lower()]
    return word if word in known or len(alike) != 1 else alike[0]


def _of_numbers(path: Path, known: Collection[str]) -> list[tuple[str, list[float]]]:
    """A file's columns, without remarks and dates. Those that a fit needs must have no text."""
    columns = read_columns(path)
    names = [_name(heading, known) for heading, _ in columns]
    clocks = [k for k, name in enumerate(names) if name.lower() in _TIMES] or [0]
    has_clock = any(columns[k][1] is not None for k in clocks)
    for k, (heading, values) in enumerate(columns):
        if values is None and (names[k] in known or (k in clocks and not has_clock)):
            raise InputError(
                f"The column {heading!r} of {path} holds text. It needs plain numbers in the "
                "problem's own units, with no dates and no units beside them."
            )
    return [(heading, values) for heading, values in columns if values is not None]


def read_measurements(data: Any, known: Collection[str]) -> tuple[Array, dict[str, Array]]:
    """The times, and the values at them of some of the `known` series. A gap is NaN."""
    if isinstance(data, (str, os.PathLike)):
        where, given = str(data), _of_numbers(Path(data), known)
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        where, given = "the data", [(str(name), data[name]) for name in data]
    else:
        raise InputError('data must be a CSV file, or a dict such as {"t": [...], "gauge": [...]}.')
    try:
        columns: list[tuple[str, Array]] = [
            (_name(name, known), np.ma.filled(np.ma.asarray(x, float), np.nan)) for name, x in given
        ]
    except (TypeError, ValueError):
        raise InputError(f"Each column of {where} must hold numbers, with NaN for a gap.") from None
    names = [name for name, _ in columns]
    if len({x.shape for _, x in columns}) != 1 or columns[0][1].ndim != 1:
        raise InputError(f"The columns of {where} must be equally long. Fill a gap with NaN.")
    clock = next(
        (k for k, name in enumerate(names) if name.lower() in _TIMES and name not in known), 0
    )
    if names[clock] in known:
        raise InputError(f'{where} has no column of times. Give it the heading "t".')
    times, found = columns.pop(clock)[1], {}
    for name, values in columns:
        if name in found:
            raise InputError(f"{where} has two columns for {name}. Give each an output of its own.")
        if name in known and np.isfinite(values).any():
            found[name] = values
    unused = [name for name, values in columns if name not in known and np.isfinite(values).any()]
    if not found:
        hint = (
            suggest(next(iter(unused), ""), known) if known else 'Add an output such as "T(x=0.5)".'
        )
        raise InputError(f"No column of {where} has values of an output that is one number. {hint}")
    for name in unused:
        warn(
            f"The column {name!r} of {where} is no output, and is left out. {suggest(name, known)}"
        )
    if any(np.isinf(values).any() for values in found.values()):
        raise InputError(f"There is an infinite value in {where}. Make it a gap.")
    used = np.isfinite(list(found.values())).any(0)
    if not np.isfinite(times[used]).all():
        raise InputError(f"A row of {where} has values but no time. Give it one, or delete it.")
    rows = np.flatnonzero(used)[np.argsort(times[used], kind="stable")]
    return times[rows], {name: values[rows] for name, values in found.items()}
