"""The one reader of tables in text files, as loggers, spreadsheets and scripts save them."""

import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybridflow.errors import InputError
from hybridflow.io.dates import STAMP
from hybridflow.support.types import Array

GAP, WORD, NUMBER, DATE = range(4)  # the kinds of cell
# The headings of columns that number the rows. pandas leaves it blank.
_COUNTER = "(unnamed|index|idx|id|no|nr|num|number|count|row|scan|record|sample|point)"
ROW_NUMBERS = rf"(?i)|#|({_COUNTER}[\W_\d]*)+"
_GAPS = ("", "nan", "nat", "na", "n/a", "#n/a", "null", "-")
_SPACES = r"\s+"
# Spaces and commas also stand inside cells, so the rows that they split count for half.
_SEPARATORS = {";": 2, "\t": 2, "|": 2, _SPACES: 1, ",": 1}
_SIGNS = str.maketrans("−\xa0\u202f’", "-  '", "\0\x1a")  # typographic signs, and padding
_COMMENT = r"#(?![A-Z]+[/!?])"  # A spreadsheet's error, such as #N/A, starts no comment.
_NUMERAL = r"[-+]?[.,]?\d"  # the start of a number
_MISTYPED = r"[^A-Z]*\d|#|[-+]?[Ii]nf(inity)?$"  # such as "about 5", but no title such as "Run 5"
_listeners: list[list[str]] = []


@contextlib.contextmanager
def omissions(report: Callable[[str], object]) -> Iterator[None]:
    """On leaving, `report` each row and column that was skipped in the tables read meanwhile."""
    _listeners.append([])
    try:
        yield
    finally:
        for note in dict.fromkeys(_listeners.pop()):
            report(note)


def read_text(path: Path) -> str:
    """The text of a file in any common encoding, with each line ended by a line feed."""
    import chardet

    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = chardet.detect(data, max_bytes=len(data) + 1)["encoding"] or "utf-8"
    return io.TextIOWrapper(io.BytesIO(data), encoding, "replace").read()


def _name(heading: str, known: Collection[str]) -> str:
    """A heading without its unit, spelt as in `known` if only its case differs from one there."""
    word = re.split(r"[\s(（\[/]", heading)[0]
    alike = [name for name in known if name.lower() == word.lower()]
    return alike[0] if word not in known and len(alike) == 1 else word


@dataclass(frozen=True)
class Sheet:
    """The cells `(row, column)` of a table, with their kinds and their values as numbers.

    `where` names the table in messages, and `lines` has each row's line in the file. `names` has
    the first word of each of the `headings`. Both are empty if the table has none.
    """

    where: str
    lines: Array
    cells: Array
    kinds: Array
    numbers: Array
    headings: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    def columns(self, *kinds: int) -> list[int]:
        """The indices of the columns whose cells are mostly of one of these `kinds`."""
        counts = [(self.kinds == kind).sum(0) for kind in (NUMBER, DATE, WORD)]
        most = np.where(np.any(counts, 0), np.take((NUMBER, DATE, WORD), np.argmax(counts, 0)), GAP)
        return np.flatnonzero(np.isin(most, kinds)).tolist()

    def label(self, column: int) -> str:
        """A column's heading in quotes, or its number from 1 if it has none."""
        return repr((self.headings and self.headings[column]) or column + 1)

    def values(self, column: int, kind: int = NUMBER) -> Array:
        """A column's numbers, with NaN for a gap. A cell that is not of this `kind` is refused."""
        for row in np.flatnonzero(~np.isin(self.kinds[:, column], (GAP, kind))):
            raise InputError(
                f"The column {self.label(column)} of {self.where} holds text in line "
                f"{self.lines[row]}: {self.cells[row, column][:80]!r}. Make it a plain "
                f"{'number' if kind == NUMBER else 'date or time'}, or delete it."
            )
        return self.numbers[:, column]

    def is_ordered(self, column: int) -> bool:
        """Whether a column's numbers rise or fall throughout, as times and positions do."""
        values = self.numbers[:, column]
        steps = np.diff(values[np.isfinite(values)])
        return bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0))

    def counts_rows(self, column: int) -> bool:
        """Whether a column holds the consecutive whole numbers from 0 or from 1."""
        first = self.numbers[:, column] - np.arange(len(self.lines))
        return bool((first == 0).all() or (first == 1).all())

    def rows(self, kept: Array, why: str) -> "Sheet":
        """The rows where `kept` is true. The others are reported as skipped, for a reason `why`."""
        for notes, row in itertools.product(_listeners, np.flatnonzero(~kept)):
            if shown := " ".join(filter(None, self.cells[row])):
                notes.append(f"{self.where}: skipped line {self.lines[row]} ({why}): {shown[:80]}")
        parts = ("lines", "cells", "kinds", "numbers")
        return replace(self, **{part: getattr(self, part)[kept] for part in parts})

    def report_unused(self, used: Collection[int]) -> None:
        """Report as skipped each column that has a heading or contents, and is not `used`."""
        for notes, column in itertools.product(_listeners, range(self.cells.shape[1])):
            if column not in used and any([*self.headings[column:][:1], *self.cells[:, column]]):
                notes.append(f"{self.where}: skipped the column {self.label(column)}")


