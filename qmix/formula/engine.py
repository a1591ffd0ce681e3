"""All reliance on formulaic's internals: its materializer, its state, and its private hooks.

Other modules use only its parser, its transforms and its public contrasts. If a new release of
formulaic breaks something, look here first.
"""

from __future__ import annotations

import ast
import math
import re
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.transforms.contrasts import C, Contrasts, TreatmentContrasts
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from qmix.errors import DataError, FormulaError, listed
from qmix.formula.tables.columns import kind_of, simplify_dtype
from qmix.formula.tables.labels import visible_text
from qmix.formula.tables.size_and_rank import MOST_LEVELS, check_size
from qmix.formula.terms import SMOOTH, aliased_means, as_formula_error, is_smooth_call, parse

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
BOOLEAN_LEVELS = [False, True]
MEANS = "_mean_functions"  # In a context, the functions of `means`, by name.
SMOOTH_FUNCTION = "_smooth_function"  # Likewise that of ``s``, or None if the caller has their own.


class Materialized(NamedTuple):
    """The columns of some terms, and what formulaic learnt in building them."""

    values: np.ndarray
    names: list[str]
    terms: dict[str, list[int]]  # Each term's columns.
    state: dict[str, Any]  # Of the stateful transforms.
    levels: dict[str, list[Any]]  # Of each categorical factor.
    contrasts: dict[str, Any]  # Likewise. Each has a `get_coding_matrix(reduced_rank)`.
    booleans: list[str]  # Factors of True and False that were coded as numbers.


def unwrapped(values: Any) -> Any:
    """Return the array or table inside one of formulaic's proxies, or any other value as it is."""
    return getattr(values, "__wrapped__", values)


def is_factor(values: Any) -> bool:
    """Tell whether one column of values holds categories."""
    if (metadata := getattr(values, "__formulaic_metadata__", None)) is not None:
        return bool(metadata.kind is Factor.Kind.CATEGORICAL)
    return kind_of(simplify_dtype(pd.Series(values), keep_integers=False)) == "label"


def factor_columns(values: Any) -> tuple[list[Any], list[str], list[list[float]]]:
    """Return a factor's levels, its contrasts' names, and their values at each level."""
    encoder = getattr(getattr(values, "__formulaic_metadata__", None), "encoder", None)
    state: dict[str, Any] = {}
    (encoder or C(values).__formulaic_metadata__.encoder)(  # type: ignore[misc]
        pd.Series(unwrapped(values)),
        reduced_rank=True,
        drop_rows=[],
        encoder_state=state,
        model_spec=ModelSpec(formula=[], output="numpy"),  # type: ignore[arg-type]
    )
    levels = list(state["categories"])
    contrasts = state["contrasts"].contrasts
    pattern = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    names = [pattern.format(name="", field=field)[1:-1] for field in fields]
    return levels, names, np.array(state["contrasts"].get_coding_matrix(True), float).tolist()


def evaluate_code(
    code: str, frame: pd.DataFrame, context: Mapping[str, Any], state: dict[str, Any] | None = None
) -> Any:
    """Return the value of one factor's code. It can read the columns and the `context`."""
    names = _Materializer(frame, context=context, booleans=()).layered_context
    return unwrapped(_run(code, names, {} if state is None else state, None))


