"""One problem by several methods."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from chebeq._api import Ranges, make_task, solve
from chebeq._discrete.method import METHODS, by_dimension
from chebeq._errors import ConvergenceError, InputError, NoSolutionError
from chebeq._files.table import Table
from chebeq._model.model import Model
from chebeq._model.program import Array
from chebeq._solution import result_of
from chebeq._solve.diagnosis import BEST_SO_FAR
from chebeq._solve.output import Output
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.report import Report, with_progress

_NO_DIGITS = 1.0  # a solution with this relative error would agree with anything
_MOST_SHOWN = 8  # outputs, for a model that features none
_FAILED, _FOUND_NONE = "could not run", "found no solution"


class _Run(NamedTuple):
    method: str
    status: str
    error: float | None
    note: str = ""


def crosscheck(
    model: Model,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
    outputs: Sequence[str] | None = None,
    domain: Ranges | None = None,
    region: Ranges | None = None,
    progress: bool = False,
) -> Report:
    """Say for each output and pair of methods whether they agree within their error bars, all over the region.

    `methods` may map each name to its own options for `solve`, such as {"chebyshev": {}, "fd": {"grid": 200}}.
    By default they are chebyshev, spline and, if it suits the model, fd.
    A row shows the point where the difference is largest relative to the two bars' sum.
    A method that misses its `tol` is compared at the accuracy it reached. The table "methods" says how each one did.
    The printout leads with the verdict, and shows the featured outputs and any that disagree.
    """
    if methods is None:
        system = make_task(model, domain=domain).system
        methods = [name for name in ("chebyshev", "spline", "fd") if METHODS[name].suits(system)]
    options = {name: dict(methods[name]) if isinstance(methods, Mapping) else {} for name in methods}
    if len(options) < 2 or isinstance(methods, str):
        raise InputError("A cross-check needs a list of at least two different methods, such as chebyshev and fd.")
    for name, own in options.items():
        own |= {"method": name, "domain": domain, "region": region}
        make_task(model, **own)  # bad input fails before any long solve
    solutions, runs = _solved(model, options, progress)
    first = next(iter(solutions.values()))
    grid, notes, rows = _common_grid(solutions.values()), first.missing(outputs), []
    left_out = [run.method for run in runs if run.status == _FAILED]
    for name in with_progress(first.chosen(outputs, first.outputs), progress, "comparing"):
        found: dict[str, tuple[Any, Any]] = {}
        for method, solution in solutions.items():
            try:
                output = _output(solution, name)
                found[method] = output(**grid), output.error(**grid)
            except ConvergenceError as error:
                left_out.append(method)
                notes.append(f"The method {method} could not price {name}. {_message(error)}")
            except NoSolutionError:
                found[method] = None, None
        rows += _compared(name, found)
    for name in first.curves:
        rows += _curves_compared(name, solutions, np.unique(list(grid.values())[1]))
    for name, places in first.free_boundaries.items() if not first.curves else ():
        # Only the methods with segments solve for the place of a kink.
        placed = {m: s for m, s in solutions.items() if name in s.free_boundaries}
        found = {m: (s.free_boundaries[name], s.free_boundary_errors[name]) for m, s in placed.items()}
        rows += _compared(f"boundary of {name}", found) if np.size(places) else []
    for run in runs:
        if run.status == _FOUND_NONE:
            rows += [
                ("the existence of a solution", f"{method}, {run.method}", None, None, False) for method in solutions
            ]
    table = Table("Agreement within the error bars", ("output", "methods", "difference", "error bars", "agree"), rows)
    failing = list(dict.fromkeys(row["output"] for row in table.rows if not row["agree"]))
    by_method = Table("The methods", ("method", "status", "error"), [run[:3] for run in runs])
    notes, verdict = [*notes, *(run.note for run in runs if run.note)], _verdict(list(solutions), failing, left_out)
    featured = first.system.featured or first.outputs[:_MOST_SHOWN]
    hidden = set() if outputs else set(first.outputs) - {*featured, *failing}
    return Report(
        {"agreement": table, "methods": by_method},
        partial(figures.agreement_figure, table),
        [*notes, verdict],
        not (failing or left_out),
        [verdict, *_abridged(table, hidden), by_method, *notes],
    )


def _curves_compared(name: str, solutions: Mapping[str, Result], s: Array) -> list[tuple[Any, ...]]:
    """On the lines that every method's curve crosses. Where one ends, the outputs are compared instead."""
    found = {m: [curve.measured(1, s) for curve in own.curves.get(name, ())] for m, own in solutions.items()}
    rows = []
    for curves in zip(*found.values(), strict=False):
        if (shared := np.all([np.isfinite(errors) for _, errors in curves], axis=0)).any():
            parts = ((places[shared], errors[shared]) for places, errors in curves)
            rows += _compared(f"boundary of {name}", dict(zip(found, parts, strict=True)))
    return rows


