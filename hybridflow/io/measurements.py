"""Reads measured time series of a problem's outputs, which may have missing values."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest, warn
from hybridflow.io.csv_files import first_word, read_columns
from hybridflow.support.types import Array

_TIMES = ("t", "time", "times", "seconds")  # headings that mark the column of times


def _name(heading: str, known: Collection[str]) -> str:
    """The output name that a column's `heading` stands for, without its unit.

    If it differs only in case from just one of the `known` names, it takes that spelling.
    """
    word = first_word(heading.strip())
    alike = [name for name in known if name.lower() == word.lower()]
    return word if word in known or len(alike) != 1 else alike[0]


def _numeric_columns(path: Path, known: Collection[str]) -> list[tuple[str, list[float]]]:
    """The heading and the values of each numeric column in a CSV file of measurements.

    Text in the column of times, or in that of a `known` output, raises `InputError`.
    """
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
    """The sorted times `(row,)` of some measurements, and the values `(row,)` of each output.

    `data` is the path of a CSV file, a dict of columns or a data frame. `known` has the names of
    the outputs that may have been measured. A missing value is NaN.
    """
    if isinstance(data, (str, os.PathLike)):
        where, given = str(data), _numeric_columns(Path(data), known)
    elif isinstance(data, Mapping) or hasattr(data, "columns"):
        where, given = "the data", [(str(name), data[name]) for name in data]
    else:
        raise InputError('data must be a CSV file, or a dict such as {"t": [...], "gauge": [...]}.')
    try:
        arrays: list[Array] = [np.ma.asarray(x, float).filled(np.nan) for _, x in given]
    except (TypeError, ValueError):
        raise InputError(f"Each column of {where} must hold numbers, with NaN for a gap.") from None
    names = [_name(name, known) for name, _ in given]
    if len({x.shape for x in arrays}) != 1 or arrays[0].ndim != 1:
        raise InputError(f"The columns of {where} must be equally long. Fill a gap with NaN.")
    clocks = (k for k, name in enumerate(names) if name.lower() in _TIMES and name not in known)
    clock = next(clocks, 0)
    if names[clock] in known:
        raise InputError(f'{where} has no column of times. Give it the heading "t".')
    columns = list(zip(names, arrays))
    times = columns.pop(clock)[1]
    measured = {}
    for name, values in columns:
        if name in measured:
            raise InputError(f"{where} has two columns for {name}. Give each an output of its own.")
        if name in known and np.isfinite(values).any():
            measured[name] = values
    unused = [name for name, values in columns if name not in known and np.isfinite(values).any()]
    if not measured:
        stray = next(iter(unused), "")
        hint = suggest(stray, known) if known else 'Add an output such as "T(x=0.5)".'
        raise InputError(f"No column of {where} has values of an output that is one number. {hint}")
    for name in unused:
        hint = suggest(name, known)
        warn(f"The column {name!r} of {where} is no output, and is left out. {hint}")
    if any(np.isinf(values).any() for values in measured.values()):
        raise InputError(f"There is an infinite value in {where}. Make it a gap.")
    used = np.isfinite(list(measured.values())).any(0)
    if not np.isfinite(times[used]).all():
        raise InputError(f"A row of {where} has values but no time. Give it one, or delete it.")
    rows = np.flatnonzero(used)[np.argsort(times[used], kind="stable")]
    return times[rows], {name: values[rows] for name, values in measured.items()}
