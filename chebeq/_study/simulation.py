"""Simulated paths of the states."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from chebeq import _limits
from chebeq._discrete.approximant import Approximant
from chebeq._discrete.axis import Axis, coordinate
from chebeq._errors import InputError
from chebeq._model.program import Array
from chebeq._model.variables import Interval
from chebeq._names import ByName
from chebeq._solution import Solution, result_of
from chebeq._solve.output import checked_states, with_phases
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
    edges. At most one jump or switch comes in a step. The bias is of the order of `max_step`.
    """
    result = result_of(solution)
    space, moments = result.system.space, checked_times(times, "The times").ravel()
    dynamics = Dynamics.of(result, list(space.formulas().values()))
    if np.any(np.diff(moments) < 0):
        raise InputError("The times must increase.")
    are_numbers = isinstance(paths, numbers.Integral) and isinstance(max_step, numbers.Real)
    if not are_numbers or paths < 1 or not 0 < max_step < np.inf:
        raise InputError(
            f"paths must be a whole number and max_step a number, both above zero, not {paths!r} and {max_step!r}."
        )
    _check_size(int(paths), moments, max_step, len(result.domain) + len(space.chains), result.task.max_memory)
    given, phases = with_phases(result.system, at or result.centre()) if space.chains else (at or result.centre(), 0)
    starts = checked_states(result.domain, given)
    if starts[0].size not in (1, paths):
        raise InputError(f"at must give one starting point, or one for each of the {paths} paths.")
    system, solved, random = dynamics.system, dynamics.estimate.best, np.random.default_rng(seed)
    axes, domain = dynamics.axes(solved), dynamics.estimate.domain
    formulas = [term for drift, row in zip(system.drift, system.loadings, strict=True) for term in (drift, *row)]
    y = [coordinate(axis.declared, s.ravel() + np.zeros(paths)) for axis, s in zip(axes, starts, strict=True)]
    record, phases = (
        np.empty((len(axes) + len(space.chains), paths, len(moments))),
        np.ravel(phases) + np.zeros(paths, int),
    )
    values = np.array([list(space.values_in(k).values()) for k in range(len(space.phases))])

    def current() -> list[Array]:
        return [np.clip(axis.state_at(line), *ends) for axis, line, ends in zip(axes, y, domain, strict=True)]

    with quiet_numerics():
        for column, span in enumerate(np.diff(moments, prepend=0)):
            steps = math.ceil(span / max_step - 1e-9)
            for _ in range(steps):
                states = [axis.inside(s) for axis, s in zip(axes, current(), strict=True)]
                laws = dynamics.values(formulas, solved, states + [phases] * bool(space.chains)).reshape(
                    len(axes), -1, paths
                )
                shocks = random.standard_normal((laws.shape[1] - 1, paths)) * (span / steps) ** 0.5
                for k, axis in enumerate(axes):
                    y[k] = _reflected(y[k] + _move(axis, states[k], laws[k], shocks, span / steps), axis, domain[k])
                if dynamics.events:
                    moved = [axis.inside(s) for axis, s in zip(axes, current(), strict=True)]
                    which, places, phases = _jumps(dynamics, solved, moved, phases, random.random(paths), span / steps)
                    for k, axis in enumerate(axes):
                        y[k][which] = coordinate(axis.declared, np.clip(places[k], *domain[k]))
            record[:, :, column] = [*current(), *values[phases].T]
    return ByName(zip([*system.states, *space.chains], record, strict=True))


def _jumps(
    dynamics: Dynamics, solved: Approximant, states: list[Array], phases: Array, draws: Array, step: float
) -> tuple[Array, Array, Array]:
    """The paths that jump or switch in this step, where they go, and every path's phase after it."""
    events, everything = dynamics.events, [*states, phases]
    rates = np.maximum(dynamics.values([event.rate for event in events], solved, everything), 0).cumsum(axis=0)
    # Each event takes its share of the chance that any comes.
    chances = rates * np.where(rates[-1] > 0, -np.expm1(-rates[-1] * step) / rates[-1], 0)
    chosen = (draws >= chances).sum(axis=0)
    which, after = np.flatnonzero(chosen < len(events)), phases.copy()
    places = np.empty((len(states), len(which)))
    for k in np.unique(chosen[which]):
        own = chosen[which] == k
        places[:, own] = dynamics.values(events[k].move.targets, solved, [s[which[own]] for s in everything])
        after[which[own]] = np.take(events[k].move.phases, phases[which[own]])
    return which, places, after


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
