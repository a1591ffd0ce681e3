"""Labels that look missing, or that differ only in ways that a reader cannot see."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from qmix.errors import DataError, listed, warn
from qmix.formula.tables.columns import kind_of

_BLANKS = ("", ".", "?", "nan", "NaN", "<NA>", "NaT")
_PERHAPS_BLANKS = ("NA", "na", "N/A", "n/a", "#N/A", "NULL", "-")  # Also real labels.


def visible_text(label: object) -> str:
    """Return a label as a reader sees it: with no outer spaces, and one code for each letter."""
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return text.strip()


def visible_name(name: object) -> str | None:
    """Return a column's name as a reader sees it, with no byte-order mark, however decoded."""
    return visible_text(name.removeprefix("\xef\xbb\xbf")) if isinstance(name, str) else None


def check_labels(name: str, column: pd.Series) -> None:
    """Refuse labels that stand for a missing value or that differ only by spaces."""
    if kind_of(column) != "label":
        return
    values = pd.Series(list(column.unique()), dtype=object)
    stripped = values.map(visible_text).astype(object)
    if (blank := stripped.isin(_BLANKS)).any():
        raise DataError(
            f"{name} has the label {listed(values[blank])}, which looks like a missing value. "
            "Replace it by NaN (na_values= in read_csv) to drop those rows, or give it a name."
        )
    if (twins := stripped.duplicated(keep=False)).any():
        alike = values[twins].sort_values(key=lambda _: stripped[twins])
        by_spaces = alike.astype(str).str.strip().nunique() == stripped[twins].nunique()
        first, second = alike.iloc[:2]
        cure = "astype(str).str.strip()" if by_spaces else f"replace({{{second!a}: {first!a}}})"
        raise DataError(
            f"{name} has labels that differ only by spaces, by type or by unseen characters: "
            f"{listed(alike)}. Make them one with data[{name!r}].{cure}, or rename them."
        )
    _warn_of_doubtful_labels(name, values, stripped)


def _warn_of_doubtful_labels(name: str, values: pd.Series, stripped: pd.Series) -> None:
    """Warn of labels that may be missing values, or that differ only by case or by zeros."""
    signed = stripped.str.startswith("+").any()  # Then a dash is a minus.
    if (blank := stripped.isin(_PERHAPS_BLANKS[: -1 if signed else None])).any():
        warn(
            f"{name} has the label {listed(values[blank])}, which is kept as a label of its own. "
            "If it stands for a missing value, replace it by NaN to drop those rows."
        )
    folded = stripped.map(_folded)
    if (twins := folded.duplicated(keep=False)).any():
        by_case = stripped[twins].str.casefold().nunique() == folded[twins].nunique()
        how = "case" if by_case else "zeros"
        cure = "str.lower()" if by_case else "astype(float)"
        warn(
            f"{name} has labels that differ only by {how}, and they are kept apart: "
            f"{listed(values[twins].sort_values(key=lambda _: folded[twins]))}. If they mean the "
            f"same, use data[{name!r}].{cure}."
        )


def _folded(text: str) -> str:
    """Return text without its case, leading zeros, or a zero fraction or time of day."""
    return text.casefold().removesuffix(".0").removesuffix(" 00:00:00").lstrip("0")


def _canonical(label: Any) -> Any:
    """Return what is left of a label without its type, case, spaces, zeros and time zone."""
    if isinstance(label, tuple):
        return tuple(map(_canonical, label))
    return _folded(
        visible_text(label.tz_localize(None) if isinstance(label, pd.Timestamp) else label)
    )


def check_new_labels(
    name: str | None,
    unknown: Iterable[Any],
    known: Iterable[Any],
    noun: str,
    source: str = "the fit",
) -> None:
    """Refuse a label in new data that is only another spelling of one in the fit."""
    fitted = {_canonical(label): label for label in known}
    if twins := [label for label in unknown if _canonical(label) in fitted]:
        raise DataError(
            f"{name} has the label {listed(twins)}, which differs from a {noun} of {source} only "
            f"by its type, case, spaces or leading zeros: {listed([fitted[_canonical(twins[0])]])}"
            f". Write it as it was in {source}, or make a new one clearly new."
        )


def blank_labels(labels: Iterable[Any]) -> list[Any]:
    """Return the labels that look like a missing value."""
    return [label for label in labels if visible_text(label) in (*_BLANKS, *_PERHAPS_BLANKS, "inf")]