def _numbers(cells: Any, decimal: str) -> Array:
    """A pandas Series of text as numbers with this `decimal` mark, and NaN for other cells.

    Thousands may be set apart, and an exponent may have Fortran's D.
    """
    groups = "., '".replace(decimal, "")
    whole = rf"([1-9]\d{{0,2}}([{groups}]\d{{3}})+|\d+)"
    number = rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+]?\d+)?(?<!,)"
    plain = cells.str.translate(str.maketrans(f"{decimal}dD", ".ee", groups))
    return np.where(cells.str.fullmatch(number), plain, "nan").astype(float)


def _readings(text: str, where: str) -> Iterator[tuple[str, str, Sheet]]:
    """Yield each separator and decimal mark that a table may have, with the cells they give."""
    import pandas  # slow to import

    lines = re.sub(rf"(?m)^([ \t]*[-+.\d].*?)\s{_COMMENT}(?!\d)[^\"\n]*$", r"\1", text).split("\n")
    is_comment = np.array([bool(re.match(rf"\s*{_COMMENT}", line)) for line in lines])
    text = "\n".join(re.sub(rf"^ *{_COMMENT} *", "", line) for line in lines) + "\n"
    quotings = [csv.QUOTE_MINIMAL, csv.QUOTE_NONE][: 1 + ('"' in text)]  # It may be a ditto mark.
    for separator, quoting in itertools.product(_SEPARATORS, quotings):
        if separator != _SPACES and separator not in text:
            continue
        width = 1 + max(len(re.findall(separator.replace("|", r"\|"), line)) for line in lines)
        # Between spaces, the unit in "Time (s)" would be a heading of its own.
        source = re.sub(r"(?<=[^\W\d]) (?=[(\[])", "", text) if separator == _SPACES else text
        options = {"dtype": object, "na_filter": False, "skip_blank_lines": False}
        options |= {"sep": separator, "quoting": quoting, "skipinitialspace": True}
        try:
            frame = pandas.read_csv(io.StringIO(source), names=range(width), **options)
        except pandas.errors.ParserError:
            continue
        codes, distinct = pandas.factorize(frame.fillna("").to_numpy().ravel())
        codes, cells = codes.reshape(frame.shape), pandas.Series(distinct, dtype=object)
        heights = 1 + cells.str.count("\n").to_numpy(int)[codes].sum(1)
        starts, cells = heights.cumsum() - heights, cells.str.strip()
        others = np.where(cells.str.fullmatch(STAMP), DATE, WORD)
        others[cells.str.lower().isin(_GAPS)] = GAP
        for decimal in ".," if separator == ";" or "," in text else ".":
            numbers = _numbers(cells, decimal)[codes]
            kinds = np.where(np.isfinite(numbers), NUMBER, others[codes])
            kinds[is_comment[starts]] = GAP
            yield separator, decimal, Sheet(where, starts + 1, cells.values[codes], kinds, numbers)


def _best_reading(text: str, where: str) -> tuple[str, Sheet]:
    """The separator and the cells of the reading in which most rows are rows of numbers.

    Raises if a mark can as well be decimal as set thousands apart, unless it is the customary
    decimal mark: a comma between semicolons, and otherwise a point.
    """

    def merit(reading: tuple[str, str, Sheet]) -> tuple[float, int]:
        kinds = reading[2].kinds
        values, filled, numbers = (x.sum(1) for x in (kinds > WORD, kinds > GAP, kinds == NUMBER))
        shares = (values / filled.clip(1))[(values > 1) & (numbers > 0)]
        return _SEPARATORS[reading[0]] * shares.sum(), numbers.sum()

    readings = list(_readings(text, where))
    best = separator, _, sheet = max(readings, key=merit)
    tied = {x[1]: x[2] for x in readings[::-1] if x[0] == separator and merit(x) == merit(best)}
    if len(tied) > 1:
        usual, odd = (",", ".") if separator == ";" else (".", ",")
        sheet, other = tied[usual], tied[odd]
        for row, k in np.argwhere((sheet.kinds == NUMBER) & (sheet.numbers != other.numbers)):
            if odd in sheet.cells[row, k]:
                raise InputError(
                    f"In line {sheet.lines[row]} of {where}, {sheet.cells[row, k]} may be "
                    f"{other.numbers[row, k]:g} or {sheet.numbers[row, k]:g}. Save the file with "
                    "commas between its cells, decimal points and no marks between thousands."
                )
    return separator, sheet


