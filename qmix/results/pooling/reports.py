"""The notes and the summary of pooled fits."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from qmix.errors import listed
from qmix.results.base import QuantileResults
from qmix.results.mixture import MixtureResults
from qmix.results.reports import summary
from qmix.results.reports.notes import merged
from qmix.results.reports.rendering import Summary

# Von Hippel's (2020) rule: a standard error's own relative error is about fmi / sqrt(2 (m - 1)).
_ROUGH_ERROR = 0.1
_AIMED_ERROR = 0.05
# What a fit's note says of its own tests and intervals, which the pool's replace.
_OF_OWN_TESTS = re.compile(r" (Tests use t with|Intervals are percentiles) .*?\.(?= |$)")


class Contents(NamedTuple):
    """What a summary shows of the pool at one quantile."""

    fits: Sequence[QuantileResults]
    fixed: pd.DataFrame
    smooths: pd.DataFrame | None
    components: pd.DataFrame
    notes: list[str]


def warnings_of(fits: Sequence[QuantileResults]) -> list[str]:
    """Return the signs that the tables were not imputed as they should be."""
    found = []
    if all(fit.params.equals(fits[0].params) for fit in fits):
        found.append(
            "Every fit has the same estimates, so the errors allow for no imputation. If values "
            "were missing, the tables may all be one: copy what MICEData.next_sample() returns."
        )
    if len(sizes := sorted({fit.model.design.layout.n_rows for fit in fits})) > 1:
        found.append(
            f"The fits have from {sizes[0]} to {sizes[-1]} rows. Imputations of one table have the "
            "same rows, unless these were chosen by an imputed variable."
        )
    return found


def notes_of(fits: Sequence[QuantileResults], missing_share: pd.Series) -> list[str]:
    """Return what the reader of a pool should know, and then the notes of its fits."""
    m = len(fits)
    notes = [
        *warnings_of(fits),
        f"Rubin's rules pool the fits to {m} imputed tables. Tests use t with Barnard and Rubin's "
        "degrees of freedom (df), and fmi is the fraction of missing information. All of it rests "
        "on the imputation model, which must allow for the groups and for every term here.",
    ]
    share = float(missing_share.max())
    if (error := share / (2 * (m - 1)) ** 0.5) > _ROUGH_ERROR:
        notes.append(
            f"With so few imputations, the standard error of {missing_share.idxmax()!r} is itself "
            f"uncertain by about {error:.0%}. About {1 + (share / _AIMED_ERROR) ** 2 / 2:.0f} "
            f"would make that {_AIMED_ERROR:.0%}."
        )
    if dropped := max(fit.n_dropped for fit in fits):
        notes.append(f"Up to {dropped} rows of a table still lacked a value, and were dropped.")
    counts = sorted({fit.n_components for fit in fits if isinstance(fit, MixtureResults)})
    if counts:
        notes.append(
            "A class need not be the same from one fit to the next, so only what is free of the "
            f"classes' labels is pooled. The fits' numbers of components are {listed(counts, 12)}."
        )
    return [*notes, *_of_fits(fits)]


def _of_fits(fits: Sequence[QuantileResults]) -> list[str]:
    """Return each of the fits' notes once. Those that differ only in numbers count as one."""
    kinds: dict[str, dict[int, str]] = {}
    for place, fit in enumerate(fits):
        for note in fit.notes:
            text = _OF_OWN_TESTS.sub("", note)
            kinds.setdefault(re.sub(r"-?\d[\d.,]*", "", text), {}).setdefault(place, text)
    notes = []
    for texts in kinds.values():
        place, text = next(iter(texts.items()))
        if len(texts) == len(fits) and len(set(texts.values())) == 1:
            notes.append(f"In each fit: {text}")
        else:
            notes.append(f"In {len(texts)} of the {len(fits)} fits, as in fit {place}: {text}")
    return notes


def _span(values: Sequence[int]) -> str:
    return str(values[0]) if min(values) == max(values) else f"{min(values)} to {max(values)}"


def _table(title: str, frame: pd.DataFrame, alpha: float) -> summary.Table:
    if "fmi" not in frame:
        return summary.table_of(title, frame, alpha)
    shown = frame.assign(fmi=frame["fmi"].map("{:.2f}".format).replace("nan", ""))
    if "df" in frame:
        shown["df"] = frame["df"].map("{:.1f}".format)
    return summary.table_of(title, shown, alpha)


def summary_of(by_q: Mapping[float, Contents], style: summary.Style) -> Summary:
    """Return the summary of a pool, at one quantile or several."""
    fits = next(iter(by_q.values())).fits
    model = fits[0].model
    layout = model.design.layout
    cov_types = dict.fromkeys(fit.cov_type for each in by_q.values() for fit in each.fits)
    left = [
        *summary.names_of(layout, style.yname),
        ("Quantile", ", ".join(f"{q:g}" for q in by_q)),
        ("Method", fits[0].method),
    ]
    right = [
        ("No. Imputations", str(len(fits))),
        ("No. Observations", _span([fit.nobs for fit in fits])),
        *([("No. Groups", _span([fit.n_groups for fit in fits]))] if layout.group_name else []),
        ("Covariance Type", ", ".join(cov_types)),
    ]
    frames = {}
    for q, each in by_q.items():
        title = "Fixed effects" if len(by_q) == 1 else f"q = {q:g}"
        frames[title] = each.fixed.set_axis(summary.labels_of(list(each.fixed.index), style.xname))
        if each.smooths is not None:
            frames[summary.SMOOTHS + f", q = {q:g}" * (len(by_q) > 1)] = each.smooths
    for q, each in by_q.items():
        title = "Variance components" + f", q = {q:g}" * (len(by_q) > 1)
        frames[title] = each.components
    tables = [summary.head_of(left, right)]
    tables += [_table(title, frame, style.alpha) for title, frame in frames.items()]
    notes = merged({q: each.notes for q, each in by_q.items()})
    title = style.title or f"Pooled {model.title} Results"
    return Summary(title, model.formulas(), tables, notes, frames)
