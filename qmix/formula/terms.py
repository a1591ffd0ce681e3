"""Terms as formulaic reads them, and the names that they use."""

from __future__ import annotations

import ast
import hashlib
import math
import re
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, reduce
from itertools import permutations
from operator import or_
from typing import Any, NamedTuple

import numpy as np
from formulaic import Formula
from formulaic.parser.types import Factor

from qmix.errors import FormulaError, QmixError
from qmix.formula.syntax.text import error_at, inside, scan, split
from qmix.formula.tables.size_and_rank import MOST_LEVELS

_MOST_TERMS = 10 * MOST_LEVELS  # Generous, since it is held against an upper bound.
_HIGHEST_ORDER = 64  # Of interactions, in that bound. Any higher is as surely too many.
# A comparison that asks only whether any term of a sum is true.
_TESTS_FOR_ANY = r".* (> 0|>= 1|== 0|!= 0|< 1)"
MEAN_FUNCTIONS = ("within", "between")
SMOOTH = "s"
_CALLS_A_MEAN = re.compile(r"(?<![\w.])(within|between)\s*\(")


class MeanCall(NamedTuple):
    """A call of ``within`` or ``between``, as text."""

    function: str
    covariate: str
    groups: str  # One variable, or several between commas.

    @property
    def code(self) -> str:
        """The whole call."""
        return f"{self.function}({', '.join(filter(None, [self.covariate, self.groups]))})"

    @property
    def key(self) -> str:
        """The name of its state, which both functions share. Saved files hold it."""
        return f"means of {self.covariate} by {self.groups}"

    @property
    def alias(self) -> str:
        """A name for its function that no column hides, and that no other call has."""
        return f"_{self.function}_{hashlib.sha256(self.key.encode()).hexdigest()[:12]}"

    @property
    def keys(self) -> frozenset[str]:
        """The names that its groups read."""
        return _code_uses(f"[{self.groups}]").read


class Uses(NamedTuple):
    """The names in some terms."""

    bare: frozenset[str] = frozenset()  # Variables that are a factor by themselves.
    read: frozenset[str] = frozenset()  # Names that code reads.
    called: frozenset[str] = frozenset()
    as_labels: frozenset[str] = frozenset()  # Names that code takes as categories or positions.
    compared: frozenset[str] = frozenset()  # Names that code compares as they stand.
    summed: frozenset[Any] = frozenset()  # Pairs of code that are added, and might be Boolean.
    matched: frozenset[str] = frozenset()  # Names that code compares with a string.

    def __or__(self, other: Uses) -> Uses:
        return Uses(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))


@contextmanager
def as_formula_error(doing: str) -> Iterator[None]:
    """Turn whatever formulaic or the user's code raises into an error that names the term."""
    try:
        with np.errstate(all="ignore"):  # What is not finite is reported afterwards, by name.
            yield
    except (QmixError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, QmixError):  # formulaic wraps ours in its own.
            raise cause from None
        detail = re.sub(r"\x1b\[[0-9;]*m", "", str(cause)).strip()
        if "extend beyond upper" in detail:
            detail = (
                "some values lie outside the spline's range. Use ns(), which goes on in a straight "
                "line, or fit with bs(x, ..., extrapolation='extend')."
            )
        raise FormulaError(f"Cannot {doing}: {detail or type(cause).__name__}") from error


def _bound_on_terms(text: str) -> int:
    """Bound the number of terms that the text expands to, before formulaic expands it."""
    for separators in ("+-", "*/", ":", "^"):
        pieces = [piece for _, piece in split(text.replace("**", "^"), separators) if piece]
        if len(pieces) < 2:
            continue
        counts = [_bound_on_terms(piece) for piece in pieces]
        if separators == "^":
            order = math.prod(int(piece[:3]) if piece.isdecimal() else 2 for piece in pieces[1:])
            return max(counts[0], 2) ** min(order, _HIGHEST_ORDER)
        extra = separators == "*/"
        return sum(counts) if separators == "+-" else math.prod(n + extra for n in counts) - extra
    within = inside(text.strip("+-*/:^ "), "(")
    return 1 if within is None else _bound_on_terms(within)