def _run(code: str, names: Mapping[str, Any], state: dict[str, Any], spec: Any) -> Any:
    """Evaluate a factor's code. formulaic's keys for state break on a quote within a string."""
    # formulaic would give its state to only one of two like calls in a factor, so we bind these.
    term = code
    functions = names.get(MEANS, {})
    code, calls = aliased_means(code, tuple(functions))
    aliases: dict[str, Any] = {
        call.alias: partial(functions[call.function], call, state.setdefault(call.key, {}))
        for call in calls
    }
    if is_smooth_call(term) and (smooth := names.get(SMOOTH_FUNCTION)) is not None:
        aliases[SMOOTH_FUNCTION] = partial(smooth, term, state.setdefault(term, {}))
        code = SMOOTH_FUNCTION + code.removeprefix(SMOOTH)  # A column named s would hide it.

    def set_aside(match: re.Match[str]) -> str:
        if match[0][0] == "`" or not re.search(r"""['"\\]""", match[0][1:-1]):
            return match[0]
        aliases[alias := f"_string_{match[0].encode().hex()}"] = ast.literal_eval(match[0])
        return alias

    # Bytes and f-strings are left alone.
    only_ordinary_strings = not re.search(r"""\b[bf]['"]""", code)
    code = _QUOTED.sub(set_aside, code) if only_ordinary_strings else code
    return stateful_eval(
        code, LayeredMapping(aliases, names) if aliases else names, {}, state, spec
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
        if name not in self.params["booleans"] or hasattr(values, "__formulaic_metadata__"):
            return values
        column = pd.Series(values)
        if column.dtype.kind not in "biuf":
            return values
        if len(odd := column[~column.astype(float).isin([0, 1])].unique()):
            raise DataError(f"{name} was True or False in the fit, but now has {listed(odd)}.")
        return pd.Series(pd.Categorical.from_codes(column.astype(int), pd.Index(BOOLEAN_LEVELS)))

    def refuse_empty(self) -> None:
        """Refuse a factor with no values, which formulaic leaves out without a word."""
        for name, factor in self.factor_cache.items():
            values = factor.values.__wrapped__
            if values is None or (isinstance(values, dict) and not values):
                raise FormulaError(f"{name} gives no values. Does a function lack its return?")

    def booleans(self) -> list[str]:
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
        with as_formula_error(f"compute {factor.expr}"):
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
        values = unwrapped(factor.values)
        if factor.metadata.kind is not Factor.Kind.CATEGORICAL:
            return len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
        if (levels := len(pd.Series(values).unique())) > MOST_LEVELS:
            raise DataError(
                f"{factor.expr} has {levels} levels, and each would be a column. The limit is "
                f"{MOST_LEVELS}. If it identifies groups, write (1 | {factor.expr})."
            )
        return max(levels - 1, 1)

    def _encode_evaled_factor(self, factor: Any, spec: ModelSpec, *args: Any, **kwargs: Any) -> Any:
        values = factor.values.__wrapped__
        name = factor.expr
        known = spec.encoder_state.get(name, (None, {}))[1].get("categories")
        if factor.metadata.kind is Factor.Kind.CATEGORICAL:
            present = pd.Series(values).unique()
            if pd.isna(present).any():
                raise DataError(f"{name} gives a missing value for a row that has none.")
            refuse_unseen(name, present, known)
            with as_formula_error(f"code {name}, whose levels are {listed(present, most=12)}"):
                if known is None and "levels" in name:  # The user may have left a level out.
                    refuse_unseen(name, present, _declared_levels(factor, spec))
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


def _declared_levels(factor: Any, spec: ModelSpec) -> list[Any] | None:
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


def refuse_unseen(name: str, present: Any, known: list[Any] | None) -> None:
    """Refuse a level of a factor that is not among the `known` ones, if there are any."""
    if known is not None and (unseen := [level for level in present if level not in set(known)]):
        alike = [level for level in known if visible_text(level) == visible_text(unseen[0])]
        hint = f" {unseen[0]!a} is not the same as {alike[0]!a}." if alike else ""
        raise DataError(
            f"{name} has the level {listed(unseen)}, which the model does not know. Its levels "
            f"are {listed(known, most=12)}.{hint}"
        )


def materialize(
    text: str,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    state: dict[str, Any],
    levels: dict[str, list[Any]],
    *,
    learning: bool = False,
) -> Materialized:
    """Build the columns of these terms, with any `state` and `levels` that are already known.

    When `learning` the terms for the first time, also refuse a factor that has no values, and find
    the Boolean ones.
    """
    as_categories = [
        name
        for name, known in levels.items()
        if known == BOOLEAN_LEVELS and isinstance(known[0], bool | np.bool_)
    ]
    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": known}) for name, known in levels.items()
    }
    with as_formula_error(f"build the columns of {text!r}"):
        spec = ModelSpec(
            formula=parse(text),
            output="numpy",
            na_action="ignore",  # type: ignore[arg-type]
            transform_state=state,
            encoder_state=encoders,
        )
        materializer = _Materializer(frame, context=context, booleans=as_categories)
        matrix: Any = materializer.get_model_matrix(spec)
        values = np.asarray(matrix, dtype=float)
    if learning:
        materializer.refuse_empty()
    return _materialized(values, matrix.model_spec, materializer.booleans() if learning else [])


def _materialized(values: np.ndarray, spec: Any, booleans: list[str]) -> Materialized:
    """Read formulaic's record of the columns."""
    encoders = {
        name: state for name, (_, state) in spec.encoder_state.items() if "categories" in state
    }
    return Materialized(
        values,
        names=list(spec.column_names),
        terms={_term_name(term): list(columns) for term, columns in spec.term_indices.items()},
        state=dict(spec.transform_state),
        levels={name: list(state["categories"]) for name, state in encoders.items()},
        contrasts={
            name: state["contrasts"] for name, state in encoders.items() if "contrasts" in state
        },
        booleans=booleans,
    )


def _term_name(term: Any) -> str:
    return ":".join(factor.expr for factor in term.factors) if term.degree else "Intercept"


class CustomContrasts(Contrasts):
    """Contrasts whose matrix a subclass gives. formulaic's own hook for that is private."""

    @abstractmethod
    def contrast_matrix(self, levels: Sequence[Hashable], reduced_rank: bool) -> np.ndarray:
        """Return the columns' values, with a row for each level."""

    @Contrasts.override
    def _get_coding_matrix(
        self, levels: Sequence[Hashable], reduced_rank: bool = True, sparse: bool = False
    ) -> Any:
        return self.contrast_matrix(levels, reduced_rank)


class CustomTreatment(TreatmentContrasts):
    """Treatment contrasts whose reference level a subclass finds. That hook is private too."""

    @abstractmethod
    def reference_place(self, levels: Sequence[Hashable]) -> int:
        """Return the place of the reference among the levels."""

    @TreatmentContrasts.override
    def _find_base_index(self, levels: Sequence[Hashable]) -> int:
        return self.reference_place(levels)
