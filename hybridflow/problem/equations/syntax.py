"""Text to a syntax tree, keeping track of where each node stands in what the user wrote."""

import ast
import re
import unicodedata
import warnings

from hybridflow.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150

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
    """One spelling for names that look alike, such as the two code points for mu."""
    return unicodedata.normalize("NFKC", name)


class Source:
    """One expression, or one equation when `equation` is set, parsed into `sides`."""

    def __init__(self, text: object, label: str, *, equation: bool = False) -> None:
        if not isinstance(text, str):
            raise InputError(f"{label} must be text, not {text!r}.")
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"{label} has {len(text)} characters; the limit is {MAX_LENGTH}. "
                "Name repeated parts as substitutions."
            )
        self.text, self.label = text, label
        self.names: list[str] = []
        self.takes_places = False  # whether `f(x=0.3)` is a value in it
        self.at_wall: list[ast.Call] = []  # in a wall condition, the calls that name that wall
        self._places: dict[ast.AST, int] = {}
        cuts = self._equals_signs()
        if equation and len(cuts) != 1:
            place = cuts[1] if cuts else len(text)
            raise self.error("An equation needs exactly one '=', as in 'dt(u) = lap(u)'.", place)
        if cuts and not equation:
            raise self.error("This is an expression, so it takes no '='.", cuts[0])
        edges = [-1, *cuts, len(text)]
        self.sides = [self._parse(start + 1, stop) for start, stop in zip(edges, edges[1:])]

    def name(self, identifier: str) -> str:
        """The user's name behind an identifier of the tree."""
        return self.names[int(identifier[1:])]

    def calls(self, *names: str, within: ast.AST | None = None) -> list[ast.Call]:
        """Those of the functions with some `names`. With none, those that name a place."""

        def fits(call: ast.Call) -> bool:
            if not names:
                return bool(call.keywords)
            return isinstance(call.func, ast.Name) and self.name(call.func.id) in names

        nodes = (node for root in ([within] if within else self.sides) for node in ast.walk(root))
        return [node for node in nodes if isinstance(node, ast.Call) and fits(node)]

    def words(self, within: ast.AST) -> set[str]:
        return {self.name(node.id) for node in ast.walk(within) if isinstance(node, ast.Name)}

    def error(self, message: str, place: ast.AST | int | None = None) -> InputError:
        """An error that shows the text, with a caret under `place`."""
        column = self._places.get(place) if isinstance(place, ast.AST) else place
        start = max(0, (column or 0) - 70)
        shown = "".join(c if c.isprintable() else " " for c in self.text[start : start + 140])
        caret = "" if column is None else "\n    " + " " * (column - start) + "^"
        return InputError(f"In {self.label}:\n    {shown}{caret}\n{message}")

    def _equals_signs(self) -> list[int]:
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
        if not self.text[start:stop].strip():
            raise self.error("An expression is missing here. Write 0 for nothing.", start)
        code, origins = "(", [start]
        for token in _TOKEN.finditer(self.text, start, stop):
            piece = self._translate(token)
            code += piece
            origins += [token.start()] * len(piece)
        too_deep = f"This is nested more than {MAX_DEPTH} deep. Name parts as substitutions."
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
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
                self._places[node] = origins[min(at.col_offset, len(origins) - 1)]
            pending += [(child, depth + 1) for child in ast.iter_child_nodes(node)]
        return tree


def is_name(name: object) -> bool:
    """Whether `name` would be read as one name in an expression."""
    if not isinstance(name, str) or not (token := _TOKEN.fullmatch(name)):
        return False
    return token.lastgroup == "name" and canonical(name).isidentifier()
