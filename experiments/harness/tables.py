"""One table, as Markdown, CSV or LaTeX."""

import csv
import dataclasses
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

Row = dict[str, Any]

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # At the start of a row, these two would be read as options of \\.
        "*": "{*}",
    }
)
_FORMULA_STARTS = ("=", "+", "-", "@")
_NUMBER = r"[+-]?(\d+\.?\d*|\.\d+|inf)([eE][+-]?\d+)?"
_NUMBERS = re.compile(rf"{_NUMBER}(, {_NUMBER})*")


class Column(NamedTuple):
    key: str
    heading: str
    spec: str = ""  # The format of a number. A column without one holds text.


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of raw values. Columns that no row fills are left out of Markdown and LaTeX."""

    name: str
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    note: str = ""

    def markdown(self) -> str:
        columns, lines = self._cells()
        lines = [[re.sub(r"([\\|*`<\[])", r"\\\1", cell) for cell in line] for line in lines]
        widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
        sides = [">" if column.spec else "<" for column in columns]
        layout = list(zip(sides, widths, strict=True))
        lines.insert(1, ["-" * (width - 1) + (":" if s == ">" else "-") for s, width in layout])
        pattern = "| " + " | ".join(f"{{:{side}{width}}}" for side, width in layout) + " |"
        body = "\n".join(pattern.format(*line) for line in lines)
        return "\n\n".join(filter(None, [f"## {self.title}", body, self.note])) + "\n"

    def csv(self) -> str:
        """Unrounded, with the keys as headings and every column present, for programs to read."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(column.key for column in self.columns)
        for row in self.rows:
            writer.writerow(_inert(_format(row.get(c.key), "")) for c in self.columns)
        return text.getvalue()

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""
        columns, lines = self._cells()
        heading, *body = (" & ".join(c.translate(_LATEX) for c in line) + r" \\" for line in lines)
        sides = "".join("r" if column.spec else "l" for column in columns)
        opening = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", heading, r"\midrule"]
        return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}", ""])

    def _cells(self) -> tuple[list[Column], list[list[str]]]:
        columns = [c for c in self.columns if any(_format(r.get(c.key), "") for r in self.rows)]
        lines = [[_format(row.get(c.key), c.spec) for c in columns] for row in self.rows]
        return columns, [[column.heading for column in columns], *lines]


def _inert(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    is_formula = cell.startswith(_FORMULA_STARTS) and not _NUMBERS.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _format(value: Any, spec: str) -> str:
    if value is None:
        return ""
    if isinstance(value, list | tuple):
        return ", ".join(_format(item, spec) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return " ".join(value.split()) if isinstance(value, str) else format(value, spec)
