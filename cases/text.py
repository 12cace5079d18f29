"""Reads a TOML file in any common encoding, and with the Unicode signs that editors put in."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hybridflow.errors import InputError
from hybridflow.io.csv_files import read_lines

_STRING = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*\''''
# What TOML does not take outside strings: a comment's legacy bytes, names such as a Greek
# letter as a bare key, a Unicode minus and a no-break space.
_PIECE = re.compile(rf"(?P<string>{_STRING})|(?P<comment>#.*)|(?P<key>\w+(?=[ \t]*=))|[−\xa0]")


def _plain(piece: re.Match[str]) -> str:
    """Rewrite one match of `_PIECE` as valid TOML. A string stays as it is."""
    text = piece.group()
    if piece.lastgroup == "key":
        return text if text.isascii() else f'"{text}"'
    return {"string": text, "comment": ""}.get(piece.lastgroup or "", "-" if text == "−" else " ")


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return the tables of a TOML file, and its lines of text for use in error messages."""
    lines = read_lines(path)
    text = _PIECE.sub(_plain, "\n".join(lines))
    if "\ufffd" in text:
        number = text[: text.index("\ufffd")].count("\n") + 1
        raise InputError(
            f"{path}, line {number}: a character outside a comment is in an unknown encoding. "
            "Save the file as UTF-8."
        )
    try:
        return tomllib.loads(text), lines
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        shown = f"\n    {lines[int(place[1]) - 1][:200]}" if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{shown}\n"
            'Text and expressions need straight quotes, as in tau = "1/50", and numbers look '
            "like 0.5 or 5e-1."
        ) from None
