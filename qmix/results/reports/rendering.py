"""A summary as text, HTML, LaTeX and CSV."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary

from qmix.results.reports.tables import WIDTH, Grid, Table, csv_text, latex_text, one_line

_FACTS = ("Dep. Variable:", "Model:", "No. Observations:", "Df Model:", "Df Residuals:")


class Summary(StatsmodelsSummary):
    """The summary of a fit.

    Attributes
    ----------
    tables : list of SimpleTable
        The facts of the fit, the fixed effects, and then the model's other tables. Edits to them,
        and any `SimpleTable` that is added, show in every form.
    frames : dict of str to DataFrame
        The tables after the facts, by their titles. Estimates in them are not rounded.
    """

    def __init__(
        self,
        title: str,
        formulas: Sequence[str],
        tables: list[Table],
        notes: Sequence[str],
        frames: Mapping[str, pd.DataFrame] | None = None,
    ) -> None:
        super().__init__()
        self.title = title
        self.formulas = list(formulas)
        self.tables = tables
        self.frames = dict(frames or {})
        self.extra_txt = "\n".join(
            f"[{place}] {one_line(note)}" for place, note in enumerate(notes, 1)
        )

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return ["Notes:", *self.extra_txt.split("\n")] if self.extra_txt else []

    def add_extra_txt(self, etext: str | Sequence[str]) -> None:
        """Replace the notes by these lines, as statsmodels does. `extra_txt` has the old ones."""
        super().add_extra_txt([etext] if isinstance(etext, str) else etext)

    def add_table_params(
        self,
        res: Any,
        yname: Any = None,
        xname: Any = None,
        alpha: float = 0.05,
        use_t: bool = True,
    ) -> None:
        """Add statsmodels' table of the coefficients of `res`, or one for each fit of a process."""
        for fit in res if isinstance(res, Iterable) else [res]:
            super().add_table_params(fit, yname, xname, alpha, use_t)
            if fit is not res:
                self.tables[-1].title = f"q = {fit.q:g}"

    def add_table_2cols(
        self,
        res: Any,
        title: str | None = None,
        gleft: Any = None,
        gright: Any = None,
        yname: Any = None,
        xname: Any = None,
    ) -> None:
        """Add statsmodels' table of facts. `gleft` and `gright` are lists of (name, [value])."""
        if gleft is None:  # statsmodels' own default names facts that it cannot look up.
            gleft = [(name, None) for name in _FACTS]
        super().add_table_2cols(res, title, list(gleft), list(gright or ()), yname, xname)

    def as_text(self) -> str:
        """Return the summary as plain text."""
        grids = [Grid(table) for table in self.tables]
        width = max([WIDTH, *(grid.width for grid in grids)])

        def wrapped(texts: Sequence[str]) -> list[str]:
            options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
            return [
                textwrap.fill(text, width, subsequent_indent="    ", **options) for text in texts
            ]

        lines = [self.title.center(width).rstrip(), "=" * width, *wrapped(self.formulas)]
        lines += ["-" * width] if self.formulas else []
        for grid in grids:
            lines += [*grid.lines(width), "=" * width]
        return "\n".join([*lines, "", *wrapped(self._notes)])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        head = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        head += [f"<p><code>{html.escape(formula)}</code></p>" for formula in self.formulas]
        notes = "<br/>\n".join(map(html.escape, self._notes))
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        opening = '<div class="qmix-summary tex2jax_ignore mathjax_ignore">'
        return "\n".join(
            [
                opening,
                *head,
                *(Grid(table).html() for table in self.tables),
                f"<p>{notes}</p>",
                "</div>",
            ]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        head = [
            rf"\textbf{{{latex_text(self.title)}}}",
            *(rf"\texttt{{{latex_text(formula)}}}" for formula in self.formulas),
        ]
        tables = "\n\n\\medskip\n".join(Grid(table).latex() for table in self.tables)
        notes = " \\newline\n".join(map(latex_text, self._notes))
        body = "\n\n".join([*head, f"\\medskip\n{tables}"])
        foot = f"{{\\footnotesize\\noindent {notes}\\par}}"
        return f"\\begin{{center}}\\small\n{body}\n\\end{{center}}\n\n{foot}\n"

    def as_csv(self) -> str:
        """Return the summary as CSV, with the same number of fields in every row."""
        rows = [[self.title], *([formula] for formula in self.formulas)]
        for table in self.tables:
            rows += [*Grid(table).csv_rows(), []]
        return csv_text([*rows, *([note] for note in self._notes)])
