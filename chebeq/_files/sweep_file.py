"""A sweep's file: it gains a row as each point finishes, and gives its rows back to a sweep that resumes."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from chebeq import _limits
from chebeq._errors import InputError, shortened
from chebeq._files.atomic import AnyPath, cannot_write, checked_target
from chebeq._files.table import LATEX_END, TABLE_SUFFIXES, Table, as_python, csv_lines, latex_lines, write_text
from chebeq._model.encoding import plain

Row = dict[str, Any]
_JSON_START, _JSON_END = '{"passed": false, "notes": [], "tables": {"points": [\n', "\n]}}\n"
_ENDS = {".csv": "", ".tex": LATEX_END, ".json": _JSON_END}


class SweepFile:
    """Each row goes in by one write, ahead of the format's closing text, so the file is whole after every point."""

    def __init__(self, path: AnyPath, columns: Sequence[str]) -> None:
        self._path, self._columns = path, list(columns)
        self._target = checked_target(path, TABLE_SUFFIXES).absolute()
        self._suffix = self._target.suffix.lower()
        self._end = _ENDS[self._suffix].encode()
        self._file: io.FileIO | None = None

    def add(self, row: Row, so_far: Callable[[], Table]) -> None:
        """The first time, the file is replaced by `so_far()`, which has this row and any that were resumed."""
        try:
            if self._file is None:
                write_text(self._target, self._whole(so_far()))
                self._file = io.FileIO(self._target, "r+")
            else:
                self._append(self._file, self._line([row.get(column) for column in self._columns]).encode())
        except OSError as error:
            raise cannot_write(self._path, error) from None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _whole(self, table: Table) -> str:
        if self._suffix == ".json":
            return _JSON_START + ",\n".join(json.dumps(plain(row)) for row in table.rows) + _JSON_END
        return table.to_csv() if self._suffix == ".csv" else table.to_latex()

    def _line(self, cells: list[Any]) -> str:
        if self._suffix == ".json":
            return ",\n" + json.dumps(plain(dict(zip(self._columns, cells, strict=True))))
        return csv_lines([cells]) if self._suffix == ".csv" else latex_lines(Table("", self._columns, [cells]))

    def _append(self, file: io.FileIO, line: bytes) -> None:
        place, text = file.seek(-len(self._end), os.SEEK_END), line + self._end
        try:
            while text:
                text = text[file.write(text) :]
        except OSError:  # a full disk may have taken part of the row
            file.seek(place)
            file.write(self._end)
            file.truncate()
            raise

    def key(self, cells: Sequence[Any]) -> tuple[Any, ...]:
        """The same for a point's parameters as for the cells that they were written to."""
        written = plain(list(cells)) if self._suffix == ".json" else map(as_python, cells)
        return tuple(repr(_cell(str(cell))) if cell is not None else "None" for cell in written)

    def earlier_rows(self, points: int) -> list[Row]:
        """The rows that the file holds already, if it exists."""
        if self._suffix == ".tex":
            raise InputError(f"A sweep cannot resume from {self._path}, since LaTeX drops digits. Use .csv or .json.")
        if not self._target.exists():
            return []
        try:
            _limits.RESUMED_BYTES.check(self._target.stat().st_size / (points + 1), str(self._path))
            text = self._target.read_bytes().decode("utf-8-sig")
            rows = (self._from_csv(text) if self._suffix == ".csv" else self._from_json(text)) if text else []
        except OSError as error:
            raise InputError(f"Cannot read {self._path}: {error.strerror}. Check its permissions.") from None
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError, csv.Error) as error:
            raise self.refusal(f"it is damaged, or not a sweep's file ({shortened(str(error))})") from None
        return rows

    def refusal(self, cause: str) -> InputError:
        return InputError(
            f"The sweep cannot resume from {self._path}: {cause}. Repeat the sweep that wrote it, or name a new file."
        )

    def _from_csv(self, text: str) -> list[Row]:
        head, *body = csv.reader(io.StringIO(text, newline=""))
        self._check_columns([name.removeprefix("'") for name in head])
        if not text.endswith("\n") or (body and len(body[-1]) < len(head)):  # a power cut can tear the last row
            del body[-1:]
        return [dict(zip(self._columns, map(_cell, cells), strict=True)) for cells in body if cells]

    def _from_json(self, text: str) -> list[Row]:
        try:
            data = json.loads(text)
        except json.JSONDecodeError:  # a power cut can tear the last row, or the closing text
            data = json.loads(text.rstrip().rpartition("\n")[0].rstrip(",") + _JSON_END)
        rows = data["tables"]["points"]
        for row in rows:
            self._check_columns(list(row))
        return [{name: _cell(row[name]) if isinstance(row[name], str) else row[name] for name in row} for row in rows]

    def _check_columns(self, found: list[str]) -> None:
        if found != self._columns:
            shown = (shortened(", ".join(names), 200) for names in (found, self._columns))
            raise self.refusal("its columns are {}, and this sweep's are {}".format(*shown))


def _cell(text: str) -> Any:
    """A number where the text is one, and None for a blank."""
    with suppress(ValueError):
        return float(text)
    return text.removeprefix("'") or None
