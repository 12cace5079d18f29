"""Reads logs: lookup tables, and measured time series of a problem's outputs."""

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError, suggest, warn
from hybridflow.io.dates import elapsed
from hybridflow.io.sheets import DATE, GAP, NUMBER, ROW_NUMBERS, WORD, Sheet, read_sheet, read_text
from hybridflow.support.types import Array

_TIMES = ("t", "time", "times", "seconds", "elapsed", "timestamp", "date", "zeit")
# The names of columns of times, such as "time_s", and of other arguments.
_UNITS = r"(m?s|sec|min|hr?|d|seconds|minutes|hours|days)"
_TIME = rf"t(_{_UNITS})?|(?i:({'|'.join(_TIMES[1:])})(_?time)?(_?{_UNITS})?)"
_ARGUMENT = r"(?i)[rstxyz]|(sec|second|min|minute|hour|day|week|month|year)s?|.*[(\[].+"


def _column(sheet: Sheet, choice: str | int) -> int:
    """The index from 0 of the column that a user chose, by its heading or its number from 1."""
    for labels in (sheet.headings, sheet.names, [str(k + 1) for k in range(sheet.cells.shape[1])]):
        if len(found := [k for k, label in enumerate(labels) if label == str(choice)]) > 1:
            raise InputError(f"{sheet.where} has two columns {choice!r}. Give the number of one.")
        if found:
            return found[0]
    hint = suggest(choice, filter(None, sheet.headings)) if sheet.headings else "Give its number."
    raise InputError(f"{sheet.where} has no column of values {choice!r}. {hint}")


def _is_time(sheet: Sheet, column: int) -> bool:
    """Whether a column is headed as times. "T" is a temperature."""
    name = sheet.names[column] if sheet.names else ""
    return bool(re.fullmatch(_TIME, name)) and (name != "t" or sheet.headings[column][0] == "t")


def _argument(sheet: Sheet, taken: Collection[int], by_date: bool, anywhere: bool) -> int:
    """The index of the column of times or arguments, among those not `taken` for values.

    It is the first, unless that numbers the rows, or one that is headed as times may be `anywhere`.
    Dates come after such a column, unless the times are wanted `by_date`.
    """
    free = [k for k in sheet.columns(NUMBER, DATE, WORD) if k not in taken]
    if not free:
        raise InputError(f'{sheet.where} has no column of times. Give it the heading "t".')
    first, heading = free[0], sheet.headings[free[0]] if sheet.headings else "?"
    dated = [k for k in sheet.columns(DATE) if k in free]
    timed = [k for kind in (NUMBER, WORD) for k in sheet.columns(kind) if k in free]
    timed = [k for k in timed if _is_time(sheet, k)]
    is_whole = first in sheet.columns(NUMBER) and not np.nansum(sheet.numbers[:, first] % 1)
    is_index = is_whole and re.fullmatch(ROW_NUMBERS, heading) is not None
    is_index = is_index and (bool(heading) or sheet.counts_rows(first) or bool(timed + dated))
    may_count = is_index or (sheet.counts_rows(first) and not re.fullmatch(_ARGUMENT, heading))
    if by_date and dated:
        return dated[0]
    if timed and (anywhere or may_count or first in timed or not sheet.is_ordered(first)):
        return timed[0]
    if dated and (is_index or (may_count and first + 1 in dated) or not sheet.is_ordered(first)):
        return dated[0]
    rivals = [k for k in timed + [first + 1] * may_count if k in free and sheet.is_ordered(k)]
    if is_index and rivals:
        return rivals[0]
    if is_index or rivals:
        other = f"the column {sheet.label(rivals[0])}" if rivals else "missing"
        raise InputError(
            f"The times or arguments of {sheet.where} may be the column {sheet.label(first)}, or "
            f"be {other}{' if that only numbers the rows' * may_count}. Put the right column "
            'first and head it "t", or give a table its number, as in argument = 1.'
        )
    return first


def _series(
    sheet: Sheet, argument: int, columns: Collection[int], unit: str | None, start: object
) -> tuple[Array, list[Array]]:
    """The times or arguments of the rows that have a value in any of `columns`, and those values.

    A column of dates and one of clock times beside it are joined, and counted as by `elapsed`.
    """
    clocks, dated = [argument], sheet.columns(DATE)
    if argument in dated:
        firsts = {any(":" in cell for cell in sheet.cells[:, k]): k for k in dated[::-1]}
        pair = [firsts.get(False, -1), firsts.get(True, -1)]
        if argument in pair and -1 not in pair and re.match(r"\d+:", max(sheet.cells[:, pair[1]])):
            clocks = pair
        hours = [k for k, name in enumerate(sheet.names) if re.fullmatch("(?i)hour|hr|time", name)]
        for k in set(hours) & set(sheet.columns(NUMBER)) if True not in firsts else ():
            raise InputError(
                f"The column {sheet.label(k)} of {sheet.where} may hold the time of day, or the "
                "whole time. For the first, write it as 14:30. For the second, drop unit."
            )
    for column in clocks:
        sheet.values(column, DATE if argument in dated else NUMBER)
    sheet.report_unused([*clocks, *columns])
    has_time = (sheet.kinds[:, clocks] > GAP).all(1)
    has_value = np.isfinite([sheet.values(column) for column in columns]).any(0)
    is_total = ~np.logical_or.accumulate((sheet.kinds[::-1, clocks] > GAP).any(1))[::-1]
    for line in sheet.lines[has_value & ~has_time & ~is_total]:
        raise InputError(f"{sheet.where}, line {line} has values but no time. Give it one.")
    if argument in dated:
        stamps = [" ".join(cells) for cells in sheet.cells[has_time][:, clocks]]
        sheet.numbers[has_time, argument] = elapsed(stamps, unit, start, sheet.where)
    elif unit is not None or start is not None:
        raise InputError(
            f"unit and start are for dates and clock times, but the column {sheet.label(argument)} "
            f"of {sheet.where} has numbers. Drop them, and give it in the problem's own unit."
        )
    sheet = sheet.rows(np.logical_and(has_time, has_value), "no time or no value")
    return sheet.values(argument, DATE if argument in dated else NUMBER), [
        *map(sheet.values, columns)
    ]


