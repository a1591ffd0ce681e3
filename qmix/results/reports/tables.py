"""Tables as text, HTML, LaTeX and CSV, in statsmodels' look.

statsmodels escapes almost nothing, and labels come from the data. Here every cell stays text.
"""

from __future__ import annotations

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.table import Cell, SimpleTable

WIDTH = 78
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
    escaped = "".join(_LATEX.get(char) or _greek(char) for char in one_line(text))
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


def one_line(text: str) -> str:
    """Turn line breaks and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def csv_text(rows: Sequence[Sequence[str]]) -> str:
    """Write rows of equal length. A leading quote keeps a spreadsheet from running a label."""
    out = io.StringIO()
    width = max(map(len, rows), default=0)
    writer = csv.writer(out, lineterminator="\n")
    for row in rows:
        risky = [cell.lstrip()[:1] in tuple("=+-@") and not _is_number(cell) for cell in row]
        cells = ["'" * quote + one_line(cell) for cell, quote in zip(row, risky, strict=True)]
        writer.writerow([*cells, *[""] * (width - len(row))])
    return out.getvalue()


def _text(cell: Any) -> str:
    """Return what a cell says. A user may have put any value in its place."""
    if isinstance(cell, Cell) and isinstance(cell.datatype if cell.row else None, int):
        return str(cell.format(0))
    return str(cell)


class Grid:
    """What a `SimpleTable` says at this moment, with whatever edits have been made to it."""

    def __init__(self, table: SimpleTable) -> None:
        self.title = str(table.title or "")
        self.columns = max(map(len, table), default=0) or 1
        self.cells = [[*map(_text, row), *[""] * (self.columns - len(row))] for row in table]
        if not isinstance(table, Table):  # statsmodels pads its cells to their width as text.
            self.cells = [[cell.strip() for cell in row] for row in self.cells]
        self._heads = {
            place for place, row in enumerate(table) if getattr(row, "datatype", None) == "header"
        }
        self._labels = {
            at
            for row in table
            for at, cell in enumerate(row)
            if isinstance(cell, Cell) and cell.row and cell.datatype == "stub"
        }

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        """Put a rule under each header."""
        for place in sorted(self._heads, reverse=True):
            if place + 1 not in self._heads:
                lines.insert(place + 1, rule)
        return lines

    def _widths(self) -> list[int]:
        columns = zip([""] * self.columns, *self.cells, strict=True)
        return [max(len(cell) for cell in column) + 2 for column in columns]

    @property
    def width(self) -> int:
        """The least width of the table as text."""
        return sum(self._widths()) - 2

    def lines(self, width: int) -> list[str]:
        """Return the title and the rows as text of this width."""
        widths = self._widths()
        widths[0] -= 2
        values = [at for at in range(self.columns) if at not in self._labels] or [0]
        for turn in range(width - sum(widths)):
            widths[values[turn % len(values)]] += 1
        lines = [
            "".join(
                ("  " * bool(at) + cell).ljust(size) if at in self._labels else cell.rjust(size)
                for at, (cell, size) in enumerate(zip(map(one_line, row), widths, strict=True))
            ).rstrip()
            for row in self.cells
        ]
        title = [one_line(self.title).center(width).rstrip(), "-" * width] if self.title else []
        return title + self._ruled(lines, "-" * width)

    def html(self) -> str:
        """Return the table as HTML."""
        rules = "border-top: 1px solid; border-bottom: 1px solid; margin-bottom: 1em"
        lines = [f'<table class="simpletable" style="{rules}">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for place, row in enumerate(self.cells):
            cells = []
            for at, cell in enumerate(row):
                tag = "th" if at in self._labels or place in self._heads else "td"
                side = "left" if at in self._labels else "right"
                style = f"text-align: {side}; padding: 0.15em 0.6em"
                cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def latex(self) -> str:
        """Return the table as a ``tabular`` environment."""
        columns = "".join("l" if at in self._labels else "r" for at in range(self.columns))
        rows = [
            " & ".join(
                cell.replace("-", "$-$") if _is_number(cell) else latex_text(cell) for cell in row
            )
            + r" \\"
            for row in self.cells
        ]
        title = rf"\multicolumn{{{self.columns}}}{{c}}{{{latex_text(self.title)}}} \\"
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            *([title] if self.title else []),
            r"\toprule",
            *self._ruled(rows, r"\midrule"),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines)

    def csv_rows(self) -> list[list[str]]:
        """Return the title and the rows."""
        return [[self.title], *self.cells] if self.title else self.cells


class Table(SimpleTable):
    """Cells of text. With a `header`, each row begins with its label; without, labels alternate."""

    def __init__(self, rows: Sequence[Sequence[str]], header: Sequence[str] | None = None) -> None:
        super().__init__([list(row) for row in ([header] if header else []) + list(rows)])
        for row in self:
            for cell in row[:1] if header else row[::2]:
                cell.datatype = "stub"
        if header:
            self[0].datatype = "header"

    @property
    def cells(self) -> list[list[str]]:
        """A copy of the cells' text. To edit one, set its ``data``."""
        return Grid(self).cells

    def as_text(self) -> str:
        """Return the table as plain text."""
        grid = Grid(self)
        width = max(grid.width, WIDTH)
        return "\n".join(["=" * width, *grid.lines(width), "=" * width])

    def as_html(self) -> str:
        """Return the table as HTML."""
        return Grid(self).html()

    def as_latex_tabular(self, center: bool = True) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        tabular = Grid(self).latex()
        return f"\\begin{{center}}\n{tabular}\n\\end{{center}}" if center else tabular

    def as_csv(self) -> str:
        """Return the table as CSV."""
        return csv_text(Grid(self).csv_rows())
