"""Solving a model over a grid of parameters."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Mapping, Sequence, Sized
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from chebeq import _limits
from chebeq._api import make_task
from chebeq._errors import InputError, shortened
from chebeq._files.atomic import AnyPath
from chebeq._files.sweep_file import Row, SweepFile
from chebeq._files.table import Table
from chebeq._model.model import Model, parameter_fields
from chebeq._model.system import System
from chebeq._names import by_known_name, known_name
from chebeq._show.printout import show_point
from chebeq._solve.output import checked_point, with_chains
from chebeq._study import figures
from chebeq._study.dispatch import Dispatcher, ExecutorLost, Failure, Point
from chebeq._study.report import Report, with_progress
from chebeq._study.sweep_point import FAILED, NOT_RUN, OK, Columns, Job


def sweep(
    model: Model,
    values: Mapping[str, Sequence[Any]],
    *,
    outputs: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    path: AnyPath | None = None,
    progress: bool = False,
    resume: bool = False,
    **options: Any,
) -> Report:
    """Solve at every combination of the parameters' `values`. Report free boundaries, and outputs at one state.

    A point that fails, raises or kills its worker gets a row with its reason. `path` (.csv, .tex or .json) gains each
    row as it finishes, and `resume` keeps the points that it shows as solved. If the sweep is interrupted, the
    KeyboardInterrupt also carries the finished rows as `.report`. `options` go to `solve`.
    """
    system = make_task(model, **options).system
    values = _checked_values(model, values)
    default = [name for name in system.featured or system.outputs if name in system.ready_outputs]
    asked = [outputs] if isinstance(outputs, str) else outputs or default
    names = list(dict.fromkeys(known_name("output", name, system.outputs) for name in asked))
    at = at and checked_point(with_chains(system, {name: (s.lower, s.upper) for name, s in system.states.items()}), at)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be an Executor, such as ProcessPoolExecutor(4), not {executor!r}.")
    if resume and path is None:
        raise InputError("A sweep resumes from its file. Name it with path= (--export).")
    columns = Columns.of(system, list(values), names)
    work = _Sweep(system, Job(model, list(values), columns, options), list(product(*values.values())), at, path)
    if resume:
        work.read_earlier()
    return work.run(executor, progress)


def _checked_values(model: Model, values: Any) -> dict[str, Sequence[Any]]:
    if not isinstance(values, Mapping) or not values:
        raise InputError('Give the parameters to vary by name, as in {"gamma": [5, 7.5, 10]}.')
    values = by_known_name("parameter", values, parameter_fields(model))
    _limits.SWEEP_POINTS.check(math.prod(max(_count(given), 1) for given in values.values()), "The sweep")
    for name, given in values.items():
        with suppress(ValueError):  # numpy refuses lists of unequal lengths
            if _count(given) and np.ndim(given) == 1:
                continue
        raise InputError(f"The values of {name} must be a list with at least one entry, not {shortened(repr(given))}.")
    return values


def _count(given: Any) -> float:
    try:
        return len(given) if isinstance(given, Sized) else 0
    except OverflowError:  # a range can be longer than `len` can say
        return math.inf
    except TypeError:  # an array with no dimensions
        return 0


class _Sweep:
    """The rows so far, by the number of each point, and the file that keeps them."""

    def __init__(
        self, system: System, job: Job, points: list[Any], at: Mapping[str, float] | None, path: AnyPath | None
    ) -> None:
        self._system, self._job, self._columns, self._path = system, job, job.columns, path
        self._file = None if path is None else SweepFile(path, job.columns.names)
        self._points, self._at = points, at
        self._rows: dict[int, Row] = {}
        self._notes: list[str] = []
        self._is_changed = False

    def read_earlier(self) -> None:
        """Keep the file's points that solved. The others may have failed for a passing cause, and get another try."""
        assert self._file is not None
        file, columns = self._file, self._columns
        earlier = {file.key([row[c] for c in columns.parameters]): row for row in file.earlier_rows(len(self._points))}
        keys = [file.key(point) for point in self._points] if earlier else []
        for key in earlier.keys() - set(keys):
            raise file.refusal(f"it has a point that this sweep lacks, at {self._shown(key)}")
        for index, key in enumerate(keys):
            if key in earlier and earlier[key]["status"] == OK:
                row = earlier[key]
                numbers = [*columns.states.values(), *(column for pair in columns.outputs.values() for column in pair)]
                if not all(isinstance(row[column], int | float) for column in numbers):
                    raise file.refusal(f"it is damaged, with a number missing at {self._shown(key)}")
                if self._at and self._state_in(row) != self._at:
                    raise file.refusal(f"its outputs are at {show_point(self._state_in(row))}")
                self._keep(index, row | {"reason": row["reason"] or ""})

    def run(self, executor: Executor | None, progress: bool) -> Report:
        try:
            try:
                self._solve(executor, progress)
            finally:
                self._put_in_order()
        except (KeyboardInterrupt, InputError) as error:
            if self._is_changed or isinstance(error, KeyboardInterrupt):
                error.report = self._report()  # type: ignore[union-attr]
            raise
        return self._report()

    def _solve(self, executor: Executor | None, progress: bool) -> None:
        pending = deque((i, (values, self._at)) for i, values in enumerate(self._points) if i not in self._rows)
        # Solving these again shows whether it is the same problem, and gives a start.
        checks = sorted({min(self._rows), max(self._rows)}) if self._rows else []
        pending.extendleft((i, (self._points[i], self._state_in(self._rows[i]))) for i in reversed(checks))
        rows = (
            _in_turn(self._job, pending) if executor is None else _on_workers(self._job, pending, executor, len(checks))
        )
        try:
            with closing(rows):
                for index, row in with_progress(rows, progress, "sweep", len(pending)):
                    if index in checks:
                        if row["status"] == OK or index == checks[0]:  # the last may have needed its neighbour's start
                            self._check_same(index, row)
                        self._is_changed = index == checks[-1]
                        continue
                    self._keep(index, row)
                    self._is_changed = True
                    if self._file:
                        self._file.add(self._rows[index], self._table)
        except ExecutorLost as lost:
            left = [index for index in range(len(self._points)) if index not in self._rows]
            for index in left:
                self._keep(index, {"status": NOT_RUN, "reason": str(lost)})
            self._notes.append(f"{len(left)} of {len(self._points)} points were not run. {lost}")

    def _keep(self, index: int, row: Row) -> None:
        row.update(zip(self._columns.parameters, self._points[index], strict=True))
        self._rows[index] = row

    def _check_same(self, index: int, new: Row) -> None:
        """A file does not say what the other parameters were, nor what the model's code was."""
        assert self._file is not None
        old, where = self._rows[index], self._shown(self._points[index])
        if new["status"] != OK:
            raise self._file.refusal(f"its point at {where} no longer solves ({new['reason'].rstrip('.')})")
        for value, error in self._columns.results:
            are_numbers = all(isinstance(row.get(c), int | float) for row in (old, new) for c in (value, error))
            if are_numbers and not abs(old[value] - new[value]) <= old[error] + new[error]:
                raise self._file.refusal(
                    f"at {where} it has {value} = {old[value]:.10g}, where this sweep finds {new[value]:.10g}"
                )

    def _state_in(self, row: Row) -> dict[str, float]:
        return {name: row[column] for name, column in self._columns.states.items()}

    def _shown(self, values: Sequence[Any]) -> str:
        return ", ".join(f"{name} = {value}" for name, value in zip(self._job.parameters, values, strict=True))

    def _put_in_order(self) -> None:
        if self._file and self._path is not None:
            self._file.close()
            if self._is_changed:
                self._report().save(self._path)

    def _table(self) -> Table:
        names, title = self._columns.names, f"{self._system.name} by {', '.join(self._job.parameters)}"
        return Table(title, names, ([*map(self._rows[index].get, names)] for index in sorted(self._rows)))

    def _report(self) -> Report:
        table, columns = self._table(), self._columns
        shown = {value: name for name, (value, _) in columns.outputs.items()}
        shown |= {value: value for value, _ in columns.boundaries.values()}
        draw = partial(figures.sweep_figure, table, columns.parameters, shown, self._system)
        return Report({"points": table}, draw, self._notes, passed=set(table["status"]) <= {OK})


def _in_turn(job: Job, points: deque[Point]) -> Generator[tuple[int, Row], None, None]:
    """Each point starts from the last that solved."""
    start = None
    for index, request in points:
        row, solution = job.run(request, start)
        start = solution or start
        yield index, row


def _on_workers(
    job: Job, points: deque[Point], executor: Executor, leading: int
) -> Generator[tuple[int, Row], None, None]:
    """Points run one at a time until the `leading` ones are done and one has solved. It is the start for the rest.

    They too run on a worker, in case they kill one.
    """
    start, rest = None, len(points) - leading
    with closing(Dispatcher(executor)) as dispatcher:
        while points and (start is None or len(points) > rest):
            for index, found in dispatcher.results(partial(job.run, start=start), [points.popleft()]):
                row, solution = (_failed(found), None) if isinstance(found, Failure) else found
                start = solution or start
                yield index, row
        for index, found in dispatcher.results(partial(job.row, start=start), points):
            yield index, _failed(found) if isinstance(found, Failure) else found


def _failed(failure: Failure) -> Row:
    return {"status": FAILED, "reason": failure.reason}
