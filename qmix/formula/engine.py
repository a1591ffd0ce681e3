"""Terms to columns. All reliance on formulaic's finer points is here."""

from __future__ import annotations

import ast
import copy
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.utils.stateful_transforms import stateful_eval

from qmix.errors import DataError, FormulaError, QmixError, listed
from qmix.formula.checks import MOST_LEVELS, check_size
from qmix.formula.columns import as_seen
from qmix.formula.text import fault, inside, scan, split
from qmix.formula.transforms import BUILT_IN

_ANY = r".* (> 0|>= 1|== 0|!= 0|< 1)"


class Uses(NamedTuple):
    """The names in some terms."""

    bare: frozenset[str] = frozenset()  # Variables that are a factor by themselves.
    read: frozenset[str] = frozenset()  # Names that code reads.
    called: frozenset[str] = frozenset()
    as_labels: frozenset[str] = frozenset()  # Names that code takes as categories or positions.
    compared: frozenset[str] = frozenset()  # Names that code compares as they stand.
    summed: frozenset[Any] = frozenset()  # Pairs of code that are added, and might be truths.

    def __or__(self, other: Uses) -> Uses:
        return Uses(*(mine | theirs for mine, theirs in zip(self, other, strict=True)))


@contextmanager
def _translated(doing: str) -> Iterator[None]:
    """Turn whatever formulaic or the user's code raises into an error that names the term."""
    try:
        with np.errstate(all="ignore"):  # What is not finite is reported afterwards, by name.
            yield
    except (QmixError, MemoryError):
        raise
    except Exception as error:
        cause = error.__cause__ or error
        detail = re.sub(r"\x1b\[[0-9;]*m", "", str(cause)).strip()
        if "extend beyond upper" in detail:
            detail = (
                "some values lie outside the spline's range. Use ns(), which goes on in a straight "
                "line, or fit with bs(x, ..., extrapolation='extend')."
            )
        raise FormulaError(f"Cannot {doing}: {detail or type(cause).__name__}") from error


def _most_terms(text: str) -> int:
    """Bound the number of terms that the text expands to, before formulaic expands it."""
    for separators in ("+-", "*/", ":", "^"):
        pieces = [piece for _, piece in split(text.replace("**", "^"), separators) if piece]
        if len(pieces) < 2:
            continue
        counts = [_most_terms(piece) for piece in pieces]
        if separators == "^":
            order = math.prod(int(piece[:3]) if piece.isdecimal() else 2 for piece in pieces[1:])
            return max(counts[0], 2) ** min(order, 64)
        extra = separators == "*/"
        return sum(counts) if separators == "+-" else math.prod(n + extra for n in counts) - extra
    within = inside(text.strip("+-*/:^ "), "(")
    return 1 if within is None else _most_terms(within)


@lru_cache(maxsize=256)
def _parse(text: str) -> Any:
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
            raise fault(
                text,
                mark.place,
                "Outside I(), a power means interactions and would do nothing here. For a square, "
                "write I(x^2).",
            )
        if mark.char in "~|" and not mark.in_code:
            raise FormulaError(f"{mark.char!r} is out of place in {text!r}.")
    if _most_terms(text) > 10 * MOST_LEVELS:
        raise FormulaError(f"{text[:80]!r} expands to too many terms.")
    with _translated(f"read {text[:200]!r}"):
        return Formula(text)


def _factors(text: str) -> list[Factor]:
    found = {factor.expr: factor for term in _parse(text) for factor in term.factors}
    return [factor for factor in found.values() if factor.eval_method.value != "literal"]


@lru_cache(maxsize=256)
def uses(text: str) -> Uses:
    """Return the names that these terms use. formulaic's own list misses those in transforms."""
    found = Uses()
    for factor in _factors(text):
        is_name = factor.eval_method.value == "lookup"
        found |= Uses(bare=frozenset([factor.expr])) if is_name else _code_uses(factor.expr)
    return found


def _code_uses(code: str) -> Uses:
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", code))}
    aliases = iter(quoted)
    with _translated(f"read {code!r}"):
        nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), code).strip())))

    def text(node: ast.AST) -> str:
        return re.sub(r"_quoted_\d+", lambda alias: f"`{quoted[alias[0]]}`", ast.unparse(node))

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
        frozenset(),
        frozenset(read),
        frozenset(called),
        frozenset(read if labelled else ()),
        frozenset(quoted.get(name, name) for name in _compared(nodes)),
        frozenset((text(each.left), text(each.right)) for each in _sums(nodes)),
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