def _refuse_misleading_signs(text: str) -> None:
    """Refuse signs to which formulaic would give a meaning that the user hardly intends."""
    for mark in scan(text):
        around = text[max(mark.place - 1, 0) : mark.place + 2]
        if mark.char == "." and not mark.in_code and not re.search(r"\w", around):
            raise FormulaError("A '.' for all other columns is not supported. Name the columns.")
        if (
            mark.char in "^*"
            and not mark.in_code
            and re.search(r"[\w`]\s*$", text[: mark.place])
            and text.startswith(("^", "**"), mark.place)
        ):
            raise error_at(
                text,
                mark.place,
                "Outside I(), a power means interactions and would do nothing here. For a square, "
                "write I(x^2).",
            )
        if mark.char in "~|" and not mark.in_code:
            raise FormulaError(f"{mark.char!r} is out of place in {text!r}.")


@lru_cache(maxsize=256)
def parse(text: str) -> Any:
    """Return formulaic's terms."""
    _refuse_misleading_signs(text)
    if match := re.search(r"\b(within|between)\([^()'\"`]*, *(\w+) *: *(\w+) *\)", text):
        raise error_at(
            text,
            match.start(2),
            f"For each combination as a group, write {match[1]}(x, {match[2]}, {match[3]}).",
        )
    if _bound_on_terms(text) > _MOST_TERMS:
        raise FormulaError(f"{text[:80]!r} expands to too many terms.")
    with as_formula_error(f"read {text[:200]!r}"):
        return Formula(text)


def factors_of(text: str) -> list[Factor]:
    """Return the distinct factors of these terms, apart from numbers."""
    distinct = {factor.expr: factor for term in parse(text) for factor in term.factors}
    return [factor for factor in distinct.values() if factor.eval_method.value != "literal"]


@lru_cache(maxsize=256)
def uses(text: str) -> Uses:
    """Return the names that these terms use. formulaic's own list misses those in transforms."""
    used = Uses()
    for factor in factors_of(text):
        is_name = factor.eval_method.value == "lookup"
        used |= Uses(bare=frozenset([factor.expr])) if is_name else _code_uses(factor.expr)
    return used


def all_uses(texts: Iterable[str]) -> Uses:
    """Return the names in all these terms."""
    return reduce(or_, map(uses, texts), Uses())


class _Code(NamedTuple):
    """A factor's code, parsed."""

    nodes: list[ast.AST]  # The whole comes first, and each node before those within it.
    quoted: dict[str, str]  # The names between backticks, by the aliases that the nodes have.
    text: Callable[[ast.AST], str]


