"""lme4's bar terms, which formulaic does not have, and the plan of a design."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qmix.errors import FormulaError
from qmix.formula.syntax.text import error_at, from_r_syntax, inside, scan, split


class Bar(NamedTuple):
    """One term ``(effects | group)``."""

    effects: str
    group: tuple[str, ...]  # The variables whose combinations are the groups.
    independent: bool  # Whether it was written with two bars.


class RightSide(NamedTuple):
    """The right side of a formula, taken apart."""

    fixed: str
    bars: tuple[Bar, ...]
    offsets: tuple[str, ...]

    @property
    def offset(self) -> str | None:
        """The expression of the offsets' sum, if there are any."""
        total = " + ".join(f"1.0 * ({offset})" for offset in self.offsets)
        return f"I({total})" if total else None


class Part(NamedTuple):
    """Terms that make some columns of a design."""

    text: str
    prefix: str = ""  # In a nonlinear model, the parameter that the columns belong to.
    independent: bool = False
    factor: int = 0  # Among the plan's `factors`, if it has several.


@dataclass(frozen=True)
class Plan:
    """What a model needs from the data."""

    formula: str
    response: str
    fixed: tuple[Part, ...]
    random: tuple[Part, ...]
    group: tuple[str, ...]  # Every variable that groups the rows.
    extra: Mapping[str, str] = field(default_factory=dict)  # Other numbers by row, as expressions.
    factors: tuple[tuple[str, ...], ...] = ()  # Each one's variables, if there are several.
    classes: tuple[Part, ...] = ()  # The terms that predict a mixture's class, if any do.


def sides(formula: str) -> tuple[str, str]:
    """Return the text on each side of the tilde."""
    pieces = [piece for _, piece in split(formula, "~")]
    if len(pieces) != 2 or not all(pieces):
        raise FormulaError(
            f"{formula[:80]!r} is not a formula. Write the response, one '~', and the terms, as "
            "in 'y ~ x + (1 | id)'."
        )
    return pieces[0], pieces[1]


def right_side(text: str) -> RightSide:
    """Separate the bar terms and offsets from the fixed terms."""
    fixed = ""
    bars = []
    offsets = []
    for position, (sign, piece) in enumerate(split(text, "+-")):
        within = inside(piece, "(")
        offset = inside(piece, "offset(")
        is_bar = within is not None and len(split(within, "|")) > 1
        if (is_bar or offset) and sign == "-":
            raise error_at(text, text.index(piece), "This term cannot be subtracted.")
        if not piece and position > 0:
            raise error_at(
                text, _place_of_sign(text, position), f"A term is missing after {sign!r}."
            )
        if within is not None and is_bar:
            bars += _bars(within)
        elif offset:
            offsets.append(offset)
        elif piece:
            fixed += f" {sign} {piece}" if fixed or sign == "-" else piece
    _refuse_bars(fixed)
    return RightSide(fixed.strip() or "1", tuple(bars), tuple(offsets))


def _place_of_sign(text: str, position: int) -> int:
    """Return the place of the + or - before the term at this position."""
    signs = [mark.place for mark in scan(text) if mark.depth == 0 and mark.char in "+-"]
    return signs[position - 1]


def _refuse_bars(text: str) -> None:
    for mark in scan(text):
        if mark.char == "|" and not mark.in_code:
            raise error_at(
                text,
                mark.place,
                "A bar term needs its own brackets, and is joined to the other terms by '+', as "
                "in 'y ~ x + (1 + t | id)'.",
            )


def _bars(text: str) -> list[Bar]:
    """Read one bar term. ``a/b`` stands for two: one for a, and one for b within a."""
    pieces = [piece for _, piece in split(text, "|")]
    independent = len(pieces) == 3 and "||" in text and not pieces[1]
    if len(pieces) != 2 + independent or not (pieces[0] and pieces[-1]):
        raise FormulaError(
            f"({text}) is not a bar term. Write the effects, '|' or '||', and the grouping "
            "column, as in (1 + t | id)."
        )
    _refuse_bars(pieces[0])
    if len(split(pieces[-1], "+-*")) > 1:
        raise FormulaError(
            f"In ({text}) the groups must be one column, or columns joined by ':' to take each "
            "combination as a group."
        )
    bars = []
    group: tuple[str, ...] = ()
    for _, level in split(pieces[-1], "/"):
        group += tuple(name for _, name in split(level, ":"))
        bars.append(Bar(pieces[0], group, independent))
    return bars


def single_group(bars: tuple[Bar, ...]) -> tuple[str, ...]:
    """Return the grouping that all the bar terms share."""
    groups = {frozenset(bar.group): ":".join(bar.group) for bar in bars}
    if len(groups) > 1:
        raise FormulaError(
            f"The formula has several grouping factors ({', '.join(groups.values())}), but this "
            "model takes one. Keep one, and enter the others as fixed effects; or write "
            "(1 | a:b) to take each combination as a group. Only lqmm takes nested and crossed "
            "factors."
        )
    return bars[0].group if bars else ()


def class_parts(formula: object, columns: Iterable[object]) -> tuple[Part, ...]:
    """Return the terms of a mixture's `class_formula`, which may begin with a tilde."""
    if formula is None:
        return ()
    usage = "class_formula= takes the terms that predict the class, as in 'age + sex'"
    if not isinstance(formula, str):
        raise FormulaError(f"{usage}, not a value of type {type(formula).__name__}.")
    text = formula.strip().removeprefix("~").strip()
    if not text or len(split(text, "~")) > 1:
        raise FormulaError(f"{usage}, with no left side. It was given {formula[:80]!r}.")
    right = right_side(from_r_syntax(text, columns))
    if right.bars or right.offsets:
        raise FormulaError(f"{usage}. It can have no bar term and no offset.")
    return () if right.fixed == "1" else (Part(right.fixed),)


def linear_plan(formula: str, columns: Iterable[object], several: bool = False) -> Plan:
    """Return the plan of a model with one linear predictor, and perhaps `several` factors."""
    response, text = sides(from_r_syntax(formula, columns))
    right = right_side(text)
    factors: dict[frozenset[str], list[Bar]] = {}
    if not several:
        single_group(right.bars)
    for bar in right.bars:
        factors.setdefault(frozenset(bar.group), []).append(bar)
    random = tuple(
        Part(bar.effects, independent=bar.independent, factor=place)
        for place, bars in enumerate(factors.values())
        for bar in bars
    )
    return Plan(
        formula,
        response,
        fixed=(Part(right.fixed),),
        random=random,
        group=tuple(dict.fromkeys(name for bar in right.bars for name in bar.group)),
        extra={"offset": right.offset} if right.offset else {},
        factors=tuple(bars[0].group for bars in factors.values()) if len(factors) > 1 else (),
    )