def _abridged(table: Table, hidden: Collection[str]) -> list[Table | str]:
    """The table without these outputs, and with any disagreements first."""
    rows = sorted((row for row in table.rows if row["output"] not in hidden), key=lambda row: row["agree"])
    shown = Table(table.title, table.columns, [list(row.values()) for row in rows])
    if others := len({name for name in table["output"] if name in hidden}):
        count = f"{others} more outputs agree" if others > 1 else "One more output agrees"
        return [shown, f"{count}. The whole table is in report.table, or --csv on the command line."]
    return [shown]


def _solved(model: Model, options: Mapping[str, Any], progress: bool) -> tuple[dict[str, Result], list[_Run]]:
    """The solutions that can be compared, and what became of each method."""
    solutions, runs = {}, []
    for name in with_progress(options, progress, "solving"):
        try:
            solutions[name] = result_of(solve(model, **options[name]))
            runs.append(_Run(name, "solved", solutions[name].error))
        except NoSolutionError as error:
            runs.append(_Run(name, _FOUND_NONE, None, f"The method {name} found no solution. {error}"))
        except ConvergenceError as error:
            if error.solution is not None and error.solution.error < _NO_DIGITS:
                solutions[name] = result_of(error.solution)
                note = f"The method {name} missed its tol, and is compared at its error of {error.solution.error:.1e}."
                runs.append(_Run(name, "missed tol", error.solution.error, note))
            else:
                runs.append(_Run(name, _FAILED, None, f"The method {name} could not run. {_message(error)}"))
    if all(run.status == _FOUND_NONE for run in runs):
        raise NoSolutionError(runs[0].note)
    if not solutions or (len(solutions) < 2 and all(run.status != _FOUND_NONE for run in runs)):
        raise ConvergenceError(" ".join(["There is nothing to compare.", *(run.note for run in runs if run.note)]))
    return solutions, runs


def _message(error: ConvergenceError) -> str:
    return str(error).removesuffix(BEST_SO_FAR)


def _output(solution: Result, name: str) -> Output:
    """An output, from whatever accuracy its claim reached."""
    try:
        return solution.output(name)
    except ConvergenceError as error:
        if error.solution is None or not error.solution.error < _NO_DIGITS:
            raise
        return result_of(error.solution).output(name)


def _common_grid(solutions: Collection[Result]) -> dict[str, Array]:
    """A grid over the part of the region that every solution has, since each finds its own free edges."""
    regions, names = np.array([list(s.region.values()) for s in solutions]), list(next(iter(solutions)).region)
    lines = np.linspace(
        regions[..., 0].max(axis=0), regions[..., 1].min(axis=0), by_dimension((101, 15, 7), len(names))
    )
    chains = next(iter(solutions)).system.chains
    return dict(zip([*names, *chains], np.meshgrid(*lines.T, *chains.values(), indexing="ij"), strict=True))


def _verdict(compared: Sequence[str], failing: Sequence[str], left_out: Sequence[str]) -> str:
    if failing:
        return f"The methods disagree on {', '.join(failing)}."
    if left_out:
        names = ", ".join(dict.fromkeys(left_out))
        return f"The check is incomplete, since {names} could not run. All that was compared agrees."
    return f"The methods {', '.join(compared)} agree on every output."


def _compared(name: str, found: Mapping[str, tuple[Any, Any]]) -> list[tuple[Any, ...]]:
    rows = []
    for (a, (value_a, error_a)), (b, (value_b, error_b)) in combinations(found.items(), 2):
        if value_a is None and value_b is None:
            continue
        if np.shape(value_a) != np.shape(value_b):  # they find different numbers of prices or free boundaries
            rows.append((name, f"{a}, {b}", None, None, False))
            continue
        difference, bars = np.ravel(np.abs(np.subtract(value_a, value_b))), np.ravel(np.add(error_a, error_b))
        worst = np.argmax(difference / bars)
        rows.append((name, f"{a}, {b}", difference[worst], bars[worst], bool(difference[worst] <= bars[worst])))
    return rows
