"""Scanning the text of a formula: brackets, quotes, and errors that point at a place in it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from qmix.errors import FormulaError
from qmix.formula.tables.labels import visible_name

_MOST_CHARACTERS = 20_000  # Bounds the time that parsing takes.
_MOST_DEPTH = 30  # Of brackets. The parsers recurse on them.
_SHOWN_BEFORE = 60  # Characters around a fault, which then fit on one line.
_SHOWN_AFTER = 40
_ONLY_IN_R = {
    r"%in%": "For R's %in%, write x.isin(['a', 'b']), or a/b for nesting.",
    r"(?<![\w.])as\.(numeric|integer)\(": "For a number, write I(x.astype(float)).",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Mark(NamedTuple):
    """A character outside any quotes."""

    place: int
    char: str
    depth: int  # A bracket has the depth of the text around it.
    in_code: bool  # Whether it is inside a call or braces, where the syntax is Python's.


def error_at(text: str, place: int, message: str) -> FormulaError:
    """Return an error that shows the text, with a caret under `place`."""
    start = max(place - _SHOWN_BEFORE, 0)
    shown = re.sub(r"\s", " ", text[start : place + _SHOWN_AFTER])
    return FormulaError(f"{message}\n    {shown}\n    {' ' * (place - start)}^")


def scan(text: str) -> Iterator[Mark]:
    """Yield the characters outside quotes, and refuse unbalanced or unreasonable text."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula must be a string, not {type(text).__name__}.")
    if len(text) > _MOST_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(text)} characters. The limit is {_MOST_CHARACTERS}."
        )
    opened: list[Mark] = []
    quote = None  # Where the open quote began.
    previous = " "
    for place, char in enumerate(text):
        in_code = bool(opened) and opened[-1].in_code
        if quote is not None:
            quote = None if char == text[quote] and previous != "\\" else quote
        elif char in "`'\"":
            quote = place
        elif char in _CLOSERS:
            yield Mark(place, char, len(opened), in_code)
            called = char != "(" or previous.isalnum() or previous in "_)]"
            opened.append(Mark(place, char, len(opened), in_code or called))
            if len(opened) > _MOST_DEPTH:
                raise error_at(text, place, f"Brackets are nested more than {_MOST_DEPTH} deep.")
        elif char in ")]}":
            if not opened or _CLOSERS[opened.pop().char] != char:
                raise error_at(text, place, f"This {char!r} closes nothing.")
            yield Mark(place, char, len(opened), bool(opened) and opened[-1].in_code)
        else:
            yield Mark(place, char, len(opened), in_code)
        previous = previous if char.isspace() and quote is None else char
    if quote is not None:
        raise error_at(text, quote, "This quote is never closed.")
    if opened:
        raise error_at(text, opened[-1].place, f"This {opened[-1].char!r} is never closed.")


def split(text: str, separators: str) -> list[tuple[str, str]]:
    """Cut at separators outside all brackets. Return each piece with the separator before it."""
    cuts = [mark.place for mark in scan(text) if mark.depth == 0 and mark.char in separators]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end].strip())
        for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def inside(text: str, opening: str) -> str | None:
    """Return what lies within, if the text is `opening`, such as ``offset(``, and its closer."""
    if not (text.startswith(opening) and text.endswith(")")):
        return None
    outer = [mark.place for mark in scan(text) if mark.depth == 0 and mark.place >= len(opening)]
    return text[len(opening) : -1].strip() if outer == [len(text) - 1] else None


def quoted(name: str) -> str:
    """Return a column's name as a formula must give it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def from_r_syntax(text: str, columns: Iterable[object]) -> str:
    """Rewrite what R users type inside calls: ``^`` for a power, and column names with dots."""
    code = {mark.place for mark in scan(text) if mark.in_code}
    names = {name for name in map(visible_name, columns) if name}
    dotted = {name for name in names if "." in name}
    spaced = [name for name in names if re.fullmatch(r"[^\W\d][\w.]*( +[\w.]+)+", name)]
    unquoted = {mark.place for mark in scan(text)}
    for name in sorted(spaced, key=len, reverse=True):
        if (
            match := re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", text)
        ) and match.start() in unquoted - code:
            raise error_at(
                text, match.start(), f"Put a name with spaces between backticks: `{name}`."
            )

    for pattern, cure in _ONLY_IN_R.items():
        if (match := re.search(pattern, text)) and match.start() in unquoted:
            raise error_at(text, match.start(), cure)

    def rewrite(match: re.Match[str]) -> str:
        word = match.group()
        if word == "as.factor":
            return "factor"
        if match.start() not in code:
            return word
        return "**" if word == "^" else f"`{word}`" if word in dotted else word

    return re.sub(r"\^|[^\W\d][\w.]*", rewrite, text)
