"""Reads columns of numbers from a text file, as loggers and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.support.types import Array

# Byte order marks. That of UTF-32 starts with that of UTF-16, so it is tested first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# A number whose thousands are set apart, such as 1,234.5 or 1'234.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*([.,]\d*)?")
# Typographic signs and spaces, and the exponent of Fortran, as Python spells them.
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": "'", "D": "e", "d": "e"})
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "-")  # cells that stand for a missing value


def read_lines(path: Path) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16 or UTF-32. An invalid byte becomes U+FFFD."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    encoding = "utf-8-sig"
    if b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    return re.split(r"\r\n|\r|\n", data.decode(encoding, errors="replace").rstrip("\x1a\0"))


def _number(cell: str, decimal: str) -> float | None:
    """Parse a CSV cell as a number with the decimal mark `decimal`. Returns None if it is none."""
    text = cell.translate(_PLAIN)
    if (grouped := _GROUPED.fullmatch(text)) and grouped["mark"] != decimal:
        text = text.replace(grouped["mark"], "")
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line of a CSV file into stripped cells, after dropping any comment from "#" on."""
    line = re.sub(r"(^|\s)#(?!N/A).*", "", line)
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _dialect(lines: list[str]) -> tuple[str, str]:
    """Guess a CSV file's delimiter and decimal mark: those that make the most lines numeric."""

    def score(dialect: tuple[str, str]) -> tuple[int, int]:
        """Rate a `(delimiter, decimal mark)` pair by how many lines it reads as numbers.

        The first count is of rows that start with a number and hold another. The second, which
        breaks ties, is of rows with several cells of which any is a number.
        """
        rows = (_cells(line, dialect[0]) for line in lines[:2000])
        numbers = [[_number(cell, dialect[1]) is not None for cell in row] for row in rows]
        return (
            sum(any(row[:1]) and any(row[1:]) for row in numbers),
            sum(len(row) > 1 and any(row) for row in numbers),
        )

    # A tie goes to the earlier one, so "1,250" beside a semicolon has a decimal comma.
    dialects = [(";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ","), (" ", ".")]
    best = max([*dialects, (",", "."), (",", ","), ("|", ".")], key=score)
    has_comma = any("," in line for line in lines if line.lstrip('" \t-+')[:1].isdigit())
    return best if has_comma else (best[0], ".")


def _filled_rows(path: Path) -> tuple[list[str], dict[int, list[str]], str]:
    """Read a CSV file. Returns its lines, its non-empty rows and its decimal mark.

    The rows are lists of cells, keyed by their line numbers from 1.
    """
    lines = read_lines(path)
    delimiter, decimal = _dialect(lines)
    rows = {n: cells for n, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}
    return lines, rows, decimal


def first_word(heading: str) -> str:
    """A column's heading without its unit: "depth" for "depth (m)" or "depth/m"."""
    return re.split(r"[\s(\[/]", heading)[0]


def _bad_row(path: Path, lines: list[str], n: int) -> InputError:
    return InputError(
        f"{path}, line {n}: {lines[n - 1][:80]!r} is not a row of numbers like the others. "
        "Correct it, or delete it."
    )


def _value_column(path: Path, column: str | int | None, filled: list[int], head: list[str]) -> int:
    """The index from 0 of the CSV column that a user chose, by its heading or its number from 1.

    `filled` has the indices of the columns of values, and `head` the headings. `column` may be None
    only if there is just one such column.
    """
    names = {head[k] if k < len(head) and head[k] else str(k + 1): k for k in filled}
    if column is None and len(filled) == 1:
        return filled[0]
    if column is None:
        raise InputError(
            f"{path} has {len(filled)} columns of values ({', '.join(names)}). Choose one, as in "
            f'column = "{next(iter(names))}". If its commas are decimal, save it with semicolons.'
        )
    numbered = {str(k + 1): k for k in filled}
    if str(column) not in numbered | names:
        raise InputError(f"{path} has no column of values {column!r}. {suggest(column, names)}")
    return (numbered | names)[str(column)]


def read_rows(path: Path, column: str | int | None = None) -> list[tuple[float, float]]:
    """Read a lookup table from a CSV file, as pairs of its first column and of `column`.

    `column` is a heading or a number from 1, and is needed only if there are several columns of
    values. Titles, headings, empty rows and rows with a missing value are left out.
    """
    lines, rows, decimal = _filled_rows(path)
    while rows and not any(cells[0] for cells in rows.values()):
        rows = {n: cells[1:] for n, cells in rows.items()}
    numbers = {n: [_number(cell, decimal) for cell in cells] for n, cells in rows.items()}
    data = [n for n, row in numbers.items() if row[0] is not None and set(row[1:]) - {None}]
    if not data:
        raise InputError(
            f"{path} has no rows that start with two numbers. A table needs a column of arguments, "
            "such as seconds and not dates, and one of values."
        )
    filled = sorted({k for n in data for k, x in enumerate(numbers[n]) if k and x is not None})
    heads = [cells for n, cells in rows.items() if n < data[0] and len(cells) > filled[-1]]
    head = next((cells for cells in heads if column in cells), heads[0] if heads else [])
    place = _value_column(path, column, filled, head)
    pairs = []
    # Titles and headings end where all further rows start with a digit.
    last_title = max((n for n in rows if n < data[0] and not _NUMBER.match(rows[n][0])), default=0)
    for n, cells in rows.items():
        argument, value = (numbers[n] + [None] * place)[: place + 1 : place]
        is_gap = len(cells) > place and cells[place].lower() in _GAPS
        if argument is not None and value is not None:
            pairs.append((argument, value))
        elif not is_gap and n > last_title and (n < data[-1] or _NUMBER.match(cells[0])):
            raise _bad_row(path, lines, n)
    return pairs


def read_matrix(path: Path) -> tuple[list[str], Array]:
    """Read a CSV file as the first word of each heading, and a matrix `(row, column)` of numbers.

    The list is empty if the file has no headings. A missing value is NaN.
    """
    lines, rows, decimal = _filled_rows(path)
    while rows and not any(cells[-1] for cells in rows.values()):
        rows = {n: cells[:-1] for n, cells in rows.items()}
    head: list[str] = []
    matrix: list[list[float | None]] = []
    for n, cells in rows.items():
        numbers = [_number(cell, decimal) for cell in cells]
        is_data = all(x is not None or c.lower() in _GAPS for x, c in zip(numbers, cells))
        if not (matrix or is_data or (head and numbers[0] is not None)):
            head = list(map(first_word, cells))
        elif is_data and len(cells) == len(matrix[0] if matrix else cells):
            matrix.append(numbers)
        else:
            raise _bad_row(path, lines, n)
    if not matrix:
        raise ValueError("it has no rows of numbers")
    return head, np.array(matrix, float)


def read_columns(path: Path) -> list[tuple[str, list[float] | None]]:
    """The heading and the values of each column of a text file.

    A missing value is NaN, also at the end of a short row. A column of text has None for values.
    """
    lines = read_lines(path)
    delimiter, decimal = _dialect(lines)
    rows = {n: _cells(line, delimiter) for n, line in enumerate(lines, 1)}
    numbers = {n: [_number(cell, decimal) for cell in cells] for n, cells in rows.items()}
    numeric = {k for row in numbers.values() for k, x in enumerate(row) if x is not None}

    def words(n: int) -> set[int]:
        """The indices of the cells in line `n` that are neither numbers nor missing values."""
        pairs = enumerate(zip(rows[n], numbers[n]))
        return {k for k, (cell, x) in pairs if x is None and cell.lower() not in _GAPS}

    with_numbers = dict.fromkeys(n for n in rows if set(numbers[n]) - {None})
    clean = [n for n in with_numbers if not words(n) & numeric]
    ends = (k + 1 for n in clean for k, x in enumerate(numbers[n]) if x is not None)
    width = max(ends, default=0)
    others = (n for n in rows if n not in with_numbers)
    heads = {n: _cells(re.sub(r"^\s*#\s*", "", lines[n - 1]), delimiter) for n in others}
    full_width = [n for n, cells in heads.items() if any(cells[max(width, 2) - 1 :])]
    data = dict.fromkeys(n for n in clean if full_width and n > full_width[0])
    named = [n for n in full_width if n < next(iter(data), 0)]
    if not named:
        raise InputError(
            f"{path} needs a row of headings, and then rows of numbers: the time in the "
            "problem's own units, and a column for each output."
        )
    # A row of units, or a title, has fewer plain names than the row of headings.
    head = max(named, key=lambda n: sum(cell[:1].isalpha() for cell in heads[n]))
    for n in range(head + 1, len(lines) + 1):
        if n not in data and (n in with_numbers or any(map(_NUMBER.match, rows[n][:1]))):
            raise _bad_row(path, lines, n)
    size, text = len(heads[head]), {k for n in data for k in words(n)}
    table = np.array([(numbers[n] + [None] * size)[:size] for n in data], float)
    columns = [None if k in text else table[:, k].tolist() for k in range(size)]
    return list(zip(heads[head], columns))