def _data_rows(sheet: Sheet) -> tuple[Array, Array]:
    """A mask of the rows of data, and the indices of the columns that hold their numbers or dates.

    A row that looks like data but for a fault counts as data, so that it is refused and not lost.
    """
    is_value, is_word, rows = sheet.kinds > WORD, sheet.kinds == WORD, np.arange(len(sheet.lines))
    counts = is_value.sum(1) * (sheet.kinds == NUMBER).any(1)
    is_full = counts >= min(2, counts.max())
    columns = np.flatnonzero(is_value[is_full].sum(0) >= is_word[is_full].sum(0).clip(1))
    columns = columns if len(columns) else np.flatnonzero(is_value.any(0))
    has_value, has_word = is_value[:, columns].any(1), is_word[:, columns].any(1)
    is_faulty = is_word[:, columns[0]] & [
        bool(re.match(_NUMERAL, cell) or (is_beside_value and re.match(_MISTYPED, cell)))
        for cell, is_beside_value in zip(sheet.cells[:, columns[0]], np.ravel(has_value))
    ]
    is_missing = np.isin(sheet.cells[:, columns], ("nan", "NaN")).all(1)
    is_data = (has_value & ~has_word) | is_value[:, columns[0]] | is_faulty | is_missing
    first, last = rows[is_full & ~has_word if (is_full & ~has_word).any() else is_full][[0, -1]]
    last_title = rows[(rows < first) & ~is_data & is_word.any(1)].max(initial=-1)
    # Between data, a remark or the same headings again may be skipped, but not other headings.
    is_foreign, titles = is_word[:, columns].all(1), sheet.cells[:first].tolist()
    is_foreign[is_foreign] = [cells not in titles for cells in sheet.cells[is_foreign].tolist()]
    return (rows > last_title) & (is_data | ((rows < last) & (has_value | is_foreign))), columns


def read_sheet(text: str, where: str, keys: Collection[str], wanted: Collection[str]) -> Sheet:
    """Read a table's rows of data and its headings, without titles, units, comments and totals.

    The row of headings is the one above the data that has the most `keys` and `wanted` names. A
    comment counts only if it has one of the `keys`, which are the names of times or positions.
    """
    separator, sheet = _best_reading(text.translate(_SIGNS), where)
    if not (sheet.kinds == NUMBER).any():
        raise InputError(f"{where} has no rows of numbers.")
    (is_data, columns), known = _data_rows(sheet), [*wanted, *keys]
    lengths = ((sheet.cells != "") * np.arange(1, sheet.cells.shape[1] + 1)).max(1)
    names = [[_name(cell, known) for cell in row] for row in sheet.cells[: is_data.argmax()]]
    heads = [
        row
        for row, words in enumerate(names)
        if (lengths[row] > columns[-1] and WORD in sheet.kinds[row])
        or (lengths[row] == lengths[is_data].max() and set(keys) & set(words))
    ]
    if heads:
        ranks = [(sum(x in known for x in w), sum(x[:1].isalpha() for x in w)) for w in names]
        head = max(heads, key=ranks.__getitem__)
        sheet = replace(sheet, headings=tuple(sheet.cells[head]), names=tuple(names[head]))
        sheet.cells[head] = ""  # It is not reported as skipped.
    elif separator == "," and names and set(known) & set(sheet.cells[len(names) - 1]):
        raise InputError(
            f"The rows of {where} have more numbers than headings. Add those that are missing. If "
            "its commas are decimal, save it with semicolons."
        )
    is_short = is_data & (lengths > 1) & (lengths <= columns[-1]) & (separator == _SPACES)
    for line in sheet.lines[is_short]:
        raise InputError(f"Line {line} of {where} lacks a cell, which may be any. Write NaN there.")
    return sheet.rows(is_data, "no data")
