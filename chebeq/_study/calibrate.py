"""Choosing parameters so that a model hits targets."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from itertools import count
from typing import Any

import numpy as np

from chebeq._api import make_task
from chebeq._errors import ChebeqError, ChebeqWarning, ConvergenceError, InputError, shortened
from chebeq._model.model import Model, parameter_fields
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._names import known_name
from chebeq._solve.quiet import quiet_numerics, without_warnings
from chebeq._study.calibration import Calibration, Target, calibration_of
from chebeq._study.quantities import Quantity, quantity_named
from chebeq._study.report import with_progress
from chebeq._study.search import Search
from chebeq._study.trials import Trial, Trials

_TOL = 1e-6  # no target is known to more digits, and each further one can cost several times the work
_LARGEST = 1e100  # of a target, its inverse, or a ratio of weights, so that squares of misses stay finite


def calibrate(
    model: Model,
    free: Sequence[str] | Mapping[str, Sequence[float | None] | None],
    targets: Mapping[str, float],
    *,
    weights: Mapping[str, float] | None = None,
    progress: bool = False,
    **options: Any,
) -> Calibration:
    """Choose the `free` parameters so that the model hits the `targets`, starting from their values in `model`.

    free: the parameters' names, or {name: (lower, upper)} to search a narrower range than their own limits allow.
    targets: {name: value}. A name is "mean(x)", "std(x)" or "corr(x, y)" for a stationary moment of states or outputs,
        "q(eta=0.3)" for an output at a point, a scalar's name, or a free boundary's with "_boundary" added.
    weights: {name: weight}, 1 by default. The sum of weight × miss² is made least, where a miss is relative to its
        target unless that is zero. A target with the weight 0 is only reported.
    progress: count the solves on standard error, if that is a terminal or a notebook.
    options: go to `solve`, but `tol` is 1e-6 by default. With method="loglinear", the log-linear solution is fitted.

    If a target is missed or a parameter is not identified, the result's `passed` is false and a warning says why.
    """
    with without_warnings(ChebeqWarning):  # the model's own `check_domain` would warn at every trial
        task = make_task(model, **options)
        if options.get("tol") is None and task.tol is not None:
            options["tol"] = max(task.tol, _TOL)
        limits = _checked_free(model, free)
        every = _checked_targets(task.system, targets, weights)
        fitted, names = [target for target in every if target.weight], list(limits)
        bounds = np.transpose(list(limits.values()))
        with closing(_ticks(progress)) as ticks, quiet_numerics():
            trials = Trials(model, names, [target.quantity for target in fitted], options, ticks.__next__)
            first = _first(trials, np.clip([float(getattr(model, name)) for name in names], *bounds))
            values, own_weights = np.transpose([(target.value, target.weight) for target in fitted])
            fit = Search(trials, first, values, own_weights, bounds).run()
            calibration, troubles = calibration_of(fit, limits, every)
    for trouble in troubles:
        warnings.warn(trouble, ChebeqWarning, stacklevel=2)
    return calibration


def _ticks(progress: bool) -> Generator[int, None, None]:
    yield from with_progress(count(), progress, "calibrate")


def _first(trials: Trials, parameters: Array) -> Trial:
    try:
        return trials.first(parameters)
    except InputError:
        raise
    except ChebeqError as error:
        text = f"The calibration cannot start from these parameters. {error}"
        raise (
            ConvergenceError(text, error.solution) if isinstance(error, ConvergenceError) else type(error)(text)
        ) from None


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _checked_free(model: Model, free: Any) -> dict[str, tuple[float, float]]:
    """Each free parameter's range."""
    fields, given = parameter_fields(model), [free] if isinstance(free, str) else free
    if not fields:
        raise InputError(
            f"{type(model).__name__} has no parameters to calibrate. Make it a dataclass, with each parameter as a "
            "field, such as gamma: float = 5."
        )
    if not isinstance(given, Iterable) or not (asked := list(given)):
        raise InputError('Name the parameters to calibrate, as in ["gamma", "rho"] or {"gamma": (2, 15)}.')
    limits = {}
    for spelling in asked:
        name = known_name("parameter", spelling, fields)
        if name in limits:
            raise InputError(f"The free parameters name {name} twice. Keep one.")
        if not _is_number(value := getattr(model, name)) or not math.isfinite(value):
            raise InputError(f"{name} is {shortened(repr(value))}, and only a finite number can be calibrated.")
        if fields[name].type in (int, "int"):
            raise InputError(f"{name} is declared an int. Declare it a float, if it may take any value in a range.")
        limits[name] = _range(name, fields[name].metadata, given[spelling] if isinstance(given, Mapping) else None)
    return limits


def _range(name: str, own: Mapping[str, Any], given: Any) -> tuple[float, float]:
    """The part of the given range that lies within the parameter's own limits."""
    given = (None, None) if given is None else given.tolist() if isinstance(given, np.ndarray) else given
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if not (is_pair and all(end is None or (_is_number(end) and end == end) for end in given)):
        raise InputError(
            f"The range of {name} must be (lower, upper), with None for no limit, not {shortened(repr(given))}. "
            "The search starts from the value in the model."
        )
    lower = max(end for end in (-math.inf, own.get("above"), own.get("at_least"), given[0]) if end is not None)
    upper = min(end for end in (math.inf, own.get("below"), own.get("at_most"), given[1]) if end is not None)
    if not lower < upper:
        raise InputError(f"{name} has no room to move, since it must be at least {lower:g} and at most {upper:g}.")
    return float(lower), float(upper)


def _checked_targets(system: System, targets: Any, weights: Any) -> list[Target]:
    if not isinstance(targets, Mapping) or not targets:
        raise InputError('Give the targets by name, as in {"mean(r)": 0.01, "std(r)": 0.02}.')
    if not isinstance(weights, Mapping | None):
        raise InputError('Give the weights by the names of their targets, as in {"mean(r)": 4}.')
    values, factors = _by_quantity(system, targets, "target"), _by_quantity(system, weights or {}, "weight")
    for quantity, weight in factors.items():
        if quantity not in values:
            raise InputError(f"There is a weight for {quantity}, but the targets are {', '.join(map(str, values))}.")
        if weight < 0:
            raise InputError(f"The weight of {quantity} must not be negative, but it is {weight:g}.")
    found = [Target(quantity, value, factors.get(quantity, 1.0)) for quantity, value in values.items()]
    if not any(target.weight for target in found):
        raise InputError("Every target has the weight 0, so there is nothing to fit. Give one a positive weight.")
    return found


def _by_quantity(system: System, given: Mapping[Any, Any], what: str) -> dict[Quantity, float]:
    found = {}
    for text, value in given.items():
        if (quantity := quantity_named(text, system)) in found:
            raise InputError(f"The {what} for {quantity} is given twice. Keep one.")
        if not _is_number(value) or not (value == 0 or 1 / _LARGEST < abs(value) < _LARGEST):
            hint = " Take its .value." if hasattr(value, "error") else ""
            raise InputError(
                f"The {what} for {quantity} must be one number of ordinary size, not {shortened(repr(value))}.{hint}"
            )
        found[quantity] = float(value)
    return found
