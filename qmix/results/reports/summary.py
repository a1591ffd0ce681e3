"""What a summary says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from qmix.errors import OptionError, listed, suggestion
from qmix.formula.design import Layout
from qmix.results.protocols import Described
from qmix.results.record import Fit
from qmix.results.reports.notes import merged, of_missing
from qmix.results.reports.rendering import Summary
from qmix.results.reports.tables import Table, number

TIDY = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
SMOOTHS = "Smooth terms"
CRITERIA = {"Log-Likelihood": "llf", "AIC": "aic", "BIC": "bic", "HQIC": "hqic"}  # By their labels.
Labels = Sequence[str] | Mapping[str, str] | None
Facts = list[tuple[str, str]]


class Contents(NamedTuple):
    """What a summary shows of the fit at one quantile."""

    fit: Fit
    fixed: pd.DataFrame  # With the columns `TIDY`.
    components: pd.DataFrame
    tables: dict[str, pd.DataFrame]  # Those after the fixed effects, by their titles.
    group_facts: Facts
    fit_facts: Facts
    notes: list[str]
    grid_tables: tuple[str, ...] = ()  # The titles of those tables that a grid's summary shows too.


class Style(NamedTuple):
    """The options of ``summary()``."""

    alpha: float
    title: str | None
    yname: str | None
    xname: Labels


def limit_headers(alpha: float) -> tuple[str, str]:
    """Return statsmodels' headings of an interval's two columns."""
    return f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"


def table_of(title: str, frame: pd.DataFrame, alpha: float) -> Table:
    """Lay out a table of estimates."""
    names = ("estimate", "std err", "t", "P>|t|", *limit_headers(alpha))
    headers = dict(zip(TIDY, names, strict=True)) | (
        {"estimate": "coef"} if "p_value" in frame else {}
    )

    if "edf" in frame:
        headers |= {"statistic": "F", "p_value": "P>F"}

    def cell(column: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if "edf" in frame and column in ("edf", "df"):
            return f"{value:.{2 if column == 'edf' else 0}f}"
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


def head_of(left: Facts, right: Facts) -> Table:
    """Lay out two columns of facts."""
    left, right = ([(f"{name}:", value) for name, value in side] for side in (left, right))
    return Table(
        [[*first, *second] for first, second in zip_longest(left, right, fillvalue=("", ""))]
    )


def _model_facts(model: Described, fits: Sequence[Fit]) -> Facts:
    cov_types = dict.fromkeys(fit.uncertainty.cov_type for fit in fits)
    return [
        ("Method", fits[0].settings.method),
        *model.facts(fits[0]),
        ("Covariance Type", ", ".join(cov_types)),
    ]


def _data_facts(layout: Layout, contents: Contents) -> Facts:
    facts = [("No. Observations", str(round(layout.nobs))), ("Dropped Rows", str(layout.n_dropped))]
    facts += _limit_facts(layout)
    if (weighting := layout.row_weighting) is not None:
        effective = str(round(weighting.effective_rows))
        facts += [("Row Weights", weighting.name), ("Effective Rows", effective)]
    return facts if layout.group_name is None else facts + contents.group_facts


def _limit_facts(layout: Layout) -> Facts:
    if (censoring := layout.censoring) is None:
        return []
    left, right, rounding = (
        value if value is None or isinstance(value, str) else f"{value:g}"
        for value in censoring.options
    )
    facts = []
    if left is not None:
        facts += [("Left Limit", left), ("Censored Below", str(censoring.n_left))]
    if right is not None:
        facts += [("Right Limit", right), ("Censored Above", str(censoring.n_right))]
    return facts if rounding is None else [*facts, ("Rounding", rounding)]


def names_of(layout: Layout, yname: str | None) -> Facts:
    """Return the lines that name the response and the groups."""
    grouping = (
        [] if layout.group_name is None or layout.factors else [("Groups", layout.group_name)]
    )
    return [("Dep. Variable", layout.response if yname is None else str(yname)), *grouping]


def labels_of(names: list[str], xname: Labels) -> list[str]:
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


def _fixed(contents: Contents, style: Style) -> pd.DataFrame:
    return contents.fixed.set_axis(labels_of(list(contents.fixed.index), style.xname))


def _as_numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return numbers if numbers.notna().all() else column


def _converged(*fits: Fit) -> tuple[str, str]:
    return "Converged", "Yes" if all(fit.solution.convergence.converged for fit in fits) else "No"


def of_fit(model: Described, contents: Contents, style: Style) -> Summary:
    """Return the summary of one quantile's fit."""
    layout = model.design.layout
    fit = contents.fit
    left = [
        *names_of(layout, style.yname),
        ("Quantile", f"{fit.solution.estimates.q:g}"),
        *_model_facts(model, [fit]),
        _converged(fit),
        ("Iterations", str(len(fit.solution.convergence.trace) - 1)),
    ]
    frames = {"Fixed effects": _fixed(contents, style), **contents.tables}
    tables = [
        head_of(left, [*_data_facts(layout, contents), *contents.fit_facts]),
        *(table_of(name, frame, style.alpha) for name, frame in frames.items()),
    ]
    title = style.title or f"{model.title} Results"
    return Summary(title, model.formulas(), tables, contents.notes, frames)


def of_process(
    model: Described, by_q: Mapping[float, Contents], style: Style, exact: Mapping[str, pd.Series]
) -> Summary:
    """Return the summary of a grid of quantiles: each one's fixed effects, then the rest by q.

    The frames take the `exact` criteria in place of those that were rounded for print.
    """
    layout = model.design.layout
    first = next(iter(by_q.values()))
    fits = [each.fit for each in by_q.values()]
    left = [*names_of(layout, style.yname), *_model_facts(model, fits)]
    right = [*_data_facts(layout, first), ("No. Quantiles", str(len(fits))), _converged(*fits)]
    parts = pd.DataFrame({f"{q:g}": each.components["estimate"] for q, each in by_q.items()}).T
    parts = parts.drop(columns=[name for name in parts if str(name).startswith("cov(")])
    criteria = {f"{q:g}": dict([*each.fit_facts, _converged(each.fit)]) for q, each in by_q.items()}
    facts = pd.DataFrame(criteria).T
    frames = {f"q = {q:g}": _fixed(each, style) for q, each in by_q.items()}
    for q, each in by_q.items():
        frames |= {f"{title}, q = {q:g}": each.tables[title] for title in each.grid_tables}
    tables = [
        head_of(left, right),
        *(table_of(name, frame, style.alpha) for name, frame in frames.items()),
        table_of("q", parts, style.alpha),
        table_of("q", facts, style.alpha),
    ]
    index = pd.Index(list(by_q), name="q")
    frames["Variance components"] = parts.set_axis(index)
    frames["Fit"] = facts.apply(_as_numbers).set_axis(index).assign(**exact)
    notes = [*of_missing(first.fit.missing), *merged({q: each.notes for q, each in by_q.items()})]
    return Summary(style.title or f"{model.title} Results", model.formulas(), tables, notes, frames)
