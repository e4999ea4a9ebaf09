"""Tables of results, for the terminal, notebooks, CSV, LaTeX and JSON."""

from __future__ import annotations

import csv
import html
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from chebeq._files.atomic import AnyPath, atomic_write, checked_target
from chebeq._model.encoding import plain
from chebeq._names import ByName, known_name
from chebeq._spelling import in_latex, printable

TABLE_SUFFIXES = (".csv", ".tex", ".json")
LATEX_END = "\\bottomrule\n\\end{tabular}\n"
_IS_SMALL = re.compile(r"error|residual|difference|seconds|bar\b")  # columns that need only a few digits


class Table:
    """Rows under named columns. `table[column]` is a list, and `table.rows` a list of dicts. None marks a blank."""

    def __init__(self, title: str, columns: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 6) -> None:
        self.title, self.columns, self._digits = title, tuple(columns), digits
        self._cells = [list(map(as_python, row)) for row in rows]

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [ByName(zip(self.columns, row, strict=True)) for row in self._cells]

    def __getitem__(self, column: str) -> list[Any]:
        index = self.columns.index(known_name("column", column, self.columns))
        return [row[index] for row in self._cells]

    def __len__(self) -> int:
        return len(self._cells)

    def to_csv(self) -> str:
        """Numbers keep every digit. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        return csv_lines([self.columns, *self._cells])

    def to_latex(self) -> str:
        """A tabular for the booktabs package."""
        head = " & ".join(map(in_latex, self.columns)) + r" \\"
        begin = rf"\begin{{tabular}}{{{''.join(side[0] for side in self._alignments())}}}"
        return "\n".join([begin, r"\toprule", head, r"\midrule", latex_lines(self) + LATEX_END])

    def save(self, path: AnyPath) -> None:
        """Write a .csv, .tex or .json file."""
        suffix = checked_target(path, TABLE_SUFFIXES).suffix.lower()
        write_text(path, {".csv": self.to_csv, ".tex": self.to_latex, ".json": lambda: as_json(self.rows)}[suffix]())

    def _texts(self) -> list[list[str]]:
        def text(column: str, cell: Any) -> str:
            if isinstance(cell, bool):
                return "yes" if cell else "no"
            if isinstance(cell, float):
                return f"{cell + 0.0:.{3 if _IS_SMALL.search(column) else self._digits}g}"
            return "" if cell is None else str(cell)

        return [list(map(text, self.columns, row)) for row in self._cells]

    def _alignments(self) -> list[str]:
        return ["right" if any(_is_number(row[k]) for row in self._cells) else "left" for k in range(len(self.columns))]

    def _laid_out(self, style: str, spelt: Callable[[str], str] = str) -> str:
        from tabulate import tabulate  # it is slow to import

        alignments = self._alignments() if self._cells else None
        head, *body = ([spelt(text) for text in row] for row in [self.columns, *self._texts()])
        return tabulate(body, head, style, disable_numparse=True, colalign=alignments)

    def __repr__(self) -> str:
        return f"{printable(self.title)}\n{self._laid_out('simple', printable)}".strip("\n")

    def _repr_html_(self) -> str:
        return self._laid_out("html").replace("<table>", f"<table><caption>{html.escape(self.title)}</caption>", 1)


def as_python(cell: Any) -> Any:
    return cell.item() if hasattr(cell, "item") else cell


def csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_inert(as_python(cell)) for cell in row] for row in rows)
    return text.getvalue()


def latex_lines(table: Table) -> str:
    def cell(text: str, value: Any) -> str:
        if not _is_number(value):
            return in_latex(text)
        return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty") + "$"

    rows = zip(table._texts(), table._cells, strict=True)
    return "".join(" & ".join(map(cell, texts, values)) + " \\\\\n" for texts, values in rows)


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def as_json(data: Any) -> str:
    return json.dumps(plain(data), indent=2) + "\n"


def write_text(path: AnyPath, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
