"""Simulated paths of the states."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from chebeq import _limits
from chebeq._discrete.axis import Axis, coordinate
from chebeq._errors import InputError
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._names import ByName
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_states
from chebeq._solve.quiet import quiet_numerics
from chebeq._study.dynamics import Dynamics
from chebeq._study.expectations import checked_times


def simulate(
    solution: Solution,
    times: ArrayLike,
    *,
    seed: int | np.random.Generator,
    paths: int = 1,
    at: Mapping[str, ArrayLike] | None = None,
    max_step: float = 0.02,
) -> dict[str, Array]:
    """Each state along each path, with shape (paths, times). Outputs follow from `solution[name](**paths)`.

    Paths start at time 0 from `at`. They take Euler steps in each state's coordinate, and reflect at the domain's
    edges. The bias is of the order of `max_step`.
    """
    result = result_of(solution)
    dynamics, moments = Dynamics.of(result), checked_times(times, "The times").ravel()
    if np.any(np.diff(moments) < 0):
        raise InputError("The times must increase.")
    are_numbers = isinstance(paths, numbers.Integral) and isinstance(max_step, numbers.Real)
    if not are_numbers or paths < 1 or not 0 < max_step < np.inf:
        raise InputError(
            f"paths must be a whole number and max_step a number, both above zero, not {paths!r} and {max_step!r}."
        )
    _check_size(int(paths), moments, max_step, len(result.domain), result.task.max_memory)
    starts = checked_states(result.domain, at or result.centre())
    if starts[0].size not in (1, paths):
        raise InputError(f"at must give one starting point, or one for each of the {paths} paths.")
    system, solved, random = dynamics.system, dynamics.estimate.best, np.random.default_rng(seed)
    axes, domain = dynamics.axes(solved), dynamics.estimate.domain
    formulas = [term for drift, row in zip(system.drift, system.loadings, strict=True) for term in (drift, *row)]
    y = [coordinate(axis.declared, s.ravel() + np.zeros(paths)) for axis, s in zip(axes, starts, strict=True)]
    record = np.empty((len(axes), paths, len(moments)))

    def current() -> list[Array]:
        return [np.clip(axis.state_at(line), *ends) for axis, line, ends in zip(axes, y, domain, strict=True)]

    with quiet_numerics():
        for column, span in enumerate(np.diff(moments, prepend=0)):
            steps = math.ceil(span / max_step - 1e-9)
            for _ in range(steps):
                states = [axis.inside(s) for axis, s in zip(axes, current(), strict=True)]
                laws = dynamics.values(formulas, solved, states).reshape(len(axes), -1, paths)
                shocks = random.standard_normal((laws.shape[1] - 1, paths)) * (span / steps) ** 0.5
                for k, axis in enumerate(axes):
                    y[k] = _reflected(y[k] + _move(axis, states[k], laws[k], shocks, span / steps), axis, domain[k])
            record[:, :, column] = current()
    return ByName(zip(system.states, record, strict=True))


def _check_size(paths: int, moments: Array, max_step: float, states: int, max_memory: float) -> None:
    steps = max(float(moments[-1]) / float(max_step), len(moments) - 1)
    _limits.PATHS.check(paths, "The simulation")
    _limits.STEPS.check(steps, "The simulation")
    _limits.PATH_STEPS.check(paths * steps, "The simulation")
    if (needed := 8.0 * paths * len(moments) * states) > max_memory:
        raise InputError(
            f"{paths:,} paths at {len(moments):,} times need {needed / 1e9:.3g} GB of memory, over the limit of "
            f"{max_memory / 1e9:.3g} GB. Use fewer paths or times, or raise max_memory when solving."
        )


def _move(axis: Axis, s: Array, law: Array, shocks: Array, step: float) -> Array:
    """One step of the coordinate, by Itô's lemma."""
    slope, bend = (axis.coordinate_slope(s, order) for order in (1, 2))
    drift, loadings = law[0], law[1:]
    return (slope * drift + bend * (loadings**2).sum(axis=0) / 2) * step + slope * (loadings * shocks).sum(axis=0)


def _reflected(y: Array, axis: Axis, ends: Interval) -> Array:
    lower, upper = coordinate(axis.declared, ends)
    y = np.where(y < lower, 2 * lower - y, y)
    return np.clip(np.where(y > upper, 2 * upper - y, y), lower, upper)
