"""Solving a model over a grid of parameters."""

from __future__ import annotations

import pickle
import warnings
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from chebeq._api import make_task, solve
from chebeq._errors import ChebeqError, ChebeqWarning, InputError, unknown_name
from chebeq._files.atomic import AnyPath, checked_target
from chebeq._files.table import TABLE_SUFFIXES, Table
from chebeq._model.model import Model, parameter_fields, with_parameters
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_point
from chebeq._study import figures
from chebeq._study.report import Report, with_progress

Row = dict[str, Any]


@dataclass(frozen=True)
class _Job:
    """What each point needs, in a form that can be sent to a worker."""

    model: Model
    outputs: Sequence[str]
    at: Mapping[str, float] | None
    options: Mapping[str, Any]

    def run(self, parameters: Mapping[str, Any], start: Solution | None) -> tuple[Row, Solution | None]:
        row, solution = {**parameters, "status": "ok"}, None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChebeqWarning)  # the row carries them
            try:
                solution = solve(with_parameters(self.model, **parameters), start=start, **self.options)
                point = self.at or result_of(solution).centre()
                row |= {**point, "reason": " ".join(result_of(solution).notes)}
                for name, place in solution.free_boundaries.items():
                    found = (place, solution.free_boundary_errors[name])
                    text, bar = (" ".join(map(str, part)) if isinstance(part, tuple) else part for part in found)
                    row |= {f"{name}_boundary": text, f"{name}_boundary_error": bar}
                for name in self.outputs:
                    row |= {name: solution[name](**point), f"{name}_error": solution[name].error(**point)}
            except ChebeqError as error:
                row |= {"status": "failed", "reason": str(error)}
        return row, solution

    def row(self, parameters: Mapping[str, Any], start: Solution | None) -> Row:
        return self.run(parameters, start)[0]


def sweep(
    model: Model,
    values: Mapping[str, Sequence[Any]],
    *,
    outputs: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    path: AnyPath | None = None,
    progress: bool = False,
    **options: Any,
) -> Report:
    """Solve at every combination of the parameters' `values`. Report free boundaries, and outputs at one state.

    A point that fails gets a row with its reason. `path` (.csv, .tex or .json) is rewritten after each row. If the
    sweep is interrupted, the KeyboardInterrupt also carries the finished rows as `.report`. `options` go to `solve`.
    """
    system = make_task(model, **options).system
    if not isinstance(values, Mapping) or not values:
        raise InputError('Give the parameters to vary by name, as in {"gamma": [5, 7.5, 10]}.')
    for name, given in values.items():
        if name not in parameter_fields(model):
            raise unknown_name("parameter", name, parameter_fields(model))
        if np.ndim(given) != 1 or not len(given):
            raise InputError(f"The values of {name} must be a list with at least one entry, not {given!r}.")
    default = [name for name in system.featured or system.outputs if name in system.ready_outputs]
    names = [outputs] if isinstance(outputs, str) else list(outputs or default)
    for name in names:
        if name not in system.outputs:
            raise unknown_name("output", name, system.outputs)
    at = at and checked_point({name: (s.lower, s.upper) for name, s in system.states.items()}, at)
    if path is not None:
        checked_target(path, TABLE_SUFFIXES)
    points = [dict(zip(values, combination, strict=True)) for combination in product(*values.values())]
    free = [switch.name for switch in system.switches] + list(system.states) * bool(system.free_edges)
    names, asked = [*names, *(f"{name}_boundary" for name in free if len(system.states) == 1)], names
    results = [column for name in names for column in (name, f"{name}_error")]
    columns = list(dict.fromkeys([*values, *system.states, *results, "status", "reason"]))
    done: dict[int, Row] = {}

    def report() -> Report:
        table = Table(
            f"{system.name} by {', '.join(values)}", columns, ([done[i].get(c) for c in columns] for i in sorted(done))
        )
        draw = partial(figures.sweep_figure, table, list(values), names, system)
        return Report({"points": table}, draw, passed="failed" not in table["status"])

    rows = _rows(_Job(model, asked, at, options), points, executor)
    try:
        for index, row in with_progress(rows, progress, "sweep", len(points)):
            done[index] = row
            if path is not None:
                report().save(path)
    except KeyboardInterrupt as interrupt:
        interrupt.report = report()  # type: ignore[attr-defined]
        raise
    finally:
        rows.close()
    return report()


def _packed_row(packed: bytes, parameters: Mapping[str, Any]) -> Row:
    try:
        work = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(f"A worker cannot load the model: {error}. Install its module on the workers.") from None
    return work(parameters)


def _rows(job: _Job, points: list[Row], executor: Executor | None) -> Generator[tuple[int, Row], None, None]:
    """Each point starts from the last. With an executor, the first success is the start for all the rest."""
    pending, start = list(enumerate(points)), None
    while pending and (executor is None or start is None):
        index, parameters = pending.pop(0)
        row, solution = job.run(parameters, start)
        start = solution or start
        yield index, row
    if executor is None:
        return
    work = partial(job.row, start=start)
    if type(executor).__module__.startswith("distributed"):
        import cloudpickle  # Dask brings it

        # Dask's scheduler would wait for ever on a model that it cannot import, so only workers open the job.
        work = partial(_packed_row, cloudpickle.dumps(work))
    futures = {executor.submit(work, parameters): index for index, parameters in pending}
    try:
        for future in as_completed(futures):
            try:
                row = future.result()
            except BrokenExecutor as error:
                row = points[futures[future]] | {"status": "failed", "reason": f"A worker died: {error}"}
            yield futures[future], row
    finally:
        for future in futures:
            future.cancel()
