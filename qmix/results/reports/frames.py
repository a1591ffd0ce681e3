"""A summary in statsmodels' second form, whose tables are DataFrames."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from qmix.errors import OptionError
from qmix.results.reports.rendering import Summary
from qmix.results.reports.summary import TIDY, limit_headers
from qmix.results.reports.tables import Table, number


class Summary2(summary2.Summary):
    """The summary of a fit, as `summary2` gives it.

    Attributes
    ----------
    tables : list of DataFrame
        The facts of the fit, the fixed effects, and then the model's other tables. Edits to them,
        and whatever ``add_df`` and ``add_text`` add, show in every form.
    """

    def __init__(self, first: Summary, alpha: float, float_format: str | None) -> None:
        super().__init__()
        try:
            _cell(1.0, float_format)
        except (TypeError, ValueError):
            raise OptionError(f"float_format must be like '%.3f', not {float_format!r}.") from None
        self.title = first.title
        self.formulas = first.formulas
        self.add_df(pd.DataFrame(first.tables[0].cells), index=False, header=False)
        names = ("Coef.", "Std.Err.", "t", "P>|t|", *limit_headers(alpha))
        for title, frame in first.frames.items():
            renamed = frame.rename(columns=dict(zip(TIDY, names, strict=True)))
            self.add_df(renamed.rename_axis(index=None, columns=title), float_format=float_format)
        self.extra_txt = first.extra_txt.split("\n") if first.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def _first_form(self) -> Summary:
        """Return the present tables as a `Summary`, which keeps every label as text."""
        tables = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            labelled = settings["index"]
            rows = [
                [_cell(value, settings["float_format"]) for value in row]
                for row in frame.itertuples(index=labelled)
            ]
            header = [str(frame.columns.name or "")] * labelled + [*map(str, frame.columns)]
            tables.append(Table(rows, header if settings["header"] else None))
        first = Summary(self.title or "", self.formulas, tables, [])
        first.extra_txt = "\n".join(self.extra_txt)
        return first

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return self._first_form().as_text()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self._first_form().as_html()

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        return self._first_form().as_latex()

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        return self._first_form().as_csv()


def _cell(value: object, float_format: str | None) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    return number(float(value)) if float_format is None or np.isnan(value) else float_format % value
