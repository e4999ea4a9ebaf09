"""The model solved at trial parameters, with the targets' values and their slopes there."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from chebeq._api import solve_quietly
from chebeq._errors import ChebeqError, InputError, NoSolutionError
from chebeq._model.model import Model, with_parameters
from chebeq._model.program import Array
from chebeq._solution import Solution, result_of
from chebeq._solve.diagnosis import BEST_SO_FAR
from chebeq._solve.result import Result
from chebeq._study.dynamics import Measured
from chebeq._study.moving_law import ROUGH, MovingLaw
from chebeq._study.quantities import Moment, Place, Quantity, Value
from chebeq._study.sensitivity import of_boundary, of_output
from chebeq._study.stationary import Distribution, approximate_law, stationary
from chebeq._study.sweep_point import reason_for
from chebeq._study.tangents import SECOND_ORDER, Tangents, size_of_parameter

_EXPANSION_ERROR = 1e-9  # relative above 1. The log-linear equations hold to 1e-11, and discount rates are near 0.01
_POOR = 1e-3  # a slope with more than this relative error is taken by differences too, and the better one counts
_STEPS = (1e-4, 0.15)  # the least and the most relative step between solves that are differenced
_TRUNCATION = 2.0  # times the squared step, the relative error that is assumed of one such difference


class Unsolved(Exception):
    """There is no solution at a trial point, or no value for a target. Its text says why."""


class Reading:
    """The numbers of one solution. Those of a log-linear one have the errors of their own arithmetic."""

    def __init__(self, result: Result) -> None:
        self._result, self._is_expanded = result, result.task.expansion is not None
        self._laws: dict[bool, MovingLaw] = {}
        self._tangents: dict[bool, Tangents] = {}

    @cached_property
    def _law(self) -> MovingLaw:
        law: Distribution = approximate_law(self._result) if self._is_expanded else stationary(Solution(self._result))
        return MovingLaw(law, has_bars=False)

    @cached_property
    def _law_with_bars(self) -> MovingLaw:
        return self._law.measuring_bars()

    def value(self, quantity: Quantity) -> Measured:
        result = self._result
        if isinstance(quantity, Moment):
            value, error = self._law.value(quantity)
        elif isinstance(quantity, Place):
            value, error = _picked(quantity, result.free_boundaries, result.free_boundary_errors)
        elif not quantity.point:
            value, error = result.scalars[quantity.name]
        else:
            output, point = result.output(quantity.name), dict(quantity.point)
            value, error = output(**point), 0 if self._is_expanded else output.error(**point)
        if not np.isfinite(error):
            raise NoSolutionError(f"{quantity} has no finite error bar. Choose another point, or a smaller tol.")
        return float(value), float(error) + self._is_expanded * _EXPANSION_ERROR * max(1, abs(value))

    def slope(self, quantity: Quantity, parameter: str, has_bars: bool) -> Measured:
        """By the implicit function theorem. Without `has_bars`, only a moment gets an error, which is a guess."""
        if isinstance(quantity, Moment):
            return (self._law_with_bars if has_bars else self._law).slope(quantity, parameter)
        if has_bars not in self._tangents:
            self._tangents[has_bars] = Tangents(self._result, SECOND_ORDER, has_bars)
        point = dict(quantity.point)
        if isinstance(quantity, Value):
            slope = of_output(self._tangents[has_bars], quantity.name, parameter)
        else:
            slope = of_boundary(self._tangents[has_bars], quantity.name, parameter)
            if point:
                slope = slope[quantity.index or 0] if isinstance(slope, tuple) else slope
            else:
                slope = [np.ravel(part)[quantity.index or 0] for part in slope]
        return (slope(**point), slope.error(**point) if has_bars else 0) if point else tuple(slope)


def _picked(place: Place, places: Mapping[str, Any], errors: Mapping[str, Any]) -> Measured:
    found, bars = (own if isinstance(own := part.get(place.name, ()), tuple) else (own,) for part in (places, errors))
    if len(found) > 1 and place.index is None:
        raise InputError(
            f"{place.name} has {len(found)} boundaries. Choose one by its position from the lowest, as in "
            f'"{Place(place.name, 0, place.point)}".'
        )
    if (index := place.index or 0) >= len(found):
        raise NoSolutionError(f"There is no {place}: the solution has {len(found)} boundaries called {place.name}.")
    point = dict(place.point)
    return (found[index](**point), bars[index](**point)) if point else (found[index], bars[index])


class Trial:
    """`values` and `errors` are the targets'. `sizes` are what changes in the parameters are small against."""

    def __init__(self, model: Model, solution: Solution, names: Sequence[str], targets: Sequence[Quantity]) -> None:
        self.model, self.solution, self.reading = model, solution, Reading(result_of(solution))
        self.parameters = np.array([float(getattr(model, name)) for name in names])
        self.sizes = np.array([size_of_parameter(model, name) for name in names])
        self.values, self.errors = np.transpose([self.reading.value(target) for target in targets])
        self.slopes: dict[bool, tuple[Array, Array]] = {}
        self.neighbours: dict[int, dict[float, Measured]] = {}  # the targets, by a parameter's place and its change
        self.differenced: set[str] = set()  # the parameters that the theorem did not serve


