"""Reads columns of numbers from a text file, as loggers and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from hybridflow.errors import InputError, suggest
from hybridflow.support.types import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[., '])\d{3}((?P=mark)\d{3})*([.,]\d*)?")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "’": "'", "D": "e", "d": "e"})
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "-")


def read_lines(path: Path) -> list[str]:
    """In any of Unicode's encodings. A byte of another one becomes U+FFFD."""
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
    text = cell.translate(_PLAIN)
    if (grouped := _GROUPED.fullmatch(text)) and grouped["mark"] != decimal:
        text = text.replace(grouped["mark"], "")
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def _cells(line: str, delimiter: str) -> list[str]:
    line = re.sub(r"(^|\s)#(?!N/A).*", "", line)
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _dialect(lines: list[str]) -> tuple[str, str]:
    """The delimiter and the decimal mark under which the most lines read as rows of numbers."""

    def score(dialect: tuple[str, str]) -> tuple[int, int]:
        """Rows that start with text only break a tie."""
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


def _bad_row(path: Path, lines: list[str], n: int) -> InputError:
    return InputError(
        f"{path}, line {n}: {lines[n - 1][:80]!r} is not a row of numbers like the others. "
        "Correct it, or delete it."
    )


def _value_column(path: Path, column: str | int | None, filled: list[int], head: list[str]) -> int:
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
    """The first column beside another. Titles, headings, empty rows and gaps are left out."""
    lines = read_lines(path)
    delimiter, decimal = _dialect(lines)
    rows = {n: cells for n, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}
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
    place, found = _value_column(path, column, filled, head), []
    # Titles and headings end where all further rows start with a digit.
    last_title = max((n for n in rows if n < data[0] and not _NUMBER.match(rows[n][0])), default=0)
    for n, cells in rows.items():
        argument, value = (numbers[n] + [None] * place)[: place + 1 : place]
        is_gap = len(cells) > place and cells[place].lower() in _GAPS
        if argument is not None and value is not None:
            found.append((argument, value))
        elif not is_gap and n > last_title and (n < data[-1] or _NUMBER.match(cells[0])):
            raise _bad_row(path, lines, n)
    return found


def read_matrix(path: Path) -> tuple[list[str], Array]:
    """The first word of each heading, if there are any, and the rows of numbers. A gap is NaN."""
    lines = read_lines(path)
    delimiter, decimal = _dialect(lines)
    rows = {n: cells for n, line in enumerate(lines, 1) if any(cells := _cells(line, delimiter))}
    while rows and not any(cells[-1] for cells in rows.values()):
        rows = {n: cells[:-1] for n, cells in rows.items()}
    head, found = list[str](), list[list[float | None]]()
    for n, cells in rows.items():
        numbers = [_number(cell, decimal) for cell in cells]
        is_data = all(x is not None or c.lower() in _GAPS for x, c in zip(numbers, cells))
        if not (found or is_data or (head and numbers[0] is not None)):
            head = [re.split(r"[\s(\[/]", cell)[0] for cell in cells]
        elif is_data and len(cells) == len(found[0] if found else cells):
            found.append(numbers)
        else:
            raise _bad_row(path, lines, n)
    if not found:
        raise ValueError("it has no rows of numbers")
    return head, np.array(found, float)


def read_columns(path: Path) -> list[tuple[str, list[float] | None]]:
    """Each with its heading. A gap is NaN, a short row ends in gaps, and one of text is None."""
    lines = read_lines(path)
    delimiter, decimal = _dialect(lines)
    rows = {n: _cells(line, delimiter) for n, line in enumerate(lines, 1)}
    numbers = {n: [_number(cell, decimal) for cell in cells] for n, cells in rows.items()}
    numeric = {k for row in numbers.values() for k, x in enumerate(row) if x is not None}

    def words(n: int) -> set[int]:
        pairs = enumerate(zip(rows[n], numbers[n]))
        return {k for k, (cell, x) in pairs if x is None and cell.lower() not in _GAPS}

    with_numbers = dict.fromkeys(n for n in rows if set(numbers[n]) - {None})
    clean = [n for n in with_numbers if not words(n) & numeric]
    width = max(
        (k + 1 for n in clean for k, x in enumerate(numbers[n]) if x is not None), default=0
    )
    others = (n for n in rows if n not in with_numbers)
    heads = {n: _cells(re.sub(r"^\s*#\s*", "", lines[n - 1]), delimiter) for n in others}
    wide = [n for n, cells in heads.items() if any(cells[max(width, 2) - 1 :])]
    data = dict.fromkeys(n for n in clean if wide and n > wide[0])
    named = [n for n in wide if n < next(iter(data), 0)]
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
    return [
        (name, None if k in text else table[:, k].tolist()) for k, name in enumerate(heads[head])
    ]
