"""What a calibration returns: its tables, and in words what fell short."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from chebeq._errors import ChebeqError
from chebeq._files.table import Table
from chebeq._model.program import Array
from chebeq._names import ByName
from chebeq._solution import Solution, result_of
from chebeq._solve.result import Result
from chebeq._study import figures
from chebeq._study.dynamics import Measured
from chebeq._study.quantities import Quantity
from chebeq._study.report import Bounded, Report
from chebeq._study.search import Fit
from chebeq._study.trials import Reading

_DIGITS = 9
_COARSE = 1e-4  # a solution with a larger error may have derivatives with no sure digit
Limits = Mapping[str, tuple[float, float]]


class Target(NamedTuple):
    quantity: Quantity
    value: float
    weight: float


class Calibration(Report):
    """A report whose tables are "parameters" and "targets". Get one from `calibrate`.

    `passed` is true if every target is met and every parameter is identified. If not, `notes` say why.
    """

    _fit: Fit

    @property
    def model(self) -> Any:
        """The model at the fitted parameters."""
        return self._fit.trial.model

    @property
    def solution(self) -> Solution:
        return self._fit.trial.solution

    @property
    def parameters(self) -> dict[str, Bounded]:
        """Each free parameter, as (value, error). The error is numerical, and infinite if none is known."""
        return ByName({row["parameter"]: Bounded(row["value"], row["error"]) for row in self.tables["parameters"].rows})


def calibration_of(fit: Fit, limits: Limits, targets: Sequence[Target]) -> tuple[Calibration, list[str]]:
    """The result, and those of its notes that deserve a warning."""
    result, fitted = result_of(fit.trial.solution), [target for target in targets if target.weight]
    troubles, notes = [*_shortfalls(fit, limits, fitted), *_unidentified(fit, list(limits))], list[str]()
    rows = zip(limits, fit.path[0].parameters, fit.trial.parameters, fit.errors, strict=True)
    tables = {
        "targets": _targets_table(fit, result, targets, notes),
        "parameters": Table("Parameters", ("parameter", "start", "value", "error"), rows, _DIGITS),
    }
    if fit.trial.differenced and result.task.expansion is None:
        notes.append(
            f"Some derivatives by {_listed(sorted(fit.trial.differenced))} came from solves at nearby values, since "
            "the implicit function theorem gave none that would serve. The errors count that."
        )
    paths = {
        str(target.quantity): ([trial.values[k] for trial in fit.path], target.value) for k, target in enumerate(fitted)
    }
    moves = {name: [trial.parameters[k] for trial in fit.path] for k, name in enumerate(limits)}
    draw = partial(figures.calibration_figure, moves, paths, result.system)
    calibration = Calibration(tables, draw, [*troubles, *result.notes, *notes], passed=not troubles)
    calibration._fit = fit
    return calibration, [*troubles, *result.notes]


def _targets_table(fit: Fit, result: Result, targets: Sequence[Target], notes: list[str]) -> Table:
    """A log-linear fit stands beside what the global solution gives at the same parameters."""

    def read(reading: Reading, quantity: Quantity) -> Measured:
        try:
            return reading.value(quantity)
        except ChebeqError as error:
            notes.append(f"{quantity} has a blank in the table. {error}")
            return None, None

    reference = result.estimate.reference
    exact = reference and Reading(
        Result(replace(result.task, expansion=None), reference, result.seconds, result.publish)
    )
    rows, verdicts = [], iter(fit.is_met)
    for quantity, value, weight in targets:
        found, error = read(fit.trial.reading, quantity)
        row = [str(quantity), weight, value, found, error, next(verdicts) if weight else None]
        rows.append([*row, read(exact, quantity)[0]] if exact else row)
    columns = ("name", "weight", "target", "fit", "error", "met", *["global"] * bool(exact))
    return Table(f"Targets of {'the log-linear ' * bool(exact)}{result.system.name}", columns, rows, _DIGITS)


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _at(names: Iterable[str], values: Array) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))


def _shortfalls(fit: Fit, limits: Limits, targets: Sequence[Target]) -> list[str]:
    missed = [str(target.quantity) for target, is_met in zip(targets, fit.is_met, strict=True) if not is_met]
    lead = f"The target{'s' * (len(missed) > 1)} for {_listed(missed)}" if missed else ""
    if fit.failure:
        stopped = f"{lead} could not be reached" if missed else "The parameters' errors could not be found"
        return [
            f"{stopped}, since no solution was found beyond these parameters. At {_at(limits, fit.failure[0])}: "
            f"{fit.failure[1]}"
        ]
    if not fit.is_best:
        stopped = f"{lead} could not be reached, and the search" if missed else "The search"
        return [
            f"{stopped} found no best fit. The fit may go on improving as a parameter runs off, or the targets may "
            "not respond smoothly here. Give the parameters ranges, or start elsewhere."
        ]
    if not missed:
        return []
    # A target may lose its slope at a limit, as a variance does where a volatility is zero.
    places = zip(limits.values(), fit.trial.parameters, np.nan_to_num(fit.errors, posinf=0), strict=True)
    sides = [(upper - value < error) * 1 - (value - lower < error) for (lower, upper), value, error in places]
    held = [
        f"{name} is at its {'upper' if side > 0 else 'lower'} limit of {ends[int(side > 0)]:g}"
        for (name, ends), side in zip(limits.items(), np.where(fit.held, fit.held, sides), strict=True)
        if side
    ]
    if held:
        return [f"{lead} cannot be reached, since {_listed(held)}. This is the best fit within the limits."]
    moving = len(limits) - len(fit.combinations)
    if len(targets) > len(limits):
        return [
            f"{lead} cannot be met, since there are {len(targets)} targets and only {len(limits)} free "
            f"parameter{'s' * (len(limits) > 1)}. This is the best fit under the weights."
        ]
    if moving < len(targets):
        return [f"{lead} cannot be met, since the free parameters do not move each target by itself."]
    return [
        f"{lead} cannot be reached from here: this is the closest fit, and every small change makes it worse. "
        "Another start may do better."
    ]


def _unidentified(fit: Fit, names: Sequence[str]) -> list[str]:
    notes, named = [], set()
    for leading, change in fit.combinations:
        others = {names[k]: move for k, move in enumerate(change) if move and k != leading}
        named |= {names[leading], *others}
        if not others:
            notes.append(f"{names[leading]} is not identified, since no target responds to it, within the errors.")
            continue
        moves = _listed(
            f"{name} {'rises' if move > 0 else 'falls'} by {abs(move):.4g}" for name, move in others.items()
        )
        notes.append(
            f"{_listed(name for name in names if name in (names[leading], *others))} are not identified separately, "
            f"since within the errors no target changes if {moves} for each unit that {names[leading]} rises."
        )
    if notes and (error := fit.trial.solution.error) > _COARSE and fit.trial.solution.method != "loglinear":
        notes[-1] += (
            f" The solution's own error of {error:.0e} may hide a response, so try the default method and tol first."
        )
    if notes:
        count = len(fit.combinations)
        notes[-1] += f" Fix {count} of the parameters, or add {'a target' if count == 1 else 'targets'} that they move."
    vague = [name for name, error in zip(names, fit.errors, strict=True) if np.isinf(error) and name not in named]
    if vague and fit.is_best:
        notes.append(
            f"{_listed(vague)} {'is' if len(vague) == 1 else 'are'} too weakly identified for an error bar, since the "
            "targets respond by little more than their own errors. Use a smaller tol, or other targets."
        )
    return notes