class Trials:
    """Solves the model, each time from a trial nearby. `tick` is called at every solve."""

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        targets: Sequence[Quantity],
        options: Mapping[str, Any],
        tick: Callable[[], object],
    ) -> None:
        self._model, self._names, self._targets, self._options, self._tick = model, names, targets, options, tick
        self._usual = np.zeros(len(targets))

    def first(self, parameters: Array) -> Trial:
        trial = self._solved(parameters, None)
        self._usual = np.abs(trial.values)
        return trial

    def near(self, trial: Trial, parameters: Array) -> Trial:
        """Raises `Unsolved` whatever goes wrong, since a model's own code may refuse parameters in any way."""
        try:
            return self._solved(parameters, trial.solution)
        except Exception as error:
            raise Unsolved(reason_for(error).removesuffix(BEST_SO_FAR)) from None

    def _solved(self, parameters: Array, start: Solution | None) -> Trial:
        self._tick()
        model = with_parameters(self._model, **dict(zip(self._names, parameters.tolist(), strict=True)))
        try:
            solution = solve_quietly(model, start, **self._options)
        except InputError:
            if start is None:
                raise
            # The start has no sound values beyond an edge that has moved.
            solution = solve_quietly(model, **self._options)
        return Trial(model, solution, self._names, self._targets)

    def slopes(self, trial: Trial, has_bars: bool = False) -> tuple[Array, Array]:
        """The slopes and their errors, with a row for each target. Without `has_bars`, the errors are guesses."""
        if has_bars not in trial.slopes:
            columns = [self._column(trial, k, has_bars) for k in range(len(self._names))]
            slopes, errors = np.transpose(columns, (1, 2, 0))
            trial.slopes[has_bars] = slopes, errors
        return trial.slopes[has_bars]

    def _column(self, trial: Trial, k: int, has_bars: bool) -> Array:
        name, size = self._names[k], trial.sizes[k]
        column = np.array([[0.0], [np.inf]]).repeat(len(self._targets), axis=1)
        for row, target in enumerate(self._targets):
            with suppress(ChebeqError):  # as where the parameter moves an edge
                column[:, row] = trial.reading.slope(target, name, has_bars)
        usual = np.maximum(np.abs(column[0]), np.abs(trial.values) / size)
        column[1] += 0 if has_bars else ROUGH * usual
        if np.all(column[1] <= _POOR * usual + trial.errors / size):
            return column
        try:
            other = self._differenced(trial, k, has_bars)
        except Unsolved:
            if np.isinf(column[1]).any():
                raise
            return column
        if (is_better := other[1] < column[1]).any():
            trial.differenced.add(name)
        return np.where(is_better, other, column)

    def _differenced(self, trial: Trial, k: int, has_bars: bool) -> Array:
        """From solves at nearby values. Their step balances the targets' errors against its own."""
        noise = np.nanmax([0, *(trial.errors / np.maximum(np.abs(trial.values), self._usual))])
        differences = SECOND_ORDER._replace(step=float(np.clip(np.cbrt(noise), *_STEPS)))
        near = trial.neighbours.setdefault(k, {})

        def slope(weights: Mapping[int, float], step: float) -> Measured:
            change, error = np.zeros(len(self._targets)), abs(sum(weights.values())) * trial.errors
            for multiple, weight in weights.items():
                if (offset := multiple * step) not in near:
                    other = self.near(trial, trial.parameters + offset * np.eye(len(self._names))[k])
                    near[offset] = other.values, other.errors
                values, errors = near[offset]
                change, error = change + weight * (values - trial.values), error + abs(weight) * errors
            return change / step, error / abs(step)

        for weights, step in differences.ways(trial.sizes[k]):
            try:
                value, error = slope(weights, step)
                if has_bars:
                    return np.array([value, error + 2 * np.abs(slope(weights, 2 * step)[0] - value)])
                return np.array([value, error + _TRUNCATION * differences.step**2 * np.abs(value)])
            except Unsolved as failure:
                reason = str(failure)
        raise Unsolved(
            f"The model has no solution on either side of {self._names[k]} = {trial.parameters[k]:g}. {reason}"
        )
