"""How a fitted formula turns new data into rows of its design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qmix.core.classes import class_extra, class_keys
from qmix.errors import DataError, FormulaError, listed, warn
from qmix.formula.matrix import Matrix, evaluate
from qmix.formula.scope import picklable, resolve_stand_ins
from qmix.formula.tables.columns import as_floats, as_frame, check_finite, kind_of, simplify_dtype
from qmix.formula.tables.labels import check_new_labels
from qmix.formula.tables.lookup import column_of, no_column_message
from qmix.formula.terms import MeanCall, Uses, all_uses, mean_calls, mean_keys, uses

Coder = Callable[[pd.DataFrame], np.ndarray]  # From variables to the columns of some terms.

RESPONSE = "~"  # Its name among the extra values, which no column of a curve can have.
_PROBE_ROWS = 5  # Few, since each prediction codes them again.
_PROBE_QUANTILES = np.linspace(0.2, 0.8, _PROBE_ROWS)  # Extreme values could identify someone.
_CODE_TOLERANCE = 1e-9  # For a column's size. Codes that differ by less differ by rounding.
_MOST_LABELS = 30  # More are names or codes, of which new data may well have others.


class NewRows(NamedTuple):
    """The complete rows of new data."""

    x: np.ndarray
    z: np.ndarray | None  # None unless asked for.
    extra: Mapping[str, np.ndarray]
    keys: list[pd.Series | None]  # Each grouping variable, if it was asked for and is present.
    complete: np.ndarray  # Which rows of the input these are.
    labels: pd.Index  # The index of the input.

    @property
    def groups(self) -> list[pd.Series] | None:
        """The grouping variables, if all of them are there."""
        present = [key for key in self.keys if key is not None]
        return present if present and len(present) == len(self.keys) else None


class Probe(NamedTuple):
    """Made-up rows with their codes, by which we notice if the coding is not what it was."""

    frame: pd.DataFrame
    codes: dict[str, np.ndarray]  # By the text of the terms.


@dataclass(frozen=True)
class Coding:
    """A formula with all that it learnt from the data."""

    formula: str
    fixed: list[Matrix]
    random: list[Matrix]
    group: list[str]
    extra: dict[str, str]
    kinds: dict[str, str]  # Of each variable: "number", "label" or "date".
    scope: dict[str, Any]
    probe: Probe | None = None
    unstable: list[str] | None = None  # Terms that depend on other rows. None until checked.
    response: str | None = None
    labels: dict[str, list[Any]] = field(default_factory=dict)  # Of text that code compares.
    classes: list[Matrix] = field(default_factory=list)  # What predicts a mixture's class.

    @property
    def matrices(self) -> list[Matrix]:
        """The codings of all the terms."""
        return [*self.fixed, *self.random, *self.classes]

    @property
    def extra_names(self) -> list[str]:
        """The names of the extra values that new rows have, if they are coded with effects."""
        return [*self.extra, *class_keys(name for each in self.classes for name in each.names)]

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "scope": {name: picklable(value) for name, value in self.scope.items()},
        }

    def checked(self, frame: pd.DataFrame, values: Mapping[str, np.ndarray]) -> Coding:
        """Return the coding, ready for new data. `values` are the fitted rows' codes, by text.

        A term such as ``I(x - x.mean())`` would give new data a centre of their own. We find such
        terms by coding a few rows, alone and together, and comparing with the fit.
        """
        unstable = []
        probe = Probe(_probe_rows(frame), {})
        scope = self._resolved_scope(self.scope)
        for text, code in self._coders(scope).items():
            by_row = _codes_row_by_row(code, frame, values[text])
            if not (by_row and self._keeps_means(text, frame, scope)):
                unstable.append(text)
                continue
            try:
                probe.codes[text] = code(probe.frame)
            except (DataError, FormulaError):
                continue  # The made-up rows hold a combination that the terms refuse.
        used = all_uses(self._texts(effects=True))
        labels = {
            name: list(distinct)
            for name in sorted(used.compared - used.as_labels - used.bare)
            if self.kinds.get(name) == "label"
            and len(distinct := frame[name].unique()) <= _MOST_LABELS
        }
        return replace(self, probe=probe, unstable=unstable, labels=labels)

    def _keeps_means(self, text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> bool:
        """Tell whether the terms keep their groups' means, of covariates that go row by row."""
        calls = mean_calls([text], self.scope)
        matrices = {matrix.text: matrix for matrix in self.matrices}
        if text not in matrices:  # An offset or a response has no state.
            return not calls
        # Kept means would hide what between() makes of x itself, and within() shows it.
        parts = {self._as_call_of("within", call) for call in calls}
        coders = [partial(matrices[text].part, call, scope=scope) for call in parts]
        return all(_codes_row_by_row(code, frame, code(frame)) for code in coders)

    def _as_call_of(self, function: str, call: MeanCall) -> MeanCall:
        """Return the call with this function, unless the caller's own has taken its name."""
        return call if function in self.scope else call._replace(function=function)

    def given(self, table: Any) -> Coding:
        """Return a coding in which groups that the fit did not have take their means from `table`.

        Those are the means of ``within(x, g)`` and ``between(x, g)``. Rows that lack x or g are
        left out. A group that is in neither still takes its mean among the rows to be coded.
        """
        texts = [matrix.text for matrix in self.matrices]
        if not (texts := [text for text in texts if mean_calls([text], self.scope)]):
            return self
        assert self.probe is not None
        table = as_frame(table)
        used = all_uses(texts)
        scope = self._resolved_scope(used.read | used.called)
        self._check_reproducible(texts, self._coders(scope))
        labels = {*used.as_labels, *mean_keys(texts, self.scope)}

        def extended(matrix: Matrix) -> Matrix:
            for call in {each.key: each for each in mean_calls([matrix.text], self.scope)}.values():
                names = [name for name in self.kinds if name in uses(call.code).read]
                frame, complete = self._complete_rows(table, names, labels)
                if len(frame):
                    values = matrix.part(call, frame, scope)
                    check_finite(values, [call.code] * values.shape[1], table.index[complete])
                    matrix = matrix.with_groups(call, frame, scope)
            return matrix

        fixed = [extended(matrix) for matrix in self.fixed]
        random = [extended(matrix) for matrix in self.random]
        classes = [extended(matrix) for matrix in self.classes]
        # The made-up rows may hold one of the new groups, and have just been checked.
        codes = {text: each for text, each in self.probe.codes.items() if text not in texts}
        probe = Probe(self.probe.frame, codes)
        return replace(self, fixed=fixed, random=random, classes=classes, probe=probe)

    def typical_groups(self, frame: pd.DataFrame) -> dict[str, Any]:
        """Return the g of ``within`` and ``between`` in the row with the most central means."""
        calls = [
            (matrix, self._as_call_of("between", call))
            for matrix in self.matrices
            for call in mean_calls([matrix.text], self.scope)
        ]
        if not calls:
            return {}
        scope = self._resolved_scope(self.scope)
        frame = frame.reset_index(drop=True)
        means = np.hstack([matrix.part(call, frame, scope) for matrix, call in calls])
        ranks = pd.DataFrame(means).rank(pct=True).to_numpy()
        row = int(((ranks - 0.5) ** 2).sum(axis=1).argmin())
        keys = mean_keys(self._texts(effects=True), self.scope)
        return {name: frame[name].iloc[row] for name in self.kinds if name in keys}

    def _coders(self, scope: Mapping[str, Any]) -> dict[str, Coder]:
        """Return the function that codes each part of the formula, by its text."""
        coders: dict[str, Coder] = {
            text: partial(_numeric_term, text, scope=scope)
            for text in (*self.extra.values(), *filter(None, [self.response]))
        }
        for matrix in self.matrices:
            coders[matrix.text] = partial(matrix.apply, scope=scope)
        return coders

    def _resolved_scope(self, needed: Iterable[str]) -> dict[str, Any]:
        return resolve_stand_ins({name: self.scope[name] for name in needed if name in self.scope})

    def responses(self, frame: pd.DataFrame) -> np.ndarray:
        """Return the formula's left side in the fit's own rows, before any limit."""
        return _numeric_term(str(self.response), frame, self._resolved_scope(self.scope))

    def with_response(self) -> Coding:
        """Return a coding that also needs the response, and gives it among the extra values."""
        return replace(self, extra={**self.extra, RESPONSE: str(self.response)})

    def variables(self, effects: bool) -> list[str]:
        """Return the columns that new data need, apart from the groups."""
        used = all_uses(self._texts(effects))
        return [name for name in self.kinds if name in used.bare | used.read]

    def _texts(self, effects: bool) -> list[str]:
        matrices = self.matrices if effects else self.fixed
        return [*(matrix.text for matrix in matrices), *self.extra.values()]

    def code(self, data: Any, effects: bool, groups: bool, limited: bool = False) -> NewRows:
        """Code new data: the fixed part, and if asked the effects' design and the groups.

        If `limited`, a response may be infinite, and the caller must move it to its limit.
        """
        table = as_frame(data)
        texts = self._texts(effects)
        given = [
            text for text in self.group if groups and self._has_columns(table, all_uses([text]))
        ]
        grouping = all_uses(given)
        keys = [name for name in self.kinds if name in grouping.bare | grouping.read]
        used = all_uses(texts) | grouping
        labelled = {*used.as_labels, *keys, *mean_keys(texts, self.scope)}
        frame, complete = self._complete_rows(table, [*self.variables(effects), *keys], labelled)
        scope = self._resolved_scope(used.read | used.called)
        coders = self._coders(scope)
        self._check_reproducible(texts, coders)

        def stacked(matrices: list[Matrix]) -> np.ndarray:
            names = [name for matrix in matrices for name in matrix.names]
            if not len(frame) or not matrices:
                return np.zeros((len(frame), len(names)))
            values = np.hstack([matrix.apply(frame, scope, warns=True) for matrix in matrices])
            check_finite(values, names, table.index[complete])
            return values

        extra = {
            name: coders[text](frame) if len(frame) else np.zeros(0)
            for name, text in self.extra.items()
        }
        for name, values in extra.items():
            shown = {"offset": f"offset ({self.extra[name]})", RESPONSE: self.extra[name]}
            if not (limited and name == RESPONSE):
                check_finite(values, [shown.get(name, name)], table.index[complete])
        labels = [evaluate(text, frame, scope) if text in given else None for text in self.group]
        z = stacked(self.random) if effects else None
        if effects and self.classes:
            extra |= class_extra(self.classes[0].names, stacked(self.classes))
        return NewRows(stacked(self.fixed), z, extra, labels, complete, table.index)

    def _has_columns(self, table: pd.DataFrame, used: Uses) -> bool:
        names = (used.bare | used.read) & set(self.kinds)
        return all(column_of(table, name) is not None for name in names)

    def _complete_rows(
        self, table: pd.DataFrame, names: list[str], keep_integers: set[str]
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the complete rows of these variables, typed as in the fit, and which they are."""
        columns = {}
        complete = np.ones(len(table), dtype=bool)
        for name in names:
            if (column := column_of(table, name)) is None:
                raise DataError(no_column_message(name, table) + self._why_needed(name))
            columns[name] = column
            complete &= column.notna().to_numpy()
        for name, column in columns.items():
            column = column[complete]
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.astype(object)  # The fit's levels count, not this column's.
            column = simplify_dtype(column, name in keep_integers)
            if self.kinds[name] == "label":
                column = self._as_fitted(name, column)
            elif self.kinds[name] == "number" and name not in keep_integers and len(column):
                as_floats(name, column)
                # Booleans that stand for the fit's 0 and 1 must add up as those did.
                if column.dtype == bool and self.probe and self.probe.frame[name].dtype != bool:
                    column = column.astype(float)
            columns[name] = column
        return pd.DataFrame(columns, index=pd.RangeIndex(int(complete.sum()))), complete

    def _why_needed(self, name: str) -> str:
        """Explain why even a prediction with no random effects needs a column of groups."""
        for call in mean_calls(self._texts(effects=True), self.scope):
            if name in call.keys:
                return (
                    f" {call.code} needs it at every level of prediction, to find each row's group "
                    "mean. A label that the fit did not have takes the mean of its own new rows."
                )
        return ""

    def _as_fitted(self, name: str, column: pd.Series) -> pd.Series:
        """Give labels their fitted type, so that code that compares ordered ones still works."""
        assert self.probe is not None
        seen = self.labels.get(name)
        if seen and (unseen := [label for label in column.unique() if label not in seen]):
            check_new_labels(name, unseen, seen, "level")
            warn(
                f"{name} has the label {listed(unseen)}, which the fit did not see, so no "
                f"comparison in the formula will match it. The fit had {listed(seen, 12)}."
            )
        fitted = self.probe.frame[name].dtype
        known = isinstance(fitted, pd.CategoricalDtype) and column.isin(fitted.categories).all()
        return column.astype(fitted if known else object)

    def _check_reproducible(self, texts: list[str], coders: Mapping[str, Coder]) -> None:
        """Refuse terms that would not code new data as they coded the fit's."""
        assert self.probe is not None and self.unstable is not None
        if unstable := [text for text in texts if text in self.unstable]:
            raise FormulaError(
                f"A term in {listed(unstable)} depends on the other rows of the data, as "
                "I(x - x.mean()) does, so new data would be coded differently from the fit. Use "
                "a fixed number, or compute the column before the fit. Outside an offset, center() "
                "and scale() also serve, as do within() and between()."
            )
        for text in set(texts) & set(self.probe.codes):
            expected = self.probe.codes[text]
            if not _agree(coders[text](self.probe.frame), expected, expected):
                raise FormulaError(
                    f"The terms {text!r} no longer give the values that they gave for the fit. A "
                    "function that they call has changed. Restore it, or fit the model again."
                )


def _codes_row_by_row(code: Coder, frame: pd.DataFrame, fitted: np.ndarray) -> bool:
    """Tell whether a few rows, together and alone, get the codes that they had among all rows."""
    picks = np.unique(np.linspace(0, len(frame) - 1, _PROBE_ROWS).astype(int))
    try:
        return all(
            _agree(code(frame.iloc[rows].reset_index(drop=True)), fitted[rows], fitted)
            for rows in (picks, picks[:1], picks[-1:])
        )
    except (DataError, FormulaError):
        return False


def _numeric_term(text: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> np.ndarray:
    return as_floats(text, evaluate(text, frame, scope))


def _agree(codes: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> bool:
    size = np.abs(np.nan_to_num(scale, posinf=0, neginf=0)).max(axis=0)
    return bool(
        np.isclose(
            codes, expected, rtol=_CODE_TOLERANCE, atol=_CODE_TOLERANCE * size, equal_nan=True
        ).all()
    )


def _probe_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Return rows of each column's own quantiles or levels, so that they are nobody's record."""
    columns = {}
    for name, column in frame.items():
        values = column.drop_duplicates()
        values = values if kind_of(column) == "label" else values.sort_values()
        places = (_PROBE_QUANTILES * len(values)).astype(int)
        columns[name] = values.iloc[places].reset_index(drop=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(_PROBE_ROWS))
