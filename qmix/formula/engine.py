"""Terms to columns. formulaic's finer points are here, in `terms` and in `contrasts`."""

from __future__ import annotations

import ast
import copy
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from qmix.errors import DataError, FormulaError, QmixError, listed
from qmix.formula.contrasts import restored
from qmix.formula.tables.checks import MOST_LEVELS, check_size
from qmix.formula.tables.columns import as_seen
from qmix.formula.terms import factors_of, parse, translated
from qmix.formula.transforms import BUILT_IN

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_TRUTHS = [False, True]
_SPANNED = 1e-8  # What may be left of a column, for its length, that others are said to span.


def is_truth(code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> bool:
    """Tell whether a piece of a term gives True and False."""
    try:
        return evaluate(f"I({code})", frame, scope).dtype.kind == "b"
    except QmixError:  # It has no meaning outside its term, whose own faults are reported later.
        return False


def evaluate(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> pd.Series:
    """Return the values of one column or one call."""
    (factor,) = factors_of(text)
    if factor.eval_method.value == "lookup":
        return frame[factor.expr]
    with translated(f"compute {text}"):
        values = _run(factor.expr, _materializer(frame, scope).layered_context, {}, None)
        values = getattr(values, "__wrapped__", values)
    if np.shape(values) != (len(frame),):
        raise FormulaError(f"{text} must give one value for each row.")
    return pd.Series(getattr(values, "array", values))


def _run(code: str, names: Mapping[str, Any], state: dict[str, Any], spec: Any) -> Any:
    """Evaluate a factor's code. formulaic's keys for state break on a quote within a string."""
    strings: dict[str, str] = {}

    def set_aside(match: re.Match[str]) -> str:
        if match[0][0] == "`" or not re.search(r"""['"\\]""", match[0][1:-1]):
            return match[0]
        strings[alias := f"_string_{match[0].encode().hex()}"] = ast.literal_eval(match[0])
        return alias

    is_plain = not re.search(r"""\b[bf]['"]""", code)  # Other kinds of string are left alone.
    code = _QUOTED.sub(set_aside, code) if is_plain else code
    return stateful_eval(
        code, LayeredMapping(strings, names) if strings else names, {}, state, spec
    )


class _Checks(PandasMaterializer if TYPE_CHECKING else object):  # type: ignore[misc]
    """formulaic codes a level that it does not know as the reference level. This refuses it.

    It is a mixin because formulaic refuses a subclass whose signatures differ from its own at all.
    """

    def _lookup(self, name: str) -> Any:
        values, variables = super()._lookup(name)
        return self._as_fitted(name, values), variables

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> Any:
        # formulaic's own also lists the variables, by a second evaluation in which Q() fails.
        values = _run(expr, self.layered_context, spec.transform_state, spec)
        return self._as_fitted(expr, values), set()

    def _as_fitted(self, name: str, values: Any) -> Any:
        """Make True and False, or 1 and 0, into categories if that is how the factor is coded."""
        if name not in self.params["truths"] or hasattr(values, "__formulaic_metadata__"):
            return values
        column = pd.Series(values)
        if column.dtype.kind not in "biuf":
            return values
        if len(odd := column[~column.astype(float).isin([0, 1])].unique()):
            raise DataError(f"{name} was True or False in the fit, but now has {listed(odd)}.")
        return pd.Series(pd.Categorical.from_codes(column.astype(int), pd.Index(_TRUTHS)))

    def refuse_empty(self) -> None:
        """Refuse a factor with no values, which formulaic leaves out without a word."""
        for name, factor in self.factor_cache.items():
            values = factor.values.__wrapped__
            if values is None or (isinstance(values, dict) and not values):
                raise FormulaError(f"{name} gives no values. Does a function lack its return?")

    def truths(self) -> list[str]:
        """Return the factors that are True or False, and were coded as numbers."""
        return [
            name
            for name, factor in self.factor_cache.items()
            if factor.metadata.kind is Factor.Kind.NUMERICAL
            and np.ndim(values := factor.values.__wrapped__) == 1
            and np.asarray(values).dtype == bool
        ]

    def _is_categorical(self, values: Any) -> bool:
        is_text = isinstance(values, np.ndarray) and values.dtype.kind in "OUS"
        return is_text or super()._is_categorical(values)

    def _evaluate_factor(self, factor: Factor, spec: ModelSpec, drop_rows: set[int]) -> Any:
        with translated(f"compute {factor.expr}"):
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
            with translated(f"code {name}, whose levels are {listed(present, most=12)}"):
                if known is None and "levels" in name:  # The user may have left a level out.
                    _refuse_unseen(name, present, _nominated(factor, spec))
                if known is not None and pd.Series(values).dtype.kind == "m":
                    # With pandas 2, formulaic would not match numpy's durations with the levels.
                    boxed = FactorValues(pd.Series(values).astype(object), metadata=factor.metadata)
                    factor = factor.replace(values=boxed)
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


def _materializer(
    frame: pd.DataFrame, scope: Mapping[str, Any], truths: Collection[str] = ()
) -> _Materializer:
    """Return a materializer that codes the factors in `truths` as categories."""
    own = {name: restored(value) for name, value in scope.items()}

    def by_name(name: str) -> Any:
        return frame[name] if name in frame else own[name]

    return _Materializer(frame, context={**BUILT_IN, "Q": by_name, **own}, truths=truths)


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
        """Code the data to which a model is fitted.

        True and False are two categories, as in patsy and R. Where that gives the same model as
        1 and 0 do, they are a number, whose column has the shorter name.
        """
        values, spec, materializer = _materialize(text, frame, scope, {}, {})
        materializer.refuse_empty()
        truths = materializer.truths()
        if not _has_margins(text, truths):
            two_levels = {name: list(_TRUTHS) for name in truths}
            wider, wider_spec, _ = _materialize(text, frame, scope, {}, two_levels)
            if not _spans(values, wider):
                values = wider
                spec = wider_spec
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
        state = copy.deepcopy(self.state)
        values, spec, _ = _materialize(self.text, frame, scope, state, self.levels)
        names = list(spec.column_names)
        if sorted(names) != sorted(self.names):
            raise DataError(
                f"The new data give the columns {listed(names, most=12)}, but the fit has "
                f"{listed(self.names, most=12)}. Give each column the type that it had in the fit."
            )
        return values[:, [names.index(name) for name in self.names]]


def _has_margins(text: str, factors: list[str]) -> bool:
    """Tell whether each term that has one of these factors is also there without it."""
    terms = {
        frozenset(each.expr for each in term.factors if each.eval_method.value != "literal")
        for term in parse(text)
    }
    return all(term - {name} in terms for term in terms for name in factors)


def _spans(columns: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether each of the `others` is a combination of the `columns`."""
    if not (np.isfinite(columns).all() and np.isfinite(others).all()):
        return True  # The design is refused later, by the name of the column at fault.
    columns, others = (each / np.abs(each).max(axis=0).clip(1e-300) for each in (columns, others))
    left = others - columns @ np.linalg.lstsq(columns, others, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) <= _SPANNED * np.linalg.norm(others, axis=0)).all())


def _materialize(
    text: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    state: dict[str, Any],
    levels: dict[str, list[Any]],
) -> tuple[np.ndarray, Any, _Materializer]:
    """Return the columns, formulaic's record of them, and what evaluated their factors."""
    truths = [
        name
        for name, known in levels.items()
        if known == _TRUTHS and isinstance(known[0], bool | np.bool_)
    ]
    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": known}) for name, known in levels.items()
    }
    with translated(f"build the columns of {text!r}"):
        spec = ModelSpec(
            formula=parse(text),
            output="numpy",
            na_action="ignore",  # type: ignore[arg-type]
            transform_state=state,
            encoder_state=encoders,
        )
        materializer = _materializer(frame, scope, truths)
        matrix: Any = materializer.get_model_matrix(spec)
        return np.asarray(matrix, dtype=float), matrix.model_spec, materializer
