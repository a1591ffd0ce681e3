"""Tables as text, HTML, LaTeX and CSV, in statsmodels' look.

statsmodels escapes almost nothing, and labels come from the data. Here every cell stays text.
"""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line break, these would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
}


def number(value: float) -> str:
    """Format an estimate with four decimals, or so as to keep three significant digits."""
    if math.isnan(value):
        return ""
    if value == 0 or 0.01 <= abs(value) < 1e6:
        return f"{value:.4f}"
    return f"{value:#.3g}" if 1e-4 <= abs(value) < 1 else f"{value:.3e}"


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"-?(\d+\.?\d*(e[-+]\d+)?|inf)", cell) is not None


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    escaped = "".join(_LATEX.get(char) or _greek(char) for char in _one_line(text))
    return re.sub("-(?=-)", "-{}", escaped)


def _greek(char: str) -> str:
    """Spell a Greek letter, which pdfLaTeX cannot read, as mathematics."""
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, ""))
    if found is None:
        return char
    name = found[2].lower().replace("lamda", "lambda")
    if found[1] == "SMALL":
        return "o" if name == "omicron" else f"$\\{name}$"
    if re.fullmatch("gamma|delta|theta|lambda|xi|pi|sigma|upsilon|phi|psi|omega", name):
        return f"$\\{name.title()}$"
    return {"eta": "H", "rho": "P", "chi": "X"}.get(name, name[0].upper())


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    """Write rows of equal length. A leading quote keeps a spreadsheet from running a label."""
    out, width = io.StringIO(), max(map(len, rows))
    writer = csv.writer(out, lineterminator="\n")
    for row in rows:
        risky = [cell.lstrip()[:1] in tuple("=+-@") and not _is_number(cell) for cell in row]
        cells = ["'" * quote + _one_line(cell) for cell, quote in zip(row, risky, strict=True)]
        writer.writerow([*cells, *[""] * (width - len(row))])
    return out.getvalue()


class Table(SimpleTable):
    """Cells of text. With a `header`, each row begins with its label; without, labels alternate."""

    def __init__(self, rows: Sequence[Sequence[str]], header: Sequence[str] | None = None) -> None:
        self.cells = [list(row) for row in ([header] if header else []) + list(rows)]
        self.headed = header is not None
        super().__init__(self.cells)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Table, (self.cells[1:], self.cells[0]) if self.headed else (self.cells,)

    def _is_label(self, column: int) -> bool:
        return column == 0 if self.headed else column % 2 == 0

    def _widths(self) -> list[int]:
        return [max(len(cell) for cell in column) + 2 for column in zip(*self.cells, strict=True)]

    @property
    def width(self) -> int:
        """The least width of the table as text."""
        return sum(self._widths()) - 2

    def lines(self, width: int) -> list[str]:
        """Return the rows as text of this width."""
        widths = self._widths()
        widths[0] -= 2
        values = [at for at in range(len(widths)) if not self._is_label(at)]
        for turn in range(width - sum(widths)):
            widths[values[turn % len(values)]] += 1
        lines = [
            "".join(
                ("  " * bool(at) + cell).ljust(size) if self._is_label(at) else cell.rjust(size)
                for at, (cell, size) in enumerate(zip(map(_one_line, row), widths, strict=True))
            ).rstrip()
            for row in self.cells
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.headed else lines

    def as_text(self) -> str:
        """Return the table as plain text."""
        width = max(self.width, _WIDTH)
        return "\n".join(["=" * width, *self.lines(width), "=" * width])

    def as_html(self) -> str:
        """Return the table as HTML."""
        rules = "border-top: 1px solid; border-bottom: 1px solid; margin-bottom: 1em"
        lines = [f'<table class="simpletable" style="{rules}">']
        for place, row in enumerate(self.cells):
            cells = []
            for at, cell in enumerate(row):
                tag = "th" if self._is_label(at) or (self.headed and place == 0) else "td"
                side = "left" if self._is_label(at) else "right"
                style = f"text-align: {side}; padding: 0.15em 0.6em"
                cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        columns = "".join("l" if self._is_label(at) else "r" for at in range(len(self.cells[0])))
        lines = [
            " & ".join(
                cell.replace("-", "$-$") if _is_number(cell) else latex_text(cell) for cell in row
            )
            + r" \\"
            for row in self.cells
        ]
        if self.headed:
            lines.insert(1, r"\midrule")
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        """Return the table as CSV."""
        return _csv(self.cells)


class Summary(StatsmodelsSummary):
    """The summary of a fit.

    Attributes
    ----------
    tables : list of SimpleTable
        The facts of the fit, the fixed effects, and then the model's other tables.
    """

    def __init__(
        self, title: str, formulas: Sequence[str], tables: list[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        self.title, self.formulas, self.tables = title, list(formulas), tables
        self.extra_txt = "\n".join(
            f"[{place}] {_one_line(note)}" for place, note in enumerate(notes, 1)
        )

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(_WIDTH, *(table.width for table in self.tables))

        def wrapped(texts: Sequence[str]) -> list[str]:
            options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
            return [
                textwrap.fill(text, width, subsequent_indent="    ", **options) for text in texts
            ]

        lines = [self.title.center(width).rstrip(), "=" * width, *wrapped(self.formulas)]
        lines += ["-" * width] if self.formulas else []
        for table in self.tables:
            lines += [*table.lines(width), "=" * width]
        return "\n".join([*lines, "", "Notes:", *wrapped(self._notes)])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        head = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        head += [f"<p><code>{html.escape(formula)}</code></p>" for formula in self.formulas]
        notes = "<br/>\n".join(map(html.escape, ["Notes:", *self._notes]))
        # The classes keep a notebook from reading dollar signs in labels as mathematics.
        opening = '<div class="qmix-summary tex2jax_ignore mathjax_ignore">'
        return "\n".join(
            [
                opening,
                *head,
                *(table.as_html() for table in self.tables),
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
        tables = "\n\n\\medskip\n".join(
            table.as_latex_tabular(center=False) for table in self.tables
        )
        notes = " \\newline\n".join(map(latex_text, ["Notes:", *self._notes]))
        body = "\n\n".join([*head, f"\\medskip\n{tables}"])
        foot = f"{{\\footnotesize\\noindent {notes}\\par}}"
        return f"\\begin{{center}}\\small\n{body}\n\\end{{center}}\n\n{foot}\n"

    def as_csv(self) -> str:
        """Return the summary as CSV, with the same number of fields in every row."""
        rows = [[self.title], *([formula] for formula in self.formulas)]
        for table in self.tables:
            rows += [*table.cells, []]
        return _csv([*rows, ["Notes:"], *([note] for note in self._notes)])
