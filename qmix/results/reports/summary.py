"""What a summary says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING

import pandas as pd

from qmix.errors import OptionError, listed, suggestion
from qmix.results.reports.notes import merged, of_missing
from qmix.results.reports.rendering import Summary
from qmix.results.reports.tables import Table, number

if TYPE_CHECKING:
    from qmix.results.base import QuantileResults
    from qmix.results.process import QuantileProcess

TIDY = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
Labels = Sequence[str] | Mapping[str, str] | None


def _table(title: str, frame: pd.DataFrame, alpha: float) -> Table:
    names = ("estimate", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
    headers = dict(zip(TIDY, names, strict=True)) | (
        {"estimate": "coef"} if "p_value" in frame else {}
    )

    def cell(column: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return (
            f"{value:.3f}"
            if column in ("statistic", "p_value") and abs(value) < 1e6
            else number(value)
        )

    rows = [
        [
            str(label),
            *(cell(str(column), value) for column, value in zip(frame, values, strict=True)),
        ]
        for label, *values in frame.itertuples()
    ]
    return Table(rows, [title, *(headers.get(str(column), str(column)) for column in frame)])


def _head(left: list[tuple[str, str]], right: list[tuple[str, str]]) -> Table:
    left, right = ([(f"{name}:", value) for name, value in side] for side in (left, right))
    return Table(
        [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]
    )


def _model_facts(results: QuantileResults, *others: QuantileResults) -> list[tuple[str, str]]:
    cov_types = dict.fromkeys(fit.cov_type for fit in (results, *others))
    return [
        ("Method", results.method),
        *results.model.facts(results._fit),
        ("Covariance Type", ", ".join(cov_types)),
    ]


def _data_facts(results: QuantileResults) -> list[tuple[str, str]]:
    layout = results._layout
    facts = [("No. Observations", str(results.nobs)), ("Dropped Rows", str(layout.n_dropped))]
    return facts if layout.group_name is None else facts + results._group_facts()


def _names(results: QuantileResults, yname: str | None) -> list[tuple[str, str]]:
    layout = results._layout
    grouping = (
        [] if layout.group_name is None or layout.factors else [("Groups", layout.group_name)]
    )
    return [("Dep. Variable", layout.response if yname is None else str(yname)), *grouping]


def _labels(names: list[str], xname: Labels) -> list[str]:
    """Return what to call each fixed effect."""
    if xname is None:
        return names
    # A Series goes by its index, so that its order cannot mislabel a row.
    if isinstance(xname, Mapping | pd.Series):
        for name in dict(xname).keys() - set(names):
            raise OptionError(f"There is no coefficient {name!r}. {suggestion(name, names)}")
        return [xname.get(name, name) for name in names]
    if isinstance(xname, str) or len(xname) != len(names):
        raise OptionError(f"xname needs a name for each of {listed(names, 30)}, or a dict.")
    return list(xname)


def _fixed(results: QuantileResults, title: str, alpha: float, xname: Labels) -> Table:
    frame = results.tidy(alpha).drop(columns=["q", "term"])
    return _table(title, frame.set_axis(_labels(results._layout.x_names, xname)), alpha)


def _yes(converged: bool) -> str:
    return "Yes" if converged else "No"


def of_fit(
    results: QuantileResults, alpha: float, title: str | None, yname: str | None, xname: Labels
) -> Summary:
    """Return the summary of one quantile's fit."""
    left = [*_names(results, yname), ("Quantile", f"{results.q:g}"), *_model_facts(results)]
    left += [("Converged", _yes(results.converged))]
    left += [("Iterations", str(len(results._fit.solution.convergence.trace) - 1))]
    tables = [
        _head(left, [*_data_facts(results), *results._facts()]),
        _fixed(results, "Fixed effects", alpha, xname),
    ]
    tables += [_table(name, frame, alpha) for name, frame in results._own_tables(alpha).items()]
    model = results.model
    return Summary(title or f"{model.title} Results", model.formulas(), tables, results.notes)


def of_process(
    process: QuantileProcess, alpha: float, title: str | None, yname: str | None, xname: Labels
) -> Summary:
    """Return the summary of a grid of quantiles: each one's fixed effects, then the rest by q."""
    fits, first = list(process), next(iter(process))
    left = [*_names(first, yname), *_model_facts(*fits)]
    right = [*_data_facts(first), ("No. Quantiles", str(len(fits)))]
    right += [("Converged", _yes(all(fit.converged for fit in fits)))]
    tables = [_head(left, right), *(_fixed(fit, f"q = {fit.q:g}", alpha, xname) for fit in fits)]
    parts = pd.DataFrame({f"{fit.q:g}": fit._components(alpha)["estimate"] for fit in fits}).T
    parts = parts.drop(columns=[name for name in parts if str(name).startswith("cov(")])
    criteria = {
        f"{fit.q:g}": {**dict(fit._facts()), "Converged": _yes(fit.converged)} for fit in fits
    }
    tables += [_table("q", parts, alpha), _table("q", pd.DataFrame(criteria).T, alpha)]
    notes = [*of_missing(process.missing), *merged({fit.q: fit.notes for fit in fits})]
    return Summary(title or f"{first.model.title} Results", first.model.formulas(), tables, notes)
