"""What the studies return."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from chebeq._files.atomic import AnyPath, checked_target
from chebeq._files.table import TABLE_SUFFIXES, Table, as_json, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")


class Bounded(NamedTuple):
    """A number or an array, and a bound on its absolute error."""

    value: Any
    error: Any


class Report:
    """A study's tables, its notes and its figure. `passed` is False if methods disagree or sweep points failed."""

    def __init__(
        self, tables: Mapping[str, Table], draw: Callable[[], Figure], notes: Sequence[str] = (), passed: bool = True
    ) -> None:
        self.tables, self.notes, self.passed, self._draw = dict(tables), tuple(notes), passed, draw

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
        return "\n\n".join([*map(repr, self.tables.values()), *self.notes])

    def _repr_html_(self) -> str:
        notes = (f"<p>{html.escape(note)}</p>" for note in self.notes)
        return "".join([*(table._repr_html_() for table in self.tables.values()), *notes])


def bounded(measured: tuple[Any, Any]) -> Bounded:
    """Arrays with no dimensions become plain numbers."""
    return Bounded(*(part if getattr(part, "ndim", 0) else float(part) for part in measured))


def with_progress(items: Iterable[T], shown: bool, what: str, total: int | None = None) -> Iterable[T]:
    """A bar on standard error, once the work has taken a second."""
    if not shown:
        return items
    from tqdm import tqdm

    return tqdm(items, desc=what, total=total, delay=1, leave=False)
