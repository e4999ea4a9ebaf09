"""One point of a sweep: solving it, and making its row."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chebeq._api import solve_quietly
from chebeq._errors import ChebeqError, ChebeqWarning, shortened
from chebeq._files.sweep_file import Row
from chebeq._model.model import Model, with_parameters
from chebeq._model.system import System
from chebeq._names import distinct
from chebeq._solution import Solution, result_of
from chebeq._solve.output import value_and_error
from chebeq._solve.quiet import quiet_numerics, without_warnings

OK, FAILED, NOT_RUN = "ok", "failed", "not run"
_LONGEST_REASON = 1000  # a model's own exception may hold a whole array
Pairs = dict[str, tuple[str, str]]  # the columns of each value and of its error
Request = tuple[Sequence[Any], Mapping[str, float] | None]  # the parameters' values, and the state to report


@dataclass(frozen=True)
class Columns:
    """The column for each thing in a row. No two share a name, whatever the model calls them."""

    parameters: list[str]
    states: dict[str, str]
    outputs: Pairs
    boundaries: Pairs

    @classmethod
    def of(cls, system: System, parameters: Sequence[str], outputs: Sequence[str]) -> Columns:
        free = [switch.name for switch in system.switches] + list(system.states) * bool(system.free_edges)
        free = list(dict.fromkeys(free)) if len(system.states) == 1 else []
        values = [*outputs, *(f"{name}_boundary" for name in free)]
        every_state = [*system.states, *system.chains]
        wanted = ["status", "reason", *parameters, *every_state, *values, *(f"{name}_error" for name in values)]
        names = iter(distinct(wanted)[2:])
        swept, states = [next(names) for _ in parameters], {name: next(names) for name in every_state}
        pairs = list(zip([next(names) for _ in values], names, strict=True))
        by_output, by_boundary = zip(outputs, pairs, strict=False), zip(free, pairs[len(outputs) :], strict=True)
        return cls(swept, states, dict(by_output), dict(by_boundary))

    @property
    def results(self) -> list[tuple[str, str]]:
        return [*self.outputs.values(), *self.boundaries.values()]

    @property
    def names(self) -> list[str]:
        results = [column for pair in self.results for column in pair]
        return [*self.parameters, *self.states.values(), *results, "status", "reason"]


@dataclass(frozen=True)
class Job:
    """What each point needs, in a form that can be sent to a worker."""

    model: Model
    parameters: Sequence[str]
    columns: Columns
    options: Mapping[str, Any]

    def run(self, request: Request, start: Solution | None = None) -> tuple[Row, Solution | None]:
        """The point's row, but for its parameters, and its solution if it has one."""
        row: Row = {"status": OK}
        solution, (values, at) = None, request
        try:
            # The model's own `check_domain` would warn at every point.
            with without_warnings(ChebeqWarning), quiet_numerics():
                model = with_parameters(self.model, **dict(zip(self.parameters, values, strict=True)))
                solution = solve_quietly(model, start, **self.options)
                self._fill(row, solution, at)
        except (Exception, SystemExit) as error:
            row |= {"status": FAILED, "reason": reason_for(error)}
        return row, solution

    def row(self, request: Request, start: Solution | None) -> Row:
        return self.run(request, start)[0]

    def _fill(self, row: Row, solution: Solution, at: Mapping[str, float] | None) -> None:
        result = result_of(solution)
        point = at or result.centre()
        row.update(zip(self.columns.states.values(), point.values(), strict=True), reason=" ".join(result.notes))
        for name, place in result.free_boundaries.items():
            if name in self.columns.boundaries:
                found = (place, result.free_boundary_errors[name])
                cells = (" ".join(map(str, part)) if isinstance(part, tuple) else part for part in found)
                row.update(zip(self.columns.boundaries[name], cells, strict=True))
        for name, (value, error) in self.columns.outputs.items():
            row[value], row[error] = value_and_error(result.output(name), point)


def reason_for(error: BaseException) -> str:
    """A model's own exception is given with its place."""
    if isinstance(error, ChebeqError):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return shortened(
        f"{type(error).__name__} at {Path(frame.filename).name}, line {frame.lineno}: {error}", _LONGEST_REASON
    )
