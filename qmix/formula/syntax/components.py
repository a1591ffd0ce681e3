"""MixedLM's ``re_formula`` and ``vc_formula``, as the bar terms that they stand for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from qmix.errors import FormulaError
from qmix.formula.syntax.bars import Bar
from qmix.formula.syntax.text import from_r_syntax, inside, quoted, split
from qmix.formula.tables.columns import kind_of, simplify_dtype
from qmix.formula.tables.lookup import column_of


class Component(NamedTuple):
    """A variance component: independent effects that all have one variance."""

    name: str
    text: str
    bars: list[Bar]  # The nearest ones. They are the component itself if they have one effect.


def bar_text(bar: Bar) -> str:
    """Write a bar term."""
    return f"({bar.effects} {'||' if bar.independent else '|'} {':'.join(bar.group)})"


def with_bars(formula: str, bars: Sequence[Bar]) -> str:
    """Add bar terms to a formula."""
    return " + ".join([formula.strip(), *map(bar_text, bars)])


def _right_side(option: str, text: object) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"{option} must be a string, such as '0 + t', not {text!r:.60}.")
    *left, right = (piece for _, piece in split(text, "~"))
    if any(left) or not right or len(split(right, "|")) > 1:
        raise FormulaError(
            f"{option}={text!r} must list effects alone, with no response or bar, as in '0 + t'."
        )
    return right


def _terms(text: str) -> list[str]:
    """Return the terms of a sum, with "1" first unless the intercept is removed."""
    pieces = [(sign or "+", piece) for sign, piece in split(text, "+-") if piece]
    removals = {("+", "0"), ("-", "1")}
    terms = [piece for _, piece in pieces if piece not in ("0", "1")]
    if any(sign == "-" and piece != "1" for sign, piece in pieces):
        raise FormulaError(f"In {text!r}, write out the terms that remain, and subtract none.")
    return terms if removals & set(pieces) else ["1", *terms]


def effect_bars(re_formula: object, group: str) -> list[Bar]:
    """Return the bar term of ``re_formula``, or none if that is ``"0"``."""
    text = _right_side("re_formula", re_formula)
    return [] if "".join(text.split()) in ("0", "-1") else [Bar(text, (group,), False)]


def _grouping_variable(factor: str, table: pd.DataFrame) -> str | None:
    """Return how a bar term names this factor's levels, or None if it is a number."""
    argument = inside(factor, "C(") or inside(factor, "factor(")
    text = factor if argument is None else argument
    by_name = inside(text, "Q(")
    name = text.strip("`") if by_name is None else by_name.strip("'\"")
    column = column_of(table, name)
    if argument is not None and len(split(argument, ",")) == 1:
        return quoted(name) if column is not None or name.isidentifier() else f"I({argument})"
    if column is None:
        return None
    present = simplify_dtype(column.dropna(), keep_integers=True)
    return quoted(name) if kind_of(present) == "label" or present.dtype == bool else None


def _component(name: str, text: str, group: tuple[str, ...], table: pd.DataFrame) -> Component:
    """Read one. A term's categorical factors divide the groups, and the rest is a slope."""
    effects: dict[tuple[str, ...], list[str]] = {}
    for term in _terms(from_r_syntax(text, table.columns)):
        factors = [piece for _, piece in split(term, ":")]
        variables = [_grouping_variable(factor, table) for factor in factors]
        numbers = [factor for factor, key in zip(factors, variables, strict=True) if key is None]
        keys = tuple(key for key in variables if key is not None)
        effects.setdefault(keys, []).append(":".join(numbers) or "1")
    if not effects:
        raise FormulaError(f"The variance component {name!r}, {text!r}, has no term.")
    if len(effects) > 1 and effects.get(()) == ["1"]:
        nearest = [bar_text(_bar(group + keys, own)) for keys, own in effects.items() if keys]
        raise FormulaError(
            f"The variance component {name!r}, {text!r}, has an intercept beside a factor's "
            "contrasts, all with one variance, which no nested term gives. For an effect of each "
            f"level, begin it with '0 +'. The nearest bar term for lqmm is {' + '.join(nearest)}."
        )
    if not group and () in effects:
        raise FormulaError(
            f"groups= holds one group, so the variance component {name!r}, {text!r}, has one "
            "value for each effect. Make those fixed effects, or name a factor, as in '0 + C(a)'."
        )
    return Component(name, text, [_bar(group + keys, own) for keys, own in effects.items()])


def _bar(group: tuple[str, ...], effects: list[str]) -> Bar:
    terms = effects if "1" in effects else ["0", *effects]
    return Bar(" + ".join(terms), tuple(dict.fromkeys(group)), len(effects) > 1)


def read_components(
    vc_formula: object, group: tuple[str, ...], table: pd.DataFrame
) -> list[Component]:
    """Return the components within `group`, in the order of their names, as MixedLM has them."""
    if not isinstance(vc_formula, Mapping):
        raise FormulaError(
            "vc_formula must be a dict of formulas, as in {'class': '0 + C(classroom)'}."
        )
    return [
        _component(str(name), _right_side(f"vc_formula[{name!r}]", vc_formula[name]), group, table)
        for name in sorted(vc_formula)
    ]