def read_rows(
    path: Path,
    column: str | int | None,
    argument: str | int | None,
    unit: str | None,
    start: object,
) -> Array:
    """Read the rows `(row, 2)` of a lookup table from a file. `Table` describes the arguments."""
    chosen = [x for x in (column, argument) if isinstance(x, str)]
    sheet = read_sheet(read_text(path), str(path), _TIMES, chosen)
    taken = [] if column is None else [_column(sheet, column)]
    numeric = sheet.columns(NUMBER)
    if argument is not None:
        first = _column(sheet, argument)
    else:
        last = [k for k in numeric[1:] if not _is_time(sheet, k)][-1:]
        first = _argument(sheet, taken or last, unit is not None, False)
    others = [k for k in numeric if k != first] or sheet.columns(WORD)[-1:]
    if len(others) > 1 and others[0] < first and sheet.counts_rows(others[0]):
        others = others[1:]
    if not others:
        raise InputError(f"{path} needs a column of arguments, and one of values.")
    if not taken and len(others) > 1:
        labels = [sheet.label(k).strip("'") for k in others]
        raise InputError(
            f"{path} has {len(labels)} columns of values ({', '.join(labels)}). Choose one, as in "
            f'column = "{labels[0]}". If its commas are decimal, save it with semicolons.'
        )
    arguments, values = _series(sheet, first, taken or others, unit, start)
    return np.column_stack([arguments, *values])


def _as_text(data: Any) -> str:
    """A dict of columns or a data frame as CSV text, with an index that has a name or times."""
    import pandas  # slow to import

    if isinstance(data, pandas.DataFrame):
        return str(data.to_csv(index=bool(data.index.name) or data.index.dtype.kind in "mM"))
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        raise InputError('data must be a CSV file, or a dict such as {"t": [...], "gauge": [...]}.')
    try:
        return str(pandas.DataFrame({k: np.ma.asarray(data[k]) for k in data}).to_csv(index=False))
    except (TypeError, ValueError):
        raise InputError(
            "The columns of the data must be equally long, with NaN for a gap."
        ) from None


def read_measurements(
    data: Any, known: Collection[str], unit: str | None = None, start: object = None
) -> tuple[Array, dict[str, Array]]:
    """The sorted times `(row,)` of some measurements, and the values `(row,)` of each output.

    `data` is the path of a CSV file, a dict of columns or a data frame. `known` has the names of
    the outputs that may have been measured. A missing value is NaN. Dates are counted in `unit`
    from `start`.
    """
    is_file = isinstance(data, (str, os.PathLike))
    text, where = (read_text(Path(data)), str(data)) if is_file else (_as_text(data), "the data")
    sheet = read_sheet(text, where, _TIMES, known)
    if not sheet.names:
        raise InputError(f"{where} needs a row of headings: the time, and the names of outputs.")
    outputs = [k for k in sheet.columns(NUMBER, DATE, WORD) if sheet.names[k] in known]
    names = [sheet.names[k] for k in outputs]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"{where} has two columns for {name}. Give each an output of its own.")
    clock = _argument(sheet, outputs, unit is not None, True)
    others = [k for k in sheet.columns(NUMBER) if k not in (clock, *outputs)]
    unused = [sheet.names[k] for k in others if not re.fullmatch(ROW_NUMBERS, sheet.headings[k])]
    if not outputs:
        stray = next(iter(unused), "")
        hint = suggest(stray, known) if known else 'Add an output such as "T(x=0.5)".'
        raise InputError(f"No column of {where} has values of an output that is one number. {hint}")
    is_time = _is_time(sheet, clock) or sheet.names[clock] == "t" or clock in sheet.columns(DATE)
    if clock > outputs[0] and not is_time:
        raise InputError(f'{where} has no column of times. Give it the heading "t".')
    times, values = _series(sheet, clock, outputs, unit, start)
    for name in unused:
        hint = suggest(name, known)
        warn(f"The column {name!r} of {where} is no output, and is left out. {hint}")
    order = np.argsort(times, kind="stable")
    return times[order], {name: x[order] for name, x in zip(names, values)}