def _parsed(code: str) -> _Code:
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", code))}
    aliases = iter(quoted)
    with as_formula_error(f"read {code!r}"):
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), code).strip())))

    def text(node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+", lambda alias: f"`{quoted[alias[0]]}`", ast.unparse(node))

    return _Code(nodes, quoted, text)


@lru_cache(maxsize=256)
def aliased_means(code: str, functions: tuple[str, ...]) -> tuple[str, tuple[MeanCall, ...]]:
    """Return the code with an alias for each call of these functions, and those, inner first."""
    if not _CALLS_A_MEAN.search(code):
        return code, ()
    nodes, _, text = _parsed(code)
    calls = {}
    for node in reversed(nodes):
        if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in functions:
            named = [each.value for key in "xg" for each in node.keywords if each.arg == key]
            if len(named) < len(node.keywords):
                raise FormulaError(f"{name}() takes a covariate and its groups, and no option.")
            covariate, *groups = [text(each) for each in (*node.args, *named)] or [""]
            calls[node] = MeanCall(name, covariate, ", ".join(groups))
    for node, call in calls.items():
        node.func = ast.Name(call.alias)
    return (text(nodes[0]) if calls else code), tuple(calls.values())


def mean_calls(texts: Iterable[str], scope: Container[str]) -> list[MeanCall]:
    """Return these terms' calls of ``within`` and ``between``, unless `scope` has the caller's."""
    functions = tuple(name for name in MEAN_FUNCTIONS if name not in scope)
    return [
        call
        for text in filter(_CALLS_A_MEAN.search, texts)
        for factor in factors_of(text)
        if factor.eval_method.value != "lookup"
        for call in aliased_means(factor.expr, functions)[1]
    ]


def mean_keys(texts: Iterable[str], scope: Container[str]) -> frozenset[str]:
    """Return the names that give the groups of those calls."""
    return frozenset(name for call in mean_calls(texts, scope) for name in call.keys)


def is_smooth_call(code: str) -> bool:
    """Tell whether the whole of a factor's code is a call of ``s``."""
    return code.startswith(f"{SMOOTH}(") and inside(code[len(SMOOTH) :], "(") is not None


def smooth_arguments(code: str) -> dict[str, str]:
    """Return the text of that call's options by name, and under "" that of its covariate."""
    nodes, _, text = _parsed(code)
    call = next(node for node in nodes if isinstance(node, ast.Call))
    options = {str(each.arg): text(each.value) for each in call.keywords}
    return {"": text(call.args[0]) if call.args else options.get("t", ""), **options}


def _code_uses(code: str) -> Uses:
    nodes, quoted, text = _parsed(code)
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    heads = {call.func for call in calls}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    called = {name.id for name in names if name in heads}
    local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = {quoted.get(name.id, name.id) for name in names if name not in heads} - local
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            read.add(str(getattr(call.args[0], "value", "")))
    labelled = called & {"C", "factor"} or any(isinstance(node, ast.Subscript) for node in nodes)
    return Uses(
        read=frozenset(read),
        called=frozenset(called),
        as_labels=frozenset(read if labelled else ()),
        compared=frozenset(quoted.get(name, name) for name in _compared(nodes)),
        summed=frozenset((text(each.left), text(each.right)) for each in _sums(nodes)),
        matched=frozenset(quoted.get(name, name) for name in _matched(nodes)),
    )


def _compared(nodes: list[ast.AST]) -> set[str]:
    """Return the names that are one side of a comparison, or whose `isin` is called."""
    sides = [
        node.value for node in nodes if isinstance(node, ast.Attribute) and node.attr == "isin"
    ]
    for node in nodes:
        if isinstance(node, ast.Compare):
            sides += [node.left, *node.comparators]
    return {side.id for side in sides if isinstance(side, ast.Name)}


def _matched(nodes: list[ast.AST]) -> set[str]:
    """Return the names that are tested for equality with a string."""
    return {
        name.id
        for node in nodes
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        for name, label in permutations([node.left, node.comparators[0]])
        if isinstance(name, ast.Name) and isinstance(getattr(label, "value", None), str)
    }


def _sums(nodes: list[ast.AST]) -> list[ast.BinOp]:
    """Return the sums and differences, less those for which a logical or would do as well."""
    harmless = {
        part
        for node in nodes
        if isinstance(node, ast.Compare) and re.fullmatch(_TESTS_FOR_ANY, ast.unparse(node))
        for part in _addends(node.left)
    }
    return [
        node
        for node in nodes
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
        if node not in harmless and ast.Constant not in (type(node.left), type(node.right))
    ]


def _addends(node: ast.AST) -> list[ast.AST]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return [node, *_addends(node.left), *_addends(node.right)]
    return []


def single_factor(text: str, role: str) -> str:
    """Return the expression of text that must be one column or one call."""
    terms = [term for term in parse(text) if term.degree]
    if len(terms) != 1 or len(terms[0].factors) != 1 or len(split(text, "+-*/^")) > 1:
        raise FormulaError(
            f"The {role} {text!r} must be one column or one call. Put arithmetic inside I(), as "
            "in I(y / 100), and a name with spaces or signs between backticks."
        )
    return str(terms[0].factors[0].expr)
