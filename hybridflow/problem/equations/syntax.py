"""Parses a user's text into a syntax tree, and points errors at their place in that text.

Python's parser builds the tree, from a translation of the text. Nothing compiles or runs the tree.
"""

import ast
import re
import unicodedata
import warnings

from hybridflow.errors import InputError
from hybridflow.support.types import T

# These limits keep Python's parser, and our passes over its tree, within their stack.
MAX_LENGTH = 10_000
MAX_DEPTH = 150
_CONTEXT = 70  # characters that an error shows on each side of its place

_SIGNS = {"^": "**", "−": "-", "–": "-", "—": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/"}
# As words, & and | bind less tightly than a comparison.
_SIGNS |= {"≤": "<=", "≥": ">=", "&": " and ", "|": " or "}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS + "₀₁₂₃₄₅₆₇₈₉", "0123456789-0123456789")
_TOKEN = re.compile(
    rf"(?P<power>[{_SUPERSCRIPTS}]+)"
    r"|(?P<number>[0-9.]+(?:[eE][-+−]?[0-9]+)?(?:[jJ](?!\w))?)"
    rf"|(?P<name>[^\W{_SUPERSCRIPTS}]+)|.",
    re.DOTALL,
)


def canonical(name: str) -> str:
    """Normalise a name (NFKC), so that look-alikes such as the two code points for mu are equal."""
    return unicodedata.normalize("NFKC", name)


class Source:
    """The text of one expression, or of one `equation`, with its syntax trees.

    Attributes:
        label: What errors call the text, such as "equation 2".
        sides: One tree for an expression, or the left and the right one of an equation.
        names: The user's names that occur in the text, in their `canonical` spelling.
        takes_places: True if a call such as `f(x=0.3)` in it stands for the value at that place.
        at_wall: In a condition, the calls that name its wall or its solid, such as `T(x=0)`.
    """

    def __init__(self, text: str, label: str, *, equation: bool = False) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"{label} has {len(text)} characters; the limit is {MAX_LENGTH}. "
                "Name repeated parts as substitutions."
            )
        self.text, self.label = text, label
        self.names: list[str] = []
        self.takes_places = False
        self.at_wall: list[ast.Call] = []
        self._columns: dict[ast.AST, int] = {}
        cuts = self._equals_signs()
        if equation and len(cuts) != 1:
            place = cuts[1] if cuts else len(text)
            raise self.error("An equation needs exactly one '=', as in 'dt(u) = lap(u)'.", place)
        if cuts and not equation:
            raise self.error("This is an expression, so it takes no '='.", cuts[0])
        edges = [-1, *cuts, len(text)]
        self.sides = [self._parse(start + 1, stop) for start, stop in zip(edges, edges[1:])]

    def nodes(self, kind: type[T], within: ast.AST | None = None) -> list[T]:
        """The syntax-tree nodes of class `kind` in this text, or only in the subtree `within`."""
        roots = [within] if within else self.sides
        return [node for root in roots for node in ast.walk(root) if isinstance(node, kind)]

    def calls(self, *names: str) -> list[ast.Call]:
        """The calls in the text of any function with one of `names`."""
        calls = self.nodes(ast.Call)
        return [call for call in calls if isinstance(call.func, ast.Name) and call.func.id in names]

    def place_calls(self, within: ast.AST | None = None) -> list[ast.Call]:
        """The calls that name a position, as `T(x=0)` does, in the text or the subtree `within`."""
        return [call for call in self.nodes(ast.Call, within) if call.keywords]

    def words(self, within: ast.AST) -> set[str]:
        """The names of fields, parameters and functions that occur in the syntax tree `within`."""
        return {node.id for node in self.nodes(ast.Name, within)}

    def error(self, message: str, place: ast.AST | int | None = None) -> InputError:
        """An error that quotes the text, with a caret under `place`, a node or a column."""
        column = self._columns.get(place) if isinstance(place, ast.AST) else place
        start = max(0, (column or 0) - _CONTEXT)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start:][: 2 * _CONTEXT])
        caret = "" if column is None else "\n    " + " " * (column - start) + "^"
        return InputError(f"In {self.label}:\n    {shown}{caret}\n{message}")

    def _equals_signs(self) -> list[int]:
        """The columns of each '=' outside all brackets. Unbalanced brackets are refused."""
        opened, cuts = [], []
        for index, character in enumerate(self.text):
            if character == "(":
                opened.append(index)
            elif character == ")":
                if not opened:
                    raise self.error("This ')' closes nothing.", index)
                opened.pop()
            elif character == "=" and not opened and self.text[index - 1 : index] not in ("<", ">"):
                cuts.append(index)
        if opened:
            raise self.error("This '(' is never closed.", opened[-1])
        return cuts

    def _translate(self, token: re.Match[str]) -> str:
        """Rewrite one token of the user's text in Python's syntax, such as `^` as `**`.

        A character with no meaning in an expression raises `InputError`.
        """
        word = token.group()
        if token.lastgroup == "power":
            return f"**({word.translate(_PLAIN_DIGITS)})"
        if token.lastgroup == "number":
            return word.replace("−", "-")
        if token.lastgroup == "name":
            # Numbered identifiers let `lambda` and other words of Python be ordinary names.
            self.names.append(canonical(word))
            return f" n{len(self.names) - 1}"
        if word.isspace():
            return " "
        if word not in _SIGNS and word not in "+-*/@(),=<>":
            raise self.error(f"{word!r} has no meaning in an expression.", token.start())
        return _SIGNS.get(word, word)

    def _parse(self, start: int, stop: int) -> ast.expr:
        """Parse `text[start:stop]`, an expression or one side of an equation, to a syntax tree."""
        if not self.text[start:stop].strip():
            raise self.error("An expression is missing here. Write 0 for nothing.", start)
        code, origins = "(", [start]  # `origins` has the user's column for each one of `code`.
        for token in _TOKEN.finditer(self.text, start, stop):
            piece = self._translate(token)
            code += piece
            origins += [token.start()] * len(piece)
        too_deep = f"This is nested more than {MAX_DEPTH} deep. Name parts as substitutions."
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(code + ")", mode="eval").body
        except SyntaxError as error:
            column = origins[min(max((error.offset or 1) - 1, 0), len(origins) - 1)]
            unreadable = "This cannot be read. Is an operator missing, as in '2u' for '2*u'?"
            raise self.error(too_deep if "nested" in error.msg else unreadable, column) from None
        except (RecursionError, MemoryError):
            raise self.error(too_deep) from None
        pending: list[tuple[ast.AST, int]] = [(tree, 1)]
        while pending:
            node, depth = pending.pop()
            if depth > MAX_DEPTH:
                raise self.error(too_deep)
            if isinstance(node, ast.expr):
                at = node.right if isinstance(node, ast.BinOp) else node
                self._columns[node] = origins[min(at.col_offset, len(origins) - 1)]
            if isinstance(node, ast.Name):
                node.id = self.names[int(node.id[1:])]
            elif isinstance(node, ast.keyword) and node.arg:
                node.arg = self.names[int(node.arg[1:])]
            pending += [(child, depth + 1) for child in ast.iter_child_nodes(node)]
        return tree


def is_name(name: object) -> bool:
    """True if `name` is a string that an expression would read as a single name."""
    token = _TOKEN.fullmatch(name) if isinstance(name, str) else None
    return bool(token and token.lastgroup == "name" and canonical(token.group()).isidentifier())
