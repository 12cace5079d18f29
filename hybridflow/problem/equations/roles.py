"""Tells what each line is that names a place: a wall condition, an equation, or a pin."""

import ast
from collections.abc import Mapping, Sequence

from hybridflow.problem.equations.syntax import Source
from hybridflow.problem.equations.walls import integrates_wall


def _under_dt(text: Source) -> set[str]:
    """The names under each dt that has nothing to do with a place."""
    placed = {node for call in text.calls() for node in ast.walk(call)}
    plain = (c for c in text.calls("dt") if c not in placed and not text.calls(within=c))
    return {word for call in plain for word in text.words(call.args[0] if call.args else call)}


def pinned_name(text: Source, dimension: int) -> str | None:
    """The field in a line such as `p(x=0, y=0) = 0`, which names every axis."""
    match text.sides[0]:
        case ast.Call(func=ast.Name(id=name), keywords=places) if len(places) == dimension:
            return text.name(name)
    return None


def placed_equations(texts: Sequence[Source], kinds: Mapping[str, str]) -> dict[Source, str | None]:
    """The lines that name a place and are no conditions, with any uniform field that they fix.

    That is one with the only dt of its field, or the only equation left for a uniform field.
    """
    placed, plain = [t for t in texts if t.calls()], [t for t in texts if not t.calls()]
    timed = {name for text in plain for name in _under_dt(text)}
    found: dict[Source, str | None] = {t: None for t in placed if _under_dt(t) - timed}
    timed |= {name for text in found for name in _under_dt(text)}
    defined = {name for text in plain if not text.calls("dt") for name in text.names}
    for name in (n for n, kind in kinds.items() if kind == "uniform" and n not in timed | defined):
        ranks = {
            text: (bool(integrates_wall(text)), text.words(text.sides[0]) == {name}, number)
            for number, text in enumerate(placed)
            if text not in found and (name in text.names or integrates_wall(text))
        }
        if ranks:
            found[max(ranks, key=ranks.__getitem__)] = name
    return found
