"""What the studies return."""

from __future__ import annotations

import html
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from chebeq._files.atomic import AnyPath, checked_target
from chebeq._files.table import TABLE_SUFFIXES, Table, as_json, write_text
from chebeq._spelling import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Bounded(NamedTuple):
    """A number or an array, and a bound on its absolute error."""

    value: Any
    error: Any


class Report:
    """A study's tables, its notes and its figure. `passed` is False if methods disagree or a part of it failed."""

    def __init__(
        self,
        tables: Mapping[str, Table],
        draw: Callable[[], Figure],
        notes: Sequence[str] = (),
        passed: bool = True,
        printout: Sequence[Table | str] = (),
    ) -> None:
        self.tables, self.notes, self.passed, self._draw = dict(tables), tuple(notes), passed, draw
        self._printout = tuple(printout) or (*self.tables.values(), *self.notes)

    @property
    def table(self) -> Table:
        """The main table, which is the first."""
        return next(iter(self.tables.values()))

    def plot(self) -> Figure:
        return self._draw()

    def to_json(self) -> str:
        tables = {name: table.rows for name, table in self.tables.items()}
        return as_json({"passed": self.passed, "notes": self.notes, "tables": tables})

    def save(self, path: AnyPath) -> None:
        """Write every table to a .json file, or the main one to a .csv or .tex file."""
        if checked_target(path, TABLE_SUFFIXES).suffix.lower() == ".json":
            write_text(path, self.to_json())
        else:
            self.table.save(path)

    def __repr__(self) -> str:
        return printable("\n\n".join(map(str, self._printout)))

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part._repr_html_() for part in self._printout
        )


def bounded(measured: tuple[Any, Any]) -> Bounded:
    """Arrays with no dimensions become plain numbers."""
    return Bounded(*(part if getattr(part, "ndim", 0) else float(part) for part in measured))


def with_progress(items: Iterable[T], shown: bool, what: str, total: int | None = None) -> Iterable[T]:
    """A bar on standard error, once the work has taken a second. A log file or a pipe gets none."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (shown and sys.stderr and (is_notebook or sys.stderr.isatty())):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=what, total=total, delay=1, leave=False)
