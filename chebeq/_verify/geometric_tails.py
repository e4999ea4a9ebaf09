"""Prices that are infinite because growth outweighs discounting once switches and jumps are counted.

Where a state moves geometrically, the equations take a power of it into the same power, by a matrix over the phases.
A finite price needs a power, at least that of its flow, at which the matrix discounts.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from chebeq._errors import NoSolutionError
from chebeq._model.linear import Reading, linear_unknowns, reading_of
from chebeq._model.program import Array
from chebeq._model.system import System
from chebeq._model.variables import Interval

_LOG_DISTANCES = np.array([30.0, 45.0, 60.0])  # from the typical range. The motion must be the same at them all
_SAME = 1e-9
_MORE = np.append(0, np.geomspace(1e-4, 100, 400))  # how far beyond the flow's power the others that are tried lie


def check_geometric_tails(system: System, domain: Mapping[str, Interval]) -> None:
    if len(domain) > 1 or (system.is_local and not system.chains):
        return
    [(state, ends)] = domain.items()
    scale = np.abs(system.states[state].typical or ends).max()
    for side, end in enumerate(ends):
        if not (np.isinf(end) or end == 0) or (0, side) in {**system.free_edges, **system.conditions}:
            continue
        toward, sign = (1, np.sign(end)) if np.isinf(end) else (-1, 1 - 2 * side)
        s = sign * scale * np.exp(toward * _LOG_DISTANCES)
        for family in linear_unknowns(system):
            readings = [reading_of(system, name, state, {state: s}) for name in family]
            if not set(family) & set(system.constraints) and _is_infinite(readings, s, toward):
                advice = system.equations[family[0]].runaway or "Check that discounting outweighs growth far out."
                raise NoSolutionError(
                    f"{system.name} has no finite solution at these parameters: {family[0].partition('[')[0]} is "
                    f"infinite once switches and jumps are counted, because of the far tail of {state} toward "
                    f"{end:g}. {advice}"
                )


def _is_infinite(readings: list[Reading], s: Array, toward: int) -> bool:
    flows = np.array([own.flow / own.mass for own in readings])
    paid = flows[flows.any(axis=1)]
    if not paid.size or not np.isfinite(paid).all() or not ((paid > 0).all() or (paid < 0).all()):
        return False
    slopes = np.diff(np.log(np.abs(paid))) / np.diff(_LOG_DISTANCES)
    if np.ptp(slopes, axis=1).max() > _SAME:
        return False
    powers = toward * (slopes.max() - _SAME + _MORE)
    matrices = np.zeros((len(powers), len(readings), len(readings)))
    for i, own in enumerate(readings):
        parts = np.array([own.a / s**2, own.b / s, *(weight for weight, _, _ in own.levels)]) / own.mass
        ratios = np.array([target / s for _, _, target in own.levels])
        if not (np.ptp(np.vstack([parts, ratios]), axis=1).max() < _SAME and (ratios > _SAME).all()):
            return False
        (a, b, *weights), ratios = parts[:, -1], ratios[:, -1]
        matrices[:, i, i] = a * powers * (powers - 1) + b * powers
        for weight, (_, j, _), ratio in zip(weights, own.levels, ratios, strict=True):
            if weight < 0 and (j != i or ratio != 1):  # this is no rate
                return False
            matrices[:, i, j] += weight * ratio**powers
    if connected_components(matrices[0] != 0, connection="strong")[0] > 1:
        return False
    return bool(np.linalg.eigvals(matrices[np.isfinite(matrices).all(axis=(1, 2))]).real.max(axis=1).min() > 0)