def _sums(nodes: list[ast.AST]) -> list[ast.BinOp]:
    """Return the sums and differences, less those for which a logical or would do as well."""
    harmless = {
        part
        for node in nodes
        if isinstance(node, ast.Compare) and re.fullmatch(_ANY, ast.unparse(node))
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


def is_truth(code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> bool:
    """Tell whether a piece of a term gives True and False."""
    try:
        return evaluate(f"I({code})", frame, scope).dtype.kind == "b"
    except QmixError:  # It has no meaning outside its term, whose own faults are reported later.
        return False


def single_factor(text: str, role: str) -> str:
    """Return the expression of text that must be one column or one call."""
    terms = [term for term in _parse(text) if term.degree]
    if len(terms) != 1 or len(terms[0].factors) != 1 or len(split(text, "+-*/^")) > 1:
        raise FormulaError(
            f"The {role} {text!r} must be one column or one call. Put arithmetic inside I(), as "
            "in I(y / 100), and a name with spaces or signs between backticks."
        )
    return str(terms[0].factors[0].expr)


def evaluate(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """Return the values of one column or one call."""
    (factor,) = _factors(text)
    if factor.eval_method.value == "lookup":
        return frame[factor.expr]
    with _translated(f"compute {text}"):
        names = _Materializer(frame, context={**BUILT_IN, **scope}).layered_context
        values = stateful_eval(factor.expr, names, {}, {}, None)
        values = getattr(values, "__wrapped__", values)
    if np.shape(values) != (len(frame),):
        raise FormulaError(f"{text} must give one value for each row.")
    return pd.Series(getattr(values, "array", values))


class _Checks(PandasMaterializer if TYPE_CHECKING else object):  # type: ignore[misc]
    """formulaic codes a level that it does not know as the reference level. This refuses it.

    It is a mixin because formulaic refuses a subclass whose signatures differ from its own at all.
    """

    def _is_categorical(self, values: Any) -> bool:
        is_text = isinstance(values, np.ndarray) and values.dtype.kind in "OUS"
        return is_text or super()._is_categorical(values)

    def _evaluate_factor(self, factor: Factor, spec: ModelSpec, drop_rows: set[int]) -> Any:
        with _translated(f"compute {factor.expr}"):
            return super()._evaluate_factor(factor, spec, drop_rows)

    def _build_model_matrix(self, spec: ModelSpec, *args: Any, **kwargs: Any) -> Any:
        widths = {name: self._width(factor) for name, factor in self.factor_cache.items()}
        terms: Any = spec.formula
        columns = {
            str(term): math.prod(widths[each.expr] for each in term.factors) for term in terms
        }
        check_size(columns, self.nrows)
        return super()._build_model_matrix(spec, *args, **kwargs)

    def _width(self, factor: Any) -> int:
        """Count a factor's columns before any is built."""
        values = getattr(factor.values, "__wrapped__", factor.values)
        if factor.metadata.kind is not Factor.Kind.CATEGORICAL:
            return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
        if (levels := len(pd.Series(values).unique())) > MOST_LEVELS:
            raise DataError(
                f"{factor.expr} has {levels} levels, and each would be a column. The limit is "
                f"{MOST_LEVELS}. If it identifies groups, write (1 | {factor.expr})."
            )
        return max(levels - 1, 1)

    def _encode_evaled_factor(self, factor: Any, spec: ModelSpec, *args: Any, **kwargs: Any) -> Any:
        values, name = factor.values.__wrapped__, factor.expr
        known = spec.encoder_state.get(name, (None, {}))[1].get("categories")
        if factor.metadata.kind is Factor.Kind.CATEGORICAL:
            present = pd.Series(values).unique()
            if pd.isna(present).any():
                raise DataError(f"{name} gives a missing value for a row that has none.")
            _refuse_unseen(name, present, known)
            with _translated(f"code {name}, whose levels are {listed(present, most=12)}"):
                if known is None and "levels" in name:  # The user may have left a level out.
                    _refuse_unseen(name, present, _nominated(factor, spec))
                with warnings.catch_warnings():
                    if known is not None:  # Checked above. With pandas 2, durations trip formulaic.
                        warnings.simplefilter("ignore", DataMismatchWarning)
                    return super()._encode_evaled_factor(factor, spec, *args, **kwargs)
        if known is not None:
            raise DataError(
                f"{name} had the levels {listed(known)} in the fit, but is now numeric."
            )
        if getattr(getattr(values, "dtype", None), "kind", "f") in "mMc":
            raise DataError(
                f"{name} holds dates, durations or complex numbers. Make it a number in the unit "
                f"that you want, as in ({name} - start).dt.days, or write C({name}) for categories."
            )
        if not isinstance(values, dict) and np.shape(values)[:1] != (self.nrows,):
            raise FormulaError(f"{name} must give one value for each row.")
        return super()._encode_evaled_factor(factor, spec, *args, **kwargs)


class _Materializer(_Checks, PandasMaterializer):
    REGISTER_NAME = None  # type: ignore[assignment]
    REGISTER_INPUTS = ()


def _nominated(factor: Any, spec: ModelSpec) -> list[Any] | None:
    """Return the levels given to ``C(x, levels=)``, by coding no rows."""
    state: dict[str, Any] = {}
    if factor.metadata.encoder is not None:
        factor.metadata.encoder(
            pd.Series([], dtype=object),
            reduced_rank=False,
            drop_rows=[],
            encoder_state=state,
            model_spec=spec,
        )
    return state.get("categories") or None


def _refuse_unseen(name: str, present: Any, known: list[Any] | None) -> None:
    if known is not None and (unseen := [level for level in present if level not in set(known)]):
        alike = [level for level in known if as_seen(level) == as_seen(unseen[0])]
        hint = f" {unseen[0]!a} is not the same as {alike[0]!a}." if alike else ""
        raise DataError(
            f"{name} has the level {listed(unseen)}, which the model does not know. Its levels "
            f"are {listed(known, most=12)}.{hint}"
        )


@dataclass(frozen=True)
class Matrix:
    """Terms, with all that they learnt from the data, in plain values that can be stored.

    Attributes
    ----------
    text : str
    names : list of str
        The columns.
    terms : dict of str to list of int
        Each term's columns.
    state : dict
        What each stateful transform learnt: knots, centres and scales.
    levels : dict of str to list
        The levels of each categorical factor.
    codes : dict of str to ndarray
        For each term that is one categorical factor, its columns' values at each level.
    """

    text: str
    names: list[str]
    terms: dict[str, list[int]]
    state: dict[str, Any]
    levels: dict[str, list[Any]]
    codes: dict[str, np.ndarray]

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, scope: Mapping[str, Any]
    ) -> tuple[Matrix, np.ndarray]:
        """Code the data to which a model is fitted."""
        values, spec = _materialize(text, frame, scope, {}, {})
        states = {
            name: state for name, (_, state) in spec.encoder_state.items() if "categories" in state
        }
        terms, codes = {}, {}
        for term, columns in spec.term_indices.items():
            name = ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept"
            if name in states and len(states[name]["categories"]) < 2:
                raise DataError(
                    f"{name} has only the level {listed(states[name]['categories'])} in the rows "
                    "used, so it has no effect to estimate. Remove it from the formula."
                )
            terms[name] = list(columns)
            if name in states and "contrasts" in states[name]:
                reduced = len(columns) < len(states[name]["categories"])
                codes[name] = np.array(states[name]["contrasts"].get_coding_matrix(reduced), float)
        levels = {name: list(state["categories"]) for name, state in states.items()}
        return cls(
            text, list(spec.column_names), terms, dict(spec.transform_state), levels, codes
        ), values

    def apply(self, frame: pd.DataFrame, scope: Mapping[str, Any]) -> np.ndarray:
        """Code new data in the same way."""
        values, spec = _materialize(self.text, frame, scope, copy.deepcopy(self.state), self.levels)
        names = list(spec.column_names)
        if sorted(names) != sorted(self.names):
            raise DataError(
                f"The new data give the columns {listed(names, most=12)}, but the fit has "
                f"{listed(self.names, most=12)}. Give each column the type that it had in the fit."
            )
        return values[:, [names.index(name) for name in self.names]]


def _materialize(
    text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    state: dict[str, Any],
    levels: dict[str, list[Any]],
) -> tuple[np.ndarray, Any]:
    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": known}) for name, known in levels.items()
    }
    with _translated(f"build the columns of {text!r}"):
        spec = ModelSpec(
            formula=_parse(text),
            output="numpy",
            na_action="ignore",  # type: ignore[arg-type]
            transform_state=state,
            encoder_state=encoders,
        )
        matrix: Any = _Materializer(frame, context={**BUILT_IN, **scope}).get_model_matrix(spec)
        return np.asarray(matrix, dtype=float), matrix.model_spec
